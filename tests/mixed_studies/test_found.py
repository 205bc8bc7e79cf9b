"""Faults that mixed studies have found, each in the smallest study that shows it."""

import pytest
from helpers import simulate

import mfray

pytestmark = pytest.mark.clock
CASES = {"cold": {"heat": 1.0}, "hot": {"heat": 2.0}}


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
