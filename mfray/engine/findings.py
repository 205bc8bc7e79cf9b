"""What a run has found out about its simulators, which changes how its records are read."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Self

from mfray.problem.conditions import Conditions
from mfray.problem.constraints import Constraint
from mfray.problem.problem import Problem
from mfray.problem.variables import Choice
from mfray.problem.written import written
from mfray.records import Stage
from mfray.storage.journal import Journal

_NEGLIGIBLE = 1e-4  # of an output's size, and of how much it varies: scatter that is no noise
_ROUNDING = 1e-12  # of the larger of those
_MARGIN = 100  # times the scatter. One repeat may show only a small part of it
_LEAST_MARGIN = 1e-7  # of the value, where there is any scatter at all


@dataclass(frozen=True)
class Scatter:
    """How far a repeat with another seed has moved an output from its `value`.

    `spread` is how far other designs have moved it.
    """

    difference: float
    value: float
    spread: float

    def is_noise(self, constraint: Constraint | None) -> bool:
        """Whether it is large enough to mislead the search."""
        limits = [each for each in constraint.limits if math.isfinite(each)] if constraint else []
        size = max(abs(each) for each in (self.value, *limits))
        variation = max(self.spread, min((abs(self.value - each) for each in limits), default=0))
        smaller, larger = sorted([size, variation])
        return self.difference > max(_NEGLIGIBLE * smaller, _ROUNDING * larger)

    @property
    def margin(self) -> float:
        """How far any further repeat may be expected to move the output."""
        return max(_MARGIN * self.difference, _LEAST_MARGIN * abs(self.value))


@dataclass
class Findings:
    """Simulators have their declared names. Numbers are those of evaluations."""

    formats: dict[str, list[str]] = field(default_factory=dict)  # that round, by variable
    repeated: list[str] = field(default_factory=list)  # the simulators that were tried for noise
    scatter: dict[str, Scatter] = field(default_factory=dict)  # of each output that has any
    edited_after: dict[str, int] = field(default_factory=dict)  # the last of its earlier versions
    unchecked: list[str] = field(default_factory=list)  # edited, and not run again since
    commented: list[str] = field(default_factory=list)  # of those, with an edit of comments alone
    confirmed: dict[str, list[int]] = field(default_factory=dict)  # of those, by a repeat since
    outdated_until: dict[str, int] = field(default_factory=dict)  # the last with other results
    retried_until: int = 0  # failures up to here are to run again

    @classmethod
    def of(cls, journal: Journal) -> Self:
        """Those that a journal keeps."""
        stored = journal.get("findings", {})
        scatter = {name: Scatter(**each) for name, each in stored.pop("scatter", {}).items()}
        return cls(**stored, scatter=scatter)

    def save(self, journal: Journal) -> None:
        """Have the journal keep them."""
        journal.put("findings", asdict(self))

    def note_edit(self, name: str, after: int, *, are_remarks: bool) -> None:
        """A simulator has changed. If only in what looks like comments, a few calls settle it."""
        self.unchecked = list(dict.fromkeys([*self.unchecked, name]))
        if are_remarks:
            self.commented = list(dict.fromkeys([*self.commented, name]))
        else:
            self.edited_after[name] = after
            self.confirmed.pop(name, None)

    def outdate(self, names: list[str], until: int, problem: Problem) -> None:
        """Set these simulators' readings aside, and with them what was known of their noise."""
        self.outdated_until |= dict.fromkeys(names, until)
        self.unchecked = [name for name in self.unchecked if name not in names]
        self.commented = [name for name in self.commented if name not in names]
        self.repeated = [name for name in self.repeated if name not in names]
        owners = problem.simulator_of
        self.scatter = {
            output: scatter
            for output, scatter in self.scatter.items()
            if output not in owners or problem.declared_name(owners[output]) not in names
        }

    def noisy_simulators(self, problem: Problem) -> dict[str, str]:
        """Those that are noisy and do not say so, each with an output that shows it."""
        found: dict[str, str] = {}
        for name, scatter in self.scatter.items():
            counts = name in problem.constraints or name in problem.objectives
            if counts and scatter.is_noise(problem.constraints.get(name)):
                for simulator in self._sources_of(name, problem):
                    if problem.simulators[simulator].noisy is None:
                        found.setdefault(problem.declared_name(simulator), name)
        return found

    def _sources_of(self, output: str, problem: Problem) -> Iterator[str]:
        """The simulators from which an output's scatter may come."""
        for leaf in sorted(problem.layout.leaves([output]) & self.scatter.keys()):
            yield (owner := problem.simulator_of[leaf])
            for need, _ in problem.chain_of[Stage(owner, 0)]:
                own = problem.outputs_of[need]
                if not own or any(name in self.scatter for name in own):
                    yield need

    def applied_to(self, problem: Problem) -> Problem:
        """The problem as it is searched: on values as they are written, and with margins."""
        narrowed = {
            name: _narrowed(constraint, scatter.margin)
            for name, constraint in problem.constraints.items()
            if (scatter := self.scatter.get(name)) and not scatter.is_noise(constraint)
        }
        if not (narrowed or self.formats):
            return problem
        variables = problem.variables | {
            name: written(name, variable, self.formats[name])
            for name, variable in problem.variables.items()
            if name in self.formats and not isinstance(variable, Choice)
        }
        changes = {"constraints": problem.constraints | narrowed, "variables": variables}
        return problem.model_copy(update=changes | {"conditions": Conditions(variables)})


def _narrowed(constraint: Constraint, margin: float) -> Constraint:
    """With its limits drawn in by the margin. At least half of a band remains."""
    lower, upper = constraint.limits
    margin = min(margin, (upper - lower) / 4)
    slack = (upper - lower) / 2 if constraint.equals is not None else constraint.tolerance or 0.0
    return constraint.model_copy(update={"tolerance": slack - margin})
