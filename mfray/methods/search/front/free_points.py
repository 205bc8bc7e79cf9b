"""Points that shared readings rule out. They use no budget, so it alone cannot end a run."""

from itertools import takewhile

from mfray.interruption.controller import Controller
from mfray.records import Point


def is_ruled_out_free(point: Point) -> bool:
    """Whether it was given up on other points' readings alone."""
    why = point.interruption
    return bool(why and why.cause != "screened" and point.readings and not point.evaluations)


def free_rounds(controller: Controller) -> float:
    """How many of the latest points in a row are such, in rounds of n + 1."""
    streak = takewhile(is_ruled_out_free, reversed(controller.history.points))
    return sum(1 for _ in streak) / (controller.space.dimension + 1)
