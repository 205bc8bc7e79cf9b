"""Where descents begin."""

import itertools
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from mfray.errors import RunEnded
from mfray.interruption.controller import Controller
from mfray.interruption.policy import Intent
from mfray.methods.designs import StartDesigns
from mfray.methods.mads.faces import Faces
from mfray.methods.mads.tuning import MADS
from mfray.methods.run_loop import FailedStart
from mfray.numerics import Array
from mfray.numerics.mesh import Mesh
from mfray.problem.space import Space
from mfray.records import Point


def first_mesh(space: Space) -> Mesh:
    """The mesh on which a descent begins."""
    unit = (space.sample_upper - space.sample_lower) / MADS.units_per_range
    unit = np.where(space.discrete, np.maximum(unit, 1.0), unit)
    unit = np.where(space.unordered, 1.0, unit)
    return Mesh(unit, space.discrete, space.unordered, np.zeros(space.dimension))


@dataclass(eq=False)
class InitialPoints:
    """The points that a descent tries before it has a centre. Designs follow the given ones."""

    _controller: Controller
    waiting: deque[Point]
    _start: Point | None
    _designs: StartDesigns | None

    @classmethod
    def of(
        cls, controller: Controller, given: list[Point], designs: StartDesigns | None = None
    ) -> Self:
        """The first of the given points is the start."""
        return cls(controller, deque(dict.fromkeys(given)), next(iter(given), None), designs)

    @property
    def is_drawing(self) -> bool:
        """Whether a stop has come in the middle of `submit_next`."""
        return self._designs is not None and self._designs.search.is_under_way

    def open_start(self) -> Point | None:
        """The start while it runs, so that other workers can poll around it already."""
        return self._start if self._start and self._controller.is_open(self._start) else None

    def submit_next(self) -> bool:
        """Submit one point, or return False if it is better to wait for those still open."""
        if not self.waiting:
            has_more = self._designs is not None and not self._designs.fruitless
            if self._controller.open_points and not (has_more or self.is_drawing):
                return False
            if self._designs is None:
                raise FailedStart
            self.waiting.extend(self._designs.draw())
        self._controller.submit(self.waiting.popleft(), Intent.TRY)
        return True


def random_places(space: Space, rng: np.random.Generator) -> Array:
    """The places (p, n) from which a restart chooses. They are not yet on the grid."""
    lower, upper = space.sample_lower, space.sample_upper
    margin = space.discrete / 2  # so that the end values are as likely as the others
    places = rng.uniform(lower - margin, upper + margin, (MADS.restart_candidates, space.dimension))
    return space.spread(places, lower, upper)


def restart_point(
    controller: Controller,
    rng: np.random.Generator,
    visited: list[Point],
    near: Point | None,
    faces: Faces | None = None,
) -> Point:
    """An untried point that no expression excludes: beside `near`, or else far from `visited`.

    Given `faces`, it lies on one of them.
    """
    space, locations = controller.space, controller.locations
    width = np.maximum(space.sample_upper - space.sample_lower, 1e-300)
    places = random_places(space, rng)
    if faces is not None:
        places = np.concatenate([faces.on_random_face(places, rng), places])
    elif near is not None:
        shifted = locations.of(near) + MADS.nearby_share * width * rng.uniform(-1, 1, places.shape)
        moved = rng.random(places.shape) < MADS.moved_share
        nearby = np.where(moved, np.where(space.unordered, places, shifted), locations.of(near))
        places = np.concatenate([nearby, places])
    elif visited:
        gaps = np.linalg.norm((places[:, None] - locations.of_all(visited)) / width, axis=2)
        places = places[np.argsort(-gaps.min(axis=1))]

    def is_untried(place: Array) -> bool:
        known = controller.history.find(space.decode(place))
        why = known and known.interruption
        return not (known and known.settled) or bool(why and why.cause in ("obsolete", "screened"))

    candidates: Iterable[Array] = space.snap(places)
    if space.size <= MADS.most_enumerated:
        axes = map(np.arange, space.lower, space.upper + 1)
        grid: Iterable[Array] = map(np.array, itertools.product(*axes))
        if space.projection:
            problem = controller.problem
            grid = (
                p
                for p in grid
                if not problem.violation(problem.expression_values(space.values_at(p)))
            )
        candidates = itertools.chain(candidates, grid)
    for place in filter(is_untried, candidates):
        if not controller.problem.excludes(space.decode(place)):
            return controller.point_at(place)
    if space.size > MADS.most_enumerated:  # the descent will find its own way past the expressions
        for place in filter(is_untried, space.snap(places)):
            return controller.point_at(place)
    raise RunEnded("exhausted", "Every allowed point has been tried.")
