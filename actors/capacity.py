"""Reserving CPUs, GPUs and other resources, apart from running anything on them.

An actor holds its resources for life, so pools that reserved their own would deadlock on a small
machine. Here each evaluation borrows a lease, which is a placement group of one bundle. Any pool
on the lease's node can use it, and pending leases are what an autoscaler sees as demand.
Side computations use the CPUs of idle leases, which evaluations may take from them at any time.
"""

import time
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import ray
from ray.util.placement_group import placement_group_table, remove_placement_group

from mfray.actors.nodes import GANG, GROWTH, Nodes, Shape, remove_reservations, reserve
from mfray.actors.reservations import Reservation, take_granted

_IDLE_SECONDS = 5.0  # then an unused lease goes back to the cluster
_TURN_SECONDS = 5.0  # then a busy one does too, between evaluations, if others wait for a turn
_STARVED_SECONDS = 10.0  # then a node is drained for a request that smaller ones overtake
_STUCK_SECONDS = 15.0  # with work waiting and no lease at all; then the requests are checked
_ONE_CPU: Shape = (("CPU", 1.0),)


@dataclass(eq=False)
class Lease(Reservation):
    """The resources for one evaluation on one node."""

    preferred: str | None = None  # the node that it was asked of
    granted: float = 0.0
    idle_since: float = field(default_factory=time.monotonic)
    helpers: set[object] = field(default_factory=set)  # that use its CPUs while it is idle
    among: frozenset[str] = frozenset()  # if it was asked for a helper, the nodes that would do

    @property
    def node(self) -> str:
        return self.nodes[0] if self.nodes else ""

    @property
    def cpus(self) -> float:
        return dict(self.shape).get("CPU", 0)


class _Draining(NamedTuple):
    node: str
    shape: Shape


def _has_expired(lease: Lease, now: float) -> bool:
    """Helpers keep a single CPU until they finish, but never a GPU or a licence."""
    is_kept = lease.helpers and lease.shape == _ONE_CPU
    return now - lease.idle_since > _IDLE_SECONDS and not is_kept


class Capacity:
    """A run's leases: those that are pending, idle, or lent to an evaluation."""

    def __init__(self, nodes: Nodes, owner: str, *, shared: bool) -> None:
        self._nodes, self._owner, self._shared = nodes, owner, shared
        self.pending: dict[Any, Lease] = {}  # by the reference that says it is granted
        self._idle: list[Lease] = []
        self._lent: set[Lease] = set()
        self._waiting: set[Shape] = set()
        self._waiting_since: dict[Shape, float] = {}  # with none of that shape running
        self._draining: _Draining | None = None
        self._rivals = (0.0, False)  # when we last looked, and whether there were any
        self._moved_at = time.monotonic()  # when we last held a lease, or needed none
        self._blocked_at = 0.0  # when our own work last ran on the node that is being drained

    @property
    def held_nodes(self) -> set[str]:
        return {lease.node for lease in [*self._idle, *self._lent]}

    def has(self, shape: Shape) -> bool:
        """Whether a lease of this shape is idle."""
        return any(lease.shape == shape for lease in self._idle)

    def waited(self, shape: Shape) -> float:
        """The seconds for which work of this shape has waited with none of it running."""
        now = time.monotonic()
        return now - self._waiting_since.get(shape, now)

    def borrow(self, shape: Shape) -> Lease:
        """Lend the idle lease that was used last, so that those that are not needed expire.

        If they all have helpers, those of one lease finish their work without it.
        """
        fitting = (lease for lease in reversed(self._idle) if lease.shape == shape)
        lease = min(fitting, key=lambda lease: len(lease.helpers))
        lease.helpers.clear()
        self._idle.remove(lease)
        self._lent.add(lease)
        self._waiting_since.pop(shape, None)
        return lease

    def spare(self, node: str | None = None) -> Lease | None:
        """An idle lease with a CPU for one more helper, on this node or on any."""
        nearby = (lease for lease in reversed(self._idle) if node in (None, lease.node))
        return next((lease for lease in nearby if len(lease.helpers) + 1 <= lease.cpus), None)

    def renew(self, lease: Lease) -> None:
        """Keep a single CPU for further helpers, unless it is someone else's turn."""
        if lease.shape == _ONE_CPU and not (self._shared and self._others_wait()):
            lease.idle_since = time.monotonic()

    def want_cpu(self, nodes: Sequence[str]) -> None:
        """Ask for one more spare CPU on any of these nodes, if no evaluation could use it."""
        held: defaultdict[str, float] = defaultdict(float)
        for lease in [*self._idle, *self._lent] if nodes else ():
            held[lease.node] += lease.cpus
        free = [
            node
            for node in nodes
            if held[node] + 1 <= self._nodes.slots_on(_ONE_CPU, node)
            and not any(self._nodes.slots_on(shape, node) for shape in self._waiting)
        ]
        among = frozenset(free)
        for reference, lease in list(self.pending.items()):
            if lease.among and lease.among == among:
                return
            if lease.among:
                del self.pending[reference]
                remove_placement_group(lease.group)
        if free:
            group = reserve(_ONE_CPU, self._owner, preferring=free[0], among=among)
            self.pending[group.ready()] = Lease(_ONE_CPU, group, free[0], among=among)

    def give_back(self, lease: Lease, *, suspect: bool = False) -> None:
        """Take a lease back. It is suspect if its worker died: the node may have gone too."""
        self._lent.remove(lease)
        self._make_idle(lease)
        is_over = self._shared and time.monotonic() - lease.granted > _TURN_SECONDS
        if suspect or (is_over and self._others_wait()):
            self._release(lambda each: each.node == lease.node if suspect else each is lease)

    def _others_wait(self) -> bool:
        """Whether others wait. Asking for a lease anew with no need would add idle nodes."""
        if time.monotonic() - self._rivals[0] > _TURN_SECONDS:
            self._rivals = time.monotonic(), self._nodes.others_wait(self._owner)
        return self._rivals[1]

    def _make_idle(self, lease: Lease) -> None:
        draining = self._draining
        if draining and draining.node == lease.node and draining.shape != lease.shape:
            remove_placement_group(lease.group)
        else:
            lease.idle_since = time.monotonic()
            self._idle.append(lease)

    def _release(self, is_unwanted: Callable[[Lease], bool]) -> None:
        for lease in list(filter(is_unwanted, self._idle)):
            self._idle.remove(lease)
            lease.helpers.clear()
            remove_placement_group(lease.group)

    def release_idle(self) -> None:
        """Give back every idle lease, since an evaluation on several nodes waits for them."""
        self._release(lambda _: True)

    def forget_lost_nodes(self) -> None:
        """Release the idle leases on nodes that have left."""
        self._release(lambda lease: lease.node not in self._nodes.resources)

    def want(self, waiting: Mapping[Shape, int]) -> None:
        """Ask for as many leases as there is waiting work, and return those that block them."""
        now = time.monotonic()
        self._waiting = set(waiting)
        running, since = {lease.shape for lease in self._lent}, self._waiting_since
        self._waiting_since = {s: since.get(s, now) for s in waiting if s not in running}
        if self._lent or self._idle or not waiting:
            self._moved_at = now
        elif now - self._moved_at > _STUCK_SECONDS:
            self._moved_at = now
            self._start_afresh()
        previous, self._draining = self._draining, self._node_to_drain()
        starved = self._draining and self._draining.shape
        asked: Counter[Shape] = Counter()
        for reference, lease in list(self.pending.items()):
            if lease.among:
                continue
            is_outdated = previous != self._draining and lease.shape != starved
            if is_outdated or asked[lease.shape] >= waiting.get(lease.shape, 0):
                del self.pending[reference]
                remove_placement_group(lease.group)
            else:
                asked[lease.shape] += 1
        self._release(
            lambda lease: (
                _has_expired(lease, now)
                or any(s != lease.shape and self._nodes.slots_on(s, lease.node) for s in waiting)
            )
        )
        for shape, count in waiting.items():
            avoiding = [self._draining.node] if self._draining and shape != starved else []
            for _ in range(count - asked[shape]):
                node = None if avoiding else self._fullest_with_a_slot(shape)
                group = reserve(shape, self._owner, avoiding, node)
                self.pending[group.ready()] = Lease(shape, group, node)

    def _start_afresh(self) -> None:
        """When nodes or a solver die, a request can be left unanswered, or held by no one.

        One that waits for a full cluster keeps its place in the line.
        """
        free = ray.available_resources()
        for reference, lease in list(self.pending.items()):
            fits = all(free.get(name, 0) >= amount for name, amount in lease.shape)
            is_waiting = placement_group_table(lease.group)["state"] == "PENDING"
            if not is_waiting or (fits and self._nodes.fitting(lease.shape)):
                del self.pending[reference]
        kept = {lease.group.id.hex() for lease in self.pending.values()}

        def is_in_use(group: dict[str, Any]) -> bool:
            is_demand = f"-{GROWTH}-" in group["name"] and group["state"] == "PENDING"
            return is_demand or f"-{GANG}-" in group["name"] or group["placement_group_id"] in kept

        remove_reservations(self._owner, is_in_use)

    def _fullest_with_a_slot(self, shape: Shape) -> str | None:
        """Ray would spread the leases, and then no node would ever be idle enough to leave."""
        leases = [*self._idle, *self._lent, *self.pending.values()]
        held = Counter(lease.node or lease.preferred for lease in leases)
        free = (
            n for n in sorted(self._nodes.resources) if held[n] < self._nodes.slots_on(shape, n)
        )
        return max(free, key=held.__getitem__, default=None)

    def _node_to_drain(self) -> _Draining | None:
        """For a shape that has waited long, the node on which the fewest of our leases block it."""
        if self._draining and self._draining.shape in self._waiting_since:
            if any(lease.node == self._draining.node for lease in self._lent):
                self._blocked_at = time.monotonic()
            if time.monotonic() - self._blocked_at < _IDLE_SECONDS:
                return self._draining
            self._waiting_since[self._draining.shape] = time.monotonic()  # others hold the node
        for shape in self._waiting_since:
            if self.waited(shape) > _STARVED_SECONDS:
                fitting = self._nodes.fitting(shape)
                blocking = Counter(lease.node for lease in self._lent if lease.node in fitting)
                if blocking:
                    self._blocked_at = time.monotonic()
                    return _Draining(min(blocking, key=blocking.__getitem__), shape)
        return None

    def grant(self, reference: Any) -> None:
        """Take in a pending lease whose reference is ready."""
        if lease := take_granted(self.pending, reference):
            lease.granted = time.monotonic()
            self._make_idle(lease)

    def close(self) -> None:
        """Release every lease."""
        for lease in [*self.pending.values(), *self._lent, *self._idle]:
            remove_placement_group(lease.group)
