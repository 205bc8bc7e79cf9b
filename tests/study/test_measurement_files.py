"""A study names a file of measurements, and keeps what it has read of it."""

import json
import pickle
from pathlib import Path

import pytest

import mfray
from mfray.errors import InputError
from mfray.formats.study_file import with_settings
from mfray.study import stored_study

CELLS = "t,u,err,wide\n0,1,0.1,1\n1,,,\n2,3,0.2,2\n3,4,0.3,3\n"
STUDY = """
variables.a.bounds = [0, 1]
simulators.lab = { external = true, outputs = ["u"] }
fit.u = { file = "data/u.csv", column = "u", at = "t", sigma = "err" }
"""


@pytest.fixture
def file():
    Path("project/data").mkdir(parents=True)
    Path("project/study.toml").write_text(STUDY)
    Path("project/data/u.csv").write_text(CELLS)
    return Path("project/data/u.csv").absolute()


@pytest.fixture
def study(file):
    return mfray.load_study("project/study.toml")


def stored(study, *settings, here=None):
    table = json.loads(json.dumps(study.as_table(), allow_nan=False))
    return mfray.Study.from_table(with_settings(table, settings), here or study.here)


def series(study):
    return study.problem.fit["u"].series


def test_the_file_is_named_from_the_studys_folder(study):
    assert (
        series(study)
        == mfray.Measurements([1, None, 3, 4], at=[0, 1, 2, 3], sigma=[0.1, None, 0.2, 0.3]).series
    )
    assert stored_study.table_of(study)["fit"]["u"]["file"] == "data/u.csv"


def test_a_stored_study_needs_no_file_and_ignores_an_edit(study, file):
    file.write_text(CELLS.replace("3,4,", "3,40,"))
    assert stored(study).problem.fit == study.problem.fit
    file.unlink()
    assert stored(study, here=Path("/nowhere")).problem.fit == study.problem.fit
    assert series(stored(study, "fit.u.sigma=0.5", "fit.u.scale=2")).sigma == (1, 1, 1)
    with pytest.raises(InputError, match=r"fit.u.file: data/u.csv: cannot read it"):
        stored(study, "fit.u.sigma=wide")


@pytest.mark.parametrize(
    ("setting", "part", "numbers"),
    [
        ("sigma=wide", "sigma", (1, 2, 3)),
        ("column=4", "values", (1, 2, 3)),
        ("at=4", "at", (1, 2, 3)),
    ],
)
def test_another_column_is_read_anew(study, setting, part, numbers):
    assert getattr(series(stored(study, f"fit.u.{setting}")), part) == numbers


def test_rereading_finds_added_measurements(study, file):
    study = stored(study)
    file.write_text("A new title\n" + CELLS)
    assert study.with_measurements_reread() is study
    file.write_text(CELLS + "4,5,0.4,4\n")
    assert series(study.with_measurements_reread()).values == (1, 3, 4, 5)
    file.write_text(CELLS + "4,five,0.4,4\n")
    with pytest.raises(InputError, match=r'fit.u.column: data/u.csv: line 6 has "five"'):
        study.with_measurements_reread()
    file.unlink()
    assert study.with_measurements_reread() is study


@pytest.mark.parametrize("kind", [dict, mfray.Measurements])
def test_in_python_the_file_is_named_from_the_current_folder(kind, file, monkeypatch):
    problem = mfray.Problem(
        variables={"a": mfray.Real(0, 1)},
        simulators={"lab": mfray.Simulator(external=True, outputs=["u"])},
        fit={"u": kind(file=Path("project/data/u.csv"), column="u")},
    )
    monkeypatch.chdir("project")
    study = pickle.loads(pickle.dumps(mfray.Study(problem=problem)))
    file.write_text(CELLS + "4,5\n")
    assert series(stored(study)).values == (1, 3, 4)
    assert series(stored(study).with_measurements_reread()).values == (1, 3, 4, 5)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"file": "project/data/U.cvs", "column": 1}, 'file: .*No such file.*Did you mean "u.csv"'),
        ({"file": "gone/u.csv", "column": 1}, "file: gone/u.csv: cannot read it"),
        ({"file": "project", "column": 1}, "file: project: cannot read it"),
        ({"file": "u.csv"}, "column: missing. Give the column's title"),
        ({"file": "u.csv", "colum": 1}, 'colum: unknown key. Did you mean "column"'),
        ({"file": "u.csv", "column": 0}, "column: found 0, expected a name in quotes, or a number"),
        ({"file": "u.csv", "values": [1]}, "give either values or file"),
        ({"values": [1], "at": "t"}, 'at: found "t", but a column needs a file'),
        ({"column": "u"}, 'column: found "u", but a column needs a file'),
        ({"file": "u.csv", "column": 1, "read": 5}, "read: found 5"),
    ],
)
def test_bad_keys(keys, words, file):
    with pytest.raises(InputError, match=f"^{words}"):
        mfray.Measurements(**keys)


def test_without_a_file_a_whole_number_is_a_place():
    assert mfray.Measurements(2.5, at=3).series.at == (3.0,)
