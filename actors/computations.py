"""Deciding where and when side computations run, and how many helpers they get.

A helper works on a CPU of an idle lease, on any node. A simulator that needs the lease takes it
at once, and the helper finishes without one. One helper of each role may also start without a
lease, at home on the solver's node. So neither kind of work ever waits for the other.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
import ray

from mfray.actors.capacity import Capacity, Lease
from mfray.actors.helpers import ROLES
from mfray.actors.nodes import Nodes
from mfray.actors.pool import start_actor, this_node
from mfray.records import Computed

_PATIENCE_SECONDS = 0.5  # a shorter wait is not worth a new helper, or a lease of its own
_STRANDED_SECONDS = 5.0  # then an idle helper goes if the run has no lease on its node
_IDLE_SECONDS = 60.0  # then it goes anyway, with its memory, but for one of each role at home


@dataclass(eq=False)
class _Computation:
    number: int
    role: str
    function: bytes
    stays_home: bool = False
    queued: float = field(default_factory=time.monotonic)


@dataclass(eq=False)
class _Helper:
    actor: Any
    role: str
    node: str
    work: _Computation | None = None  # what it computes, or warms up for
    lease: Lease | None = None
    since: float = 0.0  # when its work began or ended
    warm_since: float | None = None

    @property
    def has_lease(self) -> bool:
        return self.lease is not None and self in self.lease.helpers


def _is_long_ago(moment: float) -> bool:
    return time.monotonic() - moment > _PATIENCE_SECONDS


class Computations:
    """A run's queue of side computations, and its sampler and trainer actors."""

    def __init__(self, nodes: Nodes, capacity: Capacity) -> None:
        self._nodes, self._capacity, self._home = nodes, capacity, this_node()
        self._queues: dict[str, list[_Computation]] = {role: [] for role in ROLES}
        self._helpers: list[_Helper] = []
        self.busy: dict[Any, _Helper] = {}  # by the reference that says it is done

    def add(self, number: int, role: str, function: Callable[[], Any]) -> None:
        """Queue a function as it is now: its caller may go on to change the data."""
        # Ray's own copy of cloudpickle does not know which modules must travel by value.
        self._queues[role].append(_Computation(number, role, cloudpickle.dumps(function)))

    def schedule(self) -> None:
        """Start what can start. Call it once simulators have taken the leases that they want."""
        wanted_nodes = []
        for helper in self.busy.values():
            has_lease = helper.has_lease or self._seat(helper)
            if not has_lease and _is_long_ago(helper.since):
                wanted_nodes.append(helper.node)
        for role, queue in self._queues.items():
            queue[:] = [work for work in queue if not self._start(work)]
            wanted_nodes += self._grow(role)
        self._capacity.want_cpu(wanted_nodes)

    def _of(self, role: str) -> list[_Helper]:
        return [helper for helper in self._helpers if helper.role == role]

    def _overdue(self, role: str) -> list[_Computation]:
        return [w for w in self._queues[role] if _is_long_ago(w.queued) and not w.stays_home]

    def _seat(self, helper: _Helper) -> bool:
        helper.lease = self._capacity.spare(helper.node)
        if helper.lease is not None:
            helper.lease.helpers.add(helper)
        return helper.lease is not None

    def _start(self, work: _Computation) -> bool:
        """Only warm helpers get work, so that it goes to whichever is free first."""
        helpers = self._of(work.role)
        at_home = [helper for helper in helpers if helper.node == self._home]
        if not at_home:
            self._add_helper(self._home, work)
        away = [] if work.stays_home else [helper for helper in helpers if helper not in at_home]
        idle = [helper for helper in [*at_home, *away] if not helper.work]
        chosen = next(filter(self._seat, idle), None)
        if chosen is None and not any(helper.work and helper.warm_since for helper in at_home):
            chosen = next((helper for helper in idle if helper in at_home), None)
        if chosen is not None:
            self._occupy(chosen, work, chosen.actor.compute)
        return chosen is not None

    def _grow(self, role: str) -> list[str]:
        """At most double the helpers, for work that has waited. Returns where a CPU would help."""
        helpers, overdue = self._of(role), self._overdue(role)
        warm = [helper.warm_since for helper in helpers if helper.warm_since]
        if not (overdue and warm and _is_long_ago(min(warm))):  # the first one's start is no queue
            return []
        wanted = [helper.node for helper in helpers if not helper.work]
        for work in overdue[len(helpers) - len(warm) : len(warm)]:
            lease = self._capacity.spare(self._home) or self._capacity.spare()
            if lease is None:
                return [*wanted, self._home, *self._nodes.resources]
            self._add_helper(lease.node, work)
        return wanted

    def _add_helper(self, node: str, work: _Computation) -> None:
        helper = _Helper(start_actor(ROLES[work.role], node), work.role, node)
        self._helpers.append(helper)
        self._seat(helper)
        self._occupy(helper, work, helper.actor.warm_up)

    def _occupy(self, helper: _Helper, work: _Computation, method: Any) -> None:
        helper.work, helper.since = work, time.monotonic()
        self.busy[method.remote(work.function)] = helper

    def finish(self, reference: Any) -> Computed | None:
        """Take in a busy helper's ready reference, and return the computation's end if it is."""
        helper = self.busy.pop(reference)
        work, was_warm, queue = helper.work, bool(helper.warm_since), self._queues[helper.role]
        assert work is not None
        if helper.lease is not None:
            helper.lease.helpers.discard(helper)
            if self._overdue(helper.role):  # quick work alone must not keep a node from leaving
                self._capacity.renew(helper.lease)
        helper.work, helper.lease, helper.since = None, None, time.monotonic()
        helper.warm_since = helper.warm_since or helper.since
        try:
            value = ray.get(reference)
        except ray.exceptions.RayError as error:
            if not isinstance(error, ray.exceptions.RayTaskError):
                self._discard(helper)
            if not was_warm:
                if work not in queue:  # another helper has taken it meanwhile
                    return None
                queue.remove(work)
            if helper.node == self._home:
                return Computed(work.number, error=str(error))
            work.stays_home = True  # the node may be gone, or lack a module of the user's
            queue.insert(0, work)
            return None
        return Computed(work.number, value) if was_warm else None

    def shrink(self) -> None:
        """End the helpers that are no longer needed, so that their nodes can leave."""
        held_nodes = self._capacity.held_nodes | {self._home}
        for role in ROLES:
            helpers = self._of(role)
            kept = next((helper for helper in helpers if helper.node == self._home), None)
            for helper in helpers:
                limit = _IDLE_SECONDS if helper.node in held_nodes else _STRANDED_SECONDS
                is_idle = not helper.work and time.monotonic() - helper.since > limit
                if is_idle and helper is not kept:
                    self._discard(helper)

    def _discard(self, helper: _Helper) -> None:
        self._helpers.remove(helper)
        ray.kill(helper.actor)

    def close(self) -> None:
        """End every helper."""
        for helper in self._helpers:
            ray.kill(helper.actor)
