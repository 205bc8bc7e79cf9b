"""Saving what can be read of a damaged journal."""

import contextlib
import itertools
import json
from pathlib import Path
from typing import Any

from mfray.storage import commit_log, database
from mfray.storage.commit_log import Damaged
from mfray.storage.database import Database, DatabaseError
from mfray.storage.journal import Journal

# Not the methods' states, which name points by number.
_KEPT = (
    *("study", "here", "files", "vectors", "external", "changes", "seconds", "notes"),
    *("versions", "findings", "generation"),
)
_LONGEST_GAP = 5000  # rows in a row that cannot be read, after which a table has ended
_JSON_COLUMNS = {"points": [1], "evaluations": [], "readings": [5, 12], "entries": [2]}


def recovered(path: Path) -> Journal | None:
    """A journal with every record that is whole and has its point. None if the study is lost."""
    found = database.blank()
    with contextlib.suppress(Damaged, DatabaseError), database.opened(path, pads=True) as source:
        _copy_rows(source, found)
        commits = commit_log.commits_in(database.log_of(found, path), skips_damage=True)
        for change in (change for commit, _ in commits for change in commit):
            with contextlib.suppress(DatabaseError, KeyError):
                database.apply(found, change)
    journal = Journal(found)
    if not (journal.get("study") and journal.get("here")):
        return None
    found.execute(f"DELETE FROM meta WHERE key NOT IN ({', '.join('?' * len(_KEPT))})", _KEPT)
    found.executescript(
        """DELETE FROM entries WHERE owner != 'warm_start';
        DELETE FROM evaluations WHERE point NOT IN (SELECT number FROM points);
        DELETE FROM readings WHERE evaluation NOT IN (SELECT number FROM evaluations);
        CREATE TEMP TABLE renumbered (old INTEGER PRIMARY KEY, new INTEGER);
        INSERT INTO renumbered SELECT number, row_number() OVER (ORDER BY number) FROM points;
        UPDATE evaluations SET point = (SELECT new FROM renumbered WHERE old = point);
        UPDATE points SET number = -(SELECT new FROM renumbered WHERE old = number);
        UPDATE points SET number = -number;"""
    )
    count = found.execute("SELECT count(*) FROM readings WHERE final").fetchone()[0]
    note = f"This run was saved from a damaged journal, with {count:,} evaluations."
    journal.put("notes", journal.get("notes", {}) | {"recovery": note})
    return journal


def _copy_rows(source: Database, target: Database) -> None:
    """Row by row, since a query ends at the first page that it cannot read."""
    for key in (*_KEPT, "log"):
        _copy_row(source, target, "meta", "key", key)
    for table in _JSON_COLUMNS:
        last = 0
        for number in itertools.count(1):
            last = number if _copy_row(source, target, table, "number", number) else last
            if number - last > _LONGEST_GAP:
                break


def _copy_row(source: Database, target: Database, table: str, column: str, key: Any) -> bool:
    try:
        row = source.execute(f"SELECT * FROM {table} WHERE {column} = ?", [key]).fetchone()
        for at in _JSON_COLUMNS.get(table, [1]):
            json.loads(row[at])
        if any(isinstance(each, str) and "\0" in each for each in row[:4]):
            return False
        database.apply(target, (table, row))
    except (DatabaseError, ValueError, TypeError):
        return False
    return True
