"""Variables that reach a simulator through a number format, such as `{thickness:8.3f}`.

The simulator sees the rounded value, so that is the one that a run searches and records.
"""

import contextlib
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from mfray.errors import InputError, SimulatorFailure
from mfray.problem.placeholders import formatted
from mfray.problem.variables import Integer, Real, Variable
from mfray.records import Value

_DECIMALS = re.compile(r"\.(\d+)[fF]$")
_MOST_STEPS = 2000  # a finer grid is searched as a continuous variable


def rounded(value: float, formats: Sequence[str]) -> float:
    """The value as these formats write it. One that overflows stays, and fails its evaluation."""
    with contextlib.suppress(SimulatorFailure):
        for spec in (*formats, *formats[:-1]):  # the last may add digits that another lacks
            value = float(formatted("", spec, value))
    return value + 0.0


class Written(Real):
    """A real variable of which simulators see only what its `formats` write."""

    formats: tuple[str, ...] = ()

    def seen(self, value: Any) -> float:
        """The value that the simulators get."""
        return rounded(float(value), self.formats)

    def allows(self, value: Any) -> bool:
        nearest = self.value_at(self.coordinate_of(value)) if self.fixed is None else self.fixed
        return bool(self.seen(nearest) == value)

    def resolution_at(self, value: float) -> float:
        """The distance from this value to the next larger one that is written differently."""
        seen = self.seen(value)
        return _inward(math.nextafter(seen, math.inf), 1, self.formats) - seen

    @property
    def on_grid(self) -> Real:
        """The same variable with a `step`, if a fixed number of decimals leaves it few values."""
        decimals = [int(found[1]) for each in self.formats if (found := _DECIMALS.search(each))]
        if self.discrete or len(decimals) < len(self.formats):
            return self
        (lower, upper), step = self.ends, float(f"1e-{min(decimals)}")
        is_coarse = upper - lower <= _MOST_STEPS * step
        return self.model_copy(update={"step": step}) if is_coarse else self


class WrittenInteger(Integer):
    """An integer whose `formats` have few significant digits."""

    formats: tuple[str, ...] = ()

    def seen(self, value: Any) -> int:
        """The value that the simulators get."""
        return round(rounded(float(value), self.formats))


def written(name: str, variable: Real | Integer, formats: Sequence[str]) -> Variable:
    """The variable under these formats, with bounds and a start that they write exactly."""
    keys: dict[str, Any] = dict(variable) | {"formats": tuple(formats)}
    if isinstance(variable, Integer):
        return WrittenInteger.model_construct(**keys)
    if variable.bounds is not None and not variable.discrete:
        lower = _inward(variable.bounds[0], 1, formats)
        upper = _inward(variable.bounds[1], -1, formats)
        if lower >= upper:
            text = f"{{{name}:{formats[0]}}} can write at most one value within these."
            raise InputError(f"{text} Give more digits.", ["variables", name, "bounds"])
        keys["bounds"] = lower, upper
        if variable.start is not None:
            keys["start"] = min(max(rounded(variable.start, formats), lower), upper)
    return Written.model_construct(**keys)


def as_seen(variables: Mapping[str, Variable], x: Mapping[str, Value]) -> dict[str, Value]:
    """The point as the simulators see it."""
    seen = dict(x)
    for name, variable in variables.items():
        if type(variable) is Written or type(variable) is WrittenInteger:
            seen[name] = variable.seen(x[name])
    return seen


def _inward(bound: float, direction: int, formats: Sequence[str]) -> float:
    """The nearest value on this side of a bound that is written exactly."""
    if math.isinf(bound):
        return bound
    nudge, value = math.ulp(bound), rounded(bound, formats)
    while direction * (value - bound) < 0:
        nudge *= 2
        value = rounded(bound + direction * nudge, formats)
    return value
