"""What the models of one step train on."""

import math
from dataclasses import dataclass, field

import numpy as np

from mfray.methods.search.data.composition import Composition
from mfray.methods.search.metric import Metric
from mfray.numerics import Array, Indices
from mfray.numerics.models.local_process import Hyperparameters, LocalProcess, Readings


@dataclass(frozen=True)
class Sample:
    """`places` (p, d) are features, measured from the `centre` in units of `unit`.

    Columns are those of `Outputs`, then one that is positive where simulators fail, and then the
    leaves of the `composition`. `readings` are by column, but for those that share a kernel, whose
    columns are in `groups` under the same key.
    """

    centre: Array
    unit: float
    places: Array
    readings: dict[int, Readings]
    groups: dict[int, Indices] = field(default_factory=dict)
    composition: Composition | None = None
    metric: Metric = field(default_factory=Metric)  # in which these places are the nearest
    frame: Array | None = None  # from places to that metric's principal axes, at the same scale

    @property
    def true_rows(self) -> Indices:
        """The places at which the first objective is known, the nearest first."""
        return np.asarray(self.readings[0].rows[self.readings[0].sources == 0])

    @property
    def covered_rows(self) -> Indices:
        """The places at which it is known at any source, or all that it is derived from is."""
        first_leaf = self.composition.first_leaf if self.composition else math.inf
        leaves = [each.rows for key, each in self.readings.items() if key >= first_leaf]
        return max(self.readings[0].rows, min(leaves, key=len, default=self.true_rows), key=len)

    def process(self, key: int, known: dict[int, Hyperparameters]) -> LocalProcess:
        """The model of the readings under this key."""
        return LocalProcess(self.places, self.readings[key], known.get(key), self.frame)

    def columns_of(self, key: int) -> Indices:
        """The columns that the readings under this key are of."""
        return self.groups.get(key, np.array([key]))
