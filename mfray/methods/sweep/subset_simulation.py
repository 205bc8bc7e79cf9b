"""Uniform points of a region of the unit box that plain draws would miss.

This is subset simulation (Au and Beck, 2001). A population is uniform in a set that contains the
region. Each level keeps the particles that are nearest to the region, copies them, and spreads the
copies by Metropolis moves within the smaller set. Around an equality the sets are ever thinner
slabs. Arrays have a row for each of n coordinates or m expressions, and a column for each particle.
"""

from collections.abc import Callable

import numpy as np
from scipy import stats

from mfray.methods.sweep.tuning import SWEEP
from mfray.numerics import Array, Mask

_LEVELS_PER_AXIS = 30  # by then its range is down to the rounding of a float
_ROUNDING = 1e-9  # of an expression's typical excess in the whole box
_HAS_VOLUME = 0.02  # the share of particles that meet an expression which is more than a surface


def excess_of(values: Array, limits: Array) -> Array:
    """How far values (m, p) are outside limits (2, m, 1): 0 inside, and infinite if undefined."""
    with np.errstate(all="ignore"):
        outside = np.maximum(limits[0] - values, values - limits[1])
    return np.where(np.isfinite(values), np.maximum(outside, 0), np.inf)


class Population:
    """Particles that approach where `function`, from (n, p) to (m, p), is within its limits."""

    def __init__(
        self,
        function: Callable[[Array], Array],
        limits: Array,
        continuous: Mask,
        rng: np.random.Generator,
    ) -> None:
        self._function, self._limits, self._continuous = function, limits, continuous
        self._rng = rng
        self._x = rng.random((len(continuous), SWEEP.population))
        self._excess = excess_of(function(self._x), limits)
        self._allowed = np.full(len(self._excess), np.inf)  # each expression's excess, for now
        self._lengths = dict.fromkeys(("difference", "single", "pair"), 1.0)

    def settled(self) -> Array:
        """The particles that are in the region or a small projection away from it, if any."""
        rounding = _ROUNDING * np.median(np.nan_to_num(self._excess, posinf=0), axis=1)
        fruitless = 0
        for _ in range(_LEVELS_PER_AXIS * (len(self._x) + 3)):
            if not (unmet := self._unmet()).any():
                for _ in self._x:  # copies take longer to part in more dimensions
                    self._spread()
                return self._x
            before = self._allowed
            self._select(unmet)
            self._spread()
            is_nearer = self._allowed < (1 - SWEEP.least_progress) * before
            fruitless = 0 if is_nearer[unmet].any() else fruitless + 1
            if fruitless == SWEEP.patience:
                break
        return self._x[:, (self._excess <= np.maximum(rounding, self._thin())[:, None]).all(axis=0)]

    def _unmet(self) -> Mask:
        has_volume = (self._excess == 0).mean(axis=1) > _HAS_VOLUME
        return np.asarray(self._allowed > np.where(has_volume, 0, self._thin()))

    def _thin(self) -> Array:
        """The excess that is small beside what continuous moves across the population change."""
        shuffled = np.where(self._continuous[:, None], self._rng.permuted(self._x, axis=1), self._x)
        with np.errstate(all="ignore"):
            changes = np.abs(self._function(shuffled) - self._function(self._x))
        return np.asarray(SWEEP.thin * np.quantile(np.nan_to_num(changes, posinf=0), 0.75, axis=1))

    def _select(self, unmet: Mask) -> None:
        """By ranks, so that the expressions' units do not matter."""
        worst = stats.rankdata(self._excess[unmet], "min", axis=1).max(axis=0)
        keeps = worst <= np.quantile(worst, SWEEP.survivors)
        if keeps.all() and np.ptp(worst):  # most are on one plateau
            keeps = worst < worst.max()
        self._allowed = np.where(unmet, self._excess[:, keeps].max(axis=1), self._allowed)
        copies = np.resize(self._rng.permutation(np.flatnonzero(keeps)), SWEEP.population)
        self._x, self._excess = self._x[:, copies], self._excess[:, copies]

    def _spread(self) -> None:
        widths = self._x.std(axis=1)
        slopes = self._slopes(widths)
        for _ in range(SWEEP.moves // len(self._lengths)):
            self._move("difference", self._differences())
            self._move("single", self._along_axes(widths, np.zeros(len(widths))))
            self._move("pair", self._along_axes(widths, self._rng.choice(slopes)))

    def _slopes(self, widths: Array) -> Array:
        """Of each expression across the population, per width, shape (m, n)."""
        centre, steps = self._x.mean(axis=1, keepdims=True), np.diag(widths)
        below, above = (self._function(np.clip(centre + s, 0, 1)) for s in (-steps, steps))
        with np.errstate(all="ignore"):
            return np.asarray(np.nan_to_num(above - below, posinf=0, neginf=0))

    def _differences(self) -> Array:
        """Between other particles. These follow the set's shape, however thin and slanted."""
        others = self._x[:, self._rng.permutation(SWEEP.population)]
        return others - np.roll(others, self._rng.integers(1, SWEEP.population), axis=1)

    def _along_axes(self, widths: Array, slopes: Array) -> Array:
        """Along one axis, and along a second so that an expression of these slopes stays."""
        particles, steps = np.arange(SWEEP.population), np.zeros_like(self._x)
        first, second = self._rng.integers(len(widths), size=(2, SWEEP.population))
        sizes = self._rng.standard_normal(SWEEP.population)
        ratios = np.divide(slopes[first], slopes[second], 0 * sizes, where=slopes[second] != 0)
        steps[second, particles] = -sizes * ratios * widths[second]
        steps[first, particles] = sizes * widths[first]
        return steps

    def _move(self, kind: str, steps: Array) -> None:
        """The steps are symmetric, so taking those that stay inside keeps it uniform."""
        lengths = self._lengths[kind] * 2 ** self._rng.uniform(-2, 1, SWEEP.population)
        # A whole difference leads from one island to another.
        lengths[self._rng.random(SWEEP.population) < SWEEP.leaps] = 1.0
        moved = self._x + lengths * steps
        tried = np.flatnonzero(((moved >= 0) & (moved <= 1)).all(axis=0))
        excess = excess_of(self._function(moved[:, tried]), self._limits)
        is_inside = (excess <= self._allowed[:, None]).all(axis=0)
        taken = tried[is_inside]
        self._x[:, taken], self._excess[:, taken] = moved[:, taken], excess[:, is_inside]
        factor = np.exp(len(taken) / SWEEP.population - SWEEP.acceptance)
        self._lengths[kind] = min(self._lengths[kind] * factor, 4.0)
