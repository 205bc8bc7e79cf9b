"""From a run's evaluations to processes for the objective, the constraints and failures."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from mfray.methods.chance.joint_space import JointSpace
from mfray.methods.chance.tuning import CHANCE
from mfray.numerics import Array
from mfray.numerics.acquisition.reliability import Constraints
from mfray.numerics.models.gaussian_process import GaussianProcess, standardised
from mfray.numerics.models.likelihood import Observations, fit_hyperparameters

_Entry = dict[str, Any]  # of a process, in the memory


class Call(NamedTuple):
    """One evaluation of one simulator that a plan asks for."""

    simulator: str
    design: Array
    sample: Array
    is_cheap: bool = False  # at its cheap fidelity


@dataclass(frozen=True)
class Column:
    """An output, or with no name, whether its simulator fails."""

    simulator: str
    name: str | None
    is_objective: bool = False  # the same output may be constrained too
    is_yes_or_no: bool = False  # its values are -1 where it holds, and else 1


@dataclass(frozen=True)
class TrainingData:
    """p points, and for each column their values, with NaN for unknown. The objective is first."""

    designs: Array
    samples: Array
    columns: dict[Column, Array]
    is_cheap: Array | float = 0.0  # 1 for the points' values at cheap fidelities


@dataclass(frozen=True)
class Models:
    """The fitted processes of the objective, the constraints and failures."""

    joint: JointSpace
    samples: Array  # (M, m), as the simulators get them
    groups: list[list[Column]]  # one per process, the objective's first
    processes: list[GaussianProcess]

    @property
    def objective(self) -> GaussianProcess:
        return self.processes[0]

    @property
    def columns(self) -> list[Column]:
        """The columns of `constraints`."""
        return [column for group in self.groups[1:] for column in group]

    @property
    def constraints(self) -> Constraints:
        limits = self.joint.problem.constraints
        ends = [
            limits[each.name].limits if each.name and not each.is_yes_or_no else (-np.inf, 0)
            for each in self.columns
        ]
        return Constraints(self.processes[1:], np.reshape(ends, (-1, 2)).T)

    def believing(self, calls: Sequence[Call]) -> Self:
        """The models as if these calls had returned what they expect (the kriging believer)."""
        processes = list(self.processes)
        for index, group in enumerate(self.groups):
            pairs = itertools.product(calls, enumerate(column.simulator for column in group))
            rows = [(*c[1:], at) for c, (at, name) in pairs if name == c.simulator]
            if rows:
                designs, samples, is_cheap, outputs = map(np.array, zip(*rows, strict=True))
                places = self.joint.x(designs, is_cheap), self.joint.u(samples)
                processes[index] = processes[index].believing(*places, outputs)
        return replace(self, processes=processes)


def fit(
    joint: JointSpace,
    training: TrainingData,
    samples: Array,
    memory: dict[str, Any],
    near: Array | None,
    rng: np.random.Generator,
    *,
    coupled: bool,
) -> Models:
    """The models of the data. It updates `memory`: each process's parameters, and their age."""
    objective, *others = training.columns
    x, u = joint.x(training.designs, training.is_cheap), joint.u(training.samples)
    distances = np.zeros(len(x)) if near is None else np.linalg.norm(x - joint.x(near), axis=1)

    def fitted(group: list[Column]) -> tuple[Observations, Array]:
        values = np.array([training.columns[column] for column in group])
        data = _observations(x, u, values, distances)
        if group[0].is_yes_or_no:
            # Fitted to jumps, the lengths would collapse, and each success would vouch for its x.
            inputs = x.shape[1] + u.shape[1]
            length = CHANCE.failure_length * np.sqrt(inputs)
            return data, np.log([length] * inputs + [CHANCE.failure_nugget])
        key, count = _key(group), int(np.isfinite(values).sum())
        memory[key] = _parameters(data, len(group), count, memory.get(key), rng)
        return data, np.array(memory[key]["parameters"])

    # A constant has nothing to share, and would only distort the others.
    varies = {each: np.nanmin(own) < np.nanmax(own) for each, own in training.columns.items()}
    shared = [each for each in others if coupled and not each.is_yes_or_no and varies[each]]
    alone = [[each] for each in others if each not in shared]
    groups = [[objective], shared, *alone] if shared else [[objective], *alone]
    processes = []
    for index, group in enumerate(groups):
        data, parameters = fitted(group)
        own = samples if index else samples[: CHANCE.mean_samples]
        processes.append(GaussianProcess(data, len(group), parameters, joint.u(own)))
    return Models(joint, samples, groups, processes)


def _key(group: list[Column]) -> str:
    return repr([group[0].is_objective, *((column.simulator, column.name) for column in group)])


def _observations(x: Array, u: Array, values: Array, distances: Array) -> Observations:
    outputs, points = np.nonzero(np.isfinite(values))
    if len(points) > CHANCE.most_rows:
        by_distance, by_age = (np.argsort(np.argsort(each)) for each in (distances[points], points))
        ranks = np.minimum(by_distance, 3 * by_age)
        # The nearest, and the first design for the rest.
        kept = np.argsort(ranks)[: CHANCE.most_rows]
        outputs, points = outputs[kept], points[kept]
    return Observations(x[points], u[points], outputs, values[outputs, points])


def _parameters(
    data: Observations, outputs: int, count: int, last: _Entry | None, rng: np.random.Generator
) -> _Entry:
    if last is not None and count < CHANCE.refit * last["fitted"]:
        return last
    restarts = last is None or count >= CHANCE.restart * last["restarted"]
    warm = None if last is None else np.array(last["parameters"])
    tries = 2 * (restarts and count <= CHANCE.most_rows_to_restart)
    parameters = fit_hyperparameters(standardised(data, outputs)[0], outputs, warm, tries, rng)
    restarted = count if last is None or restarts else last["restarted"]
    return {"parameters": parameters.tolist(), "fitted": count, "restarted": restarted}
