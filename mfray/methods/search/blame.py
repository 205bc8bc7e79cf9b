"""Finding the variables whose moves have spoilt a step, by bisection at a nearly free stage."""

from dataclasses import dataclass, field

import numpy as np

from mfray.methods.search.plans import Trial
from mfray.methods.search.tuning import SEARCH
from mfray.numerics import Array


@dataclass(eq=False)
class Bisection:
    """Makes a step's moves in a random order, and takes back the one that tips the balance.

    That repeats until the rest of the step passes.
    """

    trial: Trial
    _origin: Array
    _place: Array
    _seed: int
    culprits: list[int] = field(default_factory=list)
    _order: list[int] = field(init=False)  # of the variables whose moves are left
    _sound: int = 0  # how many of the first moves are known to pass
    _spoilt: int = field(init=False)  # how many of them are known to spoil the step
    _tried: int = 0  # how many of them are being tried

    def __post_init__(self) -> None:
        self.moves = self._place - self._origin
        rng = np.random.default_rng(self._seed)
        self._order = rng.permutation(np.flatnonzero(self.moves)).tolist()
        self._spoilt = len(self._order)

    def _part(self, count: int) -> Array:
        is_moved = np.isin(np.arange(len(self._place)), self._order[:count])
        return np.where(is_moved, self._place, self._origin)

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
