"""One descent under noise: a ring around the centre, trials of the step, and then the move."""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from mfray.interruption.controller import Controller
from mfray.interruption.sampling import draw
from mfray.methods.search.noisy.planning import NoisyPlanning, Question
from mfray.methods.search.noisy.region import NoisyRegion
from mfray.methods.search.noisy.replicated import Replicated
from mfray.methods.search.noisy.rounds import Round, ring
from mfray.methods.search.noisy.steps import NoisyPlan
from mfray.methods.search.noisy.tuning import NOISE
from mfray.methods.search.tuning import SEARCH
from mfray.numerics import Array
from mfray.numerics.replications import differ_clearly


class _Next(Enum):
    FIRST_PLAN = auto()  # on the rounds that there are already
    RING = auto()
    TRUTH = auto()  # at the centre, after a ring at a cheap fidelity
    PLAN = auto()
    STEP = auto()  # a trial of the plan's step, or the move


class Outcome(Enum):
    """Why a task begins nothing further for now."""

    WAITING = auto()
    MOVED = auto()  # an iteration is over
    UNCLEAR = auto()  # the same, and its gain was within the noise, so more seeds are due
    ON_TARGET = auto()
    SPENT = auto()


@dataclass(eq=False)
class RingSearch:
    """Each call of `advance` begins a round or asks for a plan, once the last is over."""

    _controller: Controller
    _sampling: Replicated
    _planning: NoisyPlanning
    region: NoisyRegion
    is_restart: bool = False  # then its rings keep the choices, and its plans name no answer
    rival: Array | None = None  # a design that runs in each ring, to compare them with others
    _next: _Next = _Next.FIRST_PLAN
    _ring: Round | None = None  # of this iteration
    _trials_left: int | None = None  # in this iteration, once it has its first plan
    _rng: np.random.Generator | None = None  # of this iteration

    def __post_init__(self) -> None:
        self._problem, self._space = self._controller.problem, self._controller.space
        self._evaluator, self._features = self._controller.evaluator, self._planning.features

    @property
    def size(self) -> int:
        """The designs in a round: a ring both ways, unless that leaves too few rounds."""
        affordable = 1 / self._sampling.allowance.share() / NOISE.least_rounds / NOISE.least_seeds
        axes = self._features.count if self.is_restart else self._features.dimension
        wanted = max(2 * axes + 1, self._evaluator.workers / self.region.seeds)
        return int(max(min(wanted, affordable), 3))

    def advance(self) -> Outcome | None:
        """Begin the next round or plan, or say why there is none."""
        match self._next:
            case _Next.FIRST_PLAN:
                if not self.is_restart:
                    self._ask(self.size - 1)
                self._next = _Next.RING
            case _Next.RING:
                return self._begin_ring()
            case _Next.TRUTH:
                self._after_ring()
            case _Next.PLAN:
                self._ask(self.size - 1 if self._trials_left is None else 0)
                self._next = _Next.STEP
            case _Next.STEP:
                return self._step()
        return None

    def _ask(self, count: int) -> None:
        region, is_main = self.region, not self.is_restart
        self._planning.ask(Question(region.centre, region.radius, region.radius, count, is_main))

    def _begin_ring(self) -> Outcome | None:
        sampling, region, plan = self._sampling, self.region, self._planning.plan
        left = sampling.runs_left()
        if not sampling.affords_a_round and not sampling.rounds:
            left = sampling.allowance.left()  # too little to confirm: it all goes to one round
        elif not sampling.affords_a_round:
            return Outcome.SPENT
        elif plan and left < 2 * self.size * region.seeds and not self._problem.has_front:
            return Outcome.SPENT  # the rest is for the finalists
        size = max(min(self.size, left // NOISE.least_seeds), 1)
        seeds = max(min(region.seeds, left // size), NOISE.least_seeds)
        self._rng = np.random.default_rng([self._evaluator.seed, len(sampling.rounds)])
        designs = np.vstack([region.centre, self._around(size - 1, self._rng)])
        sampling.begin_round(designs, seeds, self._cheap_source())
        self._next, self._trials_left = _Next.TRUTH, None
        return None

    def _around(self, count: int, rng: np.random.Generator) -> Array:
        """The designs that run beside the centre."""
        region, plan, rounds = self.region, self._planning.plan, self._sampling.rounds
        others = ring(self._features, region.centre, region.radius, count, rng, not self.is_restart)
        if self.is_restart:
            return others if self.rival is None else np.vstack([others, self.rival])
        if plan and plan.steps is not None and len(plan.steps):
            return plan.steps[:count]
        if count and not plan and (rounds or self._problem.has_front):
            box = self._space.sample_lower, self._space.sample_upper
            drawn = draw(self._controller, *box, count + 1, f"noisy {len(rounds)}")
            return np.reshape(drawn, (-1, self._space.dimension))[:count]
        return others

    def _cheap_source(self) -> int:
        """The level, plus 1, whose short runs stand in while gains are clear. Else 0."""
        allowance, source = self._sampling.allowance, self.region.source
        highest = max(level for _, level in self._problem.last_stages)
        is_cheap = allowance.share(source) <= SEARCH.cheap * allowance.share()
        is_early = self._evaluator.share_used < NOISE.cheap_share and not self._problem.composites
        return source if source <= highest and is_cheap and is_early else 0

    def _after_ring(self) -> None:
        self._ring, self._next = self._sampling.rounds[-1], _Next.PLAN
        if self._ring.source:
            if self._ring.has_failures:  # only a better fidelity can say if designs fail
                self.region.raise_source()
            self._sampling.begin_round(self.region.centre[None], NOISE.least_seeds)

    def _trials(self) -> int:
        """Of a step: few enough to add little to a ring's cost, or with many workers its time."""
        if self._problem.has_front or self._sampling.floors().any():  # a few noes tell nothing
            return 0
        turns = self.size * min(3 * self.region.seeds / max(self._evaluator.workers, 1), 1)
        return min(int(turns / NOISE.per_trial), NOISE.trials)

    def _step(self) -> Outcome | None:
        plan, last = self._planning.plan, self._ring
        assert last
        if self._trials_left is None:
            self._trials_left = self._trials()
        self._next = _Next.RING
        if plan is None or not self._planning.is_fresh:  # nothing here has answered
            return Outcome.UNCLEAR if self.is_restart else Outcome.MOVED
        seeds = min(self.region.seeds, last.values.shape[1])
        if self._trials_left and self._sampling.runs_left() >= (3 + len(last.rows)) * seeds:
            self._try(plan, seeds, last.source)
            self._next, self._trials_left = _Next.PLAN, self._trials_left - 1
            return None
        is_unclear = self._move(plan, last)
        if self._is_on_target(plan):
            return Outcome.ON_TARGET
        return Outcome.UNCLEAR if is_unclear else Outcome.MOVED

    def _try(self, plan: NoisyPlan, seeds: int, source: int) -> None:
        """Run the step and its half, before a whole ring is spent around it."""
        centre, features = self.region.centre, self._features
        middle = features.encode(np.array([centre, plan.designs[0]])).mean(axis=0)
        half = self._space.projected(self._space.snap(features.decode(middle)))
        self._sampling.begin_round(np.array([centre, half, plan.designs[0]]), seeds, source)

    def _move(self, plan: NoisyPlan, last: Round) -> bool:
        """Says whether the gain was within the noise of the last fidelity."""
        region, sampling = self.region, self._sampling
        if self._problem.has_front:
            assert self._rng
            region.move(plan.designs[self._rng.integers(len(plan.designs))])
            region.raise_seeds(sampling.runs_left() // (self.size * NOISE.least_rounds))
            return False
        columns = (0, *plan.active)
        region.resize(
            plan, is_clear=all(differ_clearly(last.values[:, :, at], NOISE.clear) for at in columns)
        )
        region.move(plan.designs[0])
        is_unclear = not plan.significance > NOISE.significant
        if is_unclear and self._cheap_source():
            region.raise_source()
            return False
        is_long = len(sampling.rounds) / (1 + self._trials()) > 4 * NOISE.least_rounds
        if is_unclear or is_long:
            most = sampling.runs_left() // (NOISE.last_rounds * self.size)
            region.raise_seeds(min(2 * region.seeds, most))
        return is_unclear

    def _is_on_target(self, plan: NoisyPlan) -> bool:
        target = self._evaluator.budget.target
        if target is None or len(self._sampling.rounds) < 3:
            return False
        is_inside = not (self._controller.policy.outputs.excess(plan.means[0]) > 0).any()
        return is_inside and plan.means[0, 0] + 2 * plan.error <= self._problem.sign * target
