"""An Optuna study's space, which only its trials show, as variables.

A parameter that comes and goes, or whose range keeps changing, depends on the others. One that has
changed once and for all shows an edit of the objective, after which earlier trials may not count.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution
from optuna.trial import FrozenTrial, TrialState

from mfray.integrations.adapter import Design

_QUICK_SUCCESSION = 5  # trials. A range that changes twice within so few is not being edited
_MOST_PARENT_VALUES = 100  # of an integer that decides whether other parameters exist


@dataclass(frozen=True)
class Parameter:
    """A parameter as a variable, whose value is called its label here.

    A choice may be anything, so its label is its position. A real number whose range depends on
    other parameters is labelled by its share of that range. Such an integer is searched over all
    its ranges, and moved into each trial's own.
    """

    distribution: Any
    has_moving_range: bool = False
    when: dict[str, list[Any]] = field(default_factory=dict)
    is_optional: bool = False  # some trials lack it, for a reason that `when` cannot express

    @property
    def is_share(self) -> bool:
        return self.has_moving_range and not isinstance(self.distribution, IntDistribution)

    @property
    def table(self) -> dict[str, Any]:
        """As in a study file."""
        distribution = self.distribution
        if isinstance(distribution, CategoricalDistribution):
            return {"choices": [*map(str, range(len(distribution.choices)))], "when": self.when}
        if self.is_share:
            return {"bounds": [0, 1], "when": self.when}
        if distribution.single():
            return {"fixed": distribution.low, "when": self.when}
        is_whole = isinstance(distribution, IntDistribution)
        return {
            "type": "integer" if is_whole else "real",
            "bounds": [distribution.low, distribution.high],
            "step": None if is_whole and distribution.step == 1 else distribution.step,
            "scale": "log" if distribution.log else None,
            "when": self.when,
        }

    def label(self, value: Any, own: Any = None) -> Any:
        """The label of a value that a trial has drawn from its `own` distribution."""
        if isinstance(self.distribution, CategoricalDistribution):
            return str(int(self.distribution.to_internal_repr(value)))
        if not self.is_share:
            return float(value)
        own = own or self.distribution
        scaled = math.log if own.log else float
        low, high = scaled(own.low), scaled(own.high)
        return (scaled(value) - low) / (high - low) if high > low else 0.5

    def value(self, label: Any, own: Any) -> Any:
        """The nearest value to a label that a trial's `own` distribution holds."""
        if isinstance(own, CategoricalDistribution):
            return own.to_external_repr(int(label))
        if self.is_share and own.log:
            label = own.low * (own.high / own.low) ** label
        elif self.is_share:
            label = own.low + label * (own.high - own.low)
        value = min(max(label, own.low), own.high)
        if own.step and not own._contains(value):
            value = min(own.low + round((value - own.low) / own.step) * own.step, own.high)
        return int(value) if isinstance(own, IntDistribution) else float(value)


@dataclass(frozen=True)
class StudySpace:
    """The parameters in the order of their first use. Trials before `first` had other ones."""

    parameters: dict[str, Parameter]
    first: int = 0

    def point_of(self, trial: FrozenTrial, suggested: Design) -> Design:
        """What a trial ran. A suggested label stands wherever it has led to the trial's value."""
        point = {}
        for name, parameter in self.parameters.items():
            key = variable_name(name)
            if name in trial.params:
                value, own = trial.params[name], trial.distributions[name]
                point[key] = parameter.label(value, own)
                may_differ = parameter.has_moving_range and key in suggested
                if may_differ and parameter.value(suggested[key], own) == value:
                    point[key] = suggested[key]
            elif key in suggested:
                point[key] = suggested[key]
            elif parameter.is_optional and trial.state == TrialState.COMPLETE:
                point[key] = parameter.label(_first_value(parameter.distribution))  # it had no use
        return point


def variable_name(name: str) -> str:
    """A parameter's name as a variable, which no output or placeholder has."""
    return f"x.{name}"


def space_of(finished: Sequence[FrozenTrial]) -> StudySpace:
    """The space that these trials show. Only a complete one shows that a parameter is absent."""
    complete = [each for each in finished if each.state == TrialState.COMPLETE]
    parameters: dict[str, Parameter] = {}
    first = 0
    for name in dict.fromkeys(name for each in finished for name in each.distributions):
        parameter = _parameter([t.distributions[name] for t in finished if name in t.distributions])
        turns = [
            later
            for earlier, later in itertools.pairwise(complete)
            if (name in earlier.params) != (name in later.params)
        ]
        if turns and (when := _condition(name, parameters, complete)):
            parameter = replace(parameter, when=when)
        elif len(turns) == 1 and name not in turns[0].params:  # it has been removed
            first = max(first, turns[0].number)
            continue
        elif len(turns) > 1 or (complete and not any(name in each.params for each in complete)):
            parameter = replace(parameter, is_optional=True)
        parameters[name] = parameter
    return StudySpace(parameters, first)


def _first_value(distribution: Any) -> Any:
    is_choice = isinstance(distribution, CategoricalDistribution)
    return distribution.choices[0] if is_choice else distribution.low


def _parameter(seen: list[Any]) -> Parameter:
    """From its distribution in each trial that has it. Optuna lets no list of choices change."""
    changes = [at for at, (old, new) in enumerate(itertools.pairwise(seen)) if old != new]
    if all(later - earlier > _QUICK_SUCCESSION for earlier, later in itertools.pairwise(changes)):
        return Parameter(seen[-1])
    low, high = min(each.low for each in seen), max(each.high for each in seen)
    if isinstance(seen[0], IntDistribution):
        step = math.gcd(*(n for each in seen for n in (each.step, each.low - low)))
        standing_for_all: Any = IntDistribution(low, high, log=seen[0].log, step=step)
    else:
        standing_for_all = next((each for each in seen if not each.single()), seen[0])
    return Parameter(standing_for_all, has_moving_range=True)


def _condition(
    name: str, earlier: Mapping[str, Parameter], complete: list[FrozenTrial]
) -> dict[str, list[Any]]:
    """An earlier discrete parameter whose values have so far decided whether this one exists."""
    found = []
    for parent, parameter in earlier.items():
        distribution: BaseDistribution = parameter.distribution
        if not isinstance(distribution, CategoricalDistribution | IntDistribution):
            continue
        present: set[Any] = set()
        absent: set[Any] = set()
        for trial in complete:
            label = parameter.label(trial.params[parent]) if parent in trial.params else None
            (present if name in trial.params else absent).add(label)
        if None in present or present & absent or distribution.single():
            continue
        if wanted := _wanted(distribution, present, absent - {None}):
            found.append((len(present | absent), {variable_name(parent): wanted}))
    # Among many different values, any split may be chance.
    return min(found, key=lambda each: each[0])[1] if found else {}


def _wanted(distribution: Any, present: set[Any], absent: set[Any]) -> list[Any]:
    """The parent's labels that make a parameter exist, as a count of layers does its last one."""
    if isinstance(distribution, CategoricalDistribution):
        return sorted(present)
    values = range(distribution.low, distribution.high + 1, distribution.step)
    if len(values) > _MOST_PARENT_VALUES:
        return []
    if absent and max(absent) < min(present):
        return [value for value in values if value > max(absent)]
    return [value for value in values if value in present]
