"""One round of fitting and choosing, which runs on a trainer actor."""

import copy
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mfray.methods.chance.design_search import Assessment, DesignSearch
from mfray.methods.chance.joint_space import JointSpace
from mfray.methods.chance.models import Call, Models, TrainingData, fit
from mfray.methods.chance.selection import Selection
from mfray.methods.chance.tuning import CHANCE
from mfray.numerics import Array
from mfray.problem.problem import Problem


@dataclass(frozen=True)
class Plan:
    """What one planning gives: rounds of calls to make, and the design to recommend."""

    rounds: list[list[Call]]
    design: dict[str, Any]  # the recommended one, as the result reads it
    leaders: Array  # designs to begin the next search from, the recommended one first
    memory: dict[str, Any]
    account: str  # of what ran


def sample_count(reliability: float, *, final: bool) -> int:
    """The number of quasi-random samples that resolves this reliability: a power of two."""
    count = 2 ** math.ceil(math.log2(CHANCE.failures_seen / (1 - reliability)))
    count = max(count, CHANCE.least_samples) * (CHANCE.final_factor if final else 1)
    return int(min(count, CHANCE.most_samples[final]))


def sampling_error(reliability: float, count: int, inputs: int) -> float:
    """The error of a reliability from quasi-random samples, whose gain fades with more inputs."""
    failures = max(min(reliability, 1 - reliability) * count, 1)
    return float(failures ** ((1 - 1 / inputs) / 2) / count)


def aim(problem: Problem, verify: int) -> float:
    """The reliability to aim at: a little above the required, so that sampling does not decide."""
    required = problem.required_reliability
    count = sample_count(required, final=True)
    margin = CHANCE.aim_errors * sampling_error(required, count, len(problem.uncertain))
    if verify:
        margin = max(margin, math.sqrt(required * (1 - required) / verify))
    return required + min(margin, (1 - required) / 2)


@dataclass(frozen=True)
class Planning:
    """A task that plans `count` calls. With 0, it only recommends a design, with more care."""

    joint: JointSpace
    training: TrainingData
    pending: list[Call]
    costs: dict[str, float]
    variant: str
    level: float
    count: int
    leaders: Array
    memory: dict[str, Any]
    seed: list[int]
    prices: dict[str, float] = field(default_factory=dict)  # of the cheap fidelities

    def __call__(self) -> Plan:
        """Fit the models, search among designs, and choose the calls."""
        joint, space, final = self.joint, self.joint.space, self.count == 0
        rng, memory = np.random.default_rng(self.seed), copy.deepcopy(self.memory)
        size = sample_count(joint.problem.required_reliability, final=final)
        samples, coupled = joint.quasi_random(size, rng), self.variant[0] == "M"
        near = self.leaders[0] if len(self.leaders) else None
        models = fit(joint, self.training, samples, memory, near, rng, coupled=coupled)
        search = DesignSearch(models, self.level, rng, CHANCE.trajectories[final])
        names = [str(column.name) for column in max(models.groups, key=len)]
        how = f"one coupled model of {', '.join(names)}" if len(names) > 1 else "separate models"
        account = (
            f"chance, as {self.variant}, with {how}{' and a cheap fidelity' * bool(joint.cheap)}."
        )
        box = space.sample_lower - space.discrete / 2, space.sample_upper + space.discrete / 2
        scattered = rng.uniform(*box, (CHANCE.scattered, space.dimension))
        known = self.training.designs
        search.add(np.vstack([self.leaders, known[:1], known[-CHANCE.recent :], scattered]))

        def prepare(caution: float) -> None:
            if final or space.dimension > CHANCE.few_variables:
                search.polish(caution)
            search.refine(lambda: search.by_objective(caution), CHANCE.rounds[final])

        if final:
            best = search.recommendation(prepare)
            return Plan([], _describe(models, best, self.level), best.design[None], memory, account)
        prepare(1.0)
        incumbent, recommended = search.incumbent(), search.recommendation()
        rounds = self._rounds(models, search, incumbent, rng)
        promising = search.designs[search.by_efi(incumbent.objective)[: CHANCE.leaders]]
        leaders = np.array([recommended.design, incumbent.design, *promising])
        return Plan(rounds, _describe(models, recommended, self.level), leaders, memory, account)

    def _rounds(
        self, models: Models, search: DesignSearch, incumbent: Assessment, rng: np.random.Generator
    ) -> list[list[Call]]:
        """Rounds of calls, each taking the running ones and the rounds before it as answered."""
        rounds: list[list[Call]] = []
        best, pending = incumbent.objective, self.pending
        is_infeasible = incumbent.reliabilities.mean() < self.level
        search.refine(lambda: search.by_efi(best), CHANCE.rounds[0])
        pool = search.designs[search.by_efi(best)]
        pool = np.vstack([pool[: CHANCE.pool], pool[CHANCE.pool :: 4]])
        while sum(map(len, rounds)) < self.count:
            if pending:
                models = models.believing(pending)
                search = DesignSearch(models, self.level, rng, CHANCE.trajectories[0])
                search.add(pool)
            # The paper's incumbent would never let the objective rise to reach feasibility.
            if is_infeasible and rng.random() < CHANCE.feasibility_share:
                search.refine(search.by_feasibility, CHANCE.rounds[0])
                target = search.assess(int(search.by_feasibility()[0]))
            else:
                target = search.target(best)
            selection = Selection(models, target, best, self.costs)
            choose = selection.selective if self.variant.endswith("CS") else selection.common
            pending = selection.optimised(choose)
            pending = [selection.at_best_price(call, self.prices) for call in pending]
            rounds.append(pending)
        return rounds


def _describe(models: Models, assessment: Assessment, level: float) -> dict[str, Any]:
    problem, posterior = models.joint.problem, assessment.posterior
    named = [(at, column.name) for at, column in enumerate(models.columns) if column.name]
    smooth = [(at, name) for at, name in named if not models.columns[at].is_yes_or_no]
    means = {name: float(posterior.means[:, at].mean()) for at, name in smooth}
    chances, estimate = posterior.chances.mean(axis=0), float(assessment.reliabilities.mean())
    error = 2 * sampling_error(estimate, *models.samples.shape)
    low, high = np.quantile(assessment.reliabilities, [0.025, 0.975])
    return {
        "x": models.joint.space.decode(assessment.design),
        "means": means | {problem.objective: float(problem.sign * assessment.objective)},
        "is_confident": assessment.assured >= level,
        "objective_error": float(assessment.spread),
        "weakest": models.columns[chances.argmin()].name if len(chances) else None,
        "reliability": {
            "estimate": estimate,
            "low": max(estimate - math.hypot(estimate - low, error), 0.0),
            "high": min(estimate + math.hypot(high - estimate, error), 1.0),
            "source": "model",
            "constraints": {name: float(chances[at]) for at, name in named},
        },
    }
