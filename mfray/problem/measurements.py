"""How a study describes the measurements that an output is fitted to."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import PlainValidator, model_validator

from mfray.errors import InputError, shown
from mfray.problem import schema
from mfray.problem.measurement_file import (
    CellList,
    Cells,
    FileCells,
    NameOrNumber,
    Source,
    cells_of,
    is_name_or_number,
)
from mfray.problem.schema import Model, Nested

Loss = Literal["squares", "soft_l1", "absolute", "huber", "cauchy", "arctan"]
_LOSSES_WITHOUT_SIGMA = ("squares", "soft_l1", "absolute")


def _places(value: Any) -> str | int | Cells:
    if isinstance(value, str):
        return schema.text(value)
    return int(value) if is_name_or_number(value) else cells_of(value)


def _sigma(value: Any) -> str | float | Cells:
    if isinstance(value, str):
        return schema.text(value)
    return cells_of(value) if schema.is_list(value) else float(schema.real(value))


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

    In place of `values`, a `column` of a `file`, or of its `sheet`. Then `at` and `sigma` may name
    columns too. The file is read at once, and its cells are kept in `read`.

    `relative` gives sigma as a share of each value. With neither, it is estimated. `scale` and
    `at_scale` turn the measured numbers into the simulator's units.
    """

    values: CellList | None = None
    file: schema.PathText | None = None
    sheet: NameOrNumber | None = None
    column: NameOrNumber | None = None
    at: Annotated[str | int | Cells, PlainValidator(_places)] | None = None
    sigma: Annotated[str | float | Cells, PlainValidator(_sigma)] | None = None
    relative: schema.Positive | None = None
    loss: Loss = "squares"
    scale: schema.Number = 1.0
    at_scale: schema.Number = 1.0
    read: Nested[FileCells] | None = None

    def __init__(self, values: Any = None, /, **keys: Any) -> None:
        keys = keys if values is None else {"values": values, **keys}
        if keys.get("file") is None:
            super().__init__(**keys | {"read": None} if "read" in keys else keys)
        else:
            super().__init__(**_with_cells(keys, Path()))
            vars(self)["_folder"] = Path.cwd()  # no field, since a study's folder may move

    @classmethod
    def from_table(cls, table: Mapping[str, Any], folder: Path) -> Self:
        """From the keys in a study file, whose `file` is named from this folder."""
        if table.get("file") is None:
            return cls(**table)
        made = cls(**_with_cells(table, folder))
        vars(made)["_folder"] = folder.absolute()
        return made

    def as_table_in(self, folder: Path) -> dict[str, Any]:
        """The keys for `from_table`. A file that was named from another folder gets its path."""
        table = self.as_table()
        if self.read and vars(self)["_folder"] != folder:
            path = self.read.source.path(vars(self)["_folder"])
            table["file"] = table["read"]["source"]["file"] = str(path)
        return table

    def reread(self) -> Self:
        """With the cells that the file has now. Itself if the file is gone, or has the same."""
        if not self.read or not os.path.exists(self.read.source.path(vars(self)["_folder"])):
            return self
        fresh = self.from_table(self.as_table() | {"read": None}, vars(self)["_folder"])
        return self if fresh.series == self.series else fresh

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key in () if self.file else ("column", "sheet", "at", "sigma"):
            value = getattr(self, key)
            if isinstance(value, str) or (value and key in ("column", "sheet")):
                wanted = "a sheet" if key == "sheet" else "a column"
                raise InputError(f"found {shown(value)}, but {wanted} needs a file.", [key])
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
        return self.read.where(position) if self.read else f"row {position + 1}"

    def _cells(self, key: str) -> Cells:
        """Those of `values`, `at` or `sigma`, from the file if that key names a column."""
        if self.read and key == "values":
            return self.read.column
        given = getattr(self, key)
        cells: Cells = getattr(self.read, key) if self.read and is_name_or_number(given) else given
        return cells if isinstance(cells, tuple) else cells_of(cells)

    def _beside_values(self, key: str, positions: list[int]) -> list[float]:
        """Those of `at` or `sigma` that belong to a measurement."""
        cells, rows = self._cells(key), len(self._cells("values"))
        if len(cells) != rows:
            other = f"{self.file} has {rows} rows" if self.read else f"values has {rows}"
            raise InputError(f"found {len(cells)} entries, but {other}.", [key])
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
        if isinstance(self.sigma, float):
            if self.sigma <= 0:
                raise schema.refuse(self.sigma, "a number above 0", "sigma")
            return [self.sigma] * len(values)
        sigmas = self._beside_values("sigma", positions)
        for position, sigma in zip(positions, sigmas, strict=True):
            if sigma <= 0:
                text = f"{self._row(position)} has {sigma:g}, expected a number above 0."
                raise InputError(text, ["sigma"])
        return sigmas

    @cached_property
    def series(self) -> Series:
        if self.values is None and not self.read:
            raise InputError("missing. Give the measured numbers, or a file.", ["values"])
        cells = self._cells("values")
        positions = [at for at, value in enumerate(cells) if value is not None]
        values = [cells[position] or 0.0 for position in positions]
        at = None if self.at is None else self._beside_values("at", positions)
        sigmas = self._sigmas(values, positions)
        return Series(
            values=tuple(self.scale * value for value in values),
            at=None if at is None else tuple(self.at_scale * place for place in at),
            sigma=None if sigmas is None else tuple(math.fabs(self.scale) * s for s in sigmas),
            positions=tuple(positions),
            rows=len(cells),
        )


def _with_cells(keys: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """The keys with the file's cells under `read`. Those that are there stay, if they still fit."""
    schema.refuse_unknown(keys, Measurements.model_fields)
    if keys.get("values") is not None:
        raise InputError("give either values or file, found both.")
    source = Source.named_in(keys)
    kept = schema.checked(Nested[FileCells] | None, keys.get("read"), "read")
    return {**keys, "read": kept if kept and kept.source.covers(source) else source.read(folder)}
