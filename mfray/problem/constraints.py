"""Limits on outputs and on expressions of the variables."""

import math
from typing import Self

from pydantic import model_validator

from mfray.errors import InputError
from mfray.problem.schema import Flag, Model, NonNegative, Number, Text

EQUALITY_TOLERANCE = 1e-6


class Constraint(Model):
    """A limit on the output that has the constraint's name: `Constraint(max=250)`.

    Give `min`, `max`, both, or `equals`. `tolerance` is absolute. With an `expression`, the limit
    is on that formula of the variables. `a_priori` promises that the output is exact at the
    cheapest fidelity. An inequality of either kind is checked before anything expensive runs.
    """

    min: Number | None = None
    max: Number | None = None
    equals: Number | None = None
    tolerance: NonNegative | None = None
    a_priori: Flag = False
    expression: Text | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        has_side = self.min is not None or self.max is not None
        if self.equals is None and not has_side:
            raise InputError("found no limit. Give min, max or equals.")
        if self.equals is not None and has_side:
            raise InputError("found equals beside min or max. Give one or the other.")
        if self.min is not None and self.max is not None and self.min >= self.max:
            found = f"min = {self.min:g} and max = {self.max:g}"
            raise InputError(f"found {found}. Give a min below the max, or use equals.")
        return self

    @property
    def relaxable(self) -> bool:
        """Whether simulators may run at a point that violates it."""
        return self.equals is not None or not (self.a_priori or self.expression)

    @property
    def limits(self) -> tuple[float, float]:
        """The lowest and highest value that meets it, with the tolerance."""
        if self.equals is not None:
            slack = EQUALITY_TOLERANCE if self.tolerance is None else self.tolerance
            return self.equals - slack, self.equals + slack
        slack = self.tolerance or 0.0
        lower = -math.inf if self.min is None else self.min - slack
        upper = math.inf if self.max is None else self.max + slack
        return lower, upper

    def excess(self, value: float | None) -> float:
        """How far the value is outside the limits: negative inside, infinite if it is missing."""
        if value is None:
            return math.inf
        lower, upper = self.limits
        return max(lower - value, value - upper)

    def describe(self, digits: int = 6) -> str:
        """The limits in short, such as `<= 250`."""
        if self.equals is not None:
            return f"= {self.equals:.{digits}g}"
        if self.min is not None and self.max is not None:
            return f"{self.min:.{digits}g} to {self.max:.{digits}g}"
        return f"<= {self.max:.{digits}g}" if self.min is None else f">= {self.min:.{digits}g}"
