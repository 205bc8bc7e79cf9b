"""Costs and budgets, counted in verified points."""

import math

from mfray.engine import costs
from mfray.engine.evaluator import Evaluator
from mfray.interruption.controller import Controller
from mfray.records import Point


def points_left(evaluator: Evaluator) -> float:
    """That the budget can still verify. They are infinite until it is known what one takes."""
    history = evaluator.history
    stages = history.problem.last_stages
    cost = sum(costs.expected_cost(history, stage) for stage in stages)
    seconds = sum(history.usage[stage].mean_seconds or 0 for stage in stages)
    each = evaluator.budget.share_used(len(stages), cost, seconds / evaluator.workers)
    return (1 - evaluator.share_used) / each + 1e-9 if each else math.inf


def is_time_short(evaluator: Evaluator) -> bool:
    """Whether, at the pace so far, the time runs out before any other limit is reached."""
    budget, history = evaluator.budget, evaluator.history
    if budget.time is None:
        return False
    return evaluator.share_used > budget.share_used(history.evaluations, history.cost, 0.0)


def cost_of(controller: Controller, point: Point) -> float:
    """What the search has paid for this point's own readings."""
    own = (each for each in point.readings.values() if each.evaluation.point == point.number)
    cost = sum(each.cost for each in own if each.evaluation.purpose != "cases")
    return cost / full if (full := controller.full_cost) else 0.0
