"""From a problem as it is declared to the plain one that the engine works on.

There each entry of a vector is a variable or an output, `t[0]`, and each case a simulator,
`spice@hot`, with outputs such as `gain@hot`.
"""

import math
from collections import ChainMap
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from mfray.errors import InputError, advice, shown, under_key
from mfray.problem import chains, fit, schema
from mfray.problem.constraints import Constraint
from mfray.problem.expansion import Expansion
from mfray.problem.expressions import Expression
from mfray.problem.measurements import Measurements
from mfray.problem.names import RESERVED_NAMES, Names, entries_of, in_case
from mfray.problem.operations import Entry, Reduction
from mfray.problem.output_names import declared_outputs
from mfray.problem.ownership import Ownership
from mfray.problem.simulator import Simulator
from mfray.problem.variables import Variable


class Layout:
    """The plain tables of a problem whose fields are `declared`, and the way back to those."""

    def __init__(self, declared: Mapping[str, Any]) -> None:
        self.declared, self._names = declared, Names()
        self.vectors, self.members = self._names.vectors, self._names.members
        self.owners: dict[str, str] = {}  # by plain output, the simulator whose readings have it
        self.derived: dict[str, Entry] = {}  # those without an owner are *composites*
        self.parts: dict[str, tuple[str, ...]] = {}  # of an objective over cases
        self.fitted: dict[str, fit.Fitted] = {}
        self.fit_groups: list[fit.Group] = []
        self._sized_by_fit: set[str] = set()
        self._size = Expansion()
        self.variables = self._variables(declared["variables"])
        self._vector_variables = dict(self.vectors)
        for name in declared["uncertain"]:
            self._names.claim(name, "an uncertain input", "uncertain", name)
        self.inputs: tuple[str, ...] = (*self.variables, *declared["uncertain"])
        if any(simulator.noisy for simulator in declared["simulators"].values()):
            self.inputs += ("seed",)
        self.simulators: dict[str, Simulator] = {}
        self._add_simulators()
        ownership = Ownership(self.simulators, self.inputs, self.owners)
        tables: list[dict[str, Any]] = [dict.fromkeys(self.inputs), self.members, self._names.cases]
        for name, text in declared["derived"].items():
            self._add_derived(name, text, ChainMap(*reversed(tables)), ownership)
        if declared["fit"]:
            self._add_fit(ownership)
        self.constraints: dict[str, Constraint] = {}
        self.expressions: dict[str, Entry] = {}
        self.families: dict[str, tuple[str, ...]] = {}  # the plain constraints of a declared one
        for name, constraint in declared["constraints"].items():
            with under_key("constraints", name):
                self._add_constraint(name, constraint)

    def _variables(self, declared: Mapping[str, Variable]) -> dict[str, Variable]:
        if sum(each.size or 1 for each in declared.values()) > schema.MAX_ENTRIES:
            raise schema.too_many("entries").under("variables")
        variables: dict[str, Variable] = {}
        for name, variable in declared.items():
            entries = entries_of(name, variable.size or 0)
            for each in (name, *entries):
                self._names.claim(each, "a variable", "variables", name)
            if entries:
                self.vectors[name] = entries
            variables.update(zip(entries or [name], variable.entries or [variable], strict=True))
        return variables

    def _add_simulators(self) -> None:
        declared = chains.linked(self.declared["simulators"], self.inputs, self.vectors)
        declared = chains.with_restart_levels(declared)
        needed = {need for simulator in declared.values() for need in simulator.needs}
        for name, simulator in declared.items():
            key, cases = ("simulators", name, "outputs"), tuple(simulator.cases)
            outputs: dict[str | None, list[str]] = {case: [] for case in cases or [None]}
            with under_key(*key):
                given = declared_outputs(simulator.declarations, self._names.meanings)
            if not given and name not in needed:
                text = 'missing. Give the names of what it computes, such as ["mass", "stress"].'
                raise InputError(text, key)
            for output, size in given:
                measured = None if size else fit.sizes_of(output, cases, self.declared["fit"])
                self._sized_by_fit.update([output] if measured else [])
                sizes = measured or dict.fromkeys(outputs, size)
                for case, own in self._names.add_output(
                    output, sizes, f"an output of {name}", key
                ).items():
                    outputs[case] += own
            # A key of `read` may declare a vector, as u[3] does. Its rule is that of u.
            keys = {f"{output}[{size}]": output for output, size in given if size}
            read = {keys.get(key, key): rule for key, rule in simulator.read.items()}
            for case, values in simulator.cases.items() or [(None, {})]:
                plain = in_case(name, case)
                if plain in self.simulators:
                    raise InputError("a case of another simulator has this name.", key[:2])
                needs = (in_case(n, case if declared[n].cases else None) for n in simulator.needs)
                own = tuple(outputs[case])
                cut = {"cases": {case: values} if case else {}, "needs": tuple(needs)}
                self.simulators[plain] = simulator.model_copy(
                    update=cut | {"outputs": own, "read": read}
                )
                self.owners |= dict.fromkeys(own, plain)
        for name, simulator in declared.items():
            self._names.add_case_values(name, simulator)

    def _check_numeric(self, names: Iterable[str]) -> None:
        for used in names:
            values = self.variables[used].values if used in self.variables else ()
            values += tuple(
                self._names.case_values.get((used, c)) or 0 for c in self._names.cases.get(used, ())
            )
            if any(isinstance(value, str) for value in values):
                text = f"{shown(used)} is a choice of strings. Use only numeric variables."
                raise InputError(text)

    def _add_derived(
        self, name: str, text: str, names: Collection[str], ownership: Ownership
    ) -> None:
        with under_key("derived", name):
            expression = Expression(text, names, self.vectors)
            self._size.add_operations(operations := expression.program.operations)
            self._check_numeric(used := expression.program.variables)
            cased = sorted(each for each in used if each in self._names.cases)
            stems = {stem: self._names.cases[stem] for stem in map(self._names.stem, cased)}
            first, cases = next(iter(stems.items()), ("", ()))
            for other in (stem for stem, own in stems.items() if {*own} != {*cases}):
                text = f"{first} and {other} have different cases. Name one, as in {other}@CASE."
                raise InputError(text)
            self._size.add_operations(operations * len(cases[1:]))
            by_case: dict[str | None, Expression] = {}
            for case in cases or [None]:
                shorter = self._names.shorter_in(case, stems)
                by_case[case] = (
                    Expression(text, names, self.vectors | shorter) if shorter else expression
                )
        sizes = {case: each.width for case, each in by_case.items()}
        for case, own in self._names.add_output(
            name, sizes, "a derived output", ("derived", name)
        ).items():
            found = by_case[case].entries(
                {each: self._names.meaning_in(each, case) for each in cased}
            )
            for plain, entry in zip(own, found, strict=True):
                self._derive(plain, entry, ownership.owner(entry, case))

    def _derive(self, name: str, entry: Entry, owner: str | None) -> None:
        self.derived[name] = entry
        if owner:
            self.owners[name] = owner

    def _add_fit(self, ownership: Ownership) -> None:
        for key, measurements in self.declared["fit"].items():
            with under_key("fit", key):
                self.fitted[key] = self._fitted(key, measurements)
        parameters = sum(
            each.fixed is None and len(each.values) != 1 for each in self.variables.values()
        )
        with under_key("fit"):
            self.fit_groups = fit.groups_of([*self.fitted.values()], parameters)
        if fit.MISFIT in self._names.meanings:
            text = (
                f"its objective is named {fit.MISFIT}, which is {self._names.meanings[fit.MISFIT]}."
            )
            raise InputError(f"{text} Choose another name for that.", ["fit"])
        self._names.add_output(fit.MISFIT, {None: 0}, "the objective of the fit", ("fit",))
        entry = fit.misfit(self.fit_groups)
        self._derive(fit.MISFIT, entry, ownership.owner(entry, None))

    def _fitted(self, key: str, measurements: Measurements) -> fit.Fitted:
        if key not in self.members:
            whole = (
                n for n in self.members if self._names.stem(bare := n.partition("@")[0]) == bare
            )
            raise InputError(f"no simulator has this output. {advice(key, whole)}")
        if key in self._names.cases:
            example = shown(f"{key}@{self._names.cases[key][0]}")
            raise InputError(
                f"it has cases. Give each its own measurements, as in [fit.{example}]."
            )
        sets_size = key.partition("@")[0] in self._sized_by_fit
        return fit.fitted_to(key, measurements, self.members[key], sets_size=sets_size)

    def add_objective(self, name: str, over_cases: str) -> None:
        """Check an objective, and derive it from its cases by this function if it has some."""
        if name not in self.members:
            raise InputError(
                f"{shown(name)} is no simulator's output. {self._names.advice_on(name)}"
            )
        if name in self.vectors:
            remedy = f'Make one number of it under [derived], as in "max({name})".'
            raise InputError(f"{shown(name)} is a vector. {remedy}")
        if name in self._names.cases:
            parts = self.parts[name] = self.members[name]
            self.derived[name] = Expression(f"{over_cases}(parts)", parts, {"parts": parts})

    def _add_constraint(self, name: str, constraint: Constraint) -> None:
        if constraint.expression is not None:
            if name in self._names.meanings and name not in RESERVED_NAMES:
                raise InputError("an expression needs a name that no output or variable has.")
            with under_key("expression"):
                found = Expression(constraint.expression, self.variables, self._vector_variables)
                self._size.add_operations(found.program.operations)
                self._check_numeric(found.program.variables)
            members = entries_of(name, found.width) or (name,)
            self.expressions.update(zip(members, found.entries(), strict=True))
        elif name in self.declared["variables"] or name in self.variables:
            raise InputError("this is a variable. Limit it with bounds, or give an expression.")
        elif not (members := self.members.get(name, ())):
            raise InputError(f"no simulator has this output. {self._names.advice_on(name)}")
        elif constraint.a_priori and not self.owners.keys() >= {*members}:
            raise InputError("no one simulator gives it. Remove a_priori.", ["a_priori"])
        self._size.add_constraints(len(members))
        self.families[name] = members
        for member in members:
            self.constraints[member] = _both(self.constraints.get(member), constraint, member)

    def leaves(self, names: Iterable[str]) -> set[str]:
        """These outputs, with each composite replaced by the outputs that it is made of."""
        found, seen = set(names), set[Reduction]()
        for name in reversed(self.derived):
            if name in found and name not in self.owners:
                own, reductions = self.derived[name].parts
                found.update(own, *(each.variables for each in reductions if each not in seen))
                seen.update(reductions)
        return found & self.owners.keys()

    def nested(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The values with each vector as one list, in the place of its entries."""
        if not self.vectors:
            return dict(values)
        vector_of = {entry: name for name, entries in self.vectors.items() for entry in entries}
        names = dict.fromkeys(vector_of.get(name, name) for name in values)
        return {
            name: [*map(values.get, self.vectors[name])] if name in self.vectors else values[name]
            for name in names
        }

    def flat(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The reverse of `nested`."""
        flat: dict[str, Any] = {}
        for name, value in values.items():
            if name in self.vectors:
                flat.update(zip(self.vectors[name], value, strict=True))
            else:
                flat[name] = value
        return flat


def _both(first: Constraint | None, second: Constraint, name: str) -> Constraint:
    """One constraint that holds where these two do, such as those on gain and on gain@hot."""
    if first is None:
        return second
    lower, upper = max(first.limits[0], second.limits[0]), min(first.limits[1], second.limits[1])
    if first.expression or first.equals is not None or second.equals is not None or lower >= upper:
        limits = f"{second.describe()} here, and {first.describe()} in another constraint"
        raise InputError(f"{name} is {limits}. Remove one of them.")
    ends = {key: end for key, end in (("min", lower), ("max", upper)) if math.isfinite(end)}
    keys: dict[str, Any] = ends | {"a_priori": first.a_priori or second.a_priori}
    return Constraint(**keys)
