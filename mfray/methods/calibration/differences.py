"""Spending evaluations on the Jacobian at a fit, where the search's points do not fix it.

After that, a few go to the ends of wide intervals.
"""

import contextlib
from collections.abc import Iterator

import numpy as np

from mfray.engine.evaluator import Evaluator
from mfray.errors import RunEnded
from mfray.methods.budgeting import points_left
from mfray.methods.calibration.precision import GOOD_ENOUGH, Precision
from mfray.methods.calibration.profiles import sides_of
from mfray.methods.calibration.surroundings import (
    SENSITIVITY,
    Surroundings,
    Surveyor,
    is_for_slopes,
)
from mfray.methods.search.noisy.replications import CONFIRMATION
from mfray.numerics import Array
from mfray.records import Point

_SETTLED = 0.3  # standard errors from the least misfit
_NEARLY_SETTLED = 3.0  # the same, when the budget is about to end
_LAST_SHARE = 0.25  # of the budget: the most that is taken from a search that has not settled
_POINTS = 5  # for each parameter: the most that are spent around one fit
_FIRST, _LONGEST = 1e-3, 0.25  # steps, as shares of the ranges
_URGENT = -2


class Differences:
    """It works beside any method, which sees its points as it does any others.

    It keeps nothing that the records do not, so a resume or the next ask goes on with it.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._history = evaluator, evaluator.history
        self._surveyor = Surveyor(self._history)
        self._size = self._surveyor.features.count
        running = (each.point for each in evaluator.running if each.purpose == SENSITIVITY)
        self._open = [*map(self._history.point, running)]
        self._seen = self._history.points_completed - 1
        self._is_unfinished = any(map(is_for_slopes, self._history.points[-1:]))

    @contextlib.contextmanager
    def beside_method(self) -> Iterator[None]:
        """Look at the fit now and then while a method runs, and once more when it has ended."""
        evaluator = self._evaluator
        evaluator.before_starting = self._review
        try:
            yield
        except RunEnded as ended:
            if ended.status == "target":
                self._finish()
            raise
        else:
            self._finish()
        finally:
            evaluator.before_starting = lambda: None

    def _review(self) -> None:
        if self._go_on() or self._leaves_rest_to_noise:
            return
        done, seen = self._history.points_completed, self._seen
        self._seen = done
        stride = max(self._size + 1, 2 ** (done.bit_length() - 3))
        left, wanted = points_left(self._evaluator), 2 * self._size + self._evaluator.workers
        is_ending = left <= wanted and self._evaluator.share_used >= 1 - _LAST_SHARE
        if self._is_unfinished or (done > seen and (is_ending or done // stride > seen // stride)):
            self._begin(_NEARLY_SETTLED if is_ending else _SETTLED, left if is_ending else 0)

    def _finish(self) -> None:
        evaluator, budget = self._evaluator, self._evaluator.budget
        evaluator.before_starting = lambda: None
        if self._leaves_rest_to_noise:
            return
        evaluator.keep_only_repeats()
        evaluator.budget = budget.model_copy(update={"target": None})
        try:
            while self._go_on() or self._begin(np.inf, 0):
                evaluator.wait()
        except RunEnded as ended:
            if ended.status != "budget":
                raise
        finally:
            evaluator.budget = budget

    @property
    def _leaves_rest_to_noise(self) -> bool:
        """Under noise, no other run may come between the fresh ones that confirm the answer."""
        evaluator, history = self._evaluator, self._history
        is_confirming = any(each.purpose == CONFIRMATION for each in evaluator.running)
        is_late = evaluator.share_used > 0.6 or history.cost_by_purpose[CONFIRMATION] > 0
        return history.problem.is_noisy and (is_late or is_confirming)

    def _go_on(self) -> bool:
        """Ask for what the open points lack, and say whether there are any."""
        problem = self._history.problem
        lacking = {
            point: [stage for stage in self._history.awake if stage not in point.readings]
            for point in self._open
            if not (point.failed or problem.unrelaxable_violations(point.values))
        }
        self._open = [point for point, stages in lacking.items() if stages]
        for point in self._open:
            screens = [s for s in problem.stages if not s.level and s.simulator in problem.screens]
            for stage in [s for s in screens if s not in point.readings] or lacking[point]:
                self._evaluator.request(point, stage, SENSITIVITY, _URGENT)
        return bool(self._open)

    def _begin(self, within: float, last_points: float) -> bool:
        """Open points if the fit is within so many standard errors of its least, and needs any.

        If the budget ends after `last_points`, it waits until it needs nearly all of those.
        """
        best, self._is_unfinished = self._history.best, False
        if best is None or not best.feasible:
            return False
        if precision := Precision.at(self._surveyor, best.x, best.values):
            around, steps = precision.around, _wanted(precision, within, last_points - self._spare)
        else:  # too few are verified, as where a cheap fidelity has led the way
            around = self._surveyor.around(best.x)
            size = around.along.shape[1]
            is_due = within == np.inf or size < last_points <= size + 1 + self._spare
            steps = [*(_FIRST * around.along.T)] if is_due and not len(around.tried) else []
            steps += [np.sum(steps, axis=0) / size] if steps else []
        points = (self._new_point(around, step) for step in steps)
        self._open = [*dict.fromkeys(filter(None, points))]
        self._is_unfinished = bool(self._open)
        return self._go_on()

    @property
    def _spare(self) -> int:
        """The points that a budget needs beside those for the slopes: some are under way."""
        return 1 + self._evaluator.workers

    def _new_point(self, around: Surroundings, step: Array) -> Point | None:
        """At this step, or the other way, or further off where rounding makes it a known point."""
        features, problem = self._surveyor.features, self._history.problem
        for factor in (1, -1, 4, -4, 16, -16, 64, -64):
            moved, way = around.centre.copy(), factor * step
            is_outside = (way < around.to_bounds[0]) | (way > around.to_bounds[1])
            if is_outside.any() and factor > 0:
                continue
            moved[around.free] += np.where(is_outside, -way, way)
            x = features.space.decode(features.space.snap(features.decode(moved)))
            if not problem.excludes(x) and not (point := self._evaluator.point(x)).evaluations:
                return point
        return None


def _wanted(precision: Precision, within: float, last_points: float) -> list[Array]:
    """The steps that are due now."""
    if precision.distance > within or (within == _SETTLED and not precision.is_crowded):
        return []
    reach = np.linalg.norm(precision.around.tried @ precision.jacobian.T, axis=1)
    allowed = _POINTS * len(precision.around.free) - int((reach < 100).sum())
    ends = (each.reach * each.direction for each in sides_of(precision) if not each.is_tried)
    steps = ([*_steps(precision)] or [*_probes(precision)] or [*ends])[: max(allowed, 0)]
    is_settled = precision.distance <= _SETTLED and precision.is_crowded
    return steps if is_settled or last_points <= len(steps) else []


def _probes(precision: Precision) -> Iterator[Array]:
    """A step of its own for each parameter that seems undetermined.

    A search that wanders along a curved valley of equal fits sees no slope across it.
    """
    around = precision.around
    tried = around.tried / np.maximum(np.linalg.norm(around.tried, axis=1), 1e-300)[:, None]
    for step in (around.along @ around.along.T)[precision.is_undetermined]:
        if (size := np.linalg.norm(step)) and not (np.abs(tried @ step) > 0.999 * size).any():
            yield _FIRST * step / size


def _steps(precision: Precision) -> Iterator[Array]:
    """Along each uncertain direction: one short step, or under jitter a longer one either way."""
    slopes, (errors, directions) = precision.slopes, precision.slope_errors
    jitter, second, third = (
        precision.rescaling * each for each in (slopes.jitter, slopes.second, slopes.third)
    )
    for error, direction in zip(errors[::-1], directions.T[::-1], strict=True):
        if error <= GOOD_ENOUGH:
            return
        # Over a length t, the error is size * (second * t + jitter / t).
        size = float(np.linalg.norm(direction))
        longest, shortest = GOOD_ENOUGH / 4 / size / second, 4 * jitter * size / GOOD_ENOUGH
        if shortest < longest:
            length = min(
                longest / 3 if shortest < longest / 10 else longest, max(size / 10, shortest)
            )
            yield direction / size * float(np.clip(length, 1e-8, _LONGEST))
        else:
            length = min(max((jitter / third) ** (1 / 3), 1e-8), _LONGEST)
            yield from (sign * length * direction / size for sign in (1, -1))
