"""Points that shared readings rule out. They use no budget, so it alone cannot end a run."""

from itertools import takewhile

from mfray.errors import RunEnded
from mfray.interruption.controller import Controller
from mfray.records import Point

# Rounds of such points in a row.
_MODELS_REST = 2
_POLLS_REST = 10
_RUN_ENDS = 40


def is_ruled_out_free(point: Point) -> bool:
    """Whether it was given up on other points' readings alone."""
    why = point.interruption
    return bool(why and why.cause != "screened" and point.readings and not point.evaluations)


def _free_rounds(controller: Controller) -> float:
    """How many such points there have been since the last that ran, in rounds of n + 1."""
    if not controller.history.last_evaluation:
        return 0.0
    latest = takewhile(lambda point: not point.evaluations, reversed(controller.history.points))
    return sum(map(is_ruled_out_free, latest)) / (controller.space.dimension + 1)


def models_should_rest(controller: Controller) -> bool:
    """Such points teach the models nothing, so a further plan would lead to another."""
    return _free_rounds(controller) > _MODELS_REST


def polls_should_rest(controller: Controller) -> bool:
    """Whether it is time to try points anywhere."""
    return _free_rounds(controller) > _POLLS_REST


def check_free_points(controller: Controller) -> None:
    """Raise `RunEnded` if the search has long found no other points."""
    if not controller.has_open_points and _free_rounds(controller) > _RUN_ENDS:
        raise RunEnded("exhausted", "What has run rules out every further point it found.")
