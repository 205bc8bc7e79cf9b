"""The search of one Optuna study, which other processes on its storage carry on as well."""

from collections.abc import Sequence
from typing import Any

from optuna import Study
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from mfray.integrations.adapter import Adapter, Design, Outputs
from mfray.integrations.optuna.space import StudySpace, variable_name

_SUGGESTION = "mfray:suggestion"  # a system attribute of each trial
_CLAIMS = 20  # attempts to get a point that no other process has taken at the same moment


def trials_of(study: Study) -> list[FrozenTrial]:
    """All of them. Under Hyperband, `study.get_trials` would give one bracket's."""
    return study._storage.get_all_trials(study._study_id, deepcopy=False)


def limits_of(trials: Sequence[FrozenTrial]) -> list[str]:
    """The names of the constraints that complete trials have."""
    complete = (each for each in trials if each.state == TrialState.COMPLETE)
    return sorted({name for each in complete for name in each.constraints})


class SharedSearch:
    """Each suggestion is written to its trial, so the others know of it before it has run."""

    def __init__(self, study: Study, space: StudySpace, limits: list[str], seed: int) -> None:
        self.space, self.limits = space, limits
        directions = enumerate(study.directions)
        self._adapter = Adapter(
            {variable_name(name): each.table for name, each in space.parameters.items()},
            {f"f{at}": each == StudyDirection.MAXIMIZE for at, each in directions},
            {f"c.{name}": {"max": 0} for name in limits},
            seed,
        )
        self._told: set[int] = set()
        # Labels mean the same to another search only if the same ones are shares.
        self._shares = sorted(name for name, each in space.parameters.items() if each.is_share)

    def suggest(self, study: Study, trial: FrozenTrial, fixed: Design) -> Design:
        """A point that no other trial has, or nothing if none is left.

        A storage has no locks. But of two processes that each write their point and then read the
        other's, at least one sees that they are the same, and takes another.
        """
        point: Design = {}
        others = self._catch_up(study, trial)
        for _ in range(_CLAIMS):
            self._adapter.withdraw(trial.number)
            point = next(iter(self._adapter.ask([trial.number], fixed)), {})
            suggestion: dict[str, Any] = {"shares": self._shares, "x": point}
            study._storage.set_trial_system_attr(trial._trial_id, _SUGGESTION, suggestion)
            earlier, others = others, self._catch_up(study, trial)
            new = (x for number, x in others.items() if earlier.get(number) != x)
            if not point or point not in new:
                break
        return point

    def _catch_up(self, study: Study, own: FrozenTrial) -> dict[int, Design]:
        """Tell the adapter of the other trials. Returns the points of those that it had not had."""
        points = {}
        for trial in trials_of(study):
            number = trial.number
            if number in self._told or number == own.number or trial.state == TrialState.WAITING:
                continue
            suggested = self.suggested(trial)
            point = points[number] = self.space.point_of(trial, suggested)
            if trial.state.is_finished():
                self._told.add(number)
                is_outdated = number < self.space.first
                self._adapter.tell(number, point, self._outputs(trial), is_outdated=is_outdated)
            elif point or suggested:
                self._adapter.announce(number, suggested or point)
        return points

    def suggested(self, trial: FrozenTrial) -> Design:
        """The point that any process has suggested for the trial, or nothing."""
        suggestion: dict[str, Any] = trial.system_attrs.get(_SUGGESTION, {})
        return dict(suggestion["x"]) if suggestion.get("shares") == self._shares else {}

    def _outputs(self, trial: FrozenTrial) -> Outputs:
        if trial.state != TrialState.COMPLETE:
            return None
        values = {f"f{at}": value for at, value in enumerate(trial.values)}
        own = trial.constraints  # to Optuna, one that a trial has not set holds
        return values | {f"c.{name}": own.get(name, 0.0) for name in self.limits}
