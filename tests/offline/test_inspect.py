"""`inspect`, `init --data`, Parquet, and the advice of the commands that read data, as a user follows it."""

import re
import shlex
import sys
from datetime import UTC, datetime, timedelta

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from gateway.site.site import load_site
from tests.offline.test_layouts import (
    CLEAN,
    NAMES,
    ON_THE_THIRD,
    SERIAL_DAYS,
    SLASHED,
    TIMES,
    VALUES,
    long,
    read,
    wide,
)
from tests.support import HEATER_BOARD, column, in_process, read_csv

QUICK = ["--set", "estimator.kind=ekf", "--set", "estimator.compile=false", "--set", "faults.enabled=false"]
LOGGER = (
    "Logger 7\nRecord;Stamp;Lot;Oven, °F;Oven quality;Flow [kg/h]\n"
    + "".join(
        f"{i - (i > 20)};{TIMES[i]};L1;{68 + i};{'Bad' if i == 5 else 'Good'};{i % 3},5\n"
        for i in range(40)
        if i != 20
    )
    + "End of report\n"
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(tmp_path, content):
    (tmp_path / "data.csv").write_text(content, "utf-8")
    return "data.csv"


def replay(data, *flags, site=HEATER_BOARD, out="result.csv"):
    return in_process("replay", site, data, "--out", out, *QUICK, *flags)


def shown(*arguments):
    status, output = in_process("inspect", *arguments)
    assert status == 0, output
    return [" ".join(line.split()) for line in output.splitlines()]


def test_inspect_shows_the_layout_the_times_and_each_column(tmp_path):
    lines = shown(saved(tmp_path, LOGGER))
    assert lines[1:4] == [
        "Layout Wide, a column per variable, separated by semicolons; the header is line 2, and the rows "
        "end at line 41",
        "Time 2026-02-13T13:04:05 to 2026-02-13T13:06:02; 39 times",
        "Spacing 3 s, from 3 to 6 s",
    ]
    assert lines[7:12] == [
        "2 Stamp time",
        "3 Lot not read",
        "4 Oven, °F value °F 38 1 68 107 2, up to 6 s",
        "5 Oven quality quality",
        "6 Flow [kg/h] value kg/h 39 0 0.5 2.5 1, up to 6 s",
    ]
    assert "data.csv: line 42: taken as a footer ('End of report'), and passed over" in lines


def test_inspect_lists_the_tags_of_a_long_file(tmp_path):
    lines = shown(saved(tmp_path, long("Series,Time,Value,Unit", "{n},{t},{v},kg")))
    assert "T1 value kg 40 0 20.25 59.25 none" in lines


def test_inspect_gives_each_pair_of_columns_its_own_times(tmp_path):
    text = wide("A Time,A ValueY,B Time,B ValueY", "{t},{a},2026-02-14 00:{i:02}:00,{c}")
    lines = shown(saved(tmp_path, text))
    assert "Time 2026-02-13T13:04:05 to 2026-02-14T00:39:00; 80 times" in lines


def test_inspect_counts_rows_that_have_no_time(tmp_path):
    lines = shown(saved(tmp_path, wide("Q1,Q2", "{a},{b}")))
    assert "Time None; 40 rows" in lines
    assert "--rows-are-periods" in lines[-2]


def test_a_site_from_data_replays_those_data(tmp_path):
    status, output = in_process("init", "oven.toml", "--data", saved(tmp_path, LOGGER))
    assert status == 0, output
    assert "Left out: 'Record'" in output
    site = load_site(tmp_path / "oven.toml")
    assert (site.config.period, list(site.tags)) == (3, ["Oven", "Flow"])
    assert site.system.model.variables["Oven"].unit == "°F"
    assert replay("data.csv", site="oven.toml")[0] == 0
    assert column(read_csv(tmp_path / "result.csv"), "Oven")[[0, -1]] == pytest.approx([68, 107], abs=1)


@pytest.mark.parametrize(
    ("content", "flags", "tags"),
    [
        (LOGGER, ["--column", "T=Oven"], ["T"]),
        (long(names=["TT-1.PV", "#2 Fan", "pi"]), [], ["TT_1_PV", "y_2_Fan", "y_pi"]),
        (wide("", "{a} {c}"), ["--rows-are-periods"], ["y_1", "y_2"]),
        (wide("time,A", "{t},1") + wide("time,T,T\n,SP,PV", "{t},{a},{c}"), [], ["T_SP", "T_PV"]),
    ],
    ids=["chosen", "long", "no times", "two tables"],
)
def test_a_site_from_data_keeps_the_layout(tmp_path, content, flags, tags):
    status, output = in_process("init", "new.toml", "--data", saved(tmp_path, content), *flags)
    assert status == 0, output
    assert list(load_site(tmp_path / "new.toml").tags) == tags
    assert "Wrote 40 samples" in replay("data.csv", site="new.toml")[1]


def test_a_shipped_site_is_written_only_if_it_can_read_the_data(tmp_path):
    command = [
        "init",
        "new.toml",
        "--from",
        "heater_board",
        "--data",
        saved(tmp_path, wide("time,Q1,Q2,Oven")),
    ]
    assert in_process(*command)[0] == 2
    assert not (tmp_path / "new.toml").exists()
    assert in_process(*command, "--column", "T1=Oven")[0] == 0
    assert load_site(tmp_path / "new.toml").config.data.columns == {"T1": "Oven"}


def test_the_blank_is_a_site_without_warnings():
    assert in_process("init", "new.toml", "--from", "blank")[0] == 0
    status, output = in_process("check", "new.toml", "--no-timing")
    assert (status, "Warning" in output) == (0, False)


def test_replay_states_each_column_and_unit_in_one_line(tmp_path):
    _, output = replay(saved(tmp_path, wide("time,Q1 [%],Q2,Oven (K)")), "--column", "T1=4")
    assert output.splitlines()[1] == (
        "data.csv: time from column 1 'time'; Q1 from column 2 'Q1 [%]' in %; "
        "Q2 from column 3 'Q2', taken as %; T1 from column 4 'Oven (K)' in K"
    )


@pytest.mark.parametrize(("last", "remarked"), [(7.5, True), (6.01, False)])
def test_rows_after_the_last_sample_are_remarked(tmp_path, last, remarked):
    _, output = replay(saved(tmp_path, f"time,Q1,Q2,T1\n0,0,0,20\n3,0,0,20\n6,0,0,20\n{last},0,0,99\n"))
    assert ("after the sample at 6 and up to 7.5, fall short of another period" in output) == remarked


# The file, the advice to pick from its refusal, and what the user puts in the place of a capital word.
ADVICE = {
    "no time": (wide("Q1,Q2,T1", "{a},{b},{c}"), r"--rows-are-periods", ""),
    "an unknown time": (wide("n,Q1,Q2,T1", "{ms}e-3,{a},{b},{c}"), r"--time-column", " n"),
    "an order of dates": (wide(row=SLASHED, times=ON_THE_THIRD), r"--date-order \w+", ""),
    "days": (wide(times=SERIAL_DAYS), r"--time-unit \w+", ""),
    "namesakes": (
        wide("time,Q1,Q2,T1,T1\n,,,Target,Actual", "{t},{a},{b},30,{c}"),
        r"--column T1=",
        r"(\d) is 'T1 / Actual",
    ),
    "another heading": (wide("time,Q1,Q2,Oven"), r"--column T1=", "'(Oven)'"),
    "another tag": (long("Series,Time,Value", names=["Q1", "Q2", "Oven"]), r"--column T1=", "'(Oven)'"),
    "two values": (long("tag,time,x,y", "{n},{t},7,{v}"), r"--value-column", " y"),
    "two tables": (wide() + wide("time,Q2,Q1,T1"), r"--table", " 1"),
    "a surplus number": (
        wide(row="{i},{ms}e-3,{a},{b},{c}"),
        r"--time-column",
        " 2 --column Q1=3 --column Q2=4 --column T1=5",
    ),
}


@pytest.mark.parametrize("name", ADVICE)
def test_advice_works_when_it_is_followed(tmp_path, name):
    content, advice, rest = ADVICE[name]
    status, refusal = replay(saved(tmp_path, content))
    assert status == 2
    flags = re.search(advice, refusal)[0] + (re.search(rest, refusal)[1] if "(" in rest else rest)
    status, output = replay("data.csv", *shlex.split(flags))
    assert status == 0, output
    assert replay(saved(tmp_path, wide()), out="clean.csv")[0] == 0
    followed, clean = (column(read_csv(tmp_path / file), "T1") for file in ("result.csv", "clean.csv"))
    assert followed == pytest.approx(clean, nan_ok=True)


@pytest.mark.parametrize(
    "times",
    [
        pa.array(TIMES, pa.timestamp("ms")),
        pa.array(
            [int(time.replace(tzinfo=UTC).timestamp()) * 10**9 + 1 for time in TIMES],
            pa.timestamp("ns", "UTC"),
        ),
        pa.array([timedelta(seconds=3 * i) for i in range(40)], pa.duration("ns")),
    ],
    ids=["plain", "nanoseconds", "durations"],
)
def test_parquet_gives_the_clean_rows(tmp_path, times):
    on, *numbers = zip(*VALUES, strict=True)
    pq.write_table(pa.table([[*map(bool, on)], *numbers, times], [*NAMES, "time"]), tmp_path / "data.bin")
    assert read([tmp_path / "data.bin"])[0] == CLEAN


@pytest.mark.parametrize("zone", ["", "+01:00"])
def test_a_result_as_parquet_holds_what_the_csv_does(tmp_path, zone):
    data = saved(tmp_path, wide(row="{t}" + zone + ",{a},5,{c}"))
    assert replay(data)[0] == replay(data, out="result.parquet")[0] == 0
    table, rows = pq.read_table(tmp_path / "result.parquet").to_pydict(), read_csv(tmp_path / "result.csv")
    assert list(table) == list(rows[0])
    assert table["time"] == [datetime.fromisoformat(row["time"]) for row in rows]
    assert table["T2"] == [float(row["T2"]) if row["T2"] else None for row in rows]
    assert table["T2.quality"] == [row["T2.quality"] for row in rows]


def test_a_damaged_parquet_file_is_refused_as_one(tmp_path):
    (tmp_path / "data.parquet").write_bytes(b"PAR1" + bytes(100) + b"PAR1")
    status, output = replay("data.parquet")
    assert (status, output.startswith("data.parquet: cannot be read as Parquet")) == (2, True)


def test_the_absence_of_pyarrow_is_named(tmp_path, monkeypatch):
    pq.write_table(pa.table({"time": [0]}), tmp_path / "data.parquet")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    for status, output in (replay("data.parquet"), replay(saved(tmp_path, wide()), out="result.parquet")):
        assert (status, "pip install pyarrow" in output) == (2, True)
    assert not (tmp_path / "result.parquet").exists()
