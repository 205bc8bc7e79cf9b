"""Finding the variables whose moves have spoilt a step, by bisection at a nearly free stage."""

import numpy as np

from mfray.methods.search.plans import Trial
from mfray.methods.search.tuning import SEARCH
from mfray.numerics import Array


class Bisection:
    """Makes a step's moves in a random order, and takes back the one that tips the balance.

    That repeats until the rest of the step passes.
    """

    def __init__(self, trial: Trial, origin: Array, place: Array, seed: int) -> None:
        self.trial, self.moves, self._ends = trial, place - origin, (origin, place)
        self._order = np.random.default_rng(seed).permutation(np.flatnonzero(self.moves)).tolist()
        # So many of the moves are known to pass, are known to spoil it, and are being tried.
        self._sound, self._spoilt, self._tried = 0, len(self._order), 0
        self.culprits: list[int] = []

    def _part(self, count: int) -> Array:
        origin, place = self._ends
        return np.where(np.isin(np.arange(len(place)), self._order[:count]), place, origin)

    @property
    def rest(self) -> Array | None:
        """The place that all other moves lead to, if it has passed."""
        return self._part(self._sound) if 0 < self._sound == len(self._order) else None

    def next_place(self) -> Array | None:
        """The part of the step to try, or None once the search is over."""
        self._tried = (self._sound + self._spoilt) // 2
        if self._tried == self._sound < len(self._order):
            self.culprits.append(self._order.pop(self._sound))
            self._tried, self._spoilt = len(self._order), len(self._order) + 1
        is_over = self._sound == len(self._order) or len(self.culprits) > SEARCH.most_culprits
        return None if is_over else self._part(self._tried)

    def tell(self, *, is_spoilt: bool) -> None:
        """Take in what has become of the last part."""
        if is_spoilt:
            self._spoilt = self._tried
        else:
            self._sound = self._tried
