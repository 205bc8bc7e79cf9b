"""The method's own view: the reliability under `chance`, and the steps of `trust-region`."""

import numpy as np

from mfray.methods.search.options import Auto
from mfray.methods.sweep.options import Sweep
from mfray.methods.trust_region.options import TrustRegion
from mfray.report import drawing
from mfray.report.blocks import Block, Section, Table, Tag, Text, counted, percent
from mfray.report.snapshot import Snapshot
from mfray.results.printing import number

_MOST_STEPS = 200  # in the table
_RATIOS = (-1.0, 2.0)


def section(run: Snapshot) -> Section | None:
    """The section on reliability or on the trust region's steps, if the run has either."""
    if run.problem.uncertain and not isinstance(run.study.method, Sweep):
        return Section("Reliability", _reliability(run))
    is_auto = isinstance(run.study.method, Auto)
    if isinstance(run.study.method, TrustRegion) or (is_auto and run.method_log):
        return Section("The trust region's steps", _steps(run))
    return None


def _reliability(run: Snapshot) -> list[Block]:
    reliability, problem = run.result.reliability, run.problem
    words = "Reliability is the chance that all constraints hold as the uncertain inputs scatter."
    if not problem.constraints:
        words = "Without constraints, reliability is the chance that the simulators answer."
    blocks: list[Block] = [Text(words)]
    if reliability and run.method_log:
        words += " The chart follows the design that the method recommended at each moment."
        blocks = [Text(words), _reliability_chart(run)]
    rows = []
    for name, each in problem.uncertain.items():
        parameters = ", ".join(f"{key} = {number(value)}" for key, value in each.parameters.items())
        usual = " to ".join(number(float(end), 4) for end in each.quantiles([0.025, 0.975]))
        rows.append([name, each.distribution, parameters, usual])
    header = ["uncertain input", "distribution", "parameters", "95% of values"]
    return [*blocks, Table(header, rows, words=header[1:3])]


def _reliability_chart(run: Snapshot) -> Block:
    log, required = run.method_log, run.problem.reliability
    keys = ("cost", "estimate", "low", "high")
    cost, estimate, low, high = np.array([[entry[key] for key in keys] for entry in log]).T
    sampled = np.array([entry["source"] == "simulator" for entry in log])
    (axes,) = drawing.panels(3.2)
    # The model's word stands until the next entry.
    model = np.flatnonzero(~sampled)
    x, rows = np.r_[cost[model], run.result.cost], np.r_[model, model[-1:]]
    if len(model):
        band = axes.fill_between(x, 100 * low[rows], 100 * high[rows], step="post", linewidth=0)
        band.set(color=drawing.BLUE, alpha=0.18, label="95% interval")
        band.set_rasterized(len(x) > drawing.MOST_SHAPES)
        axes.step(x, 100 * estimate[rows], where="post", color=drawing.BLUE, label="by the model")
    if sampled.any():
        errors = 100 * np.abs(np.array([low, high]) - estimate)[:, sampled]
        place = cost[sampled], 100 * estimate[sampled]
        axes.errorbar(*place, errors, fmt="o", color=drawing.GREEN, label="by fresh samples")
    if required:
        name = f"required: {percent(required)}"
        axes.axhline(100 * required, color=drawing.RED, linestyle="--", linewidth=1, label=name)
    floor = min(np.quantile(low, 0.2), low[-1], 2 * (required or 1) - 1, 0.99)
    axes.set(xlabel=run.cost_label, ylabel="reliability (%)")
    axes.set(xlim=drawing.padded(0, run.result.cost), ylim=drawing.padded(100 * max(floor, 0), 100))
    return drawing.chart([axes], "The reliability of the recommended design against cost")


def _steps(run: Snapshot) -> list[Block]:
    if not (log := run.method_log):
        return [Text("The run has no record of a step.")]
    accepted = np.array([entry["accepted"] for entry in log])
    keys = ("radius", "length", "ratio")
    radius, length, ratio = (drawing.plottable(entry[key] for entry in log) for key in keys)
    x = np.arange(1.0, len(log) + 1)
    sizes, ratios = axes = drawing.panels(3.2, 2)
    sizes.step(x, radius, where="mid", color=drawing.GREY, label="radius of the region")
    ratios.axhline(1, color=drawing.GREY, linewidth=0.8)
    # A step that gave no ratio did as badly as any.
    clipped = np.clip(np.nan_to_num(ratio, nan=_RATIOS[0]), *_RATIOS)
    kinds = (accepted, drawing.BLUE, "accepted"), (~accepted, drawing.ORANGE, "rejected")
    for chosen, colour, name in kinds:
        drawing.dots(sizes, x[chosen], length[chosen], colour, name)
        drawing.dots(ratios, x[chosen], clipped[chosen], colour, name)
    sizes.set_ylim(max(min(length.min(), radius.min()), 1e-16) / 2, 2 * radius.max())
    drawing.logarithmic(sizes)
    sizes.set(xlabel="step", ylabel="length, as a share of the range")
    ratios.set(xlabel="step", ylabel="true gain over predicted gain", ylim=drawing.padded(*_RATIOS))
    for each in axes:
        each.xaxis.set_major_locator(drawing.whole_ticks())
    words = (
        f"The method tried {counted(len(log), 'step')} and accepted {accepted.sum():,}. "
        "A ratio near 1 means that the surrogate predicted the truth well. "
        "Ratios beyond the scale are drawn at its ends."
    )
    return [Text(words), drawing.chart(axes, "The length and ratio of each step"), _table(run)]


def _table(run: Snapshot) -> Table:
    log, objective, rows = run.method_log, run.problem.objective, []
    for count, entry in list(enumerate(log, 1))[-_MOST_STEPS:]:
        point = run.history.point(entry["point"])
        truth = [point.values[objective], number(point.violation, 3)] if point.verified else "--"
        sizes = [number(entry[key], 3) for key in ("radius", "length", "ratio")]
        tag = Tag("accepted", "met") if entry["accepted"] else Tag("rejected", "active")
        rows.append([count, point.number, *truth, *sizes, tag])
    header = ["step", "point", objective, "violation", "radius", "length", "ratio", ""]
    folded = "Every step" if len(rows) == len(log) else f"The last {len(rows)} steps"
    return Table(header, rows, [""], folded)
