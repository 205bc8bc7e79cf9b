"""Which variables matter, slices through the best design, and what each active limit costs."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mfray.engine.history import History
from mfray.explain.designs import Designs
from mfray.explain.multipliers import multipliers_at
from mfray.explain.parameters import Parameter, parameters_of, shares_of_response
from mfray.explain.sensitivity import sensitivity_at
from mfray.explain.shares import BoxModel
from mfray.methods.calibration.precision import Precision
from mfray.methods.calibration.surroundings import Surveyor
from mfray.problem.fit import MISFIT
from mfray.problem.problem import Problem
from mfray.records import Point
from mfray.results.result import Result

_MOST_ENTRIES = 20  # of a vector whose entries are explained though they have no limits
_SLICES, _SLICE_POINTS = 6, 41


@dataclass
class Explanation:
    """The fields of `mfray explain --json`. `withheld` says why an entry is null or absent."""

    points: int = 0
    importance: dict[str, dict[str, float] | None] = field(default_factory=dict)
    sensitivity: dict[str, dict[str, float | None]] = field(default_factory=dict)
    fit: dict[str, float | None] = field(default_factory=dict)
    multipliers: dict[str, float | None] = field(default_factory=dict)
    slices: dict[str, dict[str, dict[str, list[Any]]]] = field(default_factory=dict)
    withheld: dict[str, str] = field(default_factory=dict)
    parameters: dict[str, Parameter] | None = None  # of a calibration
    remarks: list[str] = field(default_factory=list)


def explain(
    history: History,
    best: Point | None,
    most_outputs: int | None = None,
    result: Result | None = None,
    only: str | None = None,
) -> Explanation:
    """The objectives and the constraints come first among the outputs.

    The run's `result` has a calibration's errors, and under noise its mean outputs. With `only`,
    that one output is modelled, and no limit is priced.
    """
    designs, problem, found = Designs(history), history.problem, Explanation()
    if not designs.space.dimension:
        return found
    if best and result and result.calibration:
        _explain_fit(found, history, best, result)
    measured = _too_many_to_model(found, problem)
    long = {
        name: each for name, each in problem.layout.vectors.items() if len(each) > _MOST_ENTRIES
    }
    long = {name: each for name, each in long.items() if each[0] not in problem.variables}
    members = problem.layout.members
    long = {name: each for name, each in long.items() if measured.isdisjoint(members[name])}
    unlimited = (name for name, each in long.items() if each[0] not in problem.constraints)
    found.withheld |= dict.fromkeys(unlimited, "It is a long vector. Derive one number from it.")
    entries = {entry for each in long.values() for entry in each}
    others = (name for name in problem.outputs if name not in entries)
    names = dict.fromkeys([only] if only else [*problem.objectives, *problem.constraints, *others])
    skipped = measured.union(problem.expressions)
    with np.errstate(all="ignore"):
        for name in [each for each in names if each not in skipped][:most_outputs]:
            _explain_output(found, designs, name, best)
        if not only and best and best.feasible and len(problem.objectives) == 1:
            found.multipliers, objection = multipliers_at(designs, best)
            if objection:
                found.withheld["multipliers"] = objection
    return found


def _explain_fit(found: Explanation, history: History, best: Point, result: Result) -> None:
    calibration, values = (
        result.calibration or {},
        history.problem.layout.flat(result.outputs or {}),
    )
    precision = Precision.at(Surveyor(history), best.x, values)
    found.points = len(precision.around.points) if precision else 0
    found.parameters, found.remarks = parameters_of(calibration, precision), calibration["remarks"]
    if precision:
        found.importance |= shares_of_response(precision)


def _too_many_to_model(found: Explanation, problem: Problem) -> set[str]:
    """The plain outputs that have measurements, in any case. A calibration adds its misfit."""
    layout = problem.layout
    entries = {entry for each in layout.fitted.values() for entry in layout.members[each.output]}
    if problem.is_calibration:
        found.importance[MISFIT] = found.fit[MISFIT] = None
        found.withheld[MISFIT] = "It is flat at its least, so it says little of the parameters."
        return entries | {MISFIT}
    if len(entries) <= _MOST_ENTRIES:
        return set()
    found.withheld |= dict.fromkeys(layout.fitted, "The measured values are too many to model.")
    return entries


def _explain_output(found: Explanation, designs: Designs, name: str, best: Point | None) -> None:
    model = BoxModel(designs, name)
    found.points = max(found.points, model.points)
    found.importance[name] = None if model.objection else model.shares
    found.fit[name] = model.fit if not model.lack and np.isfinite(model.fit) else None
    if model.objection:
        found.withheld[name] = model.objection
    if best is None:
        return
    if model.objection and (slopes := sensitivity_at(designs, best, name)):
        found.sensitivity[name] = slopes
    if model.predicts_well:
        order = sorted(model.shares, key=lambda each: -model.shares[each])
        inactive = designs.problem.conditions.inactive(best.x)
        active = [each for each in order if each not in inactive]
        found.slices[name] = {each: _slice(designs, model, best, each) for each in active[:_SLICES]}


def _slice(designs: Designs, model: BoxModel, best: Point, name: str) -> dict[str, list[Any]]:
    space, at = designs.space, designs.space.names.index(name)
    places = np.tile(space.encode(best.x), (_SLICE_POINTS, 1))
    places[:, at] = np.linspace(space.sample_lower[at], space.sample_upper[at], _SLICE_POINTS)
    places = np.unique(space.snap(places), axis=0)
    values = [space.axes[at].value_at(each) for each in places[:, at].tolist()]
    low, mean, high = model.band(designs.features.encode(places)).tolist()
    return {"x": values, "mean": mean, "low": low, "high": high}
