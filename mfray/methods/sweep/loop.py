"""A sweep: its design, drawn on sampler actors, and evaluated at the last fidelities."""

import functools
import itertools
import math
import warnings
from collections import deque
from typing import NoReturn

import numpy as np
from scipy.stats import qmc

from mfray.errors import RunEnded
from mfray.interruption.controller import Controller
from mfray.interruption.policy import Intent
from mfray.methods.sweep.options import Sweep
from mfray.numerics import Array
from mfray.problem.problem import Problem
from mfray.problem.space import Space
from mfray.records import Value

_POINTS_PER_SAMPLER, _MOST_SAMPLERS = 2000, 8


def sweep(options: Sweep, controller: Controller) -> NoReturn:
    """The design follows from the seed, so a resume finds the points that it has."""
    evaluator, problem = controller.evaluator, controller.problem
    rows = [row.x for row in controller.prior.rows]
    if not options.table:
        parts = min(
            math.ceil(options.size(problem) / _POINTS_PER_SAMPLER),
            evaluator.workers,
            _MOST_SAMPLERS,
        )
        share = functools.partial(_share, options, problem, evaluator.seed, parts)
        tasks = [functools.partial(share, part) for part in range(parts)]
        rows = [x for found in controller.compute_all("sampler", tasks) for x in found]
    rows = list({tuple(x.values()): x for x in rows}.values())
    waiting = deque(x for x in rows if not problem.excludes(x))
    message = f"The sweep is done: {len(waiting)} points"
    message += f", beside {len(rows) - len(waiting)} that expressions exclude" * (
        len(rows) > len(waiting)
    )
    while waiting or controller.has_open_points:
        while waiting and evaluator.idle_workers > 0:
            controller.submit(evaluator.point(waiting.popleft()), Intent.VERIFY)
        controller.wait()
    raise RunEnded("exhausted", f"{message}.")


def _share(
    options: Sweep, problem: Problem, seed: int, parts: int, part: int
) -> list[dict[str, Value]]:
    space, size = options.space(problem), int(options.size(problem))
    first, last = size * part // parts, size * (part + 1) // parts
    if options.design == "grid":
        axes = [np.linspace(0, 1, count) if count > 1 else [0.5] for count in options.counts(space)]
        unit = np.array([*itertools.islice(itertools.product(*axes), first, last)])
    else:
        kind = qmc.Sobol if options.design == "sobol" else qmc.LatinHypercube
        with warnings.catch_warnings(action="ignore"):  # of a size that is no power of two
            unit = kind(len(problem.inputs) + 1, rng=seed).random(size)[first:last]
    places = _places(space, unit[:, : space.dimension], reaches_ends=options.design == "grid")
    rows = [space.decode(place) for place in places]
    for at, (name, each) in enumerate(problem.uncertain.items(), space.dimension):
        for x, value in zip(
            rows, each.quantiles(np.clip(unit[:, at], 1e-9, 1 - 1e-9)).tolist(), strict=True
        ):
            x[name] = value
    return (
        [x | {"seed": seed % 2**30 + at} for at, x in enumerate(rows, first)]
        if problem.is_noisy
        else rows
    )


def _places(space: Space, unit: Array, *, reaches_ends: bool) -> Array:
    """In a drawn design, the end values of a discrete variable are as likely as the others."""
    margin = (space.discrete & ~space.log_grids & (not reaches_ends)) / 2
    lower, upper = space.sample_lower - margin, space.sample_upper + margin
    return space.snap(space.spread(lower + unit * (upper - lower), lower, upper))
