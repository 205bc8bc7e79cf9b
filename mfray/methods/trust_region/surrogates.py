"""The surrogates, before their correction. Each is rebuilt at every centre."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from mfray.errors import RunError
from mfray.methods.trust_region.context import Context
from mfray.methods.trust_region.oracle import NoGradient, Oracle
from mfray.methods.trust_region.scaling import UnitScaling
from mfray.numerics import Array
from mfray.numerics.models import data_fits
from mfray.numerics.models.smooth import SmoothModel, taylor, with_differences
from mfray.numerics.tuning import TRUST
from mfray.records import Stage


class Taylor:
    """The base of all surrogates: a model of zero, whose correction is the Taylor series."""

    is_global = False  # fitted over a design
    is_costly = False  # each of its values is an evaluation
    level = 0

    def __init__(self, context: Context) -> None:
        self._context = context

    def build(self, centre: Array, radius: float) -> SmoothModel:
        """The uncorrected model for this region."""
        return taylor(centre, np.zeros(len(self._context.scaling.outputs.names)))

    def on_ratio(self, ratio: float) -> bool:
        """Take the ratio of a step, and say whether a better model has taken over."""
        return False


class Tana(Taylor):
    """The two-point adaptive nonlinear approximation, from the centre and the place before it."""

    def build(self, centre: Array, radius: float) -> SmoothModel:
        context, truth = self._context, self._context.truth.model
        if not (earlier := context.earlier(centre)):
            return truth.tangent(centre)
        lowest = np.minimum(context.scaling.box(centre, radius)[0], earlier[-1])
        # Powers of a positive variable itself are the physical ones. Others are shifted.
        is_positive = lowest > np.maximum(1e-3 * centre, 0)
        floor = np.where(is_positive, 0.0, lowest - max(TRUST.least_shift, radius))
        return data_fits.tana(truth, earlier[-1], centre, floor)


class Polynomial(Taylor):
    """A least-squares polynomial that meets the centre up to the order `matched`, if not -1."""

    is_global = True

    def __init__(self, context: Context, degree: int, matched: int) -> None:
        super().__init__(context)
        self._degree, self._matched = degree, matched

    def build(self, centre: Array, radius: float) -> SmoothModel:
        context, dimension = self._context, len(centre)
        known = [each(centre) for each in context.truth.model[: self._matched + 1]]
        size = data_fits.term_count(dimension, self._degree) - dimension * (self._matched == 1)
        places, values = context.design(centre, radius, size)
        return data_fits.polynomial(centre, places, values, self._degree, known)


class Kriging(Taylor):
    """Gaussian processes over a design in the region, fitted on a trainer."""

    is_global = True

    def build(self, centre: Array, radius: float) -> SmoothModel:
        design = self._context.design(centre, radius, 2 * len(centre) + 2)
        fit = functools.partial(data_fits.kriging, centre, *design)
        model: SmoothModel = self._context.controller.compute("trainer", fit)
        return model


class Hierarchy(Taylor):
    """The simulators' own lower fidelities, cheapest first.

    With `may_give_up`, Taylor series take over when the last of them stops predicting well.
    """

    def __init__(self, context: Context, level: int, *, may_give_up: bool) -> None:
        super().__init__(context)
        self._simulators = context.controller.problem.simulators
        self._levels = max(len(each.listed_levels) - 1 for each in self._simulators.values())
        self._top = self._levels - (not may_give_up)
        self._use(level)

    def _use(self, level: int) -> None:
        context, required = self._context, self._context.controller.problem.required
        self.level, self._poor, self.is_costly = level, 0, level < self._levels
        cheap = {n: each.listed_levels[:-1] for n, each in self._simulators.items() if required[n]}
        stages = [Stage(name, own[min(level, len(own) - 1)]) for name, own in cheap.items() if own]
        self._low = Oracle(context.scaling, stages, context.spacing, "search").model

    def on_ratio(self, ratio: float) -> bool:
        self._poor = 0 if TRUST.fair_ratios[0] < ratio < TRUST.fair_ratios[1] else self._poor + 1
        if moves_up := self._poor >= TRUST.poor_steps and self.level < self._top:
            self._use(self.level + 1)
        return moves_up

    def build(self, centre: Array, radius: float) -> SmoothModel:
        while self.is_costly:
            with contextlib.suppress(NoGradient):
                tangent = self._low.tangent(centre)
                if np.isfinite(tangent.at(centre)).all():
                    return _extended(self._low, tangent, self._context.scaling)
            self._use(self.level + 1)  # a coarse mesh can fail where the fine one works
        return super().build(centre, radius)


class UsersModel(Taylor):
    """The user's model: `builder(centre, points)` returns a simulator-like function of a dict."""

    def __init__(self, context: Context, builder: Callable[..., Any]) -> None:
        super().__init__(context)
        self._builder = builder

    def build(self, centre: Array, radius: float) -> SmoothModel:
        scaling, history = self._context.scaling, self._context.controller.history
        points = [dict(point.x) for point in history.points if point.verified]
        try:
            function = self._builder(scaling.x(centre), points)
            self._values(function, centre)
        except Exception as error:
            raise RunError(f"method.surrogate failed: {type(error).__name__}: {error}") from None

        def at(place: Array) -> Array:
            try:
                return self._values(function, place) if scaling.allows(place) else unknown
            except Exception:
                return unknown

        unknown = np.full(len(scaling.outputs.names), np.nan)
        model = with_differences(at, scaling.lower, scaling.upper, self._context.spacing.step)
        return _extended(model, model.tangent(centre), scaling)

    def _values(self, function: Callable[..., Any], place: Array) -> Array:
        """An output that the model leaves out is zero, so its correction is a Taylor series."""
        outputs, answer = self._context.scaling.outputs, function(self._context.scaling.x(place))
        if not isinstance(answer, dict) or not answer.keys() & outputs.names:
            raise ValueError(f"its model gave {answer!r:.80}, expected a dict by output name")
        values = outputs.vector(dict.fromkeys(outputs.names, 0.0) | answer)
        if not np.isfinite(values).all():
            raise ValueError(f"its model gave {answer!r:.80}, expected finite numbers")
        return values


def _extended(model: SmoothModel, tangent: SmoothModel, scaling: UnitScaling) -> SmoothModel:
    """SLSQP steps a little past the expressions' limits, where the model may not run."""
    safe = or_else(model, tangent)

    def at(place: Array) -> Array:
        inside = scaling.inside(place)
        return safe.at(inside) + (tangent.at(place) - tangent.at(inside))

    return SmoothModel(at, lambda place: safe.jacobian(scaling.inside(place)))


def or_else(model: SmoothModel, fallback: SmoothModel) -> SmoothModel:
    """The model with the fallback's numbers where it fails, since SLSQP needs some."""

    def at(place: Array) -> Array:
        values = model.at(place)
        return np.where(np.isfinite(values), values, fallback.at(place))

    def jacobian(place: Array) -> Array:
        try:
            slopes = model.jacobian(place)
        except NoGradient:
            return fallback.jacobian(place)
        return np.where(np.isfinite(slopes), slopes, fallback.jacobian(place))

    return SmoothModel(at, jacobian)
