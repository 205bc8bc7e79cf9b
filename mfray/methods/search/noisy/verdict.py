"""Whether a design under noise holds, by its intervals and its failed runs."""

from typing import Any

from mfray.methods.search.noisy.tuning import NOISE
from mfray.problem.problem import Problem

_TOO_SMALL = "the budget was too small to tell"
_MOST_NAMED = 3  # constraints in one message


def shortfall(problem: Problem, design: dict[str, Any]) -> str:
    """What keeps a design from being a success. Empty if it is one."""
    if failures := design.get("failures"):
        runs = f" of {design['runs']}" if "runs" in design else ""  # older runs did not keep it
        return (
            f"This design is not reliable: {failures}{runs} runs of it failed for their seeds. "
            "Its means leave those out, and may look better than they are."
        )
    if not design["means"]:
        return f"No run of this design has answered: {_TOO_SMALL} whether it holds."
    if (intervals := design["intervals"]) is None:
        return (
            "No fresh runs have confirmed this design yet, so its values are estimates. "
            f"Up to here, {_TOO_SMALL} whether it holds."
        )
    if doubts := _doubts(problem, intervals):
        return " ".join(doubts[:_MOST_NAMED])
    if (runs := intervals[problem.objectives[0]]["samples"]) < NOISE.least_confirming:
        return f"This design has only {runs} fresh runs: {_TOO_SMALL} whether it holds."
    if (chance := design.get("crash_chance", 0.0)) > 1 - problem.confidence:
        return (
            f"This design may not be reliable: its {runs} fresh runs answered, but by the designs "
            f"around it, about {chance:.0%} of its runs fail."
        )
    return ""


def is_refuted(problem: Problem, design: dict[str, Any]) -> bool:
    """Whether more runs of it are unlikely to make it a success."""
    return bool(design["failures"]) or problem.violation(design["means"]) > 0


def answers_among(problem: Problem, designs: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Of confirmed designs, oldest first: all for a front, and else the one that is the answer.

    That is the latest that holds, which rests on the most data, unless another is clearly better.
    """
    designs = _latest_of_each(problem, designs)
    holding = [design for design in designs if not shortfall(problem, design)]
    if problem.has_front:
        return designs
    if not holding:
        return ([each for each in designs if not is_refuted(problem, each)] or designs)[-1:]

    def ends(design: dict[str, Any]) -> list[float]:
        interval = design["intervals"][problem.objective]
        return sorted([problem.sign * interval["low"], problem.sign * interval["high"]])

    to_beat = min(ends(design)[1] for design in holding)
    return [design for design in holding if ends(design)[0] <= to_beat][-1:]


def _latest_of_each(problem: Problem, designs: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """A design's later confirmation replaces its earlier one, unless it only left doubt."""
    kept: dict[tuple[Any, ...], dict[str, Any]] = {}
    for design in designs:
        earlier = kept.pop(key := tuple(design["x"].values()), design)
        is_in_doubt = shortfall(problem, design) and not is_refuted(problem, design)
        kept[key] = earlier if is_in_doubt and not shortfall(problem, earlier) else design
    return list(kept.values())


def _doubts(problem: Problem, intervals: dict[str, dict[str, float]]) -> list[str]:
    doubts = []
    for name, constraint in problem.constraints.items():
        low, high, runs = intervals[name].values()
        if max(constraint.excess(low), constraint.excess(high)) > 0:
            mean = f"The mean of {name}, {low:.6g} to {high:.6g} by {runs} runs,"
            limit = f"its limit ({constraint.describe()})"
            if high < constraint.limits[0] or low > constraint.limits[1]:
                doubts.append(f"{mean} violates {limit}.")
            else:
                doubts.append(f"{mean} may or may not meet {limit}: {_TOO_SMALL}.")
    return doubts
