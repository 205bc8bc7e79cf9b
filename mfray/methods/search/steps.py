"""Choosing the next points from the models, which runs on a sampler actor."""

from dataclasses import replace

import numpy as np
from scipy import special

from mfray.methods.search.metric import learnt
from mfray.methods.search.models.surrogate import Surrogate
from mfray.methods.search.plans import Plan, Step, StepRequest
from mfray.methods.search.subproblem import Solution, Subproblem
from mfray.methods.search.tuning import SEARCH
from mfray.numerics import Array
from mfray.records import Stage


def plan_steps(request: StepRequest) -> Plan:
    """The best step on the models' means, and beside it steps on draws of their slopes."""
    with np.errstate(all="ignore"):
        plan = _Planner(request).plan()
        if (moves := request.cheap_moves) is None or request.anchor:
            return plan
        room = request.room * ~moves.held[request.features.ordered]
        cheap = _Planner(replace(request, room=room, held=moves.held)).plan()
    if not (plan.steps and cheap.steps and cheap.gain):
        return plan
    both_explore = plan.steps[0].explores and cheap.steps[0].explores
    worth, usual = (cheap.doubt, plan.doubt) if both_explore else (cheap.gain, plan.gain)
    is_better = worth >= moves.price**SEARCH.move_power * usual
    return replace(cheap, weights=plan.weights) if is_better else plan


class _Planner:
    def __init__(self, request: StepRequest) -> None:
        self._request, sample = request, request.sample
        self._rng = np.random.default_rng(request.seed)
        self._surrogate = Surrogate(request.features, sample, request.hyperparameters)
        self._sub = Subproblem(request, self._surrogate)
        to_beat = self._surrogate.warps[0](np.array([request.to_beat]))[0]
        self._lead = max((to_beat - self._sub.origin[0]) / self._sub.scales[0], 0)
        objective, failures = sample.readings[0], sample.readings.get(self._surrogate.size - 1)
        self._squeeze = np.linalg.inv(self._sub.stretch)
        self._known = sample.unit * sample.places[objective.rows[objective.sources == 0]]
        failed = sample.places[failures.rows[failures.sides > 0] if failures else []]
        self._failed_count = len(failed)
        self._taken = np.vstack([request.pending - sample.centre, sample.unit * failed])

    def plan(self) -> Plan:
        request, sub = self._request, self._sub
        flat = np.zeros((len(sub.scales), len(sub.lengths)))
        if anchor := request.anchor:
            sub.narrow(anchor.step, anchor.scope)
        relaxed = sub.relaxed(
            anchor.step if anchor else flat[0],
            sub.holding(anchor.step) if anchor else sub.box,
            flat,
        )
        solutions = [relaxed] if anchor else sub.on_grid(relaxed, flat)
        best, unit = solutions[0], self._unit(0)
        weights = SEARCH.penalty * np.abs(best.multipliers)
        if sub.excess(best.values).max() > 1e-5:  # the limits are out of reach: all count alike
            weights[:] = weights.max()
        weights += SEARCH.least_penalty
        weights[-1] = 0
        here = self._merit(sub.at_centre, weights)
        gain = here - self._merit(best, weights)
        if anchor:
            found = self._admit(solutions * (gain > 0), flat, explores=False)
            return Plan(found, gain * unit, 0.0, weights)
        roots = self._slope_errors(best)
        shares = np.append(1, sub.weights(best)[1:])
        root = _root(np.sum([shares[c] ** 2 * r @ r.T for c, r in roots.items()], axis=0))
        doubt = float(np.linalg.norm(root[:, -1]))
        is_worth, steps = gain * unit > request.least_gain or self._restores(best), []
        is_trusted = doubt < max(gain, 1e-300) * request.trust or self._cashes_in(best)
        if request.leads and is_worth and is_trusted:
            steps += self._admit(solutions, flat, explores=False)
        for attempt in range(2 * request.count + 2):
            if len(steps) >= request.count:
                break
            tilt, found = flat.copy(), []
            for column, each in roots.items():
                tilt[column] = each @ self._rng.standard_normal(each.shape[1])
            draw = root @ self._rng.standard_normal(root.shape[1]) if attempt else root[:, -1]
            if is_worth or attempt % 2 == 0:
                tilt = tilt / np.where(sub.lengths > 0, sub.lengths, 1) @ sub.stretch
                tilted = sub.on_grid(sub.relaxed(relaxed.step, sub.box, tilt), tilt)
                found = self._admit(tilted, tilt, explores=True)
            steps += found or self._admit(self._along(draw), None, explores=True)
        own = weights * unit / [*map(self._unit, range(len(weights)))]
        for column, process in self._surrogate.alone.items():
            own[column] = np.inf if process.readings.sides.all() else own[column]
        own[np.flatnonzero(request.counts)] = np.inf
        at_risk = np.flatnonzero(self._risks(best) > SEARCH.least_risk).tolist()
        matter = self._surrogate.keys_behind([0, *at_risk])
        gain = max(gain * unit, 1e-300) if is_worth else 0.0
        stretch = self._learnt(best, gain / unit, doubt) if request.leads else None
        return Plan(steps, gain, doubt * unit, own[:-1], matter, stretch)

    def _learnt(self, best: Solution, gain: float, doubt: float) -> Array | None:
        sub, features = self._sub, self._request.features
        free = np.flatnonzero(~features.is_held)
        if len(free) < 2 or not SEARCH.metric_rate:
            return None
        if len(self._known) < len(free) * (len(free) + 3) / 4 + len(free):
            return None
        moves = self._request.radius / 2 * self._squeeze[free]
        changes = [sub.lagrangian_slopes(m, best) - sub.lagrangian_slopes(-m, best) for m in moves]
        curvature = 2 * np.nan_to_num(changes) @ moves.T
        tolerated = max(SEARCH.metric_gain * gain, SEARCH.metric_doubt * doubt, 1e-300)
        stretch, block = sub.stretch.copy(), np.ix_(free, free)
        stretch[block] = learnt(stretch[block], (curvature + curvature.T) / 2, tolerated)
        return stretch

    def _merit(self, solution: Solution, weights: Array) -> float:
        return float(
            solution.values[0] + weights @ np.maximum(self._sub.excess(solution.values), 0)
        )

    def _restores(self, solution: Solution) -> bool:
        """Whether the step is to make a centre feasible that misses its limits by a hair."""
        lead = self._request.to_beat - self._request.sample.readings[0].y[0]
        is_outside = lead > self._request.least_gain
        return bool(is_outside and self._sub.excess(solution.values).max() < 1e-6)

    def _cashes_in(self, solution: Solution) -> bool:
        """Whether an infeasible centre's lead over the best feasible point dwarfs the step."""
        is_outside = self._sub.excess(self._sub.at_centre.values).max() > 0
        is_inside = self._sub.excess(solution.values).max() < 1e-6
        return bool(
            is_outside
            and is_inside
            and abs(solution.values[0]) < SEARCH.cash_in * self._lead < np.inf
        )

    def _unit(self, column: int) -> float:
        """One scaled unit of an output, in its own units at the centre."""
        scale, warp = self._sub.scales[column], self._surrogate.warps.get(column)
        return float(scale if warp is None else scale / warp.slope(warp.inverse(np.zeros(1)))[0])

    def _spreads(self, step: Array) -> Array:
        return np.asarray(self._surrogate.spreads(step[None])[0] / self._sub.scales)

    def _backed_off(self, plain: Solution, tilt: Array) -> Solution:
        """Inside each limit by some standard errors, as far as the gain can pay for that."""
        sub, request = self._sub, self._request
        length = np.abs(plain.step).max(initial=0) / request.radius
        margins = np.append(request.backoff, 0) * self._spreads(plain.step)
        margins += 1e-4 * min(length, 1) + 1e-8
        if self._cashes_in(plain):
            margins = SEARCH.caution * margins + sub.excess(sub.at_centre.values).max()
        margins[[0, -1]], margins[sub.equal | sub.projected] = 0, 0
        gain = self._lead - plain.values[0]
        affordable, price = SEARCH.gain_spent * gain, np.abs(plain.multipliers) @ margins
        for _ in range(2):  # limits that were not active have no multipliers to foretell the price
            margins *= affordable / price if 0 < affordable < price else 1
            if (sub.excess(plain.values) + margins + sub.rounding <= 0).all():
                return plain
            backed = sub.relaxed(plain.step, sub.holding(plain.step), tilt, margins + sub.rounding)
            price = backed.values[0] - plain.values[0]
            if not 0 < affordable < price / SEARCH.overspending:
                break
        return backed

    def _slope_errors(self, solution: Solution) -> dict[int, Array]:
        """Square roots of the covariances of the changes along the axes, by column.

        The objective's is the Lagrangian's. But a constraint with a floor keeps its own: on a
        draw of the Lagrangian, a step would often be inside, where it shows nothing.
        """
        surrogate, box, lengths = self._surrogate, self._sub.box, self._sub.lengths
        signs = np.where(box[1] < -box[0], -1.0, 1.0)

        def covariance(weights: Array) -> Array:
            moves, weights = np.diag(signs * lengths) @ self._squeeze, weights / self._sub.scales
            one_sided = surrogate.slope_covariance(solution.step, weights, moves)
            return np.asarray(one_sided * np.outer(signs, signs))

        weights, covariances = self._sub.weights(solution), {}
        weights[weights <= 1e-3] = 0
        for column, process in surrogate.alone.items():
            if weights[column] and 0 < abs(process.readings.sides).mean() < 1:
                covariances[column] = covariance(np.arange(surrogate.size) == column)
                weights[column] = 0
        covariances = {0: covariance(weights), **covariances}
        if self._sub.projected.any():  # no point will ever show the slope across those
            normals = self._sub.normals(solution) @ self._squeeze * lengths
            along = np.eye(len(lengths)) - np.linalg.pinv(normals, 1e-5) @ normals
            covariances = {column: along @ each @ along for column, each in covariances.items()}
        return {column: _root(each) for column, each in covariances.items()}

    def _along(self, direction: Array) -> list[Solution]:
        """Steps of one radius either way, the better one first."""
        sub = self._sub
        step = direction / np.linalg.norm(direction) * sub.lengths @ self._squeeze
        ends = [np.clip(sign * step, *sub.box) for sign in (1, -1)]
        longest = max(np.linalg.norm(end) for end in ends)
        solutions = [sub.judged(end) for end in ends if np.linalg.norm(end) > longest / 2]
        return sorted(solutions, key=lambda each: each.merit)

    def _admit(
        self, solutions: list[Solution], tilt: Array | None, *, explores: bool
    ) -> list[Step]:
        """The first that is allowed, and not beside a known point or one under way.

        Given the tilt that they were solved with, they first back off from their limits.
        """
        request, space, features = (
            self._request,
            self._request.features.space,
            self._request.features,
        )
        centre = request.sample.centre
        for plain in solutions[: SEARCH.most_tried]:
            solution = plain if tilt is None else self._backed_off(plain, tilt)
            for share in (1, 1 - 1e-6, 0.99, 0.5, 0.1):
                place = space.snap(features.decode(centre + share * solution.step))
                if request.held is not None and request.origin is not None:
                    place = np.where(request.held, request.origin, place)
                if not request.features.problem.excludes(space.decode(place)):
                    break
            else:
                continue
            step = features.encode(space.projected(place)) - centre
            stretch = self._sub.stretch
            size = np.linalg.norm(step @ stretch)
            known, taken = (
                np.linalg.norm((others - step) @ stretch, axis=1).min(initial=np.inf)
                for others in (self._known, self._taken)
            )
            # Beside the best step, short ones are worth having. In its place, they teach nothing.
            has_lead = len(self._taken) > self._failed_count
            nearest = 0.1 * min(request.radius, 3 * size if has_lead else np.inf) * explores
            is_anchor = request.anchor is not None and bool(step.any())
            if (is_anchor or known > max(nearest, 1e-13)) and taken > 0.1 * min(size, known):
                self._taken = np.vstack([self._taken, step])
                free = (step @ stretch)[~self._sub.is_held]
                length = np.abs(free).max(initial=0)
                length = min(length, request.radius) if request.sample.frame is not None else length
                length = length or float(np.abs(step).max())
                is_discrete = bool((np.abs(step[self._sub.is_held]) > 1e-12).any())
                return [
                    Step(place, float(length), explores, is_discrete, self._told(solution, step))
                ]
        return []

    def _risks(self, solution: Solution) -> Array:
        """For each output, how likely it is to spoil the step, up to a half."""
        excess = np.append(solution.values[0], self._sub.excess(solution.values)[1:])
        return np.asarray(
            np.nan_to_num(special.ndtr(np.minimum(excess / self._spreads(solution.step), 0)))
        )

    def _told(self, solution: Solution, step: Array) -> dict[Stage, float]:
        if not self._request.cheap:
            return {}
        weights = np.maximum(self._sub.weights(solution), 2 * self._risks(solution))
        stakes = (weights * self._spreads(step)) ** 2
        return self._surrogate.settled_by(
            self._request.cheap, step, np.nan_to_num(stakes / stakes.sum())
        )


def _root(covariance: Array) -> Array:
    """The principal axes as columns, the longest last."""
    variances, directions = np.linalg.eigh(covariance)
    return np.asarray(directions * np.sqrt(np.maximum(variances, 1e-300)))
