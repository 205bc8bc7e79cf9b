"""From a problem as it is declared to the plain one that the engine works on.

There each entry of a vector is a variable or an output, `t[0]`, and each case a simulator,
`spice@hot`, with outputs such as `gain@hot`.
"""

import math
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from mfray.errors import InputError, advice, shown, under_key
from mfray.problem import chains, schema
from mfray.problem.constraints import Constraint
from mfray.problem.expressions import Expression
from mfray.problem.simulator import Simulator
from mfray.problem.variables import Variable

RESERVED_NAMES = ("input", "results", "fidelity", "seed", "here")
_CASE_VALUE = "a value of cases"
_VECTOR = re.compile(r"([^\[\]]+)\[(\d{1,9})\]")


def _entries(name: str, size: int) -> tuple[str, ...]:
    return tuple(f"{name}[{at}]" for at in range(size))


def _in_case(name: str, case: str | None) -> str:
    return name if case is None else f"{name}@{case}"


class Layout:
    """The plain tables of a problem whose fields are `declared`, and the way back to those."""

    def __init__(self, declared: Mapping[str, Any], objectives: Collection[str]) -> None:
        self.declared = declared
        self.vectors: dict[str, tuple[str, ...]] = {}
        self.members: dict[str, tuple[str, ...]] = {}  # the plain outputs that a name stands for
        self.owners: dict[str, str] = {}  # by plain output, the simulator whose readings have it
        self.derived: dict[str, Expression] = {}  # those without an owner are *composites*
        self.parts: dict[str, tuple[str, ...]] = {}  # of an objective over cases
        self._count = 0  # of plain outputs
        self._meanings = dict.fromkeys(RESERVED_NAMES, "reserved for a placeholder")
        self._cases: dict[str, tuple[str, ...]] = {}  # of each name that has a value in each
        self._case_values: dict[tuple[str, str], Any] = {}
        self.variables = self._variables(declared["variables"])
        for name in declared["uncertain"]:
            self._claim(name, "an uncertain input", "uncertain", name)
        is_noisy = any(simulator.noisy for simulator in declared["simulators"].values())
        self.inputs = (*self.variables, *declared["uncertain"], *["seed"] * is_noisy)
        self.simulators: dict[str, Simulator] = {}
        self._add_simulators({*objectives, *declared["constraints"]})
        for name, text in declared["derived"].items():
            self._add_derived(name, text)
        self.constraints: dict[str, Constraint] = {}
        self.expressions: dict[str, Expression] = {}
        self.families: dict[str, tuple[str, ...]] = {}  # the plain constraints of a declared one
        for name, constraint in declared["constraints"].items():
            with under_key("constraints", name):
                self._add_constraint(name, constraint)

    def _claim(self, name: str, meaning: str, *key: str) -> None:
        if name in self._meanings:
            raise InputError(f"{shown(name)} is {self._meanings[name]}. Choose another name.", key)
        self._meanings[name] = meaning

    def _variables(self, declared: Mapping[str, Variable]) -> dict[str, Variable]:
        if sum(each.size or 1 for each in declared.values()) > schema.MAX_ENTRIES:
            raise schema.too_many("entries").under("variables")
        variables: dict[str, Variable] = {}
        for name, variable in declared.items():
            entries = _entries(name, variable.size or 0)
            for each in (name, *entries):
                self._claim(each, "a variable", "variables", name)
            if entries:
                self.vectors[name] = entries
            variables.update(zip(entries or [name], variable.entries or [variable], strict=True))
        return variables

    def _add_simulators(self, named: Collection[str]) -> None:
        declared = chains.linked(self.declared["simulators"], self.inputs, self.vectors)
        needed = {need for simulator in declared.values() for need in simulator.needs}
        for name, simulator in declared.items():
            key, outputs = ("simulators", name, "outputs"), list[str]()
            if not (given := _outputs(simulator, named)) and name not in needed:
                text = 'missing. Give the names of what it computes, such as ["mass", "stress"].'
                raise InputError(text, key)
            for output, size in given:
                cases = tuple(simulator.cases)
                outputs += self._add_output(output, size, cases, f"an output of {name}", *key)
            for case, values in simulator.cases.items() or [(None, {})]:
                plain = _in_case(name, case)
                if plain in self.simulators:
                    raise InputError("a case of another simulator has this name.", key[:2])
                needs = (_in_case(n, case if declared[n].cases else None) for n in simulator.needs)
                own = tuple(_in_case(output, case) for output in outputs)
                cut = {"cases": {case: values} if case else {}, "needs": tuple(needs)}
                self.simulators[plain] = simulator.model_copy(update=cut | {"outputs": own})
                self.owners |= dict.fromkeys(own, plain)
        for name, simulator in declared.items():
            self._add_case_values(name, simulator)

    def _add_case_values(self, name: str, simulator: Simulator) -> None:
        for case, values in simulator.cases.items():
            for key, value in values.items():
                if self._meanings.get(key) != _CASE_VALUE:  # which simulators may share
                    self._claim(key, _CASE_VALUE, "simulators", name, "cases", case, key)
                    self._cases[key] = tuple(simulator.cases)
                self._case_values.setdefault((key, case), value)

    def _add_output(
        self, name: str, size: int, cases: tuple[str, ...], meaning: str, *key: str
    ) -> tuple[str, ...]:
        """Claim all the names that it brings, and return its entries, or itself."""
        self._count += max(size, 1) * max(len(cases), 1)
        if self._count > schema.MAX_ENTRIES:
            raise schema.too_many("outputs").under(key[0])
        entries = _entries(name, size) or (name,)
        for spelling, own in ({name: entries} | {entry: (entry,) for entry in entries}).items():
            for case in dict.fromkeys([None, *cases]):
                self._claim(full := _in_case(spelling, case), meaning, *key)
                among = [case] if case or not cases else cases
                self.members[full] = tuple(_in_case(entry, c) for c in among for entry in own)
                if size and spelling == name:
                    self.vectors[full] = tuple(_in_case(entry, case) for entry in own)
            if cases:
                self._cases[spelling] = cases
        return entries

    def _parsed(self, text: str, names: Collection[str]) -> list[Expression]:
        """One expression, or one for each entry if it is a vector."""
        vectors = {name: each for name, each in self.vectors.items() if each[0] in names}
        first = Expression(text, names, vectors)
        found = [first, *(Expression(text, names, vectors, at) for at in range(1, first.width))]
        for used in set().union(*(each.variables for each in found)):
            values = self.variables[used].values if used in self.variables else ()
            values += tuple(
                self._case_values.get((used, c)) or 0 for c in self._cases.get(used, ())
            )
            if any(isinstance(value, str) for value in values):
                text = f"{shown(used)} is a choice of strings. Use only numeric variables."
                raise InputError(text)
        return found

    def _add_derived(self, name: str, text: str) -> None:
        with under_key("derived", name):
            found = self._parsed(text, {*self.inputs, *self.members, *self._cases})
            cased = sorted(found[0].variables & self._cases.keys())
            for other in (
                each for each in cased if {*self._cases[each]} != {*self._cases[cased[0]]}
            ):
                text = f"{cased[0]} and {other} have different cases. Name one, as in {other}@CASE."
                raise InputError(text)
        cases = self._cases[cased[0]] if cased else ()
        entries = self._add_output(name, found[0].width, cases, "a derived output", "derived", name)
        for entry, expression in zip(entries, found, strict=True):
            for case in cases or [None]:
                others = {
                    used: float(self._case_values[used, case])
                    if (used, case) in self._case_values
                    else _in_case(used, case)
                    for used in expression.variables & self._cases.keys()
                    if case
                }
                plain = self.derived[_in_case(entry, case)] = expression.substituted(others)
                if owner := self._owner(plain.variables, case):
                    self.owners[_in_case(entry, case)] = owner

    def _owner(self, used: Collection[str], case: str | None) -> str | None:
        """The simulator at whose end all that is known, if there is one."""
        sources = {self.owners.get(name) for name in used if name not in self.inputs}
        candidates = []
        for name, simulator in self.simulators.items():
            known = {name, *chains.ancestors(self.simulators, name)}
            inputs = self.inputs if simulator.inputs is None else simulator.inputs
            is_fit = name in sources if sources else simulator.case == case
            if is_fit and sources <= known and {*used} & {*self.inputs} <= {*inputs}:
                candidates.append((not simulator.outputs, (simulator.costs or [0])[0], name))
        return min(candidates, key=lambda each: each[:2])[2] if candidates else None

    def add_objective(self, name: str, over_cases: str) -> None:
        """Check an objective, and derive it from its cases by this function if it has some."""
        if name not in self.members:
            hint = advice(name, self.members)
            raise InputError(f"{shown(name)} is no simulator's output. {hint}")
        if name in self.vectors:
            remedy = f'Make one number of it under [derived], as in "max({name})".'
            raise InputError(f"{shown(name)} is a vector. {remedy}")
        if name in self._cases:
            parts = self.parts[name] = self.members[name]
            self.derived[name] = Expression(f"{over_cases}(parts)", parts, {"parts": parts})

    def _add_constraint(self, name: str, constraint: Constraint) -> None:
        if constraint.expression is not None:
            if name in self._meanings and name not in RESERVED_NAMES:
                raise InputError("an expression needs a name that no output or variable has.")
            with under_key("expression"):
                found = self._parsed(constraint.expression, self.variables)
            members = _entries(name, found[0].width) or (name,)
            self.expressions.update(zip(members, found, strict=True))
        elif name in self.declared["variables"] or name in self.variables:
            raise InputError("this is a variable. Limit it with bounds, or give an expression.")
        elif not (members := self.members.get(name, ())):
            raise InputError(f"no simulator has this output. {advice(name, self.members)}")
        elif constraint.a_priori and not self.owners.keys() >= {*members}:
            raise InputError("no one simulator gives it. Remove a_priori.", ["a_priori"])
        self.families[name] = members
        for member in members:
            self.constraints[member] = _both(self.constraints.get(member), constraint, member)

    def leaves(self, names: Iterable[str]) -> set[str]:
        """These outputs, with each composite replaced by the outputs that it is made of."""
        found, inputs = set(names), set(self.inputs)
        for name in reversed(self.derived):
            if name in found and name not in self.owners:
                found |= self.derived[name].variables - inputs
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


def _outputs(simulator: Simulator, named: Collection[str]) -> list[tuple[str, int]]:
    """Each output with its size, or 0. Labels such as u[1] and u[2] are names, and no vectors."""
    given = simulator.outputs or tuple(simulator.read)
    matches = [_VECTOR.fullmatch(each) for each in given]
    stems = [match[1] if match else each for each, match in zip(given, matches, strict=True)]
    found, counts = [], Counter(stems)
    for each, match, stem in zip(given, matches, stems, strict=True):
        size = int(match[2]) if match and each not in named and counts[stem] == 1 else 0
        found.append((stem, size) if size > (stem not in named) else (each, 0))
    return found


def _both(first: Constraint | None, second: Constraint, name: str) -> Constraint:
    """One constraint that holds where these two do, such as those on gain and on gain@hot."""
    if first is None:
        return second
    lower, upper = map(lambda pick, *ends: pick(ends), (max, min), first.limits, second.limits)
    if first.expression or first.equals is not None or second.equals is not None or lower >= upper:
        limits = f"{second.describe()} here, and {first.describe()} in another constraint"
        raise InputError(f"{name} is {limits}. Remove one of them.")
    ends = {key: end for key, end in (("min", lower), ("max", upper)) if math.isfinite(end)}
    return Constraint(**ends, a_priori=first.a_priori or second.a_priori)
