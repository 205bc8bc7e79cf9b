"""In words and tables: how well a calibration knows each parameter, and from what."""

from collections.abc import Iterator, Mapping
from typing import Any

from mfray.explain.parameters import Parameter
from mfray.problem.problem import Problem
from mfray.report.blocks import Block, Table, Text, percent
from mfray.report.fit import value_text
from mfray.results.printing import listed, number

_MOST_NAMED, _LONGEST_OPEN_TABLE = 3, 24
_WORTH_NAMING = 0.1  # of the variance, for any entry of `fit` but the first


def blocks_of(parameters: Mapping[str, Parameter], problem: Problem) -> Iterator[Block]:
    """The two tables, and what the data cannot fix."""
    states = {name: each.state for name, each in parameters.items()}
    if "unknown" in states.values():
        yield Text("The fit has no standard errors, so nothing is known of its parameters yet.")
        return
    yield Text(
        "How well the measurements fix each parameter. The response is how many sigmas the fitted "
        "outputs move, as a root mean square, if it moves by 1% of its range."
    )
    header = ["parameter", "value", "standard error", "of its value", "of its range", "response"]
    folded = f"All {len(parameters)} parameters" if len(parameters) > _LONGEST_OPEN_TABLE else ""
    yield Table(header, [_precision(name, each) for name, each in parameters.items()], (), folded)
    if rows := [
        [name, *_origins(each, problem)]
        for name, each in parameters.items()
        if each.inflation is not None or each.state == "undetermined"
    ]:
        yield Text(
            "The inflation is how many times smaller an error would be if all other parameters "
            "were known. The measurements that fix a parameter come with their share of its "
            "variance: better ones there would help most."
        )
        header = ["parameter", "inflation", "trades off with", "fixed by"]
        yield Table(header, rows, header[2:], folded)
    if held := [name for name, state in states.items() if state == "held"]:
        yield Text(f"No errors for {listed(held)}: the other errors are for these discrete values.")


def _precision(name: str, each: Parameter) -> list[Any]:
    shares = (each.error_over_value, each.error_over_range)
    return [
        name,
        value_text(each.value, each.error),
        "undetermined" if each.state == "undetermined" else number(each.error, 3),
        *(None if share is None else percent(float(f"{share:.2g}")) for share in shares),
        number(each.response, 2),
    ]


def _origins(each: Parameter, problem: Problem) -> list[Any]:
    if each.inflation is not None:
        return [f"{each.inflation:.3g}", _partners(each), _sources(each, problem)]
    if each.combined_with:
        return [None, listed(each.combined_with), "nothing: the data fix only their combination"]
    return [None, None, "nothing: a wide range fits about as well"]


def _partners(each: Parameter) -> str:
    named = [f"{name} ({r:+.{3 if abs(r) > 0.99 else 2}f})" for name, r in each.correlated.items()]
    return listed(named, _MOST_NAMED) or "-"


def _sources(each: Parameter, problem: Problem) -> str:
    named: list[str] = []
    for source in each.fixed_by[:_MOST_NAMED]:
        if named and source["share"] < _WORTH_NAMING:
            break
        series = problem.layout.fitted[source["fit"]].measurements.series
        ends = " to ".join(dict.fromkeys(number(source[end], 3) for end in ("from", "to")))
        where = f" at {ends}" if series.at else f" in row{'s' * (' ' in ends)} {ends}"
        named.append(f"{source['fit']}{where * (len(series.values) > 1)} ({source['share']:.0%})")
    return ", ".join(named) or "many outputs alike"
