"""The columns of a file of measurements, as a study names them and as it keeps their cells."""

import numbers
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, PlainValidator, model_validator

from mfray.errors import InputError, nearest, shown
from mfray.problem import schema
from mfray.problem.schema import Count, ListOf, Model, Nested
from mfray.tables import measured

Cells = tuple[float | None, ...]  # None is a gap


def _cell(value: Any) -> float | None:
    if value is None or (isinstance(value, numbers.Real) and value != value):
        return None
    return float(schema.real(value))


def cells_of(value: Any) -> Cells:
    """A number or a list as cells. TOML has `nan` for a gap, JSON null, and NumPy a mask."""
    value = value.tolist() if hasattr(value, "tolist") else value
    listed = value if schema.is_list(value) else [value]
    cells: Cells = schema.checked(ListOf[Annotated[Any, PlainValidator(_cell)]], listed)
    return cells


def is_name_or_number(value: Any) -> bool:
    """Whether the value may name a column or a sheet."""
    return isinstance(value, str | numbers.Integral) and not isinstance(value, bool)


def _name_or_number(value: Any) -> str | int:
    if not is_name_or_number(value) or (not isinstance(value, str) and value < 1):
        raise schema.refuse(value, "a name in quotes, or a number from 1")
    return schema.text(value) if isinstance(value, str) else int(value)


NameOrNumber = Annotated[str | int, PlainValidator(_name_or_number)]
CellList = Annotated[Cells, PlainValidator(cells_of)]


class Source(Model):
    """A file, and those of its columns that a study names."""

    file: schema.PathText
    sheet: NameOrNumber | None = None
    column: NameOrNumber = Field(description="the column's title, or its number from 1")
    at: NameOrNumber | None = None
    sigma: schema.Text | None = None

    @classmethod
    def named_in(cls, keys: Mapping[str, Any]) -> Self:
        """From the keys of an entry of `fit`, in which `at` and `sigma` may be numbers too."""
        own = {key: keys[key] for key in ("file", "sheet", "column") if keys.get(key) is not None}
        if is_name_or_number(keys.get("at")):
            own["at"] = keys["at"]
        if isinstance(keys.get("sigma"), str):
            own["sigma"] = keys["sigma"]
        return cls(**own)

    def path(self, folder: Path) -> Path:
        """Where the file is, for a study in this folder."""
        return folder / os.path.expanduser(self.file)

    def covers(self, other: "Source") -> bool:
        """Whether these columns include the other's."""
        has_columns = other.at in (None, self.at) and other.sigma in (None, self.sigma)
        keys = ("file", "sheet", "column")
        return has_columns and all(getattr(self, key) == getattr(other, key) for key in keys)

    def read(self, folder: Path) -> "FileCells":
        """The cells that the file has now."""
        path, keys = self.path(folder), ("column", "at", "sigma")
        wanted = {key: name for key in keys if (name := getattr(self, key)) is not None}
        try:
            found = measured.read(path, self.sheet, wanted, schema.MAX_ENTRIES)
        except InputError as error:
            text = f"{self.file}: {error.text}{_similar_file(path)}"
            raise InputError(text, error.key or ["file"]) from None
        sheet = found.sheet or None
        return FileCells(source=self, sheet=sheet, lines=found.lines, **found.columns)


def _similar_file(path: Path) -> str:
    if os.path.exists(path):
        return ""
    beside = os.listdir(path.parent) if os.access(f"{path.parent}/", os.R_OK) else []
    match = nearest(path.name, beside)
    return f" Did you mean {shown(match)}?" if match else f" It was looked for in {path.parent}."


class FileCells(Model):
    """What was read from a `source`: a cell for each data row, and the line that it was in."""

    source: Nested[Source] = Field(description="the file and columns that were read")
    sheet: str | None = None
    lines: ListOf[Count] = Field(description="the line of each row")
    column: CellList = Field(description="the measurements")
    at: CellList = ()
    sigma: CellList = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key in ("column", "at", "sigma"):
            if getattr(self.source, key) and len(getattr(self, key)) != len(self.lines):
                raise InputError("expected a cell for each of lines. Remove read.", [key])
        return self

    def where(self, position: int) -> str:
        """A data row, as a message names it."""
        line = self.lines[position]
        row = f"row {line} of sheet {shown(self.sheet)}" if self.sheet else f"line {line}"
        return f"{self.source.file}: {row}"
