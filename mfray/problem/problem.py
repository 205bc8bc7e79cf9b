"""Variables, an objective, constraints and simulators, checked against each other."""

import math
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from mfray.errors import InputError, advice, under_key
from mfray.problem import chains, schema, simulator_checks
from mfray.problem.calculators import RoundedValues, Values
from mfray.problem.conditions import Conditions
from mfray.problem.constraints import Constraint
from mfray.problem.fit import MISFIT
from mfray.problem.layout import Layout
from mfray.problem.measurements import Measurements
from mfray.problem.names import RESERVED_NAMES
from mfray.problem.operations import Entry
from mfray.problem.output_names import name_and_size
from mfray.problem.placeholders import placeholders_in
from mfray.problem.queue import Queue
from mfray.problem.resources import Resources
from mfray.problem.schema import Model, Nested
from mfray.problem.simulator import Simulator
from mfray.problem.uncertain import Uncertain, uncertain_input
from mfray.problem.variables import Variable, variable
from mfray.records import Interruption, Outputs, Stage, Value

MOST_OBJECTIVES = 5
T = TypeVar("T")
# A table whose keys the user chooses.
_Named = Annotated[
    dict[str, T], BeforeValidator(lambda v: {schema.text(k): e for k, e in schema.table(v).items()})
]
_Uncertain = Annotated[Uncertain, PlainValidator(uncertain_input)]


def _objectives(value: Any) -> str | tuple[str, ...]:
    if not schema.is_list(value):
        return schema.text(value)
    names: tuple[str, ...] = schema.checked(schema.Distinct[schema.Text], value)
    return names


def _listed(names: str | tuple[str, ...] | None) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else names or ()


def _reliability(value: Any) -> float:
    if not 0 < float(schema.real(value)) < 1:
        raise schema.refuse(value, "a probability between 0 and 1, such as 0.95")
    return float(value)


class Problem(Model):
    """Variables, constraints, simulators, and outputs to `minimize`, `maximize` or `fit`.

    Once it is made, its variables, constraints and simulators are the plain ones of its `layout`.
    """

    variables: _Named[Annotated[Variable, PlainValidator(variable)]] = Field(
        min_length=1, description="at least one variable, such as x = { bounds = [0, 1] }"
    )
    uncertain: _Named[_Uncertain] = Field(default_factory=dict)
    reliability: Annotated[float, PlainValidator(_reliability)] | None = None
    confidence: Annotated[float, PlainValidator(_reliability)] = 0.95
    minimize: Annotated[str | tuple[str, ...], PlainValidator(_objectives)] | None = None
    maximize: Annotated[str | tuple[str, ...], PlainValidator(_objectives)] | None = None
    reference: _Named[schema.Number] = Field(default_factory=dict)
    over_cases: Literal["worst", "mean"] = "worst"
    derived: _Named[schema.Text] = Field(default_factory=dict)
    fit: _Named[Nested[Measurements]] = Field(default_factory=dict)
    constraints: _Named[Nested[Constraint]] = Field(default_factory=dict)
    simulators: _Named[Nested[Simulator]] = Field(
        min_length=1,
        description="at least one simulator, with a command or a function and its outputs",
    )
    queues: _Named[Nested[Queue]] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if "layout" in vars(self):  # pydantic checks it again as a part of a study
            return self
        declared = [name for name, simulator in self.simulators.items() if simulator.costs]
        for name, simulator in self.simulators.items():
            if declared and not simulator.costs:
                text = f"missing, though {declared[0]} has them."
                remedy = "Declare costs for every simulator or for none."
                raise InputError(f"{text} {remedy}", ["simulators", name, "costs"])
        layout = self.layout
        self._check_objectives()
        tables = ("variables", "constraints", "simulators")
        vars(self).update({key: getattr(layout, key) for key in tables})
        vars(self)["conditions"] = Conditions(self.variables)
        self._check_reliability()
        # The cases of a simulator have the same rules, command and placeholders.
        for name in {self.declared_name(name): name for name in self.simulators}.values():
            simulator = self.simulators[name]
            with under_key("simulators", simulator.bare(name)):
                simulator_checks.check_read_rules(simulator, self.declared_outputs(name), layout)
                simulator_checks.check_queues(simulator, self.queues)
                has_braces = placeholders_in(simulator.command or ()) or simulator.env
                known = self.placeholders_of(name) if has_braces else []
                with under_key("command"):
                    simulator_checks.check_command(simulator, known, layout)
        return self

    @cached_property
    def layout(self) -> Layout:
        fields = {key: getattr(self, key) for key in type(self).model_fields}
        return Layout(fields)

    @cached_property
    def conditions(self) -> Conditions:
        return Conditions(self.variables)

    def as_table(self) -> dict[str, Any]:
        declared = self.layout.declared
        given = (key for key in declared if key in self.model_fields_set)
        return {key: schema.plain(declared[key]) for key in given if declared[key] is not None}

    def replace(self, **changes: Any) -> Self:
        """A checked copy, with these in the place of what was declared."""
        given = {key: self.layout.declared[key] for key in self.model_fields_set}
        return type(self)(**given | changes)

    def _check_objectives(self) -> None:
        count = len(_listed(self.minimize) + _listed(self.maximize))
        if count > len(self.objectives):
            raise InputError("an output is under both minimize and maximize.", ["objective"])
        if count > MOST_OBJECTIVES:
            remedy = "Make constraints of the others."
            raise InputError(
                f"found {count}, and the limit is {MOST_OBJECTIVES}. {remedy}", ["objective"]
            )
        for name, sign in self.signs.items():
            key, worst = ("minimize", "max") if sign > 0 else ("maximize", "min")
            with under_key(key):
                self.layout.add_objective(name, "mean" if self.over_cases == "mean" else worst)
        if self.fit and MISFIT not in (*self.objectives, *self.layout.constraints):
            text = f"with it, the fit would play no part. Remove it, or name {MISFIT} in it."
            raise InputError(text, ["objective"])
        if "over_cases" in self.model_fields_set and not self.layout.parts:
            raise InputError(f"{self.objective} has no cases. Remove it.", ["over_cases"])
        for name in self.reference:
            if not self.has_front:
                raise InputError("it needs several objectives. Use a constraint.", ["reference"])
            if name not in self.objectives:
                hint = advice(name, self.objectives)
                raise InputError(f"this is no objective. {hint}", ["reference", name])

    def _check_reliability(self) -> None:
        if "confidence" in self.model_fields_set:
            if self.uncertain:
                text = "it does not go with uncertain inputs. Use reliability."
                raise InputError(text, ["confidence"])
            if not self.fit and all(each.noisy is False for each in self.simulators.values()):
                text = "it is for noise, and every simulator has noisy = false. Remove it."
                raise InputError(text, ["confidence"])
        if self.reliability is not None and not self.uncertain:
            raise InputError("it needs uncertain inputs. Add them, or remove it.", ["reliability"])
        has_limits = bool(self.constraints.keys() - self.expressions.keys())
        if self.reliability is None and self.uncertain and has_limits:
            raise InputError(
                "missing. Say how likely all constraints must be to hold, as in reliability = "
                "0.95. In a study file it goes above the first table.",
                ["reliability"],
            )

    def inputs_of(self, simulator: str) -> tuple[str, ...]:
        """The inputs that a simulator depends on, itself or through those that it needs."""
        own = self.simulators[simulator].inputs
        return self.inputs if own is None else own

    def declared_outputs(self, simulator: str) -> tuple[str, ...]:
        """Its outputs in any case, with one name for each vector."""
        declared = self.layout.declared["simulators"][self.declared_name(simulator)]
        return tuple(name_and_size(each)[0] for each in declared.declarations)

    def fitted_outputs(self, simulator: str) -> list[str]:
        """Those of its declared outputs that have measurements in any case."""
        fitted = {each.output for each in self.layout.fitted.values()}
        return [name for name in self.declared_outputs(simulator) if name in fitted]

    def vectors_of(self, simulator: str) -> dict[str, tuple[str, ...]]:
        """The entries of each vector, as many as the measurements of its case give it."""
        own, vectors = self.simulators[simulator], self.layout.vectors
        if not (self.fit and own.cases):
            return vectors
        in_case = {own.bare(name): each for name, each in vectors.items() if own.bare(name) != name}
        return vectors | {name: tuple(map(own.bare, each)) for name, each in in_case.items()}

    def given_to(self, simulator: str) -> list[str]:
        """The names that it gets beside its inputs: its case's values, and needed outputs."""
        own = self.simulators[simulator]
        needs = chains.ancestors(lambda each: self.simulators[each].needs, simulator)
        values = (key for case in own.cases.values() for key in case)
        return [*values, *(own.bare(output) for need in needs for output in self.outputs_of[need])]

    def placeholders_of(self, simulator: str) -> list[str]:
        """All the names that its command may have in braces."""
        names = [*self.inputs_of(simulator), *self.given_to(simulator)]
        is_known = set(names).issuperset
        vectors = [name for name, each in self.vectors_of(simulator).items() if is_known(each)]
        names += ["restarted"] if self.simulators[simulator].restart_files else []
        return [*RESERVED_NAMES, "python", "cpus", "ranks", "hostfile", *names, *vectors]

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        """The names that a point has a value for: variables, uncertain inputs, and a noisy seed."""
        return self.layout.inputs

    @cached_property
    def is_noisy(self) -> bool:
        """Whether the answer is a mean over seeds. Uncertain inputs bring their own."""
        return "seed" in self.inputs and not self.uncertain

    @property
    def is_sampled(self) -> bool:
        """Whether a point is only one sample of a design, and so proves nothing."""
        return len(self.inputs) > len(self.variables)

    @cached_property
    def constants(self) -> dict[str, Value]:
        """The variables that are fixed or have one choice, with their values."""
        lone = {name: v.values[0] for name, v in self.variables.items() if len(v.values) == 1}
        return lone | {name: v.fixed for name, v in self.variables.items() if v.fixed is not None}

    @property
    def required_reliability(self) -> float:
        """`reliability`, or 0.5 without constraints, where only failures count against it."""
        return self.reliability or 0.5

    @cached_property
    def signs(self) -> dict[str, float]:
        """Per objective, the factor that turns it into one that is minimised, and back."""
        signs = dict.fromkeys(_listed(self.minimize), 1.0)
        signs |= dict.fromkeys(_listed(self.maximize), -1.0)
        return {MISFIT: 1.0} if self.fit and not signs else signs

    @property
    def is_calibration(self) -> bool:
        """Whether it seeks the parameters that fit its measurements best, and nothing else."""
        return bool(self.fit) and self.signs == {MISFIT: 1.0} and not self.uncertain

    @cached_property
    def objectives(self) -> tuple[str, ...]:
        return tuple(self.signs)

    @cached_property
    def objective(self) -> str:
        """The first objective."""
        return self.objectives[0] if self.objectives else ""

    @cached_property
    def sign(self) -> float:
        return self.signs.get(self.objective, 1.0)

    @property
    def has_front(self) -> bool:
        return len(self.objectives) > 1

    @cached_property
    def simulator_of(self) -> dict[str, str]:
        """Per output, the simulator that computes it. A composite has none."""
        return self.layout.owners

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        """The names of all outputs, derived ones last."""
        return tuple(dict.fromkeys([*self.simulator_of, *self.layout.derived]))

    @cached_property
    def outputs_of(self) -> dict[str, list[str]]:
        """Per simulator, the outputs in its readings, derived ones too."""
        outputs: dict[str, list[str]] = {name: [] for name in self.simulators}
        for output, owner in self.simulator_of.items():
            outputs[owner].append(output)
        return outputs

    @cached_property
    def composites(self) -> tuple[str, ...]:
        """The objective and the constraints, where they derive from several simulators."""
        names = dict.fromkeys([*self.objectives, *self.constraints])
        return tuple(n for n in names if n in self.layout.derived and n not in self.simulator_of)

    @cached_property
    def _derived_by_owner(self) -> dict[str | None, dict[str, Entry]]:
        found: dict[str | None, dict[str, Entry]] = {}
        for name, expression in self.layout.derived.items():
            found.setdefault(self.simulator_of.get(name), {})[name] = expression
        return found

    def derived_values(self, owner: str | None, known: Mapping[str, Any]) -> Outputs:
        """The derived outputs of one simulator, or with None the composites."""
        values, found = dict(known), {}
        calculator = Values(values)
        for name, expression in self._derived_by_owner.get(owner, {}).items():
            found[name] = values[name] = calculator.of(expression)
        return found

    def needs_of(self, stage: Stage) -> list[Stage]:
        """The stages that must have answered at a point before this one starts there."""
        simulator = self.simulators[stage.simulator]
        needs = []
        for name in simulator.needs:
            need = self.simulators[name]
            if stage.level == simulator.restart_level and need.restart_level is not None:
                needs.append(Stage(name, need.restart_level))
            elif simulator.progressive or stage.level >= len(need.listed_fidelities) - 1:
                needs.append(Stage(name, need.last))
            else:
                needs.append(Stage(name, stage.level))
        return needs

    def start_of(self, stage: Stage) -> Stage:
        """The stage at which a call begins that is to reach this one."""
        levels = self.simulators[stage.simulator].levels_of_call(stage.level)
        return stage if levels[0] == stage.level else Stage(stage.simulator, levels[0])

    @cached_property
    def restart_stages(self) -> dict[Stage, Stage]:
        """Each stage that starts from another design's files, with its simulator's last."""
        levels = (
            (last, self.simulators[last.simulator].restart_level) for last in self.last_stages
        )
        return {Stage(last.simulator, at): last for last, at in levels if at is not None}

    @cached_property
    def restart_of(self) -> dict[Stage, Stage]:
        """The reverse of `restart_stages`."""
        return {last: restart for restart, last in self.restart_stages.items()}

    @cached_property
    def chain_of(self) -> dict[Stage, list[Stage]]:
        """Per stage, all that it needs, also through others: the nearest first."""
        needs = {stage: self.needs_of(stage) for stage in self.stages}
        return {stage: chains.ancestors(needs.__getitem__, stage) for stage in self.stages}

    @cached_property
    def needed(self) -> set[str]:
        """The simulators that others need."""
        return {need for simulator in self.simulators.values() for need in simulator.needs}

    def has_folder(self, simulator: str) -> bool:
        """Whether each of its evaluations runs in a folder of its own."""
        own = self.simulators[simulator]
        has_files = own.needs or own.restart_files or simulator in self.needed
        return bool(own.command or own.fmu or has_files)

    @cached_property
    def stages(self) -> tuple[Stage, ...]:
        return tuple(Stage(name, at) for name, last in self.last_stages for at in range(last + 1))

    @cached_property
    def last_stages(self) -> tuple[Stage, ...]:
        """The stages that verify a point."""
        return tuple(Stage(name, simulator.last) for name, simulator in self.simulators.items())

    @cached_property
    def required(self) -> dict[str, tuple[str, ...]]:
        """Per simulator, its outputs that the objective and the constraints are or use."""
        needed = self.layout.leaves([*self.objectives, *self.constraints])
        owned = self.outputs_of.items()
        return {name: tuple(each for each in outputs if each in needed) for name, outputs in owned}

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
    def expressions(self) -> dict[str, Entry]:
        return self.layout.expressions

    def shown(self, x: Mapping[str, Value]) -> dict[str, Any]:
        """A point as users see it: without its inactive variables, and with vectors as lists."""
        return self.layout.nested(
            {n: v for n, v in self.conditions.active(x).items() if n != "seed"}
        )

    def declared_name(self, simulator: str) -> str:
        """A simulator's name without its case."""
        return self.simulators[simulator].bare(simulator)

    def fidelity_of(self, stage: Stage) -> Value | None:
        """A stage's fidelity, as the study writes it. That of restarts says so."""
        return self.simulators[stage.simulator].fidelities[stage.level]

    def stage_of(self, why: Interruption) -> Stage | None:
        """The stage whose reading ruled a point out, if one did."""
        return None if why.level is None else Stage(self.simulator_of[why.output], why.level)

    def resources_of(self, stage: Stage) -> Resources:
        """What one evaluation of this stage holds."""
        return self.simulators[stage.simulator].resources_at(stage.level)

    @cached_property
    def queued_stages(self) -> tuple[Stage, ...]:
        """The stages whose evaluations are batch jobs."""
        return tuple(stage for stage in self.stages if self.resources_of(stage).queue)

    @cached_property
    def unqueued_stages(self) -> tuple[Stage, ...]:
        return tuple(stage for stage in self.stages if not self.resources_of(stage).queue)

    def check_one_node(self) -> None:
        """Refuse an evaluation on several nodes, in a run that has one."""
        for stage in self.unqueued_stages:
            if (nodes := self.resources_of(stage).nodes) > 1:
                raise InputError(
                    f"it needs {nodes} nodes, and this run has one. Give it a queue, or give a "
                    "cluster's --address.",
                    ["simulators", self.declared_name(stage.simulator), "resources"],
                )

    def check_resources(self, offered: Mapping[str, float]) -> None:
        """Refuse an evaluation that would wait for ever on the one machine of a local run."""
        for stage in self.unqueued_stages:
            for name, amount in self.resources_of(stage).amounts.items():
                if amount > offered.get(name, 0):
                    raise InputError(
                        f"it needs {name} = {amount:g}, and this machine offers "
                        f"{offered.get(name, 0):g}. Ask for less, or give a cluster's --address.",
                        ["simulators", self.declared_name(stage.simulator), "resources"],
                    )

    def expression_values(self, x: Mapping[str, Any]) -> dict[str, float | None]:
        """Each expression's value, moved onto its limit if only rounding puts it outside."""
        values: dict[str, float | None] = {}
        calculator = RoundedValues(x)
        for name, expression in self.expressions.items():
            values[name] = None
            if (outcome := calculator.of(expression)) is not None:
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
