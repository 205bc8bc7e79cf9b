"""How a study describes the measurements that an output is fitted to."""

import math
import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import PlainValidator, model_validator

from mfray.errors import InputError
from mfray.problem import schema
from mfray.problem.schema import ListOf, Model

Loss = Literal["squares", "soft_l1", "absolute", "huber", "cauchy", "arctan"]
_LOSSES_WITHOUT_SIGMA = ("squares", "soft_l1", "absolute")
Cells = tuple[float | None, ...]  # None is a gap


def _cell(value: Any) -> float | None:
    if value is None or (isinstance(value, numbers.Real) and value != value):
        return None
    return float(schema.real(value))


def _cells(value: Any) -> Cells:
    """TOML has `nan` for a gap, JSON null, and NumPy a mask."""
    value = value.tolist() if hasattr(value, "tolist") else value
    listed = value if schema.is_list(value) else [value]
    cells: Cells = schema.checked(ListOf[Annotated[Any, PlainValidator(_cell)]], listed)
    return cells


def _number_or_cells(value: Any) -> float | Cells:
    return _cells(value) if schema.is_list(value) else float(schema.real(value))


@dataclass(frozen=True)
class Series:
    """The measurements that there are, in the simulator's units and without the gaps."""

    values: tuple[float, ...]
    at: tuple[float, ...] | None
    sigma: tuple[float, ...] | None  # None if it is to be estimated
    positions: tuple[int, ...]  # of each among all rows, those with a gap too
    rows: int

    @property
    def places(self) -> tuple[float, ...]:
        """Where each was measured, or without `at` its position."""
        return self.positions if self.at is None else self.at


class Measurements(Model):
    """Measured `values` of an output, where each was measured (`at`), and how well (`sigma`).

    `relative` gives sigma as a share of each value. With neither, it is estimated. `scale` and
    `at_scale` turn the measured numbers into the simulator's units.
    """

    values: Annotated[Cells, PlainValidator(_cells)] | None = None
    at: Annotated[Cells, PlainValidator(_cells)] | None = None
    sigma: Annotated[float | Cells, PlainValidator(_number_or_cells)] | None = None
    relative: schema.Positive | None = None
    loss: Loss = "squares"
    scale: schema.Number = 1.0
    at_scale: schema.Number = 1.0

    def __init__(self, values: Any = None, /, **keys: Any) -> None:
        super().__init__(**keys if values is None else {"values": values, **keys})

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.sigma is not None and self.relative is not None:
            raise InputError("give either sigma or relative, found both.")
        if self.sigma is None and not self.relative and self.loss not in _LOSSES_WITHOUT_SIGMA:
            text = f'missing. The loss "{self.loss}" needs it, to tell which residuals are large.'
            raise InputError(text, ["sigma"])
        for key in ("scale", "at_scale"):
            if not getattr(self, key):
                raise schema.refuse(0, "a factor other than 0", key)
        if not self.series.values:
            raise InputError("found no measurement. Give at least one number.", ["values"])
        return self

    def _row(self, position: int) -> str:
        return f"row {position + 1}"

    def _beside_values(self, key: str, cells: Cells, positions: list[int]) -> list[float]:
        """Those of `at` or `sigma` that belong to a measurement."""
        if len(cells) != (rows := len(self.values or ())):
            raise InputError(f"found {len(cells)} entries, but values has {rows}.", [key])
        for position in positions:
            if cells[position] is None:
                raise InputError(f"{self._row(position)} has a measurement, but no {key}.", [key])
        return [cells[position] or 0.0 for position in positions]

    def _sigmas(self, values: list[float], positions: list[int]) -> list[float] | None:
        if self.relative:
            sigmas = [self.relative * abs(value) for value in values]
            if 0 in sigmas:
                row = self._row(positions[sigmas.index(0)])
                text = f"{row} has the value 0, which makes its sigma 0. Give sigma instead."
                raise InputError(text, ["relative"])
            return sigmas
        if self.sigma is None:
            return None
        if not isinstance(self.sigma, tuple):
            if self.sigma <= 0:
                raise schema.refuse(self.sigma, "a number above 0", "sigma")
            return [self.sigma] * len(values)
        sigmas = self._beside_values("sigma", self.sigma, positions)
        for position, sigma in zip(positions, sigmas, strict=True):
            if sigma <= 0:
                text = f"{self._row(position)} has {sigma:g}, expected a number above 0."
                raise InputError(text, ["sigma"])
        return sigmas

    @cached_property
    def series(self) -> Series:
        if self.values is None:
            raise InputError("missing. Give the measured numbers.", ["values"])
        positions = [at for at, value in enumerate(self.values) if value is not None]
        values = [self.values[position] or 0.0 for position in positions]
        at = None if self.at is None else self._beside_values("at", self.at, positions)
        sigmas = self._sigmas(values, positions)
        return Series(
            values=tuple(self.scale * value for value in values),
            at=None if at is None else tuple(self.at_scale * place for place in at),
            sigma=None if sigmas is None else tuple(math.fabs(self.scale) * s for s in sigmas),
            positions=tuple(positions),
            rows=len(self.values),
        )
