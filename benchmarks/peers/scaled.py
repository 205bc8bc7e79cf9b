"""A problem's outputs in comparable units and without NaN, for the peers that need that."""

import numpy as np

from benchmarks.harness.traces import Ledger


class Scaled:
    """Calls the problem at points of the unit box, and divides each output by its spread.

    The spreads are those of the first answers, so they cost no calls of their own. A crash answers
    with the worst of each output so far.
    """

    def __init__(self, ledger: Ledger, first: np.ndarray) -> None:
        self._ledger, self._lower = ledger, np.array(ledger.test.lower)
        self._width = ledger.test.upper - self._lower
        answers = np.array([self._answer(unit) for unit in first])
        spreads = np.nanstd(answers, axis=0)
        self._spreads, self._worst = np.where(spreads > 0, spreads, 1), np.nanmax(answers, axis=0)
        self._known = {unit.tobytes(): each for unit, each in zip(first, answers, strict=True)}

    def _answer(self, unit: np.ndarray) -> np.ndarray:
        return np.array(self._ledger(*(self._lower + self._width * np.clip(unit, 0, 1))))

    def __call__(self, unit: np.ndarray) -> np.ndarray:
        if (key := unit.tobytes()) not in self._known:
            self._known[key] = self._answer(unit)
        values = self._known[key]
        self._worst = np.fmax(self._worst, values)
        return np.where(np.isnan(values), self._worst, values) / self._spreads
