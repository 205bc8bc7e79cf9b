"""How many more trials may be out at once, and why an ask has given fewer than were wanted."""

import math
from collections import Counter

from mfray.engine.evaluator import Evaluator
from mfray.problem.problem import Problem
from mfray.problem.space import Space
from mfray.records import Evaluation


def free_slots(problem: Problem, out: list[Evaluation]) -> float:
    """What the simulators' `max_parallel` leaves, over all of them."""
    return sum(_free_by_simulator(problem, out).values())


def why_no_more(evaluator: Evaluator, space: Space) -> str:
    """Why no further trial can be given until some of those that are out have been told."""
    problem, out = evaluator.problem, evaluator.running
    if not all(evaluator.can_afford([stage]) for stage in problem.stages):
        return f"The budget has no room for more beside the {len(out)} out."
    for name in (name for name, free in _free_by_simulator(problem, out).items() if not free):
        limit = problem.layout.declared["simulators"][name].max_parallel
        return (
            f"The simulator {name} has max_parallel = {limit}, and that many of its trials are "
            "out. Tell or abandon some of them, or raise that limit."
        )
    if len(evaluator.history.points) >= space.size and not problem.is_noisy:
        return f"Every allowed point has been asked for. Trials that are out: {len(out)}."
    return f"The search needs results first. Trials that are out: {len(out)}."


def _free_by_simulator(problem: Problem, out: list[Evaluation]) -> dict[str, float]:
    taken = Counter(problem.declared_name(each.stage.simulator) for each in out)
    return {
        name: max((simulator.max_parallel or math.inf) - taken[name], 0)
        for name, simulator in problem.layout.declared["simulators"].items()
    }
