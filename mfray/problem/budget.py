"""When a run ends."""

from typing import Self

from pydantic import model_validator

from mfray.errors import InputError
from mfray.problem.schema import Count, Model, Number, Positive, Seconds


class Budget(Model):
    """Limits on a run, as totals over all its resumes. The first one reached ends it.

    `evaluations` counts calls at any fidelity. `cost` is in the unit of the simulators' `costs`,
    or else in CPU seconds. `time` is seconds or a string such as "2h". `target` is an objective
    that is good enough, and needs one of the other limits beside it.
    """

    evaluations: Count | None = None
    cost: Positive | None = None
    time: Seconds | None = None
    target: Number | None = None

    @model_validator(mode="after")
    def _has_a_limit(self) -> Self:
        if self.evaluations is None and self.cost is None and self.time is None:
            found = "no limit" if self.target is None else "only a target, which may never be met"
            raise InputError(f"found {found}. Give at least one of evaluations, cost and time.")
        return self

    def share_used(self, evaluations: float, cost: float, time: float) -> float:
        """How far these totals go toward the nearest limit; 1 is all the way."""
        pairs = ((evaluations, self.evaluations), (cost, self.cost), (time, self.time))
        return max(used / limit for used, limit in pairs if limit is not None)


UNLIMITED = Budget(cost=1e30)  # of a sweep, and of ask and tell
