"""The trust-region method on its own: from a start or a resume to its end."""

import functools

import numpy as np

from mfray.engine.metadata import State
from mfray.errors import RunEnded
from mfray.interruption.controller import Controller
from mfray.interruption.prior_validation import validate_prior_results
from mfray.methods.designs import StartDesigns
from mfray.methods.mads.leads import Leads
from mfray.methods.mads.quadratic_search import head_start
from mfray.methods.trust_region.context import Context
from mfray.methods.trust_region.iterations import Iterations
from mfray.methods.trust_region.options import TrustRegion
from mfray.methods.trust_region.oracle import DifferenceStep, NoGradient
from mfray.methods.trust_region.scaling import UnitScaling
from mfray.numerics.tuning import TRUST
from mfray.problem.space import Space
from mfray.records import Point

_STATE_VERSION = 1
_UNBOUNDED = "The objective seems to improve without end. Give the variables finite bounds."


def _coarsest_resolution(space: Space) -> float:
    """The largest step to which a number format rounds a variable, as a share of its range."""
    lower, upper = space.sample_lower, space.sample_upper
    steps = np.maximum(space.resolutions_at(lower), space.resolutions_at(upper))
    return float((steps / (upper - lower)).max(initial=0))


class TrustRegionRun:
    """One run of the trust-region method, whose state is saved before each iteration."""

    def __init__(self, options: TrustRegion, controller: Controller, state: State) -> None:
        self._options, self._controller, self._state = options, controller, state
        validate_prior_results(controller)
        self._stored = state.load_version(_STATE_VERSION)
        # A difference must span many of the steps to which a number format rounds.
        resolution = _coarsest_resolution(controller.space)
        least = min(TRUST.rounding_steps * resolution, TRUST.widest_step)
        step = max(options.difference, least, resolution)
        spacing = DifferenceStep(*self._stored.get("spacing", [step]))
        self._context = Context(controller, UnitScaling(controller), spacing)
        self._retried: set[Point] = set()

    def run(self) -> str:
        """Iterate until it converges, and return the closing message. Else raise `RunEnded`."""
        try:
            iterations, spacing = self._begin(), self._context.spacing
            while True:
                own = {"version": _STATE_VERSION, "spacing": [spacing.step, spacing.central]}
                self._state.save(own | iterations.as_json())
                if iterations.convergence.has_run_away(iterations.centre):
                    raise RunEnded("exhausted", _UNBOUNDED)
                if iterations.iterate():
                    if message := self._conclude(iterations):
                        return message
                    iterations.reopen()
        except NoGradient:
            text = "The simulator fails all around this point, which may be no optimum. "
            text += 'Use method.name = "mads".'
            raise RunEnded("exhausted", text) from None

    def _begin(self) -> Iterations:
        stored, context, controller = self._stored, self._context, self._controller
        centre = controller.history.point(stored["centre"]) if stored else _first_centre(context)
        publish = functools.partial(controller.evaluator.metadata.conclude, "multipliers")
        options, log = self._options, self._state.append  # the report shows the steps
        return Iterations(options, context, centre, stored, on_step=log, on_multipliers=publish)

    def _conclude(self, iterations: Iterations) -> str | None:
        """The closing message, or None if there is a reason to go on."""
        iterations.restore()
        best, context = self._controller.history.best, self._context
        assert best is not None
        centre, test = iterations.centre, iterations.convergence
        gap = np.abs(context.scaling.place(best) - context.scaling.place(centre)).max()
        is_elsewhere = gap > TRUST.elsewhere + 5 * context.spacing.step
        is_better = best.feasible and not test.is_negligible(centre, context.truth.read(best))
        if is_better and is_elsewhere and best not in self._retried:
            # The merit has led away from it, and the answer must be the point that was tested.
            iterations.centre, iterations.radius = best, 0.0
            self._retried.add(best)
            return None
        iterations.publish_multipliers()
        return test.termination_reason(centre, iterations.radius, crashing=iterations.crashing)


def _first_centre(context: Context) -> Point:
    """The best point so far, the start or the middle, or else the best of a design."""
    controller, scaling, truth = context.controller, context.scaling, context.truth
    space, history = controller.space, controller.history
    start = space.middle if space.start is None else space.start
    if space.start is not None or controller.prior.start is None:
        truth.at(scaling.inside(scaling.place(controller.point_at(start))))
    head_start(controller)
    designs = StartDesigns(controller, Leads.begin(controller))
    while history.best is None:
        truth.at_all(np.array([scaling.place(each) for each in designs.draw()]))
    return history.best
