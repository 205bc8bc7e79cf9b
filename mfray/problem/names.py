"""A problem's one namespace: vectors, their entries, and their spellings in each case."""

from collections.abc import Iterable, Mapping
from typing import Any

from mfray.errors import InputError, advice, shown
from mfray.problem import schema
from mfray.problem.output_names import not_a_label
from mfray.problem.simulator import Simulator

RESERVED_NAMES = ("input", "results", "fidelity", "seed", "here")
_CASE_VALUE = "a value of cases"
_Sizes = Mapping[str | None, int]  # an output's entries in each case that has it. 0 is one number


def entries_of(name: str, size: int) -> tuple[str, ...]:
    """The names of a vector's entries."""
    return tuple(f"{name}[{at}]" for at in range(size))


def in_case(name: str, case: str | None) -> str:
    """A name as one case spells it."""
    return name if case is None else f"{name}@{case}"


class Names:
    """Every name that a problem has claimed, and the plain ones that it stands for."""

    def __init__(self) -> None:
        self.vectors: dict[str, tuple[str, ...]] = {}
        self.members: dict[str, tuple[str, ...]] = {}  # the plain outputs that a name stands for
        self._count = 0  # of plain outputs
        self.meanings = dict.fromkeys(RESERVED_NAMES, "reserved for a placeholder")
        self.cases: dict[str, tuple[str, ...]] = {}  # of each name that has a value in each
        self.case_values: dict[tuple[str, str], Any] = {}

    def claim(self, name: str, meaning: str, *key: str) -> None:
        """Refuse a name that is taken, under this key of the study."""
        if name in self.meanings:
            raise InputError(f"{shown(name)} is {self.meanings[name]}. Choose another name.", key)
        self.meanings[name] = meaning

    def add_case_values(self, name: str, simulator: Simulator) -> None:
        """Claim the names that its cases give values to."""
        for case, values in simulator.cases.items():
            for key, value in values.items():
                if self.meanings.get(key) != _CASE_VALUE:  # which simulators may share
                    self.claim(key, _CASE_VALUE, "simulators", name, "cases", case, key)
                    self.cases[key] = tuple(simulator.cases)
                self.case_values.setdefault((key, case), value)

    def add_output(
        self, name: str, sizes: _Sizes, meaning: str, key: tuple[str, ...]
    ) -> dict[str | None, tuple[str, ...]]:
        """Claim all the names that it brings, and return its plain outputs by case."""
        self._count += sum(max(size, 1) for size in sizes.values())
        if self._count > schema.MAX_ENTRIES:
            raise schema.too_many("outputs").under(key[0])
        bare = {case: entries_of(name, size) or (name,) for case, size in sizes.items()}
        plain = {case: tuple(in_case(each, case) for each in own) for case, own in bare.items()}
        by_spelling = {name: plain}
        for case, size in sizes.items():
            for entry in bare[case][:size]:
                by_spelling.setdefault(entry, {})[case] = (in_case(entry, case),)
        for spelling, by_case in by_spelling.items():
            every = tuple(each for own in by_case.values() for each in own)
            for case, own in ({None: every} | by_case).items():
                self.claim(full := in_case(spelling, case), meaning, *key)
                self.members[full] = own
            if None not in by_case:
                self.cases[spelling] = tuple(filter(None, by_case))
        if any(sizes.values()):
            self.vectors[name] = max(bare.values(), key=len)
            self.vectors |= {in_case(name, case): own for case, own in plain.items()}
        return plain

    def stem(self, name: str) -> str:
        """The vector that has this entry, or else the name itself."""
        stem = name.rpartition("[")[0]
        return stem if stem in self.vectors else name

    def shorter_in(self, case: str | None, names: Iterable[str]) -> dict[str, tuple[str, ...]]:
        """The entries of those vectors that have fewer measurements in this case than in others."""
        sizes = {n: len(self.vectors[in_case(n, case)]) for n in names if n in self.vectors}
        return {
            n: self.vectors[n][:size] for n, size in sizes.items() if size < len(self.vectors[n])
        }

    def meaning_in(self, name: str, case: str | None) -> float | str:
        """What a name that has cases stands for in one: a number, or a plain output."""
        if case and (name, case) in self.case_values:
            return float(self.case_values[name, case])
        return in_case(name, case)

    def advice_on(self, name: str) -> str:
        """What may have been meant by a name that is no output."""
        stem = name.partition("[")[0]
        if stem in self.vectors and name == f"{stem}[{len(self.vectors[stem])}]":
            return not_a_label(name)
        return advice(name, self.members)
