"""From the options to a corrected model at a centre."""

import numpy as np

from mfray.methods.trust_region import surrogates
from mfray.methods.trust_region.context import Context
from mfray.methods.trust_region.options import TrustRegion
from mfray.methods.trust_region.oracle import NoGradient
from mfray.numerics import Array
from mfray.numerics.differences import Differences
from mfray.numerics.models import corrections
from mfray.numerics.models.quadratic import QuadraticFit
from mfray.numerics.models.smooth import Function, SmoothModel, blend, taylor, total
from mfray.numerics.tuning import TRUST


class SurrogateBuilder:
    """The surrogate that the options name, with its correction."""

    def __init__(self, options: TrustRegion, context: Context, level: int) -> None:
        self._options, self._context = options, context
        self.surrogate = self._surrogate(level)

    def _surrogate(self, level: int) -> surrogates.Taylor:
        options, context = self._options, self._context
        name = options.surrogate_for(context.controller.problem)
        if callable(name):
            return surrogates.UsersModel(context, name)
        if name == "hierarchy":
            is_default = options.surrogate is None and options.correction_order is None
            return surrogates.Hierarchy(context, level, may_give_up=is_default)
        if name in ("linear", "quadratic"):
            matched = min(options.correction_order != 0, 1) if options.built_in_match else -1
            return surrogates.Polynomial(context, 1 + (name == "quadratic"), matched)
        if name == "kriging":
            return surrogates.Kriging(context)
        return surrogates.Tana(context) if name == "tana" else surrogates.Taylor(context)

    @property
    def order(self) -> int:
        """Up to which derivative the model agrees with the truth."""
        surrogate = self.surrogate
        if self._options.correction == "global":
            return self._options.correction_order or 0
        has_given_up = isinstance(surrogate, surrogates.Hierarchy) and not surrogate.is_costly
        if self._options.correction_order is not None:
            return max(self._options.correction_order, int(has_given_up))
        return 2 if type(surrogate) is surrogates.Taylor or has_given_up else 1

    @property
    def is_global(self) -> bool:
        """Whether the model is fitted over a design in the region."""
        return self.surrogate.is_global or self._options.correction == "global"

    def build(self, centre: Array, radius: float) -> SmoothModel:
        """The corrected model of all outputs, in which expressions are exact."""
        scaling = self._context.scaling
        if self.order:
            self._context.truth.jacobian(centre)  # first: a user's model may learn from its points
        model = self._corrected(self.surrogate.build(centre, radius), centre, radius)
        expressions = surrogates.or_else(scaling.expressions, scaling.expressions.tangent(centre))
        return blend(scaling.outputs.expressions, expressions, model)

    def _corrected(self, low: SmoothModel, centre: Array, radius: float) -> SmoothModel:
        kind, truth = self._options.correction, self._context.truth.model
        if kind == "global":
            low = total(low, self._discrepancy(low, centre, radius))
            if self._options.correction_order is None:
                return low
        if kind == "space-mapping" and self.surrogate.is_costly:
            scaling, places = self._context.scaling, [centre, *self._context.earlier(centre)[-2:]]
            shift_bounds = np.array(scaling.bounds) - scaling.box(centre, radius)
            low = corrections.space_mapped(
                truth, low, places, shift_bounds, ~scaling.outputs.expressions
            )
        arguments = (truth, low, centre, self.order, lambda exact: self._hessians(exact, centre))
        if kind in ("additive", "global", "space-mapping"):
            return corrections.additive(*arguments)
        safe = corrections.keeps_its_sign(truth, low, centre, radius)
        scaled = corrections.multiplicative(*arguments, safe)
        if kind == "multiplicative":
            return scaled
        added, earlier = corrections.additive(*arguments), self._context.earlier(centre)
        if not earlier:
            return added
        return corrections.combined(added, scaled, earlier[-1], truth.at(earlier[-1]))

    def _discrepancy(self, low: SmoothModel, centre: Array, radius: float) -> SmoothModel:
        places, values = self._context.design(centre, radius, len(centre) + 2)
        gaps = values - [low.at(place) for place in places]
        models = QuadraticFit(places - centre, gaps, np.full((2, gaps.shape[1]), np.inf)).models
        return taylor(centre, models.values, models.gradients, models.hessians)

    def _hessians(self, jacobian: Function, centre: Array) -> Array:
        context, here = self._context, jacobian(centre)
        if self._options.hessian == "quasi-newton":
            return corrections.quasi_newton(context.trail, [*map(jacobian, context.trail)])

        def flat(place: Array) -> Array:
            try:
                return jacobian(place).ravel()
            except NoGradient:
                return np.full(here.size, np.nan)

        def evaluate(places: Array) -> Array:
            context.truth.at_all(places)  # side by side
            return np.array([flat(place) for place in places])

        step = min(TRUST.hessian_steps * context.spacing.step, TRUST.widest_hessian_step)
        found = Differences(evaluate, context.scaling.allows, step).jacobian(centre, here.ravel())
        hessians = np.zeros((*here.shape, len(centre))) if found is None else found
        hessians = hessians.reshape(*here.shape, len(centre))
        return np.asarray(hessians + hessians.transpose(0, 2, 1)) / 2
