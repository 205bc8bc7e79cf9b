"""What the adapters share: a search for one function, whose trials another tool runs.

That tool may hold some variables fixed, run another point than was suggested, run points of its
own, or report a trial twice. So the adapter keeps the trials as they were, and each search is a
view of them that can be built again.
"""

import math
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from mfray.errors import InputNote
from mfray.integrations.adapter.rounding import Rounding
from mfray.integrations.adapter.search import Design, Finished, Outputs, Search
from mfray.problem import schema
from mfray.problem.output_names import as_one_output
from mfray.problem.problem import Problem
from mfray.problem.variables import variable

__all__ = ["Adapter", "Design", "Outputs", "outputs_in", "problem_of"]

_SEARCHES_KEPT = 4  # each for other fixed values
_MOST_SHORT_STEPS = 20  # in a row that are answered without running


def problem_of(
    variables: Mapping[str, Any], maximised: dict[str, bool], limits: dict[str, Any]
) -> Problem:
    """The problem of one external simulator that gives these objectives and limited outputs."""
    outputs = [*map(as_one_output, maximised | limits)]
    keys: dict[str, Any] = {
        "minimize": [name for name, is_so in maximised.items() if not is_so] or None,
        "maximize": [name for name, is_so in maximised.items() if is_so] or None,
        "simulators": {"function": {"external": True, "costs": [1], "outputs": outputs}},
    }
    return Problem(variables=dict(variables), constraints=limits, **keys)


def outputs_in(report: Mapping[str, Any], names: Iterable[str]) -> Outputs:
    """Those of these values that a tool has reported, as y.NAME. With none, it is a failure."""
    outputs = {}
    for name in (name for name in names if name in report):
        value = report[name]
        try:
            outputs[f"y.{name}"] = math.nan if value is None else float(np.asarray(value).item())
        except (TypeError, ValueError):
            raise schema.refuse(value, "a number", name) from None
    return outputs or None


class Adapter:
    """The trials of one problem, under the other tool's keys. It can be copied and pickled.

    `variables` and `limits` are tables as in a study file. `maximised` has each objective.
    """

    def __init__(
        self,
        variables: dict[str, dict[str, Any]],
        maximised: dict[str, bool],
        limits: dict[str, Any],
        seed: int | None,
    ) -> None:
        problem_of(variables, maximised, limits)  # bad input is refused before the first trial
        self._variables, self._maximised, self._limits = variables, maximised, limits
        self._seed = seed
        self._finished: list[Finished] = []
        self._out: dict[Hashable, Design] = {}
        self._rounding = Rounding()
        self._searches: dict[frozenset[tuple[str, Any]], Search] = {}
        self._reported: set[str] = set()  # the outputs that have come, or that a note has missed

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_searches": {}}

    @property
    def out(self) -> Mapping[Hashable, Design]:
        """The trials that have been asked for or announced, and not told."""
        return self._out

    def ask(self, keys: Sequence[Hashable], fixed: Design | None = None) -> list[Design]:
        """A point for each key, or fewer if no more are left. `fixed` values are not searched."""
        if not keys:
            return []
        search = self._search(fixed or {})
        found = search.ask(keys)
        for at, key in enumerate(keys[: len(found)]):
            found[at] = self._new_when_cast(search, key, found[at])
        self._out.update(zip(keys, found, strict=False))
        return [dict(x) for x in found]

    def _new_when_cast(self, search: Search, key: Hashable, x: Design) -> Design:
        """A step too short for the tool's precision is answered from the trial that it repeats."""
        for _ in range(_MOST_SHORT_STEPS):
            cast = self._rounding.cast(x)
            twins = (each for each in self._finished if each.x == cast and not each.is_outdated)
            if cast == x or (twin := next(twins, None)) is None:
                break
            search.answer(key, twin)
            x = next(iter(search.ask([key])), x)
        return x

    def announce(self, key: Hashable, x: Design) -> None:
        """Note that a point which this adapter has not suggested is being evaluated."""
        self._out[key] = dict(x)

    def withdraw(self, key: Hashable) -> None:
        """Forget a trial that will not run."""
        self._out.pop(key, None)

    def tell(
        self, key: Hashable, x: Design, outputs: Outputs, *, is_outdated: bool = False
    ) -> None:
        """Record what ran. Variables that `x` lacks are as they were asked for under this key.

        An outdated trial is of a function that has changed since, and only shows where to begin.
        """
        asked = self._out.pop(key, {})
        x = asked | x
        if outputs is not None:
            self._note_missing(outputs)
        is_second_try = outputs is not None and any(
            each.outputs is None and each.x == x for each in self._finished
        )
        if is_second_try:
            self._finished = [f for f in self._finished if f.outputs is not None or f.x != x]
        if self._rounding.see(asked, x, self._variables) or is_second_try:
            self._searches.clear()
        self._finished.append(Finished(key, x, outputs, is_outdated))

    def _note_missing(self, outputs: Mapping[str, Any]) -> None:
        """A misspelt name would otherwise fail every trial in silence."""
        for name in self._maximised | self._limits:
            if name not in outputs and name not in self._reported:
                text = f"a result has no {name.removeprefix('y.')}, so it cannot be the best."
                warnings.warn(InputNote(f"mfray: {text} Check that name."), stacklevel=1)
            self._reported.add(name)

    def _search(self, fixed: Design) -> Search:
        """The search that holds these values, told of all trials."""
        key = frozenset(fixed.items())
        search = self._searches.pop(key, None) or self._new_search(fixed)
        self._searches[key] = search  # the latest is last
        if len(self._searches) > _SEARCHES_KEPT:
            del self._searches[next(filter(None, self._searches))]
        search.catch_up(self._finished, self._out)
        return search

    def _new_search(self, fixed: Design) -> Search:
        tables = {name: self._rounding.table(name, each) for name, each in self._variables.items()}
        for name, value in fixed.items():
            is_whole = tables[name].get("type") == "integer" and value % 1 == 0
            when = tables[name].get("when", {})
            tables[name] = {"fixed": int(value) if is_whole else value, "when": when}
        search = Search(problem_of(tables, self._maximised, self._limits), self._seed)
        best = min(filter(search.can_rank, self._finished), key=search.rank, default=None)
        if best is None or search.point_of(best) is not None:
            return search
        # The best trial is outside this space, but it shows where to begin.
        start = best.x
        if fixed and not any(map(search.point_of, self._finished)):
            start = self._next_without_fixing() or start
        for name in (tables.keys() - fixed.keys()) & start.keys():
            tables[name] = tables[name] | {"start": _nearest(tables[name], start[name])}
        return Search(problem_of(tables, self._maximised, self._limits), self._seed)

    def _next_without_fixing(self) -> Design | None:
        """So the free variables move on even where each trial fixes the others at new values."""
        search = self._new_search({})
        search.catch_up(self._finished, self._out)
        return next(iter(search.ask([None])), None)


def _nearest(table: dict[str, Any], value: Any) -> Any:
    kind = variable(table)
    is_value = isinstance(value, str) or (value is not None and math.isfinite(value))
    return kind.value_at(kind.coordinate_of(value)) if is_value and kind.fixed is None else None
