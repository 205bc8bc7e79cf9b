"""The run's permanent record. docs/run-folder.md describes the format."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, Self

from mfray.errors import RunError
from mfray.records import Evaluation, Interruption, Point, Reading, Stage
from mfray.storage import database
from mfray.storage.commit_log import Change, CommitLog
from mfray.storage.lease import Lease

StorageError = database.DatabaseError
_LEAST_LOG_BYTES = 2**20  # a longer log is folded into the file,
_LOG_SHARE = 0.25  # if it also has this share of the file's size


class OpenJob(NamedTuple):
    """A batch job whose end is not on record."""

    evaluation: Evaluation
    name: str
    level: int  # of its next reading


class Journal(contextlib.AbstractContextManager["Journal"]):
    """A private copy of a run's records, as they were at one moment."""

    def __init__(self, tables: database.Database) -> None:
        self._db = tables

    @classmethod
    def create(cls, path: Path, meta: dict[str, Any]) -> None:
        """Make a journal with these values. The file appears whole or not at all."""
        with cls.blank() as journal:
            for key, value in meta.items():
                journal.put(key, value)
            journal.copy_to(path)

    @classmethod
    def blank(cls) -> Self:
        """An empty journal without a file."""
        return cls(database.blank())

    def __exit__(self, *_: object) -> None:
        self._db.close()

    def commit(self) -> None:
        """Commit, so that no kill of any process can lose what a writer has written."""
        self._db.commit()

    def roll_back(self) -> None:
        """Undo what has been written since the last commit."""
        self._db.rollback()

    def flush_to_disk(self) -> None:
        """Commit, so that not even a power cut can lose it, and other machines see it."""
        self.commit()

    def copy_to(self, path: Path) -> None:
        """Write a copy, which appears whole or not at all."""
        database.save(self._db, path, log=None)

    def _change(self, table: str, *row: object) -> None:
        database.apply(self._db, (table, list(row)))

    def put(self, key: str, value: Any) -> None:
        """Store a JSON value under a key."""
        self._change("meta", key, json.dumps(value))

    def get(self, key: str, default: Any = None) -> Any:
        """The value under a key, or the default."""
        row = self._db.execute("SELECT value FROM meta WHERE key = ?", (key,)).fetchone()
        return default if row is None else json.loads(row[0])

    def append(self, owner: str, value: Any) -> None:
        """Add a JSON value to an owner's log."""
        self._change("entries", None, owner, json.dumps(value))

    def entries(self, owner: str) -> list[Any]:
        """An owner's log, oldest first."""
        query = "SELECT value FROM entries WHERE owner = ? ORDER BY number"
        return [json.loads(value) for (value,) in self._db.execute(query, (owner,))]

    def add_point(self, point: Point) -> None:
        """Record a new point."""
        self._change("points", point.number, json.dumps(point.x), None)

    def set_interruption(self, point: Point) -> None:
        """Record a point's present interruption, or that it has none."""
        why = point.interruption
        text = why and json.dumps({"cause": why.cause, "output": why.output, "level": why.level})
        self._change("interruption", text, point.number)

    def add_evaluation(self, e: Evaluation) -> None:
        """Record that an evaluation starts."""
        self._change("evaluations", e.number, e.point, *e.stage, e.seed, e.purpose, e.started)
        if e.donor is not None:
            self.append("donors", [e.number, e.donor])

    def add_reading(self, r: Reading) -> None:
        """Record a reading."""
        self._put_reading(None, r)

    def _put_reading(self, number: int | None, r: Reading) -> None:
        result = (r.evaluation.number, r.level, r.status, r.final, json.dumps(r.outputs))
        circumstances = (r.cost, r.seconds, r.finished, r.node, r.error, r.log)
        self._change("readings", number, *result, *circumstances, json.dumps(r.gradients))

    def replace_final_reading(self, r: Reading) -> None:
        """Record a reading in the place of the one that ended its evaluation."""
        query = "SELECT number FROM readings WHERE evaluation = ? AND final ORDER BY number DESC"
        self._put_reading(self._db.execute(query, (r.evaluation.number,)).fetchone()[0], r)

    def points(self) -> Iterator[tuple[dict[str, Any], Interruption | None]]:
        """Each point's values and interruption, by number."""
        for x, why in self._db.execute("SELECT x, interruption FROM points ORDER BY number"):
            yield json.loads(x), why and Interruption(**json.loads(why))

    def evaluations(self) -> Iterator[Evaluation]:
        """The evaluations, by number."""
        donors = dict(self.entries("donors"))
        rows = self._db.execute("SELECT * FROM evaluations ORDER BY number")
        for number, point, simulator, level, seed, purpose, started in rows:
            stage = Stage(simulator, level)
            yield Evaluation(number, point, stage, seed, purpose, started, donors.get(number))

    def readings(self) -> Iterator[Reading]:
        """The readings, in the order in which they came in."""
        evaluations = {evaluation.number: evaluation for evaluation in self.evaluations()}
        rows = self._db.execute("SELECT * FROM readings ORDER BY number")
        for _, number, level, status, final, outputs, *rest, gradients in rows:
            fields: list[Any] = [bool(final), json.loads(outputs), *rest, json.loads(gradients)]
            yield Reading(evaluations[number], level, status, *fields)

    def last_evaluation(self) -> int:
        """The number of the latest evaluation, or 0."""
        return int(self._db.execute("SELECT max(number) FROM evaluations").fetchone()[0] or 0)

    def pending(self) -> list[Evaluation]:
        """The trials of ask and tell that have not been told."""
        return [each.evaluation for each in self._without_end()] if self.get("external") else []

    def add_job(self, evaluation: int, name: str) -> None:
        """Record that an evaluation is a batch job, with its name in the scheduler."""
        self.append("jobs", [evaluation, name])

    def add_wait(self, evaluation: int, seconds: float) -> None:
        """Record how long a batch job has waited in its queue."""
        self.append("waits", [evaluation, seconds])

    def open_jobs(self) -> list[OpenJob]:
        """The batch jobs without an end. They go on without mfray."""
        names = dict(self.entries("jobs"))
        return [
            OpenJob(each.evaluation, names[each.evaluation.number], each.level)
            for each in (self._without_end() if names else ())
            if each.evaluation.number in names
        ]

    def unfinished(self, *, with_jobs: bool = False) -> list[Reading]:
        """A `lost` reading for each other evaluation without an end. Right if the run is dead."""
        if self.get("external"):
            return []
        jobs = {} if with_jobs else dict(self.entries("jobs"))
        return [each for each in self._without_end() if each.evaluation.number not in jobs]

    def _without_end(self) -> list[Reading]:
        rows = self._db.execute(
            """SELECT e.*, r.level + 1, r.finished FROM evaluations e LEFT JOIN (
                   SELECT evaluation, max(level) level, max(finished) finished, max(final) final
                   FROM readings GROUP BY evaluation
               ) r ON r.evaluation = e.number WHERE r.final IS NOT 1 ORDER BY e.number"""
        )
        lost, donors = [], dict(self.entries("donors"))
        for number, point, simulator, level, seed, purpose, started, reached, reported in rows:
            stage, donor = Stage(simulator, level), donors.get(number)
            evaluation = Evaluation(number, point, stage, seed, purpose, started, donor)
            level, ended, cause = reached or level, reported or started, "the run was killed"
            lost.append(Reading(evaluation, level, "lost", True, {}, 0.0, 0.0, ended, error=cause))
        return lost


class JournalEditor(Journal):
    """The copy of a short call that holds the lease. The file takes all its changes, or none."""

    def __init__(self, path: Path, lease: Lease) -> None:
        super().__init__(database.load(path))
        self._path, self._lease = path, lease

    def flush_to_disk(self) -> None:
        """Replace the file. Until then, commits reach only this copy."""
        database.save(self._db, self._path, None, lambda: self._lease.check(afresh=True))


class JournalWriter(Journal):
    """The copy of the one process that holds the lease. Its commits go to a log in the folder."""

    def __init__(self, path: Path, lease: Lease) -> None:
        super().__init__(database.load(path, on_disk=True))
        self._path, self._lease = path, lease
        self._uncommitted: list[Change] = []
        self._logs: list[CommitLog] = []  # each that the file may name: one, unless a rename failed
        try:
            self._fold()
        except BaseException:
            self._close()
            raise

    def _fold(self) -> None:
        """Put all records into the file, and go on with an empty log."""
        log = CommitLog(self._path)

        def before_renaming() -> None:
            self._lease.check(afresh=True)
            self._logs.append(log)

        try:
            database.save(self._db, self._path, log.token, before_renaming)
        finally:
            if log not in self._logs:
                log.discard()
        *old, _ = self._logs
        self._logs = [log]
        for each in old:
            each.close()
        self._folds_at = max(_LEAST_LOG_BYTES, _LOG_SHARE * self._path.stat().st_size)

    def _change(self, table: str, *row: object) -> None:
        super()._change(table, *row)
        self._uncommitted.append((table, list(row)))

    def commit(self) -> None:
        self._lease.check()
        if self._uncommitted:
            for log in self._logs:
                log.append(self._uncommitted)
            self._uncommitted = []
            super().commit()

    def roll_back(self) -> None:
        self._uncommitted = []
        super().roll_back()

    def flush_to_disk(self) -> None:
        self.commit()
        for log in self._logs:
            log.sync()
        if self._logs[0].size > self._folds_at:
            self._folds_at *= 2
            with contextlib.suppress(StorageError, OSError):  # a full disk may still hold the log
                self._fold()

    def __exit__(self, *_: object) -> None:
        with contextlib.suppress(StorageError, OSError, RunError):  # then the log stays
            self.roll_back()
            database.save(self._db, self._path, None, lambda: self._lease.check(afresh=True))
        self._close()

    def _close(self) -> None:
        for log in self._logs:
            log.close()
        self._db.close()
