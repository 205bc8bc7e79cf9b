"""Which constraint stopped points at which fidelity."""

from collections import Counter, defaultdict

import numpy as np

from mfray.records import Interruption, Stage
from mfray.report import drawing
from mfray.report.blocks import Block, Section, Table, Text, counted
from mfray.report.snapshot import Snapshot
from mfray.results.printing import listed
from mfray.results.summary import CAUSES

_TITLE = "What stopped points early"
_MEANINGS = {
    "a_priori": "“Violated a priori” is a limit that the cheapest fidelity checks exactly.",
    "objective": "“Cannot win” means that a point's objective could not beat the best.",
    "screened": "“Only screened” points were tried cheaply, and others looked more promising.",
    "obsolete": "“Obsolete” points were dropped because the method had moved on.",
}
_LONG_TABLE = 12


def section(run: Snapshot) -> Section:
    """The section on why points were given up."""
    counts = {why: count for why, count in run.history.interruptions.most_common() if count}
    stopped = {why: count for why, count in counts.items() if why.cause != "expression"}
    words = ["No point was interrupted."]
    if stopped:
        words = [
            f"The run gave up {sum(stopped.values()):,} of {counted(run.result.points, 'point')} "
            "before it had paid for all of their evaluations."
        ]
        causes = {why.cause for why in stopped}
        words += [meaning for cause, meaning in _MEANINGS.items() if cause in causes]
        if "screened" in causes and run.problem.restart_stages:
            words.append("Designs that were restarted, and never run from scratch, count as such.")
    if excluded := [why for why in counts if why.cause == "expression"]:
        points = counted(sum(counts[why] for why in excluded), "point")
        names = listed([why.output for why in excluded])
        words.append(f"Expressions ({names}) excluded {points} at no cost.")
    blocks: list[Block] = [Text(" ".join(words))]
    if stopped:
        rows = []
        for why, count in stopped.items():
            stage = run.problem.stage_of(why)
            rows.append([_reason(why), run.name_of(stage) if stage else "-", f"{count:,}"])
        folded = f"All {len(rows)} reasons" if len(rows) > _LONG_TABLE else ""
        table = Table(["reason", "seen by", "points"], rows, ["seen by"], folded)
        blocks += [_chart(stopped, run), table]
    return Section(_TITLE, blocks)


def _reason(why: Interruption) -> str:
    names_no_output = why.cause in ("screened", "obsolete", "failure")
    return CAUSES[why.cause] if names_no_output else f"{why.output} {CAUSES[why.cause]}"


def _chart(stopped: dict[Interruption, int], run: Snapshot) -> Block:
    totals: Counter[str] = Counter()
    by_stage: defaultdict[Stage | None, Counter[str]] = defaultdict(Counter)
    for why, count in stopped.items():
        totals[_reason(why)] += count
        by_stage[run.problem.stage_of(why)][_reason(why)] += count
    reasons = [reason for reason, _ in totals.most_common(drawing.MOST_BARS)]
    parts, colours = [], drawing.colours_of(run.problem)
    for stage in filter(by_stage.__contains__, [*run.problem.stages, None]):
        name = drawing.label(run.name_of(stage)) if stage else "no particular fidelity"
        colour = colours[stage] if stage else drawing.GREY
        parts.append((name, colour, np.array([by_stage[stage][reason] for reason in reasons])))
    axes = drawing.bars([drawing.label(reason, 48) for reason in reasons], parts, "points")
    axes.xaxis.set_major_locator(drawing.whole_ticks())
    return drawing.chart([axes], "Interrupted points by reason and fidelity")
