"""Tables are found among whatever else a file holds, and nothing is guessed or skipped unsaid."""

import math
import zipfile
from datetime import UTC, timedelta

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.errors import BadInput
from tests.offline.test_layouts import CLEAN, NAMES, TIMES, VALUES, german, long, read, saved, wide

LINES = wide().splitlines(keepends=True)
NANOSECONDS = [int(time.replace(tzinfo=UTC).timestamp()) * 10**9 for time in TIMES]
EVENTS = "[Events]\ntime,Text\n" + "".join(f"{time},Valve opened\n" for time in TIMES[:5])
OTHER_UNIT = "[Unit 2]\n" + wide("time,A,B,C", "{t},7,8,9", times=TIMES * 40, values=VALUES * 40)
SETTINGS = "".join(f"Setting {i},{i},Setting {i},{i},Setting {i},{i}\n" for i in range(20))

FINDS = {
    "a footer of one word": (wide() + "EOF\n", "line 42: taken as a footer ('EOF')"),
    "a footer with numbers": (wide() + "Samples,40,40,40\nChecked,2026-02-14\n", "line 42 to 43: taken as a"),
    "a long footer": (wide() + "[Setup]\n" + "Loop,5,6,7\n" * 2500 + "2 alarms\n", "line 42 to 2543"),
    "a count of rows": (wide() + "40 rows selected\n", "line 42: no row of the table"),
    "a message among the rows": (
        "".join([*LINES[:20], "Message,Door open\n", *LINES[20:]]),
        "line 21: no row",
    ),
    "a message before the last row": ("".join([*LINES[:-1], "Paused\n", LINES[-1]]), "line 41: no row"),
    "a message after the first row": (
        "".join(["Stamp,Q1,Q2,T1\n", LINES[1], "Message,Door open\n", *LINES[2:]]),
        "line 3: no row",
    ),
    "a row that is commented out": ("".join([*LINES[:9], "#" + LINES[1], *LINES[9:]]), "line 10: no row"),
    "a header on every page": (
        "".join(
            f"Printed,2026-03-0{i // 10 + 1}\n{LINES[0]}{''.join(LINES[i : i + 10])}"
            for i in range(1, 41, 10)
        ),
        "line 13, 14, 25, 26, 37, 38: no row",
    ),
    "events after the table": (wide() + EVENTS, "read there: data.csv, table 2"),
    "a table far down": (
        EVENTS + OTHER_UNIT + "[Unit 3]\n" + wide() + "[End]\n",
        "table 3: line 1652: taken as",
    ),
    "a table for each variable": (
        "".join(wide(f"[{n}]\nStamp,{n}", f"{{t}},{{{v}}}") for n, v in zip(NAMES, "abc", strict=True)),
        "table 3: time from column 1 'Stamp'; T1 from column 2 'T1'",
    ),
    "joined files in another order": (
        "".join(LINES[:21]) + wide("time,T1,Q2,Q1", "{t},{c},{b},{a}", times=TIMES[20:], values=VALUES[20:]),
        "table 2: time from column 1 'time'; T1 from column 2",
    ),
    "numbers in the header": (
        wide(
            f"Name,Q1,Name,Q2,Name,T1\n{'SampleTime[ms],3000,' * 3}\n{SETTINGS}", "{ms},{a},{ms},{b},{ms},{c}"
        ),
        "holds numbers, but was taken as part of the header",
    ),
    "a date in the header": (
        wide(f"Lot,Stamp,Q1,Q2,T1\n,{TIMES[0]},Value,Value,Value", "L1,{t},{a},{b},{c}"),
        "T1 from column 5",
    ),
    "a set point first": (
        wide("Stamp,Q1,Q2,T1,T1,T1\n,,,Setpoint,Mode,Value", "{t},{a},{b},30,1,{c}"),
        "T1 from column 6 'T1 / Value'",
    ),
    "a merged name": (
        wide("Stamp,Q1,Q2,T1,,\n,,,Setpoint,Mode,Value", "{t},{a},{b},30,1,{c}"),
        "T1 from column 6 'T1 / Value'",
    ),
    "roles in brackets": (wide("time,Q1,Q2,T1 (SP),T1 (PV)", "{t},{a},{b},30,{c}"), "T1 from column 5"),
    "an empty surplus cell": (wide(row="{t},{a},,{b},{c}"), "column 3 was taken to have none"),
    "a surplus cell at the end": (wide(row="{t},{a},{b},{c},0.5"), "column 5 was taken to have none"),
    "a surplus cell at the start": (wide(row="{i},{t},{a},{b},{c}"), "column 1 was taken to have none"),
    "milliseconds after a semicolon": (
        wide("Trend:,Line 1\nHeader:,Date,Time,Q1,Q2,T1", "Data,{t:%m/%d/%Y,%H:%M:%S};250,{a},{b},{c}"),
        "time from column 2 'Date' and column 3 'Time'",
    ),
    "Unix nanoseconds": (wide(times=NANOSECONDS), "in Unix ns"),
    "Unix microseconds": (wide(times=[time // 1000 for time in NANOSECONDS]), "in Unix us"),
    "a letter that was lost": (wide(row="13-f\ufffdvr-26 {t:%H:%M:%S},{a},{b},{c}"), "time from column 1"),
    "sorted by tag": (
        long("Kind,Series,Time,Value", "raw,{n},{t},{v}").replace(
            "\n", f"\n{f'raw,Fan,{TIMES[0]},1{chr(10)}' * 1200}", 1
        ),
        "T1 from tag 'T1'",
    ),
    "a tag that is commented out": (long() + f"#T1,{TIMES[0]},99\n", "T1 from tag 'T1'"),
    "a header that begins with a number": (
        wide("7,time,Q1,Q2,T1", "{i},{t},{a},{b},{c}"),
        "T1 from column 5",
    ),
    "a first row that is cut short": (long().replace("\n", "\nQ1,2026-\n", 1), "line 2: holds numbers"),
    "headings like dates": (wide("time,Q1,Q2,T1,TT-10-01-20", "{t},{a},{b},{c},5"), "T1 from column 4"),
}


def said(recording, folder):
    return "\n".join([*recording.origins(), *recording.remarks()]).replace(f"{folder}/", "")


@pytest.mark.parametrize("name", FINDS)
def test_the_table_is_found_and_what_was_done_is_said(tmp_path, name):
    content, words = FINDS[name]
    rows, recording = read(saved(tmp_path, content))
    assert rows == CLEAN
    assert words in said(recording, tmp_path)


PROSE = st.sampled_from(
    [
        "Line 7 export",
        "Operator;Ana",
        "Interval;3",
        "[Info]",
        "From;13.02.2026 13:00",
        "",
        "Limits;0;100;5",
        "End",
    ]
)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    st.lists(PROSE, max_size=5),
    st.lists(PROSE, max_size=5),
    st.sampled_from(["time", "Stamp"]),
    st.integers(3, 40),
)
def test_no_preamble_or_footer_changes_the_rows(tmp_path_factory, above, below, heading, count):
    table = german(wide(f"{heading},Q1,Q2,T1", times=TIMES[:count])).splitlines()
    paths = saved(tmp_path_factory.mktemp("table"), "\n".join([*above, *table, *below]))
    assert read(paths)[0] == CLEAN[:count]


@pytest.mark.parametrize("line", [1, 2, 20, 40])
def test_a_mistyped_time_is_never_taken_for_a_header_or_a_footer(tmp_path, line):
    lines = [*LINES[:line], LINES[line].replace("-02-", "-22-"), *LINES[line + 1 :]]
    with pytest.raises(BadInput, match=f"line {line + 1}: column time"):
        read(saved(tmp_path, "".join(lines)))


@pytest.mark.parametrize(
    ("header", "label"),
    [
        ("Logger,Shed,7\nTIMESTAMP,Q1,Q2,Air\nTS,%,%,Deg F\n,Smp,Smp,Avg", 4),
        ("Unit,%,%,°F\ntime,Q1,Q2,Air", 4),
        ('time,Q1,Q2,"Air, °F (S/N: 12, 13)"', "Air, °F"),
        ('time,Q1,Q2,"Air, °F"', "Air"),
        ("time,Q1,Q2,Air / °F", 4),
        ("time,Q1,Q2,Air in °F", 4),
        ("time,Q1,Q2,Air_degF", "Air_degF"),
    ],
)
def test_a_unit_counts_however_it_is_written_and_its_column_chosen(tmp_path, header, label):
    paths = saved(tmp_path, wide(header, "{t},1,1,212"))
    rows, recording = read(paths, columns={"Q1": 2, "Q2": 3, "T1": label})
    assert rows[0][1]["T1"] == pytest.approx(100)
    assert "F to °C" in said(recording, tmp_path)


def test_a_heading_of_digits_is_no_column_number(tmp_path):
    preamble = "".join(f"{event},{TIMES[0]},0\n" for event in ("Start", "Trigger", "End"))
    paths = saved(tmp_path, preamble + wide("Ch,0001,0002,0003\nTag,Q1,Q2,Oven\nUnit,%,%,°C\nSampling Data"))
    assert read(paths, columns={"Q1": "0001", "Q2": "0002", "T1": "0003"})[0] == CLEAN
    assert read(paths, columns={"T1": "Oven"})[0] == CLEAN
    with pytest.raises(BadInput, match="no column named '0004'"):
        read(paths, columns={"Q1": "0001", "Q2": "0002", "T1": "0004"})


def test_a_column_number_counts_in_the_largest_table_unless_another_is_named(tmp_path):
    paths, columns = saved(tmp_path, wide("time,D,E,F") + OTHER_UNIT), {"Q1": 2, "Q2": 3, "T1": 4}
    assert read(paths, columns=columns)[0][0][1] == {"Q1": 7, "Q2": 8, "T1": 9}
    assert read(paths, columns=columns, table=1)[0] == CLEAN


@pytest.mark.parametrize(
    ("headings", "good", "bad", "unusable"),
    [
        ("T1,TREND_QSTATUS", "Good", "Bad", NAMES),
        ("T1,Health", "Good", "Bad", NAMES),
        ("T1,DataQuality", "192", "0", NAMES),
        ("T1,Q of T1", "Good", "Bad", ["T1"]),
        ("T1,T2,T2_Q", "5,Good", "5,Bad", []),
        ("T1,Speed", "192", "0", []),
    ],
)
def test_a_quality_is_known_by_what_it_holds(tmp_path, headings, good, bad, unusable):
    rows, _ = read(saved(tmp_path, f"time,Q1,Q2,{headings}\n0,1,1,5,{good}\n3,1,1,0,{bad}\n6,1,1,5,{good}\n"))
    assert [[name for name in NAMES if math.isnan(values[name])] for _, values in rows] == [[], unusable, []]


def test_milliseconds_in_a_column_of_their_own_are_added(tmp_path):
    text = "Date,Time,Millitm,Q1,Q2,T1\n02/13/2026,08:00:00,50,1,1,1\n02/13/2026,08:00:01,900,1,1,2\n"
    rows, recording = read(saved(tmp_path, text))
    assert [recording.timeline.label(time)[11:] for time, _ in rows] == ["08:00:00.050000", "08:00:01.900000"]


def test_a_zone_in_the_heading_of_the_times_is_kept(tmp_path):
    _, recording = read(saved(tmp_path, wide('"Date Time, GMT-05:00",Q1,Q2,T1')))
    assert recording.timeline.label(0) == "2026-02-13T13:04:05-05:00"


def test_a_tag_may_begin_with_a_hash(tmp_path):
    paths = saved(tmp_path, "# made today\n" + long(names=["#1 Heater", "Q2", "T1"]))
    assert read(paths, columns={"Q1": "#1 Heater"})[0] == CLEAN


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        (wide("Q1,Q2,T1", "{a},{b},{c}"), {}),
        (wide("T,Q1,Q2,T1", "{a},{a},{b},{c}"), {}),
        (wide("", "{b} {a} {c}"), {"Q1": 2, "Q2": 1, "T1": 3}),
        (wide("", "{a} {a} {b} {c}"), {"Q1": 2, "Q2": 3, "T1": 4}),
        (wide("", "0.{i:03} {a} {b} {c}"), {"Q1": 2, "Q2": 3, "T1": 4}),
        (long("tag,value", "{n},{v}"), {}),
    ],
    ids=["no time", "a temperature T", "a variable first", "out of order", "within one period", "long"],
)
def test_no_column_of_data_is_taken_for_the_time(tmp_path, content, columns):
    paths = saved(tmp_path, content)
    with pytest.raises(BadInput, match="--rows-are-periods"):
        read(paths, columns=columns)
    assert read(paths, columns=columns, rows_are_periods=True)[0] == CLEAN


def test_a_single_column_can_be_counted_as_periods(tmp_path):
    rows, _ = read(saved(tmp_path, "T1\n20,5\nBad\n22,5\n"), only=True, rows_are_periods=True)
    assert [time for time, _ in rows] == [0, 3, 6]
    assert [values["T1"] for _, values in rows] == pytest.approx([20.5, math.nan, 22.5], nan_ok=True)


def test_a_file_may_begin_with_a_long_outage(tmp_path):
    lines = [
        f"{TIMES[0] + timedelta(seconds=3 * i)};{'Bad Data' if i < 1100 else '20,5'}" for i in range(1200)
    ]
    rows, _ = read(saved(tmp_path, "\n".join(["date time value", *lines])), only=True)
    assert [values["T1"] == 20.5 for _, values in rows] == [False] * 1100 + [True] * 100


def test_a_guessed_time_is_remarked(tmp_path):
    rows, recording = read(saved(tmp_path, wide("", "{i},{a},{b},{c}")), columns={"Q1": 2, "Q2": 3, "T1": 4})
    assert [time for time, _ in rows] == list(range(40))
    assert "column 1 was taken for the time" in recording.remarks()[0]


def test_empty_formatted_rows_of_a_workbook_are_never_parsed(tmp_path):
    book = openpyxl.Workbook()
    for row in [["time", *NAMES], *([time, *values] for time, values in zip(TIMES, VALUES, strict=True))]:
        book.active.append(row)
    book.save(tmp_path / "plain.xlsx")
    unparsable = b'<row r="50" ht="20"/><row r="51"><c r="A51" s="x"/><c r="B51" s="x"></c></row></sheetData>'
    with (
        zipfile.ZipFile(tmp_path / "plain.xlsx") as plain,
        zipfile.ZipFile(tmp_path / "data.xlsx", "w") as copy,
    ):
        for name in plain.namelist():
            copy.writestr(name, plain.read(name).replace(b"</sheetData>", unparsable))
    assert read([tmp_path / "data.xlsx"])[0] == CLEAN
