"""The options of method.name = `trust-region`, and their checks."""

from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator

from mfray.errors import InputError
from mfray.methods.base import Method
from mfray.problem import schema
from mfray.problem.problem import Problem

_BuiltIn = Literal["taylor", "tana", "linear", "quadratic", "kriging", "hierarchy"]
_Correction = Literal["additive", "multiplicative", "combined", "global", "space-mapping"]
_Merit = Literal["penalty", "adaptive-penalty", "lagrangian", "augmented-lagrangian"]


def _surrogate(value: Any) -> Any:
    is_users_own = callable(value) or schema.is_reference(value)
    return value if is_users_own else schema.checked(_BuiltIn, value)


class TrustRegion(Method):
    """A trust-region method on a corrected surrogate, for smooth simulators and real variables.

    `radius` (the first half-width of the region) and `difference` (the step of finite differences)
    are shares of each range. `surrogate` may be a function that builds the user's own model.
    """

    code_key = "surrogate"

    surrogate: Annotated[Any, PlainValidator(_surrogate)] | None = None
    correction: _Correction = "additive"
    correction_order: schema.Whole | None = Field(default=None, ge=0, le=2)
    hessian: Literal["quasi-newton", "finite-difference"] = "quasi-newton"
    built_in_match: schema.Flag = False
    subproblem_objective: Literal["original", "lagrangian", "augmented-lagrangian"] = "original"
    subproblem_constraints: Literal["original", "linearized", "none"] = "original"
    merit: _Merit = "augmented-lagrangian"
    acceptance: Literal["ratio", "filter"] = "ratio"
    relaxation: Literal["homotopy", "none"] = "none"
    radius: schema.Number = Field(default=0.2, ge=1e-6, le=1)
    difference: schema.Number = Field(default=1e-6, ge=1e-10, le=0.1)
    tolerance: schema.Number = Field(default=1e-6, ge=0, le=0.1)

    @property
    def seeks_other_optima(self) -> bool:
        return False

    def surrogate_for(self, problem: Problem) -> Any:
        """The surrogate that was given, or the default for this problem."""
        return self.surrogate or ("hierarchy" if _has_cheaper_fidelity(problem) else "taylor")

    def check(self, problem: Problem) -> None:
        super().check(problem)
        self.refuse_composites(problem)
        for name, variable in problem.variables.items():
            if variable.discrete and variable.fixed is None:
                raise InputError(
                    f"{name} is not continuous, and this method steps along gradients. "
                    f'Use name = "mads", or fix {name}.',
                    ["name"],
                )
        if not (isinstance(self.surrogate, str | None) or callable(self.surrogate)):
            raise schema.refuse(self.surrogate, "a function", "surrogate")
        surrogate, simulators = self.surrogate_for(problem), problem.simulators
        lone = (name for name, each in simulators.items() if len(each.listed_levels) == 1)
        has_lone = any(problem.required[name] for name in lone)
        is_unmodelled = surrogate == "taylor" or (surrogate == "hierarchy" and has_lone)
        is_unconstrained = self.subproblem_constraints == "none"
        ignores_limits = is_unconstrained and self.subproblem_objective == "original"
        refusals = {
            "surrogate": (
                surrogate == "hierarchy" and not _has_cheaper_fidelity(problem),
                'no simulator has a cheaper fidelity. List fidelities, or use "taylor".',
            ),
            "correction": (
                self.correction == "space-mapping" and surrogate != "hierarchy",
                'it maps the variables of a cheaper fidelity. Use surrogate = "hierarchy".',
            ),
            "correction_order": (
                is_unmodelled and self.correction_order == 0 and self.correction != "global",
                "an output without a cheaper fidelity would be modelled as a constant. Use 1 or 2.",
            ),
            "built_in_match": (
                self.built_in_match and surrogate not in ("linear", "quadratic"),
                'it needs surrogate = "linear" or "quadratic".',
            ),
            "subproblem_constraints": (
                ignores_limits and len(problem.constraints) > len(problem.unrelaxable),
                "with the original objective, nothing in the subproblem would know of the "
                'constraints. Keep them, or use subproblem_objective = "augmented-lagrangian".',
            ),
        }
        for key, (applies, text) in refusals.items():
            if applies:
                raise InputError(text, [key])

    def uses_policy(self, problem: Problem) -> bool:
        return False


def _has_cheaper_fidelity(problem: Problem) -> bool:
    """Restarts are none: they would hardly follow a finite difference."""
    simulators = problem.simulators.items()
    return any(each.listed_levels[:-1] and problem.required[name] for name, each in simulators)
