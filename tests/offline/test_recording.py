import math

import pytest

from gateway.engine.readings import snapshots
from gateway.errors import BadInput
from gateway.site.site import load_site
from gateway.tools.historian.recording import open_recording
from tests.support import HEATER_BOARD

SITE = load_site(HEATER_BOARD)
CLEAN = "time,Q1,Q2,T1\n0,1,0,20.5\n1.5,0,1,-2.5e1\n"


def read(tmp_path, content):
    path = tmp_path / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with open_recording(path, SITE) as recording:
        return list(recording.rows()), recording


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", " , ").upper(),
        "Export für Anlage 1\n\n".encode("cp1252") + CLEAN.replace("\n", ",\n,,,,\n").encode(),
        'T1,note,Q2,Q1,time\n"20,5","a,\nb",FALSE,TRUE,100\n-25,,on,off,"101,5"',
        "time,Q1,Q2,T1\n2026-03-29T01:59:59+01:00,1,0,20.5\n2026-03-29 03:00:00.5+02:00,0,1,-25\n",
    ],
)
def test_files_as_people_save_them_read_like_the_clean_one(tmp_path, content):
    rows, _ = read(tmp_path, content)
    assert [(row.time, row.values) for row in rows] == [
        (0.0, {"Q1": 1, "Q2": 0, "T1": 20.5}),
        (1.5, {"Q1": 0, "Q2": 1, "T1": -25}),
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,Q1,Q2,T2\n0,1,1,1\n", "has no column named T1"),
        ("", "has no column named time"),
        ("time,Q1,Q2,T1\n", "has no rows"),
        ("time,Q1,Q2,T1,T1\n", "line 1: has 2 columns named T1"),
        (CLEAN + "1e12,0,0,1\n", "line 4: the time jumps"),
        (CLEAN + "31/31/2026,0,0,1\n", "line 4: column time: '31/31/2026' is not a time"),
        (CLEAN + "2026-01-01T00:00:00,0,0,1\n", "line 4: column time: .* mixes dates with seconds"),
        (CLEAN + "2,0,0,20.5 C\n", "line 4: column T1: '20.5 C' is not a number"),
        (CLEAN + '2,0,0,"1,234"\n', "line 4: column T1: .* one decimal mark"),
        (CLEAN + "2,0,0,20,5\n", "line 4: has more cells"),
        (CLEAN + '2,0,0,"' + "x\n" * 100_000, "quote that is never closed"),
        (CLEAN + '2,0,0,"5\n3,0,0,6\n4,0,0,7"\n', "quote that is never closed"),
        (CLEAN + ",0,0,1\n", "line 4: column time: '' is not a time"),
        ("time,Q1,Q2,T1\n0001-01-01T00:00:00,0,0,1\n", "line 2: .* is in the year 1;"),
        ("Q1,Q2,T1,when\n1,1,1,0\n", "line 1: has no column named time .* --time-column"),
        (b"\xd0\xcf\x11\xe0", "save it as CSV"),
        (bytes(range(256)) * 9, "has no column named"),
        ("x" * 2_000_000, "line 1: is longer than"),
        (b"PK\x03\x04", "save it as CSV"),
    ],
    ids=lambda value: str(value)[-25:],
)
def test_a_faulty_file_is_refused_by_line(tmp_path, content, message):
    with pytest.raises(BadInput, match=f"data.csv: .*{message}"):
        read(tmp_path, content)


def test_status_words_are_missing_values_and_are_reported(tmp_path):
    rows, recording = read(tmp_path, "time,Q1,Q2,T1\n0,1,,Bad\n1,1,2,NaN\n2,1,2,I/O Timeout\n")
    assert "Q2" not in rows[0].values
    assert all(math.isnan(row.values["T1"]) for row in rows)
    assert "column T1 holds no usable value" in recording.remarks()[0]
    assert "'Bad' (1), 'I/O Timeout' (1)" in recording.remarks()[1]


@pytest.mark.parametrize(
    ("first", "label"),
    [
        ("2026-01-05T08:00:00Z", "2026-01-05T08:00:03Z"),
        ("2026-01-05 08:00", "2026-01-05T08:00:03"),
        ("7", "10"),
    ],
)
def test_times_are_written_as_they_were_read(tmp_path, first, label):
    assert read(tmp_path, f"time,Q1,Q2,T1\n{first},1,1,1\n")[1].timeline.label(3.0) == label


def test_inputs_hold_from_row_to_row_and_readings_serve_one_tick(tmp_path):
    rows, _ = read(tmp_path, "time,Q1,Q2,T1\n0,0,5,20\n1,90,,21\n2,0,,\n6.01,30,,23\n12,30,,24\n13,0,0,25\n")
    ticks = dict(snapshots(load_site(HEATER_BOARD), rows))
    assert list(ticks) == [0, 3, 6, 9, 12]
    assert [tick.mean_inputs.tolist() for tick in ticks.values()] == [
        [0, 5],
        [30, 5],
        [0, 5],
        [30, 5],
        [30, 5],
    ]
    assert [tick.readings[0] for tick in ticks.values()] == pytest.approx(
        [20, 21, 23, math.nan, 24], nan_ok=True
    )
    assert ticks[3].ages.tolist() == [2.0]
