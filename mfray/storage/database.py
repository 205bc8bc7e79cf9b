"""The journal's tables, and their file. docs/run-folder.md describes the format.

SQLite needs working locks to change a file in place, and shared file systems often have none. So
each process works on a private copy, and the file is only ever replaced as a whole.
"""

import contextlib
import json
import os
import shutil
import sqlite3
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from mfray.errors import InputError
from mfray.storage import commit_log, drafts
from mfray.storage.commit_log import Change, Damaged

FORMAT_VERSION = 3
Database = sqlite3.Connection
DatabaseError = sqlite3.Error
TABLES = {
    "meta": "key TEXT PRIMARY KEY, value TEXT NOT NULL",
    "points": "number INTEGER PRIMARY KEY, x TEXT NOT NULL, interruption TEXT",
    "evaluations": """
        number INTEGER PRIMARY KEY, point INTEGER NOT NULL, simulator TEXT NOT NULL,
        level INTEGER NOT NULL, seed INTEGER NOT NULL, purpose TEXT NOT NULL, started REAL NOT NULL
    """,
    "readings": """
        number INTEGER PRIMARY KEY, evaluation INTEGER NOT NULL, level INTEGER NOT NULL,
        status TEXT NOT NULL, final INTEGER NOT NULL, outputs TEXT NOT NULL, cost REAL NOT NULL,
        seconds REAL NOT NULL, finished REAL NOT NULL, node TEXT NOT NULL, error TEXT NOT NULL,
        log TEXT NOT NULL, gradients TEXT NOT NULL
    """,
    "entries": "number INTEGER PRIMARY KEY, owner TEXT NOT NULL, value TEXT NOT NULL",
}
_STATEMENTS = {
    table: f"INSERT OR REPLACE INTO {table} VALUES ({'?, ' * columns.count(',')}?)"
    for table, columns in TABLES.items()
} | {"interruption": "UPDATE points SET interruption = ? WHERE number = ?"}
_HEADER_BYTES, _SIGNATURE = 100, b"SQLite format 3\0"
_SIDE_FILES = ("-wal", "-journal", "-shm")  # which a killed run of format 1 has
_ATTEMPTS = 5  # the writer may replace the file while it is read


def blank() -> Database:
    """Empty tables, in memory."""
    database = sqlite3.connect(":memory:", uri=True, check_same_thread=False)
    database.executescript("".join(f"CREATE TABLE {t} ({c});" for t, c in TABLES.items()))
    return database


def apply(database: Database, change: Change) -> None:
    """Make one change."""
    database.execute(_STATEMENTS[change[0]], change[1])


def load(path: Path, *, on_disk: bool = False) -> Database:
    """A private copy of a journal, with its log's commits. Raises `Damaged` and `OSError`."""
    for _ in range(_ATTEMPTS - 1):
        before = path.stat()
        try:
            return _load(path, on_disk)
        except (Damaged, OSError):
            if (after := path.stat()).st_ino == before.st_ino and after.st_mtime == before.st_mtime:
                break
    return _load(path, on_disk)


def _load(path: Path, on_disk: bool) -> Database:
    # An empty name is a temporary file on this machine, which the system removes.
    database = sqlite3.connect("" if on_disk else ":memory:", uri=True)
    try:
        with opened(path) as source:
            source.backup(database)
        database.execute("PRAGMA journal_mode = MEMORY")
        if database.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
            raise Damaged("some of its pages are garbled")
        _apply_log(database, log_of(database, path))
        database.commit()
        if not database.execute("SELECT 1 FROM meta WHERE key = 'study'").fetchone():
            raise Damaged("it has no study")
    except (sqlite3.DatabaseError, KeyError) as error:
        if getattr(error, "sqlite_errorcode", 0) & 0xFF in (
            sqlite3.SQLITE_FULL,
            sqlite3.SQLITE_IOERR,
        ):
            raise OSError(str(error)) from None
        raise Damaged(f"some of its records are garbled ({error})") from None
    return database


def _apply_log(database: Database, log: bytes) -> None:
    whole = 0
    for commit, end in commit_log.commits_in(log):
        whole = end
        for change in commit:
            apply(database, change)
    row = database.execute(
        "SELECT CAST(value AS INTEGER) FROM meta WHERE key = 'synced'"
    ).fetchone()
    if row and whole < row[0]:
        raise Damaged(f"its log is cut short, with {whole:,} of at least {row[0]:,} bytes left")


def log_of(database: Database, path: Path) -> bytes:
    """The content of the log that a journal names, if it names one."""
    row = database.execute("SELECT value FROM meta WHERE key = 'log'").fetchone()
    if not (token := row and str(row[0]).strip('"')) or token == "null":
        return b""
    if not token.isalnum():
        raise Damaged("the name of its log is garbled")
    try:
        return (log := commit_log.path_of(path, token)).read_bytes()
    except FileNotFoundError:
        raise Damaged(f"{log.name}, which has its latest records, is missing") from None


@contextlib.contextmanager
def opened(path: Path, *, pads: bool = False) -> Iterator[Database]:
    """The file as it is, without a lock or a write. With `pads`, zeros stand for a lost end."""
    with path.open("rb") as file:
        header, size = file.read(_HEADER_BYTES), os.fstat(file.fileno()).st_size
    if len(header) < _HEADER_BYTES or not header.startswith(_SIGNATURE):
        raise Damaged(f"it has only {size} bytes" if size < _HEADER_BYTES else "it has no header")
    if (version := int.from_bytes(header[60:64])) > FORMAT_VERSION:
        text = f"its format is version {version}, and this mfray reads up to {FORMAT_VERSION}."
        raise InputError(f"{text} Upgrade mfray to open it.", source=str(path))
    sides = [each for each in _SIDE_FILES[:2] if version == 1 and os.path.exists(f"{path}{each}")]
    whole = int.from_bytes(header[16:18]) * int.from_bytes(header[28:32])
    if size < whole and not (sides or pads):
        raise Damaged(f"its last {whole - size:,} bytes are missing")
    with contextlib.ExitStack() as stack:
        uri = f"{path.absolute().as_uri()}?immutable=1"
        if sides or pads:  # SQLite mends a killed run's files as it opens them, so it gets copies
            copy = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="mfray-")), "copy")
            for ending in ("", *sides):
                shutil.copyfile(f"{path}{ending}", f"{copy}{ending}")
            os.truncate(copy, max(size, whole * pads))
            uri = copy.as_uri()
        yield stack.enter_context(contextlib.closing(sqlite3.connect(uri, uri=True)))


def save(
    database: Database, path: Path, log: str | None, check: Callable[[], Any] = lambda: None
) -> None:
    """Replace the file, whole or not at all, by one that names this log. `check` may veto it."""
    draft = path.with_suffix(f".{os.urandom(8).hex()}.draft")
    try:
        apply(database, ("meta", ["log", json.dumps(log)]))
        apply(database, ("meta", ["synced", json.dumps(commit_log.EMPTY_BYTES if log else 0)]))
        database.commit()
        database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
        # The study comes first in the file, so a lost end takes only the latest records.
        database.execute("VACUUM INTO ?", [f"{draft.absolute().as_uri()}?nolock=1"])
        _sync(draft)
        check()
        drafts.rename(draft, path)
    finally:
        drafts.remove(draft)
    with contextlib.suppress(OSError):  # some file systems cannot sync a folder
        _sync(path.parent)
    with contextlib.suppress(OSError):  # the file is in place, so nothing may fail any more
        stale = {Path(f"{path}{ending}") for ending in _SIDE_FILES}
        stale.update(path.parent.glob(commit_log.path_of(path, "*").name))
        stale.update(path.parent.glob(f"{path.stem}.*draft"))
        for each in stale - {commit_log.path_of(path, log or "")}:
            drafts.remove(each)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
