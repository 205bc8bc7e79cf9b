"""The backend that runs evaluations on Ray actors."""

import time
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import ray

from mfray.actors.autoscaling import AutoscalerDemand
from mfray.actors.capacity import Capacity, Lease
from mfray.actors.computations import Computations
from mfray.actors.nodes import Nodes, Shape, shape_of
from mfray.actors.pool import Pool, PoolEntry
from mfray.backends import transfer
from mfray.backends.base import Backend, Event
from mfray.records import Stage
from mfray.simulators.jobs import Job, Outcome, SimulatorSpec
from mfray.study.stored_study import named_files
from mfray.study.study import Study

_LISTING_SECONDS = 10.0  # for which one list of the study's files serves new actors
_SILENT_SECONDS = {"absent": 2.0, "taken": 30.0}  # of waiting for resources, before saying so


@dataclass(eq=False)
class _Running:
    job: Job
    entry: PoolEntry
    lease: Lease
    reference: Any = None  # the call that will bring its next outcomes; None while it is paused
    seen: int = 0
    cancelled: bool = False


class RayBackend(Backend):
    """The backend on Ray. `workers` fixes how many evaluations run at once, else the cluster does.

    `owner` names the reservations. A `shared` Ray may have other users, and may grow.
    """

    def __init__(
        self,
        study: Study,
        specs: Mapping[str, SimulatorSpec],
        workers: int | None = None,
        *,
        owner: str = "mfray",
        shared: bool = False,
    ) -> None:
        problem = study.problem
        self._study, self._specs, self._fixed_workers = study, specs, workers
        self._shapes = {s: shape_of(problem.resources_of(s).amounts) for s in problem.stages}
        self._ceiling = study.useful_workers if shared and not workers else 0
        self.workers = workers or 1
        self._nodes = Nodes()
        self._capacity = Capacity(self._nodes, owner, shared=shared)
        self._demand = AutoscalerDemand(self._nodes, owner)
        self._pool = Pool(specs, self._current_manifest)
        self._computations = Computations(self._nodes, self._capacity)
        self._manifest: transfer.Manifest | None = None
        self.notes: dict[str, str] = {}
        self._running: dict[int, _Running] = {}
        self._awaited: dict[Any, _Running] = {}
        self._paused: set[_Running] = set()
        self._with_folder: dict[int, PoolEntry] = {}
        self._releasing: dict[Any, PoolEntry] = {}
        self._suspects: set[tuple[object, ...]] = set()  # what ran when a worker died
        self._refresh()

    @property
    def most_workers(self) -> int:
        return max(self.workers, self._ceiling)

    def _refresh(self) -> None:
        if not self._nodes.survey():
            return
        slots = max(self._nodes.slots(set(self._shapes.values())), 1)
        self.workers = self._fixed_workers or min(slots, self._study.max_workers or slots)
        self._capacity.forget_lost_nodes()
        self._pool.shrink(self._capacity.held_nodes)
        self._computations.shrink()
        usual = self._shapes[self._study.problem.last_stages[0]]
        self._demand.ask(self._ceiling - self.workers, usual)
        for shape in set(self._shapes.values()):
            self._report_wait(shape)

    def _report_wait(self, shape: Shape) -> None:
        cause = "taken" if self._nodes.fitting(shape) else "absent"
        topic, is_ours = f"resources.{shape}", cause == "taken" and bool(self._running)
        if self._capacity.waited(shape) < _SILENT_SECONDS[cause] or is_ours:
            self.notes.pop(topic, None)
            return
        names = " and ".join(sorted({s.simulator for s, o in self._shapes.items() if o == shape}))
        needs = ", ".join(
            f"{amount / 1e9:.3g} GB of memory" if name == "memory" else f"{amount:g} {name}"
            for name, amount in shape
        )
        self.notes[topic] = f"Simulator {names} needs {needs} on one node. " + (
            "No node has that. The run waits for one to join."
            if cause == "absent"
            else "Other work on the cluster holds that. The run waits for it."
        )

    def _current_manifest(self) -> transfer.Manifest:
        if self._manifest is None or time.time() - self._manifest.listed > _LISTING_SECONDS:
            self._manifest = transfer.Manifest.of(self._study.here, named_files(self._study))
        if not self._manifest.is_whole:
            self.notes["shipment"] = (
                f"The study's folder has more than {transfer.MOST_FILES:,} files or "
                f"{transfer.MOST_BYTES // 2**30} GiB. A node that cannot see it gets only the "
                "files that the study names."
            )
        return self._manifest

    def has_room(self, stage: Stage) -> bool:
        return self._capacity.has(self._shapes[stage])

    def want(self, waiting: Mapping[Stage, int]) -> None:
        shapes: Counter[Shape] = Counter()
        for stage, count in waiting.items():
            shapes[self._shapes[stage]] += count
        self._capacity.want(shapes)
        if len(self._running) >= self.workers or (shapes and not self._nodes.slots(shapes)):
            self._demand.see_full()

    def start(self, job: Job) -> None:
        stage = Stage(job.simulator, job.level)
        lease = self._capacity.borrow(self._shapes[stage])
        entry = self._pool.acquire(lease.node, stage, exclusive=_work_of(job) in self._suspects)
        running = self._running[job.number] = _Running(job, entry, lease)
        received, entry.received = entry.received, []
        self._await(running, entry.actor.evaluate.remote(replace(job, gpus=lease.gpus), received))

    def cancel(self, number: int) -> None:
        running = self._running.get(number)
        if running is None or running.cancelled:
            return
        running.cancelled = True
        self._paused.discard(running)
        if running.reference is not None:
            del self._awaited[running.reference]
            ray.cancel(running.reference, recursive=False)
        actor = running.entry.actor
        self._await(running, actor.cancel.remote(number, running.job.level, running.seen))

    def release_folder(self, number: int, destination: Path | None) -> None:
        if entry := self._with_folder.pop(number, None):
            self._releasing[entry.actor.release_folder.remote(number, destination)] = entry

    def reload(self) -> None:
        self._manifest = None
        self._pool.retire_all()

    def compute(self, number: int, role: str, function: Callable[[], Any]) -> None:
        self._computations.add(number, role, function)

    def wait(self, timeout: float) -> list[Event]:
        self._refresh()
        while self._paused:
            running = self._paused.pop()
            actor = running.entry.actor
            self._await(running, actor.follow.remote(running.job.number, running.seen))
        self._computations.schedule()
        computing = self._computations.busy
        # Grants come first, or a stream of results could keep a new node waiting.
        references = [*self._capacity.pending, *self._releasing, *computing, *self._awaited]
        if not references:
            time.sleep(timeout)
            return []
        for reference in ray.wait(references, timeout=timeout)[0]:
            if reference in self._awaited:
                return list(self._outcomes(self._awaited.pop(reference)))
            if reference in computing:
                computed = self._computations.finish(reference)
                return [computed] if computed else []
            if reference in self._releasing:
                self._pool.release(self._releasing.pop(reference))
            else:
                self._capacity.grant(reference)
        return []

    def _await(self, running: _Running, reference: Any) -> None:
        running.reference = reference
        self._awaited[reference] = running

    def _outcomes(self, running: _Running) -> list[Outcome]:
        job, entry, died = running.job, running.entry, False
        try:
            outcomes: list[Outcome] = ray.get(running.reference)
        except ray.exceptions.RayError as error:
            cause, died = f"its worker died ({type(error).__name__})", True
            outcomes = [Outcome(job.number, job.level + running.seen, "lost", error=cause)]
        running.reference = None
        running.seen += len(outcomes)
        self._demand.see_work(running.lease.shape, sum(each.seconds for each in outcomes))
        if not outcomes[-1].final:
            self._paused.add(running)
            return outcomes
        del self._running[job.number]
        self._capacity.give_back(running.lease, suspect=died)
        entry.received.append(job.number)
        if died:
            self._suspects.add(_work_of(job))
            self._pool.discard(entry)
        elif self._specs[job.simulator].has_folder:
            self._with_folder[job.number] = entry
        else:
            self._pool.release(entry)
        return outcomes

    def close(self) -> None:
        self._computations.close()
        self._demand.close()
        self._capacity.close()
        if self._releasing:
            ray.wait(list(self._releasing), num_returns=len(self._releasing))
        self._pool.close()


def _work_of(job: Job) -> tuple[object, ...]:
    return job.simulator, job.level, *job.x.values()
