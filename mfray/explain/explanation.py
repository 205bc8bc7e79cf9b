"""Which variables matter, slices through the best design, and what each active limit costs."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import optimize, stats

from mfray.engine.history import History
from mfray.explain.fits import Fit, best_fit, tuned
from mfray.explain.models import Models
from mfray.methods.auto.landscape import Landscape
from mfray.numerics import Array
from mfray.problem.outputs import Outputs
from mfray.records import Point

_LEAST_FIT = 0.7  # R squared
_MOST_DOUBT = 0.3  # of the model's variance over the box, that its own may be
_ACTIVE = 0.005  # of the ranges: a limit that is nearer is active
_MOST_IMBALANCE = 0.25  # of the objective's slope, that the active limits may leave unexplained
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


def explain(history: History, best: Point | None, most_outputs: int | None = None) -> Explanation:
    """From the verified points. The objectives and the constraints come first among the outputs."""
    models, problem = Models(history), history.problem
    found = Explanation(len(models.spread_out))
    if not models.space.dimension:
        return found
    names = dict.fromkeys([*problem.objectives, *problem.constraints, *problem.outputs])
    with np.errstate(all="ignore"):
        for name in [each for each in names if each in problem.outputs][:most_outputs]:
            _explain_output(found, models, name, best)
        if best and best.feasible and len(problem.objectives) == 1:
            _price_limits(found, models, best)
    return found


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
    margin = (space.discrete & ~space.log_grids) / 2
    lower, upper = space.sample_lower - margin, space.sample_upper + margin

    def places(unit: Array) -> Array:
        found = space.snap(space.spread(lower + unit * (upper - lower), lower, upper))
        if features.problem.conditions.stand_ins:
            found = np.array([space.encode(space.decode(each)) for each in found])
        return np.asarray(features.encode(found) - models.middle)

    probes = places(stats.qmc.Sobol(space.dimension, rng=0).random(256))
    doubt = np.mean((np.ptp(fit.band(probes), axis=0) / 4) ** 2) / fit.means(probes).var()
    if not fit.score >= _LEAST_FIT:
        found.withheld[name] = (
            "The model does not predict it well enough. It may be rough or noisy."
        )
    elif not doubt <= _MOST_DOUBT:
        found.withheld[name] = "The points do not cover the ranges well enough. Run a sweep."
    else:
        indices = total_indices(lambda unit: fit.means(places(unit)), space.dimension)
        found.importance[name] = importance = dict(zip(space.names, indices.tolist(), strict=True))
        if best is not None:
            order = sorted(importance, key=lambda each: -importance[each])
            active = [each for each in order if each in features.problem.conditions.active(best.x)]
            found.slices[name] = {
                each: _slice(models, fit, best, each) for each in active[:_SLICES]
            }


def total_indices(function: Callable[[Array], Array], dimension: int) -> Array:
    """Sobol's total indices of a function of rows in the unit box."""
    if dimension == 1:  # on which SciPy's function fails
        return np.ones(1)
    uniform, count = [stats.uniform()] * dimension, 2048 if dimension <= 6 else 512
    found = stats.sobol_indices(func=lambda x: function(x.T), n=count, dists=uniform, rng=0)
    return np.asarray(np.clip(np.atleast_1d(found.total_order), 0, 1))


def _slice(models: Models, fit: Fit, best: Point, name: str) -> dict[str, list[Any]]:
    space, at = models.space, models.space.names.index(name)
    places = np.tile(space.encode(best.x), (_SLICE_POINTS, 1))
    places[:, at] = np.linspace(space.sample_lower[at], space.sample_upper[at], _SLICE_POINTS)
    places = np.unique(space.snap(places), axis=0)
    steps = models.features.encode(places) - models.middle
    values = [space.axes[at].value_at(each) for each in places[:, at].tolist()]
    low, high = fit.band(steps).tolist()
    return {"x": values, "mean": fit.means(steps).tolist(), "low": low, "high": high}


def _price_limits(found: Explanation, models: Models, best: Point) -> None:
    """The Lagrange multipliers that balance the slopes of the local models."""
    features, outputs = models.features, Outputs(models.features.problem)
    count = len(features.problem.constraints) + 1
    modelled = {
        at: (outputs.names[at], outputs.signs[at])
        for at in range(count)
        if not outputs.expressions[at]
    }
    sample = models.around(best, modelled)
    free = np.flatnonzero(~features.is_held & ~models.space.inactive(best)[features.variable_of])
    if count == 1 or len(sample.places) <= len(free) + 1 or not len(free):
        return
    known = {at: tuned(sample.places, readings) for at, readings in sample.readings.items()}
    land, values = Landscape(features, sample, known), outputs.exact(best)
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
    least = [-np.inf if outputs.equalities[at] else 0 for at in active] + [0] * len(walls)
    fit = optimize.lsq_linear(normals.T, -slopes[0] / (norms[0] or 1), (least, np.inf))
    is_balanced = np.linalg.norm(fit.fun) <= _MOST_IMBALANCE
    for at, weight in zip(active, fit.x.tolist(), strict=False):
        found.multipliers[outputs.names[at]] = (
            float(weight * norms[0] / norms[at]) if is_balanced else None
        )
    if not is_balanced:
        found.withheld["multipliers"] = "The best design is not yet an optimum of the models."
