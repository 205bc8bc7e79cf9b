"""A sweep: its design, drawn on sampler actors, and evaluated at the last fidelities."""

import functools
import math
from collections import Counter, deque
from typing import NoReturn

from mfray.errors import RunEnded
from mfray.interruption.controller import Controller
from mfray.interruption.policy import Intent
from mfray.methods.sweep import drawn
from mfray.methods.sweep.grid import grid
from mfray.methods.sweep.options import Sweep
from mfray.methods.sweep.points import X, as_written, unmet

_POINTS_PER_SAMPLER, _MOST_SAMPLERS = 2000, 8
_MOST_NAMES = 5


def sweep(options: Sweep, controller: Controller) -> NoReturn:
    """The design follows from the seed, so a resume finds the points that it has."""
    evaluator, problem = controller.evaluator, controller.problem
    seen = as_written(problem, controller.space, _design(options, controller))
    rows = {tuple(x.values()): x for x in seen}.values()
    waiting, causes = deque[X](), Counter[str]()
    for x in rows:
        if names := unmet(problem, x):
            causes.update(names)
        else:
            waiting.append(x)
    message = _account(options, controller, len(waiting), len(rows) - len(waiting), causes)
    while waiting or controller.has_open_points:
        while waiting and evaluator.idle_workers > 0:
            controller.submit(evaluator.point(waiting.popleft()), Intent.VERIFY)
        controller.wait()
    raise RunEnded("exhausted", message)


def _design(options: Sweep, controller: Controller) -> list[X]:
    evaluator, problem = controller.evaluator, controller.problem
    if options.table:
        return [row.x for row in controller.prior.rows]
    given, size = (options, problem, evaluator.seed), int(options.size(problem))
    if options.design != "grid" and problem.expressions:
        tasks = [functools.partial(drawn.in_regions, *given)]
    else:
        stretch = grid if options.design == "grid" else drawn.in_box
        parts = min(math.ceil(size / _POINTS_PER_SAMPLER), evaluator.workers, _MOST_SAMPLERS)
        tasks = [
            functools.partial(stretch, *given, size * part // parts, size * (part + 1) // parts)
            for part in range(parts)
        ]
    return [x for found in controller.compute_all("sampler", tasks) for x in found]


def _account(
    options: Sweep, controller: Controller, count: int, excluded: int, causes: Counter[str]
) -> str:
    problem = controller.problem
    names = [name for name, _ in causes.most_common()] or [*problem.expressions]
    listed = ", ".join(names[:_MOST_NAMES]) + (", ..." if len(names) > _MOST_NAMES else "")
    if not count:
        return f"The sweep found no point that meets the expressions ({listed})."
    done = f"The sweep is done: {count} points"
    if excluded:
        return f"{done}, beside {excluded} that expressions exclude ({listed})."
    if problem.expressions and options.is_drawn and count < options.size(problem):
        return f"{done}. It found no others that meet the expressions ({listed})."
    return f"{done}."
