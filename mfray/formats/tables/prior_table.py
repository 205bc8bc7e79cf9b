"""A table of earlier results as prior points, in the terms of the present study."""

import math
import statistics
from collections import Counter, defaultdict
from dataclasses import dataclass

from mfray.errors import InputError, shown
from mfray.formats.tables import statuses
from mfray.formats.tables.columns import Columns
from mfray.formats.tables.export import RESTARTED_FROM
from mfray.formats.tables.labels import Labels
from mfray.problem.problem import Problem
from mfray.problem.variables import Choice, Integer, Real
from mfray.records import PriorPoint, Stage, Value
from mfray.tables import numerals
from mfray.tables.sheet import Sheet
from mfray.tables.text import folded, is_missing

_ROUNDING = 1e-9
_REASONS = 30  # listed in a note


class _Skip(Exception):
    """A row cannot be used. The text completes "3 rows ..."."""


@dataclass
class _Row:
    where: str
    x: dict[str, Value]
    outputs: dict[str, dict[str, float]]  # by simulator; empty for one that failed
    fidelity: str
    cost: float
    has_other_constants: bool


class ReasonCounts:
    """Counts by reason, each with its first place."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._first: dict[str, str] = {}

    def add(self, reason: str, where: str) -> None:
        """Count one more case of `reason`."""
        self.counts[reason] += 1
        self._first.setdefault(reason, where)

    def __str__(self) -> str:
        listed = [
            f"{count} {reason} ({'first: ' if count > 1 else ''}{self._first[reason]})"
            for reason, count in self.counts.most_common()
        ]
        return "; ".join(listed if len(listed) <= _REASONS else [*listed[:_REASONS], "and more"])


class PriorTable:
    """A table's rows as `prior_points`, in order. Every row is among `used` or `skipped`."""

    def __init__(self, sheet: Sheet, columns: Columns, problem: Problem) -> None:
        self._sheet, self._columns, self._problem = sheet, columns, problem
        self.skipped, self.unreadable = ReasonCounts(), ReasonCounts()
        self.stand_ins: list[str] = []  # sentences on what was taken for what
        self._constants = problem.constants
        choices = {n: each for n, each in problem.variables.items() if isinstance(each, Choice)}
        self._choices = {name: Labels(each.values) for name, each in choices.items()}
        for name in problem.inputs:
            is_conditional = name in problem.variables and problem.variables[name].when
            if name not in (*self._constants, "seed") and not is_conditional:
                columns.require(name)
        self._supports = {n: each.quantiles([0, 1]) for n, each in problem.uncertain.items()}
        self._marks = self._decimal_marks()
        self.used = 0
        self.prior_points = self._prior_points(self._at_fixed_values(self._rows()))

    def _decimal_marks(self) -> dict[int, set[str]]:
        columns = self._columns.inputs | self._columns.outputs
        marks = {
            index: numerals.marks_shown(row[index] for _, row in self._sheet.rows if row[index:])
            for name, index in columns.items()
            if name not in self._choices
        }
        anywhere = set().union(*marks.values())
        return {index: own or anywhere for index, own in marks.items()}

    def _rows(self) -> list[_Row]:
        rows = []
        for where, cells in self._sheet.rows:
            try:
                rows.append(self._row(where, defaultdict(str, enumerate(cells))))
            except _Skip as skip:
                self.skipped.add(str(skip), where)
            except InputError as error:
                raise InputError(f"{where}: {error.text}") from None
        return rows

    def _row(self, where: str, cells: dict[int, str]) -> _Row:
        problem, columns = self._problem, self._columns
        titles = ("status", "simulator", "fidelity", "cost")
        status, simulator, fidelity, cost = (cells[columns.others.get(t, -1)] for t in titles)
        if folded(status) in statuses.UNFINISHED:
            raise _Skip("cancelled or lost")
        if cells[columns.others.get(RESTARTED_FROM, -1)].strip():
            raise _Skip("restarted from another design")
        x = self._point(cells)
        if barred := problem.unrelaxable_violations(problem.expression_values(x)):
            raise _Skip(f"excluded by {barred[0]}")
        has_failed = folded(status) in statuses.FAILED
        outputs = {} if has_failed else self._outputs(where, cells)
        if outputs and folded(status) not in ("", *statuses.ANSWERED):
            raise _Skip(f"with the unknown status {shown(status.strip())}")
        known = {name: value for each in outputs.values() for name, value in each.items()}
        for owner, own in outputs.items():
            derived = problem.derived_values(owner, x | known)
            own.update((name, value) for name, value in derived.items() if value is not None)
        if not outputs and (has_failed or (simulator.strip() and columns.outputs)):
            named = Labels(problem.simulators).find(simulator)
            if named and not (has_failed or problem.simulators[str(named)].outputs):
                raise _Skip("of a simulator that has no outputs")
            owners = problem.simulators if not simulator.strip() else filter(None, [named])
            outputs = {str(name): {} for name in owners}
            if not outputs:
                raise _Skip("of another simulator")
        differs = any(self._differs(name, cells) for name in self._constants)
        cost_value = min(numerals.possible_values(cost).values(), default=math.nan)
        return _Row(where, x, outputs, fidelity.strip(), cost_value, differs)

    def _point(self, cells: dict[int, str]) -> dict[str, Value]:
        """An inactive variable's cell may hold anything."""
        x, skips, conditions = self._constants | {"seed": 0}, {}, self._problem.conditions
        for name in (name for name in self._problem.inputs if name not in x):
            try:
                x[name] = self._input(name, cells)
            except _Skip as skip:
                skips[name] = skip
        for name in (name for name in skips if name not in conditions.inactive(x)):
            self._columns.require(name)
            raise skips[name]
        x = conditions.canonical(x)
        return {name: x[name] for name in self._problem.inputs}

    def _number(self, index: int, cells: dict[int, str]) -> float | None:
        return numerals.number(cells[index], self._marks[index], self._sheet.separator)

    def _differs(self, name: str, cells: dict[int, str]) -> bool:
        index = self._columns.inputs.get(name, -1)
        if not cells[index].strip():
            return False
        if name in self._choices:
            return self._choices[name].find(cells[index]) is None
        value = self._number(index, cells)
        return value is None or not math.isclose(value, float(self._constants[name]), rel_tol=1e-6)

    def _input(self, name: str, cells: dict[int, str]) -> Value:
        if (index := self._columns.inputs.get(name)) is None:
            raise _Skip(f"with no column for {name}")
        if name in self._choices:
            if (choice := self._choices[name].find(cells[index])) is None:
                raise _Skip(f"with no choice of {name}")
            return choice
        value = self._number(index, cells)
        if value is None or not math.isfinite(value):
            raise _Skip(f"with no number for {name}")
        if name in self._supports:
            if not self._supports[name][0] <= value <= self._supports[name][1]:
                raise _Skip(f"outside the distribution of {name}")
            return value
        variable = self._problem.variables[name]
        assert isinstance(variable, Real | Integer)
        inside = min(max(value, variable.ends[0]), variable.ends[1])
        if not math.isclose(value, inside, rel_tol=_ROUNDING) or abs(value) > 1e150:
            raise _Skip(f"outside the bounds of {name}")
        allowed = variable.value_at(variable.coordinate_of(inside))
        if abs(allowed - inside) > 1e-6 * (abs(allowed) if variable.values else variable.step or 1):
            raise _Skip(f"off the steps of {name}")
        return allowed

    def _outputs(self, where: str, cells: dict[int, str]) -> dict[str, dict[str, float]]:
        outputs: dict[str, dict[str, float]] = {}
        for name, index in self._columns.outputs.items():
            value, owner = self._number(index, cells), self._problem.simulator_of[name]
            if value is None:
                self.unreadable.add(f"of {name}", f"{shown(cells[index])} in {where}")
            elif not is_missing(value, self._problem.simulators[owner].missing_above):
                outputs.setdefault(owner, {})[name] = value
        return outputs

    def _at_fixed_values(self, rows: list[_Row]) -> list[_Row]:
        if rows and all(row.has_other_constants for row in rows):
            self.stand_ins.append("No row has this study's fixed values, so all are given them.")
            return rows
        for row in rows:
            if row.has_other_constants:
                self.skipped.add("with another value of a fixed variable", row.where)
        return [row for row in rows if not row.has_other_constants]

    def _levels(self, name: str, rows: list[_Row]) -> dict[str, int]:
        """The level that each fidelity in the table stands for, if any."""
        simulators = self._problem.simulators
        own, labels = simulators[name], Labels(simulators[name].fidelities)
        costs: defaultdict[str, list[float]] = defaultdict(list)
        for row in rows:
            if name in row.outputs:
                costs[row.fidelity] += [row.cost] if row.outputs[name] else []
        is_for_others = len(simulators) > 1 and "simulator" not in self._columns.others
        has_cheaper = {key for key, each in simulators.items() if each.last > each.first}
        if is_for_others and has_cheaper and name not in has_cheaper:
            return dict.fromkeys(costs, own.last)
        levels = {"": own.last}
        for text in costs:
            if (fidelity := labels.find(text)) is not None:
                levels[text] = own.fidelities.index(fidelity)
        means = {text: statistics.median(each) for text, each in costs.items() if each}
        is_ranked = len(means) == 1 or all(map(math.isfinite, means.values()))
        if means and is_ranked and not any(levels.get(text) == own.last for text in means):
            dearest = max(means, key=means.__getitem__)
            if dearest not in levels:
                levels[dearest] = own.last
                self.stand_ins.append(f"Fidelity {dearest} stands in for the last one of {name}.")
        return levels

    def _prior_points(self, rows: list[_Row]) -> list[PriorPoint]:
        levels = {name: self._levels(name, rows) for name in self._problem.simulators}
        outputs_at: dict[tuple[tuple[Value, ...], Stage | None], dict[str, float]] = {}
        for row in rows:
            values = tuple(row.x.values())
            known = [name for name in row.outputs if row.fidelity in levels[name]]
            stages = {Stage(name, levels[name][row.fidelity]): row.outputs[name] for name in known}
            for stage, outputs in stages.items():
                earlier = outputs_at.get((values, stage), {})
                outputs_at[values, stage] = outputs and earlier | outputs
            if not row.outputs:
                outputs_at[values, None] = {}
            if row.outputs and not any(row.outputs.values()):
                self.skipped.add("failed", row.where)
            elif row.outputs and not stages:
                self.skipped.add("at a fidelity that this study lacks", row.where)
            else:
                self.used += 1
        # A failure is kept only beside an answer, where it shows what a fidelity is worth.
        answered = {values for (values, _), outputs in outputs_at.items() if outputs}
        return [
            PriorPoint(values, stage, outputs)
            for (values, stage), outputs in outputs_at.items()
            if (values in answered) == (stage is not None)
        ]
