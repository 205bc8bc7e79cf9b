"""Measurements in text files, as instruments and people write them."""

import contextlib
import random
import warnings
from pathlib import Path

import pytest

import mfray
from mfray.errors import InputError, InputNote

pytestmark = pytest.mark.filterwarnings("error::mfray.errors.InputNote")

CLEAN = "Time,CH1\n0,0.125\n0.5,-1.5\n1,2\n1.5,1234.5\n"
AT, VALUES = (0, 0.5, 1, 1.5), (0.125, -1.5, 2, 1234.5)
ROWS = CLEAN.partition("\n")[2]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(content, **keys):
    Path("scope.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return mfray.Measurements(**{"file": "scope.csv", "column": "CH1", "at": "Time"} | keys).series


def rows(form):
    return "".join(form.format(t=t, v=v) + "\n" for t, v in zip(AT, VALUES, strict=True))


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.replace("CH1", "CH1 (µV)").encode(name) for name in ("utf-16", "cp1252")},
    "CR": CLEAN.replace("\n", "\r"),
    "decimal commas": "sep=;\n" + GERMAN,
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "spaces and decimal commas": GERMAN.replace(";", "  "),
    "NumPy": "# run 4\n# Time (s) CH1 (V)\n" + rows("{t} {v}  # fine"),
    "units in brackets": "TIME (s),ch 1 [V]\n" + ROWS,
    "units after a slash": "Time / s,CH1/(m/s)\n" + ROWS,
    "units after a word": "Time in s,CH1 in V\n" + ROWS,
    "a row of units": "Time,CH1\ns,-\n" + ROWS,
    "a row of dashes": "Time,CH1,Note\n-,-,\n" + ROWS + "-------",
    "a unit of 1": "Time,CH1\n1/s,1\n" + ROWS,
    "units in cells": "Time,CH1\n" + rows("{t}ms,{v} V").replace("0ms", "0", 1),
    "a title with the name": "CH1\nTime and CH1 on Monday\n\n" + CLEAN,
    "metadata with the names": "Source,CH1\nPoints,4\nTime,10:31:07\nUnits,V\n,\n" + CLEAN,
    "comments": CLEAN.replace("\n1,", "\n# probe moved\n#0.7,99\n% again\n\n1,"),
    "footer": CLEAN + "\nEnd of data\nOperator,unknown\n",
    "joined files": "Time,CH1\ns,V\n" + ROWS.replace("\n1,", "\nTime,CH1\ns,V\n1,"),
    "labels": "Name,Time,CH1,Note\n" + rows("probe,{t},{v},ok"),
    "a statistic in each row": "Time,Mode,CH1\n" + rows("{t},RMS,{v}"),
    "a summary at the side": "Time,CH1,,,\n" + rows("{t},{v},,Mean,3"),
    "a time for each channel": "Time,CH2,Time,CH1\n" + rows("{t},OL,{t},{v}"),
    "LabVIEW": "LabVIEW Measurement\nTime\t09:01:02,5\n***End_of_Header***\n\nSamples\t4\n"
    "X_Dimension\tTime\n***End_of_Header***\t\t\nTime\tCH1\tComment\n"
    + rows("{t}\t{v}").replace(".", ","),
    "Instron": 'Specimen : Width,"12,5",mm\n\nTime,CH1\n(s),(kN)\n'
    + rows('"{t}","{v}"').replace(".", ","),
    "Campbell": '"TOA5","Roof","CR300"\n"TIMESTAMP","Time","CH1"\n"TS","s",""\n"","Smp","Avg"\n'
    + rows('"2024-03-01 10:00:00",{t},{v}'),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_one(form):
    series = read(FORMS[form])
    assert (series.at, series.values, series.rows) == (AT, VALUES, 4)


@pytest.mark.parametrize("form", FORMS)
def test_and_so_it_does_without_places(form):
    series = read(FORMS[form], at=None)
    assert (series.values, series.rows) == (VALUES, 4)


@pytest.mark.parametrize(
    ("content", "at", "column"),
    [
        (ROWS, 1, 2),
        (CLEAN, 1, 2),
        (CLEAN, 1, "CH1"),
        (GERMAN, 1, 2),
        (rows("{t} {v}").replace(".", ","), 1, 2),
        (rows("  {t},  {v}"), 1, 2),
        ("x-axis,1,2\nsecond,Volt,Volt\n" + rows("{t},9,{v}"), 1, 3),
        ("x-axis,1,2\nsecond,Volt,Volt\n" + rows("{t},9,{v}"), "x-axis", "2"),
        ("Record Length,4,,0,0.125,\nSource,CH1,,0.5,-1.5,\n,,,1,2,\n,,,1.5,1234.5,\n", 4, 5),
        ("X,CH1,Start,Increment,\nSequence,Volt,-1,0.5,\n2,0.125,\n3,-1.5,\n4,2,\n5,1234.5,", 1, 2),
        ("X,CH1,Start,Increment\nSequence,Volt,0,0.5\n0,0.125\n1,-1.5\n2,2\n3,1234.5", "X", "CH1"),
    ],
)
def test_columns_by_number_and_oscilloscopes(content, at, column):
    series = read(content, at=at, column=column)
    assert (series.at, series.values, series.rows) == (AT, VALUES, 4)


@pytest.mark.parametrize(
    ("content", "column"),
    [
        ("Points,4\nGain,10\nOffset,0\nProbe,1\nMode,2\nSlot,3\n" + ROWS, 2),
        (rows("{v}"), 1),
        ("Rate 5 Hz\n" + rows("{v}"), 1),
        (rows("\t{v}\t9"), 2),
        ("Rate 5 Hz\n" + rows("2024-01-01 10:00:00, {v}"), 2),
        ("CH1\n" + rows("{v}").replace(".", ","), "CH1"),
        ("No.,CH1\n" + rows("#1,{v}"), "CH1"),
        (rows("{t};{v}").replace(".", ","), 2),
    ],
)
def test_a_column_alone(content, column):
    assert read(content, at=None, column=column).values == VALUES


@pytest.mark.parametrize("gap", ["", "NaN", "n/a", "-", "#N/A", "#DIV/0!", '"NAN"', "INF"])
def test_a_gap_is_a_row_but_no_measurement(gap):
    series = read(f"Time,CH1,err\n0,{gap},0\n1,5,.1\n2,{gap},?\n3,0,.2\n4", sigma="err")
    assert (series.values, series.at, series.sigma) == ((5, 0), (1, 3), (0.1, 0.2))
    assert (series.positions, series.rows) == ((1, 3), 5)


def test_an_empty_line_is_a_gap_in_a_file_of_one_column():
    series = read("CH1\n1\n\n# warm\n#N/A\n4\n\n", at=None)
    assert (series.values, series.positions, series.rows) == ((1, 4), (0, 3), 4)


@pytest.mark.parametrize("code", ["-9999", "9.9E+37"])
def test_an_instruments_code_for_no_reading_is_a_gap(code):
    with pytest.warns(InputNote, match="scope.csv: line 3 has .* taken for a gap"):
        assert read(f"Time,CH1\n0,1\n1,{code}\n2,3").values == (1, 3)
    assert read("Time,CH1\n0,8000\n1,9999\n2,1e20").values == (8000, 9999, 1e20)


@pytest.mark.parametrize(
    ("content", "at"),
    [
        (CLEAN + "Mean,308.8\nStd. Dev.,617\n", "Time"),
        (CLEAN + "Gemiddelde,308.8\n", None),
        ("Specimen,CH1\n" + rows("A,{v}") + "Average:,308.8\n", None),
        (",Time,CH1\n" + rows(",{t},{v}") + "Mean,0.75,308.8\n", "Time"),
        ("CH1,\n" + rows("{v},") + "308.8,<- mean\n", None),
    ],
)
def test_a_summary_is_left_out_with_a_note(content, at):
    with pytest.warns(InputNote, match="scope.csv: line [67] has .* left out"):
        series = read(content, at=at)
    assert (series.values, series.rows) == (VALUES, 4)


@pytest.mark.parametrize(
    ("times", "seconds"),
    [
        ("2024-02-28 23:59:59|2024-02-29T00:00:00.5|2024-03-01", (1.5, 86401)),
        ("2024-03-31T01:00+01:00|2024-03-31T03:00+02:00|2024-03-31T02:00Z", (3600, 7200)),
        ("01.02.2024 10:00|02.02.2024 10:00|01.03.2024 10:00", (86400, 29 * 86400)),
        ("1/12/2024 11:00 PM|1/13/2024 12:00 AM|1/13/2024 1:00 PM", (3600, 14 * 3600)),
        ("01/02/2024 10:00|01/02/2024 10:01|01/02/2024 11:00", (60, 3600)),
        ("31-Jan-2024 23:00:00|1 February 2024|01 feb 2024 1:00", (3600, 7200)),
        ("9:59:59|10:00:00,25|25:59:59", (1.25, 16 * 3600)),
    ],
)
def test_times_are_seconds_from_the_first_row(times, seconds):
    with pytest.warns(InputNote, match="counts the seconds from"):
        assert read("Time;CH1\n{};\n{};1\n{};2".format(*times.split("|"))).at == seconds


@pytest.mark.parametrize(
    ("content", "keys", "words"),
    [
        (CLEAN, {"column": "CH2"}, 'column: .*no column "CH2". Did you mean "CH1"'),
        ("Title\n" + GERMAN, {"at": "Zeit"}, 'at: .*no column "Zeit". Use one of: Time, CH1'),
        (CLEAN, {"sigma": "err"}, 'sigma: .*no column "err"'),
        (CLEAN, {"column": 3, "at": 1}, "column: .*no row has a number in column 3"),
        (ROWS, {"column": "2", "at": None}, "column: .*give the column's number"),
        (
            rows("\t{v}\t9"),
            {"column": 2, "at": 1},
            "column: .*no row has a number in column 2 and 1",
        ),
        (CLEAN, {"at": 2}, "at: .*the column of the measurements itself"),
        (CLEAN, {"sheet": "A"}, "sheet: .*no workbook"),
        ("Time,Сила\n0,1".encode("cp1251"), {"column": "Сила"}, "column: .*save it as UTF-8"),
        ("Time,CH1 (V),CH1 (A)\n0,1,2", {}, 'column: .*columns 2 .* and 3 differ.* may be "CH1"'),
        (CLEAN.replace("0.125", "O.125"), {}, 'column: .*line 2 has "O.125", expected a number'),
        (CLEAN.replace("1234.5", "<0.1"), {}, 'column: .*line 5 has "<0.1"'),
        ("CH1\noverload\n1\n2", {"at": None}, 'column: .*line 2 has "overload"'),
        (CLEAN.replace("\n1.5,", "\n1..5,"), {}, 'at: .*line 5 has "1..5"'),
        (CLEAN.replace("\n0,", "\nabout 0.1,"), {}, 'at: .*line 2 has "about 0.1"'),
        (CLEAN.replace("-1.5", "(1.5)"), {}, "column: .*line 3 .* negative or only doubtful"),
        ("Time,CH1\n0,1 V\n1,900 mV", {}, 'column: .*line 3 has "900 mV", but line 2 has "1 V"'),
        ("Time,CH1\n0,470\n1,4.7k", {}, "column: .*in one unit"),
        ("Time;CH1\n0;1.250", {}, 'column: .*line 2: "1.250" may be 1.25 or 1250'),
        ("Time,CH1\n0,1,5", {}, "file: .*line 2 has 3 cells.*decimal commas"),
        ("Time X CH1\n0 1 2\n1 3", {}, "file: .*line 3 has 2 cells.*NaN"),
        ("1,5\n2\n2,25", {"column": 1, "at": None}, "file: .*one number or two"),
        (CLEAN + "Mean,3\n2,5", {}, 'file: .*line 6 has "Mean" among the measurements'),
        (CLEAN + "Specimen 2\n" + CLEAN, {}, 'file: .*line 6 has "Specimen 2"'),
        (CLEAN + ",308.8", {"at": None}, "column: .*line 6 stands apart, and has the mean"),
        ("CH1\n1\n2\n4\n\n7", {"at": None}, "column: .*line 6 stands apart, and has the sum"),
        (CLEAN + ",7", {}, "at: .*line 6 has a measurement, but no at"),
        ("Time,CH1,e\n0,1,1\n\n1,2,0", {"sigma": "e"}, "sigma: .*line 4 has 0, expected a number"),
        ("Time,CH1 [V],e [mV]\n0,1,1", {"sigma": "e"}, 'sigma: .*it is in "mV"'),
        ("Time,CH1,e\ns,V,%\n0,1,1", {"sigma": "e"}, 'sigma: .*it is in "%"'),
        ("Time,CH1,e\n0,1,5%", {"sigma": "e"}, 'sigma: .*it is in "%"'),
        ("Time,CH1\n0,0", {"relative": 0.1}, "relative: .*line 2 has the value 0"),
        ("Time,CH1\n01/02/2024,1\n01/03/2024,2", {}, "at: .*line 3 .* day or the month"),
        ("Time,CH1\n2024-02-30,1", {}, "at: .*line 2 .* no date"),
        ("Time,CH1\n12:30,1\n12:45,2", {}, "at: .*line 2 .* hours or minutes"),
        ("Time,CH1\n23:59:59,1\n00:00:01,2", {}, "at: .*line 3 .* next day"),
        ("Time,CH1\n0:00:01,1\n5,2", {}, 'at: .*line 3 has "5", unlike the times'),
        ("Time,CH1\n0,\n1,", {}, "column: .*no number"),
        ("Time,CH1\n", {}, "column: .*no number"),
        (CLEAN, {"at": [1, 2]}, "at: found 2 entries, but .* has 4 rows"),
        ("", {}, "file: .*empty"),
    ],
)
def test_refusals_name_the_key_the_file_and_the_line(content, keys, words):
    with pytest.raises(InputError, match=f"^{words}") as caught:
        read(content, **keys)
    assert "scope.csv" in str(caught.value)


def test_a_spreadsheets_day_numbers_get_a_note():
    with pytest.warns(InputNote, match='"Date" seems to hold .* day numbers'):
        assert read("Date,CH1\n45321.5,1", at="Date").at == (45321.5,)


def test_a_whole_title_tells_two_columns_apart():
    content = "Time,U (mean),U (std),U/I\n0,1,2,3"
    series = read(content, column="u (mean)", sigma="U (std)")
    assert (series.values, series.sigma) == ((1,), (2,))


def test_more_rows_than_a_study_may_have_outputs():
    with pytest.raises(InputError, match=r"file: scope.csv: .*10,000 rows, from line 10002 on"):
        read("Time,CH1\n" + "1,2\n" * 10_001)


def test_a_damaged_file_gives_numbers_or_our_own_error():
    rng, outcomes = random.Random(0), []
    seeds = [each for each in FORMS.values() if isinstance(each, str)]
    pieces = [*"\"',;.\t\n\r #-e²:/(", "nan", "CH1", "1e999", "9" * 400, "Mean", "10:00:00", ""]
    for _ in range(400):
        text = rng.choice(seeds)
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(text) + 1)
            text = text[:at] + rng.choice(pieces) + text[at + rng.choice([0, 0, 1, 5]) :]
        keys = rng.choice([{}, {"at": None}, {"at": 1, "column": 2}, {"at": None, "column": 1}])
        with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
            outcomes.append(read(text, **keys))
    assert 40 < len(outcomes) < 360
    assert all(0 < len(each.values) <= each.rows for each in outcomes)
