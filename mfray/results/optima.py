"""The distinct local optima that a run has found, and the chance that it has missed the best."""

from typing import Any

from mfray.engine.history import History
from mfray.records import Point

_MOST_LISTED = 20
_LEAST_DESCENTS = 3  # from which their ends tell anything


def chance_of_better(descents: int, basins: int) -> float | None:
    """That the best basin is none of those found, if all sizes of basins are equally likely.

    It is one less the expected share of all basins that are known, by the posterior of Boender and
    Rinnooy Kan (1987).
    """
    return None if descents < _LEAST_DESCENTS else min(basins / (descents - 1), 1.0)


def optima_of(history: History, found: dict[str, Any] | None) -> list[dict[str, Any]] | None:
    """The answer and then the other optima, the best first. `found` is the search's account."""
    problem, best = history.problem, history.best
    if not (found and best and best.feasible) or problem.is_noisy:
        return None
    counts = {history.point(n): count for n, count in found["optima"] if n <= len(history.points)}
    descents = counts.pop(best, found["lead"])
    others = [p for p in counts if p.feasible and p.objective >= best.objective]

    def entry(point: Point, count: int) -> dict[str, Any]:
        objective = problem.sign * point.objective
        design = {"x": problem.shown(point.x), "objective": objective, "point": point.number}
        return design | {"descents": max(count, 1), "verified": not point.presumed}

    others = sorted(others, key=lambda point: point.objective)[: _MOST_LISTED - 1]
    return [entry(best, descents), *(entry(point, counts[point]) for point in others)]


def count_in_words(optima: list[dict[str, Any]]) -> str:
    """One that is not verified is not called an optimum."""
    sure = sum(each["verified"] for each in optima)
    text = f"The search has found {sure} local optim{'a' if sure > 1 else 'um'}."
    if more := len(optima) - sure:
        have, they = ("have", "they") if more > 1 else ("has", "it")
        text += (
            f" The {more} more with a star {have} not run from scratch in every case, so {they} "
            "may be infeasible, or worse than shown."
        )
    return text


def exploration_of(history: History, found: dict[str, Any] | None) -> dict[str, Any] | None:
    """The descents and basins at whichever fidelity has had more of them."""
    if not found or history.problem.is_noisy:
        return None
    is_cheap = found.get("cheap", found)["descents"] > found["descents"]
    counts = found["cheap"] if is_cheap else found
    descents, basins = counts["descents"], counts["basins"]
    chance = chance_of_better(descents, basins)
    return {
        "descents": descents,
        "basins": basins,
        "given_up": counts.get("given_up", 0),
        "is_cheap": is_cheap,
        "chance_of_better": chance,
    }
