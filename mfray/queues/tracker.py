"""All dealings with one scheduler: a single command at a time, and one look for all jobs."""

import math
import re
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import partial

from mfray.problem.queue import Queue
from mfray.queues.calls import Answer, Call
from mfray.queues.job import BatchJob
from mfray.queues.schedulers.base import UNDER_WAY, Listed, Scheduler

_SECONDS_BETWEEN_CANCELS = 1.0  # at first, after one has failed
_HURRIED_POLL = 5.0  # while a run that is ending looks for a job whose id it never got


class Tracker:
    """Submits, watches and cancels jobs. `advance` never waits."""

    def __init__(
        self, scheduler: Scheduler, queues: Mapping[str, Queue], environment: Mapping[str, str]
    ) -> None:
        self._scheduler, self._queues = scheduler, queues
        self._environment = scheduler.environment(environment)
        self.jobs: list[BatchJob] = []
        self.notes: dict[str, str] = {}
        self.refusals: list[tuple[BatchJob, str]] = []  # with the scheduler's words
        self.is_submitting = True
        self.is_submission_open = False
        self._call: tuple[Call, Callable[[Answer], None]] | None = None
        self._looked_at = self._cancelled_at = -math.inf
        self._failed_cancels = 0
        self._held_until: dict[str, float] = {}  # by queue, after a quota
        self._accepted: set[tuple[str, ...]] = set()  # requests that it has taken

    @property
    def poll(self) -> float:
        """The seconds between two looks."""
        stored = {job.record.queue: job.record.poll for job in self.jobs}.items()
        polls = (self._queues[name].poll if name in self._queues else old for name, old in stored)
        return min(polls, default=math.inf)

    @property
    def seconds_to_rest(self) -> float:
        """For which `advance` would have nothing to do, unless a job is added or cancelled."""
        if self._call is not None:
            return min(max(self._call[0].age / 5, 0.005), 0.5)
        due = self._looked_at + self.poll - time.monotonic()
        return due if due > 0 else self.poll

    def advance(self) -> bool:
        """Take in the answer of the last command and start the next. Says whether one has ended."""
        has_ended = False
        if self._call is not None:
            call, take = self._call
            if (answer := call.answer()) is None:
                return False
            self._call, has_ended = None, True
            take(answer)
        for start in (self._cancel, self._look, self._submit):
            if self._call is None:
                start()
        return has_ended

    def abandon(self) -> None:
        """End the command that is under way."""
        if self._call is not None:
            call, take = self._call
            call.abandon()
            self._call, answer = None, call.wait()
            if answer.exit_code >= 0:
                take(answer)

    def hurry(self) -> None:
        """Look soon, if a job that is to be cancelled can only be found that way."""
        is_sought = any(j.record.cancelled and j.is_in_queue and not j.ids for j in self.jobs)
        if is_sought and time.monotonic() - self._looked_at > _HURRIED_POLL:
            self._looked_at = -math.inf

    def _start(self, words: list[str], take: Callable[[Answer], None]) -> None:
        self._call = Call(words, self._environment), take

    def _cancel(self) -> None:
        pause = min(_SECONDS_BETWEEN_CANCELS * (2**self._failed_cancels - 1), self.poll)
        jobs = [job for job in self.jobs if job.record.cancelled and job.is_to_remove]
        if jobs and time.monotonic() >= self._cancelled_at + pause:
            ids = sorted(each for job in jobs for each in job.ids)
            self._start(self._scheduler.cancel(ids), partial(self._take_cancel, jobs))

    def _take_cancel(self, jobs: list[BatchJob], answer: Answer) -> None:
        self._cancelled_at = time.monotonic()
        if not self._scheduler.has_cancelled(answer.exit_code, answer.text):
            self._failed_cancels = min(self._failed_cancels + 1, 16)
            self.notes["cancel"] = f"{self._scheduler.title} has not taken a cancel: {answer.words}"
            return
        self._failed_cancels = 0
        self.notes.pop("cancel", None)
        for job in jobs:
            job.update(is_removed=True)

    def _look(self) -> None:
        jobs = [job for job in self.jobs if job.record.submitted]
        if jobs and time.monotonic() >= self._looked_at + self.poll:
            self._start(self._scheduler.look(), partial(self._take_look, jobs))

    def _take_look(self, jobs: list[BatchJob], answer: Answer) -> None:
        self._looked_at = time.monotonic()
        scheduler = self._scheduler
        try:
            if answer.exit_code and not re.search(scheduler.empty_pattern, answer.text):
                raise ValueError
            found = _by_name(scheduler.listed(answer.output))
        except ValueError:
            self.notes["look"] = (
                f"A look at {scheduler.title} has failed, and the jobs go on: {answer.words}"
            )
            return
        self.notes.pop("look", None)
        missing = []
        for job in jobs:
            copies = found.get(job.record.name, [])
            job.read_report()
            if not copies and job.needs_verdict:
                missing.append(job)
                continue
            job.see(copies)
            if job.record.is_removed and any(each.state == "waiting" for each in copies):
                job.update(is_removed=False)  # it was not yet known when the cancel came
        self._note_obstacles()
        since = min((job.record.created for job in missing), default=0.0)
        if missing and (words := scheduler.accounts([job.record.name for job in missing], since)):
            self._start(words, partial(self._take_accounts, missing))
        else:
            for job in missing:
                job.see([])

    def _note_obstacles(self) -> None:
        for topic in [topic for topic in self.notes if topic.startswith("obstacle.")]:
            del self.notes[topic]
        for job in self.jobs:
            if job.listed and job.listed.obstacle and not job.record.cancelled:
                self.notes[f"obstacle.{job.record.queue}"] = (
                    f"Queue {job.record.queue} has a job that may never start. "
                    f"{self._scheduler.title} gives the reason {job.listed.obstacle}. "
                    "Check the queue's time and options, and the simulator's resources."
                )

    def _take_accounts(self, jobs: list[BatchJob], answer: Answer) -> None:
        """Many sites keep none. Those that do may be behind, and call an ended job running."""
        try:
            entries = self._scheduler.accounted(answer.output)
            found = _by_name(each for each in entries if each.state not in UNDER_WAY)
        except ValueError:
            found = {}
        for job in jobs:
            job.see(found.get(job.record.name, []))

    def _submit(self) -> None:
        waiting = [job for job in self.jobs if job.is_to_submit] if self.is_submitting else []
        if not waiting:
            for name in self._held_until:
                self.notes.pop(f"quota.{name}", None)
            return
        taken, now = (
            Counter(job.record.queue for job in self.jobs if job.is_in_queue),
            time.monotonic(),
        )
        for job in waiting:
            name = job.record.queue
            has_slot = name not in self._queues or taken[name] < self._queues[name].max_jobs
            if has_slot and now >= self._held_until.get(name, 0.0):
                job.begin_submission()
                script = job.folder.script if self._scheduler.reads_script_from_input else None
                files = {"script": script, "receipt": job.folder.receipt, "folder": job.folder.path}
                call = Call(job.record.command, self._environment, **files)
                self._call, self.is_submission_open = (call, partial(self._take_receipt, job)), True
                return

    def _take_receipt(self, job: BatchJob, answer: Answer) -> None:
        scheduler, name, self.is_submission_open = self._scheduler, job.record.queue, False
        request = tuple(word for word in job.record.command if job.record.name not in word)
        if job_id := scheduler.job_id(answer.output):
            job.take_id(job_id)
            self._accepted.add(request)
            self.notes.pop(f"quota.{name}", None)
            return
        denial = "unsure" if answer.exit_code <= 0 else scheduler.denial(answer.text)
        # Sites word their quotas as they like. What it has taken before, it may take again.
        others = (each for each in self.jobs if each is not job and each.is_in_queue)
        if denial == "refused" and not (request in self._accepted and any(others)):
            job.update(submitted=None)
            self.refusals.append((job, answer.words))
            self.is_submitting = False
            return
        if denial != "unsure":
            job.update(submitted=None)
        self._held_until[name] = time.monotonic() + self.poll
        self.notes[f"quota.{name}"] = (
            f"Queue {name} takes no more jobs for now, and the run waits: {answer.words}"
        )


def _by_name(entries: Iterable[Listed]) -> dict[str, list[Listed]]:
    found = defaultdict(list)
    for each in entries:
        found[each.name].append(each)
    return found
