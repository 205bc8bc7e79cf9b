"""What an FMU says of itself: its variables by name, and the values that each can take."""

import itertools
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import fmpy
from fmpy.simulation import settable_in_instantiated

from mfray.errors import SimulatorFailure, nearest, shown
from mfray.problem.placeholders import spelled
from mfray.tables.text import number_in

_REALS = ("Real", "Float32", "Float64")
_NO_NUMBERS = ("String", "Binary", "Clock")
_BOOLEANS = {"true": 1, "false": 0, "1": 1, "0": 0, "1.0": 1, "0.0": 0}


class Scalar(NamedTuple):
    """One value of an FMU: a variable of FMPy's, or this `element` of an FMI 3 array."""

    name: str
    variable: Any
    element: int | None = None

    @property
    def is_settable(self) -> bool:
        """Before the simulation starts. A structural parameter would change the arrays' sizes."""
        variable = self.variable
        is_plain = variable.type not in ("Binary", "Clock")
        is_structural = variable.causality == "structuralParameter"
        return is_plain and not is_structural and bool(settable_in_instantiated(variable))

    @property
    def is_numeric(self) -> bool:
        return self.variable.type not in _NO_NUMBERS

    @property
    def is_continuous(self) -> bool:
        return self.variable.type in _REALS and self.variable.variability == "continuous"

    @property
    def start(self) -> str | None:
        """As the FMU writes it."""
        return self.variable.start if self.element is None else self.starts[self.element]

    @property
    def starts(self) -> list[str]:
        """Of its whole array, for which one may stand."""
        words: list[str] = (self.variable.start or "0").split()
        return words * (math.prod(self.variable.shape) // len(words))

    def converted(self, value: object) -> float | str:
        """A study's value, or a text that spells it, in its type. Raises `SimulatorFailure`."""
        kind, text = self.variable.type, spelled(value)
        if kind == "String":
            return text
        number = float(value) if isinstance(value, float | bool) else number_in(text)
        if kind == "Boolean":
            number, wanted = _BOOLEANS.get(text.lower()), "true or false"
        elif kind == "Enumeration":
            items = {each.name: int(each.value) for each in self.variable.declaredType.items}
            number = items.get(text, number if number in items.values() else None)
            wanted = f"one of {', '.join(f'{name} ({at})' for name, at in items.items())}"
        else:
            wanted = "a number" if kind in _REALS else "a whole number"
        if number is None or not math.isfinite(number) or (kind not in _REALS and number % 1):
            raise SimulatorFailure(f"the FMU's {self.name} takes {wanted}, found {shown(value)}")
        return number if kind in _REALS else int(number)


class Model:
    """An FMU's model description. Raises `SimulatorFailure` for one that cannot be simulated."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            # Many tools write descriptions that break the schema in ways that do not matter.
            self.description = description = fmpy.read_model_description(path, validate=False)
            platforms = fmpy.supported_platforms(path)
        except Exception as error:  # FMPy raises plain ones
            raise SimulatorFailure(f"cannot read {path.name} as an FMU: {error}") from None
        if description.fmiVersion == "1.0":
            raise SimulatorFailure(f"{path.name} is for FMI 1. Export it for FMI 2 or 3")
        if fmpy.platform not in platforms:
            remedy = f"Build it with: fmpy compile {path.name}"
            raise SimulatorFailure(
                f"{path.name} has no binary for {fmpy.platform}, only "
                f"{', '.join(platforms) or 'its description'}. "
                + (remedy if "c-code" in platforms else "Export it for that platform")
            )
        self.scalars = {each.name: each for each in _scalars(description.modelVariables)}
        self._arrays: dict[str, list[Scalar]] = {}
        for name, scalar in self.scalars.items():
            if name.endswith("]"):
                self._arrays.setdefault(name.rpartition("[")[0], []).append(scalar)

    @property
    def interfaces(self) -> list[str]:
        """Those that it has, the preferred one first."""
        own = self.description
        kinds = {"co-simulation": own.coSimulation, "model-exchange": own.modelExchange}
        return [name for name, each in kinds.items() if each is not None]

    def elements_of(self, name: str) -> list[Scalar]:
        """Those of an array, in order. FMI 2 has a variable for each, such as k[1]."""
        return self._arrays.get(name, [])

    def missing(self, name: str, among: Iterable[str]) -> str:
        """What to say of a name that it does not have."""
        names = list(among)
        # `nearest` looks at a few thousand, and a large model has many more.
        parts = {*name.lower().split(".")}
        names.sort(key=lambda each: parts.isdisjoint(each.lower().split(".")))
        elements = [each.name for each in self.elements_of(name)]
        if match := next(iter(elements), None) or nearest(name, names, cutoff=0.5):
            return f"{self.path.name} has no {shown(name)}. Did you mean {shown(match)}?"
        listed = ", ".join(names[:20]) + ", ..." * (len(names) > 20)
        return f"{self.path.name} has no {shown(name)}. It has {listed or 'none to use'}"

    def settable(self, name: str) -> Scalar:
        """The scalar of this name. Raises `SimulatorFailure` unless it takes a start value."""
        if name not in self.scalars:
            names = (own for own, each in self.scalars.items() if each.is_settable)
            raise SimulatorFailure(self.missing(name, names))
        if not (scalar := self.scalars[name]).is_settable:
            causality, variability = scalar.variable.causality, scalar.variable.variability
            raise SimulatorFailure(
                f"{self.path.name} does not let {name} be set: its causality is {causality}, and "
                f"its variability {variability}. Export it as a parameter"
            )
        return scalar

    def readable(self, name: str) -> Scalar:
        """The scalar of this name. Raises `SimulatorFailure` unless it is a number."""
        if name not in self.scalars:
            raise SimulatorFailure(self.missing(name, self.scalars))
        if not (scalar := self.scalars[name]).is_numeric:
            raise SimulatorFailure(f"the FMU's {name} is a {scalar.variable.type}, and no number")
        return scalar

    def start_values(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """As FMPy takes them. A list is a whole array. Raises `SimulatorFailure`."""
        pairs: list[tuple[Scalar, object]] = []
        for name, value in values.items():
            if not isinstance(value, list):
                pairs.append((self.settable(name), value))
                continue
            if len(elements := self.elements_of(name)) != len(value):
                text = f"{name} has {len(value)} entries, and the FMU's has {len(elements)}"
                raise SimulatorFailure(text if elements else self.missing(name, self.scalars))
            pairs += zip((self.settable(each.name) for each in elements), value, strict=True)
        starts: dict[str, Any] = {}
        for scalar, value in pairs:
            name = scalar.variable.name
            if scalar.element is None:
                starts[name] = scalar.converted(value)
            else:
                whole = starts.setdefault(name, [*map(scalar.converted, scalar.starts)])
                whole[scalar.element] = scalar.converted(value)
        return starts

    def takes(self, name: str) -> bool:
        """Whether this is a scalar or an array that can be set."""
        scalars = [self.scalars[name]] if name in self.scalars else self.elements_of(name)
        return any(each.is_settable for each in scalars)


def _scalars(variables: Iterable[Any]) -> Iterable[Scalar]:
    """Elements are counted from 1, as FMI's names are."""
    for variable in variables:
        for name in (variable.name, *(alias.name for alias in variable.aliases)):
            if not variable.shape:
                yield Scalar(name, variable)
                continue
            places = itertools.product(*(range(1, size + 1) for size in variable.shape))
            for index, place in enumerate(places):
                yield Scalar(f"{name}[{','.join(map(str, place))}]", variable, index)
