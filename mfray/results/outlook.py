"""Whether more budget would help, in plain words."""

from collections.abc import Sequence
from typing import Any

from mfray.engine.history import History, rank
from mfray.results.fit_figures import SETTLED, can_fall_much, is_chi_square, lacks_sigma
from mfray.results.printing import number

_LAST_SHARE = 1 / 3  # of the cost
_OPEN = 0.6  # a chance of a better basin
_FLAT, _STEEP = 1e-3, 0.02  # of the run's gain, in that last part
_QUESTION = ("objective", "constraints", "derived", "variables")  # keys that steering may change
_LOOK_FURTHER = "To look for others, use the method auto with restart = true."


def outlook(
    history: History,
    status: str,
    calibration: dict[str, Any] | None = None,
    exploration: dict[str, Any] | None = None,
    changes: Sequence[dict[str, Any]] = (),
    *,
    explores: bool = True,
) -> str | None:
    """On the answer's own basin, and then on the others, if the method `explores` to find those."""
    if calibration and status in ("budget", "stopped", "target") and _gets_errors(calibration):
        text: str | None = _of_fit(calibration, explores=explores)
    else:
        text = _of_the_answer(history, status, changes, explores=explores)
    return f"{text} {_of_basins(exploration)}" if text and exploration else text


def _of_basins(exploration: dict[str, Any]) -> str:
    """Judged by how often descents have ended in basins that were known."""
    descents, basins, chance = (exploration[k] for k in ("descents", "basins", "chance_of_better"))
    if chance is None:
        return (
            "The search has made too few descents to tell whether a better optimum lies elsewhere."
        )
    where = " at a cheap fidelity" if exploration["is_cheap"] else ""
    count = "1 basin" if basins == 1 else f"{basins} basins"
    if exploration["given_up"]:
        count = f"at most {count}"
    text = f"Its {descents} descents{where} led to {count}"
    if chance > _OPEN and basins - exploration["given_up"] <= 1:
        return f"{text}, which is too little to tell whether there is a better one."
    if chance > _OPEN:
        return f"{text}, so there are probably more, and a better one may be among them."
    return f"{text}, so the chance of a better one is roughly {max(chance, 0.01):.0%}."


def _of_the_answer(
    history: History, status: str, changes: Sequence[dict[str, Any]], *, explores: bool
) -> str | None:
    """Judged by what the last part of a run that has used its budget has gained."""
    problem, since = history.problem, (1 - _LAST_SHARE) * history.cost
    if status not in ("budget", "stopped") or problem.uncertain:
        return None
    if problem.is_noisy:
        return _under_noise(history)
    if problem.has_front:
        return (
            "More budget would fill the front in. The report shows how much it was still growing."
        )
    few = 3 * (len(problem.variables) - len(problem.constants) + 1)
    if history.points_completed < few:
        return "These are few points for so many variables, so more budget is likely to help."
    # What was spent on another question says nothing of this one.
    changed = [each["after"] for each in changes if _is_of_question(each["key"])]
    if changed and history.last_evaluation - max(changed) < few:
        return "Few evaluations have run since the study changed, so more budget may well help."
    if history.progress[0][0] > since:
        return "No design was feasible until the last third of the cost, so more is likely to help."
    if status == "stopped" and _has_unchecked_gain(history):
        return "Designs that look better have yet to be verified, so a resume is likely to help."
    first, last = history.progress[0][1], history.progress[-1][1]
    earlier = [first, *(objective for cost, objective in history.progress if cost <= since)][-1]
    share = (earlier - last) / (first - last) if first != last else 0.0
    if share > _STEEP:
        return (
            f"The last third of the cost made {share:.0%} of the gain, so more is likely to help."
        )
    if share > _FLAT:
        return "The gains were levelling off, so more budget would probably add only a little."
    more = "look for other optima." if explores else f"confirm this optimum. {_LOOK_FURTHER}"
    return f"The last third of the cost gained next to nothing. More would only {more}"


def _has_unchecked_gain(history: History) -> bool:
    """By designs since the best that have only been restarted, or have skipped dormant cases."""
    if (best := history.best) is None:
        return False
    return any(each.presumed and rank(each) < rank(best) for each in history.points[best.number :])


def _is_of_question(key: str) -> bool:
    return key.split(".")[0] in _QUESTION or key.endswith(".version")


def _under_noise(history: History) -> str:
    text = "More budget would narrow the intervals, and bring the design closer to its limits."
    if failures := sum(point.failed for point in history.points):
        return (
            f"No run of this design failed, but {failures} of all {history.points_completed} runs "
            f"did, so a small share of its seeds may. {text}"
        )
    return text


def _gets_errors(calibration: dict[str, Any]) -> bool:
    is_held = len(calibration["held"]) == len(calibration["parameters"])
    return not (is_held or lacks_sigma(calibration))


def _of_fit(calibration: dict[str, Any], *, explores: bool) -> str:
    """Judged by the residuals' slopes. A fit gains most of its misfit long before it is good."""
    distance, given = calibration["distance"], calibration["outputs"].values()
    if distance is None:
        return "Too few designs have run to tell how far the fit has got. More budget would help."
    if calibration["is_blocked"]:
        return "More budget is unlikely to help until the simulator works beyond this fit."
    is_poor = any(each["size"] > 2 and each["exceeds_sigma"] for each in given)
    if is_poor and not can_fall_much(calibration):
        better = "much better" if distance > SETTLED else "better"
        more = "More budget would look for others." if explores else _LOOK_FURTHER
        return f"No fit nearby is {better}, but this one is poor. {more}"
    if distance > SETTLED:
        misfit = calibration["chi_square"]
        now, least = (number(round(max(each, 0), 1)) for each in (misfit, misfit - distance**2))
        fall = f"Chi squared may fall from {now} to about {least}"
        fall = fall if is_chi_square(calibration) else "The misfit can still fall"
        return f"{fall}, so more budget would help."
    more = "More budget would only look for other fits." if explores else _LOOK_FURTHER
    return (
        f"The fit has settled: no parameter would move by more than a fraction of its error. {more}"
    )
