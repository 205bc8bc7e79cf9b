"""What each worker did, and when."""

import heapq
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from mfray.records import Reading
from mfray.report import drawing
from mfray.report.blocks import Block, Section, Text, counted
from mfray.report.snapshot import Snapshot

_TITLE = "What the workers did"
_ENDINGS = {
    "cancelled": drawing.ORANGE,
    "failed": drawing.RED,
    "timeout": "#701a24",
    "lost": drawing.INK,
    "running": drawing.GREY,
}
_MOST_KEYS, _MOST_NODE_NAMES = 18, 12
_BARS_PER_LANE = 250  # more are too thin to see, so a detail follows
_DETAIL = 40  # bars per lane
_Lanes = dict[str, range]  # by node


@dataclass(slots=True)
class _Bar:
    reading: Reading
    status: str
    start: float
    end: float
    lane: int = 0


def section(run: Snapshot) -> Section:
    """The section with a timeline of the evaluations."""
    if not (bars := _bars(run)):
        return Section(_TITLE, [Text("No evaluation has started.")])
    nodes = _assign_lanes(bars)
    lanes, end = max(bar.lane for bar in bars), run.clock.end
    blocks: list[Block] = [Text(_words(bars, nodes, run)), _chart(bars, nodes, (0, end), run)]
    if len(bars) > _BARS_PER_LANE * lanes:
        ends = sorted(bar.end for bar in bars)
        window = ends[len(ends) // 2], ends[len(ends) // 2 + _DETAIL * lanes]
        blocks += [Text("A short stretch from the middle:"), _chart(bars, nodes, window, run)]
    return Section(_TITLE, blocks)


def _bars(run: Snapshot) -> list[_Bar]:
    """One per reading. A later report starts where the one before it finished."""
    bars: list[_Bar] = []
    reported: dict[int, float] = {}
    for reading in run.readings:
        evaluation = reading.evaluation
        start = reported.get(evaluation.number, evaluation.started)
        bars.append(_Bar(reading, reading.status, start, reading.finished))
        reported[evaluation.number] = reading.finished
    bars += [_Bar(reading, "running", reading.finished, run.now) for reading in run.running]
    spans = run.clock.at([(bar.start, bar.end) for bar in bars]).tolist()
    for bar, (start, end) in zip(bars, spans, strict=True):
        bar.start, bar.end = start, end
    return bars


def _assign_lanes(bars: list[_Bar]) -> _Lanes:
    """Records name no worker, so each evaluation takes its node's first free lane."""
    by_number: defaultdict[int, list[_Bar]] = defaultdict(list)
    for bar in bars:
        by_number[bar.reading.evaluation.number].append(bar)
    has_nodes = len({bar.reading.node for bar in bars} - {""}) > 1
    by_node: defaultdict[str, list[list[_Bar]]] = defaultdict(list)
    for parts in sorted(by_number.values(), key=lambda parts: (parts[0].start, parts[-1].end)):
        by_node[parts[0].reading.node if has_nodes else ""].append(parts)
    lanes, first = {}, 1
    for node in sorted(by_node, key=lambda node: (not node, node)):
        busy: list[tuple[float, int]] = []
        free: list[int] = []
        for parts in by_node[node]:
            while busy and busy[0][0] <= parts[0].start:
                heapq.heappush(free, heapq.heappop(busy)[1])
            lane = heapq.heappop(free) if free else first + len(busy)
            heapq.heappush(busy, (parts[-1].end, lane))
            for bar in parts:
                bar.lane = lane
        lanes[node] = range(first, first := first + len(busy) + len(free))
    return lanes


def _words(bars: list[_Bar], nodes: _Lanes, run: Snapshot) -> str:
    changes = sorted([(bar.start, 1) for bar in bars] + [(bar.end, -1) for bar in bars])
    most = max(int(np.cumsum([change for _, change in changes]).max()), 1)
    busy = sum(bar.end - bar.start for bar in bars) / (most * run.clock.end or 1)
    words = f"One evaluation ran at a time, and its worker was busy {busy:.0%} of the time."
    if most > 1:
        words = f"Up to {most:,} evaluations ran at once, "
        words += f"and that many workers were busy {busy:.0%} of the time."
    if (count := len(nodes.keys() - {""})) > 1:
        words += f" The run used {count} nodes."
    if cancelled := run.result.cancelled:
        words += f" The run cancelled {counted(cancelled, 'evaluation')}."
    if run.running:
        words += f" The run is waiting for {counted(len(run.running), 'evaluation')}."
    if len(run.clock.resumes):
        words += " The time between a stop and its resume is left out."
    return words


def _chart(bars: list[_Bar], nodes: _Lanes, window: tuple[float, float], run: Snapshot) -> Block:
    lanes = max(each[-1] for each in nodes.values())
    (axes,) = drawing.panels(min(1.4 + 0.28 * lanes, 6.0))
    margin = 0.005 * (window[1] - window[0]) or 1.0
    axes.set(xlim=(window[0] - margin, window[1] + margin), ylim=(lanes + 0.5, 0.4))
    groups: defaultdict[Any, list[_Bar]] = defaultdict(list)
    for bar in bars:
        if bar.end >= window[0] and bar.start <= window[1]:
            groups[bar.reading.stage if bar.status == "ok" else bar.status].append(bar)
    is_dense = sum(map(len, groups.values())) > drawing.MOST_SHAPES
    keys: dict[str, Any] = {}
    colours = drawing.colours_of(run.problem)
    by_colour: defaultdict[str, list[_Bar]] = defaultdict(list)
    for stage in filter(groups.__contains__, run.problem.stages):
        by_colour[colours[stage]] += groups[stage]
        if len(keys) < _MOST_KEYS:
            keys[drawing.label(run.name_of(stage))] = Patch(color=colours[stage])
    for colour, alike in by_colour.items():
        _draw(axes, alike, colour, is_dense=is_dense)
    for status in filter(groups.__contains__, _ENDINGS):
        _draw(axes, groups[status], _ENDINGS[status], is_dense=is_dense)
        keys[status] = Patch(color=_ENDINGS[status])
        # A quick end would be too thin to see.
        if status != "running" and len(groups[status]) <= drawing.MOST_SHAPES and lanes <= 32:
            places = np.array([(bar.end, bar.lane - 0.42) for bar in groups[status]])
            axes.plot(*places.T, "v", color=_ENDINGS[status], markersize=4, markeredgewidth=0)
    for moment in run.clock.resumes:
        axes.axvline(moment, color=drawing.INK, linestyle=":")
        keys["resumed"] = Line2D([], [], color=drawing.INK, linestyle=":")
    axes.set_xlabel(run.clock.label)
    axes.grid(visible=False, axis="y")
    _name_lanes(axes, nodes)
    return drawing.chart([axes], "A timeline of the workers", keys)


def _draw(axes: Axes, bars: list[_Bar], colour: str, *, is_dense: bool) -> None:
    start, end, lane = np.array([(bar.start, bar.end, bar.lane) for bar in bars]).T
    top, bottom = lane - 0.36, lane + 0.36
    corners = np.transpose([(start, top), (end, top), (end, bottom), (start, bottom)], (2, 0, 1))
    shapes = PolyCollection(
        corners,  # type: ignore[arg-type]
        facecolors=colour,
        edgecolors="white",
        linewidths=0 if is_dense else 0.4 * (end - start > 0.005 * np.ptp(axes.get_xlim())),
        rasterized=is_dense,
        snap=False,
    )
    axes.add_collection(shapes, autolim=False)


def _name_lanes(axes: Axes, nodes: _Lanes) -> None:
    if not 1 < len(nodes) <= _MOST_NODE_NAMES:
        axes.set_ylabel("worker")
        axes.yaxis.set_major_locator(drawing.whole_ticks())
        return
    middles = [(lanes[0] + lanes[-1]) / 2 for lanes in nodes.values()]
    axes.set_yticks(middles, [drawing.label(node or "node not known", 24) for node in nodes])
    for lanes in list(nodes.values())[1:]:
        axes.axhline(lanes[0] - 0.5, color=drawing.GREY, linewidth=0.6)
