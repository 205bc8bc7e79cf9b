"""The backend that runs evaluations on Ray actors."""

import secrets
import time
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import ray

from mfray.actors.autoscaling import AutoscalerDemand
from mfray.actors.capacity import Capacity, Lease
from mfray.actors.computations import Computations
from mfray.actors.gangs import Gang, Gangs, GangShape
from mfray.actors.nodes import Nodes, Shape, shape_of
from mfray.actors.pool import Pool, PoolEntry
from mfray.backends import transfer
from mfray.backends.base import Backend, Event
from mfray.problem.resources import Resources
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
    lease: Lease | Gang
    peers: list[PoolEntry] = field(default_factory=list)  # on its other nodes
    reference: Any = None  # the call that will bring its next outcomes; None while it is paused
    seen: int = 0
    cancelled: bool = False


class RayBackend(Backend):
    """The backend on Ray. `workers` fixes how many evaluations run at once, else the cluster does.

    `owner` names the reservations. A `shared` Ray may have other users, and may grow.
    Evaluations on several nodes run in the run `folder`, if all their nodes see it.
    """

    def __init__(
        self,
        study: Study,
        specs: Mapping[str, SimulatorSpec],
        workers: int | None = None,
        *,
        owner: str = "mfray",
        shared: bool = False,
        folder: Path | None = None,
    ) -> None:
        problem = study.problem
        self._study, self._specs, self._fixed_workers = study, specs, workers
        self._folder = folder
        wanted = {stage: problem.resources_of(stage) for stage in problem.unqueued_stages}
        self._shapes = {s: shape_of(r.amounts) for s, r in wanted.items() if r.nodes == 1}
        self._gang_shapes = {
            s: GangShape(shape_of(r.amounts), r.nodes) for s, r in wanted.items() if r.nodes > 1
        }
        stages = (stage for stage in (*problem.last_stages, *self._shapes) if stage in self._shapes)
        self._usual = next((self._shapes[s] for s in stages), shape_of(Resources().amounts))
        self._ceiling = study.useful_workers if shared and self._shapes and not workers else 0
        self.workers = workers or 1
        self._nodes = Nodes()
        self._capacity = Capacity(self._nodes, owner, shared=shared)
        self._gangs = Gangs(self._nodes, owner)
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
        slots = self._nodes.slots(set(self._shapes.values())) if self._shapes else 0
        slots = max(slots, *map(self._gangs.slots, self._gang_shapes.values()), 1)
        self.workers = self._fixed_workers or min(slots, self._study.max_workers or slots)
        if self._study.problem.queued_stages:  # a fixed number then counts the jobs too
            self.workers = min(self.workers, slots)
        self._capacity.forget_lost_nodes()
        self._pool.shrink(self._capacity.held_nodes | self._gangs.held_nodes)
        self._computations.shrink()
        self._demand.ask(self._ceiling - self.workers, self._usual)
        for gang_shape in set(self._gang_shapes.values()):
            self._report_gang(gang_shape)
        for shape in set(self._shapes.values()):
            self._report_wait(shape)

    def _report_wait(self, shape: Shape) -> None:
        cause = "taken" if self._nodes.fitting(shape) else "absent"
        topic, is_ours = f"resources.{shape}", cause == "taken" and bool(self._running)
        if self._capacity.waited(shape) < _SILENT_SECONDS[cause] or is_ours:
            self.notes.pop(topic, None)
            return
        names = " and ".join(sorted({s.simulator for s, o in self._shapes.items() if o == shape}))
        self.notes[topic] = f"Simulator {names} needs {_in_words(shape)} on one node. " + (
            "No node has that. The run waits for one to join."
            if cause == "absent"
            else "Other work on the cluster holds that. The run waits for it."
        )

    def _report_gang(self, wanted: GangShape) -> None:
        topic, fitting = f"resources.{wanted}", len(self._nodes.fitting(wanted.shape))
        if fitting >= wanted.nodes or self._gangs.waited(wanted) < _SILENT_SECONDS["absent"]:
            self.notes.pop(topic, None)
            return
        stages = (stage for stage, own in self._gang_shapes.items() if own == wanted)
        self.notes[topic] = (
            f"Simulator {' and '.join(sorted({stage.simulator for stage in stages}))} needs "
            f"{_in_words(wanted.shape)} on each of {wanted.nodes} nodes, and the cluster has "
            f"{fitting} such. The run waits for more to join."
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

    def can_start(self, stage: Stage) -> bool:
        if stage in self._gang_shapes:
            return self._gangs.has(self._gang_shapes[stage])
        return self._capacity.has(self._shapes[stage]) and not self._gangs.is_starved

    def want(self, waiting: Mapping[Stage, int]) -> None:
        shapes: Counter[Shape] = Counter()
        gangs: Counter[GangShape] = Counter()
        for stage, count in waiting.items():
            if stage in self._gang_shapes:
                gangs[self._gang_shapes[stage]] += count
            else:
                shapes[self._shapes[stage]] += count
        is_blocking = any(isinstance(each.lease, Lease) for each in self._running.values())
        self._gangs.want(gangs, is_blocked_by_us=is_blocking)
        self._capacity.want({} if self._gangs.is_starved else shapes)
        if self._gangs.pending:
            self._capacity.release_idle()
        if len(self._running) >= self.workers or (shapes and not self._nodes.slots(shapes)):
            self._demand.see_full()

    def start(self, job: Job) -> None:
        stage = Stage(job.simulator, job.level)
        if stage in self._gang_shapes:
            return self._start_on_gang(job, stage)
        lease = self._capacity.borrow(self._shapes[stage])
        entry = self._pool.acquire(lease.node, stage, exclusive=_work_of(job) in self._suspects)
        running = self._running[job.number] = _Running(job, entry, lease)
        received, entry.received = entry.received, []
        self._await(running, entry.actor.evaluate.remote(replace(job, gpus=lease.gpus), received))

    def _start_on_gang(self, job: Job, stage: Stage) -> None:
        gang = self._gangs.borrow(self._gang_shapes[stage])
        entry = self._pool.acquire(gang.nodes[0], stage, exclusive=_work_of(job) in self._suspects)
        peers = [self._pool.acquire(node, stage, exclusive=False) for node in gang.nodes[1:]]
        job = replace(job, gpus=gang.gpus, mark=secrets.token_hex(8))
        running = self._running[job.number] = _Running(job, entry, gang, peers)
        received, entry.received = entry.received, []
        crew = [peer.actor for peer in peers], self._folder
        self._await(running, entry.actor.evaluate.remote(job, received, *crew))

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
        pending = [*self._capacity.pending, *self._gangs.pending]
        references = [*pending, *self._releasing, *computing, *self._awaited]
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
            elif reference in self._gangs.pending:
                self._gangs.grant(reference)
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
        if isinstance(running.lease, Lease):
            self._demand.see_work(running.lease.shape, sum(each.seconds for each in outcomes))
        if not outcomes[-1].final:
            self._paused.add(running)
            return outcomes
        del self._running[job.number]
        if isinstance(running.lease, Lease):
            self._capacity.give_back(running.lease, suspect=died)
        else:
            self._gangs.give_back(running.lease)
        for peer in running.peers:
            peer.actor.end_ranks.remote(job.mark, 0.0)  # if the first node has not seen to it
            if outcomes[-1].status != "lost":
                self._pool.release(peer)
            else:  # it may be dead
                self._pool.retire(peer)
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
        self._gangs.close()
        if self._releasing:
            ray.wait(list(self._releasing), num_returns=len(self._releasing))
        self._pool.close()


def _in_words(shape: Shape) -> str:
    return ", ".join(
        f"{amount / 1e9:.3g} GB of memory" if name == "memory" else f"{amount:g} {name}"
        for name, amount in shape
    )


def _work_of(job: Job) -> tuple[object, ...]:
    return job.simulator, job.level, *job.x.values()
