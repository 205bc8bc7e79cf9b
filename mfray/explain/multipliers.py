"""What each active limit costs: the Lagrange multipliers of local models at the best design."""

from dataclasses import replace

import numpy as np
from scipy import optimize

from mfray.explain.designs import Designs
from mfray.explain.hyperparameters import tuned
from mfray.methods.search.data.sample import Sample
from mfray.methods.search.models.landscape import Landscape
from mfray.numerics import Array
from mfray.numerics.models.local_process import Readings
from mfray.problem.outputs import Outputs
from mfray.problem.problem import Problem
from mfray.records import Point

_MOST_NEIGHBOURS = 400  # unless the slopes need more, since a fit's time is cubic in them
_ACTIVE = 0.005  # of the ranges: a limit that is nearer is active
_MAYBE_ACTIVE = 0.1  # the same by a rough slope: a limit that is farther needs no model
_SPARE_TUNINGS, _MOST_TUNINGS = 12, 60
_MOST_IMBALANCE = 0.25  # of the objective's slope, that the active limits may leave unexplained
_ENOUGH_VALUES = 3  # per variable, of an output that most of the nearby points lack


def multipliers_at(designs: Designs, best: Point) -> tuple[dict[str, float | None], str]:
    """By active constraint, the objective's gain per unit of its limit. Or why they are None."""
    features, outputs = designs.features, Outputs(designs.problem)
    count = len(designs.problem.constraints) + 1
    free = np.flatnonzero(designs.is_free_at(best))
    if count == 1 or not len(free) or len(designs.points) <= len(free) + 1:
        return {}, ""
    sample, values = _sample_around(designs, best, outputs), outputs.exact(best)
    readings = {at: each for at, each in sample.readings.items() if at < count}
    readings[0] = _objective_readings(sample, values, outputs, designs.problem)
    sample = replace(sample, readings=readings)
    near = [0, *_near_limits(sample, values, outputs)]
    sample = replace(sample, readings={at: sample.readings[at] for at in near})
    # Tuning is what takes the time, and only as many limits as variables can hold a design.
    to_tune = near[: min(2 * len(free) + _SPARE_TUNINGS, _MOST_TUNINGS)]
    known = {at: tuned(sample.places, sample.readings[at]) for at in to_tune}
    slopes = Landscape(features, sample, known).natural_slopes(values)[:count, free]
    norms, excess = np.linalg.norm(slopes, axis=1), outputs.excess(values)[:count]
    active = [at for at in range(1, count) if norms[at] > 0 and -excess[at] <= _ACTIVE * norms[at]]
    if not active:
        return {}, ""
    names = [outputs.names[at] for at in active]
    counts = [len(set(readings[at].rows)) for at in (0, *active) if at in readings]
    if min(counts) < min(_ENOUGH_VALUES * (len(free) + 1), len(sample.places) / 2):
        return dict.fromkeys(names), "Too few points near the best design have all its outputs."
    outward = np.where(values - outputs.limits[0] < outputs.limits[1] - values, -1.0, 1.0)
    outward[outputs.equalities] = 1.0
    to_bounds = np.append(
        sample.centre[free] - features.lower[free], features.upper[free] - sample.centre[free]
    )
    bounds = np.vstack([-np.eye(len(free)), np.eye(len(free))])[to_bounds < _ACTIVE / 10]
    normals = np.vstack([(outward[active] / norms[active])[:, None] * slopes[active], bounds])
    least = [-np.inf if outputs.equalities[at] else 0 for at in active] + [0] * len(bounds)
    fit = optimize.lsq_linear(normals.T, -slopes[0] / (norms[0] or 1), (least, np.inf))
    if not np.linalg.norm(fit.fun) <= _MOST_IMBALANCE:
        return dict.fromkeys(names), "The best design is not yet an optimum of the models."
    gains = fit.x[: len(active)] * norms[0] / norms[active]
    return dict(zip(names, gains.tolist(), strict=True)), ""


def _sample_around(designs: Designs, centre: Point, outputs: Outputs) -> Sample:
    """The nearest values of each output but the expressions."""
    origin, dimension = designs.places_of([centre])[0], designs.features.dimension
    distances = np.linalg.norm(designs.places - origin, axis=1)
    count = min(8 * dimension + 24, max(_MOST_NEIGHBOURS, 2 * dimension))
    rows = np.argsort(distances, kind="stable")[:count]
    unit = max(float(np.quantile(distances[rows], 0.6)), 1e-9)
    true = np.array([outputs.exact(designs.points[row]) for row in rows])
    restarted = np.array([outputs.vector(designs.restarted_outputs[row]) for row in rows])
    readings = {
        column: _readings(true[:, column], restarted[:, column], designs.features.foreign_to(name))
        for column, name in enumerate(outputs.names)
        if not outputs.expressions[column]
    }
    return Sample(origin, unit, (designs.places[rows] - origin) / unit, readings)


def _readings(true: Array, restarted: Array, foreign: list[int]) -> Readings:
    """Restarts are a second source, whose offset and scale the model learns."""
    values = np.array([true, restarted])
    sources, rows = np.nonzero(np.isfinite(values))
    y, count = values[sources, rows], 1 + int(sources.any())
    return Readings(rows, sources, y, np.zeros(len(rows)), count, foreign=foreign)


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
