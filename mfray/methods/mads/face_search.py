"""Trying the neighbouring faces of the box, where a constraint counts the variables in use."""

from mfray.interruption.controller import Controller
from mfray.methods.mads.local_data import LocalData
from mfray.methods.mads.search import Attempt, Search
from mfray.methods.mads.trust_radius import Merit
from mfray.records import Point


class FaceSearch(Search):
    """Visits each face beside the incumbent's once."""

    def __init__(self, controller: Controller, local_data: LocalData) -> None:
        super().__init__(controller, local_data)
        self._faces = local_data.faces
        self._visited: set[bytes] = set()

    def is_hopeful(self) -> bool:
        return not self._failures and bool(self._faces.counts.any())

    def encourage(self, length: float) -> None:
        self._failures = 0

    def _found_nothing(self) -> None:
        self._failures = 1

    def _learn(self, origin: Point, point: Point, before: Merit, after: Merit) -> None:
        self.misses = -1  # one face says nothing of the next, so its turn goes on

    def _find(self, incumbent: Point, count: int) -> Attempt:
        yield from ()
        points: list[Point] = []
        self._visited.add(self._faces.face_of(self._locations.of(incumbent)))
        for place in self._faces.moves(incumbent):
            if len(points) < count and (face := self._faces.face_of(place)) not in self._visited:
                self._visited.add(face)
                points += [p for p in [self._controller.point_at(place)] if not p.settled]
        return points
