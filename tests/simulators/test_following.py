"""Reports from the files of a solver that is still running."""

import os
from pathlib import Path

import pytest
from helpers import cli_json, optimize, rows_of, write
from iterative_kit import OPTIMUM, followed, problem_with, write_solver, write_study

from mfray.backends.specs import spec_for
from mfray.errors import InputError
from mfray.simulators.brought import OwnFiles
from mfray.simulators.extraction import extracted
from mfray.simulators.following import Follower

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SERIAL = ("--backend", "serial", "--quiet")


def follower_of(**keys):
    spec = spec_for("flow", problem_with(followed(**keys)))
    files = OwnFiles(Path(), {rule.file for rule in (*spec.rules, spec.progress)} - {None})
    follower = Follower(spec, spec.progress, files, Path("printed"))

    def look():
        follower._next_look = 0
        return [[*each.outputs.values()] for each in follower.reports(has_ended=False)]

    return look


def append(name, text):
    Path(name).parent.mkdir(exist_ok=True)
    with open(name, "a") as file:
        file.write(text)


def test_a_report_is_of_the_whole_row_that_reached_its_fidelity():
    look, text, found = follower_of(), "iteration,f,g\n", []
    text += "".join(f"{count},{count}.25,-{count}00\n" for count in range(2, 22, 2))
    for at, character in enumerate(text):
        append("history.csv", character)
        found += [(text[: at + 1].splitlines()[-1], character, each) for each in look()]
    assert found == [("6,6.25,-600", "\n", [6.25, -600]), ("16,16.25,-1600", "\n", [16.25, -1600])]


def test_a_late_look_gives_the_same_reports_and_take_covers_the_rows_so_far():
    read = {name: {"file": "history.csv", "column": name, "take": "mean"} for name in "fg"}
    look = follower_of(read=read)
    append("history.csv", "iteration,f,g\n" + "".join(f"{n},{n},1\n" for n in range(1, 40)))
    assert look() == [[3, 1], [8.5, 1]]


@pytest.mark.parametrize("column", ["step", 1])
def test_a_report_waits_for_a_file_that_lags(column):
    read = {name: {"file": f"{name}.dat", "column": 2} for name in "fg"}
    look = follower_of(read=read, progress={"file": "f.dat", "column": column})
    append("f.dat", "# step value\n" + "".join(f"{n} {n}.5\n" for n in range(1, 9)))
    append("g.dat", "# step value\n1 -1\n2 -2\n3 -3\n4 -4\n5 -")
    assert look() == []
    append("g.dat", "5\n6 -6\n")
    assert look() == [[5.5, -5]]


def test_progress_may_be_printed_and_a_value_may_come_only_at_the_end():
    read = {"f": {"pattern": r"drag = (\S+)"}, "g": {"file": "final.json", "key": "g"}}
    look = follower_of(read=read, progress={"pattern": r"^step (\d+)"})
    append("printed", "step 4 drag = 0.4\nstep 5 drag = 0.5\nstep 6 drag = 0.6\nstep 16")
    assert look() == [[0.5, None]]


def test_an_old_history_reports_nothing():
    write("history.csv", "iteration,f,g\n5,1,1\n16,1,1\n")
    look = follower_of()
    assert look() == []
    append("history.csv", "5,2,3\n")
    assert look() == [[2, 3]]


def test_of_a_patterns_matches_the_newest_that_the_command_wrote_counts():
    read = {name: {"file": "*/out", "column": 1} for name in "fg"}
    rules = spec_for("flow", problem_with(followed(read=read))).rules
    write("900/out", "900\n")
    files = OwnFiles(Path(), {"*/out"})
    found = extracted(rules, files, Path(os.devnull), None)
    assert found.outputs["f"] is None and "wrote nothing to the old 900/out" in found.error
    for name, written in (("99", 50), ("100", 50), ("300", 40)):
        os.utime(write(f"{name}/out", f"{name}\n"), (written, written))
    found = extracted(rules, files, Path(os.devnull), None)
    assert found.outputs["f"] == 100 and found.sources["f"].startswith("100/out")


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"progressive": None}, "progress: it is for a command with progressive"),
        ({"progress": None}, "give progress"),
        ({"progress": {"column": 1, "take": "max"}}, "progress does not take it"),
        ({"progress": {"file": "history.csv"}}, "give one of pattern, column and key"),
        ({"fidelities": [16, 5, "end"]}, "rising values of progress"),
        ({"fidelities": ["early", 5, "end"]}, "rising values of progress"),
        ({"fidelities": None, "costs": None}, "rising values of progress"),
    ],
)
def test_a_bad_key_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        problem_with(followed(**keys))


@pytest.mark.processes
def test_a_solver_that_converges_early_has_its_last_values_at_later_fidelities():
    write_solver(tolerance=0.1)
    rows = rows_of(optimize(problem_with(followed()), {"evaluations": 1}))
    goal = 1 + 0.5**2 + 2 * 0.4**2
    assert [row["y.f"] for row in rows] == pytest.approx(
        [goal + (9 - goal) / 2**n for n in (5, 7, 7)]
    )


@pytest.mark.processes
def test_failed_if_ends_a_diverging_run_and_earlier_reports_stand():
    script = "mkdir 0; printf 'iteration,f,g\\n5,1,2\\n' > history.csv; "
    script += 'until [ -e "$0/seen" ]; do sleep 0.02; done; echo nan > 0/log; sleep 600'
    keys = followed(
        command=["sh", "-c", script, "{here}"], failed_if={"file": "*/log", "pattern": "nan"}
    )

    def release(result):
        if result.cost:
            write("seen", "")

    rows = rows_of(optimize(problem_with(keys), {"evaluations": 1}, callback=release))
    assert [(row["status"], row["y.f"]) for row in rows] == [("ok", 1), ("failed", None)]


@pytest.mark.processes
def test_progress_that_finds_nothing_is_pointed_out():
    write_solver()
    keys = followed(progress={"file": "history.csv", "column": "step"})
    result = optimize(problem_with(keys), {"evaluations": 1})
    assert result.success and "progress: it found no number in history.csv" in result.notes[0]


@pytest.mark.processes
def test_a_search_finds_the_optimum_on_a_followed_solver():
    write_solver(tolerance=1e-9)
    result = optimize(problem_with(followed()), {"cost": 30, "target": OPTIMUM + 1e-3})
    assert result.status == "target"


# As CalculiX does, it counts in one file, and gives values in another. The values that are there
# when the count reaches 5 are those of any later iteration.
AHEAD = """
import os, sys
x, y = map(float, sys.argv[1:])
f, g = 1 + (x - 0.7) ** 2 + 2 * (y - 0.6) ** 2, x + y - 1
with open("values", "w", 1) as values, open("count", "w", 1) as count:
    values.write(f"f = {f + os.getpid()} g = {g}\\n")
    count.write("iteration\\n5\\n")
    os.system("sleep 0.15")
    values.write(f"f = {f} g = {g}\\n")
"""


def ahead():
    write("solver.py", AHEAD)
    return followed(
        command=["{python}", "-SI", "solver.py", "{x}", "{y}"],
        progress={"file": "count", "column": "iteration"},
        read={name: {"file": "values", "pattern": rf"{name} = (\S+)"} for name in "fg"},
        noisy=None,
    )


@pytest.mark.processes
def test_reports_that_depend_on_the_moment_are_not_taken_for_noise():
    study = write_study(ahead(), budget={"cost": 4})
    assert cli_json("check", study, *SERIAL)[1]["noise"] == {"flow": "deterministic"}
    result = cli_json("run", study, "--out", "run", *SERIAL)[1]
    assert (result["success"], result["notes"]) == (True, [])


@pytest.mark.processes
def test_reports_that_depend_on_the_moment_are_not_taken_for_the_effect_of_an_edit():
    study = write_study(ahead() | {"noisy": False}, budget={"cost": 2})
    cli_json("run", study, "--out", "run", *SERIAL)
    write("solver.py", AHEAD + "pass\n")
    (note,) = cli_json("resume", "run", "--set", "budget.cost=5", *SERIAL)[1]["notes"]
    assert "gave the same results, so all are kept" in note


@pytest.mark.processes
def test_runs_that_ended_before_a_report_do_not_make_it_exact():
    # Only good designs are slow enough to reach a report, and they look bad there.
    script = """if True:
        import sys, time
        x, y = map(float, sys.argv[1:])
        f, g = 1 + (x - 0.7) ** 2 + 2 * (y - 0.6) ** 2, x + y - 1
        history = open("history.csv", "w", 1)
        print("iteration,f,g", file=history)
        if f < 1.12:
            print(f"16,{f + 1},{g}", file=history)
            time.sleep(0.3)
        print(f"{99 if f < 1.12 else 3},{f},{g}", file=history)
    """
    write("solver.py", script)
    keys = followed(command=["{python}", "-SI", "solver.py", "{x}", "{y}"])
    result = optimize(problem_with(keys), {"cost": 16, "target": OPTIMUM + 0.01})
    assert (result.status, result.policy["wrong_interruptions"]) == ("target", 0)


@pytest.mark.processes
def test_check_points_out_progress_that_never_reaches_a_report():
    write_solver()
    study = write_study(followed(progress={"file": "history.csv", "column": "g"}))
    (note,) = cli_json("check", study, *SERIAL)[1]["notes"]
    assert "Does its progress rise to 5 before it ends?" in note
