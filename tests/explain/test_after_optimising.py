"""An optimisation's points show an output's slopes at the answer, and seldom the whole box."""

import math

import pytest
from helpers import cli, optimize, problem_of, simulate
from iterative_kit import problem_with, restarted, write_solver

import mfray
from mfray.explain.explanation import explain


@pytest.mark.clock
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_short_run_gives_no_shares_though_its_model_fits_its_points(seed):
    def model(x):  # y matters most, but only far from the start
        return (x["x"] - 0.3) ** 2 + 0.1 * x["y"] + 30 * max(x["y"] - 0.7, 0)

    box = {"x": mfray.Real(0, 1, start=0.5), "y": mfray.Real(0, 1, start=0.2)}
    _, history = simulate(
        problem_of(model, variables=box, costs=[1]), {"evaluations": 9}, seed=seed
    )
    found = explain(history, history.best)
    assert found.fit["f"] > 0.9
    assert found.importance == {"f": None} and "do not cover" in found.withheld["f"]


@pytest.mark.clock
def test_the_slopes_at_the_answer_are_given_per_hundredth_of_each_range():
    def model(x):
        return [x["a"] + math.log(x["r"]) + x["n"], x["a"] * x["r"] ** 0.5]

    box = {"a": mfray.Real(0.01, 10, start=5), "r": mfray.Real(1, 1e4, scale="log", start=100)}
    box["n"] = mfray.Integer(1, 3, start=1)
    problem = problem_of(model, ["f", "g"], box, {"g": {"min": 8}}, costs=[1])
    result, history = simulate(problem, {"evaluations": 30})
    found = explain(history, history.best).sensitivity
    of_a, of_r, g = 9.99 / 100, math.log(1e4) / 100, result.outputs["g"]
    assert found["f"] == pytest.approx({"a": of_a, "r": of_r}, rel=0.03)
    assert found["g"] == pytest.approx({"a": g / result.x["a"] * of_a, "r": g / 2 * of_r}, rel=0.03)


@pytest.mark.processes
def test_designs_that_only_ran_as_restarts_count():
    write_solver()
    result = optimize(problem_with(), {"cost": 30, "target": 1.0601})
    assert result.evaluations - len(restarted(result.history)) <= 3
    found = result.explain()
    assert found.multipliers == pytest.approx({"g": 0.4}, rel=0.05)
    assert found.sensitivity["g"] == pytest.approx({"x": 0.01, "y": 0.01}, rel=0.01)
    assert "+0.01" in cli("explain", result.run)[1]
