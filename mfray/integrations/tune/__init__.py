"""mfray's default search as a Ray Tune searcher."""

import copy
import json
import secrets
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ray.tune.result import DEFAULT_METRIC
from ray.tune.search import Searcher
from ray.tune.utils.util import flatten_dict  # type: ignore[attr-defined]

from mfray.errors import InputError, shown, under_key
from mfray.integrations.adapter import Adapter, Design, Outputs, outputs_in
from mfray.integrations.tune.space import ConfigSpace, combined

__all__ = ["MfraySearch"]


class MfraySearch(Searcher):
    """mfray's default search, for Ray Tune's `TuneConfig(search_alg=...)`.

    A trial that ends in an error marks a place to keep away from, until it is run again.

    Args:
        space: The search space, unless it is the experiment's `param_space`. Its domains need
            bounds, and may lie in dicts, lists and choices. It takes no `grid_search`.
        metric: The reported value to optimise, or a list of them. By default `TuneConfig`'s.
        mode: "min" or "max", or a list with one for each metric. There, "obs" only observes.
        constraints: Limits on reported values, as in `{"latency": {"max": 20}}`.
        points_to_evaluate: Configs to run first. The search chooses what they leave out.
        seed: Makes the suggestions repeatable.
    """

    def __init__(
        self,
        space: dict[str, Any] | None = None,
        metric: Any = None,
        mode: Any = None,
        *,
        constraints: Mapping[str, Any] | None = None,
        points_to_evaluate: Sequence[dict[str, Any]] | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(metric=metric, mode=mode)
        self._given, self._space = space or {}, ConfigSpace(space or {})
        self._constraints, self._first = dict(constraints or {}), list(points_to_evaluate or ())
        self._seed = secrets.randbelow(2**31) if seed is None else seed
        self._asked: dict[str, Design] = {}
        self._results: list[tuple[Design, Outputs]] = []
        # A trial's id with the position of its result, or with None where it was asked for.
        self._events: list[tuple[str | None, int | None]] = []
        self._latest: dict[str, dict[str, Any]] = {}  # the last report of each running trial
        self._adapter: Adapter | None = None

    def set_search_properties(
        self, metric: str | None, mode: str | None, config: dict[str, Any], **spec: Any
    ) -> bool:
        """Take the experiment's space, and its metric and mode unless the searcher has its own."""
        self._metric, self._mode = self._metric or metric, self._mode or mode
        if self._mode and not self._metric:
            self._metric = DEFAULT_METRIC  # of a trainable that returns a bare number
        self._given = combined(self._given, config or {})
        self._space, self._adapter = ConfigSpace(self._given), None
        return True

    def suggest(self, trial_id: str) -> Any:
        """The next config, or `Searcher.FINISHED` if every one has been suggested."""
        adapter = self._adapter = self._adapter or self._replayed()
        found = adapter.ask([trial_id], self._fixed(len(self._asked)))
        if not found and len(self._asked) < len(self._first):  # the user's point has run before
            found = self._new_adapter().ask([trial_id], self._fixed(len(self._asked)))
        if not found:
            return Searcher.FINISHED
        self._asked[trial_id] = found[0]
        self._events.append((trial_id, None))
        return self._space.config_at(found[0])

    def on_trial_result(self, trial_id: str, result: dict[str, Any]) -> None:
        """Keep the report, since a scheduler may end a paused trial without one."""
        self._latest[trial_id] = result

    def on_trial_complete(
        self, trial_id: str, result: dict[str, Any] | None = None, error: bool = False
    ) -> None:
        """Record the trial's last report, or its error."""
        latest = self._latest.pop(trial_id, {})
        report = flatten_dict(result or latest)
        x = self._asked.get(trial_id) or self._restarted(report)
        if x:
            self._record(trial_id, x, None if error else self._outputs(report))

    def add_evaluated_point(
        self,
        parameters: dict[str, Any],
        value: float,
        error: bool = False,
        pruned: bool = False,
        intermediate_values: list[float] | None = None,
    ) -> None:
        """Record an earlier result of the one metric. A pruned trial's value is not used."""
        if len(names := [*self._goals(), *self._constraints]) > 1:
            raise InputError(f"one value is too few for {', '.join(names)}.")
        outputs = None if error or pruned else self._outputs({names[0]: value})
        self._record(None, self._space.given_point(parameters), outputs)

    def get_state(self) -> dict[str, Any]:
        """The trials so far, as plain data."""
        state = {"results": self._results, "asked": self._asked, "events": self._events}
        return copy.deepcopy(state) | {"seed": self._seed}

    def set_state(self, state: dict[str, Any]) -> None:
        """Go on from `get_state`, with the suggestions that would have followed there."""
        state = copy.deepcopy(state)
        self._results, self._asked = state["results"], state["asked"]
        self._events = state.get("events") or [(None, at) for at in range(len(self._results))]
        self._seed, self._adapter = state.get("seed", self._seed), None

    def save(self, checkpoint_path: str) -> None:
        """Write the state as JSON."""
        Path(checkpoint_path).write_text(json.dumps(self.get_state()))

    def restore(self, checkpoint_path: str) -> None:
        """Read what `save` has written."""
        self.set_state(json.loads(Path(checkpoint_path).read_text()))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_adapter": None}

    def _goals(self) -> dict[str, bool]:
        """Whether each objective is maximised."""
        if not (self._metric and self._mode):
            raise InputError("MfraySearch needs a metric and a mode, of its own or in TuneConfig.")
        metrics = [self._metric] if isinstance(self._metric, str) else self._metric
        modes = [self._mode] * len(metrics) if isinstance(self._mode, str) else self._mode
        if len(modes) != len(metrics) or {*modes} == {"obs"} or {*modes} - {"min", "max", "obs"}:
            wanted = '"min", "max" or "obs" for each metric, and not only "obs"'
            raise InputError(f"found {shown(self._mode)}, expected {wanted}.", ["mode"])
        pairs = zip(metrics, modes, strict=True)
        return {name: mode == "max" for name, mode in pairs if mode != "obs"}

    def _fixed(self, position: int) -> Design:
        """What the user has chosen for the trial that is suggested at this position."""
        if position >= len(self._first):
            return {}
        with under_key("points_to_evaluate", position):
            return self._space.given_point(self._first[position])

    def _outputs(self, report: Mapping[str, Any]) -> Outputs:
        return outputs_in(report, [*self._goals(), *self._constraints])

    def _restarted(self, report: Mapping[str, Any]) -> Design:
        """The point of a trial that Tune has made itself, as it does to restart a failed one."""
        items = ((str(key), value) for key, value in report.items())
        config = {k.removeprefix("config/"): v for k, v in items if k.startswith("config/")}
        failed = [x for x, outputs in self._results if outputs is None and config]
        same = [x for x in failed if self._space.point_in(config, x) == x]
        return same[0] if len(same) == 1 else self._space.point_in(config)

    def _record(self, trial_id: str | None, x: Design, outputs: Outputs) -> None:
        self._events.append((trial_id, len(self._results)))
        self._results.append((x, outputs))
        if self._adapter:
            self._adapter.tell(trial_id, x, outputs)

    def _new_adapter(self) -> Adapter:
        if not self._space.variables:
            raise InputError("MfraySearch needs a space with a domain, such as tune.uniform(0, 1).")
        return Adapter(
            self._space.variables,
            {f"y.{name}": is_maximised for name, is_maximised in self._goals().items()},
            {f"y.{name}": limit for name, limit in self._constraints.items()},
            self._seed,
        )

    def _replayed(self) -> Adapter:
        """An adapter that has had every ask and result in turn, and so has the same search."""
        adapter, is_same, position = self._new_adapter(), True, 0
        for trial_id, at in self._events:
            if at is not None:
                adapter.tell(trial_id, *self._results[at])
                continue
            x = self._asked[str(trial_id)]
            # After a change of the space, or on another machine, the points may differ.
            is_same = is_same and adapter.ask([trial_id], self._fixed(position)) == [x]
            adapter.announce(trial_id, x)
            position += 1
        return adapter
