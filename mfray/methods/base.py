"""What the solver asks of a method's options."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, Literal, Self

import cloudpickle

from mfray.errors import InputError, under_key
from mfray.problem.budget import Budget
from mfray.problem.problem import Problem
from mfray.problem.schema import Model
from mfray.problem.space import Space
from mfray.simulators import user_code

BarrierName = Literal["progressive", "extreme"]


class Method(Model):
    """The base of each method's options, with the checks and limits that follow from them."""

    finds_fronts: ClassVar[bool] = False
    code_key: ClassVar[str | None] = None  # the option that may hold users' code

    @property
    def seeks_other_optima(self) -> bool:
        """Whether more budget takes it beyond its first local optimum."""
        return True

    def check(self, problem: Problem) -> None:
        """Raise `InputError` if the method cannot work on this problem."""
        self.refuse_front(problem)
        if problem.is_noisy:
            raise InputError(
                'this method takes each value for the truth. With noisy = true, use "auto".',
                ["name"],
            )
        if problem.uncertain:
            raise InputError(
                'this method cannot use [uncertain]. Use name = "chance" or "auto", '
                "or make the uncertain inputs fixed variables.",
                ["name"],
            )

    def refuse_front(self, problem: Problem) -> None:
        """Unless it serves several objectives."""
        if problem.has_front and not self.finds_fronts:
            remedy = 'Use name = "auto" or "mads"' + ", without [uncertain]" * bool(
                problem.uncertain
            )
            raise InputError(f"this method serves one objective. {remedy}.", ["name"])

    @staticmethod
    def refuse_composites(problem: Problem) -> None:
        """For a method that models each simulator on its own."""
        for name in problem.composites:
            raise InputError(
                f"{name} comes from several simulators or cases, and this method needs each from "
                f'one. Name one case, as in "{name}@CASE", or use "auto" without [uncertain].',
                ["name"],
            )

    def check_budget(self, problem: Problem, budget: Budget) -> None:
        """Raise `InputError` if the options ask for more than the budget holds."""

    def space(self, problem: Problem) -> Space:
        """The coordinates that it works in."""
        return Space(problem, guesses_scale=True)

    def uses_policy(self, problem: Problem) -> bool:
        """Whether the interruption policy, and not the method, picks simulators and fidelities."""
        return True

    def useful_workers(self, problem: Problem) -> int:
        """How many evaluations at once still speed it up: by default a poll or a gradient."""
        free = sum(variable.fixed is None for variable in problem.variables.values())
        return 2 * max(free + len(problem.uncertain), 1) * len(problem.simulators)

    def with_code(self, change: Callable[[Any], Any]) -> Self:
        """A copy in which each piece of the user's code has gone through `change`."""
        value = getattr(self, self.code_key) if self.code_key else None
        is_plain_word = isinstance(value, str) and ":" not in value
        if not self.code_key or value is None or is_plain_word or value == ():
            return self
        with under_key(self.code_key):
            changed = tuple(map(change, value)) if isinstance(value, tuple) else change(value)
        return self.model_copy(update={self.code_key: changed})

    def loaded(self, here: Path) -> Self:
        """A copy with objects in place of references."""
        return self.with_code(lambda each: _load(each, here) if isinstance(each, str) else each)


def _load(reference: str, here: Path) -> Any:
    try:
        module = user_code.module_of(reference, here)
        if reference.rpartition(":")[0].endswith(".py"):
            with contextlib.suppress(ValueError):  # another module has its name
                cloudpickle.register_pickle_by_value(module)  # trainers cannot import it
        return user_code.named_in(module, reference)
    except Exception as error:
        raise InputError(f"cannot load {reference}: {type(error).__name__}: {error}") from None
