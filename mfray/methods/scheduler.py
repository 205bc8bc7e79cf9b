"""Generators of points, and the scheduler that gives them the free workers."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass, field
from typing import ClassVar

from mfray.interruption.controller import Controller
from mfray.methods.budgeting import cost_of, is_time_short
from mfray.methods.governing_cases import room_for_points
from mfray.records import Computed, Point


@dataclass(frozen=True)
class SchedulerTuning:
    """The scheduler's constants. Costs are in verified points."""

    meaningful_gain: float = 0.01  # of the recent ones
    rounds: float = 10.0  # of evaluations side by side, that a cost budget must last for
    grace: float = 0.05  # of an evaluation's time: how long a worker waits for a fit


SCHEDULER = SchedulerTuning()


class Generator(ABC):
    """A source of points, which never blocks. It is a dataclass, and is saved with the run."""

    is_apart: ClassVar[bool] = False  # whether the others are not told of its points

    @property
    def patience(self) -> float:
        """Times n + 2: the points that it may spend without a gain before others start."""
        return 0.0

    @abstractmethod
    def propose(self, idle: int) -> bool:
        """Submit a point, or start what leads to `idle` of them. Says whether it has submitted."""

    @abstractmethod
    def observe(self, event: Point | Computed) -> float:
        """Take in any event of the run, and return by how much it improves on the incumbent."""

    @property
    @abstractmethod
    def is_busy(self) -> bool:
        """Whether it waits for a computation, and will then have points."""

    def prepare(self) -> None:
        """Start what leads to one point, before any worker is free for it."""
        return

    def owns(self, point: Point) -> bool:
        """Whether this open point is its own. The last generator owns all that are left."""
        return True


@dataclass(eq=False)
class Scheduler:
    """Gives each free worker to the generator that has spent least since its last real gain.

    Those with patience have a head start, so they lead for as long as they gain.
    """

    _controller: Controller
    _generators: list[Generator]
    _spent: list[float] = field(init=False)  # by each, in verified points
    _recent_gain: float = 0.0
    _is_slow: bool = False  # whether the last computation outlasted the grace

    def __post_init__(self) -> None:
        self._spent = [0.0] * len(self._generators)
        self._busy_since = math.inf

    def step(self) -> None:
        """Fill the free workers, wait for events, and tell all generators of them."""
        for event in self._controller.wait(self._fill()):
            owner = self._owner(event) if isinstance(event, Point) else None
            is_apart = owner is not None and self._generators[owner].is_apart
            listeners = [each for each in self._generators[::-1] if each.is_apart or not is_apart]
            gains = [generator.observe(event) for generator in listeners]
            if owner is not None and isinstance(event, Point):
                self._keep_score(owner, event, max(gains))
        self._time_computations()

    def _owner(self, point: Point) -> int:
        owners = (at for at, each in enumerate(self._generators) if each.owns(point))
        return next(owners, len(self._generators) - 1)

    def favours(self, generator: Generator) -> bool:
        """Whether it has gained lately enough to keep its head start."""
        return self._debt(self._generators.index(generator), 0) < 0

    def _fill(self) -> float:
        """Returns how long to wait before a generator that is busy loses its turn."""
        controller, evaluator = self._controller, self._controller.evaluator
        while (idle := self._idle()) > 0 and not controller.has_events:
            # One worker sees each fit out before anything else begins, so that runs repeat.
            is_alone = evaluator.workers == 1
            if is_alone and any(each.is_busy for each in self._generators):
                return math.inf
            for generator in self._in_turn():
                if generator.propose(idle):
                    break
                if generator.is_busy and (left := self._grace_left()) > 0:
                    return left
            else:
                break
        if self._is_slow:  # so that the next free worker finds a point
            self._in_turn()[0].prepare()
        self._time_computations()
        return math.inf

    def _in_turn(self) -> list[Generator]:
        under_way = Counter(map(self._owner, self._controller.open_points))
        turns = sorted(range(len(self._spent)), key=lambda at: self._debt(at, under_way[at]))
        return [self._generators[at] for at in turns]

    def _debt(self, at: int, under_way: int) -> float:
        rounds = max(self._controller.evaluator.workers / (self._controller.space.dimension + 2), 1)
        patience = self._generators[at].patience * (self._controller.space.dimension + 2)
        if self._generators[at].is_apart:  # it keeps its own accounts
            return -patience
        return self._spent[at] + under_way - patience * (rounds + (rounds > 1))

    def _idle(self) -> int:
        """Under a cost budget, a worker stays idle rather than spend it before it can teach."""
        controller, evaluator = self._controller, self._controller.evaluator
        idle, full = room_for_points(controller), controller.full_cost
        if evaluator.budget.cost is None or evaluator.budget.time is not None or not full:
            return idle
        most = max(round(evaluator.budget.cost / full / SCHEDULER.rounds), 1)
        return min(idle, most - len(controller.open_points))

    @property
    def _grace(self) -> float:
        """How long a computation is waited for. Idling costs only while time is short."""
        evaluator = self._controller.evaluator
        if evaluator.workers == 1 or not is_time_short(evaluator):
            return math.inf
        return SCHEDULER.grace * (self._controller.full_seconds or 1.0)

    def _time_computations(self) -> None:
        now = self._controller.evaluator.seconds
        if any(each.is_busy for each in self._generators):
            self._busy_since = min(self._busy_since, now)
        elif self._busy_since < math.inf:
            self._is_slow, self._busy_since = now - self._busy_since > self._grace, math.inf

    def _grace_left(self) -> float:
        self._time_computations()
        return (
            0.0
            if self._is_slow
            else self._busy_since + self._grace - self._controller.evaluator.seconds
        )

    def _keep_score(self, owner: int, point: Point, gain: float) -> None:
        controller, cost = self._controller, cost_of(self._controller, point)
        self._spent[owner] += max(cost, 0.01)
        self._recent_gain *= 0.5 ** (cost / (controller.space.dimension + 1))
        if gain > SCHEDULER.meaningful_gain * self._recent_gain:
            self._spent[owner] = 0.0
        if 0 < gain < math.inf:
            self._recent_gain = (self._recent_gain or gain) ** 0.7 * gain**0.3
