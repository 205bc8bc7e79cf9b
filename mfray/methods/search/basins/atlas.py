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
    is_cut_short: bool = False  # whether that has ended on a slope, for want of a new point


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
        """For the result. A descent that is under way or was cut short has shown nothing."""
        ended = [
            each
            for each in self.basins
            if each is lead
            or each.descents > 1
            or ((each.is_resting or not each.is_open) and not each.is_cut_short)
        ]
        others = [each for each in ended if each is not lead]
        optima = [each for each in others if each.is_optimum and not each.is_cut_short]
        return {
            "descents": sum(each.descents for each in ended),
            "basins": len(ended),
            "given_up": len(others) - len(optima),
            "optima": [[each.point.number, each.descents] for each in optima],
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
