"""From solutions of the subproblem to steps: allowed places that add to what is known."""

import numpy as np

from mfray.methods.search.plans import Step, StepRequest
from mfray.methods.search.step_errors import StepErrors
from mfray.methods.search.subproblem import Solution, Subproblem
from mfray.numerics import Array

_SHORTENINGS = (1, 1 - 1e-6, 0.99, 0.5, 0.1)  # until the expressions allow the place
_GAP = 0.1  # of a step's length, or of the radius: a place that near to another is the same


class Admission:
    """It remembers the steps that it has admitted, as under way."""

    def __init__(self, request: StepRequest, subproblem: Subproblem, errors: StepErrors) -> None:
        self._request, self._sub, self._errors = request, subproblem, errors
        sample = request.sample
        failures = sample.readings.get(len(subproblem.scales) - 1)
        self._known = sample.unit * sample.places[sample.true_rows]
        failed = sample.places[failures.rows[failures.sides > 0] if failures else []]
        self._taken = np.vstack(
            [request.features.steps(sample.centre, request.pending), sample.unit * failed]
        )
        self._is_any_under_way = len(request.pending) > 0

    @property
    def under_way(self) -> Array:
        """The features of the points that are, or that have failed."""
        return np.asarray(self._taken + self._request.sample.centre)

    def note(self, step: Step) -> None:
        """Take a step that another admission has let through as under way."""
        features = self._request.features
        moved = features.steps(self._request.sample.centre, features.encode(step.place))
        self._taken, self._is_any_under_way = np.vstack([self._taken, moved]), True

    def step_for(self, solution: Solution, *, explores: bool) -> Step | None:
        """None if it is excluded, or beside a known point, a failed one or one under way."""
        request, features, sub = self._request, self._request.features, self._sub
        if (place := self._allowed_place(solution.step)) is None:
            return None
        step = features.steps(
            request.sample.centre, features.encode(features.space.projected(place))
        )
        if not self._is_new(step, explores=explores):
            return None
        self._taken, self._is_any_under_way = np.vstack([self._taken, step]), True
        plain, stretched = (
            np.abs(each[~sub.is_held]).max(initial=0) for each in (step, sub.metric.stretched(step))
        )
        length = max(plain, min(stretched, request.radius)) or np.abs(step).max()
        is_discrete = bool((np.abs(step[sub.is_held]) > 1e-12).any())
        explained = self._errors.settled_by(request.cheap, solution, step)
        return Step(place, float(length), explores, is_discrete, explained)

    def _allowed_place(self, step: Array) -> Array | None:
        request, features = self._request, self._request.features
        for share in _SHORTENINGS:
            place = features.space.snap(features.decode(request.sample.centre + share * step))
            if request.held is not None and request.origin is not None:
                place = np.where(request.held, request.origin, place)
            if not features.problem.excludes(features.space.decode(place)):
                return place
        return None

    def _is_new(self, step: Array, *, explores: bool) -> bool:
        request, lengths = self._request, self._sub.metric.lengths
        size = float(lengths(step))
        known, taken = (lengths(at - step).min(initial=np.inf) for at in (self._known, self._taken))
        nearest = 1e-13
        if explores:
            # Beside the best step, short ones are worth having. In its place, they teach nothing.
            reach = min(request.radius, 3 * size) if self._is_any_under_way else request.radius
            nearest = max(_GAP * reach, nearest)
        is_mending = request.anchor is not None and step.any()
        return bool((is_mending or known > nearest) and taken > _GAP * min(size, known))
