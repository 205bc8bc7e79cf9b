"""Templates, files and number formats."""

import os
from pathlib import Path

import pytest
from calls import call_once, call_with, spec_of, study_of
from helpers import optimize, problem_of, write

import mfray
from mfray.errors import InputError
from mfray.problem.placeholders import fill
from mfray.simulators.decks import Template, listed
from mfray.simulators.jobs import Entry
from mfray.study.command_validation import warnings_about

VALUES = {"x": 3.14159265, "n": 12, "kind": "a {n}", "small": -1.23456e-7, "a:b": 1.5, "on": True}
VARIABLES = {
    "x": mfray.Real(0, 10),
    "n": mfray.Integer(1, 120),
    "kind": mfray.Choice(["steel", "钢"]),
    "gap": mfray.Choice([1e-4, 2e-4]),
    "tiny": mfray.Real(1e-6, 1e-5),
}


@pytest.mark.parametrize(
    ("text", "filled"),
    [
        ("{x}|{n}|{kind}|{on}", "3.14159265|12|a {n}|true"),
        ("{x:8.3f}{x:<8.2f}{x: 7.3f}{small:12.4E}", "   3.1423.14      3.142 -1.2346E-07"),
        ("{n:5d}{n:04d}{n:6.1f}{kind:>7s}{on:5}", "   120012  12.0  a {n}true "),
        ("{x:8}{small:9}{a:b:6}", "3.141593-1.23E-07   1.5"),
        ("{a:b} {a:b:.2f} {{n}}", "1.5 1.50 {12}"),
        *(
            (text, text)
            for text in ["{z} {z:8.3f} {} { x }", "{x: 1} {x: 1, n: 2}", '{"x":1}', "}{x", "{x\n}"]
        ),
    ],
)
def test_filling(text, filled):
    assert fill(text, VALUES) == filled


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "latin-1"])
def test_a_template_keeps_its_encoding_and_line_ends(encoding):
    text = "* Länge\t{unknown}\r\n{größe:6.2f},{kind}\r{kind}\n\0 no end"
    Path("deck").write_bytes(text.encode(encoding))
    filled = Template.read(Path("deck")).filled({"größe": 1.5, "kind": "é"})
    assert filled == "* Länge\t{unknown}\r\n  1.50,é\ré\n\0 no end".encode(encoding)


def test_every_byte_of_a_template_survives():
    Path("deck").write_bytes(bytes(range(256)) + b"{n}")
    assert Template.read(Path("deck")).filled(VALUES) == bytes(range(256)) + b"12"


@pytest.mark.processes
def test_a_simulator_gets_copies_under_their_own_names():
    write("case/deck.inp", "{x:6.2f}{y:6.2f}\n")
    write("case/table", "{x}\n").chmod(0o444)
    write("beside", "40\n")
    Path("case/output").mkdir()
    script = """#!/bin/sh
    cat "$1" case/table > case/output/seen; echo spoilt > case/table; rm "$0"
    echo "$1 $2" >&2; cat "$2" > {results}
    """
    write("solve", script).chmod(0o755)
    command = ["solve", "./case/deck.inp", "beside"]
    outcome = call_once(command, templates=["case/deck.inp", "solve"], files=["case"], keep="kept")
    assert outcome.outputs == {"f": 40}
    assert Path("kept/case/output/seen").read_text() == "  0.50  0.25\n{x}\n"
    assert Path("kept/stderr.log").read_text() == f"./case/deck.inp {Path('beside').absolute()}\n"
    assert Path("case/table").read_text() == "{x}\n"
    assert Path("solve").exists()


@pytest.mark.parametrize(
    ("entry", "places"),
    [
        (Entry("data/*.dat"), ["data/a.dat", "data/b[1].dat"]),
        (Entry("data/b[1].dat"), ["data/b[1].dat"]),
        (Entry("**/c.dat"), ["data/more/c.dat"]),
        (Entry("data/*", "."), ["a.dat", "b[1].dat", "more/c.dat"]),
        (Entry("data/a.dat", "in/deck"), ["in/deck"]),
        (Entry("data/a.dat", "in/"), ["in/a.dat"]),
        (Entry("data/more", "other"), ["other/c.dat"]),
        (Entry("../common"), ["common/d.dat"]),
        (Entry("*"), ["data/a.dat", "data/b[1].dat", "data/more/c.dat"]),
    ],
)
def test_where_files_go(entry, places):
    names = ["data/a.dat", "data/b[1].dat", "data/more/c.dat", "../common/d.dat"]
    for name in [*names, "runs/one/journal.sqlite", "runs/one/evaluations/1/c.dat"]:
        write(Path("study [1]", name).resolve(), "")
    os.symlink("nowhere", "study [1]/data/broken")
    os.symlink(".", "common/loop")
    found = listed((entry,), str(Path("study [1]").absolute()))
    assert [place for place, path in found.items() if path.is_file()] == places


@pytest.mark.parametrize(
    ("deck", "keys", "cause"),
    [
        ("{x}", {"files": ["dek.inp"]}, r"model.files: there is no dek.inp .* mean deck.inp\?"),
        ("{x}", {"templates": ["*.tpl"]}, "model.templates: there is no"),
        ("{x}", {"files": {"deck.inp": "../out"}}, "inside the evaluation's folder"),
        ("{x}", {"files": {"deck.inp": "a", "other": "a"}}, "would both become a"),
        ("{x}", {"files": [os.devnull]}, "a special file"),
        ("{input}", {"files": {"other": "input.txt"}}, "own input or results file"),
        ("{x:F8.3}", {}, r"templates: in deck.inp, \{x:F8.3\} has no valid format"),
        ("{x:9999999999f}", {}, "no valid format"),
        ("{x:5d}", {}, "cannot write 0.0"),
        ("{kind:8.3f}", {}, 'cannot write "steel"'),
        ("{kind:.3}", {}, 'cannot write "steel"'),
        ("{x:5.3f}", {}, '"10.000", which is wider than its 5 columns'),
        ("{n:2d}", {}, "wider than its 2 columns"),
        ("{seed:8d}", {}, "wider than its 8 columns"),
        ("{gap:8.3f}", {}, "writes both 0.0001 and 0.0002"),
        ("{tiny:8.3f}", {}, "writes both 1e-06 and 1e-05"),
        ("é {kind}", {}, "not UTF-8"),
        ("{fidelity}", {}, "no fidelities"),
        ("{results}", {"progressive": True}, "reports on standard output"),
    ],
)
def test_a_deck_that_cannot_work_is_refused(deck, keys, cause):
    Path("deck.inp").write_text(deck, "latin-1")
    write("other", "")
    with pytest.raises(InputError, match=cause):
        spec_of(["true"], variables=VARIABLES, **{"templates": ["deck.inp"]} | keys)


def test_a_function_takes_no_files():
    with pytest.raises(InputError, match="files: only a command"):
        study_of(len, files=["deck.inp"])


@pytest.mark.processes
def test_what_goes_wrong_later_fails_one_evaluation():
    write("deck.inp", "{x:6.2f}")
    unbounded = {"x": mfray.Real(0, None, start=1)}
    spec = spec_of(["cat", "deck.inp"], templates=["deck.inp"], variables=unbounded)
    assert call_with(spec, {"x": 999.0}).outputs == {"f": 999}
    assert "wider than its 6 columns" in call_with(spec, {"x": 1000.0}).error
    Path("deck.inp").unlink()
    outcome = call_with(spec, {"x": 1.0})
    assert outcome.status == "failed"
    assert "there is no deck.inp" in outcome.error


@pytest.mark.processes
def test_stale_results_are_not_brought():
    write("results.txt", "1")
    assert "cannot read {results}" in call_once(["true", "{results}"], files=["*.txt"]).error


@pytest.mark.processes
def test_a_script_saved_on_windows_gets_a_hint():
    Path("solve").write_bytes(b"#!/bin/sh\r\necho 1\r\n")
    Path("solve").chmod(0o755)
    assert "CRLF" in call_once(["solve"]).error


def test_warnings_about_a_deck():
    variables = {
        "thickness": mfray.Real(1, 8),
        "hole": mfray.Real(2, 20, step=0.5),
        "width": mfray.Real(1, 2),
        "height": mfray.Real(1, 2),
    }
    write("deck.inp", "{thickness:8.3f}{hole:8.1f}{width:24.16E}{heigth} {other}")
    assert warnings_about(study_of(["true"], templates=["deck.inp"], variables=variables)) == [
        "model: {heigth} in deck.inp stays as it is. Did you mean {height}?",
        "height reaches no simulator: no command or template has {height}.",
    ]


@pytest.mark.processes
def test_a_deck_may_be_the_only_place_of_the_fidelity():
    write("deck.inp", "{fidelity:4d}")
    keys = {"templates": ["deck.inp"], "fidelities": [8, 32]}
    assert call_once(["cat", "deck.inp"], level=1, **keys).outputs == {"f": 32}
    write("deck.inp", "{x}")
    with pytest.raises(InputError, match="in the command or in a template"):
        spec_of(["cat", "deck.inp"], **keys)


@pytest.mark.processes
def test_a_run_warns_of_a_misspelt_placeholder():
    write("deck.inp", "{y}\n{x:8.3f}\n")
    write("notes.inp", "{fidelty}")
    with pytest.warns(UserWarning, match="Did you mean {fidelity}"):
        templates = ["deck.inp", "notes.inp"]
        optimize(problem_of(["cat", "deck.inp"], templates=templates), {"evaluations": 1})


@pytest.mark.parametrize(
    ("command", "files"), [(["cat", "deck.inp"], []), (["true"], ["deck.inp"])]
)
def test_a_deck_that_is_not_listed_as_a_template_is_named(command, files):
    write("deck.inp", "{width:8.3f}")
    variables = {"width": mfray.Real(1, 2), "height": mfray.Real(1, 2)}
    width, height = warnings_about(study_of(command, files=files, variables=variables))
    assert width.endswith("deck.inp has it: list that file under templates.")
    assert "deck.inp" not in height
