"""mfray's default search as an Optuna sampler."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

from optuna import Study
from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution
from optuna.samplers import BaseSampler, RandomSampler
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from mfray.integrations.adapter import Adapter, problem_of
from mfray.problem.problem import Problem

_LOCK = threading.Lock()  # not the sampler's own, which must be able to be pickled


class MfraySampler(BaseSampler):
    """Constraints are those of `trial.set_constraint`, or of `constraints_func`: 0 or less holds.

    A failed or pruned trial marks a place to keep away from.
    """

    def __init__(
        self,
        *,
        seed: int | None = None,
        constraints_func: Callable[[FrozenTrial], Sequence[float]] | None = None,
    ) -> None:
        self._adapter, self._random = Adapter(seed), RandomSampler(seed)
        self._constraints_func, self._told = constraints_func, set[int]()
        self._limits: dict[str, None] = {}

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        """Every parameter that any finished trial has had, with its latest distribution."""
        pairs = (pair for each in _finished(study) for pair in each.distributions.items())
        return {name: each for name, each in dict(pairs).items() if not each.single()}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        if not search_space:
            return {}
        with _LOCK:
            for each in (each for each in _finished(study) if each.number not in self._told):
                self._told.add(each.number)
                pairs = (
                    (n, v, d)
                    for n, v in each.params.items()
                    if not (d := each.distributions[n]).single()
                )
                x = {f"x.{name}": _label(d, value) for name, value, d in pairs}
                self._adapter.tell(each.number, x, self._outputs(each))
            found = self._adapter.ask(trial.number, self._problem(study, search_space)) or {}
        return {
            n: _value(each, found[f"x.{n}"])
            for n, each in search_space.items()
            if f"x.{n}" in found
        }

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        return self._random.sample_independent(study, trial, param_name, param_distribution)

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        if self._constraints_func and state == TrialState.COMPLETE:
            limits = [*map(float, self._constraints_func(trial))]
            study._storage.set_trial_system_attr(trial._trial_id, "constraints", limits)

    def reseed_rng(self) -> None:
        self._random.reseed_rng()

    def _outputs(self, trial: FrozenTrial) -> dict[str, float] | None:
        if trial.state != TrialState.COMPLETE:
            return None
        limits = {f"c.{name}": value for name, value in trial.constraints.items()}
        self._limits |= dict.fromkeys(limits)
        return {f"f{at}": value for at, value in enumerate(trial.values)} | limits

    def _problem(self, study: Study, space: dict[str, BaseDistribution]) -> Problem:
        complete = study.get_trials(deepcopy=False, states=[TrialState.COMPLETE])
        return problem_of(
            {f"x.{n}": _variable(d) | _condition(n, space, complete) for n, d in space.items()},
            {f"f{at}": each == StudyDirection.MAXIMIZE for at, each in enumerate(study.directions)},
            {name: {"max": 0} for name in self._limits},
        )


def _finished(study: Study) -> list[FrozenTrial]:
    states = [TrialState.COMPLETE, TrialState.FAIL, TrialState.PRUNED]
    return study.get_trials(deepcopy=False, states=states)


def _label(distribution: BaseDistribution, value: Any) -> Any:
    """A choice may be anything, so its position stands for it."""
    is_choice = isinstance(distribution, CategoricalDistribution)
    return str(int(distribution.to_internal_repr(value))) if is_choice else value


def _value(distribution: BaseDistribution, label: Any) -> Any:
    return distribution.to_external_repr(float(label))


def _variable(distribution: Any) -> dict[str, Any]:
    if isinstance(distribution, CategoricalDistribution):
        return {"choices": [*map(str, range(len(distribution.choices)))]}
    keys = {
        "bounds": [distribution.low, distribution.high],
        "scale": "log" if distribution.log else None,
    }
    is_whole = isinstance(distribution, IntDistribution)
    step = None if is_whole and distribution.step == 1 else distribution.step
    return keys | {"type": "integer" if is_whole else "real", "step": step}


def _condition(
    name: str, space: dict[str, BaseDistribution], trials: list[FrozenTrial]
) -> dict[str, Any]:
    """An earlier discrete parameter whose values have so far decided whether this one exists."""
    having = [each for each in trials if name in each.params]
    for parent in list(space)[: list(space).index(name)] if 0 < len(having) < len(trials) else ():
        distribution = space[parent]
        if isinstance(distribution, CategoricalDistribution | IntDistribution):
            seen = [
                (
                    name in each.params,
                    _label(distribution, each.params[parent]) if parent in each.params else None,
                )
                for each in trials
            ]
            present, absent = (
                {label for has, label in seen if has == side} for side in (True, False)
            )
            if None not in present and not present & absent:
                return {"when": {f"x.{parent}": sorted(present)}}
    return {}
