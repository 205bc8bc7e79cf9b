"""The limits on what a study expands to. A short file can ask for a product of large counts."""

from collections import Counter

from mfray.errors import InputError
from mfray.problem.simulator import Simulator

_SIMULATORS = "simulators, counting each case as one"
_STAGES = "fidelities over all simulators and cases"
_LINKS = "links from a simulator to those before it in a chain, over all cases and fidelities"
_CASE_VALUES = "values of cases, counting those that pass down a chain"
_CONSTRAINTS = "constraints, counting each entry and case"
_OPERATIONS = "operations in expressions, over all entries and cases"
_LIMITS = {
    _SIMULATORS: 10_000,
    _STAGES: 100_000,
    _LINKS: 1_000_000,
    _CASE_VALUES: 2_000_000,
    _CONSTRAINTS: 100_000,
    _OPERATIONS: 5_000_000,
}


class Expansion:
    """Running totals, which raise `InputError` before the work or the memory is spent."""

    def __init__(self) -> None:
        self._totals = Counter[str]()
        self._chains: dict[str, int] = {}  # a bit for each simulator, and for all that it needs

    def add_simulator(self, name: str, simulator: Simulator) -> None:
        """Count one that has the cases and fidelities of its needs, which were counted before."""
        before = 0
        for need in simulator.needs:
            before |= self._chains[need]
        self._chains[name] = before | 1 << len(self._chains)
        cases = max(len(simulator.cases), 1)
        stages = cases * len(simulator.fidelities)
        self._add(_SIMULATORS, cases)
        self._add(_STAGES, stages)
        self._add(_LINKS, stages * before.bit_count())
        self._add(_CASE_VALUES, sum(map(len, simulator.cases.values())))

    def add_constraints(self, count: int) -> None:
        self._add(_CONSTRAINTS, count)

    def add_operations(self, count: int) -> None:
        self._add(_OPERATIONS, count)

    def _add(self, what: str, count: int) -> None:
        self._totals[what] += count
        if self._totals[what] > _LIMITS[what]:
            found = f"with this, the study expands to {self._totals[what]:,} {what}"
            raise InputError(f"{found}. The limit is {_LIMITS[what]:,}.")
