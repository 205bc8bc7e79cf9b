"""Given gradients as data for the models: values a short step along each continuous axis."""

import numpy as np

from mfray.interruption.controller import Controller
from mfray.methods.search.data.features import Features
from mfray.numerics import Array
from mfray.problem.outputs import Outputs
from mfray.records import Point, Stage

_STEP = 3e-3  # of the distance from the centre


def given_slopes(
    controller: Controller,
    features: Features,
    point: Point,
    stage: Stage,
    outputs: Outputs | None = None,
) -> Array:
    """The outputs' slopes (k, m) along the continuous features, NaN for unknown."""
    variables, outputs = list(controller.problem.variables), outputs or controller.policy.outputs
    axes = np.flatnonzero(~features.discrete)
    names = np.array(controller.space.names)[features.ordered][axes]
    given, unknown = point.readings[stage].gradients, [np.nan] * len(variables)
    slopes = np.array([given.get(name, unknown) for name in outputs.names])
    slopes = slopes[:, [variables.index(name) for name in names]]
    place = controller.locations.of(point)
    slopes *= (features.slopes(place) * controller.space.slopes(place)[features.ordered])[axes]
    return np.asarray(slopes.T * outputs.signs)


def tangent(features: Features, slopes: Array, distance: float) -> tuple[Array, Array]:
    """Steps (k, d) from a point, and the outputs' changes (k, m) over them, NaN for unknown."""
    step = _STEP * distance
    return step * np.eye(features.dimension)[~features.is_held], step * slopes
