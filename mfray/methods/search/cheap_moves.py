"""Steps that leave a shared simulator's inputs alone, and so need not run it."""

from dataclasses import dataclass

import numpy as np

from mfray.engine import costs
from mfray.interruption.controller import Controller
from mfray.methods.search.tuning import SEARCH
from mfray.numerics import Mask


@dataclass(frozen=True)
class CheapMoves:
    """With these variables held, a point costs `price`, as a share of any other."""

    held: Mask
    price: float


def cheap_moves(controller: Controller) -> CheapMoves | None:
    """Of the simulators with `inputs`, holding those of the one that saves most, if that pays."""
    problem, history, found = controller.problem, controller.history, []
    free = {
        name: {*problem.inputs_of(name)} & {*controller.space.names} for name, _ in history.awake
    }
    for inputs in free.values() if (full := controller.full_cost) else ():
        rerun = [stage for stage in history.awake if not free[stage.simulator] <= inputs]
        cost = sum(costs.expected_cost(history, stage) for stage in rerun)
        whole = controller.evaluator.budget.share_used(len(history.awake), full, 0)
        share = controller.evaluator.budget.share_used(len(rerun), cost, 0) / whole if whole else 0
        if rerun and inputs and (price := max(cost / full, share)) <= SEARCH.cheap_move:
            found.append(CheapMoves(np.isin(controller.space.names, [*inputs]), price))
    return min(found, key=lambda each: each.price, default=None)
