"""Choosing designs: the incumbent, the one to evaluate next, and the one to recommend."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, special

from mfray.methods.chance.models import Models
from mfray.methods.chance.tuning import CHANCE
from mfray.numerics import Array, Indices
from mfray.numerics.acquisition import improvement
from mfray.numerics.acquisition.reliability import FeasibilityPosterior


@dataclass(frozen=True)
class Assessment:
    """A design with its mean objective, that mean's spread, and trajectories of its reliability."""

    design: Array
    objective: float
    spread: float
    posterior: FeasibilityPosterior
    reliabilities: Array  # one per trajectory

    @property
    def assured(self) -> float:
        """The reliability that it has, with a margin for the models' error."""
        return float(np.quantile(self.reliabilities, 1 - CHANCE.confidence))


class DesignSearch:
    """A growing pool of designs, each judged quickly. Only the best few get trajectories."""

    def __init__(
        self, models: Models, level: float, rng: np.random.Generator, trajectories: int
    ) -> None:
        self._models, self._joint, self._level = models, models.joint, level
        self._constraints, self._rng, self._trajectories = models.constraints, rng, trajectories
        self.designs = np.zeros((0, self._joint.space.dimension))
        self._table = np.zeros((4, 0))
        self._assessed: dict[int, Assessment] = {}

    def _screen(self, designs: Array) -> Array:
        """The objective's mean and spread, and the critical excess and its spread."""
        x, objective = self._joint.x(designs), self._models.objective
        return np.array([*objective.average(x), *self._constraints.quantile(x, self._level)])

    def add(self, designs: Array) -> None:
        """Screen the designs that are new and allowed, and add them to the pool."""
        designs = self._joint.allowed(np.unique(self._joint.space.snap(designs), axis=0))
        designs = designs[~(designs[:, None] == self.designs).all(axis=2).any(axis=1)]
        for at in range(0, len(designs), 64):
            self._table = np.column_stack([self._table, self._screen(designs[at : at + 64])])
        self.designs = np.vstack([self.designs, designs])

    def by_objective(self, caution: float) -> Indices:
        """The pool in order of objective, those `caution` spreads inside the limit first."""
        objective, _, excess, spread = self._table
        return np.asarray(np.lexsort((objective, np.maximum(excess + caution * spread, 0))))

    def by_feasibility(self) -> Indices:
        """The pool in order of the chance of being reliable enough."""
        return np.argsort(-self._log_chances(), kind="stable")

    def by_efi(self, best: float) -> Indices:
        """The pool in order of approximate expected feasible improvement (EFI) over `best`."""
        gains = improvement.log_expected(best - self._table[0], self._table[1])
        return np.argsort(-(gains + self._log_chances()), kind="stable")

    def _log_chances(self) -> Array:
        excess, spread = self._table[2:]
        spread = np.maximum(spread, 1e-8 * np.abs(excess) + 1e-300)
        return np.asarray(special.log_ndtr(-excess / spread))

    def refine(self, ranking: Callable[[], Indices], rounds: int) -> None:
        """Add steps of every length from the leaders, and between them and other designs."""
        space, rng = self._joint.space, self._rng
        count = CHANCE.offspring + 2 * space.dimension
        for _ in range(rounds):
            parents = self.designs[rng.choice(ranking()[: CHANCE.parents], count)]
            lengths = 10 ** rng.uniform(*CHANCE.decades, (count, 1))
            sizes = np.maximum(lengths * self._joint.width, space.discrete / 2)
            steps = rng.standard_normal(parents.shape) * sizes
            others = self.designs[rng.choice(ranking()[: CHANCE.partners], count)]
            mutates = rng.random((count, 1)) < CHANCE.mutation
            crossings = rng.normal(size=(count, 1)) * (others - parents) / 2
            children = parents + np.where(mutates, steps, crossings)
            counts = np.where(space.unordered, space.upper, 0) + 1
            redrawn = rng.random(parents.shape) * counts - 0.5
            choices = np.where(rng.random(parents.shape) < CHANCE.redraw, redrawn, parents)
            self.add(np.where(space.unordered, choices, children))

    def polish(self, caution: float) -> None:
        """Add SLSQP's iterates: random steps cannot follow a limit through many variables."""
        joint, start = self._joint, self.designs[self.by_objective(caution)[0]]
        space, outputs = joint.space, joint.outputs
        moves = np.eye(space.dimension)[~space.discrete] * joint.width
        unit, known = self._models.objective.units[0], {}

        def rows(at: Array) -> Array:
            """The objective and the slacks, and then their forward differences."""
            if at.tobytes() not in known:
                designs = start + (at + np.vstack([0 * at, 1e-4 * np.eye(len(at))])) @ moves
                objective, _, excess, spread = self._screen(designs)
                named = (joint.problem.expression_values(space.values_at(each)) for each in designs)
                values = np.array([outputs.vector(each) for each in named])
                slacks = np.nan_to_num(-outputs.excess(values)[:, outputs.expressions], nan=-1)
                margin = -excess - caution * spread - 1e-6
                table = np.column_stack([objective / unit, margin, slacks - 1e-9])
                known[at.tobytes()] = np.vstack([table[0], (table[1:] - table[0]) / 1e-4])
            return known[at.tobytes()]

        if len(moves):
            visited: list[Array] = []
            bounds = (np.array([space.lower, space.upper]) - start) / joint.width
            with warnings.catch_warnings(action="ignore"):  # of steps that it has clipped
                optimize.minimize(
                    lambda at: (rows(at)[0, 0], rows(at)[1:, 0].copy()),
                    np.zeros(len(moves)),
                    jac=True,
                    bounds=optimize.Bounds(*bounds[:, ~space.discrete]),
                    constraints={
                        "type": "ineq",
                        "fun": lambda at: rows(at)[0, 1:],
                        "jac": lambda at: rows(at)[1:, 1:].T,
                    },
                    method="SLSQP",
                    options={"maxiter": 15, "ftol": 1e-5},
                    callback=lambda at: visited.append(start + at @ moves),
                )
            designs = np.array([start, *visited])
            self.add(designs[np.isfinite(designs).all(axis=1)])

    def assess(self, index: int) -> Assessment:
        """A design of the pool with its trajectories, which are drawn once."""
        if index not in self._assessed:
            design, count = self.designs[index], len(self._models.samples)
            x = self._joint.x(design)
            posterior = FeasibilityPosterior(self._constraints, x, count, CHANCE.plain_samples)
            reliabilities = posterior.trajectories(self._trajectories, self._rng)
            objective, spread = self._table[:2, index]
            self._assessed[index] = Assessment(design, objective, spread, posterior, reliabilities)
        return self._assessed[index]

    def _first(
        self, measure: Callable[[Assessment], float], prepare: Callable[[float], Any]
    ) -> Assessment:
        """The least cautious design whose measure reaches the level, or else the most reliable."""
        seen = []
        for caution in CHANCE.cautions:
            prepare(caution)
            seen.append(self.assess(int(self.by_objective(caution)[0])))
            if measure(seen[-1]) >= self._level:
                return seen[-1]
        safest = self.assess(int(self.by_feasibility()[0]))
        if measure(safest) >= self._level:
            return safest
        return max([*seen, safest], key=lambda each: each.reliabilities.mean())

    def incumbent(self) -> Assessment:
        """The best design whose expected reliability suffices (equation 32)."""
        return self._first(lambda each: each.reliabilities.mean(), lambda _: None)

    def recommendation(self, prepare: Callable[[float], Any] = lambda _: None) -> Assessment:
        """The best design that is assured to be reliable. `prepare` may add some per caution."""
        return self._first(lambda each: each.assured, prepare)

    def target(self, best: float) -> Assessment:
        """The design with the highest EFI (equation 14), among leaders that lie apart."""
        order, shortlist = self.by_efi(best)[: CHANCE.longlist], list[Assessment]()
        x = self._joint.x(self.designs[order])
        while len(order) and len(shortlist) < CHANCE.shortlist:
            shortlist.append(self.assess(int(order[0])))
            apart = np.abs(x - x[0]).max(axis=1) > CHANCE.apart
            order, x = order[apart], x[apart]

        def log_efi(each: Assessment) -> float:
            chance = (np.sum(each.reliabilities >= self._level) + 0.1) / self._trajectories
            gain = improvement.log_expected(np.array(best - each.objective), np.array(each.spread))
            return float(gain + np.log(chance))

        hopeful = [each for each in shortlist if each.reliabilities.max() >= self._level]
        return max(hopeful or shortlist[:1], key=log_efi)
