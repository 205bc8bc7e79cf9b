"""One batch job as mfray follows it: what its files and its scheduler say, and what that means."""

import contextlib
import math
import time
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from mfray.backends.workspace import leave, not_carried, remove_packed
from mfray.queues.files import SIGNALLED, JobFolder, Record, Report
from mfray.queues.inputs import Inputs
from mfray.queues.schedulers import SCHEDULERS
from mfray.queues.schedulers.base import UNDER_WAY, Listed
from mfray.queues.task import FOLDER_UNSEEN, Task
from mfray.records import Status
from mfray.simulators.jobs import PREEMPTED, Outcome
from mfray.storage import drafts

_VERDICTS: dict[str, tuple[Status, str]] = {
    "timeout": ("timeout", "its job reached its time limit"),
    "out of memory": ("failed", "its job ran out of memory"),
    "preempted": ("lost", PREEMPTED),
    "node failure": ("lost", "its job's node failed"),
    "removed": ("lost", "its job was ended from outside"),
}
_UNLISTED_SECONDS = 20.0  # for which a new job may be in neither the queue nor the accounts
# A running job gets this long to end by itself. Slurm would leave its ranks another 30 s.
_SECONDS_TO_NOTICE = 4.0
_NEAR_LIMIT = 0.98  # a scheduler's clock starts a little before the job's own


class FalseStart(NamedTuple):
    """Why a job has ended before its simulator began. If `is_sure`, others will fare no better."""

    message: str
    is_sure: bool


class BatchJob:
    """The job's report is the truth. The scheduler's word counts where that cannot tell."""

    def __init__(self, folder: JobFolder, record: Record) -> None:
        self.folder, self.record = folder, record
        self.scheduler = SCHEDULERS[record.scheduler]
        self.report: Report | None = None
        self.listed: Listed | None = None  # by the latest look, or by the accounts
        self.ids: set[str] = set(filter(None, [record.id]))  # of all copies of it
        self.level: int | None = None  # of the next outcome, while any is awaited
        self.false_start: FalseStart | None = None
        self._left_queue_at: float | None = None  # by the monotonic clock, as the next
        self._end_seen_at: float | None = None
        self._seconds_out_of_queue = 0.0  # from the first look that found it so to the latest
        if record.submitted and not record.id:
            self.take_id(self.scheduler.job_id(folder.printed(folder.receipt)))

    def update(self, **changes: Any) -> None:
        """Change its record. What a full disk keeps from being saved can be found out again."""
        if (record := replace(self.record, **changes)) != self.record:
            self.record = record
            with contextlib.suppress(OSError):
                self.folder.save_record(record)

    def begin_submission(self) -> None:
        """Write down that the scheduler may have it from now on. Raises `OSError`."""
        self.folder.save_record(record := replace(self.record, submitted=time.time()))
        self.record = record

    def take_id(self, job_id: str | None) -> None:
        """Note its id in the scheduler."""
        if job_id:
            self.ids.add(job_id)
            self.update(id=self.record.id or job_id)

    def read_report(self) -> None:
        """Look at its files, unless they have told all."""
        if self.record.submitted and not self.has_reported_end:
            self.report = self.folder.report() or self.report
            self.take_id(self.report.id if self.report else None)

    def see(self, copies: list[Listed]) -> None:
        """Take in what a look that has worked says under its name."""
        under_way = [each for each in copies if each.state in UNDER_WAY]
        own = [each for each in copies if each.id == (self.report and self.report.id)]
        if copies or not self.has_verdict:
            self.listed = next(iter(under_way or own or copies), None)
        for each in copies:
            self.take_id(each.id)
        now = time.monotonic()
        self._left_queue_at = None if under_way else self._left_queue_at or now
        self._seconds_out_of_queue = now - (self._left_queue_at or now)
        if self.listed:
            self.update(state=self.listed.state if under_way else "ended")

    @property
    def has_reported_end(self) -> bool:
        return self.report is not None and self.report.end is not None

    @property
    def has_verdict(self) -> bool:
        """Whether the scheduler has said how it ended."""
        return self.listed is not None and self.listed.state not in UNDER_WAY

    @property
    def needs_verdict(self) -> bool:
        """Whether it matters how the scheduler says that it ended."""
        end = self.report and self.report.end
        return self.level is not None and not self.has_verdict and (not end or _may_be_caused(end))

    @property
    def is_in_queue(self) -> bool:
        """Whether it may be waiting or running."""
        if not self.record.submitted:
            return False
        if self._left_queue_at is None or (self.listed and self.listed.state == "stuck"):
            return not (self.record.is_removed and self.has_verdict)
        if self.has_verdict or self.has_reported_end or self.record.is_removed:
            return False
        if self.level is not None:
            return True
        age = time.time() - self.record.submitted
        return bool(self.ids) or age < min(_UNLISTED_SECONDS, self.record.latency)

    @property
    def is_to_submit(self) -> bool:
        return self.level is not None and not (self.record.submitted or self.record.cancelled)

    @property
    def is_to_remove(self) -> bool:
        """Whether it is cancelled, and the scheduler is to be told now."""
        record = self.record
        if not record.cancelled or record.is_removed or not (self.ids and self.is_in_queue):
            return False
        is_working = not self.has_reported_end and (self.report or record.state == "running")
        grace = record.grace + _SECONDS_TO_NOTICE if is_working else 0.0
        return time.time() >= record.cancelled + grace

    def cancel(self) -> None:
        """Decide that it is to end. The job itself may see that before the scheduler is told."""
        self.update(cancelled=self.record.cancelled or time.time())
        with contextlib.suppress(OSError):  # the scheduler is told all the same
            self.folder.cancel.write_text("now")

    def outcomes(self, inputs: Inputs) -> list[Outcome]:
        """Those that are new. The last may be its end."""
        if self.level is None:
            return []
        if self.report and (undone := self._undone_edits(self.report, inputs)):
            error = f"its job ran on an edit of {undone[0]} that has been undone"
            lost, self.level = self._outcome(self.level, "lost", error), None
            return [replace(lost, node=self.report.node)]
        reports = self.report.outcomes if self.report else []
        new = [each for each in reports if each.level >= self.level and not each.final]
        self.level += len(new)
        if end := self._end(self.level):
            new.append(replace(end, node=end.node or (self.report.node if self.report else "")))
            self.level = None
        if new and self.report and (not reports or new[0].level == reports[0].level):
            new[0] = replace(new[0], waited=max(self.report.started - self.record.created, 0.0))
        return new

    @cached_property
    def _task(self) -> Task:
        return Task.read(self.folder)

    def _undone_edits(self, report: Report, inputs: Inputs) -> list[str]:
        if not report.edited:
            return []
        try:
            expected = self._task.inputs
        except (OSError, ValueError):
            return report.edited
        return inputs.undone(report.edited, expected)

    def _end(self, level: int) -> Outcome | None:
        end = self.report and self.report.end
        if end and end.status == "ok":
            return self._with_files(end)
        if end and not _may_be_caused(end):
            return end
        if self.record.cancelled:
            return self._outcome(level, "cancelled", "", self.record.cancelled)
        if self._left_queue_at is None:
            return None
        if verdict := self._verdict(level):
            return replace(verdict, log=end.log, seconds=end.seconds) if end else verdict
        return end or self._without_end(level)

    def _with_files(self, end: Outcome) -> Outcome | None:
        """An answer that others need counts only once its files have come."""
        if self.report is None or self.record.leaves is None:
            return end
        self._end_seen_at = self._end_seen_at or time.monotonic()
        try:
            if self.folder.has_arrived(self.report.left):
                destination = self._run / self.record.leaves_in / self.record.leaves
                leave(self.folder.work, destination, self.record.left_part)
                return end
            if time.monotonic() - self._end_seen_at > self.record.latency:
                raise OSError(f"they have not all appeared in {self.record.latency:g} s")
        except OSError as error:
            return not_carried(end, error)
        return None

    @property
    def _run(self) -> Path:
        return self.folder.path.parents[1]

    def _verdict(self, level: int) -> Outcome | None:
        """The end that the scheduler has put to it, if any."""
        state, words = (self.listed.state, self.listed.words) if self.listed else ("", "")
        seconds = self.report and self.report.signalled_after
        seconds = seconds or (self.listed and self.listed.seconds) or 0.0
        is_at_limit = seconds >= _NEAR_LIMIT * (self.record.time or math.inf)
        was_signalled = self.report is not None and self.report.signalled_after is not None
        if is_at_limit and (state == "removed" or (was_signalled and state not in _VERDICTS)):
            state = "timeout"
        if state not in _VERDICTS:
            return None
        status, error = _VERDICTS[state]
        until = self.report.started + seconds if self.report else 0.0
        return self._outcome(level, status, f"{error} ({words})" if words else error, until)

    def _without_end(self, level: int) -> Outcome | None:
        """It has left the queue, and its last report may still come."""
        code, log = self.listed and self.listed.exit_code, self.folder.printed(self.folder.log)
        is_stuck = self.listed is not None and self.listed.state == "stuck"
        has_failed = self.report is None and (code == FOLDER_UNSEEN or bool(code and log))
        if not (has_failed or is_stuck or self._seconds_out_of_queue >= self.record.latency):
            return None
        has_trace = self.folder.log.exists()
        if not (self.ids or has_trace):  # a kill has come before the scheduler had it
            self.update(submitted=None)
            self._left_queue_at = None
            return None
        if is_stuck or not self.has_verdict:
            self.cancel()
        if self.report is None and log:
            self.false_start = FalseStart(f"Its script ended with this output:\n{log}", True)
        elif self.report is None and not has_trace:
            self.false_start = FalseStart(
                f"It has left nothing in {self.folder.path}, so the nodes do not seem to see the "
                "run folder. Give --out a folder on a file system that they share, and keep the "
                "study there too.",
                code == FOLDER_UNSEEN or is_stuck,
            )
        elif self.report is None and self.listed and self.listed.state == "exited":
            text = "Its script ended without output, as it does if the queue's setup calls exit."
            self.false_start = FalseStart(text, False)
        return replace(self._outcome(level, "lost", "its job ended without an answer"), log=log)

    def _outcome(self, level: int, status: Status, error: str, until: float = 0.0) -> Outcome:
        seconds = 0.0
        if self.report is not None:
            reported = sum(each.seconds for each in self.report.outcomes if not each.final)
            seconds = min(until - self.report.started, self.record.time or math.inf) - reported
            if self.report.end:
                seconds = self.report.end.seconds
        return Outcome(self.record.evaluation, level, status, max(seconds, 0.0), error=error)

    def remove(self) -> None:
        """Remove its folder, but move the evaluation's own if that is to be kept."""
        if self.record.kept_as and self.folder.work.is_dir():
            with contextlib.suppress(OSError):  # the record matters more than its folder
                (kept := self._run / "evaluations").mkdir(exist_ok=True)
                remove_packed(self.folder.work)
                drafts.rename(self.folder.work, kept / self.record.kept_as)
        drafts.remove_whole(self.folder.path)


def _may_be_caused(end: Outcome) -> bool:
    """Whether the scheduler may be behind this end, as when a node's failure breaks mpirun."""
    return end.status == "failed" or end.error.startswith(SIGNALLED)
