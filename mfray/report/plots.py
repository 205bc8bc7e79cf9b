"""The report's charts, one at a time, as matplotlib figures."""

from collections.abc import Callable, Sequence
from functools import partial

from matplotlib.figure import Figure

from mfray.errors import InputError, advice, shown
from mfray.report import (
    agreement,
    drawing,
    explanation,
    fit,
    front,
    interruptions,
    method,
    progress,
    spending,
    timeline,
)
from mfray.report.blocks import Block, Chart, Section, Text
from mfray.report.snapshot import Snapshot

# A chart, or else a text that says why there is none.
_Drawing = Callable[[Snapshot], Sequence[Block]]


def _in_section(
    section: Callable[[Snapshot], Section | None], lack: str, run: Snapshot
) -> Sequence[Block]:
    return found.blocks if (found := section(run)) else [Text(lack)]


def _reliability(run: Snapshot) -> Sequence[Block]:
    lack = "It is for an optimisation with uncertain inputs."
    return _in_section(method.section, lack, run) if run.problem.uncertain else [Text(lack)]


def _steps(run: Snapshot) -> Sequence[Block]:
    lack = "The method has recorded no steps in a trust region."
    return [Text(lack)] if run.problem.uncertain else _in_section(method.section, lack, run)


_NO_CURVE = 'It is for a run with one objective. With several, plot "front" or "hypervolume".'
_OF_THE_RUN: dict[str, _Drawing] = {
    "progress": partial(_in_section, progress.section, _NO_CURVE),
    "front": front.plotted,
    "hypervolume": front.hypervolume_blocks,
    "correlations": fit.correlation_blocks,
    "reliability": _reliability,
    "steps": _steps,
    "cost": lambda run: spending.section(run).blocks,
    "interruptions": lambda run: interruptions.section(run).blocks,
    "timeline": lambda run: timeline.section(run).blocks,
}
_OF_AN_OUTPUT: dict[str, Callable[[Snapshot, str | None], Sequence[Block]]] = {
    "slices": explanation.slice_blocks,
    "fit": fit.curve_blocks,
    "fidelities": agreement.output_blocks,
}


def figure_of(run: Snapshot, kind: str | None, output: str | None) -> Figure:
    """The chart of this kind. Raises `InputError`, with the reason, if the run has none."""
    problem = run.problem
    if kind is None:
        kind = "front" if problem.has_front else "fit" if problem.is_calibration else "progress"
    if kind not in (kinds := [*_OF_THE_RUN, *_OF_AN_OUTPUT]):
        raise InputError(f"found {shown(kind)}. {advice(kind, kinds)}", ["kind"])
    if output is not None and kind not in _OF_AN_OUTPUT:
        raise InputError(f"it is for {', '.join(_OF_AN_OUTPUT)}, and not for {kind}.", ["output"])
    with drawing.house_style():
        blocks = (
            _OF_AN_OUTPUT[kind](run, output) if kind in _OF_AN_OUTPUT else _OF_THE_RUN[kind](run)
        )
    for block in blocks:
        if isinstance(block, Chart):
            return block.figure
    reason = " ".join(block.text for block in blocks if isinstance(block, Text))
    raise InputError(f"this run has no chart of {shown(kind)}. {reason}")
