"""Which variables matter, slices through the best design, and what each active limit costs."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any, Self

from mfray.errors import InputError, advice, shown
from mfray.explain.explanation import Explanation, explain
from mfray.explain.sensitivity import STEP
from mfray.problem.fit import MISFIT
from mfray.report import drawing, parameters
from mfray.report.blocks import Block, Chart, Section, Table, Text
from mfray.report.snapshot import Snapshot
from mfray.results.printing import AnyPrinter, Printable, listed, number

_MOST_OUTPUTS, _SLICED_OUTPUTS = 8, 3


class Explained(Printable, Explanation):
    """Which variables matter, and what each active limit costs. It prints as `mfray explain` does.

    Attributes:
        importance: By output, each variable's total Sobol index over the whole box.
        sensitivity: For other outputs, their change at the best design per 1 % of each range.
        fit: By output, R squared of predicting each point from the others.
        multipliers: By active constraint, the objective's gain per unit that its limit is relaxed.
        slices: By output and variable, `x`, `mean`, `low` and `high` through the best design.
        parameters: For a calibration, what fixes each parameter.
        withheld: Why a figure is None or absent.
    """

    _blocks: list[Block]

    @classmethod
    def of(cls, run: Snapshot) -> Self:
        """The explanation of all outputs of a run."""
        found = cls(**vars(explain(run.history, run.best, result=run.result)))
        found._blocks = [*blocks_of(found, run)]
        return found

    def __getitem__(self, key: str) -> Any:
        return self.as_json()[key]

    def as_json(self) -> dict[str, Any]:
        """The attributes as plain data, as `mfray explain --json` has them."""
        return asdict(self)

    def print_to(self, printer: AnyPrinter) -> None:
        """Print the words and the tables."""
        for block in self._blocks:
            if isinstance(block, Table):
                printer.table(block.header, block.rows)
            elif isinstance(block, Text):
                printer.line("\n" + block.text)
        for remark in self.remarks:
            printer.line("\n" + remark)


def section(run: Snapshot) -> Section | None:
    """The section on what matters, once there are points enough to try."""
    has_errors = (run.result.calibration or {}).get("jacobian_error") is not None
    designs = len(run.verified) + sum(
        run.history.usage[s].answers for s in run.problem.restart_stages
    )
    if designs < 2 * len(run.problem.variables) + 6 and not has_errors:
        return None
    found = explain(run.history, run.best, _MOST_OUTPUTS, run.result)
    blocks = [*blocks_of(found, run)]
    if found.slices:
        words = f"A slice moves one variable of the {_centre(run)}. It has the model's 95 % band."
        blocks += [
            Text(words),
            *(_slices(found, name, run) for name in [*found.slices][:_SLICED_OUTPUTS]),
        ]
    return Section("What matters", blocks)


def slice_blocks(run: Snapshot, output: str | None) -> list[Block]:
    """The slices of one output, by default the first that has any. Or why there are none."""
    if output is not None and output not in run.problem.outputs:
        raise InputError(
            f"found {shown(output)}. {advice(output, run.problem.outputs)}", ["output"]
        )
    if run.best is None:
        return [Text("Slices pass through the best evaluated design, and the run has none.")]
    found = explain(run.history, run.best, _MOST_OUTPUTS, run.result, only=output)
    for name in found.slices:
        return [_slices(found, name, run)]
    reasons = [f"{name}: {why}" for name, why in found.withheld.items() if output in (None, name)]
    return [Text(reasons[0] if reasons else 'The output has no model. For a fit, plot "fit".')]


def blocks_of(found: Explanation, run: Snapshot) -> Iterator[Block]:
    """The words and the tables."""
    if found.parameters is not None:
        yield from parameters.blocks_of(found.parameters, run.problem)
    elif run.problem.is_calibration:
        yield Text("There is no fit yet, so nothing is known of its parameters.")
    # The parameters' tables stand for the misfit.
    left_out = [MISFIT] if run.problem.is_calibration else []
    modelled = {name: fit for name, fit in found.fit.items() if name not in left_out}
    yield from _whole_shares(found, modelled)
    yield from _sensitivity(found.sensitivity, run)
    reasons = defaultdict(list)
    for name, reason in found.withheld.items():
        if name not in left_out:
            figures = "shares over the whole ranges" if name in modelled else "figures"
            reasons[figures, reason].append("the limits' prices" if name == "multipliers" else name)
    for (figures, reason), names in reasons.items():
        yield Text(f"No {figures} for {listed(names)}. {reason}")
    if priced := [
        [name, number(each, 3)] for name, each in found.multipliers.items() if each is not None
    ]:
        yield Text(
            f"Relaxing an active limit by one unit would improve {run.problem.objective} by about:"
        )
        yield Table(["limit", "gain per unit"], priced)


def _whole_shares(found: Explanation, modelled: dict[str, float | None]) -> Iterator[Block]:
    if shares := {name: each for name in modelled if (each := found.importance[name])}:
        yield Text(
            f"From {found.points} well-separated points. A variable's figure is the share of an "
            "output's variation over the whole ranges that would vanish if it were fixed. The fit "
            "is the share that the model predicts of points that it has not seen."
        )
        fits = (f"{modelled[name]:.1%}" for name in shares)
        variables = next(iter(shares.values()))
        rows = [[name, *(f"{each[name]:.0%}" for each in shares.values())] for name in variables]
        yield Table(["variable", *shares], [*rows, ["(fit)", *fits]])


def _sensitivity(changes: dict[str, dict[str, float | None]], run: Snapshot) -> Iterator[Block]:
    if not changes:
        return
    yield Text(
        f"At the {_centre(run)}, raising one variable by {STEP:.0%} of its range would change the "
        "outputs by about the following. A dash means that the designs nearby do not show it."
    )
    varied = [name for name in run.problem.variables if any(name in e for e in changes.values())]
    columns = [[_change(each, name) for name in varied] for each in changes.values()]
    yield Table(["variable", *changes], [[*row] for row in zip(varied, *columns, strict=True)])


def _change(changes: dict[str, float | None], name: str) -> str:
    """To the third digit of the output's largest change, since the next ones are error."""
    if (change := changes.get(name, 0.0)) is None:
        return "-"
    largest = max(abs(each or 0) for each in changes.values())
    rounded = round(change, 2 - math.floor(math.log10(largest)))
    return f"{rounded:+.3g}" if rounded else "0"


def _centre(run: Snapshot) -> str:
    return "best design" if run.best and run.best.feasible else "least infeasible point"


def _slices(found: Explanation, name: str, run: Snapshot) -> Chart:
    best: Any = run.best
    axes = drawing.panels(2.0, len(found.slices[name]), sharey=True)
    for each, (variable, curve) in zip(axes, found.slices[name].items(), strict=True):
        x, own = curve["x"], best.x[variable]
        if run.problem.variables[variable].type == "choice":
            x, own = [*map(drawing.label, x)], drawing.label(own)
        elif getattr(run.problem.variables[variable], "scale", None) == "log":
            each.set_xscale("log")
            each.xaxis.set_major_formatter("{x:g}")
            each.xaxis.set_minor_formatter("")
        low, high = map(drawing.plottable, (curve["low"], curve["high"]))
        each.fill_between(x, low, high, color=drawing.BLUE, alpha=0.15, linewidth=0)
        each.plot(x, drawing.plottable(curve["mean"]), color=drawing.BLUE)
        each.plot([own], drawing.plottable([best.values.get(name)]), "o", color=drawing.ORANGE)
        each.set_xlabel(drawing.label(variable, 18))
    axes[0].set_ylabel(drawing.label(name, 18))
    return drawing.chart(axes, f"Slices of {name} through the {_centre(run)}")
