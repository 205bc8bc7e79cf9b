"""Reserving several nodes for one evaluation."""

import secrets
import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import ray
from ray.util.placement_group import remove_placement_group

from mfray.actors.nodes import GANG, Nodes, Shape
from mfray.actors.reservations import Reservation, take_granted

_STARVED_SECONDS = 10.0  # then evaluations on one node wait, so that the nodes come free together
_CLEARED_SECONDS = 5.0  # with none of those left. Then it is others who hold the nodes


class GangShape(NamedTuple):
    """What one evaluation holds on each of so many nodes."""

    shape: Shape
    nodes: int


@dataclass(eq=False)
class Gang(Reservation):
    """The resources for one evaluation, with a bundle on each of its nodes."""

    size: int

    @property
    def wanted(self) -> GangShape:
        return GangShape(self.shape, self.size)


class Gangs:
    """A run's gangs. Each serves one evaluation, and then gives other work its turn."""

    def __init__(self, nodes: Nodes, owner: str) -> None:
        self._nodes, self._owner = nodes, owner
        self.pending: dict[Any, Gang] = {}  # by the reference that says it is granted
        self._granted: list[Gang] = []
        self._lent: set[Gang] = set()
        self._waiting_since: dict[GangShape, float] = {}  # with none of that shape running
        self._blocked_at = 0.0
        self.is_starved = False

    @property
    def held_nodes(self) -> set[str]:
        return {node for gang in [*self._granted, *self._lent] for node in gang.nodes}

    def slots(self, wanted: GangShape) -> int:
        """How many such evaluations the empty cluster holds."""
        per_node = [self._nodes.slots_on(wanted.shape, node) for node in self._nodes.resources]
        count = sum(per_node) // wanted.nodes
        # No evaluation has two bundles on one node.
        while sum(min(slots, count) for slots in per_node) < count * wanted.nodes:
            count -= 1
        return count

    def waited(self, wanted: GangShape) -> float:
        """The seconds for which work of this shape has waited with none of it running."""
        now = time.monotonic()
        return now - self._waiting_since.get(wanted, now)

    def has(self, wanted: GangShape) -> bool:
        """Whether a gang of this shape is granted, and not lent."""
        return any(gang.wanted == wanted for gang in self._granted)

    def borrow(self, wanted: GangShape) -> Gang:
        """Lend such a gang."""
        gang = next(gang for gang in self._granted if gang.wanted == wanted)
        self._granted.remove(gang)
        self._lent.add(gang)
        return gang

    def give_back(self, gang: Gang) -> None:
        """Return its nodes to the cluster."""
        self._lent.remove(gang)
        remove_placement_group(gang.group)

    def want(self, waiting: Mapping[GangShape, int], *, is_blocked_by_us: bool) -> None:
        """Ask for as many gangs as there is waiting work, and return all others."""
        asked: Counter[GangShape] = Counter()
        while self._granted:
            remove_placement_group(self._granted.pop().group)
        for reference, gang in list(self.pending.items()):
            asked[gang.wanted] += 1
            if asked[gang.wanted] > waiting.get(gang.wanted, 0):
                remove_placement_group(self.pending.pop(reference).group)
        for wanted, count in waiting.items():
            for _ in range(count - asked[wanted]):
                group = ray.util.placement_group(
                    [dict(wanted.shape)] * wanted.nodes,
                    strategy="STRICT_SPREAD",
                    name=f"{self._owner}-{GANG}-{secrets.token_hex(8)}",
                )
                self.pending[group.ready()] = Gang(wanted.shape, group, wanted.nodes)
        self._watch_waits(waiting, is_blocked_by_us)

    def _watch_waits(self, waiting: Mapping[GangShape, int], is_blocked_by_us: bool) -> None:
        now, running, since = time.monotonic(), {g.wanted for g in self._lent}, self._waiting_since
        self._waiting_since = {s: since.get(s, now) for s in waiting if s not in running}
        if is_blocked_by_us:
            self._blocked_at = now
        starved = (s for s in self._waiting_since if self.waited(s) > _STARVED_SECONDS)
        fitting = [wanted for wanted in starved if self.slots(wanted)]
        self.is_starved = bool(fitting) and now - self._blocked_at < _CLEARED_SECONDS
        if not self.is_starved:
            self._waiting_since |= dict.fromkeys(fitting, now)

    def grant(self, reference: Any) -> None:
        """Take in a pending gang whose reference is ready."""
        if gang := take_granted(self.pending, reference):
            self._granted.append(gang)

    def close(self) -> None:
        """Release every gang."""
        for gang in [*self.pending.values(), *self._granted, *self._lent]:
            remove_placement_group(gang.group)
