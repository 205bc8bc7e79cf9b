"""Tables of figures: printed as they fill, stored as JSON, and compared between versions."""

import json
import subprocess
from pathlib import Path

import numpy as np

import mfray


def _text(cell: object) -> str:
    if isinstance(cell, list | tuple):
        return " ".join(map(_text, cell))
    if isinstance(cell, float):
        return f"{cell:.0f}" if 1e5 <= abs(cell) < 1e9 else f"{cell:.5g}"
    return "-" if cell is None else str(cell)


def _print_row(*cells: object) -> None:
    print("|", " | ".join(map(_text, cells)), "|", flush=True)


class Table:
    """A cell is a number, a list of them, a text or None. The title heads the rows' labels."""

    def __init__(self, title: str, *columns: str) -> None:
        self.title, self._columns, self.rows = title, columns, {}
        print()
        _print_row(title, *columns)
        _print_row(*["---"] * (1 + len(columns)))

    def add(self, label: str, *cells: object) -> None:
        cells = [np.asarray(cell).tolist() for cell in cells]
        self.rows[label] = dict(zip(self._columns, cells, strict=True))
        _print_row(label, *cells)


def table_of(title: str, figures: dict[str, object]) -> Table:
    """A table of single figures, by what each measures."""
    table = Table(title, "measured")
    for label, figure in figures.items():
        table.add(label, figure)
    return table


def _commit_of(folder: Path) -> str | None:
    command = ["git", "-C", folder, "describe", "--always", "--dirty"]
    try:
        return subprocess.run(command, capture_output=True, text=True).stdout.strip() or None
    except FileNotFoundError:
        return None


def save(path: Path, command: list[str], tables: list[Table]) -> None:
    folder = Path(mfray.__file__).parent
    record = {
        "command": command,
        "mfray": {"folder": str(folder), "commit": _commit_of(folder)},
        "tables": {table.title: table.rows for table in tables},
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(record, indent=1) + "\n")


def _change(old: object, new: object) -> str:
    return _text(new) if _text(old) == _text(new) else f"{_text(old)} -> {_text(new)}"


def compare(old: Path, new: Path) -> None:
    """Prints the tables that both files have, with `old -> new` where a cell differs."""
    before, after = (json.loads(path.read_text())["tables"] for path in (old, new))
    for title, rows in after.items():
        if title in before and rows:
            table = Table(title, *next(iter(rows.values())))
            for label, cells in rows.items():
                earlier = before[title].get(label, {})
                table.add(label, *(_change(earlier.get(name), cells[name]) for name in cells))
