"""The finished evaluations whose restart files are kept, and the choice among them."""

import contextlib
import os
from collections import defaultdict
from collections.abc import Container
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mfray.backends import transfer
from mfray.engine.history import History
from mfray.engine.left_folders import LeftFolders
from mfray.numerics import Array
from mfray.problem.space import Space
from mfray.records import Evaluation, Point, Reading, Stage
from mfray.simulators.jobs import RESTART_FOLDER, Job
from mfray.storage import drafts

MOST_KEPT = 16  # for each simulator and case
MOST_BYTES = 10 * 10**9  # in all, but each simulator and case keeps one


@dataclass(frozen=True)
class _Donor:
    evaluation: Evaluation
    size: int  # of its files


class Donors:
    """Each has a folder under `path`, by its number. On the simulated clock there is no path."""

    def __init__(self, path: Path | None, history: History, running: Container[int] = ()) -> None:
        self._path = path
        self.follow(history, running)

    def follow(self, history: History, running: Container[int]) -> None:
        """Go on with a history that has been read anew. Other folders go, unless yet to count."""
        self._history, self._problem = history, history.problem
        self._kept: defaultdict[str, dict[int, _Donor]] = defaultdict(dict)  # least recent first
        if not self._problem.restart_stages:
            return
        self._space = Space(self._problem, wraps=True)
        readings = [r for point in history.points for r in point.readings.values()]
        by_number = {r.evaluation.number: r for r in [*readings, *history.repeats] if r.final}
        for number in sorted(by_number):
            if self._may_donate(by_number[number]):
                self._add(by_number[number].evaluation)
        kept = {number for each in self._kept.values() for number in each}
        for folder in self._path.glob("[0-9]*") if self._path else ():
            if folder.name.isdigit() and not (
                int(folder.name) in kept or int(folder.name) in running
            ):
                drafts.remove_whole(folder)
        self._trim(running)

    def _leaves_files(self, stage: Stage) -> bool:
        simulator = self._problem.simulators[stage.simulator]
        reaches = simulator.levels_of_call(stage.level)[-1]
        return bool(simulator.restart_files) and reaches in (
            simulator.last,
            simulator.restart_level,
        )

    def _may_donate(self, reading: Reading) -> bool:
        """Not from before an edit, which may have changed the mesh or the files' format."""
        history, evaluation = self._history, reading.evaluation
        name = self._problem.declared_name(evaluation.stage.simulator)
        return (
            self._leaves_files(evaluation.stage)
            and reading.status == "ok"
            and self._is_wanted(evaluation.stage)
            and evaluation.purpose != "noise"
            and evaluation.number > history.findings.edited_after.get(name, 0)
            and not (history.is_failure(reading) or history.is_outdated(evaluation))
        )

    def _add(self, evaluation: Evaluation) -> bool:
        """Says whether it has left any file."""
        files = [*transfer.listing(self._path / str(evaluation.number))] if self._path else []
        if self._path and not any(file.modified for file in files):  # a folder has no time
            return False
        kept = self._kept[evaluation.stage.simulator]
        kept[evaluation.number] = _Donor(evaluation, sum(file.size for file in files))
        return True

    def _remove(self, evaluation: Evaluation) -> None:
        if self._path:
            drafts.remove_whole(self._path / str(evaluation.number))

    def see(self, reading: Reading, in_use: Container[int], left: LeftFolders | None) -> bool:
        """Take in an evaluation that has ended. False if it should have left files, and has not."""
        evaluation = reading.evaluation
        if not self._leaves_files(evaluation.stage):
            return True
        if self._path and left and evaluation.stage.simulator in self._problem.needed:
            point = self._history.point(evaluation.point)
            source = (
                left.of_repeat(evaluation)
                if evaluation.is_repeat
                else left.of(point, evaluation.stage)
            )
            with contextlib.suppress(OSError):  # then it is no donor
                os.renames(
                    source / RESTART_FOLDER, self._path / str(evaluation.number) / RESTART_FOLDER
                )
                source.mkdir(parents=True, exist_ok=True)
        is_due = self._may_donate(reading)
        if not (is_kept := is_due and self._add(evaluation)):
            self._remove(evaluation)
        self._trim(in_use)
        return is_kept or not is_due or evaluation.donor is not None

    def _is_wanted(self, stage: Stage) -> bool:
        """A restart that has stopped early would hand on its error, and such errors pile up."""
        restarts, level = (
            self._history.restarts,
            self._problem.simulators[stage.simulator].restart_level,
        )
        if stage.level == level and not restarts.are_exact:
            return False
        return not restarts.fault(Stage(stage.simulator, level or 0))

    def _trim(self, in_use: Container[int]) -> None:
        """The least recently used go first, and the best point's last."""
        best = self._history.best.number if self._history.best else 0
        size = sum(each.size for kept in self._kept.values() for each in kept.values())
        for kept in sorted(self._kept.values(), key=len, reverse=True):
            for number in sorted(kept, key=lambda n: kept[n].evaluation.point == best):
                is_full = len(kept) > MOST_KEPT or (size > MOST_BYTES and len(kept) > 1)
                if is_full and number not in in_use:
                    size -= kept[number].size
                    self._remove(kept.pop(number).evaluation)
        self._history.restarts.with_donors = {name for name, kept in self._kept.items() if kept}

    def nearest(self, point: Point, simulator: str) -> int | None:
        """The number of the evaluation to start from, which now counts as used."""
        kept = self._kept[simulator]
        for number in [n for n in kept if self._path and not (self._path / str(n)).is_dir()]:
            del kept[number]
        if not kept:
            self._history.restarts.with_donors.discard(simulator)
        numbers = [
            n for n in sorted(kept, reverse=True) if kept[n].evaluation.point != point.number
        ]
        if not numbers:
            return None
        others = [self._history.point(kept[number].evaluation.point) for number in numbers]
        number = numbers[int(self._distances(point, others, simulator).argmin())]
        kept[number] = kept.pop(number)
        return number

    def _distances(self, point: Point, others: list[Point], simulator: str) -> Array:
        """Squared, over the simulator's inputs, in shares of their ranges. Another choice is 1."""
        space, inputs = self._space, self._problem.inputs_of(simulator)
        places = np.array([space.encode(each.x) for each in others])
        steps = space.steps(space.encode(point.x), places)
        widths = np.maximum(space.sample_upper - space.sample_lower, 1e-300)
        steps = np.where(space.unordered, steps != 0, steps / widths)
        squares = (steps[:, np.isin(space.names, inputs)] ** 2).sum(axis=1)
        for name in self._problem.uncertain.keys() & inputs:
            width = np.ptp(self._problem.uncertain[name].quantiles([0.01, 0.99])) or 1.0
            squares += (
                np.array([float(each.x[name]) - float(point.x[name]) for each in others]) ** 2
                / width**2
            )
        return np.asarray(squares)

    def equipped(self, job: Job, evaluation: Evaluation) -> Job:
        """The job with its donor's files, and with a place for its own."""
        if not self._leaves_files(evaluation.stage):
            return job
        job = with_donor(job, evaluation, self._path)
        if self._path is None or job.leaves or not self._is_wanted(evaluation.stage):
            return job  # the folder that it leaves for a chain has them
        return replace(job, leaves=self._path / str(job.number), left_part=RESTART_FOLDER)


def with_donor(job: Job, evaluation: Evaluation, path: Path | None) -> Job:
    """The job of a simulator with `restart_files`, with its donor's folder under this path."""
    if evaluation.donor is None:
        return job
    folders = [path / str(evaluation.donor)] if path else []
    return replace(job, donor=evaluation.donor, brings=(*job.brings, *folders))
