"""What NOMAD is told about a point, in each phase of a search."""

import math
from abc import ABC, abstractmethod

from mfray.interruption.policy import Policy
from mfray.methods.nomad.process import Answer
from mfray.records import Point

# NOMAD takes anything below 1e-13 for zero. A real violation must not pass as that.
_LEAST_VIOLATION = 1e-12
_SMALL_OUTPUT = 1e-3


class Phase(ABC):
    """A problem that NOMAD is given, with its `output_types` and an end."""

    name: str

    def __init__(self, policy: Policy, barrier: str, start: Point) -> None:
        self._policy, self._problem, self._start = policy, policy.problem, start
        self.output_types = ["OBJ"]

    @abstractmethod
    def answer(self, point: Point) -> Answer:
        """The outputs that NOMAD gets for this point, or None to reject it."""

    def reached(self, point: Point) -> bool:
        """Whether this point ends the phase."""
        return False


class Admission(Phase):
    """The phase that meets the a-priori and expression constraints, which all else needs."""

    name = "admission"

    def answer(self, point: Point) -> Answer:
        problem = self._problem
        violation = problem.violation(point.values, problem.unrelaxable)
        expressions = [name for name in problem.unrelaxable if problem.constraints[name].expression]
        # A point that an expression excludes hides its other violations.
        hides = problem.violated(point.values, expressions) and self._start.readings
        return [violation] if 0 < violation < math.inf and not hides else None

    def reached(self, point: Point) -> bool:
        problem = self._problem
        return point.verified and not problem.violated(point.values, problem.unrelaxable)


class Feasibility(Phase):
    """The extreme barrier's first phase. NOMAD's own would take estimates for the truth."""

    name = "feasibility"

    def _violation(self, point: Point) -> float:
        limits = self._problem.constraints.items()
        return self._problem.violation(point.values, [n for n, c in limits if c.equals is None])

    def answer(self, point: Point) -> Answer:
        return [self._violation(point)] if point.verified else None

    def reached(self, point: Point) -> bool:
        return point.verified and self._violation(point) == 0


class Optimality(Phase):
    """The problem itself. An interrupted point gives the policy's estimates."""

    name = "optimality"

    def __init__(self, policy: Policy, barrier: str, start: Point) -> None:
        super().__init__(policy, barrier, start)
        self._objective_unit = _unit(start.objective)
        self._sides: list[tuple[str, float, float, float]] = []
        for name, constraint in self._problem.constraints.items():
            is_relaxed = constraint.relaxable and barrier == "progressive"
            progressive = is_relaxed or constraint.equals is not None
            for sign, limit in zip((-1.0, 1.0), constraint.limits, strict=True):
                if math.isfinite(limit):
                    unit = _unit(max(abs(limit), abs(start.values[name] or 0.0)))
                    self._sides.append((name, sign, limit, unit))
                    self.output_types.append("PB" if progressive else "EB")

    def answer(self, point: Point) -> Answer:
        problem, best = self._problem, self._policy.history.best
        known = self._policy.estimate([point])[0][0]
        if point.prior_outputs and not point.settled:
            known = self._policy.outputs.vector(point.prior_outputs)
        objective, *estimates = known.tolist()
        # For a constraint that nothing cheap can tell, the best point's value is the best guess.
        guesses = (best or self._start).values
        values = {
            name: guesses[name] or 0.0 if math.isnan(estimate) else estimate
            for name, estimate in zip(problem.constraints, estimates, strict=False)
        }
        if point.failed or math.isnan(objective):
            return None
        rank = (problem.violation(values), objective)
        if not point.verified and best is not None and rank < (best.violation, best.objective):
            return None  # an estimate must not become NOMAD's incumbent
        answer = [objective / self._objective_unit]
        for name, sign, limit, unit in self._sides:
            residual = sign * (values[name] - limit) / unit
            answer.append(max(residual, _LEAST_VIOLATION) if residual > 0 else residual)
        return answer


def _unit(magnitude: float) -> float:
    """NOMAD's precision is absolute, so tiny outputs are scaled up. Others pass unchanged."""
    return abs(magnitude) if 0 < abs(magnitude) < _SMALL_OUTPUT else 1.0


PHASES: dict[str, type[Phase]] = {each.name: each for each in (Admission, Feasibility, Optimality)}
