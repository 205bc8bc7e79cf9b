"""What a run has read of one simulator, by design."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from mfray.engine.history import History
from mfray.explain.predicting.coordinates import Coordinates
from mfray.explain.predicting.tuning import PREDICTION
from mfray.numerics import Array, Indices, Mask
from mfray.records import Point, Reading, Stage


@dataclass
class DesignValues:
    """k outputs at n designs, which have the `numbers` of their first points.

    `places` has the `columns` of all coordinates that the outputs depend on, which stand for so
    many `variables`. `means` is (levels, n, k), with NaN for unknown. `counts` and `squares`
    (n, k) are of the last level's runs: how many, and their summed squared deviations.
    """

    places: Array
    columns: Indices
    variables: int
    is_choice: Mask  # by column
    numbers: Indices
    means: Array
    counts: Array
    squares: Array
    is_noisy: Mask  # by output


class Evidence(DesignValues):
    """Those of the outputs that a simulator returns, in all its cases.

    A design is a set of values of the simulator's own inputs, whatever the seed.
    """

    def __init__(
        self, history: History, points: Sequence[Point], cases: list[str], coordinates: Coordinates
    ) -> None:
        problem, self._history = history.problem, history
        self._inputs = [name for name in problem.inputs_of(cases[0]) if name != "seed"]
        self.variables = len(set(self._inputs) - problem.constants.keys())
        self.columns = coordinates.columns_of(self._inputs)
        self.is_choice = coordinates.is_choice[self.columns]
        by_case = {
            case: [name for name in problem.outputs_of[case] if name not in problem.layout.derived]
            for case in cases
        }
        self.outputs = [name for names in by_case.values() for name in names]
        self.is_noisy = np.array([self._is_noisy(name) for name in self.outputs], dtype=bool)
        designs: defaultdict[tuple[Any, ...], list[Point]] = defaultdict(list)
        for point in points:
            if any(stage.simulator in by_case for stage in point.readings):
                designs[self._key(point.x)].append(point)
        self._rows = {key: row for row, key in enumerate(designs)}
        self.numbers = np.array([runs[0].number for runs in designs.values()], dtype=int)
        self.places = coordinates.of([runs[0].x for runs in designs.values()])[:, self.columns]
        self._gather([*designs.values()], by_case)

    def _key(self, x: Mapping[str, Any]) -> tuple[Any, ...]:
        return tuple(map(x.get, self._inputs))

    def _is_noisy(self, output: str) -> bool:
        problem, findings = self._history.problem, self._history.findings
        own = Stage(problem.simulator_of[output], 0)
        if any(problem.simulators[name].noisy for name, _ in [own, *problem.chain_of[own]]):
            return True
        scatter = findings.scatter.get(output)
        return scatter is not None and scatter.is_noise(problem.constraints.get(output))

    def _gather(self, designs: list[list[Point]], by_case: Mapping[str, list[str]]) -> None:
        last = self._history.problem.simulators[next(iter(by_case))].last
        self.means = np.full((last + 1, len(designs), len(self.outputs)), np.nan)
        self.counts, self.squares = np.zeros((2, *self.means.shape[1:]))
        self._has_failed, self._has_run = np.zeros((2, len(designs)), dtype=bool)
        ends = np.cumsum([len(names) for names in by_case.values()]).tolist()
        own = {c: slice(end - len(by_case[c]), end) for c, end in zip(by_case, ends, strict=True)}
        for row, runs in enumerate(designs):
            by_stage = _by_stage(runs)
            for (case, level), readings in by_stage.items():
                if case not in own:
                    continue
                values = np.array([[*map(r.outputs.get, by_case[case])] for r in readings], float)
                counts = np.isfinite(values).sum(axis=0)
                means = np.nansum(values, axis=0) / np.where(counts, counts, np.nan)
                self.means[level, row, own[case]] = means
                if level == last:
                    self.counts[row, own[case]] = counts
                    self.squares[row, own[case]] = np.nansum((values - means) ** 2, axis=0)
                has_failed = any(map(self._history.is_failure, readings))
                # A cheap fidelity may fail where the last one does not.
                if level == last or (has_failed and Stage(case, last) not in by_stage):
                    self._has_run[row] = True
                    self._has_failed[row] |= has_failed

    def rows_of(self, designs: Sequence[Mapping[str, Any]]) -> Indices:
        """For each design its row here, or -1 if the simulator has not run at it."""
        return np.array([self._rows.get(self._key(x), -1) for x in designs], dtype=int)

    def groups(self) -> list[Indices]:
        """The outputs that share a kernel. They are known at the same designs."""
        problem, shared = self._history.problem, defaultdict[Any, list[int]](list)
        vectors = problem.layout.vectors
        stems = {entry: name for name, entries in vectors.items() for entry in entries}
        names = [stems.get(name, name).partition("@")[0] for name in self.outputs]
        has_few_names = len(set(names)) <= PREDICTION.most_alone
        for column, name in enumerate(self.outputs):
            known = np.isfinite(self.means[..., column]).tobytes(), self.is_noisy[column]
            if len(self.outputs) <= PREDICTION.most_alone:
                shared[name].append(column)
            elif has_few_names or name in problem.objectives:
                shared[names[column], known].append(column)
            else:
                shared[known].append(column)
        return [np.array(columns) for columns in shared.values()]

    def fails_near(self, places: Array) -> Mask:
        """For places (q, D): whether a design has failed that is about as near as any other."""
        if not self._has_failed.any():
            return np.zeros(len(places), dtype=bool)
        if not len(self.columns):
            return np.ones(len(places), dtype=bool)
        own = np.nan_to_num(places[:, self.columns])
        failed, nearest = (
            KDTree(self.places[rows]).query(own)[0] for rows in (self._has_failed, self._has_run)
        )
        return np.asarray(failed <= PREDICTION.failure_reach * nearest)


def _by_stage(runs: Sequence[Point]) -> dict[Stage, list[Reading]]:
    """Each reading once, though points may share it."""
    found: defaultdict[Stage, dict[int, Reading]] = defaultdict(dict)
    for point in runs:
        for stage, reading in point.readings.items():
            found[stage][reading.evaluation.number] = reading
    return {stage: [*readings.values()] for stage, readings in found.items()}
