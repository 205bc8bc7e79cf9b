"""What a slow peer is spared, and a comparison with mfray that is fair to it all the same."""

import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass

from benchmarks.harness.figures import Table
from benchmarks.harness.traces import Run, Trace, Traces


@dataclass(frozen=True)
class Limit:
    seeds: tuple[int, ...] | None = None  # the only ones that it runs
    seconds: float = 0  # of CPU for a run, unless 0
    problems: tuple[str, ...] | None = None  # the only ones that it runs

    def takes(self, problem: str, seed: int) -> bool:
        is_taken = self.problems is None or problem in self.problems
        return is_taken and (self.seeds is None or seed in self.seeds)


def _is_cut(trace: Trace) -> bool:
    return trace.cut not in (None, "crash")


def labelled(traces: dict[str, Traces]) -> dict[str, Traces]:
    """A solver that made fewer runs than another, or was cut short, says so in its label."""
    most, labels = max(map(len, traces.values()), default=0), {}
    for solver, own in traces.items():
        notes = [f"{len(own)} of {most} runs"] if len(own) < most else []
        if cuts := sum(map(_is_cut, own.values())):
            notes.append(f"{cuts} cut")
        labels[f"{solver} ({', '.join(notes)})" if notes else solver] = own
    return labels


def like_for_like(
    title: str, traces: dict[str, Traces], figure: Callable[[Run, Trace], float]
) -> Table:
    """Each peer's mean figure beside mfray's, on the peer's runs and cut at the same calls."""
    made = "runs", "seeds", "crashed", "cut", "at CPU seconds", "after calls, median"
    table = Table(title, *made, "the peer", "mfray on the same runs and calls")
    ours = traces.get("mfray")
    for peer, own in traces.items():
        if peer.startswith("mfray"):
            continue
        cuts = {run: trace for run, trace in own.items() if _is_cut(trace)}
        ends = {run: cuts[run].cost if run in cuts else math.inf for run in own}
        same = ours and {run: ours[run].until(end) for run, end in ends.items()}
        table.add(
            peer,
            len(own),
            sorted({seed for _, seed in own}),
            sum(trace.cut == "crash" for trace in own.values()),
            len(cuts),
            sorted({trace.cut for trace in cuts.values()}) or None,
            statistics.median(trace.cost for trace in cuts.values()) if cuts else None,
            _mean(figure, own),
            _mean(figure, same) if same else None,
        )
    return table


def _mean(figure: Callable[[Run, Trace], float], traces: Traces) -> float:
    return round(statistics.fmean(figure(run, trace) for run, trace in traces.items()), 1)
