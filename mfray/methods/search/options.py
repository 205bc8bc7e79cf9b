"""The options of method.name = `auto`."""

from typing import Annotated, Any

from pydantic import PlainValidator, StrictBool

from mfray.errors import InputError, advice, shown
from mfray.methods.base import Method
from mfray.methods.chance.options import Chance
from mfray.methods.mads.options import Mads
from mfray.methods.search.rules import NAMES, Rules
from mfray.problem import schema
from mfray.problem.problem import Problem
from mfray.problem.space import Space


def _rule(value: Any) -> str:
    if (name := schema.text(value)) not in NAMES:
        raise InputError(f"{shown(name)} is no rule of the search. {advice(name, NAMES)}")
    return name


class Auto(Method):
    """The default: `Chance` with uncertain inputs, else a model-based search ahead of `Mads`.

    Without `restart`, the run ends at the first local optimum. `without` names rules to switch
    off. `Chance` takes no notice of either.
    """

    restart: StrictBool = True
    without: schema.Unique[Annotated[str, PlainValidator(_rule)]] = ()

    @property
    def rules(self) -> Rules:
        return Rules(**dict.fromkeys(self.without, False))

    @property
    def seeks_other_optima(self) -> bool:
        return self.restart

    def _delegate(self, problem: Problem) -> Method:
        return Chance() if problem.uncertain else Mads(restart=self.restart)

    def check(self, problem: Problem) -> None:
        if not problem.is_noisy:
            self._delegate(problem).check(problem)

    def space(self, problem: Problem) -> Space:
        return self._delegate(problem).space(problem)

    def uses_policy(self, problem: Problem) -> bool:
        return self._delegate(problem).uses_policy(problem) and not problem.is_noisy

    def useful_workers(self, problem: Problem) -> int:
        return self._delegate(problem).useful_workers(problem)
