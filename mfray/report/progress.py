"""The best objective against cost and time."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from mfray.numerics import Array
from mfray.report import drawing
from mfray.report.blocks import Block, Section, Text, counted, percent
from mfray.report.snapshot import Snapshot
from mfray.results.printing import number

_MOST_OF_THE_GAIN = 0.99


def section(run: Snapshot) -> Section | None:
    """The section that charts the objective, or the violation if no point is feasible."""
    if (
        run.result.front
        or (run.result.success and run.result.x is None)
        or not run.problem.objectives
    ):
        return None
    if run.problem.uncertain:
        return Section("Progress", _recommendations(run))
    if run.problem.is_noisy and run.verified:
        return Section("Progress", _replications(run))
    if not run.verified:
        return Section("Progress", [Text("No point has been verified, so there is no curve.")])
    has_feasible = any(each.point.feasible for each in run.verified)
    return Section("Progress", _objective(run) if has_feasible else _violation(run))


def _against_cost_and_time(run: Snapshot, name: str) -> list[Axes]:
    by_cost, by_time = axes = drawing.panels(3.2, 2, sharey=True)
    by_cost.set(xlabel=run.cost_label, ylabel=name, xlim=drawing.padded(0, run.result.cost))
    by_time.set(xlabel=run.clock.label, xlim=drawing.padded(0, run.clock.end))
    for moment in run.clock.resumes:
        by_time.axvline(moment, color=drawing.GREY, linestyle=":", label="resumed")
    return axes


def _positions(run: Snapshot) -> list[tuple[Array, float]]:
    """Where the verified points lie on each of the two axes, and where the run ends on it."""
    costs = np.array([each.cost for each in run.verified])
    times = run.clock.at([each.moment for each in run.verified])
    return [(costs, run.result.cost), (times, run.clock.end)]


def _improvements(minimised: Array) -> NDArray[np.intp]:
    """The positions of values that beat all before them."""
    known = np.where(np.isnan(minimised), np.inf, minimised)
    return np.flatnonzero(known < np.minimum.accumulate(np.r_[np.inf, known])[:-1])


def _staircase(axes: Axes, x: Array, y: Array, end: float, name: str) -> None:
    if len(x):
        x, y = np.r_[x, end], np.r_[y, y[-1]]
        axes.step(x, y, where="post", color=drawing.BLUE, linewidth=2, label=name)


def _objective(run: Snapshot) -> list[Block]:
    problem, points = run.problem, [each.point for each in run.verified]
    values = drawing.plottable(point.values[problem.objective] for point in points)
    feasible = np.array([point.feasible for point in points])
    best = _improvements(np.where(feasible, problem.sign * values, np.nan))
    start = np.array([point is run.start for point in points])
    axes = _against_cost_and_time(run, drawing.label(problem.objective))
    for each, (x, end) in zip(axes, _positions(run), strict=True):
        drawing.dots(each, x[~feasible], values[~feasible], drawing.ORANGE, "infeasible")
        drawing.dots(each, x[feasible], values[feasible], drawing.GREY, "feasible")
        _staircase(each, x[best], values[best], end, "best so far")
        if start.any():
            each.plot(x[start], values[start], "D", color=drawing.INK, markersize=5, label="start")
    curve = values[np.r_[best, np.flatnonzero(start)]]
    # An exact fit's 0 has no place among the decades.
    hidden = _scale(axes[0], values, curve[curve > 0] if problem.is_calibration else curve)
    words = f"Of {counted(len(points), 'verified point')}, {feasible.sum():,} met every constraint."
    if not problem.constraints:
        words = f"The run verified {counted(len(points), 'point')}."
    if len(best) > 1 and run.result.cost and run.result.calibration:
        words += _on_fit(run, values[best], best)
    elif len(best) > 1 and run.result.cost:
        gains = np.abs(values[best] - values[best[0]])
        enough = run.verified[best[np.argmax(gains >= _MOST_OF_THE_GAIN * gains[-1])]]
        words += (
            f" At a cost of {number(enough.cost, 4)} ({enough.cost / run.result.cost:.0%} of the "
            f"total), the run had made {percent(_MOST_OF_THE_GAIN)} of its gain over the first "
            "feasible point."
        )
    if hidden:
        words += f" The scale leaves out {counted(hidden, 'point')} far from the best."
    return [Text(words), drawing.chart(axes, "The best objective against cost and time")]


def _on_fit(run: Snapshot, misfits: Array, best: NDArray[np.intp]) -> str:
    """A fit makes nearly all of its gain long before it is good, so that share says nothing."""
    groups, near, words = run.problem.layout.fit_groups, 1.0, "1"
    if len(groups) == 1 and not groups[0].is_known:  # its misfit is in the output's own units
        near = misfits[-1] / max((run.result.calibration or {})["degrees_of_freedom"], 1)
        words = f"{number(float(near), 3)}, one measurement's share,"
    cost = run.verified[best[np.argmax(misfits <= misfits[-1] + near)]].cost
    return (
        f" At a cost of {number(cost, 4)} ({cost / run.result.cost:.0%} of the total), the misfit "
        f"was within {words} of the least that was found."
    )


def _scale(axes: Axes, values: Array, curve: Array) -> int:
    """Fit the axis to the curve and the values near it. Returns how many are left out."""
    curve = curve[np.isfinite(curve)]
    low, high = drawing.usual_range(values) or (0.0, 0.0)
    if len(curve):
        reach = 3 * np.ptp(curve) or np.inf
        if 0 < 100 * curve.min() < curve.max() and low >= 0:
            low, high = curve.min(), max(curve.max(), min(high, 100 * curve.max()))
            margin = (np.log(high) - np.log(low)) * 0.06
            axes.set_ylim(low / np.exp(margin), high * np.exp(margin))
            drawing.logarithmic(axes)
            return int((~((values >= low) & (values <= high))).sum())
        low = min(curve.min(), max(low, curve.min() - reach))
        high = max(curve.max(), min(high, curve.max() + reach))
    low, high = drawing.padded(low, high)
    axes.set_ylim(low, high)
    return int((~((values >= low) & (values <= high))).sum())


def _violation(run: Snapshot) -> list[Block]:
    values = drawing.plottable(each.point.violation for each in run.verified)
    least, axes = _improvements(values), _against_cost_and_time(run, "violation")
    for each, (x, end) in zip(axes, _positions(run), strict=True):
        drawing.dots(each, x, values, drawing.ORANGE, "infeasible")
        _staircase(each, x[least], values[least], end, "least so far")
    _scale(axes[0], values, values[least])
    words = (
        f"None of {counted(len(values), 'verified point')} met every constraint, so this shows "
        "the violation: the root of the summed squares by which the limits are exceeded."
    )
    return [Text(words), drawing.chart(axes, "The least violation against cost and time")]


def _replications(run: Snapshot) -> list[Block]:
    name = run.problem.objective
    values = drawing.plottable(each.point.values[name] for each in run.verified)
    axes = _against_cost_and_time(run, drawing.label(name))
    for each, (x, _) in zip(axes, _positions(run), strict=True):
        drawing.dots(each, x, values, drawing.GREY, "one run")
        if run.result.objective is not None:
            each.axhline(run.result.objective, color=drawing.BLUE, label="the answer's mean")
    _scale(axes[0], values, values if run.problem.is_calibration else values[:0])
    words = (
        "Each dot is one noisy run, so the lowest and highest are luck. The last are the answer's."
    )
    return [Text(words), drawing.chart(axes, "The objective of each run against cost and time")]


def _recommendations(run: Snapshot) -> list[Block]:
    if not run.method_log:
        return [Text("The run has no record of recommended designs, so there is no curve.")]
    log, required = run.method_log, run.problem.required_reliability
    means = drawing.plottable(entry["objective"] for entry in log)
    reliable = np.array([entry["estimate"] >= required for entry in log])
    axes = _against_cost_and_time(run, f"mean {drawing.label(run.problem.objective)}")
    costs = np.array([entry["cost"] for entry in log])
    times = run.clock.after(np.array([entry["seconds"] for entry in log]))
    ends = (run.result.cost, max(run.clock.end, times.max()))
    axes[1].set_xlim(drawing.padded(0, ends[1]))
    for each, x, end in zip(axes, (costs, times), ends, strict=True):
        _staircase(each, x, means, end, "recommended design")
        drawing.dots(each, x[~reliable], means[~reliable], drawing.ORANGE, "not reliable enough")
    words = (
        "The estimated mean of the design that the method recommended at each moment. "
        "It moves both ways as the models learn."
    )
    return [Text(words), drawing.chart(axes, "The mean objective against cost and time")]
