"""A curve on a solver's own steps, read at the measured places. Its rows are never held whole.

Between two rows it is a cubic with the slopes of parabolas through the neighbouring rows, limited
as by Hyman (1983) so that it stays between the two values.
"""

import bisect
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from mfray.tables.text import number_in

# Of a step: a shorter one beside it is an event, or mostly rounding, and says nothing of the slope.
_SHORTEST_NEIGHBOUR = 0.05
# How far the ratios of a logarithmic sweep's steps may differ, relative to their logarithm.
_LOG_SWEEP = 1e-3
# How far two passes over one place may differ, relative to the values there, as after a restart.
_AGREEMENT = 1e-3
# Relative: the least and the most that rounding may have moved an end of the curve.
_LEAST_ROUNDING, _MOST_ROUNDING = 1e-6, 2e-3
_ORDER = "list the measurements in the order of the sweep"
_PRINTED = re.compile(r"[+-]?\d*[.,](\d+)(?:[ed]([+-]?\d+))?", re.I)


class Row(NamedTuple):
    """A point of a curve. `y` is NaN where the solver has none."""

    x: float
    y: float
    number: int = 0  # of its line, or its entry
    text: str = ""  # in which `x` is printed


class OffCurve(Exception):
    """A measured place has no one value on the curve. The text says why."""


class _Value(NamedTuple):
    y: float
    size: float  # of the rows around it


def values_at(places: Sequence[float], rows: Iterable[Row], abscissa: str) -> list[float]:
    """The curve at each place. Raises `OffCurve`.

    A *leg* is a stretch in one direction. Places that have the curve's legs are read leg by leg.
    For places in one direction, all legs that pass a place must agree there, and the last counts.
    """
    distinct, sweep = sorted({*places}), _Sweep(places)
    latest: dict[float, _Value] = {}
    ambiguous: dict[float, str] = {}
    by_leg: list[_Leg] = []
    lowest, highest, count = math.inf, -math.inf, 0
    for count, numbered in itertools.groupby(_numbered_by_leg(rows), lambda pair: pair[0]):
        leg = _Leg(distinct, (row for _, row in numbered))
        lowest, highest = min(lowest, *leg.ends), max(highest, *leg.ends)
        for place, value in leg.values.items():
            if place in latest and not _agree(latest[place], value):
                ambiguous.setdefault(place, f"{latest[place].y:.6g} and then {value.y:.6g}")
        latest |= leg.values
        if count <= len(sweep.directions):
            by_leg.append(leg)
    if count > 1 and len(sweep.directions) > 1:
        sweep.require_legs([leg.direction for leg in by_leg], count)
        return [
            _value(place, by_leg[leg - 1].values, by_leg[leg - 1].ends, abscissa, f"leg {leg} of ")
            for place, leg in zip(places, sweep.legs, strict=True)
        ]
    for place, values in ambiguous.items():
        raise OffCurve(
            f"the curve passes {abscissa} = {place:.9g} more than once, with {values} "
            f"({_ORDER}, or choose a pass with after)"
        )
    is_falling = bool(by_leg) and by_leg[0].direction < 0
    ends = (highest, lowest) if is_falling else (lowest, highest)
    return [_value(place, latest, ends, abscissa) for place in places]


def _value(
    place: float, values: dict[float, _Value], ends: tuple[float, float], name: str, leg: str = ""
) -> float:
    if place in values and math.isfinite(values[place].y):
        return values[place].y
    if place in values or min(ends) < place < max(ends):
        raise OffCurve(f"{leg}the curve has no value at {name} = {place:.9g}")
    first, last = ends
    is_early = abs(place - first) < abs(place - last)
    end = f"starts at {name} = {first:.9g}" if is_early else f"ends at {name} = {last:.9g}"
    raise OffCurve(f"{leg}the curve {end}, but there is a measurement at {place:.9g}")


def _agree(one: _Value, other: _Value) -> bool:
    """A restart also replaces rows without a value."""
    return not abs(one.y - other.y) > _AGREEMENT * max(one.size, other.size)


def _sign(value: float) -> int:
    return (value > 0) - (value < 0)


def _numbered_by_leg(rows: Iterable[Row]) -> Iterator[tuple[int, Row]]:
    """Each row with its leg, counted from 1. The row at which a sweep turns is in two."""
    leg, direction, last = 1, 0, None
    turned: list[Row] = []  # only the step after these tells a turn from a jump back
    for row in rows:
        if turned and last:
            if not (step := _sign(row.x - turned[0].x)):
                turned.append(row)
                continue
            leg += 1
            if step != direction:
                yield leg, last
            yield from ((leg, each) for each in turned)
            direction, turned = step, []
        elif last and (step := _sign(row.x - last.x)):
            if step == -direction:
                turned = [row]
                continue
            direction = step
        yield leg, row
        last = row
    yield from ((leg + 1, each) for each in turned)


class _Sweep:
    """The legs of the measured places, in their order. A turning point counts to the earlier."""

    def __init__(self, places: Sequence[float]) -> None:
        legs: dict[int, int] = {}
        ends: dict[int, tuple[float, float]] = {}
        for leg, row in _numbered_by_leg(Row(x, 0.0, at) for at, x in enumerate(places)):
            legs.setdefault(row.number, leg)
            ends[leg] = ends.get(leg, (row.x,))[0], row.x
        self.legs = [*legs.values()]
        self.directions = [_sign(last - first) for first, last in ends.values()]

    def require_legs(self, directions: list[int], count: int) -> None:
        """Raise `OffCurve` unless a curve of `count` legs, which begin with these, is its sweep."""
        if count != len(self.directions):
            found = f"the curve has {count} legs, and the measurements have {len(self.directions)}"
            raise OffCurve(f"{found} ({_ORDER})")
        if any(own * other < 0 for own, other in zip(self.directions, directions, strict=True)):
            raise OffCurve(f"the curve and the measurements run in other directions ({_ORDER})")


class _Leg:
    """The values that one leg has at these sorted places."""

    def __init__(self, places: list[float], rows: Iterator[Row]) -> None:
        self._places = places
        self.values: dict[float, _Value] = {}
        before, first = None, next(rows)
        left = first
        self._hit(first)
        for right, after in itertools.pairwise(itertools.chain(rows, [None])):
            assert right is not None
            for place in self._between(left.x, right.x):
                y = _interpolated(place, before, left, right, after)
                self.values[place] = _Value(y, max(abs(left.y), abs(right.y)))
            self._hit(right)  # so that at an event, the value after it counts
            before, left = left, right
        self.ends, self.direction = (first.x, left.x), _sign(left.x - first.x)
        for end in (first, left):
            rounding = _rounding(end, abs(left.x - first.x) or abs(end.x))
            for place in self._between(end.x - rounding, end.x + rounding):
                self.values.setdefault(place, _Value(end.y, abs(end.y)))

    def _between(self, one: float, other: float) -> list[float]:
        places = self._places
        start = bisect.bisect_right(places, min(one, other))
        return places[start : bisect.bisect_left(places, max(one, other))]

    def _hit(self, row: Row) -> None:
        at = bisect.bisect_left(self._places, row.x)
        if self._places[at : at + 1] == [row.x]:
            self.values[row.x] = _Value(row.y, abs(row.y))


def _rounding(end: Row, span: float) -> float:
    """How far the solver may have been from the abscissa that it printed."""
    size = min(abs(end.x), span)
    half_units = [
        0.5 * 10.0 ** min(int(match[2] or 0) - len(match[1]), 308)
        for match in _PRINTED.finditer(end.text.replace(",", " ") + " " + end.text)
        if number_in(match[0].replace(",", ".")) == end.x
    ]
    printed = min(min(half_units, default=0.0), _MOST_ROUNDING * size)
    return max(printed, _LEAST_ROUNDING * size, 1e-12 * span)


def _interpolated(
    place: float, before: Row | None, left: Row, right: Row, after: Row | None
) -> float:
    rows = [row for row in (before, left, right, after) if row]
    scale = math.log if _is_log_sweep([row.x for row in rows]) else float
    start, width = scale(left.x), scale(right.x) - scale(left.x)
    rise = right.y - left.y

    def beside(row: Row | None, end: Row) -> tuple[float, float] | None:
        """The length of the step to a neighbour, in widths, and its rise per width."""
        if row is None or not math.isfinite(row.y):
            return None
        step = (scale(row.x) - scale(end.x)) / width
        return (abs(step), (row.y - end.y) / step) if abs(step) >= _SHORTEST_NEIGHBOUR else None

    previous, following = beside(before, left), beside(after, right)
    first, second = _slope(rise, previous, following), _slope(rise, following, previous)
    share = (scale(place) - start) / width
    bend = (1 - share) * (first - rise) - share * (second - rise)
    return left.y + share * rise + share * (1 - share) * bend


def _slope(rise: float, near: tuple[float, float] | None, far: tuple[float, float] | None) -> float:
    """At one end of a step of width 1, from the step beside that end, or else beside the other."""
    if near:
        slope, secants = rise + (near[1] - rise) / (1 + near[0]), [rise, near[1]]
    elif far:
        slope, secants = rise - (far[1] - rise) / (1 + far[0]), [rise]
    else:
        return rise
    if any(_sign(slope) != _sign(each) for each in secants):
        return 0.0
    return math.copysign(min(abs(slope), *(3 * abs(each) for each in secants)), slope)


def _is_log_sweep(abscissae: list[float]) -> bool:
    if len(abscissae) < 3 or min(abscissae) <= 0:
        return False
    steps = [math.log(other / one) for one, other in itertools.pairwise(abscissae)]
    # Even steps far from 0 have nearly even ratios too.
    is_coarse = abs(steps[0]) > 10 * _LOG_SWEEP
    return is_coarse and max(steps) - min(steps) < _LOG_SWEEP * abs(steps[0])
