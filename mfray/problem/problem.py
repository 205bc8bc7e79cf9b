"""Variables, an objective, constraints and simulators, checked against each other."""

import math
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Annotated, Any, Self, TypeVar

from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from mfray.errors import InputError, advice, nearest, shown, under_key
from mfray.problem import schema
from mfray.problem.constraints import Constraint
from mfray.problem.expressions import Expression
from mfray.problem.placeholders import placeholders_in
from mfray.problem.schema import Model, Nested
from mfray.problem.simulator import Resources, Simulator
from mfray.problem.uncertain import Uncertain, uncertain_input
from mfray.problem.variables import Variable, variable
from mfray.records import Interruption, Stage, Value

RESERVED_NAMES = ("input", "results", "fidelity", "seed", "here")
T = TypeVar("T")
# A table whose keys the user chooses.
_Named = Annotated[
    dict[str, T], BeforeValidator(lambda v: {schema.text(k): e for k, e in schema.table(v).items()})
]
_Uncertain = Annotated[Uncertain, PlainValidator(uncertain_input)]


def _objective(value: Any) -> str:
    if schema.is_list(value):
        text = f"found {shown(value)}. Several objectives are not supported: name one output."
        raise InputError(text)
    return schema.text(value)


def _reliability(value: Any) -> float:
    if not 0 < float(schema.real(value)) < 1:
        raise schema.refuse(value, "a probability between 0 and 1, such as 0.95")
    return float(value)


class Problem(Model):
    """Variables, constraints, simulators, and an output to `minimize` or to `maximize`."""

    variables: _Named[Annotated[Variable, PlainValidator(variable)]] = Field(
        min_length=1, description="at least one variable, such as x = { bounds = [0, 1] }"
    )
    uncertain: _Named[_Uncertain] = Field(default_factory=dict)
    reliability: Annotated[float, PlainValidator(_reliability)] | None = None
    minimize: Annotated[str, PlainValidator(_objective)] | None = None
    maximize: Annotated[str, PlainValidator(_objective)] | None = None
    constraints: _Named[Nested[Constraint]] = Field(default_factory=dict)
    simulators: _Named[Nested[Simulator]] = Field(
        min_length=1,
        description="at least one simulator, with a command or a function and its outputs",
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_names()
        self._check_objective()
        self._check_reliability()
        for name in self.constraints:
            with under_key("constraints", name):
                self._check_constraint(name)
        declared = [name for name, simulator in self.simulators.items() if simulator.costs]
        for name, simulator in self.simulators.items():
            if declared and not simulator.costs:
                text = f"missing, though {declared[0]} has them."
                remedy = "Declare costs for every simulator or for none."
                raise InputError(f"{text} {remedy}", ["simulators", name, "costs"])
            with under_key("simulators", name, "command"):
                self._check_command(simulator)
        return self

    def _check_names(self) -> None:
        if sum(len(each.outputs) for each in self.simulators.values()) > schema.MAX_ENTRIES:
            raise schema.too_many("outputs").under("simulators")
        owners = dict.fromkeys(RESERVED_NAMES, "reserved for a placeholder")
        names = [(name, "a variable", ["variables", name]) for name in self.variables]
        names += [(name, "an uncertain input", ["uncertain", name]) for name in self.uncertain]
        for name, simulator in self.simulators.items():
            key = ["simulators", name, "outputs"]
            names += [(output, f"an output of {name}", key) for output in simulator.outputs]
        for name, owner, key in names:
            if name in owners:
                raise InputError(f"{shown(name)} is {owners[name]}. Choose another name.", key)
            owners[name] = owner

    def _check_objective(self) -> None:
        if (self.minimize is None) == (self.maximize is None):
            found = "neither" if self.minimize is None else "both"
            raise InputError(f"give either minimize or maximize, found {found}.", ["objective"])
        if self.objective not in self.simulator_of:
            key = "minimize" if self.minimize else "maximize"
            hint = advice(self.objective, self.simulator_of)
            raise InputError(f"{shown(self.objective)} is no simulator's output. {hint}", [key])

    def _check_reliability(self) -> None:
        if self.reliability is not None and not self.uncertain:
            raise InputError("it needs uncertain inputs. Add them, or remove it.", ["reliability"])
        has_limits = any(name in self.simulator_of for name in self.constraints)
        if self.reliability is None and self.uncertain and has_limits:
            raise InputError(
                "missing. Say how likely all constraints must be to hold, as in reliability = "
                "0.95. In a study file it goes above the first table.",
                ["reliability"],
            )

    def _check_constraint(self, name: str) -> None:
        text = self.constraints[name].expression
        if text is None:
            if name in self.variables:
                raise InputError("this is a variable. Limit it with bounds, or give an expression.")
            if name not in self.simulator_of:
                raise InputError(f"no simulator has this output. {advice(name, self.simulator_of)}")
            return
        if name in self.simulator_of or name in self.inputs:
            raise InputError("an expression needs a name that no output or variable has.")
        with under_key("expression"):
            for used in Expression(text, self.variables).variables:
                if any(isinstance(value, str) for value in self._choices(used)):
                    remedy = "Use only numeric variables."
                    raise InputError(f"{shown(used)} is a choice of strings. {remedy}")

    def _choices(self, name: str) -> tuple[Value, ...]:
        return self.variables[name].values

    def _check_command(self, simulator: Simulator) -> None:
        """The checks that need no file. `CommandValidator` adds templates, before a run."""
        used = placeholders_in(simulator.command or ())
        known = [*RESERVED_NAMES, "python", *self.inputs]
        for name in used.difference(known):
            # Other braces, as in an awk program, are the user's own text.
            if name.isidentifier() and (match := nearest(name, known, cutoff=0.8)):
                raise InputError(f"{{{name}}} is no placeholder. Did you mean {{{match}}}?")
        if simulator.progressive and "results" in used:
            text = "found {results}, but a progressive command reports on standard output."
            raise InputError(f"{text} Remove it.")
        if "fidelity" in used and simulator.fidelities == (None,):
            raise InputError("found {fidelity}, but no fidelities. List them, cheapest first.")
        writes_files = simulator.templates or simulator.protocol == "dakota"  # which may hold it
        is_told = simulator.progressive or writes_files or "fidelity" in used
        if simulator.command and simulator.last and not is_told:
            raise InputError("the command is not told which fidelity to run. Pass it {fidelity}.")
        for name in self.variables if "input" in used else ():
            for choice in self._choices(name):
                if str(choice).split() != [str(choice)]:
                    raise InputError(
                        f"{{input}} separates values by spaces, so it cannot carry "
                        f"{shown(choice)}. Rename that choice, or pass {{{name}}} and the other "
                        "variables instead."
                    )

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        """The names that a point has a value for: variables, then uncertain inputs."""
        return (*self.variables, *self.uncertain)

    @cached_property
    def constants(self) -> dict[str, Value]:
        """The variables that are fixed or have one choice, with their values."""
        lone = {name: only[0] for name in self.variables if len(only := self._choices(name)) == 1}
        return lone | {name: v.fixed for name, v in self.variables.items() if v.fixed is not None}

    @property
    def required_reliability(self) -> float:
        """`reliability`, or 0.5 without constraints, where only failures count against it."""
        return self.reliability or 0.5

    @cached_property
    def objective(self) -> str:
        return self.minimize or self.maximize or ""

    @cached_property
    def sign(self) -> float:
        """The factor that turns the user's objective into one that is minimised, and back."""
        return 1.0 if self.minimize else -1.0

    @cached_property
    def simulator_of(self) -> dict[str, str]:
        """Per output, the simulator that computes it."""
        return {out: name for name, sim in self.simulators.items() for out in sim.outputs}

    @cached_property
    def stages(self) -> tuple[Stage, ...]:
        return tuple(Stage(name, at) for name, last in self.last_stages for at in range(last + 1))

    @cached_property
    def last_stages(self) -> tuple[Stage, ...]:
        """The stages that verify a point."""
        return tuple(Stage(name, simulator.last) for name, simulator in self.simulators.items())

    @cached_property
    def required(self) -> dict[str, tuple[str, ...]]:
        """Per simulator, its outputs that are the objective or constrained."""
        needed = {self.objective, *self.constraints}
        return {
            name: tuple(output for output in simulator.outputs if output in needed)
            for name, simulator in self.simulators.items()
        }

    @cached_property
    def unrelaxable(self) -> tuple[str, ...]:
        """The constraints that must hold for a point to be evaluated further."""
        return tuple(name for name, limit in self.constraints.items() if not limit.relaxable)

    @cached_property
    def screens(self) -> tuple[str, ...]:
        """The simulators whose cheapest fidelity checks an a-priori inequality."""
        owners = (self.simulator_of.get(name) for name in self.unrelaxable)
        return tuple(dict.fromkeys(owner for owner in owners if owner))

    @cached_property
    def has_declared_costs(self) -> bool:
        return all(simulator.costs for simulator in self.simulators.values())

    @cached_property
    def expressions(self) -> dict[str, Expression]:
        texts = {name: limit.expression for name, limit in self.constraints.items()}
        return {name: Expression(text, self.variables) for name, text in texts.items() if text}

    def fidelity_of(self, stage: Stage) -> Value | None:
        """A stage's fidelity, as the study writes it."""
        return self.simulators[stage.simulator].fidelities[stage.level]

    def stage_of(self, why: Interruption) -> Stage | None:
        """The stage whose reading ruled a point out, if one did."""
        return None if why.level is None else Stage(self.simulator_of[why.output], why.level)

    def resources_of(self, stage: Stage) -> Resources:
        """What one evaluation of this stage holds."""
        return self.simulators[stage.simulator].resources_at(stage.level)

    def check_resources(self, offered: Mapping[str, float]) -> None:
        """Refuse an evaluation that would wait for ever on the one machine of a local run."""
        for stage in self.stages:
            for name, amount in self.resources_of(stage).amounts.items():
                if amount > offered.get(name, 0):
                    raise InputError(
                        f"it needs {name} = {amount:g}, and this machine offers "
                        f"{offered.get(name, 0):g}. Ask for less, or give a cluster's --address.",
                        ["simulators", stage.simulator, "resources"],
                    )

    def expression_values(self, x: Mapping[str, Any]) -> dict[str, float | None]:
        """Each expression's value, moved onto its limit if only rounding puts it outside."""
        values: dict[str, float | None] = {}
        for name, expression in self.expressions.items():
            values[name] = None
            if (outcome := expression.evaluate(x)) is not None:
                value, rounding = outcome
                lower, upper = self.constraints[name].limits
                inside = min(max(value, lower), upper)
                values[name] = inside if abs(inside - value) <= 2 * rounding else value
        return values

    def violated(self, values: Mapping[str, float | None], among: Iterable[str]) -> list[str]:
        """The constraints that these values break. Those without an entry are passed over."""
        return [n for n in among if n in values and self.constraints[n].excess(values[n]) > 0]

    def unrelaxable_violations(self, values: Mapping[str, float | None]) -> list[str]:
        """What forbids further evaluations: unrelaxable violations and undefined expressions."""
        undefined = [name for name in self.expressions if values.get(name, 0) is None]
        return self.violated(values, self.unrelaxable) + undefined

    def excludes(self, x: Mapping[str, Any]) -> bool:
        """Whether an expression forbids every evaluation at this point."""
        return bool(self.unrelaxable_violations(self.expression_values(x)))

    def violation(
        self, values: Mapping[str, float | None], among: Iterable[str] | None = None
    ) -> float:
        """The Euclidean norm of the excesses: the square root of the papers' h."""
        names = self.constraints if among is None else among
        excesses = (self.constraints[n].excess(values[n]) for n in names if n in values)
        return math.hypot(*(excess for excess in excesses if excess > 0))
