"""Points that shared readings rule out cost nothing, so the budget alone cannot end the run."""

import pytest
from helpers import simulate

from mfray import Integer, Problem, Real, Simulator
from mfray.methods.mads.quadratic_proposals import QuadraticRequest


@pytest.mark.clock
def test_one_objective_spends_few_fits_on_them(monkeypatch):
    method = {"name": "mads", "search": "quadratic"}
    fits, fit = [], QuadraticRequest.__call__
    monkeypatch.setattr(QuadraticRequest, "__call__", lambda self: fits.append(1) or fit(self))
    problem = Problem(
        variables={"n": Integer(1, 3, start=3), "x": Real(0, 1), "y": Real(0, 1)},
        minimize="f",
        constraints={"c": {"max": 2}},
        simulators={
            "layup": Simulator(lambda x: abs(x["n"] - 2), outputs=["f"], inputs=["n"], costs=[0.1]),
            "frame": Simulator(lambda x: x["x"] + x["y"], outputs=["c"], costs=[1]),
        },
    )
    for seed in (1, 2, 3):
        result, history = simulate(problem, {"evaluations": 20}, seed=seed, method=method)
        assert result.success and result.x["n"] == 2
        assert any(point.interruption and not point.evaluations for point in history.points)
    assert len(fits) < 3 * 20 * 4  # four for each evaluation; without the rule it is eight
