"""How well a design fits the measurements, for the report and the live page."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mfray.errors import InputError, advice, shown
from mfray.problem.problem import Problem
from mfray.report import fit_charts
from mfray.report.blocks import Block, Section, Table, Tag, Text, counted, percent
from mfray.report.curves import Curve, curves_of
from mfray.report.snapshot import Snapshot
from mfray.results.fit_figures import interval_of, is_chi_square
from mfray.results.printing import listed, number
from mfray.results.result import Result

TITLE = "The fit"
_PER_CHART, _MOST_CURVES, _LONG_TABLE = 6, 48, 12


def section(run: Snapshot) -> Section | None:
    """The section on measured against fitted values, if the study has measurements."""
    if not run.problem.fit:
        return None
    return Section(TITLE, blocks_of(run.problem, run.result))


def blocks_of(problem: Problem, result: Result, *, is_brief: bool = False) -> list[Block]:
    """The charts of the result's design. If brief, of no more curves than one chart holds."""
    calibration = result.calibration
    curves = curves_of(problem, problem.layout.flat(result.outputs or {}), calibration)
    has_design = any(np.isfinite(each.fitted).any() for each in curves)
    words = "No design has given these outputs yet, so these are the measurements alone."
    if has_design:
        words = (
            "A residual is the measured value less the fitted one. If the model and sigma are "
            "right, 19 in 20 lie in the band of two sigmas, and they follow no pattern."
        )
        if not all(each.is_sigma_given for each in curves):
            words += " A sigma that the study does not give is estimated from the residuals."
    long = [each for each in curves if len(each.places) > 1]
    most = _PER_CHART if is_brief else _MOST_CURVES
    if len(long) > _PER_CHART and has_design and any(each.is_sigma_given for each in long):
        long.sort(key=lambda each: -each.size if each.is_sigma_given else -1)
        words += " The curves with the largest residuals come first."
    if len(long) > most:
        words += f" The charts have {most} of {len(long)} curves."
    blocks: list[Block] = [Text(words), *_charts(long[:most])]
    if has_design and (single := [each for each in curves if len(each.places) == 1]):
        blocks.append(fit_charts.single_values(single))
    if has_design:
        blocks.append(_table(curves))
    if calibration and len(calibration["correlation"]) > 1:
        blocks += [Text(_on_correlations(calibration["correlation"]))]
        blocks += [fit_charts.correlations(calibration["correlation"])]
    return blocks


def curve_blocks(run: Snapshot, output: str | None) -> list[Block]:
    """The chart of one entry of `fit`, or by default the section's own."""
    if not run.problem.fit:
        return [Text("The study has no measurements.")]
    if output is None:
        return blocks_of(run.problem, run.result, is_brief=True)
    curves = curves_of(run.problem, run.outputs, run.result.calibration)
    if not (own := [each for each in curves if output in (each.key, each.key.partition("@")[0])]):
        raise InputError(f"found {shown(output)}. {advice(output, run.problem.fit)}", ["output"])
    return [fit_charts.curves(own[:_MOST_CURVES], min(len(own), 3))]


def correlation_blocks(run: Snapshot) -> list[Block]:
    """The chart of the parameters' correlations, or why there is none."""
    if not run.problem.is_calibration:
        return [Text("It is for a calibration.")]
    if len(table := (run.result.calibration or {}).get("correlation", {})) < 2:
        return [Text("Fewer than two parameters have a standard error.")]
    return [fit_charts.correlations(table)]


def _charts(curves: Sequence[Curve]) -> Iterator[Block]:
    columns = 2 if len(curves) == 4 else min(len(curves), 3)
    for first in range(0, len(curves), _PER_CHART):
        chart = fit_charts.curves(own := curves[first : first + _PER_CHART], columns)
        yield replace(chart, folded=f"More: {listed([c.key for c in own])}" if first else "")


def _table(curves: Sequence[Curve]) -> Table:
    rows = []
    for each in curves:
        misses = np.abs(each.residuals[np.isfinite(each.residuals)])
        sizes = [each.size, float(misses.max())] if len(misses) else [None, None]
        sigma = " to ".join(dict.fromkeys(number(float(end(each.sigma)), 3) for end in (min, max)))
        origin = "given" if each.is_sigma_given else "estimated"
        rows.append([each.key, len(each.places), *(number(s, 3) for s in sizes), sigma, origin])
    header = ["fitted", "measurements", "rms residual (sigmas)", "largest", "sigma", ""]
    folded = (
        f"The residuals of all {counted(len(rows), 'output')}" if len(rows) > _LONG_TABLE else ""
    )
    return Table(header, rows, [""], folded)


def _on_correlations(table: Mapping[str, Mapping[str, float]]) -> str:
    pairs = ((a, b) for a in table for b in table if a != b)
    first, second = max(pairs, key=lambda pair: abs(table[pair[0]][pair[1]]))
    return (
        "The correlations of the parameters' errors. Near 1 or -1, one can make up for the other. "
        f"The strongest is {table[first][second]:+.3f}, between {first} and {second}."
    )


def headline(result: Result, problem: Problem) -> str:
    """How good a calibration's best fit is. Chi squared says nothing where sigma is estimated."""
    calibration, so_far = result.calibration or {}, " so far" if result.status == "running" else ""
    outputs, opening = calibration["outputs"].values(), f"The best fit{so_far}"
    if is_chi_square(calibration):
        left = calibration["degrees_of_freedom"]
        freedom = f"{counted(left, 'degree')} of freedom"
        return (
            f"{opening} has chi squared = {number(calibration['chi_square'], 4)}, with {freedom}."
        )
    count = counted(sum(each["measurements"] for each in outputs), "measurement")
    if len(problem.fit) == 1:
        rms = number(next(iter(outputs))["rms"], 3)
        return f"{opening} misses {count} by {rms} (root mean square)."
    return f"{opening} to {count} has misfit = {number(result.objective)}."


def error_titles(calibration: Mapping[str, Any]) -> list[str]:
    """Of the columns that `error_cells` fills."""
    return ["standard error", f"{percent(calibration['confidence'])} interval"]


def error_cells(name: str, calibration: Mapping[str, Any]) -> list[Any]:
    """A parameter's error and interval, to the digits that the error leaves meaning."""
    entry = calibration["parameters"].get(name)
    if entry is None or entry["error"] is None:
        return [
            Tag("undetermined", "violated") if name in calibration["undetermined"] else None,
            None,
        ]
    ends = (value_text(e, entry["error"]) if np.isfinite(e) else f"{e}" for e in interval_of(entry))
    return [number(entry["error"], 3), " to ".join(ends)]


def value_text(value: Any, error: float | None) -> str:
    """A value to the third digit of its error."""
    if not (error and value):
        return number(value)
    digits = np.floor(np.log10(abs(value))) - np.floor(np.log10(error)) + 3
    return number(value, int(np.clip(digits, 3, 12)))
