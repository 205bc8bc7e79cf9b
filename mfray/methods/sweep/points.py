"""From a design's coordinates to points that meet every expression."""

from collections.abc import Iterable, Mapping, Sequence

from mfray.problem.problem import Problem
from mfray.problem.projection import Projection
from mfray.problem.space import Space
from mfray.records import Value

X = dict[str, Value]


def unmet(problem: Problem, x: Mapping[str, Value]) -> list[str]:
    """The expressions that do not hold at a point, equalities too."""
    return problem.violated(problem.expression_values(x), problem.expressions)


def as_written(problem: Problem, space: Space, rows: Iterable[X]) -> list[X]:
    """The points as number formats write them, and still on the expressions if they can be."""
    axes = dict(zip(space.names, space.axes, strict=True))
    projection = Projection(problem, axes, [*problem.expressions])
    return [problem.conditions.canonical(projection.rounded(x)) for x in rows]


class Decoder:
    """Gives points their values, and moves them the last bit onto the expressions of `names`."""

    def __init__(self, problem: Problem, space: Space, names: Sequence[str] = ()) -> None:
        self._problem, self._space, self._names = problem, space, names
        self._projections: dict[frozenset[str], Projection] = {}  # by the inactive variables

    def __call__(self, place: Iterable[float]) -> X:
        conditions = self._problem.conditions
        x = conditions.canonical(self._space.values_at(place))
        if not self._names:
            return x
        if (inactive := frozenset(conditions.inactive(x))) not in self._projections:
            axes = zip(self._space.names, self._space.axes, strict=True)
            active = {name: axis for name, axis in axes if name not in inactive}
            self._projections[inactive] = Projection(self._problem, active, self._names)
        return conditions.canonical(self._projections[inactive](x))
