"""The whole page, from its sections."""

import functools
import json
from datetime import UTC, datetime
from typing import Any

import jinja2

from mfray.report import (
    agreement,
    answer,
    drawing,
    explanation,
    failures,
    fit,
    front,
    interruptions,
    method,
    progress,
    spending,
    timeline,
)
from mfray.report.blocks import Block, Section, Table, shortened
from mfray.report.snapshot import Snapshot
from mfray.results.printing import duration, number, without_codes
from mfray.results.result import Result

_SECTIONS = (
    answer,
    front,
    fit,
    progress,
    explanation,
    method,
    spending,
    interruptions,
    agreement,
    timeline,
    failures,
)


def render(run: Snapshot) -> str:
    """The report as one HTML document."""
    with drawing.house_style():
        sections = [section for part in _SECTIONS if (section := part.section(run))]
    return filled(run.study.name, run.result, run.cost_label, [*sections, _study(run)], run.now)


def filled(
    name: str,
    result: Result,
    cost_label: str,
    sections: list[Section],
    now: float,
    *,
    is_live: bool = False,
) -> str:
    """The page with these sections. A live one keeps itself up to date."""
    return _template().render(
        name=name,
        verdict=_verdict(result),
        written=_moment(now),
        is_live=is_live,
        totals={
            "points": f"{result.points:,}",
            "interrupted": f"{result.interrupted:,}",
            "evaluations": f"{result.evaluations:,}",
            "cancelled": f"{result.cancelled:,}",
            "failed": f"{result.failed:,}",
            cost_label: number(result.cost),
            "running time": duration(result.seconds),
        },
        sections=sections,
    )


@functools.cache
def _template() -> jinja2.Template:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("mfray.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"number": number, "plain": without_codes}
    templates.filters["kind"] = lambda block: type(block).__name__
    return templates.get_template("page.html")


def _moment(time: float) -> str:
    return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%d %H:%M} UTC"


def _verdict(result: Result) -> tuple[str, str]:
    """Words for the top of the page, and their style."""
    if result.status in ("running", "error"):
        return ("running", "active") if result.status == "running" else ("broke off", "violated")
    if result.status == "waiting":
        return "waiting for trials", "active"
    if result.x is None:
        return ("swept", "met") if result.success else ("no answer", "violated")
    if not result.success:
        is_broken = any((each["margin"] or 0) < 0 for each in result.constraints.values())
        lack = "infeasible" if is_broken and not result.confidence else "not confirmed"
        return "not reliable enough" if result.reliability else lack, "violated"
    return ("verified", "met") if result.verified else ("estimated by the model", "active")


def _study(run: Snapshot) -> Section:
    table, problem = run.study.as_table(), run.problem
    goals = run.result.objectives.items()
    rows: list[list[Any]] = [["objective", f"{goal} {name}"] for name, goal in goals]
    rows += [[name, c.expression] for name, c in run.constraints.items() if c.expression]
    rows += [[name, text] for name, text in problem.derived.items()]
    keys = ["method", "interruption"] if run.study.method.uses_policy(problem) else ["method"]
    if "budget" in table:
        keys.append("budget")
    for key in keys:
        pairs = (
            value if name in ("name", "policy") else f"{name} = {_spelled(value)}"
            for name, value in table[key].items()
        )
        rows.append([key, ", ".join(pairs)])
    blocks: list[Block] = [Table([], [*rows, ["seed", run.study.seed]])]
    if changes := [
        [
            each["key"],
            _spelled(each["old"]),
            _spelled(each["new"]),
            each["after"],
            _moment(each["time"]),
        ]
        for each in run.result.changes
    ]:
        blocks.append(Table(["changed", "from", "to", "after evaluation", "at"], changes))
    return Section("The study", blocks)


def _spelled(value: Any) -> str:
    text = json.dumps(value, ensure_ascii=False) if isinstance(value, list | dict) else value
    return shortened(number(text, 12), 300)
