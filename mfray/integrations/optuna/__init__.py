"""mfray's default search as an Optuna sampler."""

import secrets
import threading
import zlib
from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from optuna import Study
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler, RandomSampler
from optuna.storages import BaseStorage
from optuna.trial import FrozenTrial, TrialState

from mfray.integrations.adapter import Design
from mfray.integrations.optuna.shared_search import SharedSearch, limits_of, trials_of
from mfray.integrations.optuna.space import StudySpace, space_of, variable_name
from mfray.problem import schema

__all__ = ["MfraySampler"]


class MfraySampler(BaseSampler):
    """mfray's default search, for `optuna.create_study(sampler=...)`.

    All that it knows is in the study's trials. So one sampler may serve several studies, and
    several processes may share a study. A failed or pruned trial marks a place to keep away from.

    Args:
        seed: Makes a study with one worker repeatable.
        constraints_func: Gives a complete trial's constraints, of which each holds at 0 or less.
            Those of `trial.set_constraint` count without it.
    """

    def __init__(
        self,
        *,
        seed: int | None = None,
        constraints_func: Callable[[FrozenTrial], Sequence[float]] | None = None,
    ) -> None:
        self._seed = schema.checked(schema.Whole | None, seed, "seed")
        self._random_seed = secrets.randbelow(2**31) if seed is None else seed
        self._constraints_func = constraints_func
        self._lock = threading.Lock()
        self._searches: WeakKeyDictionary[BaseStorage, dict[Any, SharedSearch]]
        self._searches = WeakKeyDictionary()

    def __getstate__(self) -> dict[str, Any]:
        return {"seed": self._seed, "constraints_func": self._constraints_func}

    def __setstate__(self, state: dict[str, Any]) -> None:
        MfraySampler.__init__(self, **state)

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        """Every parameter that finished trials have had, and that has more than one value."""
        parameters = _space_of(trials_of(study)).parameters
        return {n: p.distribution for n, p in parameters.items() if not p.distribution.single()}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        """The next point. Parameters that the trial has fixed are held, and the rest searched."""
        with self._lock:
            trials = trials_of(study)
            space = _space_of(trials)
            if not space.parameters.keys() & search_space.keys():
                return {}
            search = self._search(study, trials, space)
            point = search.suggest(study, trial, _fixed(trial, trials, space, search_space))
        if not point:  # each has been tried, but a sampler cannot decline
            return {n: self._random(study, trial, n, each) for n, each in search_space.items()}
        # A share becomes a value in `sample_independent`, which is given the trial's own range.
        return {
            name: parameter.value(point[variable_name(name)], search_space[name])
            for name, parameter in space.parameters.items()
            if name in search_space and variable_name(name) in point and not parameter.is_share
        }

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        """The suggested value within this trial's own range. A new parameter's is random."""
        with self._lock:
            search = self._searches.get(study._storage, {}).get(_identity(study, trials_of(study)))
        if search and (label := search.suggested(trial).get(variable_name(param_name))) is not None:
            parameter = search.space.parameters.get(param_name)
            if parameter and not parameter.distribution.single():
                return parameter.value(label, param_distribution)
        return self._random(study, trial, param_name, param_distribution)

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        """Store the values of `constraints_func` where Optuna's own samplers do."""
        if self._constraints_func and state == TrialState.COMPLETE:
            limits = [*map(float, self._constraints_func(trial))]
            study._storage.set_trial_system_attr(trial._trial_id, "constraints", limits)

    def reseed_rng(self) -> None:
        """Draw other random values from now on. The search goes on as it was."""
        self._random_seed = secrets.randbelow(2**31)

    def _random(
        self, study: Study, trial: FrozenTrial, name: str, distribution: BaseDistribution
    ) -> Any:
        """By the trial's number, so that processes with one seed do not all draw the same."""
        entropy = [self._random_seed % 2**31, trial.number, zlib.crc32(ascii(name).encode())]
        random = RandomSampler(int(np.random.default_rng(entropy).integers(2**31)))
        return random.sample_independent(study, trial, name, distribution)

    def _search(self, study: Study, trials: list[FrozenTrial], space: StudySpace) -> SharedSearch:
        searches, limits = self._searches.setdefault(study._storage, {}), limits_of(trials)
        search = searches.get(identity := _identity(study, trials))
        if search is None or (search.space, search.limits) != (space, limits):
            # With one seed, the processes of a study share one first design.
            seed = zlib.crc32(repr(identity).encode()) if self._seed is None else self._seed
            search = searches[identity] = SharedSearch(study, space, limits, seed % 2**31)
        return search


def _space_of(trials: list[FrozenTrial]) -> StudySpace:
    return space_of([each for each in trials if each.state.is_finished()])


def _identity(study: Study, trials: list[FrozenTrial]) -> Any:
    """A study that is deleted and made again may have the same id and name."""
    return study._study_id, trials[0].datetime_start if trials else None


def _fixed(
    trial: FrozenTrial,
    trials: list[FrozenTrial],
    space: StudySpace,
    searched: dict[str, BaseDistribution],
) -> Design:
    """The labels that the trial will have whatever is suggested."""
    given = trial.system_attrs.get("fixed_params", {}) | trial.params
    fixed = {}
    for name, parameter in space.parameters.items():
        if parameter.is_share or parameter.distribution.single():
            continue
        if name in given:
            fixed[variable_name(name)] = parameter.label(given[name])
        elif name not in searched:
            # A `PartialFixedSampler` hides its parameters, and only its trials show their values.
            latest = next(each for each in reversed(trials) if name in each.params)
            fixed[variable_name(name)] = parameter.label(latest.params[name])
    return fixed
