"""What a page is made of. All of it is plain text, which the template escapes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib.figure import Figure


@dataclass(frozen=True)
class Text:
    """A paragraph."""

    text: str
    style: str = ""  # a class of page.css


@dataclass(frozen=True)
class Tag:
    """A word that stands out in a table."""

    text: str
    style: str


@dataclass(frozen=True)
class Gauge:
    """Where a value and its start lie between two bounds, as shares of the range."""

    lower: str
    upper: str
    value: float
    start: float | None


@dataclass(frozen=True)
class Table:
    """A table, whose cells are values, tags or gauges."""

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    words: Sequence[str] = ()  # the columns after the first that hold no numbers
    folded: str = ""  # if set, the table is hidden behind this line


@dataclass(frozen=True)
class Chart:
    """An image, with a description for those who cannot see it."""

    address: str  # a data: address
    description: str
    figure: Figure
    folded: str = ""


@dataclass(frozen=True)
class Listing:
    """Text as a program wrote it, hidden behind a line."""

    folded: str
    text: str


@dataclass(frozen=True)
class Design:
    """A dot or a line of a picker, and the tables that picking it shows."""

    number: int
    tip: str
    places: list[list[float]]
    is_chosen: bool
    tables: list[Table]


@dataclass(frozen=True)
class Picker:
    """A picture whose marks are links, so that picking one needs no script."""

    lines: Sequence[tuple[int, int, int, int]]
    labels: Sequence[tuple[int, int, str]]
    designs: list[Design]
    folded: str = ""


Block = Text | Table | Chart | Listing | Picker


@dataclass(frozen=True)
class Section:
    """A part of the page, under a heading."""

    title: str
    blocks: list[Block]


def counted(count: int, noun: str) -> str:
    """A count with its noun, as in "2 points"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def percent(share: float) -> str:
    """A share as a percentage of three digits, but never rounded to all or nothing."""
    digits = 3
    while share != 1 and f"{100 * share:.{digits}g}" == "100" and digits < 9:
        digits += 1
    return f"{100 * share:,.0f}%" if share >= 9.995 else f"{100 * share:.{digits}g}%"


def shortened(text: str, most: int) -> str:
    """The text, cut to `most` characters with an ellipsis."""
    return text if len(text) <= most else text[: most - 1] + "…"
