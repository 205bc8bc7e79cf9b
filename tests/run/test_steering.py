"""Resuming with other bounds, limits, objectives or methods."""

from collections import Counter
from pathlib import Path

import pytest
from helpers import cli, cli_json, exported, write

pytestmark = pytest.mark.processes
STUDY = """
seed = 1
variables = { x = { bounds = [0, 1], start = 0.6 }, y = { bounds = [0, 1], start = 0.6 } }
objective.minimize = "f"
constraints.g.min = 0.2
budget.cost = 15
[simulators.model]
function = "steered.py:model"
outputs = ["f", "g", "h"]
fidelities = [1, 2]
costs = [0.05, 1]
noisy = false
"""
MODEL = """
def model(x, fidelity):
    return x["x"] + x["y"] + 0.01 * (fidelity == 1), x["x"] * x["y"], 4 * x["x"] + x["y"]
"""


def begun(*settings):
    write("steered.py", MODEL)
    words = [word for each in settings for word in ("--set", each)]
    return cli_json("run", write("s.toml", STUDY), "--out", "run", "--backend", "serial", *words)[1]


def resumed(*settings, cost=35):
    words = [word for each in (*settings, f"budget.cost={cost}") for word in ("--set", each)]
    return cli_json("resume", "run", "--backend", "serial", *words)[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "best"),
    [
        (["constraints.g.min=0.09"], 0.6),
        (["constraints.g.min=0.36"], 1.2),
        (["variables.x.bounds=[0.8, 2]", "variables.x.start=1"], 1.05),
        (["variables.x.bounds=[0.8, 2]"], 1.05),
        (["objective.minimize=h"], 4 * 0.2**0.5),
        (["objective.maximize=f"], 2),
        (["constraints.h.max=1.8"], 1.05),
        (["constraints.g={}"], 0),
        (["method.name=trust-region"], 2 * 0.2**0.5),
        (["method.name=mads", "interruption.policy=off"], 2 * 0.2**0.5),
    ],
)
def test_the_run_goes_on_to_the_new_optimum_and_pays_nothing_twice(settings, best):
    first = begun()
    before, result = exported("run"), resumed(*settings)
    assert result["success"] and result["objective"] == pytest.approx(best, abs=0.01)
    rows = exported("run")
    assert [row["y.f"] for row in rows[: len(before)]] == [row["y.f"] for row in before]
    assert max(Counter((row["x.x"], row["x.y"], row["fidelity"]) for row in rows).values()) == 1
    assert {each["after"] for each in result["changes"]} == {first["evaluations"]}
    assert cli("report", "run")[0] == 0 and cli_json("status", "run")[1]["x"] == result["x"]


def test_one_objective_becomes_two_and_the_report_lists_the_changes():
    begun()
    resumed("constraints.g.min=0.1", cost=16)
    result = resumed('objective.minimize=["f", "h"]')
    assert len(result["front"]) > 5 and all(e["outputs"]["g"] >= 0.1 for e in result["front"])
    change = next(each for each in result["changes"] if each["key"] == "constraints.g.min")
    assert (change["old"], change["new"]) == (0.2, 0.1)
    assert (
        cli("report", "run")[0] == 0 and "constraints.g.min" in Path("run/report.html").read_text()
    )


def test_a_point_that_an_old_limit_interrupted_is_judged_anew():
    begun("method.name=mads", "budget.cost=30")
    verified = {row["point"] for row in exported("run") if row["fidelity"] == "2"}
    stopped = {row["point"] for row in exported("run")} - verified
    resumed("constraints.g.min=0", cost=32)
    assert (
        next(r for r in exported("run") if r["fidelity"] == "2" and r["point"] not in verified)[
            "point"
        ]
        in stopped
    )


@pytest.mark.parametrize(
    "setting",
    [
        "simulators.model.fidelities=[1, 3]",
        "variables.z.bounds=[0, 1]",
        "objective.minimize=new",
        "seed=2",
    ],
)
def test_what_would_make_the_records_untrue_is_refused_and_changes_nothing(setting):
    first = begun("budget.cost=3")
    assert resumed(setting)["status"] == "error"
    assert cli_json("status", "run")[1] == first


@pytest.mark.slow
def test_the_summary_says_whether_more_budget_would_help():
    assert "more budget is likely to help" in begun("budget.cost=2")["outlook"]
    assert "gained next to nothing" in resumed(cost=60)["outlook"]
    assert "mfray explain run" in cli("status", "run")[1]


def test_what_was_spent_on_another_question_does_not_make_the_outlook():
    assert "gained next to nothing" in begun("budget.cost=30")["outlook"]
    assert "since the study changed" in resumed("objective.maximize=f", cost=30)["outlook"]


def test_a_periodic_variable_can_be_narrowed_to_a_sector():
    begun("variables.x.periodic=true", "budget.cost=3")
    narrowed = "variables.x.bounds=[0.1, 0.7]", "variables.x.periodic=false"
    assert resumed(*narrowed, "objective.maximize=f", cost=12)["x"] == {"x": 0.7, "y": 1}
