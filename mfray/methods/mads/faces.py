"""Constraints that count the variables in use, and the moves between faces of the box.

Such a constraint is flat inside each face, so no model or poll finds the way to meet it.
"""

import itertools
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from mfray.interruption.controller import Controller
from mfray.methods.mads.tuning import FACES
from mfray.numerics import Array, Mask
from mfray.records import Point


@dataclass(eq=False)
class Faces:
    """The evidence that an output depends only on which variables are *at rest*.

    A variable is at rest on a bound, or at zero.
    """

    _controller: Controller
    _is_possible: Mask = field(init=False)  # the outputs that may yet be counts
    _varies: Mask = field(init=False)
    _freest: tuple[int, Array] = field(init=False)  # the most variables in use, and the excesses
    # The first point on each face, with its excesses.
    _first: dict[bytes, tuple[Point, Array]] = field(default_factory=dict)
    _has_repeats: bool = False
    _was_met: dict[int, bool] = field(default_factory=dict)  # by the number of variables in use

    def __post_init__(self) -> None:
        self._outputs = self._controller.policy.outputs
        self._space = space = self._controller.space
        self.widths = np.maximum(space.sample_upper - space.sample_lower, 1e-300)
        self.movable = ~space.unordered & (~space.discrete | (self.widths >= FACES.least_steps))
        zeros = [
            a.coordinate_of(0) if is_on else 0
            for a, is_on in zip(space.axes, self.movable, strict=True)
        ]
        self._rests = np.array([space.lower, space.upper, space.snap(np.array(zeros))])
        self._is_possible = ~self._outputs.expressions & np.isfinite(self._outputs.limits).any(
            axis=0
        )
        self._varies = np.zeros(len(self._is_possible), dtype=bool)
        self._freest = (-1, np.zeros(len(self._is_possible)))

    @classmethod
    def on_record(cls, controller: Controller) -> Self:
        """The evidence of the points that the run has already."""
        faces = cls(controller)
        for point in controller.history.points[-FACES.recent_points :]:
            faces.see(point)
        return faces

    def _gaps(self, place: Array) -> Array:
        """To each rest, as shares of the ranges, shape (3, n)."""
        return np.where(self.movable, np.abs(place - self._rests) / self.widths, np.inf)

    def at_rest(self, place: Array) -> Mask:
        """The variables that are at rest there."""
        return np.asarray((self._gaps(place) == 0).any(axis=0))

    def face_of(self, place: Array) -> bytes:
        """A key for the variables that are at rest there, and where."""
        return np.asarray(self._gaps(place) == 0).tobytes()

    def see(self, point: Point) -> None:
        """Take in a point, unless it is nearly at rest: a count may have a threshold."""
        if not (point.verified and self._is_possible.any()):
            return
        place = self._controller.locations.of(point)
        gaps = self._gaps(place).min(axis=0)
        if ((gaps > 0) & (gaps < FACES.threshold)).any():
            return
        excess, in_use = self._outputs.excess(self._outputs.exact(point)), int((gaps > 0).sum())
        first, known = self._first.setdefault(self.face_of(place), (point, excess))
        self._has_repeats |= first is not point
        self._is_possible &= excess == known
        self._varies |= excess != next(iter(self._first.values()))[1]
        self._freest = max(self._freest, (in_use, excess), key=lambda pair: pair[0])
        is_met = not (excess > 0)[self._is_possible].any()
        self._was_met[in_use] = self._was_met.get(in_use, False) or is_met

    @property
    def counts(self) -> Mask:
        """The outputs that are constant on each face, and violated where most is in use."""
        is_flat = self._is_possible & self._has_repeats
        return np.asarray(is_flat & self._varies & (self._freest[1] > 0))

    def is_overfull(self, point: Point) -> bool:
        """Whether the point violates a count."""
        excess = self._outputs.excess(self._outputs.exact(point))
        return bool((excess > 0)[self.counts].any())

    def pinned(self, point: Point) -> Mask:
        """The variables that a smooth step from this point must leave alone."""
        inactive = self._space.inactive(point)
        if not self.counts.any():
            return inactive
        return inactive | self.at_rest(self._controller.locations.of(point))

    def moves(self, point: Point) -> list[Array]:
        """Places on the next faces: with one more variable at rest, one less, or two exchanged."""
        here = self._controller.locations.of(point)
        gaps, axes, space = self._gaps(here), np.eye(len(here), dtype=bool), self._space
        resting = np.flatnonzero(self.at_rest(here))
        in_use = np.flatnonzero(self.movable & ~self.at_rest(here))
        home = self._rests[2] if not len(resting) or not gaps[2, resting].all() else None
        rest = self._rests[gaps[:, resting[0]].argmin()] if home is None else home
        if not len(in_use):  # a variable at the other end is in use all the same
            in_use = np.flatnonzero(self.movable & (here != rest))
        shares = (np.abs(here - rest) / self.widths)[in_use]
        drops = [np.where(axes[at], rest, here) for at in in_use[np.argsort(shares)]]
        if self.is_overfull(point):
            return drops
        inward = np.where(here < space.upper, self.widths, -self.widths)
        places = [
            np.where(axes[out], rest, here + axes[at] * inward * share)
            for at, (out, share) in itertools.product(resting, zip(in_use, shares, strict=True))
        ]
        if self._was_met.get(len(here) - len(resting) + 1, True):
            places[:0] = [here + axes[at] * inward * FACES.first_share for at in resting]
        return [space.snap(place) for place in places + drops]

    def on_random_face(self, places: Array, rng: np.random.Generator) -> Array:
        """These places (p, n), each with a random part of its variables put to rest."""
        rest = self._rests[2] if rng.random() < FACES.home_share else self._rests[1]
        met = [count for count, was_met in self._was_met.items() if was_met]
        in_use = max(met) if met and self.counts.any() else rng.integers(1, max(len(rest), 2))
        is_idle = rng.random(places.shape).argsort(axis=1) >= in_use
        return np.where(is_idle & self.movable & np.isfinite(rest), rest, places)
