"""What a point adds to a front. All objectives are minimised."""

from dataclasses import dataclass
from typing import Self

import moocore
import numpy as np
from scipy import special

from mfray.numerics import Array

_DIFFERENCE = 1e-6


@dataclass(frozen=True)
class Frame:
    """Units in which a front runs from 0 to 1, and the reference point in those."""

    ideal: Array
    width: Array
    reference: Array

    @classmethod
    def around(cls, front: Array, least_width: Array, margin: float, limits: Array) -> Self:
        """The reference lies so far beyond the front's worst values, or at the finite limits."""
        is_within = (front <= limits).all(axis=1)
        front = front[is_within] if is_within.any() else front
        ideal = np.minimum(front.min(axis=0), limits - least_width)
        worst = np.where(np.isfinite(limits), limits, front.max(axis=0))
        width = np.maximum(worst - ideal, least_width)
        return cls(ideal, width, np.where(np.isfinite(limits), (worst - ideal) / width, 1 + margin))

    def __call__(self, values: Array) -> Array:
        """Values (..., m) in these units."""
        return np.asarray((values - self.ideal) / self.width)


def hypervolume(front: Array, reference: Array) -> float:
    """The volume that points (k, m) dominate, up to the reference."""
    front = front[(front < reference).all(axis=1)]
    return float(moocore.hypervolume(front, ref=reference)) if len(front) else 0.0


def improvement(front: Array, reference: Array, value: Array) -> float:
    """The hypervolume that one more point (m,) adds."""
    if (value >= reference).any() or (front <= value).all(axis=1).any():
        return 0.0
    covered = np.maximum(front, value)
    covered = moocore.filter_dominated(covered) if len(covered) > 1 else covered
    return max(float(np.prod(reference - value)) - hypervolume(covered, reference), 0.0)


def lead(front: Array, reference: Array, values: Array) -> Array:
    """How far values (p, m) may rise in all objectives before they add nothing, or must fall."""
    ahead = (reference - values).min(axis=1)
    for first in range(0, len(front), 100):
        gaps = (front[first : first + 100, None] - values).max(axis=2)
        ahead = np.minimum(ahead, gaps.min(axis=0))
    return np.asarray(ahead)


def merit(front: Array, reference: Array, value: Array) -> tuple[float, Array]:
    """The edge of a cube as large as the improvement, or else the lead, and its slopes."""
    size = len(value)
    if not (gain := improvement(front, reference, value)):
        gaps = np.vstack([front, np.where(np.eye(size), reference, -np.inf)]) - value
        worst = gaps[gaps.max(axis=1).argmin()]
        return min(float(worst.max()), 0.0), -np.eye(size)[worst.argmax()]
    nearby = [improvement(front, reference, each) for each in value - _DIFFERENCE * np.eye(size)]
    edge = gain ** (1 / size)
    return edge, (edge - np.power(nearby, 1 / size)) / _DIFFERENCE


def chance_undominated(front: Array, values: Array, errors: Array) -> Array:
    """Per row (p, m) with normal errors, a bound on the chance that no point dominates it.

    That is one less the chance of the likeliest dominator. An unknown value may be any.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        behind = values[:, None] - front
        worse = np.where(errors[:, None] == 0, behind >= 0, special.ndtr(behind / errors[:, None]))
    worse = np.where(np.isneginf(front), 1.0, np.nan_to_num(worse))
    return np.asarray(1 - worse.prod(axis=2).max(axis=1, initial=0))


def spread_over(front: Array, count: int) -> list[int]:
    """So many rows of a front, chosen in turn for the hypervolume that each adds."""
    frame = Frame.around(
        front, np.full(front.shape[1], 1e-300), 0.2, np.full(front.shape[1], np.inf)
    )
    scaled, rows = frame(front), list[int]()
    for _ in range(min(count, len(front))):
        rows.append(int(np.argmax([improvement(scaled[rows], frame.reference, v) for v in scaled])))
    return list(dict.fromkeys(rows))
