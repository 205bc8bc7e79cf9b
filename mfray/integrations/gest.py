"""mfray's default search as a generator of the gest-api standard, for Xopt and libEnsemble."""

from typing import Any

from gest_api import vocs as kinds
from gest_api.generator import Generator

from mfray.errors import InputError
from mfray.integrations.adapter import Adapter, problem_of


class MfrayGenerator(Generator):  # type: ignore[misc]
    """Each point has an `_id`. A result without one counts as a point of your own."""

    returns_id = True

    def __init__(self, vocs: kinds.VOCS, *, seed: int | None = None) -> None:
        super().__init__(vocs)
        self.vocs, self._adapter, self._count = vocs, Adapter(seed), 0

    def _validate_vocs(self, vocs: kinds.VOCS) -> None:
        goals = vocs.objectives.items()
        for name in (name for name, goal in goals if isinstance(goal, kinds.ExploreObjective)):
            raise InputError("it must be MINIMIZE or MAXIMIZE.", ["objectives", name])
        if not goals:
            raise InputError("missing. Give at least one.", ["objectives"])
        self._problem = problem_of(
            {f"x.{name}": _variable(each) for name, each in vocs.variables.items()},
            {f"y.{name}": isinstance(goal, kinds.MaximizeObjective) for name, goal in goals},
            {f"y.{name}": _limits(each) for name, each in vocs.constraints.items()},
        )

    def suggest(self, num_points: int | None = None) -> list[dict[str, Any]]:
        constants, points = {name: each.value for name, each in self.vocs.constants.items()}, []
        for _ in range(1 if num_points is None else num_points):
            if (x := self._adapter.ask(self._count, self._problem)) is None:
                raise ValueError("every point of the space has been tried.")
            points.append(
                {name[2:]: value for name, value in x.items()} | constants | {"_id": self._count}
            )
            self._count += 1
        return points

    def ingest(self, results: list[dict[str, Any]]) -> None:
        for result in results:
            if not -1 <= (id := int(result.get("_id", -1))) < self._count:
                raise ValueError(f"no point with the _id {id} has been suggested.")
            x = {name: result[name[2:]] for name in self._problem.variables if name[2:] in result}
            x = {name: getattr(value, "item", lambda v=value: v)() for name, value in x.items()}
            outputs = {
                name: result[name[2:]] for name in self._problem.outputs if name[2:] in result
            }
            self._adapter.tell(id, x, outputs or None)


def _variable(variable: Any) -> dict[str, Any]:
    if isinstance(variable, kinds.DiscreteVariable):
        is_numeric = all(type(each) in (int, float) for each in variable.values)
        key = "values" if is_numeric else "choices"
        return {key: sorted(variable.values, key=None if is_numeric else str)}
    return {"bounds": variable.domain, "start": variable.default_value}


def _limits(constraint: Any) -> dict[str, float]:
    if isinstance(constraint, kinds.BoundsConstraint):
        return dict(zip(("min", "max"), constraint.range, strict=True))
    return {"max" if isinstance(constraint, kinds.LessThanConstraint) else "min": constraint.value}
