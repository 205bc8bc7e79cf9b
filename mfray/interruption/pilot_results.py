"""What the Latin hypercube study shows, and the order of stages that follows from it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mfray.numerics import Array
from mfray.numerics.subproblems.assignment import AssignmentProblem, representativity
from mfray.problem.problem import Problem
from mfray.records import Point, Stage

_Chain = list[tuple[Stage, float, float]]


@dataclass(frozen=True)
class ConstraintAssignment:
    """The level that judges a constraint, and the estimates behind that choice."""

    level: int  # the lowest at which it is judged
    representativity: list[float]  # r, per level
    violation_rate: list[float]  # p, per level


@dataclass(frozen=True)
class SimulatorAssignment:
    """The solution of problem Q for one simulator."""

    costs: list[float]  # t, per level
    levels: list[int]  # those that run
    constraints: dict[str, ConstraintAssignment]
    exact: bool  # whether the assignment is proved optimal
    objective_depends_on_fidelity: bool | None  # None if it does not compute the objective


@dataclass(frozen=True)
class PilotResults:
    """The assignment of constraints to fidelities, for every simulator."""

    samples: int
    simulators: dict[str, SimulatorAssignment]

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        """The results from their stored form, which is `asdict`'s."""
        simulators = {}
        for name, found in stored["simulators"].items():
            constraints = {c: ConstraintAssignment(**f) for c, f in found["constraints"].items()}
            simulators[name] = SimulatorAssignment(**found | {"constraints": constraints})
        return cls(stored["samples"], simulators)

    def _chain(self, problem: Problem, name: str) -> _Chain:
        """Each stage of a simulator, the cost that it adds, and the chance of passing it."""
        found, chain, paid = self.simulators[name], [], 0.0
        for level in found.levels:
            judged = (c for c in found.constraints.values() if c.level == level)
            survival = math.prod(1 - c.violation_rate[level] for c in judged)
            chain.append((Stage(name, level), found.costs[level] - paid, survival))
            paid = found.costs[level] if problem.simulators[name].progressive else 0.0
        return chain

    def sequence(self, problem: Problem) -> _Chain:
        """All simulators' chains merged: next comes the least cost per point ruled out."""

        def cost_per_rejection(chain: _Chain) -> tuple[bool, float, float]:
            stage, cost, survival = chain[0]
            is_first = stage.level == problem.simulators[stage.simulator].first
            is_screen = is_first and stage.simulator in problem.screens
            return not is_screen, cost / (1 - survival) if survival < 1 else math.inf, cost

        chains = [self._chain(problem, name) for name in self.simulators]
        merged = []
        while chains := [chain for chain in chains if chain]:
            chain = min(chains, key=cost_per_rejection)
            # A progressive simulator cannot wait for another's turn.
            taken = len(chain) if problem.simulators[chain[0][0].simulator].progressive else 1
            merged += chain[:taken]
            del chain[:taken]
        return merged

    def expected_cost(self, problem: Problem) -> float:
        """The mean cost of a point past the a-priori constraints, before a new best's check."""
        total, reaching = 0.0, 1.0
        for _, cost, survival in self.sequence(problem):
            total += reaching * cost
            reaching *= survival
        return total

    def cost_without_interruption(self, problem: Problem) -> float:
        """The cost of a point that runs its a-priori checks and then the last fidelities."""
        total = 0.0
        for name, simulator in problem.simulators.items():
            costs = self.simulators[name].costs
            has_cheaper = simulator.first < simulator.last
            screened = name in problem.screens and has_cheaper and not simulator.progressive
            total += costs[-1] + (costs[0] if screened else 0.0)
        return total


def estimate(problem: Problem, samples: Sequence[Point], epsilon: float) -> PilotResults:
    """The results from complete samples: equations 3 to 5, and problem Q for each simulator."""
    found = {name: _assign(problem, name, samples, epsilon) for name in problem.simulators}
    return PilotResults(len(samples), found)


def _assign(
    problem: Problem, name: str, samples: Sequence[Point], epsilon: float
) -> SimulatorAssignment:
    simulator = problem.simulators[name]
    listed = simulator.listed_levels  # a restart's error depends on its donor, so it judges nothing
    stages = [Stage(name, level) for level in listed]
    limits = {c: problem.constraints[c] for c in simulator.outputs if c in problem.constraints}
    judged = {c: limit for c, limit in limits.items() if limit.relaxable}
    # A failure or a missing value counts as a violation, as an infinite one does in the papers.
    outputs = [point.readings[stage].outputs for point in samples for stage in stages]
    flat = [limit.excess(each.get(c)) > 0 for each in outputs for c, limit in judged.items()]
    violated = np.array(flat, dtype=bool).reshape(len(samples), len(stages), len(judged))
    agreement, rates = representativity(violated), violated.mean(axis=0)
    allowed = agreement >= 1 - epsilon - 1e-12
    # Where nearly all samples violate, a fidelity that can only say so passes equation 3.
    rejects_all = (rates == 1) & (rates[-1] < 1)
    allowed &= ~np.logical_or.accumulate(rejects_all[::-1])[::-1]

    depends = _objective_depends(problem, stages, samples)
    always_run = np.zeros(len(stages), dtype=bool)
    always_run[0] = name in problem.screens or (depends is False and not judged)
    always_run[-1] |= depends is True
    costs = _costs(problem, stages, samples)
    assignment = AssignmentProblem(costs, rates, allowed, always_run, simulator.progressive)
    levels, exact = assignment.solve()
    # By level, with the last one's entry in the place of restarts.
    rows = [listed.index(at) if at in listed else -1 for at in range(simulator.last + 1)]
    constraints = {
        c: ConstraintAssignment(
            listed[levels[j]], agreement[rows, j].tolist(), rates[rows, j].tolist()
        )
        for j, c in enumerate(judged)
    }
    running = sorted({*levels.tolist(), *np.flatnonzero(always_run).tolist()})
    return SimulatorAssignment(
        costs[rows].tolist(), [listed[at] for at in running], constraints, exact, depends
    )


def _objective_depends(
    problem: Problem, stages: list[Stage], samples: Sequence[Point]
) -> bool | None:
    """Only agreement that was seen counts as independence."""
    if problem.simulator_of.get(problem.objective) != stages[0].simulator:
        return None
    agreements = []
    for point in samples:
        *lower, truth = (point.readings[stage].outputs.get(problem.objective) for stage in stages)
        if truth is not None:
            known = (low for low in lower if low is not None)
            agreements += [math.isclose(low, truth, rel_tol=1e-9) for low in known]
    return not (agreements and all(agreements))


def _costs(problem: Problem, stages: list[Stage], samples: Sequence[Point]) -> Array:
    simulator = problem.simulators[stages[0].simulator]
    if simulator.costs is not None:
        return np.array(simulator.costs)[simulator.listed_levels]
    # A progressive failure stands at every level above its own, but was paid only once.
    readings = [[(stage, point.readings[stage]) for stage in stages] for point in samples]
    paid = [[each.cost if each.stage == stage else 0.0 for stage, each in row] for row in readings]
    means: Array = np.mean(paid, axis=0)
    return np.cumsum(means) if simulator.progressive else means
