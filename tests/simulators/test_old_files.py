"""Only what an evaluation wrote is its answer, whatever its folder held before."""

import os
from pathlib import Path

import pytest
from calls import call_once
from helpers import optimize, write

import mfray
from mfray.simulators import extraction
from mfray.simulators.brought import OwnFiles
from mfray.simulators.jobs import Rule

STRESS = {"pattern": r"stress (\S+)"}
OUT = Path("out")


def read_after(old, solver, take="last", **rule):
    """The value, or the text of the miss."""
    OUT.write_bytes(old if isinstance(old, bytes) else old.encode())
    files = OwnFiles(Path(), {"out"})
    solver()
    reply = extraction.extracted((Rule("y", ("y",), take, "out", **rule),), files, Path(), None)
    files.close()
    return reply.error or reply.outputs["y"]


def appending(text, encoding="utf-8"):
    def solver():
        with OUT.open("ab") as file:
            file.write(text.encode(encoding))

    return solver


@pytest.mark.parametrize("solver", [lambda: None, OUT.read_text, OUT.touch, appending("")])
@pytest.mark.parametrize(
    ("old", "rule"),
    [("stress 100\n", STRESS), ("n,s\n1,100\n", {"column": "s"}), ('{"s": 100}', {"key": "s"})],
)
def test_a_file_that_was_not_written_is_no_answer(solver, old, rule):
    assert read_after(old, solver, **rule) == "y: the command wrote nothing to the old out"
    assert read_after(old, solver, **rule, missing=999) == 999


def written_in_place():
    with OUT.open("r+") as file:
        file.write("stress 100\n")


@pytest.mark.parametrize(
    "solver",
    [
        written_in_place,
        lambda: (OUT.write_text("stress 100\n"), OUT.read_text()),
        lambda: (OUT.unlink(), OUT.write_text("stress 100\n")),
        lambda: write("new", "stress 100\n").replace(OUT),
    ],
)
def test_the_same_bytes_count_if_they_were_written_again(solver):
    assert read_after("stress 100\n", solver, **STRESS) == 100


def test_a_clock_that_ticks_in_seconds():
    def solver():
        second = int(OUT.stat().st_ctime) * 10**9
        OUT.write_text("stress 200\n")
        os.utime(OUT, ns=(OUT.stat().st_atime_ns, second))

    assert read_after("stress 100\n", solver, **STRESS) == 200


@pytest.mark.parametrize("old", ["stress 900\n", "stress 900"])
@pytest.mark.parametrize("take", ["first", "max", "mean", "all"])
def test_only_the_appended_part_counts(old, take):
    assert read_after(old, appending("stress 200\n"), take, **STRESS) == 200
    miss = read_after(old, appending("diverged\n"), take, **STRESS)
    assert miss.endswith("matched nothing in what it appended to out")


@pytest.mark.parametrize("column", ["stress", 2])
@pytest.mark.parametrize("old", ["", "1,900\n2,950\n", "1,900\n\nElapsed 3.2\nThe end of it\n"])
def test_appended_rows_stand_under_the_old_header(column, old):
    old = "node,stress\n" + old
    assert read_after(old, appending("1,200\n2,100\n"), "max", column=column) == 200
    assert read_after(old, appending("node,stress\n1,200\n"), "max", column=column) == 200
    assert "matched nothing" in read_after(old, appending("Elapsed 3.2\n"), column=column)
    line = old.count("\n") + 2
    assert f"line {line}: 2,ERR" in read_after(old, appending("1,5\n2,ERR\n"), column=column)


def test_appended_json_and_utf16_and_a_marker_in_the_old_part():
    assert read_after('{"s": 900}\n', appending('{"s": 200}\n'), key="s") == 200
    old = "\ufeffstress 900\r\n".encode("utf-16-le")
    assert read_after(old, appending("stress 200\r\n", "utf-16-le"), "max", **STRESS) == 200
    miss = read_after("final\nstress 900\n", appending("stress 200\n"), after="final", **STRESS)
    assert "after = 'final' matched nothing" in miss


def test_more_digits_are_not_a_new_number():
    assert "matched nothing" in read_after("100", lambda: OUT.write_text("100.5\n"), column=1)


@pytest.mark.processes
def test_an_old_results_file_is_no_answer():
    write("case/out", "100\n")
    outcome = call_once(["true"], files=["case"], results_file="case/out")
    assert outcome.status == "failed" and "case/out" in outcome.error


@pytest.mark.processes
@pytest.mark.parametrize("brought_by", ["files", "templates", "chain"])
def test_the_thinnest_bar_that_the_solver_answers_for(brought_by):
    write("job.dat", "stress 100\n")
    write("solve.sh", 'if [ $1 -gt 1 ]; then echo "stress $((500 / $1))" >> job.dat; fi')
    read = {"stress": {"file": "job.dat", "take": "min", **STRESS}}
    keys = {"needs": ["mesh"]} if brought_by == "chain" else {brought_by: ["job.dat"]}
    simulators = {"solve": mfray.Simulator(["sh", "solve.sh", "{t}"], read=read, **keys)}
    if brought_by == "chain":
        simulators["mesh"] = mfray.Simulator(["cp", "{here}/job.dat", "."], inputs=[])
    problem = mfray.Problem(
        variables={"t": mfray.Integer(1, 4, start=4)},
        derived={"mass": "t"},
        minimize="mass",
        constraints={"stress": {"max": 250}},
        simulators=simulators,
    )
    result = optimize(problem, {"evaluations": 10}, method="mads")
    assert result.x == {"t": 2} and result.outputs["stress"] == 250
