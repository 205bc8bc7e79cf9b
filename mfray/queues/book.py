"""All the batch jobs of one run, as its folder has them."""

import contextlib
import os
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from mfray.problem.queue import Queue
from mfray.queues.files import JobFolder, Record
from mfray.queues.job import BatchJob
from mfray.queues.schedulers import SCHEDULERS
from mfray.queues.tracker import Tracker
from mfray.storage import drafts

_SECONDS_TO_CANCEL = 25.0  # beside the grace. Then the jobs that are left are reported


class JobBook:
    """The jobs in a run's folder, with a tracker for each scheduler. The caller holds the run."""

    def __init__(
        self, path: Path, queues: Mapping[str, Queue], environment: Mapping[str, str]
    ) -> None:
        self.path, self._queues, self._environment = path, queues, environment
        self.trackers: dict[str, Tracker] = {}
        self.elsewhere: dict[str, BatchJob] = {}  # those of the run of which this is a copy
        for draft in path.glob("*.draft"):
            drafts.remove(draft)
        for folder in JobFolder.all_in(path):
            if (record := folder.record()) is None:
                drafts.remove_whole(folder.path)
                continue
            (job := BatchJob(folder, record)).read_report()
            if is_copy(folder, record):
                self.elsewhere[record.name] = job
            else:
                self.add(job)

    def __iter__(self) -> Iterator[BatchJob]:
        return (job for tracker in self.trackers.values() for job in tracker.jobs)

    def add(self, job: BatchJob) -> None:
        """Have a job submitted and followed."""
        kind = job.record.scheduler
        if kind not in self.trackers:
            self.trackers[kind] = Tracker(SCHEDULERS[kind], self._queues, self._environment)
        self.trackers[kind].jobs.append(job)

    def remove(self, job: BatchJob) -> None:
        """Forget a job, and remove its folder."""
        if self.elsewhere.pop(job.record.name, None) is None:
            self.trackers[job.record.scheduler].jobs.remove(job)
        job.remove()

    @property
    def notes(self) -> dict[str, str]:
        """What the user should know now, by topic."""
        pairs = self.trackers.items()
        return {f"{kind}.{topic}": text for kind, t in pairs for topic, text in t.notes.items()}

    def uncancelled(self) -> list[BatchJob]:
        """Those that are to end, and of which the scheduler does not know that yet."""
        cancelled = (job for job in self if job.record.cancelled and not job.record.is_removed)
        return [job for job in cancelled if job.is_in_queue]

    def settle(self) -> None:
        """Submit no more, and wait for a while until the schedulers have taken every cancel."""
        grace = max((job.record.grace for job in self.uncancelled()), default=0.0)
        deadline = time.monotonic() + grace + _SECONDS_TO_CANCEL
        trackers = self.trackers.values()
        for tracker in trackers:
            tracker.is_submitting = False
        while time.monotonic() < deadline:
            if not (
                (jobs := self.uncancelled()) or any(each.is_submission_open for each in trackers)
            ):
                break
            for job in jobs:
                job.read_report()
            for tracker in trackers:
                tracker.hurry()
                tracker.advance()
            time.sleep(0.05)
        for tracker in trackers:
            tracker.abandon()


def is_copy(folder: JobFolder, record: Record) -> bool:
    """Whether the job works for another run folder, from which this one was copied."""
    with contextlib.suppress(OSError):
        return not os.path.samefile(folder.path.parent, Path(record.folder).parent)
    return False


def cancel_all(path: Path) -> tuple[int, list[str]]:
    """Cancel a dead run's jobs. Returns how many were under way, and why any may be left."""
    book = JobBook(path, {}, os.environ)
    jobs = [job for job in book if not (job.has_reported_end or job.record.cancelled)]
    for job in jobs:
        job.cancel()
    book.settle()
    return len(jobs), [*book.notes.values()] or ["It did not answer."] if book.uncancelled() else []


def listing(path: Path) -> list[dict[str, Any]]:
    """Each job whose end is not in the journal, from files alone. No scheduler is asked."""
    entries = []
    for folder in JobFolder.all_in(path):
        with contextlib.suppress(OSError):
            if (record := folder.record()) and not (record.is_recorded or is_copy(folder, record)):
                entries.append(_entry(folder, record))
    return sorted(entries, key=lambda entry: entry["evaluation"])


def _entry(folder: JobFolder, record: Record) -> dict[str, Any]:
    report, state = folder.report(), record.state
    if report and report.end and not (record.cancelled and report.end.status != "ok"):
        state = "ended"
    elif record.cancelled:
        state = "cancelled"
    elif report and state == "waiting":
        state = "running"
    printed = (
        SCHEDULERS[record.scheduler].job_id(folder.printed(folder.receipt))
        if not record.id
        else None
    )
    until = report.started if report else record.cancelled or time.time()
    return {
        "evaluation": record.evaluation,
        "id": record.id or printed or (report and report.id),
        "state": state,
        "wait": round(max(until - record.created, 0.0), 1),
        "queue": record.queue,
        "name": record.name,
    }
