"""Each output at its cheaper fidelities against its true value."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from mfray.errors import InputError, advice
from mfray.numerics import Array
from mfray.records import Stage
from mfray.report import design, drawing
from mfray.report.blocks import Block, Section, Table, Text, counted, percent
from mfray.report.snapshot import Snapshot
from mfray.results.printing import listed, number

_TITLE = "How far the cheap fidelities can be trusted"
_MOST_PANELS, _PANELS_PER_CHART, _COLUMNS = 54, 6, 3
_MOST_DOTS_IN_PANEL, _MOST_DOTS = 3000, 45_000
_LONG_TABLE = 16

Pairs = dict[Stage, Array]  # per cheap stage, rows of a true and a cheap value


def output_blocks(run: Snapshot, output: str | None) -> list[Block]:
    """The chart of one output's cheap against true values, or by default the section's own."""
    found = section(run, output)
    return found.blocks if found else [Text("No simulator has a cheap fidelity.")]


def section(run: Snapshot, only: str | None = None) -> Section | None:
    """The section on cheap against true values, if a simulator has a cheap fidelity."""
    if not any(simulator.last for simulator in run.problem.simulators.values()):
        return None
    if not (pairs := _pairs(run)):
        return Section(_TITLE, [Text("No point has values at both a cheap and the last fidelity.")])
    if only is not None:
        members = [only] if only in pairs else run.problem.layout.members.get(only, ())
        if not (chosen := {name: pairs[name] for name in members if name in pairs}):
            raise InputError(f"{only} has no pair of values. {advice(only, pairs)}", ["output"])
        pairs = chosen
    goals = set(run.problem.objectives).union(*run.problem.layout.parts.values())
    shown = sorted(pairs, key=lambda name: -1 if name in goals else _urgency(name, run))[
        :_MOST_PANELS
    ]
    most_dots = min(_MOST_DOTS_IN_PANEL, _MOST_DOTS // len(shown))
    charts, hidden = [], 0
    for first in range(0, len(shown), _PANELS_PER_CHART):
        names = shown[first : first + _PANELS_PER_CHART]
        rows = -(-len(names) // _COLUMNS)
        is_alone = only and len(shown) == 1
        axes = drawing.panels(4.5) if is_alone else drawing.panels(0.4 + 2.7 * rows, _COLUMNS, rows)
        for each, name in zip(axes, names, strict=False):
            hidden += _draw(each, name, pairs[name], run, most_dots)
        for unused in axes[len(names) :]:
            unused.set_axis_off()
        chart = drawing.chart(axes, "Cheap against true values")
        charts.append(replace(chart, folded=f"More: {listed(names)}") if first else chart)
    words = (
        "Each dot is a point that has both values. On the diagonal, the cheap fidelity is exact. "
        "A steady offset from it can be corrected, but scatter cannot."
    )
    if run.problem.layout.vectors.keys() & run.problem.fit.keys():
        words += " A fitted output has a dot for each of a point's values."
    if hidden:
        words += f" The scales leave out {counted(hidden, 'dot')} far from the others."
    if len(pairs) > len(shown):
        words += f" The charts have {len(shown)} of {len(pairs)} outputs, and the table has all."
    return Section(_TITLE, [Text(words), *charts, _table(pairs, run)])


def _pairs(run: Snapshot) -> dict[str, Pairs]:
    pairs: defaultdict[str, Pairs] = defaultdict(dict)
    for stage in run.problem.stages:
        simulator = run.problem.simulators[stage.simulator]
        if (last := Stage(stage.simulator, simulator.last)) == stage:
            continue
        points = [p for p in run.history.points if stage in p.readings and last in p.readings]
        points = [p for p in points if p.readings[stage] is not p.readings[last]]  # no restart ran
        both = [(point.readings[last].outputs, point.readings[stage].outputs) for point in points]
        for name, entries in _pooled(simulator.outputs, run).items():
            every = len(both) * len(entries) // _MOST_DOTS + 1 if len(entries) > 1 else 1
            rows = drawing.plottable(
                each.get(entry) for pair in both[::every] for entry in entries for each in pair
            )
            rows = rows.reshape(-1, 2)
            if len(rows := rows[np.isfinite(rows).all(axis=1)]):
                pairs[name][stage] = rows
    names = _pooled(run.problem.simulator_of, run)
    return {name: pairs[name] for name in names if name in pairs}


def _pooled(outputs: Iterable[str], run: Snapshot) -> dict[str, list[str]]:
    """Each output by its name, but all entries of a fitted one together, by case."""
    layout, pooled = run.problem.layout, defaultdict(list)
    fitted = {each.output for each in layout.fitted.values()}
    for name in outputs:
        bare, at, case = name.partition("@")
        stem = bare.rpartition("[")[0]
        pooled[stem + at + case if stem in fitted else name].append(name)
    return pooled


def _urgency(name: str, run: Snapshot) -> int:
    if name not in run.problem.constraints:
        return 3
    return 1 if design.state_of_output(name, run) in ("active", "violated") else 2


def _draw(axes: Axes, name: str, pairs: Pairs, run: Snapshot, most_dots: int) -> int:
    """Draw one output's panel, and return how many dots lie outside its scale."""
    every = np.vstack(list(pairs.values()))
    ranges = [drawing.usual_range(column) or (0.0, 0.0) for column in every.T]
    low, high = drawing.padded(float(np.min(ranges)), float(np.max(ranges)))
    axes.plot([low, high], [low, high], color=drawing.GREY, linewidth=0.8)
    if constraint := run.problem.constraints.get(name):
        for limit in {constraint.min, constraint.max, constraint.equals}:
            if limit is not None and low < limit < high:
                for line in (axes.axvline, axes.axhline):
                    line(limit, color=drawing.RED, linewidth=0.8, linestyle="--", label="limit")
    for stage, rows in pairs.items():
        true, cheap = rows[:: -(-len(every) // most_dots)].T
        colour = drawing.contrasting(stage.level, run.problem.simulators[stage.simulator].last)
        drawing.dots(axes, true, cheap, colour, drawing.label(run.name_of(stage)), len(every))
    axes.set(xlim=(low, high), ylim=(low, high), xlabel="true value", ylabel="cheap value")
    axes.set_title(drawing.label(name, 28))
    axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    return int(((every < low) | (every > high)).any(axis=1).sum())


def _table(pairs: dict[str, Pairs], run: Snapshot) -> Table:
    header = ["output", "fidelity", "points", "median error", "largest error", "same side of limit"]
    rows = [_row(name, stage, both, run) for name in pairs for stage, both in pairs[name].items()]
    folded = f"All {len(rows)} comparisons" if len(rows) > _LONG_TABLE else ""
    if not run.result.policy.get("fidelities"):
        return Table(header, [row[:-1] for row in rows], folded=folded)
    return Table([*header, "the policy found it"], rows, ["the policy found it"], folded)


def _row(name: str, stage: Stage, rows: Array, run: Snapshot) -> list[Any]:
    fidelity = run.problem.fidelity_of(stage)
    errors, agree, verdict = rows[:, 1] - rows[:, 0], "-", "-"
    if constraint := run.problem.constraints.get(name):
        lower, upper = constraint.limits
        holds = (lower <= rows) & (rows <= upper)
        agree = percent(float((holds[:, 0] == holds[:, 1]).mean()))
    for entry in run.result.policy.get("fidelities", []):
        if (entry["simulator"], entry["fidelity"]) == (stage.simulator, fidelity):
            if name in entry["exact"]:
                verdict = "exact"
            elif name in entry["corrected"]:
                verdict = "good after correction"
    sizes = [float(np.median(errors)), float(errors[np.abs(errors).argmax()])]
    signed = (f"{size:+.3g}" if size else number(0) for size in sizes)
    return [name, fidelity, f"{len(rows):,}", *signed, agree, verdict]
