"""The closing summary of a run."""

import shlex
import textwrap
from collections.abc import Iterator
from typing import Any

from mfray.results.fields import ResultFields
from mfray.results.fit_figures import interval_of
from mfray.results.optima import count_in_words
from mfray.results.printing import AnyPrinter, at_fidelity, duration, limited, number, sanitised

_ALONG_THE_FRONT, _VARIABLES_BESIDE = 4, 6
_MOST_OPTIMA = 5
_CORRELATED = 0.9  # from which a parameter's row names the other
CAUSES = {
    "a_priori": "violated a priori",
    "constraint": "violated",
    "objective": "cannot win",
    "failure": "failed",
    "screened": "only screened",
    "obsolete": "obsolete",
}


def print_summary(result: ResultFields, printer: AnyPrinter, *, in_python: bool = False) -> None:
    """Print the answer, its cost, the interruptions, the failures and the warnings."""
    printer.line(result.message, style="bold")
    if result.x is not None:
        if result.front:
            _show_front(result, result.front, printer)
        printer.line(_headline(result))
        if result.calibration:
            _show_fit(result.calibration, printer)
        else:
            printer.table(["variable", "value"], [(n, number(v, 10)) for n, v in result.x.items()])
        _show_constraints(result, printer)
        _show_optima(result.optima or [], printer)
    rows = [
        [
            name,
            _fidelity(use, levels),
            use["evaluations"],
            use["cost"],
            share_of_cost(use["cost"], result),
        ]
        for name, levels in result.simulators.items()
        for use in levels
    ]
    printer.table(["simulator", "fidelity", "evaluations", "cost", "share"], rows)
    rows = []
    for each in result.interruptions:
        output = None if each["cause"] in ("screened", "obsolete") else each["output"]
        rows.append([output, each["fidelity"], CAUSES[each["cause"]], each["points"]])
    printer.table(["interrupted by", "fidelity", "because", "points"], rows)
    rows = []
    for each in result.policy.get("fidelities", []):
        exact, corrected = (", ".join(each[key]) or None for key in ("exact", "corrected"))
        if exact or corrected:
            rows.append([each["simulator"], each["fidelity"], exact, corrected])
    printer.table(["simulator", "fidelity", "exact for", "good after correction for"], rows)
    rows = [
        [j["evaluation"], j["queue"], j["id"], j["state"], duration(j["wait"])] for j in result.jobs
    ]
    printer.table(["evaluation", "queue", "job", "state", "wait"], rows)
    if result.status != "running" and any(
        j["state"] not in ("ended", "cancelled") for j in result.jobs
    ):
        printer.line("These jobs go on. mfray resume takes them up, and mfray stop cancels them.")
    printer.line("\n" + _totals(result))
    if result.choice:
        printer.line(f"The method was {result.choice}")
    for remark in remarks_on_cost(result):
        printer.line(remark)
    if result.status != "error":  # whose message has the cause
        for failure in result.failures:
            printer.line(_about(failure, result.run), style="yellow")
    for note in result.notes:
        printer.line(f"Warning: {note}", style="yellow")
    place = f"Run folder: {result.run}" if result.run else "The run has no folder"
    printer.line(f"{place} (seed {result.seed})")
    if result.outlook:
        printer.line(result.outlook)
    for step in _next_steps(result, in_python=in_python):
        printer.line(step)


def _fidelity(use: dict[str, Any], levels: list[dict[str, Any]]) -> Any:
    """One without a name has company only if its simulator restarts."""
    return "from scratch" if use["fidelity"] is None and len(levels) > 1 else use["fidelity"]


def _next_steps(result: ResultFields, *, in_python: bool) -> Iterator[str]:
    """A run without a folder is out of the commands' reach."""
    run = shlex.quote(result.run)
    if result.status not in ("running", "error") and result.success:
        if in_python or not result.run:
            yield "For more, see this result's explain(), plot(), predict(x) and report(path)."
        else:
            yield f"For what matters, see mfray explain {run}. For charts, mfray report {run}."
    if result.status == "budget" and result.run:
        if in_python:
            yield "To go on, call mfray.resume(result, budget) with a larger budget."
        else:
            yield "To go on, give mfray resume a larger budget with --set budget.KEY=VALUE."


def _about(failure: dict[str, Any], run: str) -> str:
    count, latest, fidelity = failure["evaluations"], failure["latest"], failure["fidelity"]
    cause, log = (textwrap.shorten(sanitised(failure[key]), 200) for key in ("error", "log"))
    stage = f"{failure['simulator']}{at_fidelity(fidelity)}"
    times = "once," if count == 1 else f"{count} times, last"
    output = f'Its output ends with "{log}". ' if log and log != cause else ""
    text = f"{stage} failed {times} in evaluation {latest}: {cause.rstrip('.')}."
    more = f"See mfray show {shlex.quote(run)} {latest}" if run else ""
    return f"{text} {output}{more}".strip()


def _totals(result: ResultFields) -> str:
    return (
        f"{result.points} points ({result.interrupted} interrupted), {result.evaluations} "
        f"evaluations ({result.cancelled} cancelled, {result.failed} failed), "
        f"cost {number(result.cost)}, {duration(result.seconds)}."
    )


def remarks_on_cost(result: ResultFields) -> Iterator[str]:
    """Sentences on what the pilot and the audits took, and what interruption saved."""
    if result.pilot_cost:
        share = share_of_cost(result.pilot_cost, result)
        yield f"The Latin hypercube study took {number(result.pilot_cost)} of that ({share})."
    if saving := result.estimated_saving:
        verb = "saved" if saving > 0 else "wasted"
        yield f"Interruption {verb} an estimated {number(abs(saving), 3)} of cost."
    if audits := result.policy.get("audits"):
        points = f"{audits} interrupted point{'s' * (audits > 1)}"
        cost, wrong = number(result.audit_cost, 3), result.policy["wrong_interruptions"]
        yield f"Audits verified {points} for {cost}, and found {wrong} wrongly interrupted."


def _headline(result: ResultFields) -> str:
    if reliability := result.reliability:
        count = reliability.get("samples")
        return (
            f"Mean objective: {number(result.objective, 6)}. Reliability: "
            f"{reliability['estimate']:.2%}, with a 95 % interval from {reliability['low']:.2%} to "
            f"{reliability['high']:.2%}, by {f'{count} fresh samples' if count else 'the model'}."
        )
    if result.front:
        return "\nThe balanced design:"
    if result.confidence:
        if not (each := (result.intervals or {}).get(next(iter(result.objectives)))):
            return (
                f"Mean objective: {number(result.objective)}, which no fresh runs have confirmed."
            )
        return (
            f"Mean objective: {number(result.objective)}, with a {result.confidence:.0%} interval "
            f"from {number(each['low'])} to {number(each['high'])}, "
            f"by {each['samples']} fresh runs."
        )
    if result.success and result.calibration:
        return f"Least verified misfit: {number(result.objective, 8)}"
    if result.success:
        return f"Best verified objective: {number(result.objective, 8)}"
    if result.verified:
        return "The least infeasible point:"
    return "This point is not verified:"


def _show_fit(calibration: dict[str, Any], printer: AnyPrinter) -> None:
    """The parameters with their errors, and how each output's residuals compare with its sigma."""
    rows, outputs = [], calibration["outputs"]
    for name, each in calibration["parameters"].items():
        known = each["error"] is not None
        span = " to ".join(map(number, interval_of(each))) if known else None
        remark = _remark_on(name, calibration)
        rows.append([name, number(each["value"], 10), number(each["error"], 3), span, remark])
    interval = f"{100 * calibration['confidence']:g}% interval"
    printer.table(["parameter", "value", "standard error", interval, ""], rows)
    rows = [
        [key, each["measurements"], *(number(each[k], 3) for k in ("rms", "sigma")), how]
        for key, each in outputs.items()
        for how in ["estimated" if each["is_estimated"] else "given"]
    ]
    printer.table(["fitted", "measurements", "rms residual", "sigma", ""], rows)
    robust = {key: each["outliers"] for key, each in outputs.items() if each["loss"] != "squares"}
    for key, places in robust.items():
        if places:
            where = textwrap.shorten(number(places), 80, placeholder=" ...")
            printer.line(f"\nThe loss of {key} gives little weight to outliers at {where}.")
    if not (robust or all(each["is_estimated"] for each in outputs.values())):
        chi_square, left = number(calibration["chi_square"]), calibration["degrees_of_freedom"]
        printer.line(f"\nChi squared is {chi_square}, with {left} degrees of freedom.")


def _remark_on(name: str, calibration: dict[str, Any]) -> str:
    """What matters most about a parameter, if anything."""
    if name in calibration["undetermined"]:
        return "undetermined"
    if name in calibration["on_bounds"]:
        return "on a bound"
    if name in calibration["held"]:
        return "held for the errors"
    others = {n: r for n, r in calibration["correlation"].get(name, {}).items() if n != name}
    twin = max(others, key=lambda other: abs(others[other]), default=None)
    return f"{others[twin]:+.3f} with {twin}" if twin and abs(others[twin]) > _CORRELATED else ""


def _show_optima(optima: list[dict[str, Any]], printer: AnyPrinter) -> None:
    """The best few, if there are several, with the variables if those are few too."""
    if len(optima) < 2:
        return
    shown = optima[:_MOST_OPTIMA]
    variables = [*dict.fromkeys(name for each in shown for name in each["x"])]
    is_plain = not any(isinstance(v, list) for each in shown for v in each["x"].values())
    variables = variables if is_plain and len(variables) <= _VARIABLES_BESIDE else []
    printer.line(f"\n{count_in_words(optima)}")
    rows = [
        [
            "the answer" if at == 1 else f"{at}" if each["verified"] else f"{at}*",
            *(each[key] for key in ("objective", "descents")),
            *map(each["x"].get, variables),
        ]
        for at, each in enumerate(shown, 1)
    ]
    printer.table(["optimum", "objective", "descents", *variables], rows)


def _show_front(result: ResultFields, front: list[dict[str, Any]], printer: AnyPrinter) -> None:
    """Its ends, the balanced design, and some on the way."""
    every = max(len(front) // _ALONG_THE_FRONT, 1)
    names: dict[int, list[str]] = {at: [] for at in range(every // 2, len(front), every)}
    for name, goal in result.objectives.items():
        values = [each["outputs"][name] for each in front]
        pick, word = (min, "least") if goal == "minimize" else (max, "most")
        names.setdefault(values.index(pick(values)), []).append(f"{word} {name}")
    names.setdefault([each["x"] for each in front].index(result.x), []).append("balanced")
    variables = [*dict.fromkeys(name for each in front for name in each["x"])]
    variables = variables if len(variables) <= _VARIABLES_BESIDE else []
    kind = "verified design" if result.verified else "design"
    count, run = f"{len(front)} {kind}{'s' * (len(front) > 1)}", shlex.quote(result.run)
    way = f"mfray export {run} --front" if result.run else "result.front"
    printer.line(f"The front has {count}. For all of them: {way}")
    rows = [
        [
            ", ".join(names[at]),
            *map(front[at]["outputs"].get, result.objectives),
            *map(front[at]["x"].get, variables),
        ]
        for at in sorted(names)
    ]
    printer.table(["design", *result.objectives, *variables], rows)


def _show_constraints(result: ResultFields, printer: AnyPrinter) -> None:
    entries = result.constraints.items()
    if result.reliability:
        chances = result.reliability["constraints"]
        rows = [
            [name, e["value"], e["limit"], f"{chances.get(e.get('governing', name), 1):.2%}"]
            for name, e in entries
        ]
        printer.table(["constraint", "mean", "limit", "holds"], rows)
        return
    header = ["constraint", "value", "limit", "margin"]
    rows = [[name, limited(e), e["limit"], number(e["margin"], 3)] for name, e in entries]
    if result.multipliers is not None:
        header.append("objective per unit of limit")
        for row, (name, entry) in zip(rows, entries, strict=True):
            row.append(number(result.multipliers.get(entry.get("governing", name)), 4))
    if intervals := result.intervals:
        header[1:2], spans = (
            ["mean", "interval"],
            [intervals.get(e.get("governing", n)) for n, e in entries],
        )
        for row, each in zip(rows, spans, strict=True):
            row.insert(2, each and f"{number(each['low'])} to {number(each['high'])}")
    if any("governing" in entry for _, entry in entries):
        header.append("governed by")
        rows = [[*row, e.get("governing")] for row, (_, e) in zip(rows, entries, strict=True)]
    verdicts = ("violated" if (entry["margin"] or 0) < 0 else "" for _, entry in entries)
    printer.table([*header, ""], [[*row, v] for row, v in zip(rows, verdicts, strict=True)])


def share_of_cost(cost: float, result: ResultFields) -> str:
    """A cost as a percentage of the run's."""
    return f"{cost / result.cost:.0%}" if result.cost else "-"
