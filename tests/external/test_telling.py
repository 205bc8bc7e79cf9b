"""What a lab sends back: changed values, statuses, other runs' tables, and faults."""

import csv
import errno
import io
import os
import subprocess
from pathlib import Path
from random import Random

import numpy as np
import pytest
from cluster_kit import can_mount, with_own_disk
from helpers import MFRAY, cli, cli_json, exported, problem_of, write

import mfray
from mfray import Optimizer
from mfray.errors import InputError
from mfray.external.cells import Cell
from mfray.storage import drafts

BAR = """
seed = 1
variables.thickness = { bounds = [1, 8], start = 5 }
objective.minimize = "mass"
constraints.stress.max = 250
simulators.lab = { external = true, outputs = ["mass", "stress"], costs = [1] }
"""
MIXED = """
seed = 1
objective.minimize = "mass"
simulators.lab = { external = true, outputs = ["mass"], fidelities = ["rig", "field"] }
[variables]
t = { bounds = [1, 8], start = 4.372819 }
ribs = { type = "integer", bounds = [1, 12], start = 4 }
hole = { bounds = [2, 20], step = 0.5, start = 3 }
kind = { choices = ["steel", "alu", "a\\rb"], start = "steel" }
coat = { bounds = [0, 1], when = { kind = "alu" } }
u = { bounds = [0, 1], size = 2, start = 0.25 }
length = { fixed = 120.0 }
"""
CASES = """
seed = 1
variables.t = { bounds = [1, 8], start = 5 }
objective = { minimize = "mass", over_cases = "worst" }
[simulators.lab]
external = true
outputs = ["mass"]
cases = { hot = { temp = 85 }, cold = { temp = -40 } }
"""
CHAIN = """
seed = 1
variables = { t = { bounds = [1, 8], start = 5 }, load = { bounds = [1, 8], start = 5 } }
objective.minimize = "mass"
simulators.cast = { external = true, outputs = ["porosity"], inputs = ["t"] }
simulators.lab = { external = true, outputs = ["mass"], needs = ["cast"] }
"""
RESULT = {"y.mass": "7.5", "y.stress": "66"}


def rows_in(text):
    return list(csv.DictReader(io.StringIO(text, newline="")))


def asked(study=BAR, count=1, out="run", *flags):
    return rows_in(cli("ask", write("study.toml", study), "--out", out, "-n", count, *flags)[1])


def saved(rows):
    with open("told.csv", "w", newline="") as file:
        writer = csv.DictWriter(file, dict.fromkeys(key for row in rows for key in row))
        writer.writeheader(), writer.writerows(rows)
    return "told.csv"


def told(*rows):
    return cli_json("tell", "run", saved(rows))[1]


def refused(*rows):
    before = Path("run/journal.sqlite").read_bytes()
    code, reply = cli_json("tell", "run", saved(rows))
    assert code == 2 and Path("run/journal.sqlite").read_bytes() == before
    return reply["message"]


def test_a_changed_value_is_recorded_as_tested_and_said():
    row = asked()[0] | RESULT | {"x.thickness": "7.5"}
    said = cli("tell", "run", saved([row]))[1]
    assert "Trial 1 is recorded at thickness = 7.5, and not at the 5.0" in said
    (record,) = exported("run")
    assert (record["evaluation"], record["x.thickness"], record["status"]) == ("1", "7.5", "ok")
    again = told(row)
    assert (again["told"], again["evaluations"], again["x"]) == (0, 1, {"thickness": 7.5})
    assert "told already" in refused(row | {"x.thickness": "5.0"})
    assert "5.0" not in [each["x.thickness"] for each in rows_in(cli("ask", "run", "-n", 3)[1])]


@pytest.mark.parametrize(
    ("column", "cell", "recorded"),
    [
        ("x.t", "4.4", "4.4"),
        ("x.t", "4.38", "4.38"),
        ("x.t", "4,5", "4.5"),
        ("x.ribs", "5.0", "5"),
        ("x.hole", "3.5", "3.5"),
        ("x.u[1]", "0.75", "0.75"),
        ("x.kind", "a\rb", "a\rb"),
        ("fidelity", "Field", "field"),
        ("fidelity", "rig", "rig"),
    ],
)
def test_any_kind_of_value_may_be_changed(column, cell, recorded):
    (row,) = asked(MIXED)
    reply = told(row | {column: cell, "y.mass": "1"})
    assert len(reply["changed"]) == (recorded != row[column])
    (record,) = rows_in(cli("export", "run")[1])
    inputs = [title for title in row if title.startswith("x.") or title == "fidelity"]
    assert {k: record[k] for k in inputs} == {k: row[k] for k in inputs} | {column: recorded}


@pytest.mark.parametrize(
    "cells",
    [
        *({"x.t": t} for t in ("4.37", "4.373", "4,3728", "4.37E+00", "4.3728189468", "", " ")),
        {"x.ribs": "4.00", "x.hole": "3", "x.length": "120", "x.kind": " STEEL", "x.coat": "n/a"},
    ],
)
def test_what_a_spreadsheet_does_is_no_change(cells):
    reply = told(asked(MIXED)[0] | cells | {"y.mass": "1"})
    assert (reply["told"], reply["changed"]) == (1, [])
    assert exported("run")[0]["x.t"] == "4.372819"


@pytest.mark.parametrize(
    ("variable", "value", "cell", "tested"),
    [
        (mfray.Real(1000, 1001), 1000.43, "1000", 1000),
        (mfray.Real(0, 1000), 5.4, "5", 5),
        (mfray.Real(0, 1000), 543.2, "543", 543.2),
        (mfray.Real(0, 5000), 1234.5, "1230", 1230),
        (mfray.Real(0, 5000), 1234.5, "1.23E+03", 1234.5),
        (mfray.Real(0, 1), 0.004, "0.00", 0.004),
        (mfray.Real(1, 8), 4.39996, "4.4", 4.39996),
        (mfray.Real(1, 8), 5.0, "5.001", 5.001),
        (mfray.Real(1e-6, 1, scale="log"), 3.456e-5, "3.46E-05", 3.456e-5),
        (mfray.Real(1e-6, 1, scale="log"), 3.456e-5, "0.00003", 3e-5),
        (mfray.Real(0, 1, step=0.125), 0.125, "0.13", 0.125),
        (mfray.Real(0, 1, step=0.125), 0.125, "0.38", 0.375),
        (mfray.Integer(1, 10**13), 1234567890123, "1.23457E+12", 1234567890123),
        (mfray.Integer(1, 5000), 1234, "1235", 1235),
        (mfray.Choice(["007", "008"]), "007", "7", "007"),
        (mfray.Choice([True, False]), True, "FALSE", False),
        (mfray.Choice(["=a", "-b"]), "=a", "'-b", "-b"),
    ],
)
def test_a_rounding_is_told_from_a_change(variable, value, cell, tested):
    assert Cell(cell, may_be_rounded=True).value(variable, value) == tested


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ({"x.t": "9"}, "line 2: trial 1: t: found 9, outside its bounds, 1 to 8"),
        ({"x.t": "thick"}, "expected a number"),
        ({"x.ribs": "4.5"}, "cannot take"),
        ({"x.hole": "3.3"}, "The nearest is 3.5"),
        ({"x.kind": "wood"}, "Use one of: steel, alu"),
        ({"x.kind": "alu"}, "coat: missing"),
        ({"x.length": "100"}, "fixed at 120"),
        ({"fidelity": "desk"}, "Use one of: rig, field"),
        ({"simulator": "oven"}, "a trial of lab"),
        ({"status": "suspect"}, 'the status "suspect"'),
        ({"status": "running"}, "it has outputs"),
    ],
)
def test_what_the_study_cannot_hold_is_refused_with_all_other_rows(cells, cause):
    first, second = asked(MIXED, 2)
    assert cause in refused(first | cells | {"y.mass": "1"}, second | {"y.mass": "2"})


def test_a_choice_brings_its_variables_and_wider_bounds_admit_a_value():
    row = asked(MIXED)[0] | {"x.kind": "alu", "x.coat": "0.5", "x.t": "9", "y.mass": "1"}
    cli("ask", "run", "--pending", "--set", "variables.t.bounds=[1, 10]")
    changed = {each["name"]: (each["asked"], each["tested"]) for each in told(row)["changed"]}
    assert changed == {"t": (4.372819, 9), "kind": ("steel", "alu"), "coat": (None, 0.5)}


def test_a_table_of_ones_own_is_checked_too():
    asked()
    assert told({"ID": "1", "Thickness (mm)": "7.5", "mass": "1", "stress": "1"})["x"] == {
        "thickness": 7.5
    }


@pytest.mark.parametrize("flags", [[], ["--seed", "2"], ["--set", "variables.thickness.start=2"]])
def test_another_runs_table_is_refused(flags):
    asked()
    assert "another run's table" in refused(asked(BAR, 1, "other", *flags)[0] | RESULT)


def test_without_tickets_another_runs_table_shows_by_its_values():
    asked(BAR, 2)
    rows = asked(BAR, 2, "other", "--set", "variables.thickness.start=2")
    rows = [{k: v for k, v in row.items() if k != "ticket"} | RESULT for row in rows]
    assert "another run's table" in refused(*rows)
    assert 'no input "x.width"' in refused({"id": "1", "x.width": "5.0"} | RESULT)


def test_trials_may_be_swapped_or_meet_but_a_point_has_one_result():
    first, second, third, fourth = (row | RESULT for row in asked(BAR, 4))
    swapped = [a | {"x.thickness": b["x.thickness"]} for a, b in [(first, second), (second, first)]]
    assert len(told(*swapped)["changed"]) == 2
    twins = [third | {"x.thickness": "7.5"}, fourth | {"x.thickness": "7.5"}]
    assert "trial 4 has the values of trial 3" in refused(twins[0], twins[1] | {"y.mass": "8"})
    assert "values of trial 2" in refused(third | {"x.thickness": "5", "y.mass": "8"})
    assert told(*twins)["evaluations"] == 4 and cli("ask", "run")[0] == 0


def test_outputs_that_are_rounded_when_the_table_is_saved_again_are_a_repeat():
    row = asked()[0] | RESULT
    told(row | {"y.stress": "66.6666667"})
    assert told(row | {"y.stress": "66.67"})["told"] == 0
    assert "told already" in refused(row | {"y.stress": "66.68"})


@pytest.mark.parametrize("cells", [{"x.temp": "-40"}, {"case": "cold"}])
def test_a_trial_in_another_case_is_recorded_there(cells):
    (row,) = asked(CASES)
    assert "none of the cases" in refused(row | {"x.temp": "20", "y.mass": "1"})
    change = {"id": 1, "name": "case", "asked": "hot", "tested": "cold"}
    assert told(row | cells | {"y.mass": "1"})["changed"] == [change]
    assert exported("run")[0]["case"] == "cold"
    assert rows_in(cli("ask", "run")[1])[0]["x.temp"] == "85"


def test_a_link_of_a_chain_may_change_only_what_those_before_it_ignore():
    told(asked(CHAIN)[0] | {"y.porosity": "0.125"})
    row = rows_in(cli("ask", "run")[1])[0] | {"y.mass": "1"}
    assert "it needs cast" in refused(row | {"x.t": "6"})
    assert "its simulator gave 0.125" in refused(row | {"x.porosity": "0.2"})
    assert told(row | {"x.load": "6"})["x"] == {"t": 5, "load": 6}


@pytest.mark.parametrize("status", ["timeout", "Cancelled", "lost", "invalid", "error"])
def test_zeros_under_a_failures_status_are_no_result(status):
    row = asked()[0] | {"y.mass": "0", "y.stress": "0", "status": status}
    reply = told(row)
    assert [reply[key] for key in ("told", "failed", "objective")] == [1, 1, None]
    assert (told(row)["told"], exported("run")[0]["y.mass"]) == (0, "")


def test_changes_may_be_named_on_the_command_line_and_in_python():
    asked(MIXED, 3)
    words = ["1", "x.t=7.5", "x.u=[0,1]", "fidelity=field", "mass=3"]
    assert cli_json("tell", "run", *words)[1]["x"]["u"] == [0, 1]
    optimizer = Optimizer.open("run")
    for wrong in ({"t": 9}, {"tt": 2}, {"u": [0]}, [1]):
        with pytest.raises(InputError, match=r"bounds|none of its inputs|expected a"):
            optimizer.tell(2, 1.0, x=wrong)
    optimizer.tell(np.float64(2), 1.0, x={"t": np.float32(2.5), "ribs": 9}, fidelity="field")
    assert (optimizer.result().x["t"], optimizer.result().x["ribs"]) == (2.5, 9)


@pytest.mark.slow
@pytest.mark.parametrize("objectives", ["f", ["f", "g"]])
def test_the_search_goes_on_with_a_lab_that_changes_every_trial(objectives):
    problem = problem_of(None, ["f", "g"], external=True).replace(minimize=objectives)
    optimizer, wanted, least = Optimizer(problem, seed=1), set(), 1
    for _ in range(25):
        (trial,) = optimizer.ask()
        x = {name: round(0.99 * value + 0.001, 3) for name, value in trial.x.items()}
        f = (x["x"] - 0.3) ** 2 + (x["y"] - 0.8) ** 2
        optimizer.tell(trial.id, {"f": f, "g": x["x"]}, x=x)
        wanted.add(tuple(trial.x.values()))
        least = min(least, f)
    assert len(wanted) >= 22 and least < 1e-2


def test_a_refused_call_leaves_nothing_in_a_run_in_memory():
    optimizer = Optimizer(problem_of(None, external=True), seed=1)
    for x, outputs in [({"x": 2, "y": 0}, 1), ({"x": 0}, 1), ({"x": 0, "y": 0}, {"g": 1})]:
        with pytest.raises(InputError, match=r"bounds|missing|no output"):
            optimizer.add(x, outputs)
    assert not optimizer.pending() and optimizer.ask()[0].id == 1


@pytest.mark.parametrize(
    ("value", "objective"),
    [("3e19", 3e19), ("2.5e20", 2.5e20), ("1e20", None), ("1e30", None), ("1E+99", None)],
)
def test_only_round_stand_ins_are_missing(value, objective):
    first, _ = asked(BAR, 2)
    assert told(first | RESULT | {"y.mass": value})["objective"] == objective
    assert cli_json("tell", "run", 2, f"mass={value}", "stress=1")[1]["objective"] == objective


def test_an_id_of_5000_digits_is_no_trial():
    (row,), digits = asked(), "9" * 5000
    code, reply = cli_json("tell", "run", digits, "mass=1", "stress=1")
    assert code == 2 and "no trial" in reply["message"] and len(reply["message"]) < 200
    assert "found the id" in refused(row | RESULT | {"id": digits})
    optimizer = Optimizer.open("run")
    for call in (optimizer.tell, optimizer.abandon, lambda id: optimizer.tell(id, failed=True)):
        with pytest.raises(InputError, match="too large to show"):
            call(10**5000)


def full_disk(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize("words", [["tell", "run", 1, "mass=1", "stress=1"], ["ask", "run"]])
def test_on_a_full_disk_nothing_is_recorded_and_the_call_can_be_repeated(monkeypatch, words):
    asked()
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full_disk)
        code, reply = cli_json(*words)
    assert code == 3 and "No space left on device. Nothing was recorded" in reply["message"]
    assert sorted(os.listdir("run")) == ["journal.sqlite", "result.json"]
    assert len(rows_in(cli("ask", "run", "--pending")[1])) == 1 and cli(*words)[0] == 0


def test_a_tell_whose_journal_is_written_stands_without_its_result_file(monkeypatch, capsys):
    asked()
    monkeypatch.setattr(drafts, "write_text", full_disk)
    assert cli_json("tell", "run", 1, "mass=1", "stress=1")[1]["told"] == 1
    assert "result.json cannot be written" in capsys.readouterr().err
    assert os.listdir("run") == ["journal.sqlite"] and len(exported("run")) == 1


@pytest.mark.processes
@pytest.mark.parametrize("spare", [0, 8192])
def test_a_disk_that_is_really_full_gets_one_line(spare):
    if not can_mount():
        pytest.skip("this machine allows no mount namespace")
    asked(), Path("disk").mkdir()
    script = f"cp -r run disk; cat /dev/zero > disk/z 2> /dev/null; truncate -s -{spare} disk/z"
    command = ["sh", "-c", f'{script}; exec "$0" tell disk/run 1 mass=1 stress=1', *MFRAY]
    done = subprocess.run([*with_own_disk("disk"), *command], capture_output=True, text=True)
    assert done.returncode in (2, 3) and done.stderr.count("\n") == 1
    assert "make room" in done.stderr.lower()


def test_the_search_converges_with_a_lab_that_misses_every_value_a_little():
    """Without a start, it must not draw one first design after another."""
    square = {name: mfray.Real(0, 1) for name in "xy"}
    optimizer, rng = Optimizer(problem_of(None, variables=square, external=True), seed=1), Random(1)
    for _ in range(25):
        (trial,) = optimizer.ask()
        x = {name: value * rng.uniform(0.999, 1) for name, value in trial.x.items()}
        optimizer.tell(trial.id, (x["x"] - 0.3) ** 2 + (x["y"] - 0.8) ** 2, x=x)
    assert optimizer.result().objective < 1e-5
