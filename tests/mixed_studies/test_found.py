"""Faults that mixed studies have found, each in the smallest study that shows it."""

import pytest
from helpers import cli, cli_json, simulate, write

import mfray

pytestmark = pytest.mark.clock
CASES = {"cold": {"heat": 1.0}, "hot": {"heat": 2.0}}
STUDY = """
variables.t = { bounds = [1, 8], start = 5 }
objective.minimize = "cost"
simulators.model = { function = "model.py:cost", outputs = ["cost"] }
budget.evaluations = 2
"""


@pytest.mark.parametrize("name", ["auto", "mads"])
def test_an_objective_may_take_each_case_with_one_named_case(name):
    problem = mfray.Problem(
        variables={"t": mfray.Real(1, 8, start=5)},
        minimize="index",
        derived={"index": "stress * stress@hot"},
        simulators={
            "bar": mfray.Simulator(
                lambda x: x["heat"] * (1 + (x["t"] - 3) ** 2), outputs=["stress"], cases=CASES
            )
        },
    )
    result, _ = simulate(problem, mfray.Budget(evaluations=80), method=name)
    assert result.success
    assert result.objective == pytest.approx(4, abs=0.05)


@pytest.mark.parametrize("name", ["auto", "mads"])
def test_workers_that_all_wait_for_one_mesh_open_few_points(name):
    problem = mfray.Problem(
        variables={"t": mfray.Real(1, 8, start=5, size=3), "joint": mfray.Choice(["weld", "bolt"])},
        minimize="mass",
        simulators={
            "mesh": mfray.Simulator(lambda x: 1.0, outputs=["skew"], inputs=["joint"]),
            "bar": mfray.Simulator(lambda x: sum(x["t"]), outputs=["mass"], needs=["mesh"]),
        },
    )
    result, history = simulate(problem, {"evaluations": 12}, workers=8, method=name)
    assert result.success
    assert len(history.points) < 60


@pytest.mark.processes
def test_show_says_that_a_point_is_outside_its_new_bounds():
    write("model.py", "def cost(x): return x['t']")
    write("study.toml", STUDY)
    cli("run", "study.toml", "--out", "run", "--backend", "serial")
    cli("resume", "run", "--set", "variables.t.bounds=[1, 4]", "--backend", "serial")
    _, facts = cli_json("show", "run", 1)
    assert facts["x"] == {"t": 5}
    assert "outside the ranges that a resume has set" in facts["point_message"]


def test_an_equality_may_leave_a_fit_no_free_direction():
    problem = mfray.Problem(
        variables={"t": mfray.Real(0, 1, start=0.3)},
        fit={"u": mfray.Measurements([0.5, 1.1, 1.4], sigma=0.1)},
        constraints={"g": {"equals": 0.6, "tolerance": 0.05}},
        simulators={
            "bar": mfray.Simulator(
                lambda x: {"u": [k * x["t"] for k in (1, 2, 3)], "g": x["t"]}, outputs=["u", "g"]
            )
        },
    )
    result, _ = simulate(problem, {"evaluations": 12})
    assert result.success and result.calibration["chi_square"] == pytest.approx(result.objective)
