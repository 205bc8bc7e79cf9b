"""Trying the neighbouring faces of the box, where a constraint counts the variables in use."""

from dataclasses import dataclass, field

from mfray.methods.mads.search import Search
from mfray.methods.mads.trust_radius import Merit
from mfray.records import Point


@dataclass(eq=False)
class FaceSearch(Search):
    """Visits each face beside the incumbent's once."""

    _visited: set[bytes] = field(default_factory=set)

    def is_hopeful(self) -> bool:
        return not self._failures and bool(self._data.faces.counts.any())

    def encourage(self, length: float) -> None:
        self._failures = 0

    def _found_nothing(self) -> None:
        self._failures = 1

    def _learn(self, origin: Point, point: Point, before: Merit, after: Merit) -> None:
        self.misses = -1  # one face says nothing of the next, so its turn goes on

    def _start(self, incumbent: Point) -> None:
        faces, count = self._data.faces, self._wanted
        points: list[Point] = []
        self._visited.add(faces.face_of(self._locations.of(incumbent)))
        for place in faces.moves(incumbent):
            if len(points) < count and (face := faces.face_of(place)) not in self._visited:
                self._visited.add(face)
                points += [p for p in [self._controller.point_at(place)] if not p.settled]
        self._finish(points)
