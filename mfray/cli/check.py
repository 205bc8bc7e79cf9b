"""mfray check"""

import argparse
import contextlib
import shutil
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, TextIO

from mfray.cli import flags, iterative
from mfray.cli.launching import hint_from, launch_with_flags, study_from, without_fit_remarks
from mfray.cli.reply import Reply
from mfray.engine.history import replay
from mfray.engine.metadata import RunMetadata
from mfray.errors import InputError
from mfray.preflight import dry_run
from mfray.preflight.findings import SetupFindings, measured_vectors, unknown_placeholders
from mfray.problem.fit import MISFIT
from mfray.problem.problem import Problem
from mfray.queues import trial
from mfray.results.printing import Printer, at_fidelity, number, sanitised, show_log
from mfray.results.result import Result
from mfray.run import launching
from mfray.solver.loop import Watcher
from mfray.storage.folder import RunFolder
from mfray.study.command_validation import warnings_about
from mfray.study.study import Study

_MOST_LISTED = 40  # of an FMU's variables of one kind
_KINDS = {
    "deterministic": "gives the same numbers whatever the seed",
    "seeded": "gives the same numbers for the same seed, and others for another",
    "random": "gives other numbers each time, even for the same seed",
    "unreliable": "answered once, and failed when it was called again",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of mfray check."""
    flags.add_study(parser)
    flags.add_launch(parser)


def check(options: argparse.Namespace) -> Reply:
    """Call each simulator once at each fidelity, in a temporary run, and report the findings."""
    given = study_from(options)
    study = dry_run.for_checking(given)
    problem = study.problem
    # A run's progress line speaks of a budget and a best point, which a check has not.
    quietly = argparse.Namespace(**vars(options) | {"warm_start": None, "quiet": True})
    with _temporary_run(study) as out:

        def work(launch_options: launching.LaunchOptions) -> Result:
            trial.check_queues(problem, study.here)
            trial.ask_schedulers(problem)
            watcher = _progress(len(problem.stages), quiet=options.quiet)
            watched = replace(launch_options, watcher=watcher, can_resume=False)
            return without_fit_remarks(launching.start(study, out, watched, dry_run.call_each_once))

        result, exit_code = launch_with_flags(quietly, options.study, work)
        if not result.message.startswith(dry_run.DONE):
            text = result.message if result.status == "error" else "The check was stopped."
            ending = {"status": result.status, "message": text}
            return Reply(lambda: ending, lambda file: Printer(file).line(text), max(exit_code, 3))
        with RunFolder(out).reading() as journal:
            sources = RunMetadata(journal).conclusions["sources"]
            history = replay(journal, problem)
            found = SetupFindings(history, study.here, sources)
    if found.faults:
        found.faults[-1] += hint_from(options)
    other_notes = [note for note in result.notes if not note.startswith("In evaluation")]
    report = {
        "status": "error" if found.faults else "done",
        "message": " ".join(found.faults) or "Every simulator answers at every fidelity.",
        "x": found.point and problem.shown(found.point.x),
        "simulators": found.simulators,
        "disagreements": found.disagreements,
        "notes": [
            *warnings_about(given),
            *unknown_placeholders(given.problem),
            *found.warnings,
            *_about_noise(found, given),
            *other_notes,
        ],
        "noise": found.noise,
        **({"fit": found.fit} if problem.fit else {}),
        **_fmus(study),
        **iterative.findings(history),
        "evaluations": result.evaluations,
        "cost": result.cost,
        "seconds": result.seconds,
        "seed": result.seed,
    }
    exit_code = 3 if found.faults else 0
    return Reply(lambda: report, lambda file: _show(report, found.faults, problem, file), exit_code)


@contextlib.contextmanager
def _temporary_run(study: Study) -> Iterator[Path]:
    """Where jobs need it, it is beside the study, which their nodes must see anyway."""
    stages = study.problem.stages
    is_shared = study.problem.queued_stages or any(
        study.problem.resources_of(s).nodes > 1 for s in stages
    )
    try:
        scratch = (
            tempfile.mkdtemp(prefix=".mfray-check-", dir=study.here)
            if is_shared
            else tempfile.mkdtemp(prefix="mfray-check-")
        )
    except OSError as error:
        raise InputError(f"cannot make a folder for the check: {error}.") from None
    try:
        yield Path(scratch, "run")
    finally:
        if RunFolder(out := Path(scratch, "run")).jobs_path.exists():
            print(
                f"mfray: warning: Jobs may be left. mfray stop {out} cancels them.", file=sys.stderr
            )
        else:
            shutil.rmtree(scratch, ignore_errors=True)


def _fmus(study: Study) -> dict[str, Any]:
    if not any(simulator.fmu for simulator in study.problem.simulators.values()):
        return {}
    from mfray.study.fmu_validation import FmuValidator  # FMPy is an extra

    return {"fmus": FmuValidator(study.problem, study.here).summaries()}


def _about_noise(found: SetupFindings, study: Study) -> Iterator[str]:
    for name, kind in found.noise.items():
        noisy = study.problem.layout.declared["simulators"][name].noisy
        if kind == "unreliable":
            yield f"{name} {_KINDS[kind]}. Consider retries."
        elif kind == "deterministic":
            if noisy:
                yield f"{name} is declared noisy, but {_KINDS[kind]} here. Does it use the seed?"
        elif noisy or study.problem.uncertain:
            continue
        elif noisy is None:
            one_path = (
                ", or noisy = false if one seed's answer is meant" if kind == "seeded" else ""
            )
            yield (
                f"{name} {_KINDS[kind]}. A run spends one call on finding that out. To spare it, "
                f"give noisy = true{one_path}."
            )
        elif kind == "random":  # with noisy = false, a seeded one is meant for one sample path
            yield (
                f"{name} has noisy = false, but {_KINDS[kind]}. Remove that key, or the answer "
                "may be a lucky one."
            )


def _progress(calls: int, *, quiet: bool) -> Watcher:
    seen: set[tuple[str, int]] = set()
    warned: set[str] = set()

    def watch(result: Result) -> bool:
        for note in result.notes:
            # Why a job waits cannot be left for the report, which may never come.
            if note.startswith("Queue ") and note not in warned:
                warned.add(note)
                print(f"mfray: warning: {sanitised(note)}", file=sys.stderr)
        for name, levels in () if quiet else result.simulators.items():
            for level, used in enumerate(levels):
                if used["evaluations"] and (name, level) not in seen:
                    seen.add((name, level))
                    at = at_fidelity(used["fidelity"])
                    print(f"called {name}{at} ({len(seen)} of {calls})", file=sys.stderr)
        return False

    return watch


def _show(report: dict[str, Any], faults: list[str], problem: Problem, file: TextIO) -> None:
    printer = Printer(file)
    for line in faults or [report["message"]]:
        printer.line(line, style="bold")
    printer.table(["input", "value"], [(n, number(v, 10)) for n, v in (report["x"] or {}).items()])
    for name, fmu in report.get("fmus", {}).items():
        _show_fmu(name, fmu, printer)
    for name, calls in report["simulators"].items():
        if calls:
            _show_calls(name, calls, problem, printer)
    if report.get("fit"):
        _show_fit(report["fit"], printer)
    rows = []
    for each in report["disagreements"]:
        values = [each[key] for key in ("output", "fidelity", "value", "true_value")]
        error = "-" if (share := each["relative_error"]) is None else f"{100 * share:+.3g}%"
        crosses = "on the other side of its limit" if each["changes_feasibility"] else ""
        rows.append([*values, error, crosses])
    printer.table(["disagreement", "fidelity", "value", "true value", "off by", ""], rows)
    iterative.show(report, printer)
    for name, calls in report["simulators"].items():
        required, shown = problem.required[name], set()
        for call in calls:
            lacks_output = any(call["outputs"][output] is None for output in required)
            if (call["error"] or lacks_output) and call["log"] not in shown:
                shown.add(call["log"])
                at = at_fidelity(call["fidelity"])
                show_log(f"The end of the output of {name}{at}:", call["log"], file)
    if noise := [f"{name} is {kind}: it {_KINDS[kind]}." for name, kind in report["noise"].items()]:
        printer.line("\n" + "\n".join(noise))
    if warnings := [f"Warning: {note}" for note in report["notes"]]:
        printer.line("\n" + "\n".join(warnings), style="yellow")


def _show_fmu(name: str, fmu: dict[str, Any], printer: Printer) -> None:
    interfaces = " and ".join(fmu["interfaces"])
    printer.line(f"\n{name} is {fmu['file']}: FMI {fmu['fmi_version']}, for {interfaces}.")
    for kind in ("parameters", "inputs", "outputs"):
        listed = fmu[kind][:_MOST_LISTED]
        rows = [[sanitised(value or "") for value in each.values()] for each in listed]
        printer.table([kind, "type", "start", "unit", ""], rows)
        if more := len(fmu[kind]) - len(listed):
            printer.line(f"It has {more} more, which --json lists.")


def _show_fit(fit: dict[str, Any], printer: Printer) -> None:
    def span(ends: list[float] | None) -> str | None:
        return " to ".join(dict.fromkeys(number(end, 4) for end in ends)) if ends else None

    rows = [
        [
            key,
            own["measurements"],
            span(own["measured"]),
            span(own["simulated"]),
            own["rms_residual"],
        ]
        for key, own in fit["outputs"].items()
    ]
    printer.table(["fit", "measurements", "measured", "simulated", "rms residual"], rows)
    if fit[MISFIT] is not None:
        printer.line(f"The misfit at this point is {number(fit[MISFIT])}.")


def _brief(values: list[float | None]) -> str:
    if len(values) <= 3:
        return ", ".join(map(number, values))
    return f"{number(values[0], 4)}, {number(values[1], 4)}, ..., {number(values[-1], 4)}"


def _show_calls(name: str, calls: list[dict[str, Any]], problem: Problem, printer: Printer) -> None:
    limits = {output: limit.describe() for output, limit in problem.constraints.items()}
    limits = {
        n: "minimize" if sign > 0 else "maximize" for n, sign in problem.signs.items()
    } | limits
    vector_of, by_title = measured_vectors(problem), dict[str, list[str]]()
    for output in problem.outputs_of[name]:
        by_title.setdefault(vector_of.get(output, output), []).append(output)
    rows = [
        [
            title,
            *(_brief([call["outputs"][n] for n in own]) for call in calls),
            limits.get(own[0], ""),
        ]
        for title, own in by_title.items()
    ]
    rows.append(["(status)", *(call["status"] for call in calls), ""])
    rows.append(["(seconds)", *(number(call["seconds"], 3) for call in calls), ""])
    if problem.has_declared_costs:
        rows.append(["(declared cost)", *(call["cost"] for call in calls), ""])
    levels = ("value" if each["fidelity"] is None else f"at {each['fidelity']}" for each in calls)
    printer.table([name, *levels, ""], rows)
    for output, source in calls[-1]["sources"].items():
        printer.line(f"{output} is from {sanitised(source)}")
    for call in calls:
        for each in call["patterns"]:
            match = each["match"] or f"nothing in {each['file'] or 'its output'}"
            text = (
                f"{each['key']} '{each['pattern']}'{at_fidelity(call['fidelity'])} matched {match}"
            )
            printer.line(sanitised(text))
