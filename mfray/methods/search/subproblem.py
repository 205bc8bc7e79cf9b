"""The trust-region subproblem on the models' means, with exact bounds and expressions."""

import itertools
from dataclasses import dataclass
from functools import partial

import numpy as np

from mfray.methods.search.models.surrogate import Surrogate
from mfray.methods.search.plans import StepRequest
from mfray.methods.search.tuning import SEARCH
from mfray.numerics import Array
from mfray.numerics.subproblems.elastic import solve_elastic

# Of the radius: the lengths over which kinks are rounded off in turn, until that changes little.
_ROUNDINGS = (0.3, 0.1, 1e-2, 1e-3, 1e-4, 1e-5)


@dataclass(frozen=True)
class Solution:
    """A step from the centre in features, with the scaled outputs and multipliers there."""

    step: Array
    values: Array
    multipliers: Array  # positive at an upper limit, and negative at a lower one
    merit: float


class Subproblem:
    """Each output is warped, and scaled so that it changes by about 1 over the radius.

    A `tilt` (m, d) is added to the slopes. Boxes have the shape (2, d), and hold the choices.
    """

    def __init__(self, request: StepRequest, surrogate: Surrogate) -> None:
        sample, features, radius = request.sample, request.features, request.radius
        self._extents, self._pinned = request.extents, np.asarray(request.held, dtype=bool)
        self._sample, self._features, self._surrogate = sample, features, surrogate
        self._rules, outputs = request.rules, surrogate.outputs
        self._grid = grid = features.grid_steps(features.decode(sample.centre))
        # A grid that is fine against the radius is solved as if continuous, and then rounded.
        may_round = self._rules.fine_grids and not (
            outputs.equalities.any() or features.space.projection
        )
        is_fine = (grid < SEARCH.fine_grid * radius) & may_round
        self.is_held = features.is_held & ~is_fine
        self.is_held[features.count :] = True
        self._radius, self._follow, self.box = radius, request.follow, self._box(radius)
        self._scope, self._move_price = np.array([[-np.inf], [np.inf]]), 0.0
        self.lengths = np.abs(self.box).max(axis=0)
        self.lengths[features.count :] = features.choice_height
        self.metric = sample.metric
        self.limits = limits = np.column_stack([outputs.limits, [-np.inf, np.inf]])
        self.equal = np.append(outputs.equalities, False)
        limits[:, self.equal] = limits[:, self.equal].mean(axis=0)
        limits[:, np.flatnonzero(request.counts)] = [[-np.inf], [np.inf]]
        self.equal[:-1] &= ~request.counts
        projection = features.space.projection
        # These have no inside to back off into, and are met exactly in the end.
        self.projected = np.append(
            np.isin(outputs.names, projection.names if projection else []), False
        )
        self.origin, self.scales = np.zeros(len(self.equal)), np.ones(len(self.equal))
        values, slopes = self._at(0 * self.lengths)
        length = np.sqrt(radius * max(radius, features.grid_step(features.decode(sample.centre))))
        scales = length * np.linalg.norm(self.metric.squeezed(slopes), axis=1)
        share = length / sample.unit
        for column, warp in surrogate.warps.items():
            if column == len(outputs.names):
                limits[1, column] = 0.0
            limits[:, column] = warp(limits[:, column])
            scales[column] = max(scales[column], 1e-2 * min(share, share**2))
        for column, process in surrogate.alone.items():
            sides, is_upper = process.readings.sides, limits[1, column] < np.inf
            if sides[0] and (sides[0] < 0) == is_upper:  # the centre is known to be inside
                limits[:, column] = np.sort([*limits[:, column], values[column]])[[0, 2]]
        self.origin, self.scales = values, np.where(scales > 0, scales, 1.0)
        self.limits = (limits - values) / self.scales
        self.limits[:, self.projected & ~self.equal] += [[-1e-8], [1e-8]]
        rounded = grid * ~self.is_held + features.resolutions(features.decode(sample.centre))
        self.rounding = np.abs(slopes) @ rounded / 2 / self.scales * ~self.projected
        self.at_centre = self.judged(0 * self.lengths)

    def _box(self, radius: float) -> Array:
        features, space, centre = self._features, self._features.space, self._sample.centre
        ends = np.zeros((2, features.dimension))
        room = np.array([features.lower, features.upper]) - centre[: features.count]
        ends[:, : features.count] = np.clip(self._extents * [[-radius], [radius]], *room)
        place = space.snap(features.decode(centre))
        for end, sign, share in zip(ends, (-1, 1), self._extents, strict=True):
            moves = abs(space.snap(features.decode(centre + end)) - place)
            moves[features.ordered] = np.maximum(moves[features.ordered], share > 0.5)
            on_grid = features.encode(space.snap(place + sign * moves * features.ordered))
            end[self.is_held] = (on_grid - centre)[self.is_held]
        return ends

    def holding(self, step: Array) -> Array:
        """The box with the discrete variables as in this step, and room to follow their move."""
        is_held = self.is_held
        grid_step = np.minimum(np.abs(step), self._grid)[is_held].max(initial=0)
        follow = min(SEARCH.discrete_reach * grid_step, self._follow)
        box = self._box(follow) if follow > self._radius else self.box
        return np.where(is_held, step, np.clip(self._scope, *box))

    def narrow(self, step: Array, scope: float) -> None:
        """From now on, `holding` also stays this near to a step."""
        self._scope = step + np.array([[-scope], [scope]])

    def _at(self, step: Array, rounding: float = 0.0) -> tuple[Array, Array]:
        """The scaled outputs (m,) after this step, and their gradients (m, d)."""
        values, slopes = self._surrogate.at(step, rounding * self._radius)
        values = (values - self.origin) / self.scales
        undefined = np.where(self.limits[1] < np.inf, 1e3, -1e3)  # as if far outside
        undefined[0] = 1e3
        return np.where(np.isnan(values), undefined, values), slopes / self.scales[:, None]

    def weights(self, solution: Solution) -> Array:
        """Of each output in the Lagrangian. Limits that are out of reach have huge multipliers."""
        return np.append(1.0, np.minimum(np.abs(solution.multipliers[1:]), 3.0))

    def lagrangian_slopes(self, step: Array, solution: Solution) -> Array:
        """With the objective unwarped, since a logarithm bends a bowl the other way."""
        values, slopes = self._at(step)
        warp = self._surrogate.warps[0]
        ends = warp.inverse(self.origin[0] + np.array([0, values[0] * self.scales[0]]))
        weights = np.clip(solution.multipliers, -3, 3)
        weights[0] = np.divide(*warp.slope(ends))
        return np.asarray(weights @ slopes)

    def normals(self, solution: Solution) -> Array:
        """The gradients (k, d) of the active expressions that points are projected onto."""
        is_active = self.projected & (self.excess(solution.values) > -1e-6)
        return np.asarray(self._at(solution.step)[1][is_active])

    def excess(self, values: Array) -> Array:
        """How far scaled outputs are outside their limits; negative inside."""
        return np.asarray(np.maximum(self.limits[0] - values, values - self.limits[1]))

    def judged(
        self, step: Array, tilt: Array | None = None, multipliers: Array | None = None
    ) -> Solution:
        """Any step as a solution."""
        values = self._at(step)[0] + (0 if tilt is None else tilt @ step)
        merit = values[0] + SEARCH.elastic * np.maximum(self.excess(values) - 1e-7, 0).sum()
        values[0] -= 0 if tilt is None else tilt[0] @ step
        price = SEARCH.discrete_price * abs(values[0]) + self._move_price
        merit += price * (np.abs(step[self.is_held]) > 1e-12).sum()
        return Solution(step, values, 0 * values if multipliers is None else multipliers, merit)

    def relaxed(
        self, start: Array, box: Array, tilt: Array, margins: Array | float = 0
    ) -> Solution:
        """With all variables continuous, and each limit moved inward by its margin."""
        # In a box alone, every variable would move in full for the least gain.
        reach = max(self._radius, np.abs(box[:, ~self.is_held]).max(initial=0))
        lengths = np.where(self.is_held, np.abs(box).max(axis=0), reach)
        is_free = box[0] < box[1]
        shape = self.metric.stretched(np.diag(np.where(is_free, 1 / lengths, 0)))
        shape = shape.T @ shape / max(int(is_free.sum()), 1) ** (0.5 if self._rules.ball else 1)

        def tilted(rounding: float, step: Array) -> tuple[Array, Array]:
            values, slopes = self._at(step, rounding)
            values, slopes = values + tilt @ step, slopes + tilt
            return np.append(values, step @ shape @ step), np.vstack([slopes, 2 * shape @ step])

        inward = np.minimum(margins, (self.limits[1] - self.limits[0]) / 2)
        limits = np.column_stack([self.limits + np.array([inward, -inward]), [-np.inf, 1]])
        equal = np.append(self.equal, False)
        step = start / max(float(start @ shape @ start), 1) ** 0.5
        multipliers = np.zeros(len(equal))
        for wider, rounding in itertools.pairwise(_ROUNDINGS):
            model, curvature = partial(tilted, rounding), self._curvature(step, multipliers, wider)
            if self.metric.frame is not None:
                curvature = shape + (0 if curvature is None else curvature)
            step, multipliers = solve_elastic(
                model, limits, equal, step, box, SEARCH.elastic, curvature
            )
            if not self._surrogate.composed or self._is_sharp_enough(step, multipliers, rounding):
                break
        return self.judged(step, tilt, multipliers[:-1])

    def _curvature(self, step: Array, multipliers: Array, rounding: float) -> Array | None:
        """What the formulas add to the Lagrangian's, which may be far more than the models do."""
        if not self._surrogate.composed:
            return None
        weights = np.append(1.0, multipliers[1:-1]) / self.scales
        return self._surrogate.curvature(step, weights, rounding * self._radius)

    def _is_sharp_enough(self, step: Array, multipliers: Array, rounding: float) -> bool:
        """Whether rounding the kinks off has cost only a small part of the step's gain."""
        exact, rounded = self._at(step)[0], self._at(step, rounding)[0]
        weights = np.append(1.0, np.abs(multipliers[1:-1]))
        return bool(weights @ np.abs(rounded - exact) <= 0.01 * abs(exact[0]))

    def on_grid(self, relaxed: Solution, tilt: Array) -> list[Solution]:
        """Solutions near a relaxed one with allowed discrete values, best first.

        The continuous variables are solved again for each discrete move.
        """
        features, space, is_held = self._features, self._features.space, self.is_held
        if not is_held.any():
            return [relaxed]
        solved: dict[bytes, Solution] = {}

        def key(step: Array) -> bytes:
            return np.asarray(step[is_held].round(11) + 0.0).tobytes()

        def solve(step: Array) -> None:
            if key(step) not in solved:
                solved[key(step)] = self.relaxed(step, self.holding(step), tilt)

        def lagrangian(each: Solution) -> float:
            weights = each.multipliers if each.multipliers.any() else relaxed.multipliers
            return float(each.values[0] + tilt[0] @ each.step + weights @ each.values)

        solve(np.where(is_held, 0.0, relaxed.step))
        self._price_moves(next(iter(solved.values())))
        solve(self._moved(relaxed.step, np.zeros((1, space.dimension)))[0])
        for _ in range(SEARCH.neighbour_rounds):
            best = min(solved.values(), key=_merit)
            steps = self._moved(best.step, self._moves(best.step))
            is_inside = (self.box[0] - 1e-9 <= steps) & (steps <= self.box[1] + 1e-9)
            steps = steps[(is_inside | ~is_held)[:, : features.count].all(axis=1)]
            trials = [self.judged(s, tilt, best.multipliers) for s in steps if key(s) not in solved]
            if is_held.all():
                solved |= {key(each.step): each for each in trials}
            for rank in (_merit, lagrangian):
                if trials:
                    solve(min(trials, key=rank).step)
            if min(solved.values(), key=_merit) is best:
                break
        return sorted(solved.values(), key=_merit)

    def _price_moves(self, staying: Solution) -> None:
        """A discrete move is long, so it must add to what a continuous step would gain."""
        is_inside = self.excess(staying.values).max() <= 1e-6
        if self._rules.move_price and is_inside and not self.is_held.all():
            self._move_price = SEARCH.move_price * max(-staying.values[0], 0)

    def _moves(self, step: Array) -> Array:
        """Those of one discrete variable, and then of two, in coordinates."""
        space = self._features.space
        place = space.snap(self._features.decode(self._sample.centre + step))
        is_held = space.unordered.copy()
        is_held[self._features.ordered] = self.is_held[: self._features.count]
        indices = np.flatnonzero(is_held & ~self._pinned).tolist()
        moves = [each - place for index in indices for each in space.neighbours(place, index)]
        pairs = (a + b for a, b in itertools.combinations(moves, 2) if not (a * b).any())
        moves += [*itertools.islice(pairs, max(SEARCH.neighbours - len(moves), 0))]
        return np.reshape(moves, (-1, space.dimension))

    def _moved(self, step: Array, moves: Array) -> Array:
        """The step with its discrete variables rounded, after each of these moves."""
        features, centre = self._features, self._sample.centre
        places = features.space.snap(features.space.snap(features.decode(centre + step)) + moves)
        return np.where(self.is_held, features.encode(places) - centre, step)


def _merit(solution: Solution) -> float:
    return solution.merit
