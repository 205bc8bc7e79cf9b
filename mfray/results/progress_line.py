"""A run's progress in one line."""

from mfray.results.fields import ResultFields
from mfray.results.printing import duration, number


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


def describe(result: ResultFields) -> str:
    """The progress line for a result."""
    used, best = result.budget_used, describe_best(result)
    left = duration(result.seconds * (1 - used) / used) if used > 0.01 else "?"
    time = f"{left} left" if result.status == "running" else f"took {duration(result.seconds)}"
    return (
        f"{used:.0%} of budget | {best} | {result.interrupted}/{result.points} interrupted"
        f" | {time} | cost {number(result.cost, 4)}"
    )
