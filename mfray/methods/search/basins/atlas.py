"""The basins that descents have found at one fidelity."""

from dataclasses import dataclass, field
from typing import Any

from mfray.records import Point


@dataclass(eq=False)
class Basin:
    """Its best point so far, and how many descents have led there."""

    point: Point
    reach: float | None = None  # of the survey's tier from which its descent began
    descents: int = 1
    is_optimum: bool = False  # whether one has come to its end there, and a ridge sets it apart
    is_open: bool = True  # whether its own descent may yet go on
    is_resting: bool = False  # whether that has fallen too far behind to be in a hurry


@dataclass(eq=False)
class Atlas:
    """Each descent has a basin here, until it joins another."""

    basins: list[Basin] = field(default_factory=list)

    @property
    def descents(self) -> int:
        return sum(each.descents for each in self.basins)

    @property
    def optima(self) -> list[Basin]:
        return [each for each in self.basins if each.is_optimum]

    def summary(self, lead: Basin | None) -> dict[str, Any]:
        """For the result. Descents that are under way have shown nothing yet, but for the lead."""
        ended = [
            e for e in self.basins if not e.is_open or e.is_resting or e.descents > 1 or e is lead
        ]
        return {
            "descents": sum(each.descents for each in ended),
            "basins": len(ended),
            "optima": [
                [each.point.number, each.descents]
                for each in ended
                if each.is_optimum and each is not lead
            ],
            "lead": lead.descents if lead else 0,
        }

    def add(self, point: Point, reach: float | None = None) -> Basin:
        """For a descent that begins here."""
        self.basins.append(Basin(point, reach))
        return self.basins[-1]

    def merge(self, basin: Basin, into: Basin) -> None:
        """Count a basin's descents as another's."""
        self.basins.remove(basin)
        into.descents += basin.descents
