"""Choosing the next points from the models, which runs on a sampler actor."""

from dataclasses import replace

import numpy as np
from scipy import special

from mfray.methods.search.plans import Plan, Step, StepRequest
from mfray.methods.search.subproblem import Solution, Subproblem
from mfray.methods.search.tuning import SEARCH
from mfray.numerics import Array
from mfray.numerics.models.local_process import LocalProcess
from mfray.problem.outputs import Outputs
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
        self._outputs, self._rng = (
            Outputs(request.features.problem),
            np.random.default_rng(request.seed),
        )
        self._processes = {
            column: LocalProcess(sample.places, readings, request.hyperparameters.get(column))
            for column, readings in sample.readings.items()
        }
        self._sub = Subproblem(request, self._processes, self._outputs)
        to_beat = self._processes[0].warp(np.array([request.to_beat]))[0]
        self._lead = max((to_beat - self._sub.origin[0]) / self._sub.scales[0], 0)
        objective, failures = sample.readings[0], sample.readings.get(len(self._outputs.names))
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
                tilt /= np.where(sub.lengths > 0, sub.lengths, 1)
                tilted = sub.on_grid(sub.relaxed(relaxed.step, sub.box, tilt), tilt)
                found = self._admit(tilted, tilt, explores=True)
            steps += found or self._admit(self._along(draw), None, explores=True)
        own = weights * unit / [*map(self._unit, range(len(weights)))]
        for column, process in self._processes.items():
            own[column] = np.inf if process.readings.sides.all() else own[column]
        own[np.flatnonzero(request.counts)] = np.inf
        matter = {
            0,
            *self._outputs.parts.tolist(),
            *np.flatnonzero(self._risks(best) > SEARCH.least_risk).tolist(),
        }
        gain = max(gain * unit, 1e-300) if is_worth else 0.0
        return Plan(steps, gain, doubt * unit, own[:-1], matter)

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
        if (process := self._processes.get(column)) is None:
            return float(self._sub.scales[column])
        return float(self._sub.scales[column] / process.warp.slope(process.readings.y[:1])[0])

    def _spreads(self, step: Array) -> Array:
        spreads = np.zeros(len(self._sub.scales))
        for column, process in self._processes.items():
            spreads[column] = process.spread(step / self._request.sample.unit)
        return spreads / self._sub.scales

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
        box, lengths, unit = self._sub.box, self._sub.lengths, self._request.sample.unit
        signs = np.where(box[1] < -box[0], -1.0, 1.0)
        covariances = {0: np.zeros((len(lengths), len(lengths)))}
        for column, weight in enumerate(self._sub.weights(solution)):
            if weight > 1e-3 and (process := self._processes.get(column)):
                part = process.slope_covariance(0 * lengths, np.diag(signs * lengths) / unit)
                part *= np.outer(signs, signs) / self._sub.scales[column] ** 2
                if 0 < abs(process.readings.sides).mean() < 1:
                    covariances[column] = part
                else:
                    covariances[0] += weight**2 * part
        if self._sub.projected.any():  # no point will ever show the slope across those
            normals = self._sub.normals(solution) * lengths
            along = np.eye(len(lengths)) - np.linalg.pinv(normals, 1e-5) @ normals
            covariances = {column: along @ each @ along for column, each in covariances.items()}
        return {column: _root(each) for column, each in covariances.items()}

    def _along(self, direction: Array) -> list[Solution]:
        """Steps of one radius either way, the better one first."""
        sub = self._sub
        step = direction / np.linalg.norm(direction) * sub.lengths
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
            size = np.linalg.norm(step)
            known, taken = (
                np.linalg.norm(others - step, axis=1).min(initial=np.inf)
                for others in (self._known, self._taken)
            )
            # Beside the best step, short ones are worth having. In its place, they teach nothing.
            has_lead = len(self._taken) > self._failed_count
            nearest = 0.1 * min(request.radius, 3 * size if has_lead else np.inf) * explores
            is_anchor = request.anchor is not None and bool(step.any())
            if (is_anchor or known > max(nearest, 1e-13)) and taken > 0.1 * min(size, known):
                self._taken = np.vstack([self._taken, step])
                length = np.abs(step[~self._sub.is_held]).max(initial=0)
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
        request, told = self._request, {}
        if not request.cheap:
            return {}
        stakes = (
            np.maximum(self._sub.weights(solution), 2 * self._risks(solution)) * self._spreads(step)
        ) ** 2
        for stage in request.cheap:
            is_last = stage in request.features.problem.last_stages
            told[stage] = 0.0
            for column in self._outputs.columns_of[stage.simulator].tolist():
                if stakes[column] > 1e-3 * stakes.sum():
                    process, source = self._processes[column], stage.level + 1
                    alias = 0 if is_last else process.readings.aliases.get(source, source)
                    if alias is not None:
                        share = process.share_told(step / request.sample.unit, alias)
                        told[stage] += share * stakes[column] / stakes.sum()
        return told


def _root(covariance: Array) -> Array:
    """The principal axes as columns, the longest last."""
    variances, directions = np.linalg.eigh(covariance)
    return np.asarray(directions * np.sqrt(np.maximum(variances, 1e-300)))
