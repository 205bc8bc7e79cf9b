"""The poll step: the points that must all fail before the mesh may shrink."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from mfray.interruption.controller import Controller
from mfray.methods.mads.local_data import LocalData
from mfray.methods.mads.tuning import MADS
from mfray.numerics import Array
from mfray.numerics.mesh import Mesh
from mfray.records import Point


@dataclass(eq=False)
class Poll:
    """The points of one poll that are still to submit, and those that are open."""

    mesh: Mesh
    centre: Point
    waiting: deque[Array]
    open: set[Point] = field(default_factory=set)

    @property
    def complete(self) -> bool:
        return not self.waiting and not self.open


@dataclass(eq=False)
class Poller:
    """A maker of polls: n + 1 orthogonal points, most promising first, and discrete neighbours."""

    _controller: Controller
    _data: LocalData
    _rng: np.random.Generator
    last_success: Array = field(init=False)
    _neighbours_tried: dict[int, Array] = field(default_factory=dict)  # by variable: the centre

    def __post_init__(self) -> None:
        self._space = self._controller.space
        self.last_success = np.zeros(self._space.dimension)

    def places(self, mesh: Mesh, centre: Array, secondary: Array | None) -> deque[Array]:
        """The places of one poll, with two beside the barrier's secondary centre if it has one."""
        steps = mesh.directions(self._rng, axes=self._rng.random() < MADS.axis_poll_share)
        places = self._neighbours(mesh, centre)
        if len(steps):
            ranks = self._ranks(mesh, centre, np.concatenate([steps, -steps])).reshape(2, -1)
            steps = steps * np.where(ranks[0] < ranks[1], 1, -1)[:, None]
            steps = np.vstack([steps, mesh.completion(steps)])
            steps = steps[np.argsort(self._ranks(mesh, centre, steps))]
            places = [*(centre + steps), *places]
            if secondary is not None:
                places += [secondary + steps[0], secondary - steps[0]]
        return deque(self._space.snap(place) for place in places)

    def _ranks(self, mesh: Mesh, centre: Array, steps: Array) -> Array:
        """By the models, or else by the angle to the last success. A blocked step comes last."""
        places = self._space.snap(centre + steps)
        moves = (places - centre) / mesh.frame
        alignment = moves @ (self.last_success / mesh.frame) + 1e-9 * np.abs(moves).sum(axis=1)
        merits = self._data.predicted_merits(places)
        violations, objectives = np.array(merits).T
        order = np.lexsort((-alignment, objectives, violations, ~moves.any(axis=1)))
        return np.asarray(np.argsort(order), dtype=float)

    def _neighbours(self, mesh: Mesh, centre: Array) -> list[Array]:
        """The neighbours in the variables that the directions no longer reach."""
        space, places = self._space, []
        tolerance = MADS.same_neighbourhood * mesh.unit * ~space.discrete
        for index in np.flatnonzero(~mesh.movable).tolist():
            tried = self._neighbours_tried.get(index)
            if tried is None or not (abs(tried - centre) <= tolerance).all():
                places += space.neighbours(centre, index, guessed=True)
        return places

    def note_failure(self, mesh: Mesh, centre: Array) -> None:
        """Record a failed poll, whose neighbours are not tried again until the centre moves."""
        for place in self._neighbours(mesh, centre):
            self._neighbours_tried[int((place != centre).argmax())] = centre.copy()
