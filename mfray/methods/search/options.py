"""The options of method.name = `auto`."""

from pydantic import StrictBool

from mfray.methods.base import Method
from mfray.methods.chance.options import Chance
from mfray.methods.mads.options import Mads
from mfray.problem.problem import Problem
from mfray.problem.space import Space


class Auto(Method):
    """The default: `Chance` with uncertain inputs, else a model-based search ahead of `Mads`.

    Without `restart`, the run ends at the first local optimum. `Chance` takes no notice of it.
    """

    restart: StrictBool = True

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
