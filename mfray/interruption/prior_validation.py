"""The opening of a warm run: evaluate the best rows, and see if the rest can be trusted."""

import math

import numpy as np

from mfray.interruption.controller import Controller
from mfray.interruption.policy import Intent
from mfray.interruption.prior_results import filled
from mfray.interruption.tuning import PRIOR
from mfray.numerics import Array, Indices, Mask
from mfray.numerics.ranking import violation
from mfray.records import Point, Stage

_STATE_VERSION = 1


def validate_prior_results(controller: Controller) -> None:
    """Check a warm start's rows, once. Afterwards the history's best point is where to start."""
    if not controller.prior.is_checked:
        controller.prior.is_checked = True
        _PriorValidation(controller).run()


def confirms(controller: Controller, stage: Stage) -> bool:
    """Whether the rows can be trusted at this stage, by one evaluation at the best that has it."""
    prior = controller.prior
    reported = prior.at(stage)
    rows = np.flatnonzero(prior.has_outputs(reported) & np.isfinite(prior.trusted).all(1))
    if not len(rows):
        return False
    excess = violation(prior.outputs.excess(prior.trusted[rows]), 1.0)
    index = rows[np.lexsort((prior.trusted[rows, 0], excess))[0]]
    point = controller.evaluator.point(prior.rows[index].x)
    controller.submit_stages(point, [stage])
    while controller.is_open(point) or controller.has_events:
        controller.wait()
    own = prior.outputs.vector(point.readings[stage].outputs if stage in point.readings else {})
    return not prior.differs(reported[index], own).any()


class _PriorValidation:
    def __init__(self, controller: Controller) -> None:
        self._controller, self._prior = controller, controller.prior
        self._outputs, self._reported = self._prior.outputs, self._prior.reported
        self._is_complete = np.isfinite(self._reported).all(axis=1)
        self._checked: dict[int, Point] = {}
        self._state = controller.evaluator.metadata.state("warm_up")
        self._at_once = min(controller.evaluator.workers, PRIOR.most_at_once)
        affordable = controller.affordable_points(PRIOR.budget_share, PRIOR.most_checks)
        self._most = max(affordable, PRIOR.least_checks)

    def run(self) -> None:
        stored = self._state.load_version(_STATE_VERSION)
        if stored.get("claims") != self._prior.point_count:
            stored = {}  # a resume has brought more rows
        self._check(stored.get("checked", []))
        if not stored.get("done"):
            self._try_complete_rows()
            self._try_incomplete_rows()
        self._save(done=True)
        values = self._reported + self._shift()
        # A row that is still reported to beat the best is as doubtful as those that were wrong.
        doubtful = self._beats_the_best(values) & self._is_complete
        values[doubtful & (not self._controller.problem.uncertain)] = np.nan
        values[self._contradicted()] = np.nan
        self._prior.trust(values)

    def _save(self, *, done: bool) -> None:
        progress = {"checked": list(self._checked), "done": done}
        self._state.save({"version": _STATE_VERSION, "claims": self._prior.point_count} | progress)

    def _try_complete_rows(self) -> None:
        # Under uncertainty the models need a few values of the run's own.
        least = PRIOR.least_checks if self._controller.problem.uncertain else 1
        while len(self._checked) < self._most and not self._is_off_throughout():
            values = self._reported + np.nan_to_num(self._shift())
            is_open = len(self._agreeing()) < least and len(self._checked) < PRIOR.least_checks
            is_wanted = self._is_complete & (self._beats_the_best(values) | is_open)
            if not (rows := self._ranked(values, is_wanted)):
                return
            self._check(rows[: self._at_once])

    def _try_incomplete_rows(self) -> None:
        """Those that may beat the best point for all they say. A bare point says nothing."""
        values = self._with_cheaper_values()
        has_objective = np.isfinite(values[:, 0])
        is_bare = ~self._prior.has_outputs(values)
        misses_left = PRIOR.incomplete_misses if has_objective.any() else self._most
        history = self._controller.history
        for _ in range(self._most):
            best = history.best
            is_hopeful = self._beats_the_best(values) | is_bare
            if not has_objective.any():
                is_hopeful |= self._violations(values) == 0
            rows = self._ranked(values, is_hopeful & ~self._is_complete)
            if not rows or misses_left <= 0:
                return
            rows = rows[: min(self._at_once, misses_left)]
            self._check(rows)
            misses_left -= len(rows) * (history.best is best)

    def _with_cheaper_values(self) -> Array:
        """Gaps are filled from lower levels, moved by their error at the best row that has both."""
        values, by_rank = self._reported, self._order(self._reported)
        for stage in reversed(self._controller.problem.stages):
            low = self._prior.at(stage)
            errors = (self._reported - low)[by_rank]
            first = errors[np.isfinite(errors).argmax(axis=0), np.arange(errors.shape[1])]
            values = filled(values, low + np.nan_to_num(first))
        return np.asarray(values + np.nan_to_num(self._shift()))

    def _violations(self, values: Array) -> Array:
        return violation(self._outputs.excess(values), 1.0)

    def _order(self, values: Array) -> Indices:
        objectives = np.nan_to_num(values[:, 0], nan=math.inf)
        return np.asarray(np.lexsort((objectives, self._violations(values))))

    def _ranked(self, values: Array, among: Mask) -> list[int]:
        order = self._order(values).tolist()
        return [index for index in order if among[index] and index not in self._checked]

    def _beats_the_best(self, values: Array) -> Mask:
        best, violations = self._controller.history.best, self._violations(values)
        if best is None:
            return np.ones(len(values), dtype=bool)
        if not best.feasible:
            return np.asarray(violations < best.violation * (1 - 1e-9))
        is_lower = values[:, 0] < best.objective - 1e-9 * abs(best.objective)
        return np.asarray((violations == 0) & is_lower)

    def _check(self, rows: list[int]) -> None:
        evaluator = self._controller.evaluator
        for index in rows:
            self._checked[index] = evaluator.point(self._prior.rows[index].x)
            evaluator.setup_check.excused.add(self._checked[index].number)
        self._save(done=False)
        try:
            self._controller.settle((self._checked[index] for index in rows), Intent.VERIFY)
        finally:
            self._note_differences()

    def _own(self, index: int) -> Array:
        return self._outputs.exact(self._checked[index])

    def _differs(self, index: int) -> Mask:
        return self._prior.differs(self._reported[index], self._own(index))

    def _compared(self) -> list[int]:
        """The checked rows that report something, best first."""
        points, has_outputs = self._checked, self._prior.has_outputs(self._reported)
        rows = [index for index, point in points.items() if point.settled and has_outputs[index]]
        return sorted(rows, key=lambda index: (points[index].violation, points[index].objective))

    def _agreeing(self) -> list[int]:
        return [index for index in self._compared() if not self._differs(index).any()]

    def _contradicted(self) -> list[int]:
        return [index for index in self._compared() if self._differs(index).any()]

    def _shift(self) -> Array:
        """What makes the rows meet the run's best values. NaN where no row has been confirmed."""
        shift = np.where(self._outputs.expressions, 0.0, np.nan)
        for index in self._agreeing():
            shift = filled(shift, self._own(index) - self._reported[index])
        return shift

    def _is_off_throughout(self) -> bool:
        """Rows that are all off by the same amount come from another model. Enough is seen."""
        wrong = self._contradicted()
        if len(wrong) < PRIOR.least_checks or self._agreeing():
            return False
        errors = np.array([self._own(index) - self._reported[index] for index in wrong])
        alike = np.ptp(errors, axis=0) <= PRIOR.same_error * np.abs(errors).max(axis=0)
        return bool((alike | ~self._differs(wrong[0])).all())

    def _note_differences(self) -> None:
        metadata, wrong = self._controller.evaluator.metadata, self._contradicted()
        metadata.withdraw_note("warm_start.checks")
        if not wrong or self._controller.history.outdated:  # then the run has said so already
            return
        column = int(self._differs(wrong[0]).argmax())
        sign = self._outputs.signs[column]
        said, own = sign * self._reported[wrong[0], column], sign * self._own(wrong[0])[column]
        found = f"{own:.6g}" if math.isfinite(own) else "no value"
        rest = "" if self._agreeing() else " The other rows are not used for models."
        metadata.note(
            "warm_start.checks",
            f"Warm start: this run's own values differ at {len(wrong)} of the "
            f"{len(self._compared())} points that it evaluated again, and stand. At point "
            f"{self._checked[wrong[0]].number}, {self._outputs.names[column]} was given as "
            f"{said:.6g}, and the simulator gave {found}.{rest}",
        )
