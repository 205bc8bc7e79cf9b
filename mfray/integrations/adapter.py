"""What the adapters share: an optimiser for one function, whose space may change."""

from collections.abc import Hashable, Mapping
from typing import Any

from mfray.external.optimizer import Optimizer, Trial
from mfray.problem.output_names import as_one_output
from mfray.problem.problem import Problem

Outputs = dict[str, float] | None  # None for a failure


def problem_of(
    variables: dict[str, Any], maximised: dict[str, bool], limits: dict[str, Any]
) -> Problem:
    """The problem of one external simulator that gives these objectives and limited outputs."""
    outputs = [*map(as_one_output, maximised | limits)]
    keys: dict[str, Any] = {
        "minimize": [name for name, is_so in maximised.items() if not is_so] or None,
        "maximize": [name for name, is_so in maximised.items() if is_so] or None,
        "simulators": {"function": {"external": True, "costs": [1], "outputs": outputs}},
    }
    return Problem(variables=variables, constraints=limits, **keys)


class Adapter:
    """Keeps every result, so that a new problem, or a copy in another process, starts from them."""

    def __init__(self, seed: int | None) -> None:
        self._seed, self.results = seed, list[tuple[dict[str, Any], Outputs]]()
        self._problem: Problem | None = None
        self._optimizer: Optimizer | None = None
        self._asked: dict[Hashable, Trial] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_optimizer": None, "_problem": None, "_asked": {}}

    def ask(self, key: Hashable, problem: Problem) -> dict[str, Any] | None:
        """The next point, or None if none is left."""
        if self._optimizer is None or problem != self._problem:
            self._problem, self._asked = problem, {}
            self._optimizer = Optimizer(problem, seed=self._seed)
            for x, outputs in self.results:
                self._add(x, outputs)
        for trial in self._optimizer.ask():
            self._asked[key] = trial
            return trial.x
        return None

    def tell(self, key: Hashable, x: Mapping[str, Any], outputs: Outputs) -> None:
        """Record what a point gave. It need not be the one that was asked for under this key."""
        trial = self._asked.pop(key, None)
        if trial and self._optimizer and all(x.get(name, v) == v for name, v in trial.x.items()):
            self._optimizer.tell_all({trial.id: self._whole(outputs)})
            x = trial.x | dict(x)
        elif self._optimizer:
            if trial:
                self._optimizer.abandon(trial.id)
            self._add(x, outputs)
        self.results.append((dict(x), outputs))

    def _whole(self, outputs: Outputs) -> dict[str, float | None] | None:
        assert self._problem is not None
        return (
            None if outputs is None else {name: outputs.get(name) for name in self._problem.outputs}
        )

    def _add(self, x: Mapping[str, Any], outputs: Outputs) -> None:
        assert self._problem is not None and self._optimizer is not None
        whole = self._problem.conditions.canonical(x)
        if all(
            name in whole and each.allows(whole[name])
            for name, each in self._problem.variables.items()
        ):
            self._optimizer.add(whole, self._whole(outputs))
