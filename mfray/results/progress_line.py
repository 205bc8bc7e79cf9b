"""A run's progress in one line."""

from mfray.results.fields import ResultFields
from mfray.results.printing import duration, number

_DONE = ("converged", "exhausted", "target")


def describe_best(result: ResultFields) -> str:
    """A few words on the answer so far."""
    if result.front:
        return f"a front of {len(result.front)}"
    if result.confidence and result.objective is not None:
        return f"mean {number(result.objective)}"
    if result.success:
        return f"{result.points} points" if result.x is None else f"best {number(result.objective)}"
    if result.reliability:
        return "nothing reliable enough yet"
    if any((each["margin"] or 0) < 0 for each in result.constraints.values()):
        return "nothing feasible yet"
    if result.objective is None:
        return "nothing verified yet"
    return f"best {number(result.objective)}, not verified"


def share_done(result: ResultFields) -> float:
    """The share of the budget, or all of it once the method has nothing left to do."""
    return 1.0 if result.status in _DONE else result.budget_used


def describe(result: ResultFields) -> str:
    """The progress line for a result."""
    used, best = result.budget_used, describe_best(result)
    left = duration(result.seconds * (1 - used) / used) if used > 0.01 else "?"
    time = f"{left} left" if result.status == "running" else f"took {duration(result.seconds)}"
    share = "done" if result.status in _DONE else f"{used:.0%} of budget"
    return (
        f"{share} | {best} | {result.interrupted}/{result.points} interrupted"
        f" | {time} | cost {number(result.cost, 4)}"
    )
