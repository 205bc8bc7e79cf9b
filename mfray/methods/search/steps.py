"""Choosing the next points from the models, which runs on a sampler actor."""

from dataclasses import replace

import numpy as np

from mfray.methods.search.admission import Admission
from mfray.methods.search.metric import Metric
from mfray.methods.search.models.surrogate import Surrogate
from mfray.methods.search.plans import Anchor, Plan, Step, StepRequest
from mfray.methods.search.step_errors import StepErrors, principal_axes
from mfray.methods.search.subproblem import Solution, Subproblem
from mfray.methods.search.tuning import SEARCH
from mfray.numerics import Array


def plan_steps(request: StepRequest) -> Plan:
    """The best step on the models' means, and beside it steps on draws of their slopes."""
    with np.errstate(all="ignore"):
        plan = _Planner(request).plan()
        if (moves := request.cheap_moves) is None or request.anchor:
            return plan
        extents = request.extents * ~moves.held[request.features.ordered]
        cheap = _Planner(replace(request, extents=extents, held=moves.held)).plan()
    if not (plan.steps and cheap.steps and cheap.gain):
        return plan
    both_explore = plan.steps[0].explores and cheap.steps[0].explores
    worth, usual = (
        (cheap.uncertainty, plan.uncertainty) if both_explore else (cheap.gain, plan.gain)
    )
    is_better = worth >= moves.price**SEARCH.move_power * usual
    return replace(cheap, weights=plan.weights) if is_better else plan


class _Planner:
    """Works in the subproblem's scaled units. A `Plan` is in the outputs' own."""

    def __init__(self, request: StepRequest, surrogate: Surrogate | None = None) -> None:
        self._request, self._rng = request, np.random.default_rng(request.seed)
        self._surrogate = surrogate or Surrogate(
            request.features, request.sample, request.hyperparameters
        )
        self._sub = sub = Subproblem(request, self._surrogate)
        self._errors = StepErrors(self._surrogate, sub)
        self._admission = Admission(request, sub, self._errors)
        self._flat = np.zeros((len(sub.scales), len(sub.lengths)))  # no tilt
        to_beat = self._surrogate.warps[0](np.array([request.to_beat]))[0]
        self._lead = max((to_beat - sub.origin[0]) / sub.scales[0], 0)

    def plan(self) -> Plan:
        request, sub, unit = self._request, self._sub, self._unit(0)
        if request.anchor:
            return self._mended(request.anchor)
        relaxed = sub.relaxed(self._flat[0], sub.box, self._flat)
        solutions = sub.on_grid(relaxed, self._flat)
        weights = self._penalties(best := solutions[0])
        gain = self._merit(sub.at_centre, weights) - self._merit(best, weights)
        roots = self._errors.of_slopes(best)
        shares = sub.weights(best)
        axes = principal_axes(np.sum([shares[c] ** 2 * r @ r.T for c, r in roots.items()], axis=0))
        uncertainty = float(np.linalg.norm(axes[:, -1]))
        is_worth = gain * unit > request.least_gain or self._restores(best)
        is_trusted = uncertainty < max(gain, 1e-300) * request.trust or self._secures(best)
        steps = list[Step]()
        for factor in self._factors() if is_worth and is_trusted else ():
            if factor == 1:
                steps += self._first_admitted(solutions, self._flat, explores=False)
            else:
                steps += self._of_length(factor, best, weights, gain)
        steps += self._exploring(request.count - len(steps), relaxed, roots, axes, is_worth)
        gain = max(gain, 1e-300 / unit) if is_worth else 0.0
        is_at_risk = self._errors.risks(best) > SEARCH.least_risk
        prices = np.append(1, (weights * is_at_risk)[1:])
        roughness = float(np.linalg.norm(prices * self._errors.roughness(best.step)))
        return Plan(
            steps=[replace(step, roughness=roughness / gain if gain else 0.0) for step in steps],
            gain=gain * unit,
            uncertainty=uncertainty * unit,
            weights=self._in_own_units(weights),
            matter=self._surrogate.keys_behind([0, *np.flatnonzero(is_at_risk).tolist()]),
            metric=self._learnt(best, max(SEARCH.metric_gain * gain, uncertainty)),
        )

    def _factors(self) -> list[float]:
        """On the best step's length: each further step from one centre takes the next."""
        request = self._request
        factors = SEARCH.lengths if request.rules.lengths else (1.0,)
        turns = range(request.company, request.company + min(request.count, len(factors)))
        return [factors[turn % len(factors)] for turn in turns if request.leads]

    def _of_length(self, factor: float, best: Solution, weights: Array, gain: float) -> list[Step]:
        """The best step in a smaller region, or in a larger one if this one holds it back."""
        request, sub, flat = self._request, self._sub, self._flat
        length = np.abs(sub.metric.stretched(best.step)[~sub.is_held]).max(initial=0)
        radius = factor * min(length, request.radius)
        if not radius or (factor > 1 and length < SEARCH.edge * request.radius):
            return []
        changed = replace(request, radius=radius, pending=self._admission.under_way)
        other = _Planner(changed, self._surrogate)
        solutions = other._sub.on_grid(other._sub.relaxed(flat[0], other._sub.box, flat), flat)
        found = replace(best, values=solutions[0].values * other._sub.scales / sub.scales)
        share = (self._merit(sub.at_centre, weights) - self._merit(found, weights)) / max(
            gain, 1e-300
        )
        steps = other._first_admitted(solutions, flat, explores=False) if 0 < share < np.inf else []
        for step in steps:
            self._admission.note(step)
        return [replace(step, explores=True, gain_share=share) for step in steps]

    def _mended(self, anchor: Anchor) -> Plan:
        """The best step beside one that has been screened, with the same discrete values."""
        sub = self._sub
        sub.narrow(anchor.step, anchor.scope)
        best = sub.relaxed(anchor.step, sub.holding(anchor.step), self._flat)
        weights = self._penalties(best)
        gain = self._merit(sub.at_centre, weights) - self._merit(best, weights)
        steps = self._first_admitted([best], self._flat, explores=False) if gain > 0 else []
        return Plan(steps, gain * self._unit(0), 0.0, weights)

    def _exploring(
        self, count: int, relaxed: Solution, roots: dict[int, Array], axes: Array, has_gain: bool
    ) -> list[Step]:
        """The best steps on draws of the slopes, or else steps along draws of their errors."""
        sub, steps = self._sub, list[Step]()
        for attempt in range(2 * self._request.count + 2):
            if len(steps) >= count:
                break
            tilt, found = self._flat.copy(), []
            for column, root in roots.items():
                tilt[column] = root @ self._rng.standard_normal(root.shape[1])
            draw = axes @ self._rng.standard_normal(axes.shape[1]) if attempt else axes[:, -1]
            if has_gain or attempt % 2 == 0:
                tilt = sub.metric.stretched(tilt / np.where(sub.lengths > 0, sub.lengths, 1))
                tilted = sub.on_grid(sub.relaxed(relaxed.step, sub.box, tilt), tilt)
                found = self._first_admitted(tilted, tilt, explores=True)
            steps += found or self._first_admitted(self._along(draw), None, explores=True)
        return steps

    def _along(self, direction: Array) -> list[Solution]:
        """Steps of one radius either way, the better one first."""
        sub = self._sub
        step = sub.metric.squeezed(direction / np.linalg.norm(direction) * sub.lengths)
        ends = [np.clip(sign * step, *sub.box) for sign in (1, -1)]
        longest = max(np.linalg.norm(end) for end in ends)
        solutions = [sub.judged(end) for end in ends if np.linalg.norm(end) > longest / 2]
        return sorted(solutions, key=lambda each: each.merit)

    def _first_admitted(
        self, solutions: list[Solution], tilt: Array | None, *, explores: bool
    ) -> list[Step]:
        """Given the tilt that they were solved with, they first back off from their limits."""
        for plain in solutions[: SEARCH.most_tried]:
            solution = plain if tilt is None else self._backed_off(plain, tilt)
            if step := self._admission.step_for(solution, explores=explores):
                return [step]
        return []

    def _learnt(self, best: Solution, tolerated: float) -> Metric | None:
        """From the Lagrangian's curvature, once there are readings for half of its terms."""
        request, sub, features = self._request, self._sub, self._request.features
        count = len(free := np.flatnonzero(~features.is_held))
        is_known = len(request.sample.true_rows) >= count + count * (count + 3) / 4
        if not (request.leads and request.rules.metric and count > 1 and is_known):
            return None
        moves = sub.metric.squeezed(request.radius / 2 * np.eye(features.dimension)[free])
        changes = [sub.lagrangian_slopes(m, best) - sub.lagrangian_slopes(-m, best) for m in moves]
        curvature = np.nan_to_num(2 * np.array(changes) @ moves.T, posinf=0, neginf=0)
        return sub.metric.learnt(features.dimension, free, curvature, tolerated, SEARCH.metric_rate)

    def _penalties(self, best: Solution) -> Array:
        """The weights of the violations in the merit."""
        weights = SEARCH.penalty * np.abs(best.multipliers)
        if self._sub.excess(best.values).max() > 1e-5:  # out of reach: all limits count alike
            weights[:] = weights.max()
        return np.append(weights[:-1] + SEARCH.least_penalty, 0.0)

    def _in_own_units(self, weights: Array) -> Array:
        """A violation that has no size is never worth a gain."""
        weights = weights * self._unit(0) / [*map(self._unit, range(len(weights)))]
        for column, process in self._surrogate.alone.items():
            weights[column] = np.inf if process.readings.sides.all() else weights[column]
        weights[np.flatnonzero(self._request.counts)] = np.inf
        return np.asarray(weights[:-1])

    def _merit(self, solution: Solution, weights: Array) -> float:
        return float(
            solution.values[0] + weights @ np.maximum(self._sub.excess(solution.values), 0)
        )

    def _restores(self, solution: Solution) -> bool:
        """Whether the step is to make a centre feasible that misses its limits by a hair."""
        lead = self._request.to_beat - self._request.sample.readings[0].y[0]
        is_outside = lead > self._request.least_gain
        return bool(is_outside and self._sub.excess(solution.values).max() < 1e-6)

    def _secures(self, solution: Solution) -> bool:
        """Whether the step makes a centre feasible whose lead over the incumbent dwarfs it.

        Until such a step succeeds, the run has nothing to show for that lead.
        """
        sub = self._sub
        is_outside = sub.excess(sub.at_centre.values).max() > 0
        is_inside = sub.excess(solution.values).max() < 1e-6
        is_short = abs(solution.values[0]) < SEARCH.securing * self._lead < np.inf
        return bool(self._request.rules.securing and is_outside and is_inside and is_short)

    def _unit(self, column: int) -> float:
        """One scaled unit of an output, in its own units at the centre."""
        scale, warp = self._sub.scales[column], self._surrogate.warps.get(column)
        return float(scale if warp is None else scale / warp.slope(warp.inverse(np.zeros(1)))[0])

    def _backed_off(self, plain: Solution, tilt: Array) -> Solution:
        """Inside each limit by some standard errors, as far as the gain can pay for that."""
        sub, request = self._sub, self._request
        length = np.abs(plain.step).max(initial=0) / request.radius
        is_hard = np.append(self._surrogate.outputs.unrelaxable, False)
        backoff = np.where(is_hard, SEARCH.hard_backoff, SEARCH.backoff) * request.rules.backoff
        margins = backoff * self._errors.spreads(plain.step) + 1e-4 * min(length, 1) + 1e-8
        if self._secures(plain):
            margins = SEARCH.caution * margins + sub.excess(sub.at_centre.values).max()
        margins[[0, -1]], margins[sub.equal | sub.projected] = 0, 0
        affordable = SEARCH.gain_spent * (self._lead - plain.values[0])
        if 0 < affordable < (price := np.abs(plain.multipliers) @ margins):
            margins *= affordable / price
        margins += sub.rounding
        if (sub.excess(plain.values) + margins <= 0).all():
            return plain
        return sub.relaxed(plain.step, sub.holding(plain.step), tilt, margins)
