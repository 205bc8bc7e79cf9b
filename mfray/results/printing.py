"""Plain text and tables, for a terminal or a notebook."""

import html
import io
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TextIO

from mfray.tables.text import visible

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_TITLE_OR_LINK = re.compile(r"\x1b\][^\x07\x1b]*(?:\x07|\x1b\\)")


def number(value: Any, digits: int = 6) -> str:
    """A value as text: a float to these significant digits, and None as a dash."""
    if isinstance(value, float):
        text = f"{value:.{digits}g}"
        return f"{value:.0f}" if "e+" in text and abs(value) < 1e7 else text
    if isinstance(value, list):
        return ", ".join(number(each, min(digits, 6)) for each in value)
    return "-" if value is None else str(value)


def digits_for(value: float | None, margin: float | None) -> int:
    """So many significant digits tell a value from the limit that it violates."""
    if not value or not margin or margin > 0:
        return 6
    return min(max(math.ceil(math.log10(abs(value)) - math.log10(-margin)) + 1, 6), 17)


def limited(entry: Mapping[str, Any]) -> str:
    """A constraint's value, with the digits that show a violation however small it is."""
    return number(entry["value"], digits_for(entry["value"], entry["margin"]))


def listed(items: Sequence[str], most: int = 8) -> str:
    """The items as in "a, b and c", ending in "N more" if there are too many."""
    if len(items) > most:
        items = [*items[: most - 1], f"{len(items) - most + 1} more"]
    return f"{', '.join(items[:-1])} and {items[-1]}" if len(items) > 1 else "".join(items)


def duration(seconds: float) -> str:
    """A time as in "2h 05m", "3m 20s" or "8s"."""
    minutes, seconds = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    if hours:
        return f"{hours}h {minutes:02d}m"
    return f"{minutes}m {seconds:02d}s" if minutes else f"{seconds}s"


def at_fidelity(fidelity: object) -> str:
    """The words " at fidelity F", or none for a simulator that lists no fidelities."""
    return "" if fidelity is None else f" at fidelity {fidelity}"


def without_codes(text: str) -> str:
    """A program's output without its colours, cursor moves and other codes for a terminal."""
    return _CONTROL.sub("", visible(_TITLE_OR_LINK.sub("", re.sub(r"\r\n?", "\n", text))))


def sanitised(line: str) -> str:
    """A line without control codes, which must not act on the user's terminal."""
    return _CONTROL.sub("?", visible(line))


def show_log(title: str, log: str, file: TextIO) -> None:
    """Print a log under a title, unless it is empty."""
    if log:
        print(f"\n{title}", file=file)
        for line in log.splitlines():
            print("  " + sanitised(line), file=file)


class Printer:
    """Lines and tables as text. Users' names and values are never read as markup."""

    def __init__(self, file: TextIO) -> None:
        from rich.console import Console  # not needed under --json

        self._console = Console(
            file=file,
            width=None if file.isatty() else 10_000,
            color_system="auto" if file.isatty() else None,
            force_jupyter=False,  # it would show the text itself, and leave the file empty
            markup=False,
            emoji=False,
            highlight=False,
        )

    def line(self, text: str, style: str | None = None) -> None:
        """Print a line, in one of rich's styles."""
        self._console.print(text, style=style, soft_wrap=True)

    def table(self, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        """Print a table, unless it has no rows."""
        from rich.table import Table

        table = Table(box=None, pad_edge=False)
        for index, title in enumerate(header):
            table.add_column(title, justify="right" if index else "left", overflow="fold")
        for row in rows:
            table.add_row(*map(number, row))
        if table.row_count:
            self._console.print()
            self._console.print(table)


class HtmlPrinter:
    """Lines and tables as HTML for a notebook, whose own style sheet sets the look."""

    def __init__(self) -> None:
        self.parts: list[str] = []

    def line(self, text: str, style: str | None = None) -> None:
        """Add a paragraph, in bold if it has any style."""
        weight = "; font-weight: bold" if style else ""
        self.parts.append(f'<p style="white-space: pre-wrap{weight}">{escaped(text.strip())}</p>')

    def table(self, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        """Add a table, unless it has no rows."""
        if body := "".join(_html_row("td", row) for row in rows):
            head = _html_row("th", header)
            self.parts.append(f"<table><thead>{head}</thead><tbody>{body}</tbody></table>")


def _html_row(tag: str, cells: Sequence[Any]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escaped(number(c))}</{tag}>" for c in cells) + "</tr>"


def escaped(text: str) -> str:
    """Text as HTML. A notebook reads TeX between two dollars, unless a tag parts them."""
    return html.escape(text).replace("$", "<span>$</span>")


AnyPrinter = Printer | HtmlPrinter


def as_text(show: Callable[[AnyPrinter], None]) -> str:
    """What `show` prints, as plain text."""
    show(Printer(file := io.StringIO()))
    return "\n".join(line.rstrip() for line in file.getvalue().splitlines()).strip("\n")


def as_html(show: Callable[[AnyPrinter], None]) -> str:
    """What `show` prints, as HTML."""
    show(printer := HtmlPrinter())
    return f"<div>{''.join(printer.parts)}</div>"


class Printable(ABC):
    """What shows as text in a terminal, and with HTML tables in a notebook."""

    @abstractmethod
    def print_to(self, printer: AnyPrinter) -> None:
        """Print its lines and tables."""

    def __repr__(self) -> str:
        return as_text(self.print_to)

    def _repr_html_(self) -> str:
        return as_html(self.print_to)

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(repr(self))  # else IPython would show a list or a dict in its own way
