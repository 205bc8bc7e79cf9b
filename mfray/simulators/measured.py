"""A fitted output as its simulator sees it: where it was measured, and which answers fit that."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

from mfray.errors import shown

T = TypeVar("T")


@dataclass(frozen=True)
class Measured:
    """An output in one case. Without a `key`, only other cases have measurements of it."""

    outputs: tuple[str, ...]  # all its entries: the study may declare one for each gap too
    key: str = ""  # under fit
    entries: tuple[str, ...] = ()  # those with a measurement
    at: tuple[float, ...] | None = None
    positions: tuple[int, ...] = ()  # of the measurements among the rows
    rows: int = 0

    @property
    def places(self) -> list[float]:
        """Where each was measured, or without `at` its position."""
        return list(self.positions if self.at is None else self.at)

    @property
    def table(self) -> str:
        """Its table, as a study file has it."""
        return f"fit.{self.key if self.key.isidentifier() else shown(self.key)}"

    @property
    def lengths(self) -> str:
        """How many values an answer may have, in words for a message."""
        count = len(self.entries)
        if not self.key:
            return f"the other cases have {len(self.outputs)} under fit"
        with_gaps = f" in {self.rows} rows" if self.rows > count else ""
        return f"{self.table} has {count} measurement{'s' * (count > 1)}{with_gaps}"

    def by_entry(self, values: Sequence[T]) -> dict[str, T | None] | None:
        """Values for each measurement or each row, by output. None if they are neither."""
        unknown: dict[str, T | None] = dict.fromkeys(self.outputs)
        if not self.outputs:
            return unknown
        if len(values) == len(self.outputs):
            return dict(zip(self.outputs, values, strict=True))
        if len(values) == self.rows:
            values = [values[position] for position in self.positions]
        if len(values) != len(self.entries):
            return None
        return unknown | dict(zip(self.entries, values, strict=True))

    def in_order(self, values: Sequence[float]) -> list[float]:
        """Values that `by_entry` takes, as one for each of its outputs."""
        entries = self.by_entry(values) or {}
        return [math.nan if each is None else each for each in entries.values()]
