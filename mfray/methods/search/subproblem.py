"""The trust-region subproblem on the models' means, with exact bounds and expressions."""

import itertools
from dataclasses import dataclass

import numpy as np

from mfray.methods.search.models.over_cases import OverCases
from mfray.methods.search.plans import StepRequest
from mfray.methods.search.tuning import SEARCH
from mfray.numerics import Array
from mfray.numerics.models.local_process import LocalProcess, Means
from mfray.numerics.subproblems.elastic import solve_elastic
from mfray.problem.outputs import Outputs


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

    def __init__(
        self, request: StepRequest, processes: dict[int, LocalProcess], outputs: Outputs
    ) -> None:
        sample, features, radius = request.sample, request.features, request.radius
        self._room, self._pinned = request.room, np.asarray(request.held, dtype=bool)
        self._sample, self._features, self._outputs = sample, features, outputs
        self._columns, self._expressions = list(processes), np.flatnonzero(outputs.expressions)
        self._means = Means(sample.places, list(processes.values()))
        parts = {at: processes[at].warp for at in outputs.parts.tolist() if at in processes}
        is_worst = features.problem.over_cases == "worst"
        self._over_cases = OverCases(processes[0].warp, parts, is_worst) if parts else None
        self._grid = grid = features.grid_steps(features.decode(sample.centre))
        # A grid that is fine against the radius is solved as if continuous, and then rounded.
        is_fine = (grid < SEARCH.fine_grid * radius) & (
            not (outputs.equalities.any() or features.space.projection)
        )
        self.is_held = features.is_held & ~is_fine
        self.is_held[features.count :] = True
        self._radius, self._follow, self.box = radius, request.follow, self._box(radius)
        self._scope, self._move_price = np.array([[-np.inf], [np.inf]]), 0.0
        self.lengths = np.abs(self.box).max(axis=0)
        self.lengths[features.count :] = features.choice_height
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
        scales, share = length * np.linalg.norm(slopes, axis=1), length / sample.unit
        for column, process in processes.items():
            if column == len(outputs.names):
                limits[1, column] = 0.0
            limits[:, column] = process.warp(limits[:, column])
            scales[column] = max(scales[column], 1e-2 * min(share, share**2))
            sides, is_upper = process.readings.sides, limits[1, column] < np.inf
            if sides[0] and (sides[0] < 0) == is_upper:  # the centre is known to be inside
                limits[:, column] = np.sort([*limits[:, column], values[column]])[[0, 2]]
        self.origin, self.scales = values, np.where(scales > 0, scales, 1.0)
        self.limits = (limits - values) / self.scales
        self.limits[:, self.projected & ~self.equal] += [[-1e-8], [1e-8]]
        self.rounding = np.abs(slopes) @ (grid * ~self.is_held) / 2 / self.scales * ~self.projected
        self.at_centre = self.judged(0 * self.lengths)

    def _box(self, radius: float) -> Array:
        features, space, centre = self._features, self._features.space, self._sample.centre
        ends = np.zeros((2, features.dimension))
        room = np.array([features.lower, features.upper]) - centre[: features.count]
        ends[:, : features.count] = np.clip(self._room * [[-radius], [radius]], *room)
        place = space.snap(features.decode(centre))
        for end, sign, share in zip(ends, (-1, 1), self._room, strict=True):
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

    def _at(self, step: Array) -> tuple[Array, Array]:
        """The scaled outputs (m,) after this step, and their gradients (m, d)."""
        values, slopes = np.zeros(len(self.scales)), np.zeros((len(self.scales), len(step)))
        values[self._columns], slopes[self._columns] = self._means.at(step / self._sample.unit)
        slopes /= self._sample.unit
        if self._over_cases:
            values[0], shares = self._over_cases.at(values, slopes, self._radius)
            slopes[0] = shares @ slopes
        if len(columns := self._expressions):
            features, here = self._features, self._sample.centre + step
            values[columns] = self._exact(here)
            for axis in features.in_expressions:
                move = 1e-7 if here[axis] + 1e-7 < features.upper[axis] else -1e-7
                moved = self._exact(here + move * (np.arange(len(step)) == axis))
                slopes[columns, axis] = np.nan_to_num((moved - values[columns]) / move)
        values = (values - self.origin) / self.scales
        undefined = np.where(self.limits[1] < np.inf, 1e3, -1e3)  # as if far outside
        return np.where(np.isnan(values), undefined, values), slopes / self.scales[:, None]

    def _exact(self, features: Array) -> Array:
        values = self._features.expression_values(features)
        return np.array([values[self._outputs.names[c]] for c in self._expressions], dtype=float)

    def weights(self, solution: Solution) -> Array:
        """Of each output in the Lagrangian. Limits that are out of reach have huge multipliers."""
        weights = np.append(1.0, np.minimum(np.abs(solution.multipliers[1:]), 3.0))
        if self._over_cases:  # whose own model has kinks, where those of its parts have none
            values, slopes = self._at(solution.step)
            values, slopes = self.origin + values * self.scales, slopes * self.scales[:, None]
            shares = self._over_cases.at(values, slopes, self._radius)[1]
            weights = np.append(0.0, weights[1:]) + shares * self.scales / self.scales[0]
        return weights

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
        shape = np.where(is_free, lengths**-2.0, 0) / max(is_free.sum(), 1) ** SEARCH.ball

        def tilted(step: Array) -> tuple[Array, Array]:
            values, slopes = self._at(step)
            values, slopes = values + tilt @ step, slopes + tilt
            return np.append(values, shape @ step**2), np.vstack([slopes, 2 * shape * step])

        inward = np.minimum(margins, (self.limits[1] - self.limits[0]) / 2)
        limits = np.column_stack([self.limits + np.array([inward, -inward]), [-np.inf, 1]])
        equal, start = np.append(self.equal, False), start / max(shape @ start**2, 1) ** 0.5
        step, multipliers = solve_elastic(tilted, limits, equal, start, box, SEARCH.elastic)
        return self.judged(step, tilt, multipliers[:-1])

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
        self._price_moves(next(iter(solved.values())), tilt)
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
                for trial in sorted(trials, key=rank)[: SEARCH.neighbours_solved]:
                    solve(trial.step)
            if min(solved.values(), key=_merit) is best:
                break
        return sorted(solved.values(), key=_merit)

    def _price_moves(self, staying: Solution, tilt: Array) -> None:
        """A discrete move is long, so it must add to what a continuous step would gain.

        Nor may it win by its room to follow: while that room gains by itself, there is none.
        """
        if self.is_held.all() or self.excess(staying.values).max() > 1e-6:
            return
        gain = max(-staying.values[0], 0)
        self._move_price = SEARCH.move_price * gain
        if self._follow > self._radius:
            box = np.where(self.is_held, 0.0, self._box(2 * self._radius))
            if -self.relaxed(staying.step, box, tilt).values[0] > SEARCH.unfinished * gain > 0:
                self._follow = self._radius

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
