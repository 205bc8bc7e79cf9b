"""Which simulator's readings hold a derived output."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from mfray.problem import chains
from mfray.problem.operations import Entry, Reduction
from mfray.problem.simulator import Simulator


class _Uses(NamedTuple):
    sources: frozenset[str | None]  # the simulators of its outputs, and None for a composite
    inputs: frozenset[str]


class Ownership:
    """Finds the owners of expressions. `owners` has those of the outputs so far, and may grow."""

    def __init__(
        self,
        simulators: Mapping[str, Simulator],
        inputs: Collection[str],
        owners: Mapping[str, str],
    ) -> None:
        self._simulators, self._inputs, self._owners = simulators, set(inputs), owners
        self._positions = {name: at for at, name in enumerate(simulators)}
        self._by_case: defaultdict[str | None, list[str]] = defaultdict(list)
        for name in sorted(simulators, key=self._preference):
            self._by_case[simulators[name].case].append(name)
        # The entries of a vector share their reductions, and mostly their simulator.
        self._uses: dict[Reduction, _Uses] = {}
        self._known: dict[str, set[str | None]] = {}
        self._given: dict[str, frozenset[str]] = {}
        self._gets: dict[tuple[str, frozenset[str]], bool] = {}

    def owner(self, expression: Entry, case: str | None) -> str | None:
        """The simulator at whose end all that it uses is known, if there is one."""
        own, reductions = expression.parts
        for each in reductions:
            if each not in self._uses:
                self._uses[each] = self._uses_of(each.variables)
        uses = [self._uses_of(own), *(self._uses[each] for each in reductions)]
        sources = frozenset[str | None]().union(*(each.sources for each in uses))
        if None in sources:
            return None
        candidates = sorted(filter(None, sources), key=self._preference) or self._by_case[case]
        for name in candidates:
            if self._follows(name, sources) and all(self._has(name, each.inputs) for each in uses):
                return name
        return None

    def _preference(self, name: str) -> tuple[bool, float, int]:
        simulator = self._simulators[name]
        return not simulator.outputs, (simulator.costs or [0])[0], self._positions[name]

    def _uses_of(self, names: Iterable[str]) -> _Uses:
        inputs = frozenset(name for name in names if name in self._inputs)
        return _Uses(frozenset(self._owners.get(n) for n in names if n not in inputs), inputs)

    def _follows(self, name: str, sources: frozenset[str | None]) -> bool:
        if name not in self._known:
            before = chains.ancestors(lambda each: self._simulators[each].needs, name)
            self._known[name] = {name, *before}
        return sources <= self._known[name]

    def _has(self, name: str, inputs: frozenset[str]) -> bool:
        if (given := self._simulators[name].inputs) is None:
            return True
        if name not in self._given:
            self._given[name] = frozenset(given)
        if (name, inputs) not in self._gets:
            self._gets[name, inputs] = inputs <= self._given[name]
        return self._gets[name, inputs]
