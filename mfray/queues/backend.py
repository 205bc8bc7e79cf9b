"""The backend that sends some stages to batch queues, and the others to another backend."""

import contextlib
import math
import os
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from mfray.backends.base import Backend, Event
from mfray.backends.workspace import bring, not_carried
from mfray.problem.problem import Problem
from mfray.queues.book import JobBook
from mfray.queues.files import JobFolder, Record, write_json
from mfray.queues.inputs import Inputs
from mfray.queues.job import BatchJob
from mfray.queues.schedulers import SCHEDULERS
from mfray.queues.task import Task, request_for, script_for
from mfray.records import Stage
from mfray.simulators.jobs import Job, Outcome, SimulatorSpec
from mfray.storage import drafts

_IDLE_TICK = 1.0  # while only jobs are under way
_REPORTS_PER_SECOND = 50  # that are read, at most, between two looks at the queue
_FALSE_STARTS = 3  # in a row, after which the next job would fare no better


class QueueBackend(Backend):
    """Jobs go on when it closes, unless they have been cancelled.

    `problem` is the stored one, whose functions are references that a node can load.
    """

    def __init__(
        self,
        local: Backend,
        problem: Problem,
        specs: Mapping[str, SimulatorSpec],
        path: Path,
        environment: Mapping[str, str],
        most_at_once: int | None = None,
    ) -> None:
        self._local, self._problem, self._specs = local, problem, specs
        self.most_at_once, self._environment = most_at_once, environment
        self._book = JobBook(path, problem.queues, environment)
        self._earlier = {job.record.name: job for job in self._book} | self._book.elsewhere
        self._jobs: dict[int, BatchJob] = {}  # whose end the journal does not have
        self._inputs = self._inputs_now()
        self._events: list[Event] = []
        self._local_jobs: set[int] = set()
        self._computations = 0
        self._wants_local = self._has_started_any = False
        self._read_at = -math.inf
        self._false_starts = 0

    def _inputs_now(self) -> dict[str, Inputs]:
        """By declared name."""
        names = {self._problem.declared_name(name): name for name in self._specs}
        return {declared: Inputs(self._spec_of(name)) for declared, name in names.items()}

    def _spec_of(self, simulator: str) -> SimulatorSpec:
        function = self._problem.simulators[simulator].function
        return replace(self._specs[simulator], function=function and str(function))

    @property
    def workers(self) -> int:  # type: ignore[override]
        return self._local.workers

    @property
    def most_workers(self) -> int:
        return self._local.most_workers

    @property
    def notes(self) -> Mapping[str, str]:  # type: ignore[override]
        return {**self._local.notes, **self._book.notes}

    @property
    def tick(self) -> float:  # type: ignore[override]
        is_busy = self._local_jobs or self._computations or self._wants_local
        return self._local.tick if is_busy else _IDLE_TICK

    def can_start(self, stage: Stage) -> bool:
        if self._problem.resources_of(stage).queue:
            return not self.fault
        return self._local.can_start(stage)

    def want(self, waiting: Mapping[Stage, int]) -> None:
        own = {s: count for s, count in waiting.items() if not self._problem.resources_of(s).queue}
        self._wants_local = bool(own)
        self._local.want(own)

    def start(self, job: Job) -> None:
        if not job.name:
            self._local_jobs.add(job.number)
            return self._local.start(job)
        folder = JobFolder(self._book.path / job.name)
        try:
            batch_job = BatchJob(folder, self._prepare(job, folder))
        except OSError as error:
            drafts.remove(folder.path)
            return self._events.append(not_carried(job, error))
        self._book.add(batch_job)
        self._follow(batch_job, job.level)

    def _prepare(self, job: Job, folder: JobFolder) -> Record:
        """Fill the job's folder. Its record comes last, and shows that all else is there."""
        resources = self._problem.resources_of(Stage(job.simulator, job.level))
        assert resources.queue is not None
        queue = self._problem.queues[resources.queue]
        # The job gets the environment from the scheduler, so that no secret is written down.
        spec = replace(self._spec_of(job.simulator), environment=None)
        folder.work.mkdir(parents=True)
        folder.cancel.touch()
        bring(job.brings, folder.work)
        job = replace(job, gpus=None, folder=str(folder.work) if spec.has_folder else None)
        inputs = self._inputs[spec.name].expected()
        task = Task(spec, job, queue.scheduler, queue.latency, folder.sizes(), inputs)
        write_json(folder.task, task)
        folder.script.write_bytes(os.fsencode(script_for(folder, spec, queue, self._environment)))
        request = request_for(job.name, folder.script, spec, resources, queue)
        record = Record(
            evaluation=job.number,
            name=job.name,
            simulator=spec.name,
            folder=str(folder.path),
            queue=resources.queue,
            scheduler=queue.scheduler,
            poll=queue.poll,
            latency=queue.latency,
            time=queue.time,
            grace=spec.grace,
            command=SCHEDULERS[queue.scheduler].submit(request),
            leaves=job.leaves.name if job.leaves else None,
            created=time.time(),
            leaves_in=job.leaves.parent.name if job.leaves else "",
            left_part=job.left_part,
        )
        folder.save_record(record)
        return record

    def _follow(self, job: BatchJob, level: int) -> None:
        job.level = level
        self._jobs[job.record.evaluation] = job

    def take_up(self, number: int, name: str, level: int, anew: Job | None) -> None:
        job = self._earlier.pop(name, None)
        is_foreign = name in self._book.elsewhere
        if job is not None and not (job.record.submitted or job.record.cancelled):
            self._book.remove(job)  # it is made anew, since the queue's settings may have changed
            job = None
        if job is None and anew is not None:
            return self.start(anew)
        if job is None:
            return self._lose(number, level, "the run was killed")
        self._follow(job, level)
        is_in_place = Path(job.record.folder).parent.exists() and not is_foreign
        if not (is_in_place or job.has_reported_end or job.record.cancelled):
            job.level = None
            if not is_foreign:
                job.cancel()
            self._lose(number, level, "the run folder was moved or copied while its job went on")

    def _lose(self, number: int, level: int, cause: str) -> None:
        self._events.append(Outcome(number, level, "lost", error=cause))

    def _dismiss_earlier(self) -> None:
        """End the jobs of earlier launches that have not been taken up."""
        for job in self._earlier.values():
            if not (job.has_reported_end or job.record.name in self._book.elsewhere):
                job.cancel()
            job.update(is_recorded=True)
        self._earlier = {}

    def cancel(self, number: int) -> None:
        if number in self._local_jobs:
            return self._local.cancel(number)
        if (job := self._jobs.get(number)) is None or job.level is None:
            return None
        job.read_report()
        if self.fault and not job.record.submitted:
            self._lose(number, job.level, "the run ended before its job was submitted")
            job.level = None
        job.cancel()
        self._events += job.outcomes(self._inputs[job.record.simulator])

    def release_folder(self, number: int, destination: Path | None) -> None:
        if (job := self._jobs.get(number)) is None:
            self._local.release_folder(number, destination)
        elif destination is not None:
            job.update(kept_as=destination.name)

    def forget(self, number: int) -> None:
        if (job := self._jobs.pop(number, None)) is not None:
            job.level = None
            job.update(is_recorded=True)
            has_ended = job.has_reported_end or job.has_verdict
            if not (has_ended or job.record.name in self._book.elsewhere):
                job.cancel()

    def reload(self) -> None:
        self._inputs = self._inputs_now()
        self._local.reload()

    def compute(self, number: int, role: str, function: Callable[[], Any]) -> None:
        self._computations += 1
        self._local.compute(number, role, function)

    def wait(self, timeout: float) -> list[Event]:
        self._dismiss_earlier()
        self._advance()
        if self._events:
            events, self._events = self._events, []
            return events
        rests = (tracker.seconds_to_rest for tracker in self._book.trackers.values())
        events = self._local.wait(min(timeout, *rests, math.inf))
        for event in events:
            if not isinstance(event, Outcome):
                self._computations -= 1
            elif event.final:
                self._local_jobs.discard(event.number)
        return events

    def _advance(self) -> None:
        trackers = self._book.trackers.values()
        has_news = any([tracker.advance() for tracker in trackers])  # noqa: C419 (advances all)
        for tracker in trackers:
            while tracker.refusals:
                self._refuse(*tracker.refusals.pop())
        poll = min((tracker.poll for tracker in trackers), default=math.inf)
        pause = min(max(len(self._jobs) / _REPORTS_PER_SECOND, _IDLE_TICK), poll)
        is_due = time.monotonic() >= self._read_at + pause
        if is_due:
            self._read_at = time.monotonic()
            for job in [*self._jobs.values(), *self._book.uncancelled()]:
                job.read_report()
        if is_due or has_news:
            self._collect()

    def _collect(self) -> None:
        self._has_started_any |= any(job.report for job in self._jobs.values())
        for job in self._jobs.values():
            inputs = self._inputs[job.record.simulator]
            self._events += (outcomes := job.outcomes(inputs))
            if outcomes and job.level is None:
                inputs.note_end(job.record.created)
            if outcomes and job.report:
                self._false_starts = 0
            elif outcomes and job.false_start:
                self._count_false_start(job)
        recorded = [
            job for job in (*self._book, *self._book.elsewhere.values()) if job.record.is_recorded
        ]
        for job in recorded:
            if job.record.name in self._book.elsewhere or not job.is_in_queue:
                self._book.remove(job)

    def _count_false_start(self, job: BatchJob) -> None:
        """Once jobs have started, one that does not may only have met a bad node."""
        assert job.false_start is not None
        self._false_starts += 1
        is_hopeless = job.false_start.is_sure and not self._has_started_any
        is_repeated = self._false_starts >= _FALSE_STARTS and (
            job.false_start.is_sure or not self._has_started_any
        )
        if is_hopeless or is_repeated:
            self._stop(
                f"Job {job.record.id} in queue {job.record.queue} has ended before evaluation "
                f"{job.record.evaluation} could begin. {job.false_start.message}"
            )

    def _refuse(self, job: BatchJob, words: str) -> None:
        if job.level is not None:
            self._lose(job.record.evaluation, job.level, f"its job was refused: {words}")
            job.level = None
        self._stop(refusal(job.record.scheduler, job.record.queue, words))

    def _stop(self, fault: str) -> None:
        self.fault = self.fault or fault
        for tracker in self._book.trackers.values():
            tracker.is_submitting = False

    def settle(self) -> list[str]:
        self._dismiss_earlier()
        self._book.settle()
        left = self._book.uncancelled()
        for job in [*self._book, *self._book.elsewhere.values()]:
            if job.record.is_recorded and job not in left:
                self._book.remove(job)
        with contextlib.suppress(OSError):
            self._book.path.rmdir()
        text = f"Jobs that may still be in the queue: {len(left)}. mfray stop cancels them."
        warnings = [text, *self._book.notes.values()] if left else []
        for tracker in self._book.trackers.values():
            tracker.notes.clear()
        return warnings

    def close(self) -> None:
        try:
            for tracker in self._book.trackers.values():
                tracker.abandon()
        finally:
            self._local.close()


def refusal(scheduler: str, queue: str, words: str) -> str:
    """The message for a job that a scheduler will not take."""
    return f"{SCHEDULERS[scheduler].title} has refused a job for queue {queue}: {words}"
