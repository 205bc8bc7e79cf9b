"""The options of method.name = `chance`, and their checks."""

from typing import Literal

from pydantic import Field

from mfray.errors import InputError
from mfray.methods.base import Method
from mfray.problem import schema
from mfray.problem.budget import Budget
from mfray.problem.problem import Problem


class Chance(Method):
    """Bayesian optimisation of the mean objective, under a required reliability.

    `initial` is the size of the first design. `verify` is a number of fresh samples that check
    the answer at the end. `variant` says whether the constraints have one joint model ("MM...")
    or separate ones, and whether a round calls one simulator ("...CS") or all.
    """

    variant: Literal["REF", "SMCS", "MMCU", "MMCS"] = "SMCS"
    initial: schema.Whole | None = Field(default=None, ge=3)
    verify: schema.Natural = 0

    def check(self, problem: Problem) -> None:
        if not problem.uncertain:
            raise InputError('it needs [uncertain] inputs. Add them, or use "auto".', ["name"])
        self.refuse_front(problem)
        self.refuse_composites(problem)
        free = sum(variable.fixed is None for variable in problem.variables.values())
        sizes = {
            "free variables and uncertain inputs": (free + len(problem.uncertain), 40),
            "constraints on outputs": (len(problem.constraints.keys() & problem.simulator_of), 12),
            "as its reliability": (problem.required_reliability, 0.999),
        }
        for what, (size, limit) in sizes.items():
            if size > limit:
                text = f"the study has {size:g} {what}, and chance serves at most {limit:g}."
                raise InputError(text)
        for name, constraint in problem.constraints.items():
            if constraint.equals is not None and not constraint.tolerance:
                remedy = "Give it a tolerance, or min and max."
                raise InputError(f"{name} is an equality, which no sample would meet. {remedy}")

    def check_budget(self, problem: Problem, budget: Budget) -> None:
        simulators, points = problem.simulators.values(), self.verify + (self.initial or 3)
        cost = sum(simulator.costs[-1] for simulator in simulators if simulator.costs)
        if self.verify and budget.share_used(points * len(simulators), points * cost, 0) > 1:
            raise InputError(
                f"found {self.verify}, but the budget does not hold that many samples beside the "
                "first design. Lower it, or raise the budget.",
                ["verify"],
            )

    def uses_policy(self, problem: Problem) -> bool:
        return False
