"""The cluster's live nodes, and reserving resources on them."""

import math
import secrets
import time
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import ray
from ray.util.placement_group import PlacementGroup, placement_group_table, remove_placement_group

Shape = tuple[tuple[str, float], ...]  # what one evaluation holds, under Ray's names

_SURVEY_SECONDS = 1.0
GROWTH = "growth"  # in the name of a group that only asks for more nodes
GANG = "gang"  # and of one that spans several


def shape_of(amounts: Mapping[str, float]) -> Shape:
    """These amounts of resources in a hashable form."""
    return tuple(sorted(amounts.items()))


class Nodes:
    """The resources of each live node, as of the last survey."""

    def __init__(self) -> None:
        self.resources: dict[str, dict[str, float]] = {}
        self._surveyed = -math.inf

    def survey(self) -> bool:
        """Look again if it is time to, and say whether it was."""
        if time.monotonic() - self._surveyed < _SURVEY_SECONDS:
            return False
        self.resources = {n["NodeID"]: n["Resources"] for n in ray.nodes() if n["Alive"]}
        self._surveyed = time.monotonic()
        return True

    def slots_on(self, shape: Shape, node: str) -> int:
        """How many evaluations of this shape the node holds when it is empty."""
        offered = self.resources.get(node, {})
        return min(int(offered.get(name, 0) / amount + 1e-9) for name, amount in shape)

    def fitting(self, shape: Shape) -> list[str]:
        """The nodes that can hold an evaluation of this shape."""
        return [node for node in self.resources if self.slots_on(shape, node)]

    def others_wait(self, owner: str) -> bool:
        """Whether someone else has asked for resources that a present node could give."""
        pending = [g for g in placement_group_table().values() if g["state"] == "PENDING"]
        others = [group for group in pending if not group["name"].startswith(f"{owner}-")]
        rivals = [group for group in others if f"-{GROWTH}-" not in group["name"]]
        return any(self.fitting(shape_of(b)) for group in rivals for b in group["bundles"].values())

    def slots(self, shapes: Collection[Shape]) -> int:
        """How many evaluations the empty cluster holds, with the best shape for each node."""
        return sum(max(self.slots_on(shape, node) for shape in shapes) for node in self.resources)


def reserve(
    shape: Shape,
    owner: str,
    avoiding: Iterable[str] = (),
    preferring: str | None = None,
    among: Iterable[str] = (),
) -> PlacementGroup:
    """A placement group of one bundle. Until it is granted, an autoscaler sees it as demand.

    `among` lists the only nodes that may take it, so that no new node can help.
    """
    allowed, avoided = ",".join(among), ",".join(avoiding)
    nodes = f"in({allowed})" if allowed else avoided and f"!in({avoided})"
    group: PlacementGroup = ray.util.placement_group(
        [dict(shape)],
        strategy="STRICT_PACK",
        _soft_target_node_id=preferring,
        name=f"{owner}-{secrets.token_hex(8)}",
        bundle_label_selector=[{"ray.io/node-id": nodes} if nodes else {}],
    )
    return group


def remove_reservations(
    owner: str, sparing: Callable[[dict[str, Any]], bool] = lambda _: False
) -> None:
    """Remove an owner's placement groups, which outlive their actor until its whole job ends."""
    for identity, group in placement_group_table().items():
        is_ours = group["name"].startswith(f"{owner}-") and group["state"] != "REMOVED"
        if is_ours and not sparing(group):
            group_id = ray.PlacementGroupID(bytes.fromhex(identity))
            remove_placement_group(PlacementGroup(group_id))
