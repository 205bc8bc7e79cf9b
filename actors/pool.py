"""The pool of simulator actors, each started when it is first needed."""

import time
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, field
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from mfray.actors.simulator import SimulatorActor
from mfray.actors.transfer import TransferActor
from mfray.backends.transfer import Manifest
from mfray.records import Stage
from mfray.simulators.jobs import SimulatorSpec

_IDLE_SECONDS = 5.0  # then an actor on a node without our leases goes, so that the node can leave


def start_actor(kind: type, node: str, *arguments: Any, **options: Any) -> Any:
    """An actor on this node that reserves nothing: work borrows leases instead."""
    placement = NodeAffinitySchedulingStrategy(node, soft=False)
    remote: Any = ray.remote(kind)
    return remote.options(num_cpus=0, scheduling_strategy=placement, **options).remote(*arguments)


def this_node() -> str:
    """The id of the node that this process runs on."""
    return ray.get_runtime_context().get_node_id()


@dataclass(eq=False)
class PoolEntry:
    """A simulator actor, and the number of jobs and folders that it is busy with."""

    actor: Any
    node: str
    stage: Stage
    is_exclusive: bool
    uses: int = 0
    idle_since: float = 0.0
    received: list[int] = field(default_factory=list)  # jobs whose outcomes it may forget


class Pool:
    """A run's simulator actors, and the transfer actor that serves those on other nodes."""

    def __init__(
        self, specs: Mapping[str, SimulatorSpec], current_manifest: Callable[[], Manifest]
    ) -> None:
        self._specs, self._current_manifest = specs, current_manifest
        self._home = this_node()
        self._entries: set[PoolEntry] = set()
        self._shared: dict[tuple[str, Stage], PoolEntry] = {}
        self._transfer_actor: Any = None

    def acquire(self, node: str, stage: Stage, *, exclusive: bool) -> PoolEntry:
        """An actor for one more job. An exclusive one takes no other, in case the job kills it."""
        spec = self._specs[stage.simulator]
        stage = Stage(spec.name, stage.level)  # its cases share an actor
        entry = None if exclusive else self._shared.get((node, stage))
        if entry is None:
            entry = PoolEntry(self._start_simulator(node, spec), node, stage, exclusive)
            self._entries.add(entry)
            if not exclusive:
                self._shared[node, stage] = entry
        entry.uses += 1
        return entry

    def _start_simulator(self, node: str, spec: SimulatorSpec) -> Any:
        transfer_actor, manifest = None, None
        if node != self._home:
            self._transfer_actor = self._transfer_actor or start_actor(
                TransferActor, self._home, max_restarts=-1, max_concurrency=4
            )
            transfer_actor, manifest = self._transfer_actor, self._current_manifest()
        # A task queued behind the concurrency limit could not be cancelled.
        return start_actor(
            SimulatorActor, node, spec, transfer_actor, manifest, max_concurrency=100_000
        )

    def release(self, entry: PoolEntry) -> None:
        """Count one of an actor's jobs as done, with its folder."""
        entry.uses -= 1
        entry.idle_since = time.monotonic()
        if entry.is_exclusive and not entry.uses:
            self.discard(entry)

    def retire(self, entry: PoolEntry) -> None:
        """As `release`, but the actor gets no further job."""
        if entry in self._entries and not entry.is_exclusive:
            del self._shared[entry.node, entry.stage]
            entry.is_exclusive = True
        self.release(entry)

    def retire_all(self) -> None:
        """Give no more jobs to the present actors, which may hold old copies of the study."""
        retired, self._shared = list(self._shared.values()), {}
        for entry in retired:
            entry.is_exclusive = True
            if not entry.uses:
                self.discard(entry)

    def shrink(self, held_nodes: Container[str]) -> None:
        """End the idle actors on other nodes where the run holds no lease."""
        for entry in list(self._entries):
            is_idle = not entry.uses and time.monotonic() - entry.idle_since > _IDLE_SECONDS
            if is_idle and entry.node != self._home and entry.node not in held_nodes:
                self.discard(entry)

    def discard(self, entry: PoolEntry) -> None:
        """End an actor, or forget one that has died. The next job starts a new one."""
        if entry in self._entries:
            self._entries.remove(entry)
            if not entry.is_exclusive:
                del self._shared[entry.node, entry.stage]
            ray.kill(entry.actor)

    def close(self) -> None:
        """End the actors, after the simulators have had a moment to clean up."""
        simulators = [entry.actor for entry in self._entries]
        if closing := [actor.close.remote() for actor in simulators]:
            ray.wait(closing, num_returns=len(closing), timeout=2)
        for actor in filter(None, [*simulators, self._transfer_actor]):
            ray.kill(actor)
