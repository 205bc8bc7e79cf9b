"""Which variables matter, slices through the best design, and what each active limit costs."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import optimize, stats

from mfray.engine.history import History
from mfray.explain.fits import Fit, best_fit, tuned
from mfray.explain.models import Models
from mfray.explain.parameters import Parameter, parameters_of, shares_of_response
from mfray.methods.calibration.precision import Precision
from mfray.methods.calibration.surroundings import Surveyor
from mfray.methods.search.data.sample import Sample
from mfray.methods.search.models.landscape import Landscape
from mfray.numerics import Array
from mfray.numerics.models.local_process import Readings
from mfray.problem.fit import MISFIT
from mfray.problem.outputs import Outputs
from mfray.problem.problem import Problem
from mfray.records import Point
from mfray.results.result import Result

_LEAST_FIT = 0.7  # R squared
_MOST_DOUBT = 0.3  # of the model's variance over the box, that its own may be
_ACTIVE = 0.005  # of the ranges: a limit that is nearer is active
_MAYBE_ACTIVE = 0.1  # the same by a rough slope: a limit that is farther needs no model
_SPARE_TUNINGS, _MOST_TUNINGS = 12, 60
_MOST_IMBALANCE = 0.25  # of the objective's slope, that the active limits may leave unexplained
_ENOUGH_VALUES = 3  # per variable, of an output that most of the nearby points lack
_MOST_ENTRIES = 20  # of a vector whose entries are explained though they have no limits
_SLICES, _SLICE_POINTS = 6, 41


@dataclass
class Explanation:
    """The fields of `mfray explain --json`. `withheld` says why an entry is null or absent."""

    points: int
    importance: dict[str, dict[str, float] | None] = field(default_factory=dict)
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
    """From the verified points. The objectives and the constraints come first among the outputs.

    The run's `result` has a calibration's errors, and under noise its mean outputs. With `only`,
    that one output is modelled, and no limit is priced.
    """
    models, problem = Models(history), history.problem
    found = Explanation(len(models.spread_out))
    if not models.space.dimension:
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
            _explain_output(found, models, name, best)
        if not only and best and best.feasible and len(problem.objectives) == 1:
            _price_limits(found, models, best)
    return found


def _explain_fit(found: Explanation, history: History, best: Point, result: Result) -> None:
    calibration, values = (
        result.calibration or {},
        history.problem.layout.flat(result.outputs or {}),
    )
    precision = Precision.at(Surveyor(history), best.x, values)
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


def _explain_output(found: Explanation, models: Models, name: str, best: Point | None) -> None:
    found.importance[name] = found.fit[name] = None
    space, features = models.space, models.features
    known, readings = models.whole(name)
    if len(readings.y) < features.dimension + 3:
        found.withheld[name] = f"A model needs {features.dimension + 3} well-separated points."
        return
    if not np.ptp(readings.y):
        found.withheld[name] = "The value has been the same everywhere."
        return
    fit = best_fit(known, readings)
    found.fit[name] = fit.score if np.isfinite(fit.score) else None
    probes = models.steps_at(stats.qmc.Sobol(space.dimension, rng=0).random(256))
    doubt = np.mean((np.ptp(fit.band(probes), axis=0) / 4) ** 2) / fit.means(probes).var()
    if not fit.score >= _LEAST_FIT:
        found.withheld[name] = (
            "The model does not predict it well enough. It may be rough or noisy."
        )
    elif not doubt <= _MOST_DOUBT:
        found.withheld[name] = "The points do not cover the ranges well enough. Run a sweep."
    else:
        indices = total_indices(lambda unit: fit.means(models.steps_at(unit)), space.dimension)
        found.importance[name] = importance = dict(zip(space.names, indices.tolist(), strict=True))
        if best is not None:
            order = sorted(importance, key=lambda each: -importance[each])
            inactive = features.problem.conditions.inactive(best.x)
            active = [each for each in order if each not in inactive]
            found.slices[name] = {
                each: _slice(models, fit, best, each) for each in active[:_SLICES]
            }


def total_indices(function: Callable[[Array], Array], dimension: int) -> Array:
    """Sobol's total indices of a function of rows in the unit box, by Jansen's estimator.

    One variable at a time, since SciPy's `sobol_indices` holds dimension^2 numbers per sample.
    """
    if dimension == 1:
        return np.ones(1)
    samples = stats.qmc.Sobol(2 * dimension, bits=64, rng=0).random(2048 if dimension <= 6 else 512)
    first, second = samples[:, ::2], samples[:, 1::2]  # far columns may be correlated
    values, changes = function(first), np.zeros(dimension)
    for axis in range(dimension):
        mixed = np.where(np.arange(dimension) == axis, second, first)
        changes[axis] = np.mean((function(mixed) - values) ** 2) / 2
    variance = np.var([values, function(second)])
    return np.asarray(np.clip(np.nan_to_num(changes / variance), 0, 1))


def _slice(models: Models, fit: Fit, best: Point, name: str) -> dict[str, list[Any]]:
    space, at = models.space, models.space.names.index(name)
    places = np.tile(space.encode(best.x), (_SLICE_POINTS, 1))
    places[:, at] = np.linspace(space.sample_lower[at], space.sample_upper[at], _SLICE_POINTS)
    places = np.unique(space.snap(places), axis=0)
    steps = models.features.encode(places) - models.middle
    values = [space.axes[at].value_at(each) for each in places[:, at].tolist()]
    low, high = fit.band(steps).tolist()
    return {"x": values, "mean": fit.means(steps).tolist(), "low": low, "high": high}


def _near_limits(sample: Sample, values: Array, outputs: Outputs) -> list[int]:
    """The limits that may be active, by each output's steepest change. The nearest come first."""
    distances = sample.unit * np.linalg.norm(sample.places, axis=1)
    margins, reaches = -outputs.excess(values), {}
    for at, readings in sample.readings.items():
        is_apart = distances[readings.rows] > 0
        slopes = np.abs(readings.y - values[at])[is_apart] / distances[readings.rows][is_apart]
        if at and slopes.any():
            reaches[at] = margins[at] / slopes.max()
    return sorted((at for at in reaches if reaches[at] <= _MAYBE_ACTIVE), key=reaches.__getitem__)


def _objective_readings(
    sample: Sample, values: Array, outputs: Outputs, problem: Problem
) -> Readings:
    """The worst case is known only where all cases ran, but near the answer one case is it."""
    governing = [at for at in outputs.parts if values[at] == values[0]]
    columns = [0, *governing] if problem.over_cases != "mean" else [0]
    return max((sample.readings[at] for at in columns), key=lambda each: len(each.rows))


def _price_limits(found: Explanation, models: Models, best: Point) -> None:
    """The Lagrange multipliers that balance the slopes of the local models."""
    features, outputs = models.features, Outputs(models.features.problem)
    count = len(features.problem.constraints) + 1
    free = np.flatnonzero(~features.is_held & ~models.space.inactive(best)[features.variable_of])
    if count == 1 or not len(free):
        return
    sample, values = models.around(best, outputs), outputs.exact(best)
    if len(sample.places) <= len(free) + 1:
        return
    readings = {at: each for at, each in sample.readings.items() if at < count}
    readings[0] = _objective_readings(sample, values, outputs, features.problem)
    sample = replace(sample, readings=readings)
    near = [0, *_near_limits(sample, values, outputs)]
    sample = replace(sample, readings={at: sample.readings[at] for at in near})
    # Tuning is what takes the time, and only as many limits as variables can hold a design.
    to_tune = near[: min(2 * len(free) + _SPARE_TUNINGS, _MOST_TUNINGS)]
    known = {at: tuned(sample.places, sample.readings[at]) for at in to_tune}
    land = Landscape(features, sample, known)
    slopes = land.natural_slopes(values)[:count, free]
    norms, excess = np.linalg.norm(slopes, axis=1), outputs.excess(values)[:count]
    active = [at for at in range(1, count) if norms[at] > 0 and -excess[at] <= _ACTIVE * norms[at]]
    outward = np.where(values - outputs.limits[0] < outputs.limits[1] - values, -1.0, 1.0)
    outward[outputs.equalities] = 1.0
    room = np.array(
        [sample.centre[free] - features.lower[free], features.upper[free] - sample.centre[free]]
    )
    walls = np.vstack([-np.eye(len(free)), np.eye(len(free))])[room.ravel() < _ACTIVE / 10]
    normals = np.vstack(
        [(outward[:count] / np.maximum(norms, 1e-300))[active, None] * slopes[active], walls]
    )
    if not active:
        return
    counts = [len(readings[at].rows) for at in (0, *active) if at in readings]
    if min(counts) < min(_ENOUGH_VALUES * (len(free) + 1), len(sample.places) / 2):
        found.multipliers |= dict.fromkeys(outputs.names[at] for at in active)
        found.withheld["multipliers"] = "Too few points near the best design have all its outputs."
        return
    least = [-np.inf if outputs.equalities[at] else 0 for at in active] + [0] * len(walls)
    fit = optimize.lsq_linear(normals.T, -slopes[0] / (norms[0] or 1), (least, np.inf))
    is_balanced = np.linalg.norm(fit.fun) <= _MOST_IMBALANCE
    for at, weight in zip(active, fit.x.tolist(), strict=False):
        found.multipliers[outputs.names[at]] = (
            float(weight * norms[0] / norms[at]) if is_balanced else None
        )
    if not is_balanced:
        found.withheld["multipliers"] = "The best design is not yet an optimum of the models."
