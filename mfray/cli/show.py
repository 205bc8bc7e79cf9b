"""mfray show"""

import argparse
import shlex
from datetime import UTC, datetime
from typing import Any, TextIO

from mfray.cli import flags
from mfray.cli.reply import Reply
from mfray.engine.history import History
from mfray.engine.restarts import is_restarted
from mfray.errors import SimulatorFailure
from mfray.problem.placeholders import fill, spelled
from mfray.problem.problem import Problem
from mfray.queues.book import listing
from mfray.records import Interruption, Point, Reading, Stage
from mfray.results.printing import Printer, at_fidelity, digits_for, number, show_log
from mfray.run.repetition import Repetition
from mfray.simulators.environment import placeholder_values
from mfray.storage.folder import RunFolder

_ENDINGS = {
    "ok": "It answered",
    "failed": "It failed",
    "timeout": "It ran out of time",
    "cancelled": "It was cancelled, since its answer was no longer wanted or the run was ending",
    "lost": "It was lost",
    "running": "It is running",
}
_VERDICTS = ("a_priori", "constraint", "objective", "failure")  # causes that judge a design


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of mfray show."""
    flags.add_run_folder(parser)
    parser.add_argument(
        "number", metavar="N", type=int, help="an evaluation, as export numbers them"
    )


def show(options: argparse.Namespace) -> Reply:
    """Gather all that is recorded of one evaluation and its point."""
    run = RunFolder.existing(options.run)
    is_live = run.is_live
    with run.reading() as journal:
        repetition = Repetition(run, journal, options.number)
        history = repetition.history
        readings = [*journal.readings(), *([] if is_live else journal.unfinished())]
        others = [e.number for e in journal.evaluations() if e.point == repetition.evaluation.point]
    evaluation, problem = repetition.evaluation, history.problem
    readings = [reading for reading in readings if reading.evaluation.number == evaluation.number]
    point, kept = history.point(evaluation.point), run.evaluations_path / str(evaluation.number)
    facts = {
        "evaluation": evaluation.number,
        "simulator": evaluation.stage.simulator,
        "seed": evaluation.seed,
        "purpose": evaluation.purpose,
        "restarted_from": evaluation.donor,
        "started": datetime.fromtimestamp(evaluation.started, UTC).isoformat(timespec="seconds"),
        "x": problem.shown(point.x),
        **_outcome(problem, evaluation.stage, readings),
        "point": point.number,
        **_point_facts(history, point),
        "evaluations_of_point": others,
        **_call(repetition),
        "folder": str(kept) if kept.is_dir() else None,
    }
    for job in listing(run.jobs_path):
        if job["evaluation"] == evaluation.number and facts["status"] == "running":
            which = f"job {job['id']}" if job["id"] else "a job"
            facts |= {
                "job": job,
                "message": f"It is {which} of queue {job['queue']}: {job['state']}.",
            }
    return Reply(lambda: facts, lambda file: _show(facts, problem, file))


def _outcome(problem: Problem, stage: Stage, readings: list[Reading]) -> dict[str, Any]:
    """How it ended. `reports` has each answer: one at most, unless the simulator is progressive."""
    simulator = problem.simulators[stage.simulator]
    end = next((reading for reading in readings if reading.final), None)
    status, error = (end.status, end.error) if end else ("running", "")
    reports = []
    for reading in (each for each in readings if each.status == "ok"):
        outputs = {name: reading.outputs.get(name) for name in problem.outputs_of[stage.simulator]}
        report = {"fidelity": problem.fidelity_of(reading.stage), "outputs": outputs}
        spent = {"seconds": reading.seconds, "cost": reading.cost}
        reports.append({**report, "gradients": reading.gradients, **spent})
    return {
        "fidelity": simulator.fidelities[readings[-1].level if readings else stage.level],
        "status": status,
        "message": _ENDINGS[status] + (f": {error.rstrip('.')}." if error else "."),
        "error": error,
        "outputs": reports[-1]["outputs"] if reports else None,
        "reports": reports,
        "cost": sum(reading.cost for reading in readings),
        "seconds": sum(reading.seconds for reading in readings),
        "node": next((reading.node for reading in readings if reading.node), None),
        "log": end.log if end else "",
    }


def _point_facts(history: History, point: Point) -> dict[str, Any]:
    problem, why, entry = history.problem, point.interruption, None
    if point in history.outside:
        text = "is outside the ranges that a resume has set, and cannot be the answer"
    elif point.verified:
        violated = ", ".join(problem.violated(point.values, problem.constraints))
        text = f"is verified, and violates {violated}" if violated else "is verified and feasible"
        if point is history.best and point.feasible and not problem.is_sampled:
            text += ", and the best of the run"
    elif point.failed:
        text = "is infeasible: a last fidelity failed, or left out the objective or a constraint"
    elif any(map(is_restarted, point.readings.values())) and not (why and why.cause in _VERDICTS):
        text = "is not verified: it has been restarted, and has not run from scratch"
    elif why is None:
        text = "is not verified: not every simulator has run there at its last fidelity"
    else:
        fidelity, value = None, point.values.get(why.output)
        if stage := problem.stage_of(why):
            fidelity = problem.fidelity_of(stage)
            if reading := point.readings.get(stage):
                value = reading.outputs.get(why.output)
        entry = {"cause": why.cause, "output": why.output, "fidelity": fidelity, "value": value}
        text = f"was interrupted: {_reason(problem, why, fidelity, value)}"
    message = f"Point {point.number} {text}."
    return {"verified": point.verified, "interruption": entry, "point_message": message}


def _reason(problem: Problem, why: Interruption, fidelity: object, value: float | None) -> str:
    at = at_fidelity(fidelity)
    constraint = problem.constraints.get(why.output)
    digits = digits_for(value, -constraint.excess(value) if constraint else None)
    found = f"{why.output} was {'not computed' if value is None else number(value, digits)}{at}"
    limit = f"its limit ({constraint.describe()})" if constraint else "its limit"
    simulator = problem.simulators.get(problem.simulator_of.get(why.output, ""))
    is_true_value = simulator is not None and why.level == simulator.last and value is not None
    match why.cause:
        case "constraint" if is_true_value and constraint and constraint.excess(value) > 0:
            return f"{found}, outside {limit}"
        case "objective" if is_true_value:
            return f"{found}, which did not beat the best point of the time"
        case "expression" | "a_priori":
            return f"{found}, outside {limit}, which is never relaxed"
        case "constraint":
            return f"{found}, so the policy expected its true value to be outside {limit}"
        case "objective":
            return f"{found}, so the policy did not expect it to beat the best point of the time"
        case "failure":
            return f"{found}, so the policy expected the last fidelity to fail too"
        case "screened":
            return "the method asked only for a cheap look at it"
        case _:
            return "the method had moved on, and no longer needed it"


def _call(repetition: Repetition) -> dict[str, Any]:
    spec = repetition.spec
    facts: dict[str, Any] = {"function": spec.function, "command": spec.command}
    if spec.fmu:
        facts["fmu"] = fill(spec.fmu.file, placeholder_values(spec, repetition.job))
    try:
        if spec.command:
            facts["command"] = repetition.arguments()
        return facts | {"repeat": repetition.shell_line(), "cannot_repeat": None}
    except SimulatorFailure as failure:
        return facts | {"repeat": None, "cannot_repeat": str(failure)}


def _measured(problem: Problem) -> dict[str, str]:
    """For each entry of a fitted output, its measurement."""
    found = {}
    for fitted in problem.layout.fitted.values():
        series = fitted.measurements.series
        for at, entry in enumerate(fitted.entries):
            where = f" at {number(series.at[at])}" if series.at else ""
            found[entry] = f"measured {number(series.values[at])}{where}"
    return found


def _show(facts: dict[str, Any], problem: Problem, file: TextIO) -> None:
    printer = Printer(file)
    at = at_fidelity(facts["fidelity"])
    printer.line(f"Evaluation {facts['evaluation']}: {facts['simulator']}{at}", style="bold")
    printer.line(facts["message"])
    printer.line(
        f"Started {facts['started']}{f' on {node}' if (node := facts['node']) else ''} for the "
        f"{facts['purpose']}, with seed {facts['seed']}. It took {number(facts['seconds'], 3)} s "
        f"and cost {number(facts['cost'])}."
    )
    if donor := facts["restarted_from"]:
        printer.line(f"It started from the files of evaluation {donor}.")
    numbers = facts["evaluations_of_point"]
    others = f" Its evaluations are {', '.join(map(str, numbers))}." if len(numbers) > 1 else ""
    printer.line(facts["point_message"] + others)
    printer.table(["input", "value"], [(name, spelled(v)) for name, v in facts["x"].items()])
    if reports := facts["reports"]:
        titles = [f"at {each['fidelity']}" for each in reports] if len(reports) > 1 else ["value"]
        remarks = _measured(problem)
        remarks |= {name: limit.describe() for name, limit in problem.constraints.items()}
        rows = [
            [name, *(number(each["outputs"][name], 10) for each in reports), remarks.get(name, "")]
            for name in reports[0]["outputs"]
        ]
        printer.table(["output", *titles, ""], rows)
        if gradients := reports[-1]["gradients"]:
            by_variable = zip(problem.variables, *gradients.values(), strict=True)
            printer.table(["gradient by", *gradients], by_variable)
    show_log("The end of its output:", facts["log"], file)
    # Plain print: the line must reach the user's shell as it is, tabs and all.
    if facts["command"]:
        print(f"\nCommand: {shlex.join(facts['command'])}", file=file)
    elif "fmu" in facts:
        print(f"\nFMU: {facts['fmu']}", file=file)
    else:
        print(f"\nFunction: {facts['function']}", file=file)
    if facts["folder"]:
        print(f"Its folder is kept: {facts['folder']}", file=file)
    if facts["repeat"]:
        print(f"\nTo repeat it by hand:\n{facts['repeat']}", file=file)
    else:
        print(f"\nNo command repeats it: {facts['cannot_repeat']}.", file=file)
