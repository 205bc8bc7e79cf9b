"""What mfray check and mfray pilot say of restarts and of followed simulators."""

from typing import Any

from mfray.engine.history import History
from mfray.preflight import iterative
from mfray.results.printing import Printer, number, sanitised

_MOST_OUTPUTS = 20


def findings(history: History) -> dict[str, Any]:
    """The keys of the JSON, for a study that has either."""
    problem, found = history.problem, {}
    if problem.restart_stages:
        found["restarts"] = iterative.restarts_in(history)
    if any(simulator.progress for simulator in problem.simulators.values()):
        found["following"] = iterative.reports_in(history)
    return found


def show(report: dict[str, Any], printer: Printer) -> None:
    """Those keys in words."""
    for each in report.get("restarts", ()):
        _show_restarts(each, printer)
    rows = [
        [
            each["simulator"],
            each["fidelity"],
            f"{1 - each['cost_share']:.0%}",
            "-" if each["ruled_out"] is None else f"{each['ruled_out']:.0%}",
            "-" if each["saving"] is None else f"{each['saving']:.3g} times",
        ]
        for each in report.get("following", ())
    ]
    printer.table(["followed", "report", "a stop there saves", "samples stopped", "cheaper"], rows)


def _show_restarts(found: dict[str, Any], printer: Printer) -> None:
    name = found["simulator"]
    printer.line("")
    if found["saving"]:
        printer.line(
            f"A restart of {name} costs {number(found['cost'], 3)}, and a run from scratch "
            f"{number(found['cost_from_scratch'], 3)}: {found['saving']:.3g} times as much."
        )
    if found["failed"]:
        printer.line(
            f"Restarts of {name} have failed at {found['failed']} of {found['restarts']} points "
            f"that work from scratch: {sanitised(found['error']).rstrip('.')}."
        )
    if found["fault"]:
        printer.line(f"A run would give them up, since {found['fault']}.")
    rows = [
        [
            output,
            *(each[key] for key in ("donor", "restarted", "true_value")),
            "-" if each["relative_error"] is None else f"{100 * each['relative_error']:+.3g}%",
            "-" if each["share"] is None else f"{each['share']:.0%}",
        ]
        for output, each in list(found["outputs"].items())[:_MOST_OUTPUTS]
    ]
    title = "restart" if found["restarts"] == 1 else f"worst of {found['restarts']} restarts"
    printer.table([title, "donor", "restarted", "true value", "off by", "change made"], rows)
