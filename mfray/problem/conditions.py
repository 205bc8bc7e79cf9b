"""Variables that exist only for some choices of others."""

from collections.abc import Mapping
from typing import Any

from mfray.errors import InputError, advice, shown, under_key
from mfray.problem.axes import axis_of
from mfray.problem.chains import in_order
from mfray.problem.variables import Choice, Variable
from mfray.records import Value


class Conditions:
    """The `when` of each variable. An inactive one holds a stand-in, so equal points are equal."""

    def __init__(self, variables: Mapping[str, Variable]) -> None:
        conditions = {name: each.when for name, each in variables.items() if each.when}
        for name, condition in conditions.items():
            for parent, wanted in condition.items():
                with under_key("variables", name, "when", parent):
                    _check(variables, parent, wanted)
        order = in_order(conditions, "variables", "when")
        self._conditions = {name: conditions[name] for name in order if name in conditions}
        self.stand_ins = {name: _stand_in(variables[name]) for name in conditions}

    def inactive(self, x: Mapping[str, Any]) -> set[str]:
        """The variables that do not exist at this point."""
        found: set[str] = set()
        for name, condition in self._conditions.items():
            if any(p in found or x.get(p) not in wanted for p, wanted in condition.items()):
                found.add(name)
        return found

    def canonical(self, x: Mapping[str, Value]) -> dict[str, Value]:
        """The point, with a stand-in for each inactive variable."""
        return {**x, **{name: self.stand_ins[name] for name in self.inactive(x)}}

    def active(self, x: Mapping[str, Value]) -> dict[str, Value]:
        """The point without its inactive variables."""
        inactive = self.inactive(x)
        return {name: value for name, value in x.items() if name not in inactive}


def _check(variables: Mapping[str, Variable], name: str, wanted: tuple[Any, ...]) -> None:
    if name not in variables:
        raise InputError(f"there is no such variable. {advice(name, variables)}")
    if (parent := variables[name]).fixed is not None:
        return  # fixing a choice switches the others' variables off
    if not parent.discrete:
        raise InputError("this variable is continuous. Name one with choices, values or steps.")
    for value in wanted:
        if isinstance(parent, Choice) and value not in parent.choices:
            hint = advice(value, map(str, parent.choices))
            raise InputError(f"{shown(value)} is none of its choices. {hint}")
        if not isinstance(parent, Choice) and (
            isinstance(value, str) or parent.value_at(parent.coordinate_of(value)) != value
        ):
            raise InputError(f"{shown(value)} is none of its values.")


def _stand_in(variable: Variable) -> Value:
    if variable.fixed is not None:
        return variable.fixed
    axis = axis_of(variable, guesses_scale=False, guesses_order=False)
    middle = axis.middle if variable.start is None else axis.coordinate_of(variable.start)
    return axis.value_at(middle)
