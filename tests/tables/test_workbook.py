"""Workbooks, for measurements, warm starts and results that are told."""

import datetime
import zipfile
from pathlib import Path

import openpyxl
import pytest
from helpers import problem_of

import mfray
from mfray.errors import InputError, InputNote
from mfray.external import sheets
from mfray.run import warm_start

pytestmark = pytest.mark.filterwarnings("error::mfray.errors.InputNote")

DATA = [["Bench 3"], [], [None, "Time", "U"], [None, "s", "V"], [None, 0, 1.234], [None, 1, 1e-300]]
RUNS = [["Spring"], ["x", "kind", "f"], [1.234, 2, "7,5"], ["# later"], ["0,5", 1, 1.125]]


def save(**contents):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in contents.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name == "Hidden" else "visible"
        for row in rows:
            sheet.append(row)
    book.save("book.xlsx")


def read(**keys):
    return mfray.Measurements(**{"file": "book.xlsx", "column": "U", "at": "Time"} | keys).series


def problem():
    return problem_of(print, ["f"], {"x": mfray.Real(0, 2000), "kind": mfray.Choice([1, 2])}, {})


def prior_points(source):
    start = warm_start.read(source, mfray.Study(problem=problem(), budget={"evaluations": 1}))
    assert start.account == ""
    return [(each.values, each.outputs) for each in start.prior_points]


@pytest.mark.parametrize("keys", [{}, {"at": 2, "column": 3}, {"sheet": "data"}, {"sheet": 3}])
def test_the_sheet_with_the_columns_is_taken(keys):
    save(Notes=[["Time", "U"], ["when", "the voltage"]], Empty=[], Data=DATA, Hidden=DATA)
    series = read(**keys)
    assert (series.at, series.values) == ((0, 1), (1.234, 1e-300))


def test_numbers_stay_exact_beside_text_with_decimal_commas():
    save(Data=[*DATA, [None, 2, "2,5"], [None, 3, "#N/A"], [None, 4, 0.123456789012345]])
    series = read()
    assert (series.values, series.rows) == ((1.234, 1e-300, 2.5, 0.123456789012345), 5)


def test_a_formula_gives_the_value_that_was_saved_with_it():
    save(Data=[["Time", "U"], [0, 1], [1, "=B2*2.5"]])
    save_results(b"2.5")
    assert read(file="saved.xlsx").values == (1, 2.5)


def save_results(result):
    with zipfile.ZipFile("book.xlsx") as old, zipfile.ZipFile("saved.xlsx", "w") as new:
        for name in old.namelist():
            part = old.read(name).replace(b"<v />", b"<v></v>").replace(b"<v/>", b"<v></v>")
            new.writestr(name, part.replace(b"<v></v>", b"<v>%s</v>" % result))


@pytest.mark.parametrize("result", [b"", b"0"])  # as openpyxl and XlsxWriter save them
def test_a_formula_that_was_never_calculated_is_refused_where_it_is_used(result):
    note = "saved.xlsx: .* formulas without their values"
    for row in ([1, "=B2*2.5"], ["=A2+1", 2]):
        save(Data=[["Time", "U"], [0, 1], row])
        save_results(result)
        refusal = pytest.raises(InputError, match=r"row 3 .* a formula without a value")
        with pytest.warns(InputNote, match=note), refusal:
            read(file="saved.xlsx")
    save(Data=[["Time", "U", "Twice"], [0, 1, "=B2*2"], [1, 2, "=B3*2"]])
    save_results(result)
    with pytest.warns(InputNote, match=note):
        assert read(file="saved.xlsx").values == (1, 2)


def test_dates_count_from_the_first_and_a_duration_is_its_seconds():
    midnight, step = datetime.datetime(2024, 5, 1), datetime.timedelta(hours=18, seconds=0.5)
    rows = [[midnight + k * step, (k + 1) * step, datetime.time(9, k), k] for k in range(3)]
    save(Data=[["Time", "Age", "Clock", "U"], *rows])
    with pytest.warns(InputNote, match="counts the seconds from"):
        assert read().at == (0, 64800.5, 129601)
        assert read(at="Clock").at == (0, 60, 120)
    assert read(at="Age").at == (64800.5, 129601, 194401.5)


def test_an_opendocument_sheet():
    office = "urn:oasis:names:tc:opendocument:xmlns"
    cells = "".join(
        f'<table:table-row><table:table-cell office:value-type="float" office:value="{value}"/>'
        "</table:table-row>"
        for value in (1.234, 5)
    )
    with zipfile.ZipFile("book.ods", "w") as file:
        file.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        file.writestr("META-INF/manifest.xml", "<manifest/>")
        file.writestr(
            "content.xml",
            f'<office:document-content xmlns:office="{office}:office:1.0" '
            f'xmlns:table="{office}:table:1.0"><office:body><office:spreadsheet>'
            f'<table:table table:name="A">{cells}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )
    assert read(file="book.ods", column=1, at=None).values == (1.234, 5)


@pytest.mark.parametrize(
    ("contents", "keys", "words"),
    [
        ({"A": DATA, "B": DATA}, {}, 'sheet: book.xlsx: the sheets "A", "B" each have'),
        ({"Data": DATA}, {"sheet": "Date"}, 'sheet: book.xlsx: .*Did you mean "Data"'),
        ({"Data": DATA}, {"column": "I"}, 'column: book.xlsx: .*"I". Use one of: Time, U'),
        ({"A": [*DATA, [None, 2, True]]}, {}, 'column: book.xlsx: row 7 of sheet "A" has "true"'),
        ({"A": [*DATA, [None, None, 5]]}, {}, 'at: book.xlsx: row 7 of sheet "A" has a measure'),
        ({"A": [*DATA, [None, 2, "1,250"]]}, {}, "column: .* may be 1.25 or 1250"),
        ({"A": []}, {}, "file: book.xlsx: it is empty"),
    ],
)
def test_refusals_name_the_sheet_and_the_row(contents, keys, words):
    save(**contents)
    with pytest.raises(InputError, match=f"^{words}"):
        read(**keys)


def test_a_workbook_that_was_cut_short():
    save(Data=DATA)
    Path("book.xlsx").write_bytes(Path("book.xlsx").read_bytes()[:900])
    with pytest.raises(InputError, match="no workbook, or a damaged one"):
        read()


def test_a_warm_start_takes_the_sheet_with_most_of_the_studys_names():
    save(Notes=[["x", "the width"]], Runs=RUNS)
    assert prior_points("book.xlsx") == [((1.234, 2), {"f": 7.5}), ((0.5, 1), {"f": 1.125})]


def test_of_two_such_sheets_one_is_named_after_the_file():
    save(Old=RUNS, New=RUNS[:3])
    with pytest.raises(InputError, match=r'"Old", "New" each .* "book.xlsx#Old"'):
        prior_points("book.xlsx")
    assert prior_points("book.xlsx#New") == [((1.234, 2), {"f": 7.5})]


def test_results_are_told_from_a_workbook():
    save(Trials=[["id", "x.x", "y.f", "status"], [1, 2.5, 1.234], [2, 3], [3, 4, None, "failed"]])
    answers = sheets.answers_in(Path("book.xlsx"), problem())
    assert {id: each.outputs for id, each in answers.items()} == {1: {"f": 1.234}, 3: None}
