"""The kinds of variable.

Each has one coordinate: the value itself for a real or an integer, and a position on the grid or
in the list for a stepped variable, a catalogue or a choice.
"""

import bisect
import math
from decimal import Decimal
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, PlainValidator, model_validator

from mfray.errors import InputError, advice, shown
from mfray.problem import schema
from mfray.problem.schema import Count, Distinct, Model, Number, Positive, Scalar, Whole
from mfray.records import Value

_LARGEST = 1e300
NO_BOUND = 1e20  # in other optimisers' set-ups, a bound this large stands for none


def _bound(end: Any, unbounded: float) -> float:
    if end is None:
        return unbounded
    return float(end if end in ("inf", "-inf", math.inf, -math.inf) else schema.real(end))


def _bounds(value: Any) -> tuple[float, float]:
    ends = list(value) if schema.is_list(value) else []
    if len(ends) != 2:
        raise schema.refuse(value, "[lower, upper]")
    lower, upper = _bound(ends[0], -math.inf), _bound(ends[1], math.inf)
    if lower == upper and math.isfinite(lower):
        raise InputError(f"found {shown(ends)}. For a constant, write fixed = {ends[0]} instead.")
    if lower >= upper:
        raise schema.refuse(ends, "[lower, upper] with lower below upper")
    return lower, upper


def _fixed_stands_alone(variable: Model) -> None:
    for key in variable.as_table():
        if key not in ("fixed", "type", "size", "when"):
            raise InputError(f"a fixed variable takes no {key}. Remove one of the two.", [key])


def _listed_number(value: Any) -> Value:
    return schema.scalar(schema.real(value))


_Catalogue = Annotated[
    Distinct[Annotated[float, PlainValidator(_listed_number)]],
    AfterValidator(lambda values: tuple(sorted(values))),
]


def _one_or_several(value: Any) -> tuple[Value, ...]:
    values: tuple[Value, ...] = schema.checked(
        Distinct[Scalar], value if schema.is_list(value) else [value]
    )
    return values


class _Variable(Model):
    """With `size`, a vector of such variables. With `when`, active only for those choices."""

    size: Annotated[Count, Field(le=schema.MAX_ENTRIES)] | None = None
    when: schema.TableOf[Annotated[tuple[Value, ...], PlainValidator(_one_or_several)]] = Field(
        default_factory=dict
    )
    _starts: tuple[Any, ...] = ()

    def __init__(self, /, **keys: Any) -> None:
        is_vector = keys.get("size") is not None and schema.is_list(keys.get("start"))
        starts = schema.checked(schema.ListOf[Any], keys.pop("start"), "start") if is_vector else ()
        super().__init__(**keys)
        if is_vector and len(starts) != self.size:
            text = f"found {len(starts)} entries, expected {self.size}: one for each, or one value."
            raise InputError(text, ["start"])
        if self.size and not starts:
            self._entry()
        for at, start in enumerate(starts):
            try:
                self._starts += (self._entry(start=start).as_table()["start"],)
            except InputError as error:
                raise InputError(error.text, [*error.key, at]) from None

    def _entry(self, **keys: Any) -> Self:
        given = {key: getattr(self, key) for key in self.model_fields_set - {"size"}}
        return type(self)(**given | keys)

    def allows(self: Any, value: Any) -> bool:
        """Whether it can take this value."""
        if self.fixed is not None or self.values or isinstance(value, str):
            return value in (self.values or [self.fixed])
        return math.isclose(self.value_at(self.coordinate_of(value)), value, rel_tol=1e-12)

    @property
    def entries(self) -> list[Self]:
        """A vector's variables."""
        return [self._entry(start=s) for s in self._starts] or [self._entry()] * (self.size or 0)

    def as_table(self) -> dict[str, Any]:
        return super().as_table() | ({"start": list(self._starts)} if self._starts else {})


class _Number(_Variable):
    bounds: Annotated[tuple[float, float], PlainValidator(_bounds)] | None = None
    start: Number | None = None
    step: Positive | None = None
    fixed: Number | None = None
    values: _Catalogue = ()
    scale: Literal["linear", "log"] | None = None
    periodic: schema.Flag = False

    def __init__(self, /, *bounds: float | None, **keys: Any) -> None:
        if bounds:
            keys["bounds"] = bounds[0] if len(bounds) == 1 else bounds
        super().__init__(**keys)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.fixed is not None:
            _fixed_stands_alone(self)
            return self
        if self.bounds is None and not self.values:
            lists = "values = [...], choices = [...]"
            raise InputError(f"give bounds = [lower, upper], {lists} or fixed = VALUE.")
        if self.scale == "log" and self.ends[0] <= 0:
            text = f"a log scale needs values above 0, and the lowest is {self.ends[0]:g}."
            raise InputError(f"{text} Raise that, or remove scale.", ["scale"])
        if self.periodic:
            self._check_period()
        if self.bounds is None or self.values:
            return self._check_catalogue()
        lower, upper = self.bounds
        if self.step is not None and self.step > upper - lower:
            raise schema.refuse(self.step, f"at most the range, {upper - lower:g}", "step")
        self._check_size()
        if self.start is None:
            if math.isinf(upper - lower) and not self.size:
                raise InputError("missing. A variable with an infinite bound needs one.", ["start"])
        elif not lower <= self.start <= upper:
            wanted = f"a value within the bounds, {lower:g} to {upper:g}"
            raise schema.refuse(self.start, wanted, "start")
        elif self.step is not None:
            on_grid = self.value_at(self.coordinate_of(self.start))
            if abs(on_grid - self.start) > 1e-9 * self.step:
                wanted = f"a value on the grid of step {self.step:g}, such as {on_grid}"
                raise schema.refuse(self.start, wanted, "start")
        return self

    def _check_period(self) -> None:
        if self.values or self.scale == "log" or math.isinf(period := self.ends[1] - self.ends[0]):
            text = "it needs two finite bounds, which are the same place, and a linear scale."
            raise InputError(text, ["periodic"])
        if self.step and abs(period / self.step - round(period / self.step)) > 1e-9:
            raise schema.refuse(self.step, f"a step that divides the period, {period:g}", "step")

    def _check_catalogue(self) -> Self:
        for key in ("bounds", "step"):
            if getattr(self, key) is not None:
                raise InputError(f"values need no {key}. Remove one of the two.", [key])
        if self.start is not None and self.start not in self.values:
            nearest = self.value_at(self.coordinate_of(self.start))
            raise schema.refuse(self.start, f"one of the values, such as {nearest}", "start")
        self._check_size()
        return self

    def _check_size(self) -> None:
        """Coordinates, and the distances between them, must stay finite."""
        ends = [abs(end) for end in self.ends if math.isfinite(end)]
        largest = max(1.0, abs(self.start or 0), *ends)
        if largest > _LARGEST:
            raise schema.refuse(largest, "a size of at most 1e300. For no bound, write inf")
        if self.step is not None and largest / _LARGEST > self.step:
            raise schema.refuse(self.step, "a larger step, or none", "step")

    @property
    def ends(self) -> tuple[float, float]:
        """The bounds, or the first and last of the values."""
        return self.bounds or (self.values[0], self.values[-1])

    @property
    def _origin(self) -> Decimal:
        """Where the grid is anchored. Decimal, so that three steps of 0.1 give exactly 0.3."""
        anchors = (self.ends[0], self.start)
        return next(Decimal(str(at)) for at in anchors if at is not None and math.isfinite(at))

    def _steps_to(self, value: float) -> float:
        return float((Decimal(str(value)) - self._origin) / Decimal(str(self.step)))

    @property
    def coordinate_bounds(self) -> tuple[float, float]:
        """The lowest and highest coordinate."""
        if self.values:
            return 0.0, len(self.values) - 1.0
        if self.step is None:
            return self.ends
        lower, upper = (self._steps_to(end) for end in self.ends)
        first = float(math.ceil(lower - 1e-9)) if math.isfinite(lower) else lower
        last = float(math.floor(upper + 1e-9)) if math.isfinite(upper) else upper
        return first, last

    def coordinate_of(self, value: Any) -> float:
        """The coordinate of a value; on a grid, that of the nearest point."""
        if values := self.values:
            above = min(bisect.bisect_left(values, value), len(values) - 1)
            return float(min(max(above - 1, 0), above, key=lambda at: abs(values[at] - value)))
        if self.step is None:
            return float(value)
        lower, upper = self.coordinate_bounds
        return min(max(float(round(self._steps_to(value))), lower), upper)

    def value_at(self, coordinate: float) -> float:
        """The nearest allowed value to a coordinate."""
        if self.values:
            return self.values[min(max(round(coordinate), 0), len(self.values) - 1)]
        if self.step is not None:
            coordinate = float(self._origin + round(coordinate) * Decimal(str(self.step)))
        # Adding zero turns -0.0 into 0.0, so that both are one point.
        return min(max(coordinate, self.ends[0]), self.ends[1]) + 0.0


class Real(_Number):
    """A real variable: `Real(1, 8, start=5)`, `Real(2, 20, step=0.5)` or `Real(fixed=120)`.

    Also `Real(1e2, 1e6, scale="log")`, and from a catalogue `Real(values=[1.0, 2.2, 4.7])`.
    An angle is `Real(0, 360, periodic=True)`. `size=12` makes a vector, and
    `when={"material": "steel"}` a variable that is active only for that choice.
    """

    type: Literal["real"] = "real"

    @property
    def discrete(self) -> bool:
        return self.step is not None or bool(self.values)


class Integer(_Number):
    """A whole-number variable: `Integer(1, 12)`. Simulators get an `int`."""

    discrete: ClassVar[bool] = True
    type: Literal["integer"] = "integer"
    start: Whole | None = None
    step: Count | None = None
    fixed: Whole | None = None

    @model_validator(mode="after")
    def _has_whole_bounds(self) -> Self:
        for key, numbers in (("bounds", self.bounds or ()), ("values", self.values)):
            if any(math.isfinite(each) and each != int(each) for each in numbers):
                raise schema.refuse(numbers, "whole numbers", key)
        return self

    def value_at(self, coordinate: float) -> int:
        return round(super().value_at(coordinate))

    def as_table(self) -> dict[str, Any]:
        return super().as_table() | {"type": "integer"}


class Choice(_Variable):
    """One of a list of strings or numbers: `Choice(["steel", "aluminium"])`."""

    discrete: ClassVar[bool] = True
    type: Literal["choice"] = "choice"
    choices: Distinct[Scalar] = ()
    start: Scalar | None = None
    fixed: Scalar | None = None

    def __init__(self, /, *choices: Any, **keys: Any) -> None:
        if choices:
            keys["choices"] = choices[0] if len(choices) == 1 else choices
        super().__init__(**keys)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.fixed is not None:
            _fixed_stands_alone(self)
        elif not self.choices:
            raise InputError("give choices = [...] or fixed = VALUE.")
        elif self.start is not None and self.start not in self.choices:
            names = map(str, self.choices)
            raise InputError(f"found {shown(self.start)}. {advice(self.start, names)}", ["start"])
        return self

    @property
    def values(self) -> tuple[Value, ...]:
        """The values that it can take."""
        return self.choices if self.fixed is None else (self.fixed,)

    @property
    def coordinate_bounds(self) -> tuple[float, float]:
        return 0.0, len(self.choices) - 1.0

    def coordinate_of(self, value: Any) -> float:
        """The position of a value in `choices`, or the first for one that steering has removed."""
        return float(self.choices.index(value)) if value in self.choices else 0.0

    def value_at(self, coordinate: float) -> Value:
        """The choice at the nearest position."""
        return self.choices[min(max(round(coordinate), 0), len(self.choices) - 1)]

    def as_table(self) -> dict[str, Any]:
        return super().as_table() | {"type": "choice"}


Variable = Real | Integer | Choice
_KINDS: dict[str, type[Variable]] = {"real": Real, "integer": Integer, "choice": Choice}


def variable(value: Any) -> Variable:
    """A variable from its table in a study file."""
    if isinstance(value, Variable):
        return value
    if not isinstance(value, dict):
        raise schema.refuse(value, "a table such as { bounds = [0, 1] }, or Real(0, 1) in Python")
    keys = schema.table(value)
    schema.refuse_unknown(keys, Real.model_fields | Choice.model_fields)
    fixed = keys.get("fixed")
    if "type" in keys:
        return _KINDS[schema.checked(Literal[*_KINDS], keys["type"], "type")](**keys)
    if "choices" in keys or isinstance(fixed, str | bool):
        return Choice(**keys)
    return Integer(**keys) if isinstance(fixed, int) else Real(**keys)
