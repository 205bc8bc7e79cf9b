"""The run under noise: rounds around a centre, a round of finalists, and their confirmation."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np
from scipy import stats

from mfray.errors import RunEnded
from mfray.interruption.controller import Controller
from mfray.interruption.sampling import draw
from mfray.methods.designs import least_excluded
from mfray.methods.search.data.features import Features
from mfray.methods.search.noisy.allowance import Allowance
from mfray.methods.search.noisy.best_guess import best_guess
from mfray.methods.search.noisy.confirmation import confirmed_answers
from mfray.methods.search.noisy.crashes import crashes_around, has_failed
from mfray.methods.search.noisy.fresh_runs import run_fresh
from mfray.methods.search.noisy.replications import by_design, confirmations, design_of
from mfray.methods.search.noisy.rounds import (
    Round,
    new_points,
    recorded_rounds,
    ring,
    sample_of,
    stages_of,
)
from mfray.methods.search.noisy.steps import NoisyPlan, NoisyRequest
from mfray.methods.search.noisy.tuning import NOISE
from mfray.methods.search.noisy.verdict import is_refuted, shortfall
from mfray.methods.search.tuning import SEARCH
from mfray.numerics import Array
from mfray.numerics.hypervolume import spread_over
from mfray.numerics.models.local_process import Hyperparameters
from mfray.numerics.replications import deviation, deviation_of_verdicts, differ_clearly
from mfray.records import Value

_STATE_VERSION = 1


class NoisyRun:
    """Each replication is a point of its own, whose `x` has its seed."""

    def __init__(self, controller: Controller) -> None:
        self._controller, self._evaluator = controller, controller.evaluator
        self._problem, self._space = controller.problem, controller.space
        self._outputs, self._features = (
            controller.policy.outputs,
            Features(self._problem, self._space),
        )
        self._state = controller.evaluator.metadata.state("noisy")
        stored = self._state.load_version(_STATE_VERSION)
        self._earlier = recorded_rounds(controller, self._logged())
        self._answers = confirmed_answers(controller.history)
        self._centre = np.array(stored["centre"]) if "centre" in stored else self._first_centre()
        self._allowance = Allowance(controller)
        self._radius: float = stored.get("radius", NOISE.first_radius)
        self._seeds: int = stored.get("seeds", NOISE.least_seeds)
        self._source: int = stored.get("source", 1)
        self._rounds: list[Round] = []
        self._known: dict[int, Hyperparameters] = {}
        self._plan: NoisyPlan | None = None

    def run(self) -> NoReturn:
        """Search with most of the budget, and confirm with the rest."""
        if self._answers:
            self._publish(self._answers)
        ending = RunEnded("budget", "Budget reached, with its last part spent on fresh runs.")
        if not self._space.dimension:
            self._confirm_the_only_design()
            raise ending
        self._recall()
        if self._is_confirming():
            open_designs = [d["x"] for d in self._answers if not is_refuted(self._problem, d)]
            if open_designs:
                self._confirm(open_designs)
                raise ending
            if self._allowance.left() < NOISE.least_confirming:  # too few to confirm another design
                self._publish(self._answers)
                raise ending
        if not self._rounds and self._room() < 2 * NOISE.least_seeds:
            self._search(self._allowance.left())
            raise RunEnded("budget", "Budget reached in the first round of the search.")
        while (room := self._room()) >= 2 * NOISE.least_seeds:
            is_last = room < 2 * self._size() * self._seeds
            if is_last and self._plan and not self._problem.has_front:
                finalists = self._plan.designs[: room // NOISE.least_seeds]
                self._round(finalists, room // len(finalists), 0)
                break
            self._search(room)
            if self._is_on_target():
                ending = RunEnded("target", "The models put the design on target.")
                break
        if plan := self._planned(0.0, 0):
            self._conclude(plan)
        raise ending

    def _logged_rounds(self) -> list[tuple[list[list[int]], int]]:
        return [(e["points"], e["source"]) for e in self._state.log() if not e.get("confirms")]

    def _logged(self) -> set[int]:
        return {number for rows, _ in self._logged_rounds() for row in rows for number in row}

    def _first_centre(self) -> Array:
        """The best design on record, as after steering. Else a warm start's, or the start."""
        space, prior = self._space, self._controller.prior
        start = space.snap(space.middle) if space.start is None else space.start
        if self._earlier and (guess := best_guess(self._controller.history)):
            holding = [each for each in self._answers if not shortfall(self._problem, each)]
            start = space.encode((holding or [guess])[0]["x"])
        elif prior.has_outputs(prior.reported).any():
            excess = np.nan_to_num(self._outputs.excess(prior.reported)).clip(0).sum(axis=1)
            start = prior.places[np.lexsort((prior.reported[:, 0], excess))[0]]
        if self._problem.excludes(space.decode(start)):
            start = least_excluded(self._problem, space)
        return start

    def _recall(self) -> None:
        """Take in the rounds on record, and finish any of this search's that a stop cut short."""
        logged = self._logged_rounds()
        for numbers, source in sorted(self._earlier + logged):
            if (numbers, source) in logged:
                self._evaluate(numbers, source)
            self._rounds.append(Round.of(self._controller, numbers, source))
        if self._rounds:
            self._planned(self._radius, self._size() - 1)

    def _is_confirming(self) -> bool:
        """Whether the latest runs were fresh ones, and there is no room to search again."""
        was_confirming = bool(confirmations(self._controller.history)[-1])
        return bool(self._answers) and was_confirming and self._room() < 2 * NOISE.least_seeds

    def _deviations(self) -> Array:
        """Of one replication's outputs at the centre, in the latest rounds at full fidelity."""
        latest = [each.values for each in self._rounds if not each.source][-NOISE.remembered :]
        measured = [
            deviation([t[:, :, at] for t in latest]) for at in range(len(self._outputs.names))
        ]
        floors = self._floors()
        return np.where(floors > 0, floors, measured)

    def _floors(self) -> Array:
        """The deviations of outputs that are a yes or a no by chance, which a round may miss."""
        floors = np.zeros(len(self._outputs.names))
        for at, limits in enumerate(self._outputs.limits.T):
            tables = [each.values[:, :, at] for each in self._rounds if not each.source]
            if tables and deviation(tables):
                values = np.concatenate([table.ravel() for table in tables])
                floors[at] = deviation_of_verdicts(values, limits)
        return floors

    def _confirming(self) -> int:
        """The replications that are kept back."""
        has_limits = np.isfinite(self._outputs.limits).any(axis=0) & (self._deviations() > 1e-12)
        has_failures = any(map(has_failed, self._controller.history.points))
        share = NOISE.confirming[int(has_limits.any() or has_failures)]
        return self._allowance.kept_back(
            NOISE.confirming_front if self._problem.has_front else share
        )

    def _room(self) -> int:
        """The replications that the search may still make."""
        return self._allowance.left() - self._confirming()

    def _size(self) -> int:
        """The designs in a round: a ring both ways, unless that leaves too few rounds."""
        affordable = 1 / self._allowance.share() / NOISE.least_rounds / NOISE.least_seeds
        wanted = max(2 * self._features.dimension + 1, self._evaluator.workers / self._seeds)
        return int(max(min(wanted, affordable), 3))

    def _search(self, room: int) -> None:
        controller, size, plan = self._controller, self._size(), self._plan
        rng = np.random.default_rng([self._evaluator.seed, len(self._rounds)])
        size = max(min(size, room // NOISE.least_seeds), 1)
        seeds = max(min(self._seeds, room // size), NOISE.least_seeds)
        others = ring(self._features, self._centre, self._radius, size - 1, rng)
        if plan and plan.steps is not None and len(plan.steps):
            others = plan.steps[: size - 1]
        elif size > 1 and not plan and (self._rounds or self._problem.has_front):
            box = self._space.sample_lower, self._space.sample_upper
            drawn = draw(controller, *box, size, f"noisy {len(self._rounds)}")
            others = np.reshape(drawn, (-1, self._space.dimension))[: size - 1]
        source = self._cheap_source()
        self._round(np.vstack([self._centre, others]), seeds, source)
        values = self._rounds[-1].values
        if source and np.isnan(values).any():  # only a better fidelity can say if designs fail
            self._source += 1
        if source:  # so that the models know the truth there
            self._round(self._centre[None], NOISE.least_seeds, 0)
        plan = self._planned(self._radius, size - 1)
        for _ in range(self._trials()):
            if plan and self._room() >= (3 + size) * seeds:
                plan = self._tried(plan, seeds, source)
        if plan:
            self._adapt(plan, values, rng)

    def _trials(self) -> int:
        """Of a step: few enough to add little to a ring's cost, or with many workers its time."""
        if self._problem.has_front or self._floors().any():  # a few yeses and noes tell nothing
            return 0
        turns = self._size() * min(3 * self._seeds / max(self._evaluator.workers, 1), 1)
        return min(int(turns / NOISE.per_trial), NOISE.trials)

    def _tried(self, plan: NoisyPlan, seeds: int, source: int) -> NoisyPlan | None:
        """Plan again with the step and its half known, before a whole ring is spent around it."""
        ends = self._features.encode(np.array([self._centre, plan.designs[0]]))
        half = self._space.projected(self._space.snap(self._features.decode(ends.mean(axis=0))))
        self._round(np.array([self._centre, half, plan.designs[0]]), seeds, source)
        return self._planned(self._radius, 0)

    def _cheap_source(self) -> int:
        """The level, plus 1, whose short replications stand in while gains are clear. Else 0."""
        highest = max(level for _, level in self._problem.last_stages)
        is_cheap = self._allowance.share(self._source) <= SEARCH.cheap * self._allowance.share()
        is_early = self._evaluator.share_used < NOISE.cheap_share and not self._problem.composites
        return self._source if self._source <= highest and is_cheap and is_early else 0

    def _adapt(self, plan: NoisyPlan, values: Array, rng: np.random.Generator) -> None:
        if self._problem.has_front:
            self._centre = plan.designs[rng.integers(len(plan.designs))]
            self._seeds = max(self._room() // (self._size() * NOISE.least_rounds), self._seeds)
            return
        is_clear = all(differ_clearly(values[:, :, at], NOISE.clear) for at in (0, *plan.active))
        is_bounded = np.isfinite(self._space.upper - self._space.lower).all()
        is_significant = plan.significance > NOISE.significant
        if (is_significant and plan.length > self._radius) or not is_clear:
            self._radius *= NOISE.growth if is_significant else 1.15
        elif plan.length < 0.7 * self._radius:
            self._radius *= NOISE.shrinkage
        self._radius = float(
            np.clip(self._radius, NOISE.least_radius, NOISE.largest_radius if is_bounded else 1e9)
        )
        rings = len(self._rounds) / (1 + self._trials())
        if not is_significant and self._cheap_source():
            self._source += 1
        elif not is_significant or rings > 4 * NOISE.least_rounds:
            most = self._room() // (NOISE.last_rounds * self._size())
            self._seeds = max(min(2 * self._seeds, most), self._seeds)
        self._centre = plan.designs[0]
        place = {"centre": self._centre.tolist(), "radius": self._radius, "seeds": self._seeds}
        self._state.save({"version": _STATE_VERSION, "source": self._source, **place})

    def _round(self, designs: Array, seeds: int, source: int) -> None:
        rows = new_points(self._controller, [self._space.decode(place) for place in designs], seeds)
        numbers = [[point.number for point in row] for row in rows]
        self._state.append({"points": numbers, "source": source})
        self._evaluate(numbers, source)
        self._rounds.append(Round.of(self._controller, numbers, source))

    def _evaluate(self, numbers: list[list[int]], source: int) -> None:
        controller, stages = self._controller, stages_of(self._controller, source)
        for number in (number for row in numbers for number in row):
            controller.submit_stages(controller.history.point(number), stages)
        while controller.has_open_points:
            controller.wait()

    def _risk(self) -> Callable[[Array], Array] | None:
        """Positive where a confirmation would likely see a crash, if there are safer places."""
        crashes = crashes_around(self._controller.history, self._features, self._centre)
        if crashes is None or not crashes.risk.depends_on_place:
            return None
        tolerated = min(NOISE.crashes_expected / self._runs_each(), 1 - self._problem.confidence)
        return partial(crashes.excess, tolerated=tolerated)

    def _runs_each(self) -> float:
        """The fresh runs that each design of the answer can expect."""
        return self._confirming() / (self._front_size() if self._problem.has_front else 1)

    def _planned(self, radius: float, count: int) -> NoisyPlan | None:
        columns = np.flatnonzero(~self._outputs.expressions).tolist()
        floors = dict(zip(columns, self._floors()[columns], strict=True))
        floors = {at: each for at, each in floors.items() if at not in self._outputs.parts}
        kept = [limits[np.isfinite(limits)] for limits in self._outputs.limits.T]
        for at in (*self._outputs.objectives, *self._outputs.parts):  # which cannot be too good
            kept[at] = np.append(kept[at], -np.inf)
        sample = sample_of(
            self._rounds, self._features, floors, kept, self._centre, self._radius, self._risk()
        )
        if sample is None:
            return None
        runs = self._runs_each()
        errors = stats.t.isf((1 - self._problem.confidence) / 2, runs - 1) + NOISE.power
        margins, limits = (
            errors * self._deviations() / math.sqrt(runs),
            self._controller.history.front.reference,
        )
        seed = [self._evaluator.seed, len(self._rounds)]
        request = NoisyRequest(
            self._features, sample, self._known, margins, radius, limits, count, seed
        )
        plan: NoisyPlan = self._controller.compute("trainer", request)
        self._plan, self._known = plan, plan.hyperparameters
        if all(shortfall(self._problem, design) for design in self._answers):
            self._publish([self._modelled(plan)])
        return self._plan

    def _modelled(self, plan: NoisyPlan) -> dict[str, Any]:
        pairs = zip(
            self._outputs.names, (self._outputs.signs * plan.means[0]).tolist(), strict=True
        )
        x, means = self._space.decode(plan.designs[0]), {n: v for n, v in pairs if math.isfinite(v)}
        return {"x": x, "means": means | self._problem.expression_values(x), "intervals": None}

    def _publish(self, designs: list[dict[str, Any]]) -> None:
        self._evaluator.metadata.conclude("designs", designs)

    def _is_on_target(self) -> bool:
        target, plan = self._evaluator.budget.target, self._plan
        if target is None or plan is None or len(self._rounds) < 3:
            return False
        is_inside = not (self._outputs.excess(plan.means[0]) > 0).any()
        return is_inside and plan.means[0, 0] + 2 * plan.error <= self._problem.sign * target

    def _front_size(self) -> int:
        return int(
            max(min(self._confirming() ** 0.5, self._confirming() / NOISE.least_confirming), 1)
        )

    def _conclude(self, plan: NoisyPlan) -> None:
        """Confirm the plan's answer. After an early crash, the rest goes to a safer design.

        That happens once: with more tries, an unreliable design would pass by luck.
        """
        if self._problem.has_front:
            rows = spread_over(plan.means[:, self._outputs.objectives], self._front_size())
            return self._confirm([self._space.decode(place) for place in plan.designs[rows]])
        x, history = self._space.decode(plan.designs[0]), self._controller.history
        least_left = max(self._allowance.left() // 2, NOISE.least_confirming)

        def may_retreat() -> bool:
            points = by_design(history)[design_of(self._problem, x)]
            is_early = self._allowance.left() >= least_left
            return is_early and any(map(has_failed, points)) and self._risk() is not None

        self._confirm([x], gives_up=may_retreat)
        if may_retreat() and (safer := self._planned(max(self._radius, NOISE.first_radius), 0)):
            self._confirm([self._space.decode(safer.designs[0])])

    def _confirm_the_only_design(self) -> None:
        x, history = self._space.decode([]), self._controller.history
        if not self._answers:  # these show what a run costs
            self._confirm([x], NOISE.least_confirming)
        self._confirm(
            [x], min(self._allowance.left(), NOISE.most_confirming - history.points_completed)
        )

    def _confirm(
        self,
        designs: list[dict[str, Value]],
        runs: int | None = None,
        gives_up: Callable[[], bool] = lambda: False,
    ) -> None:
        """Give each design so many fresh runs, or its share of what is left, and publish."""
        if runs is None:
            runs = min(self._allowance.left(), 2 * self._confirming()) // len(designs)
        try:
            run_fresh(self._controller, self._allowance, designs, runs, gives_up)
        finally:
            self._evaluator.drain()
            if answers := confirmed_answers(self._controller.history):
                self._answers = answers
                self._publish(answers)
