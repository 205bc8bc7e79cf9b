"""Single points all over the box, from which descents may begin."""

import math
from collections import Counter, deque
from dataclasses import dataclass, field

import numpy as np

from mfray.engine.history import rank
from mfray.interruption.controller import Controller
from mfray.methods.search.basins.atlas import Atlas
from mfray.methods.search.basins.chart import Charting
from mfray.methods.search.basins.prospects import Prospecting, Prospects
from mfray.methods.search.basins.tuning import BASINS
from mfray.methods.search.data.dataset import Dataset
from mfray.methods.search.data.level import Level
from mfray.methods.search.models.training import is_hurried
from mfray.methods.search.tuning import SEARCH
from mfray.numerics import Array
from mfray.numerics.models.local_process import Hyperparameters
from mfray.records import Computed, Point


@dataclass(eq=False)
class Tier:
    """The part of the survey that has one reach. With an infinite one, it just fills the box."""

    reach: float
    unused: set[Point] = field(default_factory=set)  # as starts
    known: dict[int, Hyperparameters] = field(default_factory=dict)
    plans: int = 0
    points: int = 0
    starts: int = 0


@dataclass(eq=False)
class Survey:
    """It covers the whole box and ever nearer surroundings of the best point.

    Each reach gets points and starts by the basins that its earlier starts have found.
    """

    _controller: Controller
    _dataset: Dataset
    _level: Level
    _atlas: Atlas
    points: set[Point] = field(default_factory=set)
    _tiers: list[Tier] = field(default_factory=lambda: [*map(Tier, BASINS.reaches)])
    _ready: deque[tuple[Array, Tier]] = field(default_factory=deque)
    _fruitless: int = 0  # plans since the last new point

    def __post_init__(self) -> None:
        self._features = self._dataset.features
        self._charting = Charting(self._controller, self._features, self._level)
        self.planning: dict[int, Tier] = {}  # by computation

    @property
    def is_spent(self) -> bool:
        """Whether it finds no more places, as on a small grid."""
        return self._fruitless > 2 * len(BASINS.reaches) and not (self.planning or self._ready)

    def take(self) -> Point | None:
        """A planned point that nothing is known of."""
        controller = self._controller
        while self._ready:
            place, tier = self._ready.popleft()
            point = controller.point_at(place)
            if not (point.evaluations or point.settled or controller.is_open(point)):
                self.points.add(point)
                tier.unused.add(point)
                self._fruitless = 0
                return point
        return None

    def plan(self, best: Point, count: int) -> None:
        """Start the plans for so many points at least, unless some are under way."""
        if self.planning or self.is_spent:
            return
        controller, features, seen = self._controller, self._features, self._level.seen(best)
        size = controller.space.dimension
        done = sum(not controller.is_open(each) for each in self.points)
        is_filling = len(self.points) < BASINS.first_points(size) or done < 3
        count = max(count, 4 * (size + 1) if is_hurried(controller) else max(size // 2, 2))
        parts = min(math.ceil(count / SEARCH.steps_per_sampler), SEARCH.most_actors)
        chart, shares = self._charting.chart(self.points, best), Counter[Tier]()
        for part in range(parts):
            tier = (
                self._tiers[0]
                if is_filling
                else min(self._tiers, key=lambda each: (each.points + 1) / self._yield_of(each))
            )
            share = len(range(part, count, parts))
            shares[tier], tier.points = shares[tier] + share, tier.points + share
        self._fruitless += 1
        for tier, share in shares.items():
            tier.plans += 1
            request = Prospecting(
                features=features,
                chart=chart,
                centre=features.encode(controller.locations.of(best)),
                to_beat=seen.objective if seen.feasible else math.inf,
                reach=tier.reach,
                pending=features.encode(controller.locations.of_all(controller.open_points)),
                known=tier.known,
                turn=tier.plans,
                count=share,
                seed=[controller.evaluator.seed, len(controller.history.points), tier.points],
            )
            self.planning[controller.evaluator.compute("sampler", request)] = tier

    def _yield_of(self, tier: Tier) -> float:
        """For each start, where a basin is worth 1 over its rank."""
        basins = sorted(self._atlas.basins, key=lambda each: rank(self._level.seen(each.point)))
        found = sum(1 / at for at, each in enumerate(basins, 1) if each.reach == tier.reach)
        return float((found + BASINS.first_yield * min(tier.reach, 1) ** 0.25) / (tier.starts + 1))

    def adopt(self, event: Computed) -> None:
        """Take in a computation's end, if it is one of its plans."""
        if (tier := self.planning.pop(event.number, None)) is None:
            return
        if event.error:
            self._controller.evaluator.metadata.note_lost_fit(event.error)
        prospects: Prospects = event.value or Prospects([], {})
        self._ready += ((place, tier) for place in prospects.places)
        tier.known = tier.known | prospects.hyperparameters

    def use(self, point: Point) -> float | None:
        """Note that a descent begins at this point. Returns the reach that has found it, if any."""
        for tier in self._tiers:
            if point in tier.unused:
                tier.unused.remove(point)
                tier.starts += 1
                return tier.reach
        return None

    def next_start(self, best: Point) -> tuple[Point, float] | None:
        """An unused point that seems to be in a basin of its own, and a radius within that."""
        chart = self._charting.chart(self.points, best)
        for tier in sorted(self._tiers, key=lambda each: (each.starts + 1) / self._yield_of(each)):
            if found := chart.best_start(np.isin(chart.numbers, [p.number for p in tier.unused])):
                radius = found[1] / 2 / math.sqrt(self._controller.space.dimension)
                return self._controller.history.point(found[0]), radius
        return None
