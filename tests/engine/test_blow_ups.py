"""Huge values: ordinary ones count, and one that dwarfs all others is avoided as a crash is."""

import pytest
from helpers import problem_of, simulate

import mfray

pytestmark = pytest.mark.clock


def test_a_blow_up_takes_the_search_where_a_crash_would():
    def path(beyond):
        def function(x):
            return beyond if x["y"] > 0.55 else (x["x"] - 0.2) ** 2 + (x["y"] - 0.5) ** 2

        _, history = simulate(problem_of(function), {"evaluations": 25})
        assert any(point.failed for point in history.points)
        return [point.x for point in history.points]

    assert path(3.7e60) == path(float("nan"))


def test_a_huge_objective_counts_while_nothing_smaller_is_feasible():
    def function(x):
        return (2.5e25 * x["t"] if x["t"] > 2 else 1.0), x["t"]

    variables, limits = {"t": mfray.Real(1, 8, start=1.9)}, {"g": {"min": 4}}
    result, _ = simulate(problem_of(function, ["f", "g"], variables, limits), {"evaluations": 40})
    assert result.success and result.x["t"] == pytest.approx(4, abs=0.01)


@pytest.mark.parametrize("cheap", [3.7e60, -3.7e60])
def test_a_cheap_fidelity_that_blows_up_is_as_good_as_a_silent_one(cheap):
    def path(coarse):
        def function(x, fidelity):
            value = (x["x"] - 0.2) ** 2 + (x["y"] - 0.4) ** 2
            return coarse if fidelity == "coarse" else value, x["x"] + x["y"]

        levels = {"fidelities": ["coarse", "fine"], "costs": [0.01, 1], "noisy": False}
        problem = problem_of(function, ["f", "g"], None, {"g": {"min": 0.8}}, **levels)
        return [point.x for point in simulate(problem, {"cost": 10})[1].points]

    assert path(cheap) == path(float("nan"))
