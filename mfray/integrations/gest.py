"""mfray's default search as a generator of the gest-api standard, for Xopt and libEnsemble."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from gest_api import vocs as kinds
from gest_api.generator import Generator

from mfray.errors import InputError, shown, under_key
from mfray.integrations.adapter import Adapter, Design, Outputs, outputs_in
from mfray.problem import schema


class MfrayGenerator(Generator):  # type: ignore[misc]
    """mfray's default search, for Xopt, libEnsemble and other users of gest-api.

    A variable with an integer `dtype` is searched among the integers. An array `dtype` makes each
    entry a variable, an objective or a constraint of its own. A result whose objective is missing
    or NaN marks a place to keep away from.

    Args:
        vocs: The problem. Each objective is minimised or maximised, and no variable is contextual.
        seed: Makes the suggestions repeatable.

    Raises:
        ValueError: If the search cannot serve this `vocs`.
    """

    returns_id = True

    def __init__(self, vocs: kinds.VOCS, *, seed: int | None = None) -> None:
        self.vocs, self._seed = vocs, seed
        self._next_id, self._has_suggested = 0, False
        super().__init__(vocs)

    def _validate_vocs(self, vocs: kinds.VOCS) -> None:
        if not vocs.objectives:
            raise InputError("missing. Give at least one.", ["objectives"])
        self._variables: list[_Variable] = []
        for name, variable in vocs.variables.items():
            with under_key("variables", name):
                self._variables.append(_Variable.of(name, variable))
        maximised: dict[str, bool] = {}
        limits: dict[str, Any] = {}
        for name, goal in vocs.objectives.items():
            if isinstance(goal, kinds.ExploreObjective):
                raise InputError("it must be MINIMIZE or MAXIMIZE.", ["objectives", name])
            is_maximised = isinstance(goal, kinds.MaximizeObjective)
            maximised |= {f"y.{each}": is_maximised for each in _entries(name, _dtype(goal))}
        for name, limit in vocs.constraints.items():
            limits |= {f"y.{each}": _limits(limit) for each in _entries(name, _dtype(limit))}
        tables = {entry: each.table for each in self._variables for entry in each.entries}
        self._adapter = Adapter(tables, maximised, limits, self._seed)

    def suggest(self, num_points: int | None = None) -> list[dict[str, Any]]:
        """So many points, by default one. Each has the variables, the constants and an `_id`.

        Raises:
            ValueError: If a discrete space has fewer untried points left.
        """
        count = (
            1 if num_points is None else schema.checked(schema.Natural, num_points, "num_points")
        )
        ids = range(self._next_id, self._next_id + count)
        points = self._adapter.ask(ids)
        if len(points) < count:
            for id in ids:
                self._adapter.withdraw(id)
            raise InputError(f"{count} points are wanted, and {len(points)} are left to try.")
        self._next_id, self._has_suggested = ids.stop, True
        constants = {name: each.value for name, each in self.vocs.constants.items()}
        return [
            {each.name: each.value_at(x) for each in self._variables} | constants | {"_id": id}
            for id, x in zip(ids, points, strict=True)
        ]

    def ingest(self, results: list[dict[str, Any]]) -> None:
        """Record results, each at the values that it has, which may differ from those suggested.

        A result whose `_id` is missing, NaN or -1 is a point of your own. So is each result that
        comes before the first `suggest`, such as the saved rows of an earlier run.

        Raises:
            ValueError: For an unknown `_id`, or a point of your own that lacks a variable. Then
                none of the results is recorded.
        """
        if isinstance(results, Mapping) or hasattr(results, "columns"):
            text = "found one dict or a DataFrame, expected a list with a dict for each result."
            raise InputError(text, ["results"])
        rows = []
        for at, result in enumerate(results):
            with under_key("results", at):
                id = self._id_of(result)
                rows.append((id, self._point_of(result, id), self._outputs_of(result)))
        for id, x, outputs in rows:
            self._adapter.tell(id, x, outputs)
            if id is not None:
                self._next_id = max(self._next_id, id + 1)

    def generate(self, n_candidates: int) -> list[dict[str, Any]]:
        """As `suggest`. `AsynchronousXopt` calls it by this name."""
        return self.suggest(n_candidates)

    def add_data(self, new_data: Any) -> None:
        """Ingest the rows of a DataFrame. Xopt calls this with the `data` that it is made with."""
        if new_data is not None:
            self.ingest(new_data.to_dict(orient="records"))

    def _id_of(self, result: Mapping[str, Any]) -> int | None:
        given = result.get("_id")
        if not isinstance(given, int | float | np.number) or math.isnan(given) or given == -1:
            return None
        if given < 0 or float(given) % 1 or (self._has_suggested and given >= self._next_id):
            text = "For a point of your own, leave the _id out."
            raise InputError(f"no point with the _id {given} has been suggested. {text}")
        return int(given)

    def _point_of(self, result: Mapping[str, Any], id: int | None) -> Design:
        x: Design = {}
        for variable in self._variables:
            with under_key(variable.name):
                if variable.name in result:
                    x |= variable.labels_of(result[variable.name])
                elif id not in self._adapter.out:
                    raise InputError("missing. Give a value for each variable.")
        return x

    def _outputs_of(self, result: Mapping[str, Any]) -> Outputs:
        report: dict[str, Any] = {}
        for name, field in (dict(self.vocs.objectives) | dict(self.vocs.constraints)).items():
            if name in result:
                entries, values = _entries(name, _dtype(field)), np.ravel(result[name])
                if len(values) == 1 and (values[0] is None or values[0] != values[0]):
                    values = np.repeat(values, len(entries))  # a failure, told as one NaN
                if len(values) != len(entries):
                    text = f"found {len(values)} values, and its dtype has {len(entries)}."
                    raise InputError(text, [name])
                report.update(zip(entries, values, strict=True))
        return outputs_in(report, report)


@dataclass(frozen=True)
class _Variable:
    """A variable of the standard. A choice may be anything, so its position stands for it."""

    name: str
    dtype: np.dtype[Any]
    table: dict[str, Any]
    choices: list[Any]

    @classmethod
    def of(cls, name: str, variable: Any) -> "_Variable":
        dtype, start = _dtype(variable), variable.default_value
        if isinstance(variable, kinds.DiscreteVariable):
            values = [
                each.item() if isinstance(each, np.generic) else each for each in variable.values
            ]
            if len(values) > 1 and all(type(each) in (int, float) for each in values):
                return cls(name, dtype, {"values": values, "start": start}, [])
            labels = [*map(str, range(len(values)))]
            return cls(name, dtype, {"choices": labels}, sorted(values, key=repr))
        if type(variable).__name__ == "ContextualVariable":  # which early releases lack
            raise InputError("the search cannot set a contextual variable. Make it a constant.")
        lower, upper = variable.domain
        if dtype.base.kind not in "iub":
            return cls(name, dtype, {"bounds": [lower, upper], "start": start}, [])
        lower, upper = np.ceil(lower), np.floor(upper)
        if lower > upper:
            raise InputError(f"no integer lies in its domain, {shown(variable.domain)}.")
        keys = {"fixed": lower} if lower == upper else {"bounds": [lower, upper], "start": start}
        return cls(name, dtype, {"type": "integer"} | keys, [])

    @property
    def entries(self) -> list[str]:
        return [f"x.{each}" for each in _entries(self.name, self.dtype)]

    def value_at(self, x: Design) -> Any:
        values = [self.choices[int(x[n])] if self.choices else x[n] for n in self.entries]
        if not self.dtype.shape:
            return values[0]
        return np.array(values, None if self.choices else self.dtype.base).reshape(self.dtype.shape)

    def labels_of(self, value: Any) -> Design:
        """None stands for a value that the search does not have, so the point is left out."""
        is_array = self.dtype.shape or (isinstance(value, np.ndarray) and not self.choices)
        values = np.ravel(value).tolist() if is_array else [value]
        if len(values) != len(self.entries):
            raise InputError(f"found {len(values)} values, and its dtype has {len(self.entries)}.")
        return dict(zip(self.entries, map(self._label, values), strict=True))

    def _label(self, value: Any) -> Any:
        if self.choices:
            return str(self.choices.index(value)) if value in self.choices else None
        try:
            return float(value)
        except (TypeError, ValueError):
            raise schema.refuse(value, "a number") from None


def _dtype(field: Any) -> np.dtype[Any]:
    """As libEnsemble reads it: a type, a shape, or a type with a shape."""
    given = float if field.dtype is None else field.dtype
    is_shape = isinstance(given, tuple) and all(isinstance(each, int) for each in given)
    try:
        return np.dtype((float, given) if is_shape else given)
    except (TypeError, ValueError):
        raise schema.refuse(given, "a NumPy type, or a type with a shape", "dtype") from None


def _entries(name: str, dtype: np.dtype[Any]) -> list[str]:
    return [f"{name}[{at}]" for at in range(math.prod(dtype.shape))] if dtype.shape else [name]


def _limits(constraint: Any) -> dict[str, float]:
    if isinstance(constraint, kinds.BoundsConstraint):
        ends = zip(("min", "max"), constraint.range, strict=True)
        return {side: end for side, end in ends if math.isfinite(end)}
    return {"max" if isinstance(constraint, kinds.LessThanConstraint) else "min": constraint.value}
