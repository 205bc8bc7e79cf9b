"""The front: a picture in which a design can be picked, and its hypervolume against cost."""

import itertools

import numpy as np

from mfray.engine.front import Front
from mfray.numerics import Array, hypervolume
from mfray.records import Point
from mfray.report import drawing
from mfray.report.blocks import Block, Design, Picker, Section, Table, Text, counted, percent
from mfray.report.snapshot import Snapshot
from mfray.results.answer import constraint_entries
from mfray.results.printing import number

_MOST_DESIGNS, _CURVE_POINTS = 200, 60
_LEFT, _RIGHT, _TOP, _BOTTOM = 90, 850, 34, 330  # of the picture, which is 940 by 380


def section(run: Snapshot) -> Section | None:
    """The section on a run's front, if it has one."""
    if not (run.problem.has_front and (points := run.front.of_interest)):
        return None
    values, balanced = (np.array([*map(run.front.values_of, points)]), run.front.balanced)
    rows = {
        *np.linspace(0, len(points) - 1, _MOST_DESIGNS).round().astype(int),
        *values.argmin(axis=0),
    }
    shown = [p for at, p in enumerate(points) if at in rows or p is balanced]
    shape = "dot" if len(run.problem.objectives) == 2 else "line"
    words = f"Each {shape} is a verified design that no other beats in every objective."
    words += f" Pick one to see it. The orange {shape} is the balanced design."
    if len(shown) < len(points):
        words += f" Of {len(points):,}, {len(shown)} are drawn."
    words += " A design's number is in the column point of mfray export --front."
    return Section("The front", [Text(words), _picker(run, shown), *_growth(run, values)])


def _lack_of_front(run: Snapshot) -> list[Block]:
    if not run.problem.has_front:
        return [Text("It is for a run with several objectives.")]
    return [] if run.front.of_interest else [Text("No feasible design has been verified.")]


def hypervolume_blocks(run: Snapshot) -> list[Block]:
    """The chart of the hypervolume against cost, or why there is none."""
    if lack := _lack_of_front(run):
        return lack
    values = np.array([*map(run.front.values_of, run.front.of_interest)])
    return _growth(run, values) or [Text("The front is noisy, or covers no volume yet.")]


def plotted(run: Snapshot) -> list[Block]:
    """The front as a plain chart, with a panel for each pair of objectives."""
    if lack := _lack_of_front(run):
        return lack
    points, pairs = run.front.of_interest, [*itertools.combinations(run.problem.objectives, 2)]
    columns = min(len(pairs), 3)
    rows = -(-len(pairs) // columns)
    axes = drawing.panels(4.5 if columns == 1 else 0.4 + 3 * rows, columns, rows)
    kinds = {
        "the front": (points, drawing.BLUE),
        "the balanced design": ([p for p in points if p is run.front.balanced], drawing.ORANGE),
    }
    for each, pair in zip(axes, pairs, strict=False):
        for name, (own, colour) in kinds.items():
            x, y = (drawing.plottable(point.values[goal] for point in own) for goal in pair)
            drawing.dots(each, x, y, colour, name)
        across, up = (f"{drawing.label(goal, 22)} ({run.result.objectives[goal]})" for goal in pair)
        each.set(xlabel=across, ylabel=up)
    for unused in axes[len(pairs) :]:
        unused.set_axis_off()
    return [drawing.chart(axes, "The front")]


def _picker(run: Snapshot, points: list[Point]) -> Picker:
    names = run.problem.objectives
    values = np.array([[point.values[name] for name in names] for point in points], dtype=float)
    low, high = values.min(axis=0), values.max(axis=0)
    shares = np.divide(values - low, high - low, out=np.full(values.shape, 0.5), where=high > low)
    heights = _BOTTOM - shares * (_BOTTOM - _TOP)
    titles = [f"{drawing.label(name, 22)} ({goal})" for name, goal in run.result.objectives.items()]
    if len(names) == 2:
        places = np.column_stack([_LEFT + shares[:, 0] * (_RIGHT - _LEFT), heights[:, 1]])[:, None]
        lines = [
            (_LEFT - 10, _BOTTOM + 10, _RIGHT, _BOTTOM + 10),
            (_LEFT - 10, _BOTTOM + 10, _LEFT - 10, _TOP),
        ]
        labels = [(470, 372, titles[0]), (_LEFT + 20, 14, titles[1])]
        labels += [(x, 358, number(v, 4)) for x, v in ((_LEFT, low[0]), (_RIGHT, high[0]))]
        labels += [(40, y + 4, number(v, 4)) for y, v in ((_BOTTOM, low[1]), (_TOP, high[1]))]
    else:
        across = np.linspace(_LEFT, _RIGHT, len(names)).round().astype(int).tolist()
        places = np.stack(np.broadcast_arrays(across, heights), axis=-1)
        lines = [(x, _TOP, x, _BOTTOM) for x in across]
        texts = [
            (372, titles),
            (350, [number(v, 4) for v in low]),
            (24, [number(v, 4) for v in high]),
        ]
        labels = [(x, y, text) for y, row in texts for x, text in zip(across, row, strict=True)]
    return Picker(lines, labels, [*map(_design, itertools.repeat(run), points, places)])


def _design(run: Snapshot, point: Point, places: Array) -> Design:
    problem = run.problem
    objectives = [[name, point.values[name]] for name in problem.objectives]
    limits = [
        [each.get("governing") or name, each["value"], each["limit"], number(each["margin"], 3)]
        for name, each in constraint_entries(problem, point.values).items()
    ]
    tables = [
        Table(["objective", "value"], objectives),
        Table(
            ["variable", "value"], [[n, number(v, 10)] for n, v in problem.shown(point.x).items()]
        ),
        Table(["constraint", "value", "limit", "margin"], limits),
    ]
    tip = ", ".join(f"{name} = {number(value, 4)}" for name, value in objectives)
    return Design(
        point.number,
        tip,
        places.round(1).tolist(),
        run.is_answer(point),
        [t for t in tables if t.rows],
    )


def _growth(run: Snapshot, final: Array) -> list[Block]:
    least = 1e-9 * np.abs(final).max(axis=0) + 1e-300
    frame = hypervolume.Frame.around(final, least, 0.1, run.front.reference)
    front, curve = Front(run.problem), [(0.0, 0.0)]
    feasible = [each for each in run.verified if each.point.feasible]
    for at, each in enumerate(feasible):
        front.add(each.point)
        if each is feasible[-1] or at % (len(feasible) // _CURVE_POINTS + 1) == 0:
            curve.append((each.cost, hypervolume.hypervolume(frame(front.values), frame.reference)))
    costs, volumes = np.transpose(curve)
    if not volumes[-1] or run.problem.is_noisy:
        return []
    (axes,) = drawing.panels(2.6)
    shares = volumes / volumes[-1]
    axes.step(
        [*costs, run.result.cost], [*shares, 1], where="post", color=drawing.BLUE, linewidth=2
    )
    axes.set(xlabel=run.cost_label, ylabel="share of the final hypervolume", ylim=(0, 1.05))
    late = 1 - shares[costs <= run.result.cost / 2][-1]
    words = (
        "The hypervolume measures how much the front covers, up to a tenth beyond its ends. "
        f"The second half of the cost added {percent(max(late, 0))} of it, and the front has "
        f"{counted(len(final), 'design')}."
    )
    return [Text(words), drawing.chart([axes], "The front's hypervolume against cost")]
