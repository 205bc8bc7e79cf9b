"""Which simulator and fidelity to run next for a point."""

from collections.abc import Container
from dataclasses import dataclass, field

from mfray.engine import costs
from mfray.engine.history import History
from mfray.interruption.predictor import Predictor
from mfray.interruption.tuning import ADAPTIVE
from mfray.records import Point, Stage


@dataclass(eq=False)
class Tallies:
    """For each stage, how many points it has ruled out, and of how many."""

    _counts: dict[Stage, tuple[float, float]] = field(default_factory=dict)

    def record(self, stage: Stage, ruled_out: bool) -> None:
        """Count an evaluation of the stage, and whether it ruled its point out."""
        hits, trials = self._counts.get(stage, (0.0, 0.0))
        self._counts[stage] = hits + ruled_out, trials + 1

    def decay(self) -> None:
        """Give the counts so far a little less weight."""
        for stage, (hits, trials) in self._counts.items():
            self._counts[stage] = hits * ADAPTIVE.memory, trials * ADAPTIVE.memory

    def rate(self, stage: Stage) -> float:
        """The chance that the stage rules a point out."""
        hits, trials = self._counts.get(stage, (0.0, 0.0))
        return (hits + 0.5) / (trials + 1)


class Router:
    """The choice of a point's next stage: the best chance of ruling it out per unit of cost."""

    def __init__(self, history: History, predictor: Predictor, tallies: Tallies) -> None:
        self._history, self._predictor, self._tallies = history, predictor, tallies
        self._problem = history.problem

    def cost(self, stage: Stage, known: Container[Stage] = ()) -> float:
        """The price of one evaluation, with those that it needs and that are not known."""
        return costs.price_to_reach(self._history, stage, known)

    @property
    def full_cost(self) -> float:
        """The price of verifying a new point."""
        return costs.full_price(self._history)

    def remaining_cost(self, point: Point) -> float:
        """The price of the last stages that the point still lacks."""
        lacking = (stage for stage in self._history.awake if stage not in point.readings)
        return sum(costs.price(self._history, stage) for stage in lacking)

    def is_learning(self, stage: Stage) -> bool:
        """Whether the stage has too few pairs to be judged."""
        return self._predictor.pair_count(stage) < ADAPTIVE.least_pairs

    def _spaced_levels(self, last: Stage) -> list[Stage]:
        """A simulator's cheap levels that are far enough apart in cost, cheapest first."""
        stages, above = [], self.cost(last)
        for level in reversed(range(last.level if self._problem.required[last.simulator] else 0)):
            stage = Stage(last.simulator, level)
            cost, restarts = self.cost(stage), self._history.restarts
            if not restarts.can_run(stage) or stage == restarts.runs_as(last):
                continue
            if cost <= ADAPTIVE.spacing * (above if level else self.cost(last)):
                stages.append(stage)
                above = cost
        return stages[::-1]

    def cheap_stages(self) -> list[Stage]:
        """Per simulator, a nearly free stage that tells something, if it has one."""
        limit, stages = ADAPTIVE.nearly_free * self.full_cost, []
        for last in self._history.awake:
            if self.cost(last) <= limit and self._problem.required[last.simulator]:
                stages.append(last)
            else:
                cheap = (stage for stage in self._spaced_levels(last) if self.cost(stage) <= limit)
                stages += [stage for stage in cheap if self._predictor.useful(stage).any()][:1]
        return stages

    def next_stage(self, point: Point, chance: float | None) -> Stage:
        """The stage to run. `chance` is the point's own, where every output is estimated."""
        remaining, full = self.remaining_cost(point), self.full_cost
        scores = {}
        lacking = [stage for stage in self._history.awake if stage not in point.readings]
        needed = {need for stage in lacking for need in self._problem.chain_of[stage]}
        for last in lacking:
            name, own = last.simulator, self.cost(last, point.readings)
            if last in needed and not self._problem.required[name]:
                continue
            reached = max((s.level for s in point.readings if s.simulator == name), default=-1)
            saved = self._tallies.rate(last) * (remaining - own)
            if self._problem.simulators[name].progressive and reached >= 0:
                return Stage(name, reached + 1)  # it is running, or must pass this level anyway
            scores[last] = saved / (own or 1e-300)
            for stage in self._spaced_levels(last):
                cost = self.cost(stage, point.readings)
                if stage.level <= reached:
                    continue
                if self.is_learning(stage):
                    if reached < 0 or cost <= ADAPTIVE.learning_share * self._history.cost:
                        return stage
                    continue
                rate = (
                    self._tallies.rate(stage)
                    if chance is None
                    else min(self._tallies.rate(stage), 1 - chance)
                )
                is_free = reached < 0 and cost <= ADAPTIVE.nearly_free * full
                feeds_models = is_free and self._predictor.useful(stage).any()
                if rate * remaining > cost or feeds_models:
                    scores[stage] = max(rate * remaining, cost) / (cost or 1e-300)
        return max(scores, key=lambda stage: (scores[stage], -self.cost(stage)))
