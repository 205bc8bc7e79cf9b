"""Reading tables of earlier results, as people save them."""

import codecs
import contextlib
import csv
import io
import random
from pathlib import Path

import pytest
from helpers import problem_of

import mfray
from mfray.errors import InputError
from mfray.external.sheets import answers_in
from mfray.formats.tables.export import write_csv
from mfray.records import PriorPoint, Stage
from mfray.run import warm_start
from mfray.tables import sheet

VARIABLES = {
    "width": mfray.Real(0, 5000),
    "ribs": mfray.Integer(1, 12),
    "kind": mfray.Choice(["steel", "béton", "сталь"]),
    "length": mfray.Real(fixed=120.0),
}
CLEAN = "width,ribs,kind,f,g\n1.5,4,steel,1234.5,-0.25\n2.125,5,béton,7,\n"
COARSE, FINE = Stage("model", 0), Stage("model", 1)
PRIOR_POINTS = [
    PriorPoint((1.5, 4, "steel", 120.0), FINE, {"f": 1234.5, "g": -0.25}),
    PriorPoint((2.125, 5, "béton", 120.0), FINE, {"f": 7.0}),
]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def study_of(variables=VARIABLES, outputs=("f", "g"), **constraints):
    limits = {outputs[1]: {"max": 0}} | constraints
    problem = problem_of(print, outputs, variables, limits, fidelities=[8, 32])
    return mfray.Study(problem=problem, budget={"evaluations": 1})


def read(content, study=None):
    Path("table.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return warm_start.read("table.csv", study or study_of())


GARBLED = ("mac_roman", "cp850")
FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{name: CLEAN.encode(name) for name in ("cp1252", *GARBLED)},
    "decomposed accent": CLEAN.replace("é", "e\u0301"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "Excel's hint": "sep=;\n" + GERMAN,
    "Excel's Unicode text": GERMAN.replace(";", "\t").encode("utf-16"),
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands spaces": GERMAN.replace("1234", "1\u202f234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "other signs": CLEAN.replace("-0.25", "\u22122.5E-01").replace("1234.5", "+1.2345D+03"),
    "accounts": CLEAN.replace("-0.25", "(0.25)"),
    "trailing minus": CLEAN.replace("-0.25", "0.25-"),
    "NumPy": "# " + CLEAN.replace(",\n", ",nan\n").replace(",", "  "),
    "padded": CLEAN.replace(",", " , "),
    "title": "Runs by width and ribs, spring\n,,,,\n\n" + CLEAN,
    "gaps and comments": CLEAN.replace("\n2", "\n\n,,,,\n# next week\n2") + "\n\n",
    "joined files": CLEAN.replace("\n2", "\n\ufeffwidth,ribs,kind,f,g\n2"),
    "capitals": CLEAN.upper(),
    "units": CLEAN.replace("width", "Width (mm)").replace(",f,", ",f [kg],"),
    "short row": CLEAN.replace("7,\n", "7"),
    "spreadsheet error": CLEAN.replace("7,\n", "7,#DIV/0!"),
    "not computed": CLEAN.replace("7,\n", "7,1e20"),
    "more columns": ',g,note,kind,f,ribs,width,length\n0,-.25,"a,\nb",steel,1234.5,4.0,1.5,120\n'
    "1,,,béton,7,5,2.125,\n",
}


@pytest.mark.parametrize("form", [form for form in FORMS if form not in GARBLED])
def test_every_form_reads_as_the_clean_one(form):
    start = read(FORMS[form])
    assert start.prior_points == PRIOR_POINTS
    assert start.account == ""
    assert type(start.prior_points[0].values[1]) is int


@pytest.mark.parametrize(("choice", "code_page"), [("сталь", "cp1251"), ("béton", "mac_roman")])
def test_a_choice_in_another_code_page_is_skipped_with_a_request_for_utf_8(choice, code_page):
    start = read(CLEAN.replace("béton", choice).encode(code_page))
    assert start.prior_points == PRIOR_POINTS[:1]
    assert "1 with no choice of kind" in start.account and "save it as UTF-8" in start.account


def test_a_name_in_another_code_page_is_refused_with_a_request_for_utf_8():
    with pytest.raises(InputError, match=r'no column for "größe".*save it as UTF-8'):
        read("größe,f\n1,2".encode("cp850"), study_of({"größe": mfray.Real(0, 9)}))


def test_a_told_column_in_another_code_page_is_not_passed_over():
    Path("told.csv").write_bytes("id,größe,f,g\n1,2,3,4".encode("cp850"))
    with pytest.raises(InputError, match=r'no column "x.größe".*save it as UTF-8'):
        answers_in(Path("told.csv"), study_of({"größe": mfray.Real(0, 9)}).problem)


def test_skipped_rows_are_counted_by_cause():
    study = study_of(room={"expression": "width * ribs", "max": 100})
    rows = [
        "1,1,steel,1,heavy,120,8,ok",
        *["-1,1,steel,1,1,120,8,ok"] * 2,
        "1,1.5,steel,1,1,120,8,ok",
        "1,1,wood,1,1,120,8,ok",
        "mean,1,steel,1,1,120,8,ok",
        "99,2,steel,1,1,120,8,ok",
        "2,1,steel,1,1,100,8,ok",
        "3,1,steel,1,1,120,16,ok",
        "4,1,steel,1,1,120,8,Failed",
        "5,1,steel,,,120,8,cancelled",
    ]
    start = read("\n".join(["width,ribs,kind,f,g,length,fidelity,status", *rows]), study)
    assert start.prior_points == [PriorPoint((1.0, 1, "steel", 120.0), COARSE, {"f": 1.0})]
    for words in [
        "1 of 11 rows used",
        "2 outside the bounds of width (first: line 3)",
        "1 off the steps of ribs (line 5)",
        "1 with no choice of kind",
        "1 with no number for width",
        "1 excluded by room",
        "1 with another value of a fixed variable",
        "1 at a fidelity that this study lacks",
        "1 failed",
        "1 cancelled or lost",
        '1 of g ("heavy" in line 2)',
    ]:
        assert words in start.account


def test_an_output_without_a_column_is_named_beside_the_unused_ones():
    assert 'no column for g. Columns not used: ["gg"]' in read(CLEAN.replace(",g", ",gg")).account


def test_an_exports_own_columns_are_no_outputs():
    study = study_of({"x": mfray.Real(0, 1, step=0.1)}, ("f", "cost"))
    assert read("x,f,cost\n0.30000000000000004,1,2", study).prior_points == [
        PriorPoint((0.3,), FINE, {"f": 1, "cost": 2})
    ]
    assert read("cost,x.x,y.f\n2,0.3,1", study).prior_points[0].outputs == {"f": 1}


def test_names_that_differ_only_in_case():
    study = study_of({"dt": mfray.Real(0, 9), "dT": mfray.Real(0, 9)})
    assert read("dT,dt,F\n1,2,3", study).prior_points == [PriorPoint((2, 1), FINE, {"f": 3})]
    with pytest.raises(InputError, match='"DT" may be "dt" or "dT"'):
        read("DT,Dt,F\n1,2,3", study)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("width;ribs;kind;f\n1.250;4;steel;7", 'line 2: "1.250" may be 1.25 or 1250'),
        ('width,ribs,kind,f\n"1,250",4,steel,7', 'line 2: "1,250" may be 1.25 or 1250'),
        ("width,ribs,kind,f\n1,5,4,steel,7", "line 2 has 5 cells.*decimal commas"),
        ("width ribs kind f g\n1 4 steel 7", "Write NaN"),
        ("width,ribs,kind,f,f\n1,4,steel,7,8", 'columns 4 .* and 5 differ, and both may be "f"'),
        (CLEAN + "ribs,width,kind,f,g\n", "line 4 repeats the header in another order"),
        (CLEAN.replace("steel", '"steel'), "line 2: a quote is never closed"),
        (CLEAN.replace("width", "widht"), 'no column for "width". Is it "widht"'),
        ("1,4,steel,7\n", "No line has any of the study's names"),
        ("width,ribs,kind,f\n", "no row can be used"),
        ("\n", "empty"),
        (b"PK\x03\x04....", "no workbook, or a damaged one"),
        (bytes(range(256)), "not text"),
    ],
)
def test_refusals_name_the_file_and_the_cause(content, words):
    with pytest.raises(InputError, match=f"table.csv: .*{words}"):
        read(content)


@pytest.mark.parametrize(("source", "words"), [("gone.csv", "No such"), (".", "no run folder")])
def test_a_source_that_is_neither_table_nor_run(source, words):
    with pytest.raises(InputError, match=words):
        warm_start.read(source, study_of())


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_ROWS", "MAX_COLUMNS"])
def test_limits(limit, monkeypatch):
    monkeypatch.setattr(sheet, limit, 1)
    with pytest.raises(InputError, match=r"larger than|more than"):
        read(CLEAN)


@pytest.mark.slow
def test_a_damaged_table_gives_allowed_points_or_our_own_error():
    rng, study, outcomes = random.Random(0), study_of(), []
    export = "simulator,fidelity,status,cost,x.width,x.ribs,x.kind,y.f\nmodel,8,ok,1,2,3,steel,4\n"
    seeds = [each.encode() if isinstance(each, str) else each for each in [*FORMS.values(), export]]
    pieces = [codecs.BOM_UTF16_LE, b"\xff", b"\0", b"9" * 5000, b"(" * 5000, b"1e999", b"failed"]
    pieces += [each.encode() for each in [*"\"',;.\t\n\r #-e²\u0663", "nan", "width", "x."]]
    for _ in range(1500):
        data = bytearray(rng.choice(seeds + seeds[-1:] * 9))
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(data) + 1)
            data[at : at + rng.choice([0, 0, 1, 5])] = rng.choice([b"", *pieces])
        with contextlib.suppress(InputError):
            outcomes.append(read(bytes(data), study).prior_points)
    assert 100 < len(outcomes) < 1400
    for (width, ribs, kind, _), _, outputs in (
        prior_point for prior_points in outcomes for prior_point in prior_points
    ):
        assert 0 <= width <= 5000 and ribs in range(1, 13) and kind in VARIABLES["kind"].choices
        assert all(abs(value) < 1e20 for value in outputs.values())


@pytest.mark.parametrize("text", ["a\rb", "a\r", "a\nb", "a\r\nb", 'a"\r,b'])
def test_a_line_end_in_a_cell_splits_no_row(text):
    write_csv(file := io.StringIO(), ["x.kind", "y.f"], [[text, 1.5], ["plain", None]])
    assert file.getvalue().endswith('",1.5\nplain,\n')
    rows = [*csv.reader(io.StringIO(file.getvalue(), newline=""))]
    assert rows == [["x.kind", "y.f"], [text, "1.5"], ["plain", ""]]


def test_outputs_count_only_under_a_status_that_says_they_are_good():
    words = ["Done", "", "invalid", "suspect", "running"]
    rows = [f"{at},1,steel,0,0,{word}" for at, word in enumerate(words)]
    start = read("\n".join(["width,ribs,kind,f,g,status", *rows, "9,1,steel,,,planned"]))
    assert [(each.values[0], each.stage) for each in start.prior_points] == [
        (0, FINE),
        (1, FINE),
        (9, None),
    ]
    assert "1 failed" in start.account and 'unknown status "suspect" (line 5)' in start.account


def test_large_outputs_are_values_and_only_round_stand_ins_are_missing():
    start = read("width,ribs,kind,f,g\n1,1,steel,3e19,1e20\n2,1,steel,2.5E+20,-1e30\n")
    assert [each.outputs for each in start.prior_points] == [{"f": 3e19}, {"f": 2.5e20}]
