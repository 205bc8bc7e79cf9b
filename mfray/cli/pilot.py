"""mfray pilot"""

import argparse
from functools import partial
from typing import Any, TextIO

from mfray.cli import flags, iterative
from mfray.cli.launching import launch_with_flags, reply_with, study_from, without_fit_remarks
from mfray.cli.reply import Reply
from mfray.engine.history import replay
from mfray.engine.metadata import State
from mfray.errors import InputError
from mfray.interruption.options import Hierarchical
from mfray.interruption.pilot_results import PilotResults
from mfray.problem.problem import Problem
from mfray.results.printing import Printer, number
from mfray.run import launching
from mfray.solver import loop
from mfray.storage.folder import RunFolder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of mfray pilot."""
    flags.add_study(parser)
    flags.add_new_run(parser)
    flags.add_launch(parser)


def pilot(options: argparse.Namespace) -> Reply:
    """Run the Latin hypercube study alone, and report what each fidelity can judge."""
    study = study_from(options)
    if study.problem.is_sampled:
        text = "a pilot compares fidelities at single points, so it takes no [uncertain] or noise."
        raise InputError(text, source=options.study)
    if not isinstance(study.interruption, Hierarchical):
        study = study.replace(interruption=Hierarchical())
    start = partial(launching.start, study, options.out, task=loop.pilot_only)
    result, exit_code = launch_with_flags(
        options, options.study, lambda how: without_fit_remarks(start(how))
    )
    with RunFolder(result.run).reading() as journal:
        stored = State(journal, "findings").load()
        of_solvers = iterative.findings(replay(journal, study.problem))
    if result.message.startswith(loop.PILOT_DONE):
        stored = stored or {}
    if stored is None or result.status == "error":
        return reply_with(result, max(exit_code, 3))
    report = {
        "status": "done",
        "message": " ".join(result.notes),
        "samples": 0,
        "saving": 1.0,
        "simulators": {},
        **(_describe(study.problem, PilotResults.from_json(stored)) if stored else {}),
        **of_solvers,
        "evaluations": result.evaluations,
        "cost": result.cost,
        "seconds": result.seconds,
        "notes": result.notes,
        "run": result.run,
    }
    if any(each["saving"] for each in of_solvers.get("restarts", ())):
        report["message"] += " This leaves out restarts, which are below."
    return Reply(lambda: report, lambda file: _show(report, study.problem, file))


def _describe(problem: Problem, pilot_results: PilotResults) -> dict[str, Any]:
    expected = pilot_results.expected_cost(problem)
    plain = pilot_results.cost_without_interruption(problem)
    saving = plain / expected if expected else 1.0
    message = "Expect no saving: nothing cheap rules points out often enough to pay for itself."
    if len(problem.stages) - len(problem.restart_stages) == 1:
        message = "Expect no saving from fidelities: the study has only one."
    elif saving >= 1.05:
        message = (
            f"Expect a point to cost {number(expected, 3)} instead of {number(plain, 3)}, "
            f"{saving:.3g} times less. Verifying each new best point comes on top."
        )
    simulators = {}
    for name, found in pilot_results.simulators.items():
        simulator = problem.simulators[name]
        fidelities, listed = simulator.fidelities, simulator.listed_levels
        simulators[name] = {
            "fidelities": simulator.listed_fidelities,
            "costs": [found.costs[at] for at in listed],
            "fidelities_run": [fidelities[level] for level in found.levels],
            "objective_depends_on_fidelity": found.objective_depends_on_fidelity,
            "exact": found.exact,
            "constraints": {
                constraint: {
                    "fidelity": fidelities[each.level],
                    "representativity": [each.representativity[at] for at in listed],
                    "violation_rate": [each.violation_rate[at] for at in listed],
                }
                for constraint, each in found.constraints.items()
            },
        }
    return {
        "message": message,
        "samples": pilot_results.samples,
        "expected_cost": expected,
        "cost_without_interruption": plain,
        "saving": saving,
        "simulators": simulators,
    }


def _show(report: dict[str, Any], problem: Problem, file: TextIO) -> None:
    printer = Printer(file)
    printer.line(report["message"], style="bold")
    for name, found in report["simulators"].items():
        if len(found["fidelities"]) == 1:
            _show_only_fidelity(name, found, printer)
            continue
        rows = [["(cost)", "", "", *(number(cost, 3) for cost in found["costs"])]]
        for constraint, each in found["constraints"].items():
            agreement = [f"{share:.0%}" for share in each["representativity"]]
            violated = f"{each['violation_rate'][-1]:.0%}"
            rows.append([constraint, each["fidelity"], violated, *agreement])
        levels = (f"agrees at {number(fidelity)}" for fidelity in found["fidelities"])
        printer.table([name, "judged at", "violated", *levels], rows)
        if found["objective_depends_on_fidelity"]:
            text = "The objective depends on the fidelity: points that pass need the last one."
            printer.line(text)
    iterative.show(report, printer)
    passed = " that passed the a-priori constraints" if problem.unrelaxable else ""
    printer.line(
        f"\nThese figures are from {report['samples']} samples{passed}. The study took "
        f"{report['evaluations']} evaluations and cost {number(report['cost'])}."
    )
    printer.line(f"To optimise from it: mfray resume {report['run']}")


def _show_only_fidelity(name: str, found: dict[str, Any], printer: Printer) -> None:
    """There is nothing to agree with."""
    rates = found["constraints"].items()
    rows = [[constraint, f"{each['violation_rate'][-1]:.0%}"] for constraint, each in rates]
    printer.line(f"\nA call of {name} costs {number(found['costs'][0], 3)}.")
    printer.table([name, "violated"], rows)
