"""A result in a terminal and in a notebook."""

import builtins
import json
import os
import pickle
from pathlib import Path

import pytest
from helpers import cli, cli_json, optimize, problem_of, simulate

import mfray
from mfray.results.result import Result

pytestmark = pytest.mark.processes

NAME = "<script>$a$[bold]"


def run(**options):
    variables = {NAME: mfray.Real(0, 1, start=0.5)}
    problem = problem_of(lambda x: (x[NAME], x[NAME]), ["f", "g"], variables, {"g": {"min": 0.2}})
    return optimize(problem, {"evaluations": 12}, **options)


def test_printing_gives_the_commands_summary(monkeypatch):
    result = run()
    summary = [line.rstrip() for line in cli("status", result.run)[1].splitlines()]
    assert str(result).splitlines() == summary
    assert NAME in str(result)
    # A notebook's kernel, which rich recognises by this name.
    monkeypatch.setattr(builtins, "get_ipython", type("ZMQInteractiveShell", (), {}), raising=False)
    monkeypatch.setenv("FORCE_COLOR", "1")
    assert str(result).splitlines() == summary
    assert repr(result).startswith("Result(success=True, status='budget'")
    assert len(repr(result)) < 250


def test_a_notebook_gets_tables_in_which_names_stay_text():
    result = run()
    for page in (result._repr_html_(), result.history._repr_html_()):
        assert "<table>" in page and "&lt;script&gt;" in page
        assert "<script" not in page and "$a$" not in page
    assert "Best verified objective" in result._repr_html_()


def test_the_history_has_the_exports_rows_wherever_the_caller_goes():
    result = run()
    exported = cli_json("export", result.run)[1]["evaluations"]
    os.chdir("runs")
    assert result.history == exported
    assert len(exported) == 12
    assert result.history.columns == list(exported[0])
    lines = repr(result.history).splitlines()
    assert [line.split()[0] for line in lines[5:8]] == ["5", "...", "8"]
    assert lines[-1] == "[12 rows x 14 columns]"


def test_the_fields_are_still_the_stored_json():
    result = run()
    stored = json.loads(Path(result.run, "result.json").read_text())
    assert result.history
    assert result.as_json() == stored
    assert Result(**stored) == result == pickle.loads(pickle.dumps(result))
    assert pickle.loads(pickle.dumps(result)).history == result.history


def test_a_callback_can_stop_the_run_on_what_the_history_shows():
    result = run(callback=lambda now: sum(row["y.f"] < 0.5 for row in now.history) >= 2)
    assert result.status == "stopped"
    assert result.evaluations < 12
    assert [row["y.f"] < 0.5 for row in result.history].count(True) == 2
    assert mfray.resume(result.run, backend="serial").evaluations == 12


def test_the_summary_says_why_evaluations_failed():
    def model(x):
        if x["x"] < 0.4:
            print("starting\n\x1b[2Jno licence\x07")
            raise RuntimeError("refused")
        return x["x"]

    result = optimize(problem_of(model), {"evaluations": 20})
    failed = [row["evaluation"] for row in result.history if row["status"] == "failed"]
    [failure] = result.failures
    assert failure["evaluations"] == len(failed)
    assert failure["latest"] == failed[-1]
    assert f"failed {len(failed)} times, last in evaluation {failed[-1]}: " in str(result)
    assert "RuntimeError: refused" in str(result)
    assert "\x1b" not in str(result)
    assert f"mfray show {result.run} {failed[-1]}" in str(result)


def test_an_output_that_only_a_cheap_fidelity_has_computed_is_not_reported():
    def function(x, fidelity):
        return {"f": (x["x"] - 0.3) ** 2 + x["y"], "note": 1.0 if fidelity == "coarse" else None}

    problem = problem_of(function, ["f", "note"], fidelities=["coarse", "fine"], costs=[0.01, 1])
    result, history = simulate(problem, {"evaluations": 12}, method="mads")
    assert len(history.best.readings) == 2
    assert result.verified and result.outputs["note"] is None


def test_an_output_that_no_case_has_given_is_empty_beside_a_derived_objective():
    def function(x):
        return {"mass": x["x"] + x["heat"]}

    cases = {"cold": {"heat": 0}, "hot": {"heat": 1}}
    problem = mfray.Problem(
        variables={"x": mfray.Real(0, 1)},
        derived={"index": "2 * mass"},
        minimize="index",
        simulators={"model": mfray.Simulator(function, outputs=["mass", "lift"], cases=cases)},
    )
    result, _ = simulate(problem, {"evaluations": 20})
    assert result.objective == pytest.approx(2) and result.outputs["lift@hot"] is None


def test_a_run_that_has_just_become_feasible_is_not_said_to_have_levelled_off():
    problem = problem_of(
        lambda x: [x["x"], x["x"]], ["f", "g"], None, {"g": {"min": 0.95}}, costs=[1]
    )
    Path("rows.csv").write_text("x,y\n" + "".join(f"{n / 11},0\n" for n in range(12)))
    result = optimize(problem, {"evaluations": 12}, method=mfray.Sweep(design="rows.csv"))
    result = mfray.resume(result, {"evaluations": 13}, method="auto", backend="serial")
    assert "No design was feasible until the last third" in result.outlook
