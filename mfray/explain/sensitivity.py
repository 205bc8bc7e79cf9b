"""An output's slopes at one design, where the designs around it fix them."""

import numpy as np

from mfray.explain.designs import Designs
from mfray.methods.calibration.surroundings import over_all_distances
from mfray.numerics import Array
from mfray.numerics.models.slopes import slopes_from
from mfray.records import Point

STEP = 0.01  # of a variable's range
_NUDGE = 1e-6  # of the ranges
_MOST_ERROR = 0.02  # of the steepest slope
_FLAT = 1e-4  # of an output's standard deviation: lesser changes are those at a stationary point
_MOST_POINTS = 400  # since the regression's time is cubic in them


def sensitivity_at(designs: Designs, centre: Point, name: str) -> dict[str, float | None]:
    """By continuous variable, the change over `STEP`, or None. Empty if no slope is known.

    Restarts are regressed apart, since their offset from the true values would pass for jitter.
    """
    space, features = designs.space, designs.features
    is_free = designs.is_free_at(centre)
    origin = designs.places_of([centre])[0]
    moves = features.steps(origin, designs.places)
    is_alike = ~moves[:, ~is_free].any(axis=1)
    is_free[features.foreign_to(name)] = False
    # A feature may be a variable's logarithm, where its range is linear.
    nudge = _NUDGE * (space.sample_upper - space.sample_lower) * ~space.discrete
    step = STEP / _NUDGE * (features.encode(space.encode(centre.x) + nudge) - origin)[is_free]
    steps = moves[is_alike][:, is_free]
    true = designs.true(name)
    changes = _changes(*_nearby(steps, true[is_alike]), step)
    steps, restarted = _nearby(steps, designs.restarted(name)[is_alike])
    if np.isnan(changes).any() and designs.restarts_show(name, restarted):
        changes = np.where(np.isnan(changes), _changes(steps, restarted, step), changes)
    known = true[np.isfinite(true)]
    if not (len(known) and (np.abs(changes) > _FLAT * known.std()).any()):
        return {}
    names = (space.names[at] for at in features.variable_of[is_free])
    return {n: None if np.isnan(c) else c for n, c in zip(names, changes.tolist(), strict=True)}


def _nearby(steps: Array, values: Array) -> tuple[Array, Array]:
    """Those of the steps (p, k) and values (p,) that the regression is to use."""
    known = np.flatnonzero(np.isfinite(values))
    order = over_all_distances(np.linalg.norm(steps[known], axis=1), steps.shape[1])
    rows = known[order[:_MOST_POINTS]]
    return steps[rows], values[rows]


def _changes(steps: Array, values: Array, step: Array) -> Array:
    """Over each feature's `step` (k,), with NaN where the slope's error is too large."""
    varies = steps.size and np.ptp(values)
    slopes = slopes_from(steps, values[:, None] / values.std(), 1) if varies else None
    if slopes is None:
        return np.full(len(step), np.nan)
    changes = values.std() * step * slopes.jacobian[0]
    errors = values.std() * step * np.sqrt(np.diag(slopes.covariance))
    return np.where(errors <= _MOST_ERROR * (np.abs(changes) - 3 * errors).max(), changes, np.nan)
