"""Summing a run's records up into a result."""

from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

from mfray.engine import costs
from mfray.engine.history import History
from mfray.engine.metadata import RunMetadata
from mfray.methods.sweep.options import Sweep
from mfray.records import Point, Stage
from mfray.results.answer import Answer, answer_of, constraint_entries, point_number
from mfray.results.latest_fit import calibration_of
from mfray.results.optima import exploration_of, optima_of
from mfray.results.outlook import outlook
from mfray.results.result import Result
from mfray.study.study import Study

# A live run is summarised after every reading.
_designs: WeakKeyDictionary[History, dict[Point, dict[str, Any]]] = WeakKeyDictionary()
RunState = tuple[str, str]  # a status and its message


def summarise(
    study: Study, history: History, metadata: RunMetadata, state: RunState, seconds: float, run: str
) -> Result:
    """The result of a run with these records, in this state."""
    problem, (status, message) = study.problem, state
    answer = answer_of(history, metadata.conclusions, is_sweep=isinstance(study.method, Sweep))
    if answer.x and (reason := why_unverified(history)):
        answer = replace(answer, shortfall=f"{reason} {answer.shortfall}".strip(), verified=False)
    if not answer.success and status != "error":
        message = f"{message} {answer.shortfall}"
    interruptions, values = _interruptions(history), answer.values
    outputs = {name: values.get(name) for name in problem.outputs}
    is_live = status in ("running", "waiting")
    basins = metadata.conclusions.get("basins") if answer.success else None
    optima, exploration = optima_of(history, basins), exploration_of(history, basins)
    calibration = calibration_of(history, answer, optima, is_live=status == "running")
    remarks = calibration["remarks"] if calibration and not is_live else []
    explores = study.method.seeks_other_optima
    return Result(
        success=answer.success,
        status=status,
        message=message,
        x=answer.x and problem.shown(answer.x),
        objective=answer.objective,
        outputs=problem.layout.nested(outputs) if answer.x else None,
        evaluations=history.evaluations,
        cost=_tidy(history.cost),
        seconds=round(seconds, 3),
        points=history.points_evaluated,
        interrupted=sum(entry["points"] for entry in interruptions),
        cancelled=history.statuses["cancelled"],
        failed=history.statuses["failed"] + history.statuses["timeout"],
        simulators={name: _usage(history, name) for name in problem.simulators},
        run=run,
        verified=answer.verified,
        constraints=constraint_entries(problem, values),
        interruptions=interruptions,
        failures=_failures(history),
        pilot_cost=_tidy(history.cost_by_purpose["pilot"]),
        audit_cost=_tidy(history.cost_by_purpose["audit"]),
        estimated_saving=_tidy(_estimated_saving(history)),
        choice=metadata.conclusions.get("choice"),
        policy=metadata.conclusions.get("policy", {}),
        multipliers=metadata.conclusions.get("multipliers"),
        reliability=answer.reliability,
        front=_front(history, answer) if problem.has_front else None,
        front_points=_front_points(history, answer) if problem.has_front else None,
        intervals=answer.intervals and {n: v for n, v in answer.intervals.items() if n in outputs},
        confidence=problem.confidence if problem.is_noisy else None,
        objectives={n: "minimize" if s > 0 else "maximize" for n, s in problem.signs.items()},
        calibration=calibration,
        optima=optima,
        exploration=exploration,
        changes=metadata.changes,
        outlook=outlook(
            history, status, calibration, exploration, metadata.changes, explores=explores
        )
        if answer.success and answer.x
        else None,
        budget_used=_share_used(study, history, status, seconds),
        seed=study.seed,
        notes=[*metadata.notes.values(), *_beyond_reference(history), *remarks],
    )


def _share_used(study: Study, history: History, status: str, seconds: float) -> float:
    """While a sweep runs, its number of points is a limit too. Often it is the only one."""
    method = study.method
    share = study.budget.share_used(history.evaluations, history.cost, seconds)
    if status == "running" and isinstance(method, Sweep) and not method.table:
        share = max(share, history.points_completed / method.size(history.problem))
    return min(share, 1.0)


def why_unverified(history: History) -> str:
    """Why the simulators may not give the answer's values again, if there is a reason."""
    problem, findings = history.problem, history.findings
    for name, output in findings.noisy_simulators(problem).items():
        return (
            f"The answer is not verified, since {name} is noisy: a repeat with another seed moved "
            f"{output} by {findings.scatter[output].difference:.3g}. For a design whose means "
            'hold, use the method "auto". If one sample path is meant, give it noisy = false.'
        )
    for point in history.unconfirmed_answer():
        name = problem.declared_name(history.unconfirmed(point)[0].simulator)
        return (
            f"The answer is not verified, since {name} has been changed, and point {point.number} "
            "has not run since. mfray resume does that, if the budget allows."
        )
    return ""


def _front(history: History, answer: Answer) -> list[dict[str, Any]]:
    problem, known = history.problem, _designs.setdefault(history, {})

    def entry(x: dict[str, Any], values: dict[str, Any]) -> dict[str, Any]:
        outputs = problem.layout.nested({name: values.get(name) for name in problem.outputs})
        return {"x": problem.shown(x), "outputs": outputs}

    if problem.is_noisy:
        designs = answer.front or ()
        return [entry(d["x"], d["means"]) | {"intervals": d["intervals"]} for d in designs]
    for point in (points := history.front.of_interest):
        if point not in known:
            known[point] = entry(point.x, point.values)
    return [known[point] for point in points]


def _front_points(history: History, answer: Answer) -> list[int | None]:
    if history.problem.is_noisy:
        return [point_number(history, design["x"]) for design in answer.front or ()]
    return [point.number for point in history.front.of_interest]


def _beyond_reference(history: History) -> list[str]:
    front = history.front
    is_beyond = bool(front.points) and not (front.values <= front.reference).all(axis=1).any()
    text = "No design is within objective.reference yet, so the whole front is given."
    return [text] if is_beyond else []


def _tidy(total: float) -> float:
    """A total without the rounding that a long sum of declared costs collects."""
    return float(f"{total:.12g}")


def _usage(history: History, name: str) -> list[dict[str, Any]]:
    return [
        {"fidelity": fidelity, "evaluations": used.evaluations, "cost": _tidy(used.cost)}
        for level, fidelity in enumerate(history.problem.simulators[name].fidelities)
        for used in [history.usage[Stage(name, level)]]
    ]


def _estimated_saving(history: History) -> float:
    """What verifying every point that was ruled out would have cost, less all cheap work.

    Points that were only screened would not have been tried without the cheap fidelity.
    There is no estimate beside restarts, whose saving or waste would pass for interruption's.
    """
    problem = history.problem
    if any(history.usage[stage].evaluations for stage in problem.restart_stages):
        return 0.0
    causes = ("constraint", "objective", "failure")
    ruled_out = sum(count for why, count in history.interruptions.items() if why.cause in causes)
    full = sum(costs.expected_cost(history, stage) for stage in problem.last_stages)
    return (history.points_completed + ruled_out) * full - history.cost if ruled_out else 0.0


def _failures(history: History) -> list[dict[str, Any]]:
    return [
        {
            "simulator": stage.simulator,
            "fidelity": history.problem.fidelity_of(stage),
            "evaluations": history.usage[stage].failures,
            "latest": latest.evaluation.number,
            "error": latest.error,
            "log": latest.log.strip().rpartition("\n")[2],
        }
        for stage in history.problem.stages
        if (latest := history.usage[stage].latest_failure)
    ]


def _interruptions(history: History) -> list[dict[str, Any]]:
    """What ruled points out, most often first. Points that expressions exclude never began."""
    problem, entries = history.problem, list[dict[str, Any]]()
    for why, count in history.interruptions.most_common():
        if count and why.cause != "expression":
            fidelity = problem.fidelity_of(stage) if (stage := problem.stage_of(why)) else None
            entry = {"output": why.output, "fidelity": fidelity, "cause": why.cause}
            entries.append(entry | {"points": count})
    return entries
