"""Moving one variable at a time, each with a step length of its own.

Where a simulator has cliffs, a step in all variables at once nearly always falls off one, and
says nothing about which. Design variables usually mean something singly, and many have slack.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from mfray.methods.mads.search import Search
from mfray.methods.mads.trust_radius import Merit, gain
from mfray.methods.mads.tuning import AXIS
from mfray.numerics import Array, Mask
from mfray.records import Point


@dataclass(eq=False)
class _Scan:
    """One attempt's screening of moves."""

    tries_left: int
    passed_over: Mask
    fresh: list[int] = field(default_factory=list)  # the moves whose gains are up to date
    current: tuple[int, Point] | None = None


@dataclass(eq=False)
class AxisSearch(Search):
    """Tries the move with most expected gain. Move 2i lowers variable i, 2i + 1 raises it."""

    handicap = AXIS.handicap

    _patience: int = field(init=False)
    _lengths: Array = field(init=False)
    _chances: Array = field(init=False)
    _gains: Array = field(init=False)  # as last screened; infinite until then
    _observed: Array = field(init=False)  # the fall in violation that each has shown
    _moves: dict[Point, int] = field(default_factory=dict)  # of the candidates
    _scan: _Scan | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._patience = self._most_patience = AXIS.patience(self._data.dimension)
        moves = 2 * self._space.dimension
        self._lengths = np.full(moves, AXIS.first_step * self._data.mesh.size)
        self._chances = np.ones(moves)
        self._gains = np.full(moves, math.inf)
        self._observed = np.full(moves, np.nan)

    def is_hopeful(self) -> bool:
        has_guide = self._screenings or self._data.model is not None
        return bool(has_guide) and self._failures < self._patience

    def encourage(self, length: float) -> None:
        if self._failures >= self._patience:
            self._patience = max(1, self._patience // 2)
            self._gains[self._gains <= 0] = math.inf
        self._failures = 0

    def _found_nothing(self) -> None:
        self._failures = self._patience

    def _learn(self, origin: Point, point: Point, before: Merit, after: Merit) -> None:
        move = self._moves.pop(point, None)
        if move is None:
            return
        variable, side = divmod(move, 2)
        space, cliffs = self._space, self._data.cliffs
        if point.failed:
            cliffs[side, variable] = self._locations.of(origin)[variable]
        elif point.verified:
            cliffs[side, variable] = (space.lower, space.upper)[side][variable]
        if before[0] > 0 and point.verified:
            fall, opposite = before[0] - after[0], move ^ 1
            self._observed[move] = self._gains[move] = max(fall, 0)
            if np.isnan(self._observed[opposite]):
                self._observed[opposite] = self._gains[opposite] = max(-fall, 0)
        if gain(before, after):
            self._scale(move, AXIS.growth)
            self._failures, self._patience = 0, self._most_patience
        else:
            self._scale(move, AXIS.shrinkage)
            self._chances[move] *= AXIS.chance_decay
            self._failures += 1

    def _places(self, centre: Point, lengths: Array) -> Array:
        """Where each move leads, of shape (2n, n), from lengths in units of shape (2n,)."""
        signs = np.kron(np.diag(~self._space.unordered), [[-1], [1]])
        return self._on_mesh(centre, signs * lengths[:, None] * self._data.mesh.unit)

    def _scale(self, move: int, factor: float) -> None:
        self._lengths[move] *= factor
        self._gains[move] *= factor

    def _is_untried(self, place: Array) -> bool:
        known = self._history.find(self._space.decode(place))
        return known is None or not (known.verified or known.failed or known in self._moves)

    def _start(self, incumbent: Point) -> None:
        if incumbent.feasible and not np.isnan(self._observed).all():
            # From here on the objective counts, and what helped the violation says nothing of it.
            self._observed[:], self._gains[:], self._chances[:] = np.nan, math.inf, 1.0
            self._lengths[:] = np.maximum(self._lengths, self._data.mesh.size)
        if self._screenings:
            moves = len(self._gains)
            self._scan = _Scan(2 * moves, np.zeros(moves, dtype=bool))
            self._screen_next(incumbent, self._scan)
        else:
            self._choose(incumbent, self._modelled_moves(incumbent))

    def _choose(self, incumbent: Point, moves: list[int]) -> None:
        places = self._places(incumbent, self._lengths)
        chosen = [move for move in moves if self._is_untried(places[move])][: self._wanted]
        points = {self._controller.point_at(places[move]): move for move in chosen}
        self._moves |= points
        self._finish(list(points))

    def _modelled_moves(self, incumbent: Point) -> list[int]:
        places = np.vstack([self._locations.of(incumbent), self._places(incumbent, self._lengths)])
        before, *merits = self._data.predicted_merits(places)
        guesses = [AXIS.infeasible_chance * gain((0, before[1]), (0, after[1])) for after in merits]
        pairs = zip(merits, guesses, strict=True)
        gains = [gain(before, after) or guess * (before[0] == 0) for after, guess in pairs]
        expected = self._chances * gains
        return [m for m in np.argsort(-expected, kind="stable").tolist() if expected[m] > 0]

    def _screen_next(self, incumbent: Point, scan: _Scan) -> None:
        """Lazily: only the move that leads on its last known gain is screened again."""
        while scan.tries_left > 0:
            scan.tries_left -= 1
            expected = np.where(scan.passed_over, 0.0, self._gains * self._chances)
            move = int(expected.argmax())
            if expected[move] <= 0 or move in scan.fresh:
                break
            place = self._places(incumbent, self._lengths)[move]
            if (place != self._locations.of(incumbent)).any() and self._is_untried(place):
                scan.current = move, self._controller.point_at(place)
                return self._screen([scan.current[1]])
            scan.passed_over[move] = True
        gaining = sorted(move for move in scan.fresh if self._gains[move] > 0)
        gaining.sort(key=lambda move: -self._gains[move] * self._chances[move])
        self._choose(incumbent, gaining)

    def _on_screened(self, incumbent: Point) -> None:
        scan = self._scan
        assert scan and scan.current
        move, point = scan.current
        before, after = self._data.merits([incumbent, point], modelled_constraints=False)
        is_long = self._lengths[move] > self._data.mesh.size * AXIS.shortest
        if after[0] > before[0] and is_long:
            self._scale(move, 0.5)
            scan.passed_over[move] = after[1] > before[1] and incumbent.feasible
        else:
            self._gains[move] = gain(before, after)
            if before[0] == 0 and not incumbent.feasible:
                # Nothing cheap tells the violation that is left: any move may be the one.
                before, after = self._data.merits([incumbent, point])
                guess = max(before[0] - after[0], 0) + AXIS.curiosity * before[0]
                observed = self._observed[move]
                self._gains[move] = guess if np.isnan(observed) else observed
            scan.fresh.append(move)
        self._screen_next(incumbent, scan)
