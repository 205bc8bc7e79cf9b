"""What a run's records say of its restarts: how they lean, and whether they are of any use.

A solver that starts from another design's solution stops early, on the way from there:

    restarted = donor + share * (true - donor)

So readings are compared as changes from their donors' values.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from mfray.numerics import Array
from mfray.problem.problem import Problem
from mfray.records import Outputs, Point, Reading, Stage

_SHARES = 0.1, 3.0  # outside these, an output does not follow its design
_UNEXPLAINED = 0.5  # of the true changes' variance: likewise
_WORTH_CORRECTING = 0.5  # the most of the squared error that a share may leave
_FAILURES_BORNE = 3  # before restarts are given up, if most have failed
_EXACT = 1e-4  # of the largest true change
_COARSE, _LATEST = 0.3, 2  # the error that is large, and the pairs that show it
_PAIRS_KEPT = 200


def is_restarted(reading: Reading) -> bool:
    """Whether it is built on another design's files."""
    return reading.evaluation.donor is not None


class Restarts:
    """The part of a history that concerns them.

    A restarted reading may *stand in* for its point's last fidelity. The point is then presumed:
    the search takes it for verified, but it is never the best.
    """

    def __init__(self, problem: Problem, edited_after: Mapping[str, int]) -> None:
        self._problem, self._edited_after = problem, edited_after
        self.with_donors: set[str] = set()  # the simulators that have files to start from
        self.stand_in_after: int | None = None  # the readings of later evaluations stand in
        self.replace_runs = False  # whether a request for a last fidelity becomes a restart
        self.stand_ins: dict[Point, None] = {}  # the points that have any
        self.are_too_dear = False
        self._origins: dict[int, tuple[int, bool]] = {}  # by evaluation: its point, if restarted
        self._outputs: dict[tuple[str, int, bool], Outputs] = {}  # by simulator and origin
        self._pairs: defaultdict[Stage, dict[int, tuple[Reading, Reading]]] = defaultdict(dict)
        self._answers: Counter[Stage] = Counter()
        self._failed: set[int] = set()  # evaluations, restarted or from scratch
        self._failures: defaultdict[Stage, set[int]] = defaultdict(set)  # where designs are sound
        self._faults: dict[Stage, str] = {}  # worked out when needed, as is the next
        self._coarse: dict[Stage, bool] = {}

    def _is_current(self, reading: Reading) -> bool:
        """An edit may have mended restarts or spoilt them, whatever it has done to other runs."""
        name = self._problem.declared_name(reading.stage.simulator)
        return reading.evaluation.number > self._edited_after.get(name, 0)

    def see(self, reading: Reading, *, is_failure: bool) -> None:
        """Take in a reading that is not outdated."""
        evaluation, stage, problem = reading.evaluation, reading.stage, self._problem
        if not self._is_current(reading):
            return
        if is_failure and reading.final:
            self._failed.add(evaluation.number)
        elif stage in problem.restart_stages and reading.status == "ok":
            self._answers[stage] += 1
        if reading.status == "ok" and (
            stage in problem.restart_stages or stage in problem.restart_of
        ):
            origin = self._origins[evaluation.number] = evaluation.point, is_restarted(reading)
            self._outputs[stage.simulator, *origin] = reading.outputs

    def pair(self, point: Point, stage: Stage) -> tuple[Reading, Reading] | None:
        """A point's answers at a stage of restarts and from scratch, if it has both."""
        low, true = (point.readings.get(s) for s in (stage, self._problem.restart_stages[stage]))
        if low and true and is_restarted(low) and not is_restarted(true) and self._is_current(low):
            return (low, true) if low.status == true.status == "ok" else None
        return None

    def review(self, point: Point) -> None:
        """Take in a point whose readings have changed."""
        if any(
            is_restarted(point.readings[s]) for s in self._problem.restart_of if s in point.readings
        ):
            self.stand_ins[point] = None
        else:
            self.stand_ins.pop(point, None)
        for stage in self._problem.restart_stages:
            if pair := self.pair(point, stage):
                self._pairs[stage][pair[0].evaluation.number] = pair
                self._coarse.pop(stage, None)
                self._faults.pop(stage, None)
            if self._is_to_blame(point, stage):
                self._failures[stage].add(point.readings[stage].evaluation.number)

    def _is_to_blame(self, point: Point, stage: Stage) -> bool:
        """Whether this restart has failed at a design that works from scratch."""
        low, true = (point.readings.get(s) for s in (stage, self._problem.restart_stages[stage]))
        if not (low and true and low.stage == stage and low.evaluation.number in self._failed):
            return False
        return true.status == "ok" and true.evaluation.number not in self._failed

    def of_donor(self, reading: Reading) -> Outputs:
        """What the same simulator gave for the design from which this reading started."""
        origin = self._origins.get(reading.evaluation.donor or 0)
        return self._outputs.get((reading.stage.simulator, *origin), {}) if origin else {}

    def changes(self, stage: Stage, names: Sequence[str]) -> tuple[Array, Array]:
        """From donors' values to the restarted and the true ones: (p, m) each, 0 if unknown."""
        pairs = list(self._pairs[stage].values())[-_PAIRS_KEPT:]
        rows = [
            [[*map(each.get, names)] for each in (self.of_donor(low), low.outputs, true.outputs)]
            for low, true in pairs
        ]
        values = np.array(rows, dtype=float).reshape(len(pairs), 3, len(names))
        changes = values[:, 1:] - values[:, :1]
        changes = np.where(np.isfinite(changes).all(axis=1, keepdims=True), changes, 0.0)
        return changes[:, 0], changes[:, 1]

    def shares(self, stage: Stage, names: Sequence[str]) -> Array:
        """Of each output's true change, that a restart makes. 1 where none explains its error."""
        low, true = self.changes(stage, names)
        shares, left = _fitted(low, true)
        helps = left < _WORTH_CORRECTING * ((low - true) ** 2).sum(axis=0)
        return np.where(helps & (_SHARES[0] < shares) & (shares < _SHARES[1]), shares, 1.0)

    def fault(self, stage: Stage) -> str:
        """Why this stage of restarts is of no use, or nothing."""
        failures = len(self._failures[stage])
        if failures >= max(_FAILURES_BORNE, self._answers[stage] + 1):
            return f"{failures} of {failures + self._answers[stage]} have failed"
        return self.fault_of_values(stage) or (
            "they save next to nothing" if self.are_too_dear else ""
        )

    def fault_of_values(self, stage: Stage) -> str:
        """Why its readings say nothing of their designs, or nothing."""
        if stage not in self._faults:
            self._faults[stage] = self._find_fault(stage)
        return self._faults[stage]

    def _find_fault(self, stage: Stage) -> str:
        low, true = self.changes(stage, self._problem.required[stage.simulator])
        shares, left = _fitted(low, true)
        # An output that is exact, such as a volume, says nothing of the solver.
        counts = true.any(axis=0) & ~np.isclose(low, true, rtol=1e-9, atol=0).all(axis=0)
        follows = (_SHARES[0] < shares) & (shares < _SHARES[1])
        follows &= left <= _UNEXPLAINED * (true**2).sum(axis=0)
        if counts.any() and not follows[counts].any():
            stays = (np.abs(shares[counts]) <= _SHARES[0]).all()
            return "they stay at their donors' values" if stays else "their values mislead"
        return ""

    @property
    def are_exact(self) -> bool:
        """Whether each that has been run from scratch too has given the same values."""
        required = self._problem.required
        changes = [self.changes(s, required[s.simulator]) for s in self._problem.restart_stages]
        return any(true.any() for _, true in changes) and all(
            (np.abs(low - true) <= _EXACT * np.abs(true).max(axis=0, initial=0)).all()
            for low, true in changes
        )

    def _is_too_coarse(self, stage: Stage) -> bool:
        """Whether its latest errors, after the correction, are large against the true changes.

        Near an optimum the steps shrink, and a solver's error does not.
        """
        names = self._problem.required[stage.simulator]
        low, true = self.changes(stage, names)
        errors = _less_offset(low - true, low / self.shares(stage, names) - true)[-_LATEST:]
        is_large = (errors**2).sum(axis=0) > _COARSE**2 * (true[-_LATEST:] ** 2).sum(axis=0)
        is_inexact = ~np.isclose(low, true, rtol=1e-9, atol=0).all(axis=0)
        return len(low) >= _LATEST and 2 * is_large[is_inexact].sum() >= max(is_inexact.sum(), 1)

    def can_run(self, stage: Stage) -> bool:
        """Whether this stage is worth asking for. Any but one of restarts is."""
        problem = self._problem
        if stage not in problem.restart_stages:
            return True
        chain = [s for s in (stage, *problem.chain_of[stage]) if s in problem.restart_stages]
        own = {name for name, _ in chain if problem.simulators[name].restart_files}
        if not own <= self.with_donors or any(map(self.fault, chain)):
            return False
        if stage not in self._coarse:
            self._coarse[stage] = self._is_too_coarse(stage)
        # While they stand in, their checks decide.
        return self.stand_in_after is not None or not self._coarse[stage]

    def runs_as(self, stage: Stage) -> Stage:
        """The stage that runs when the search asks for this one at a new point."""
        restart = self._problem.restart_of.get(stage) if self.replace_runs else None
        return restart if restart and self.can_run(restart) else stage


def _less_offset(errors: Array, scaled: Array) -> Array:
    """The errors (p, m) without their mean, or those that shares leave, whichever are smaller.

    A run from scratch stops short of convergence too, by much the same at each design, and a
    restart goes on from there. The search corrects such an offset, as with any cheap fidelity.
    """
    if (count := len(errors)) <= _LATEST:
        return scaled
    shifted = (errors - errors.mean(axis=0)) * count / (count - 1)  # by the others' mean
    return np.where((shifted**2).sum(axis=0) < (scaled**2).sum(axis=0), shifted, scaled)


def _fitted(low: Array, true: Array) -> tuple[Array, Array]:
    """The shares (m,) by least squares, and the squared errors that dividing by them leaves."""
    with np.errstate(all="ignore"):
        shares = (low * true).sum(axis=0) / (true**2).sum(axis=0)
        return shares, ((low / shares - true) ** 2).sum(axis=0)
