"""One optimiser, which follows an adapter's trials as far as they lie in its space."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mfray.external.optimizer import Optimizer, Trial
from mfray.problem.problem import Problem
from mfray.problem.variables import Choice, Variable

Design = dict[str, Any]
Outputs = dict[str, float] | None  # None for a failure

_NEARBY = 0.01  # of each range: a point that ran this near to the suggested one can stand for it
_SINGLE_PRECISION = 1e-6  # a value that is this close to an allowed one has only been cast


@dataclass(frozen=True)
class Finished:
    """A trial, with the point that ran."""

    key: Hashable
    x: Design
    outputs: Outputs
    is_outdated: bool = False


class Search:
    """It is told nothing until it is asked, so an adapter may keep several at little cost."""

    def __init__(self, problem: Problem, seed: int | None) -> None:
        self._problem, self._optimizer = problem, Optimizer(problem, seed=seed)
        self._seen = 0  # of the finished trials
        self._out: dict[Hashable, Design] = {}
        self._trials: dict[Hashable, Trial] = {}  # for those of them that lie in this space
        self._recorded: set[frozenset[Any]] = set()
        self._passed_over: set[frozenset[Any]] = set()  # suggested, and not run

    def ask(self, keys: Sequence[Hashable]) -> list[Design]:
        """A point for each key, or fewer."""
        trials = self._optimizer.ask(len(keys))
        for key, trial in zip(keys, trials, strict=False):
            self._trials[key], self._out[key] = trial, trial.x
        return [trial.x for trial in trials]

    def answer(self, key: Hashable, twin: Finished) -> None:
        """End the trial under this key with the result of one that has run in its place."""
        self._out.pop(key, None)
        self._record(twin, self._trials.pop(key, None))

    def catch_up(self, finished: list[Finished], out: Mapping[Hashable, Design]) -> None:
        """Take in what has ended, has been withdrawn and has begun since the last call."""
        for each in finished[self._seen :]:
            self._out.pop(each.key, None)
            self._record(each, self._trials.pop(each.key, None))
            self._seen += 1
        for key in [key for key, x in self._out.items() if out.get(key) != x]:
            del self._out[key]
            if trial := self._trials.pop(key, None):
                self._optimizer.abandon(trial.id)
        for key, x in out.items():
            if key not in self._trials and (point := self._point_at(x)) is not None:
                self._out[key] = x
                if self._is_new(point) and (trial := self._optimizer.announce(point)):
                    self._trials[key] = trial

    def point_of(self, trial: Finished) -> Design | None:
        """Where the trial counts in this search, if it does."""
        return None if trial.is_outdated else self._point_at(trial.x)

    def _point_at(self, x: Design) -> Design | None:
        """The active variables, or None if any of them is missing or outside this space."""
        variables = self._problem.variables
        point = {name: _allowed(each, x.get(name)) for name, each in variables.items()}
        active = self._problem.conditions.active(point)
        return None if None in active.values() else active

    def can_rank(self, trial: Finished) -> bool:
        """Whether it has a number for every output."""
        outputs = trial.outputs or {}
        return all(math.isfinite(outputs.get(name, math.nan)) for name in self._problem.outputs)

    def rank(self, trial: Finished) -> tuple[float, float]:
        """Lower for a better trial: by its violation, and then by the first objective."""
        problem, outputs = self._problem, trial.outputs or {}
        return problem.violation(outputs), problem.sign * outputs[problem.objective]

    def _is_new(self, point: Design) -> bool:
        is_out = any(each.x == point for each in self._trials.values())
        return not is_out and frozenset(point.items()) not in self._recorded

    def _record(self, finished: Finished, trial: Trial | None) -> None:
        point, outputs = self.point_of(finished), None
        if finished.outputs is not None:
            outputs = {name: finished.outputs.get(name) for name in self._problem.outputs}
        if twins := [key for key, each in self._trials.items() if each.x == point]:
            # It is also out under another key, which need not be waited for.
            self._optimizer.tell_all({self._trials.pop(twins[0]).id: outputs})
        elif point is not None and self._is_new(point):
            if trial is None:
                self._optimizer.add(point, outputs)
            else:
                changed = None if point == trial.x else point
                self._optimizer.tell(trial.id, outputs, failed=outputs is None, x=changed)
            trial = None
        if point is not None:
            self._recorded.add(frozenset(point.items()))
        if trial is not None:
            self._end_without_news(trial, finished.x, outputs)

    def _end_without_news(self, trial: Trial, ran: Design, outputs: Any) -> None:
        """What ran in its place is known, or outside the space. That must not go on for ever."""
        asked, variables = frozenset(trial.x.items()), self._problem.variables
        if all(_is_near(variables[name], value, ran.get(name)) for name, value in trial.x.items()):
            self._optimizer.tell_all({trial.id: outputs})
        elif asked in self._passed_over:  # the tool will not run this point
            self._optimizer.tell(trial.id, failed=True)
        else:
            self._passed_over.add(asked)
            self._optimizer.abandon(trial.id)
            return
        self._recorded.add(asked)


def _allowed(variable: Variable, value: Any) -> Any:
    """The value as the variable spells it, or None if it cannot take it."""
    if variable.fixed is not None or isinstance(variable, Choice):
        values = variable.values or [variable.fixed]
        return next((each for each in values if each == value), None)
    if not isinstance(value, int | float) or not math.isfinite(value):
        return None
    nearest = variable.value_at(variable.coordinate_of(value))
    return nearest if math.isclose(nearest, value, rel_tol=_SINGLE_PRECISION) else None


def _is_near(variable: Variable, asked: Any, ran: Any) -> bool:
    if asked == ran or variable.discrete or variable.fixed is not None or ran is None:
        return bool(asked == ran)
    assert not isinstance(variable, Choice)
    lower, upper = variable.ends
    width = abs(asked) if variable.scale == "log" or math.isinf(upper - lower) else upper - lower
    return bool(abs(ran - asked) <= _NEARBY * width)
