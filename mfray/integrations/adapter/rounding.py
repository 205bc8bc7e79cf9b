"""Finding out that a tool rounds a variable, so that the search keeps to the values that run."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

_LEAST_EVIDENCE = 3  # different rounded values
_FINEST_STEP = 1e-9  # of a range. The search takes no smaller steps, so a finer grid does no harm


class Rounding:
    """Off the grid, ever more suggestions would be rounded to the same point."""

    def __init__(self) -> None:
        self._ran: defaultdict[str, set[float]] = defaultdict(set)
        self._largest_change: defaultdict[str, float] = defaultdict(float)
        self._decimals: dict[str, int | None] = {}
        self._single: set[str] = set()  # the variables that are cast to single precision

    def see(
        self, asked: Mapping[str, Any], ran: Mapping[str, Any], tables: Mapping[str, Any]
    ) -> bool:
        """Take in a suggestion and what ran for it. Says whether any variable's grid changes."""
        before = {name: self.table(name, tables[name]) for name in asked if name in tables}
        for name in before:
            if _is_continuous(tables[name]) and 0 < abs(ran[name] - asked[name]) < math.inf:
                if ran[name] == _as_single(asked[name]):
                    self._single.add(name)
                self._ran[name].add(ran[name])
                change = max(self._largest_change[name], abs(ran[name] - asked[name]))
                self._largest_change[name] = change
                self._decimals[name] = _decimals(self._ran[name], change)
        return any(self.table(name, tables[name]) != table for name, table in before.items())

    def cast(self, x: Mapping[str, Any]) -> dict[str, Any]:
        """A suggestion in the precision in which it would run, for which no grid can stand."""
        return {name: _as_single(v) if name in self._single else v for name, v in x.items()}

    def table(self, name: str, table: dict[str, Any]) -> dict[str, Any]:
        """A variable's table, with the grid that it has been rounded to, if any."""
        if (decimals := self._decimals.get(name)) is None:
            return table
        step, (lower, upper) = 10.0**-decimals, table["bounds"]
        if not _FINEST_STEP * (upper - lower) < step <= (upper - lower) / 2:
            return table
        first, last = math.ceil(lower / step - 1e-9), math.floor(upper / step + 1e-9)
        bounds = [round(first * step, decimals), round(last * step, decimals)]
        return table | {"bounds": bounds, "step": round(step, decimals), "start": None}


def _as_single(value: float) -> float:
    with np.errstate(over="ignore"):
        return float(np.float32(value))


def _is_continuous(table: Mapping[str, Any]) -> bool:
    return "bounds" in table and table.get("type") != "integer" and not table.get("step")


def _decimals(values: set[float], largest_change: float) -> int | None:
    """The most decimals that could explain so large a change, if all the values have no more."""
    decimals = math.ceil(-math.log10(largest_change)) - 1
    fits = all(math.isclose(round(each, decimals), each, rel_tol=1e-14) for each in values)
    return decimals if fits and len(values) >= _LEAST_EVIDENCE else None
