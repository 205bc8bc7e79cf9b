"""What leases and gangs share: a placement group, and finding out where Ray has put it."""

from dataclasses import dataclass, field
from typing import Any, TypeVar

import ray
from ray.util.placement_group import PlacementGroup, placement_group_table, remove_placement_group
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from mfray.actors.nodes import Shape


@dataclass(eq=False)
class Reservation:
    """A placement group whose bundles all have one shape. It has `nodes` once it is granted."""

    shape: Shape
    group: PlacementGroup
    nodes: tuple[str, ...] = field(default=(), kw_only=True)  # by bundle
    gpus: str = field(default="", kw_only=True)  # those on its first node


R = TypeVar("R", bound=Reservation)


def take_granted(pending: dict[Any, R], reference: Any) -> R | None:
    """The pending reservation whose reference is ready, if it can be used now.

    One with GPUs stays pending under a new reference, until a task inside it has named them.
    One whose node has died is removed.
    """
    reservation = pending.pop(reference)
    group = reservation.group
    try:
        gpus = ray.get(reference) if reservation.nodes else None
    except ray.exceptions.RayError:
        remove_placement_group(group)
        return None
    placed = placement_group_table(group)["bundles_to_node_id"]
    reservation.nodes = tuple(placed[bundle] for bundle in sorted(placed))
    if not all(reservation.nodes):
        remove_placement_group(group)
        return None
    if (share := dict(reservation.shape).get("GPU")) and gpus is None:
        inside = PlacementGroupSchedulingStrategy(group, 0)
        probe = ray.remote(num_cpus=0, num_gpus=share, scheduling_strategy=inside)
        pending[probe(_visible_gpus).remote()] = reservation
        return None
    reservation.gpus = gpus or ""
    return reservation


def _visible_gpus() -> str:
    return ",".join(map(str, ray.get_gpu_ids()))
