"""mfray's default search as a Ray Tune searcher."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ray.tune.search import Searcher, sample
from ray.tune.search.variant_generator import parse_spec_vars
from ray.tune.utils.util import unflatten_dict  # type: ignore[attr-defined]

from mfray.errors import InputError
from mfray.integrations.adapter import Adapter, problem_of


class MfraySearch(Searcher):
    """`metric` and `mode` may be lists. `constraints` limit reported values, as in a `Problem`."""

    def __init__(
        self,
        space: dict[str, Any] | None = None,
        metric: Any = None,
        mode: Any = None,
        *,
        constraints: Mapping[str, Any] | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(metric=metric, mode=mode)
        self._constraints, self._adapter = dict(constraints or {}), Adapter(seed)
        self._domains, self._asked = _domains(space or {}), dict[str, dict[str, Any]]()

    def set_search_properties(
        self, metric: str | None, mode: str | None, config: dict[str, Any], **spec: Any
    ) -> bool:
        self._metric, self._mode = self._metric or metric, self._mode or mode
        self._domains |= _domains(config)
        return True

    @property
    def _goals(self) -> dict[str, str]:
        if not (self._metric and self._mode):
            raise InputError("MfraySearch needs a metric and a mode, of its own or in TuneConfig.")
        metrics, modes = (
            [each] if isinstance(each, str) else each for each in (self._metric, self._mode)
        )
        return dict(zip(metrics, modes, strict=True))

    def suggest(self, trial_id: str) -> Any:
        problem = problem_of(
            {f"x.{name}": _variable(name, each) for name, each in self._domains.items()},
            {f"y.{name}": mode == "max" for name, mode in self._goals.items()},
            {f"y.{name}": limit for name, limit in self._constraints.items()},
        )
        if (x := self._adapter.ask(trial_id, problem)) is None:
            return Searcher.FINISHED
        self._asked[trial_id], config = x, {}
        for name, domain in self._domains.items():
            is_choice = isinstance(domain, sample.Categorical)
            config[name] = domain.categories[int(x[f"x.{name}"])] if is_choice else x[f"x.{name}"]
        return unflatten_dict(config)

    def on_trial_complete(
        self, trial_id: str, result: dict[str, Any] | None = None, error: bool = False
    ) -> None:
        told = {} if error else result or {}
        outputs = {f"y.{n}": told[n] for n in self._goals | self._constraints if n in told}
        self._adapter.tell(trial_id, self._asked.pop(trial_id), outputs or None)

    def get_state(self) -> dict[str, Any]:
        return {"results": self._adapter.results, "asked": self._asked}

    def set_state(self, state: dict[str, Any]) -> None:
        self._adapter.results, self._asked = state["results"], state["asked"]

    def save(self, checkpoint_path: str) -> None:
        Path(checkpoint_path).write_text(json.dumps(self.get_state(), default=float))

    def restore(self, checkpoint_path: str) -> None:
        self.set_state(json.loads(Path(checkpoint_path).read_text()))


def _domains(space: dict[str, Any]) -> dict[str, Any]:
    _, domains, grids = parse_spec_vars(space)
    if grids:
        raise InputError("MfraySearch takes no grid_search. Use choice.", grids[0][0])
    return {"/".join(map(str, path)): domain for path, domain in domains}


def _variable(name: str, domain: Any) -> dict[str, Any]:
    if isinstance(domain, sample.Categorical):
        return {"choices": [*map(str, range(len(domain.categories)))]}
    sampler, step = domain.get_sampler(), None
    if isinstance(sampler, sample.Quantized):
        sampler, step = sampler.get_sampler(), sampler.q
    if not isinstance(sampler, sample.Uniform | sample.LogUniform):
        raise InputError(
            "MfraySearch needs bounds. Use uniform, loguniform, randint or choice.", [name]
        )
    is_whole, lower = isinstance(domain, sample.Integer), domain.lower
    lower = math.ceil(lower / step - 1e-9) * step if step else lower
    bounds = [float(f"{lower:.12g}"), domain.upper - (is_whole and (step or 1) == 1)]  # as in range
    scale = "log" if isinstance(sampler, sample.LogUniform) else None
    return {
        "type": "integer" if is_whole else "real",
        "bounds": bounds,
        "step": step,
        "scale": scale,
    }
