"""The options of method.name = `sweep`, and their checks."""

import math

from mfray.errors import InputError
from mfray.methods.base import Method
from mfray.problem import schema
from mfray.problem.problem import Problem
from mfray.problem.space import Space

MOST_POINTS = 1_000_000
_DESIGNS = ("lhs", "sobol", "grid")


class Sweep(Method):
    """Evaluates a fixed set of points at the last fidelities, with no objective needed.

    `design` is "lhs" or "sobol" with a number of `samples`, "grid" with `levels` for each
    variable, or the path of a table of points.
    """

    design: schema.Text = "lhs"
    samples: schema.Count | None = None
    levels: schema.Count | schema.TableOf[schema.Count] | None = None

    @property
    def table(self) -> str | None:
        return None if self.design in _DESIGNS else self.design

    @property
    def is_drawn(self) -> bool:
        return self.design in ("lhs", "sobol")

    def check(self, problem: Problem) -> None:
        usable = {"samples": self.is_drawn, "levels": self.design == "grid"}
        for key in (
            key for key, is_usable in usable.items() if getattr(self, key) and not is_usable
        ):
            raise InputError('"lhs" and "sobol" take samples, and "grid" takes levels.', [key])
        if self.design == "grid" and problem.uncertain:
            raise InputError('with [uncertain], use "lhs" or "sobol".', ["design"])
        if isinstance(self.levels, dict):
            try:
                schema.refuse_unknown(self.levels, problem.layout.declared["variables"])
            except InputError as error:
                raise error.under("levels") from None
        if (size := self.size(problem)) > MOST_POINTS:
            key = "levels" if self.design == "grid" else "samples"
            raise InputError(
                f"that makes {size:.3g} points, and the limit is {MOST_POINTS:,}.", [key]
            )

    def counts(self, space: Space) -> list[int]:
        """The levels of each free variable in a grid. A choice takes all its values."""
        table = self.levels if isinstance(self.levels, dict) else {}
        usual = self.levels if isinstance(self.levels, int) else 5
        given = [table.get(name, table.get(name.partition("[")[0], usual)) for name in space.names]
        sizes = (space.sample_upper - space.sample_lower + 1).tolist()
        return [
            int(size if unordered else min(count, size) if discrete else count)
            for count, size, unordered, discrete in zip(
                given, sizes, space.unordered, space.discrete, strict=True
            )
        ]

    def size(self, problem: Problem) -> float:
        """How many points a drawn design or a grid has."""
        space = self.space(problem)
        if self.design == "grid":
            return math.prod(map(float, self.counts(space)))
        return self.samples or 10 * max(space.dimension, 1)

    def space(self, problem: Problem) -> Space:
        return Space(problem)

    def uses_policy(self, problem: Problem) -> bool:
        return False

    def useful_workers(self, problem: Problem) -> int:
        return int(min(self.size(problem), MOST_POINTS)) * len(problem.simulators)
