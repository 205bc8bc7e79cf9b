"""Where the cost went."""

from collections import defaultdict

import numpy as np

from mfray.records import Stage
from mfray.report import drawing
from mfray.report.blocks import Block, Section, Table, Text
from mfray.report.snapshot import Snapshot
from mfray.results.printing import duration, number
from mfray.results.summary import remarks_on_cost, share_of_cost

_OUTCOMES = {
    "at verified points": drawing.BLUE,
    "at other points": drawing.shade(drawing.BLUE, 0, 1),
    "cancelled": drawing.ORANGE,
    "failed": drawing.RED,
}
_OUTCOME_OF = {"cancelled": "cancelled", "failed": "failed", "timeout": "failed"}


def section(run: Snapshot) -> Section:
    """The section on the cost of each simulator and fidelity."""
    result, usage = run.result, run.history.usage
    if not result.cost:
        return Section("Where the cost went", [Text("Nothing has been spent.")])
    stages = run.problem.stages
    dearest = sorted(stages, key=lambda stage: -usage[stage].cost)
    unit = ", in the study's own unit" if run.problem.has_declared_costs else " CPU seconds"
    words = [f"The run cost {number(result.cost)}{unit}.", *remarks_on_cost(result)]
    if len(stages) > 1:
        share = share_of_cost(usage[dearest[0]].cost, result)
        words.append(f"The largest part of the cost, {share}, went to {run.name_of(dearest[0])}.")
    if run.prior:
        words.append("The warm start's rows cost nothing, and are in no chart or count.")
    rows = []
    for stage in stages:
        used, fidelity = usage[stage], run.problem.fidelity_of(stage)
        if fidelity is None and stage in run.problem.restart_of:
            fidelity = "from scratch"
        spent = [_time(used.mean_seconds), used.cost, share_of_cost(used.cost, result)]
        rows.append([stage.simulator, fidelity, f"{used.evaluations:,}", *spent])
    header = ["simulator", "fidelity", "evaluations", "mean time", "cost", "share"]
    shown = [stage for stage in stages if stage in dearest[: drawing.MOST_BARS]]
    blocks = [Text(" ".join(words)), _chart(run, shown), Table(header, rows)]
    return Section("Where the cost went", blocks)


def _time(seconds: float | None) -> str:
    if seconds is None:
        return "-"
    if seconds < 0.9995:
        return f"{1000 * seconds:.3g} ms"
    return f"{seconds:.3g} s" if seconds < 60 else duration(seconds)


def _chart(run: Snapshot, stages: list[Stage]) -> Block:
    costs: defaultdict[tuple[Stage, str], float] = defaultdict(float)
    # Under uncertainty a point is one sample, and none needs to be verified.
    answered = ("answered",) * 2 if run.problem.uncertain else tuple(_OUTCOMES)[:2]
    for reading in run.readings:
        is_verified = run.history.point(reading.evaluation.point).verified
        outcome = _OUTCOME_OF.get(reading.status) or answered[not is_verified]
        costs[reading.stage, outcome] += reading.cost
    parts = [
        (outcome, colour, np.array([costs[stage, outcome] for stage in stages]))
        for outcome, colour in ({"answered": drawing.BLUE} | _OUTCOMES).items()
    ]
    names = [drawing.label(run.name_of(stage)) for stage in stages]
    axes = drawing.bars(names, parts, run.cost_label)
    return drawing.chart([axes], "The cost of each simulator and fidelity")
