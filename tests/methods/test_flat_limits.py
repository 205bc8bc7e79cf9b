"""The default along a constraint that is flat wherever it holds."""

import numpy as np
import pytest
from helpers import problem_of, simulate

import mfray

PRICES = np.array([1.0, 1.0, 2.0, 4.0, 6.0])
DEMAND = 0.45
# The supply is a geometric mean, so the cheapest plant spends as much on each part.
LEAST_COST = len(PRICES) * DEMAND * PRICES.prod() ** (1 / len(PRICES))


def plant(**more_variables):
    """Settings that must stay near their start make steps in all variables fail."""

    def function(x, fidelity):
        parts = np.array([x[f"part{index}"] for index in range(len(PRICES))])
        settings = np.array([x[f"setting{index}"] for index in range(5)])
        supply = parts.prod() ** (1 / len(parts)) * (1 - np.abs(settings - 0.5).sum())
        unmet = max(DEMAND - supply, 0) + 0.1 * (x.get("turbine") == 1)
        return PRICES @ parts + x.get("turbine", 0) / 2, unmet if fidelity == 2 else 1

    variables = {f"part{index}": mfray.Real(0.01, 2, start=0.6) for index in range(len(PRICES))}
    variables |= {f"setting{index}": mfray.Real(0, 1, start=0.5) for index in range(5)}
    levels = {"fidelities": [1, 2], "costs": [0.005, 1]}
    limits = {"unmet": {"max": 0}}
    return problem_of(function, ["f", "unmet"], variables | more_variables, limits, **levels)


@pytest.mark.slow
@pytest.mark.clock
@pytest.mark.parametrize(("workers", "cost"), [(1, 150), (4, 200)])
def test_it_finds_the_cheapest_mix_where_every_cheaper_step_fails(workers, cost):
    budget = {"cost": cost, "target": 1.03 * LEAST_COST}
    assert simulate(plant(), budget, workers)[0].status == "target"


@pytest.mark.slow
@pytest.mark.clock
def test_a_jump_with_no_way_back_does_not_hold_it_up():
    budget = {"cost": 150, "target": 1.03 * LEAST_COST + 1}
    problem = plant(turbine=mfray.Integer(1, 4, start=2))
    assert simulate(problem, budget)[0].status == "target"
