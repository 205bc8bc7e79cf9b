"""Which variables matter, slices through the best design, and what each active limit costs."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any, Self

from mfray.errors import InputError, advice, shown
from mfray.explain.explanation import Explanation, explain
from mfray.problem.fit import MISFIT
from mfray.report import drawing, parameters
from mfray.report.blocks import Block, Chart, Section, Table, Text, listed
from mfray.report.snapshot import Snapshot
from mfray.results.printing import AnyPrinter, Printable, number

_MOST_OUTPUTS, _SLICED_OUTPUTS = 8, 3


class Explained(Printable, Explanation):
    """Which variables matter, and what each active limit costs. It prints as `mfray explain` does.

    Attributes:
        importance: By output, each variable's total Sobol index over the whole box.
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
    if len(run.verified) < 2 * len(run.problem.variables) + 6 and not has_errors:
        return None
    found = explain(run.history, run.best, _MOST_OUTPUTS, run.result)
    blocks = [*blocks_of(found, run)]
    if found.slices:
        words = f"A slice moves one variable of the {_centre(run)}. The band is the model's error."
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
    left_out = [MISFIT] * run.problem.is_calibration  # the parameters' tables stand for it
    modelled = {name: fit for name, fit in found.fit.items() if name not in left_out}
    if modelled or not left_out:
        yield from _shares(found, modelled)
    reasons = defaultdict(list)
    for name, reason in found.withheld.items():
        if name not in left_out:
            reasons[reason].append("the limits' prices" if name == "multipliers" else name)
    for reason, names in reasons.items():
        yield Text(f"No figures for {listed(names)}. {reason}")
    if priced := [
        [name, number(each, 3)] for name, each in found.multipliers.items() if each is not None
    ]:
        yield Text(
            f"Relaxing an active limit by one unit would improve {run.problem.objective} by about:"
        )
        yield Table(["limit", "gain per unit"], priced)


def _shares(found: Explanation, modelled: dict[str, float | None]) -> Iterator[Block]:
    yield Text(
        f"From {found.points} well-separated points. A variable's figure is the share of an "
        "output's variation over the whole ranges that would vanish if it were fixed. The fit is "
        "the share that the model predicts of points that it has not seen."
    )
    shares = {name: found.importance[name] or {} for name in modelled}
    variables = dict.fromkeys(name for each in shares.values() for name in each)
    rows = [
        [name, *(f"{each[name]:.0%}" if each else None for each in shares.values())]
        for name in variables
    ]
    fits = [None if fit is None else f"{max(fit, 0):.1%}" for fit in modelled.values()]
    if any(fits):
        yield Table(["variable", *shares], [*rows, ["(fit)", *fits]])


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
