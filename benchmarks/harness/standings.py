"""The scoreboard's tables and data profiles."""

import collections
import math
import statistics
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness.figures import Table
from benchmarks.harness.traces import Run, Trace, Traces
from benchmarks.problems.collection import COSTS, ENTRIES, GROUPS

BUDGET, LARGE_BUDGET, SMALL_BUDGET = 100, 30, 10  # times n + 1
_LIMITS = {
    SMALL_BUDGET: f"{SMALL_BUDGET}(n+1)",
    BUDGET: f"{BUDGET}(n+1), large {LARGE_BUDGET}(n+1)",
}


def budget_of(solver: str, group: str) -> int:
    """Times n + 1."""
    return SMALL_BUDGET if solver == "egobox" else LARGE_BUDGET if group == "large" else BUDGET


def level_of(nomad: Trace, facts: dict) -> float:
    """NOMAD's final objective, within a millionth of the gap: it can hit an optimum exactly."""
    return nomad.final + 1e-3 * (facts["target"] - facts["optimum"])


def _table(header: list[str], rows: list[list]) -> Table:
    table = Table(*header)
    for row in rows:
        table.add(*row)
    return table


def _median(ratios: list[float]) -> float | None:
    return statistics.median(ratios) if ratios else None


class Board:
    """Solvers' traces with one worker, mfray's first."""

    def __init__(self, traces: dict[str, Traces], facts: dict[str, dict]) -> None:
        self._traces, self._facts = {solver: t for solver, t in traces.items() if t}, facts
        self._full = [solver for solver in self._traces if solver != "GP"]
        self._runs = sorted(set().union(*traces.values()))
        groups = {g: [run for run in self._runs if ENTRIES[run[0]].group == g] for g in GROUPS}
        self._groups = {"all": self._runs} | {group: runs for group, runs in groups.items() if runs}

    def _cost(self, solver: str, run: Run) -> float:
        return self._traces[solver][run].cost_to(self._facts[run[0]]["target"])

    def _share(self, traces: Traces, runs: list[Run], budget: float) -> float:
        solved = []
        for run in runs:
            facts, most = self._facts[run[0]], budget_of("", ENTRIES[run[0]].group)
            limit = min(budget, most) * (facts["variables"] + 1)
            solved.append(traces[run].cost_to(facts["target"]) <= limit + 1e-9)
        return 100 * float(np.mean(solved))

    def _shares(self, traces: Traces, budget: float) -> list[float]:
        return [round(self._share(traces, runs, budget), 1) for runs in self._groups.values()]

    def tables(self) -> Iterator[Table]:
        rows = []
        for name in (name for name in ENTRIES if (name, 1) in self._runs):
            runs = [run for run in self._runs if run[0] == name]
            cells = (
                [self._cost(s, run) for run in runs if run in traces]
                for s, traces in self._traces.items()
            )
            rows.append([name, self._facts[name]["variables"], *cells])
        yield _table(["cost to solve, by seed", "n", *self._traces], rows)
        for budget, limit in _LIMITS.items():
            solvers = [solver for solver in self._full if budget <= budget_of(solver, "")]
            rows = [[solver, *self._shares(self._traces[solver], budget)] for solver in solvers]
            yield _table([f"% solved within {limit}", *self._groups], rows)
        if gp := self._traces.get("GP"):
            trials = max(trace.cost for trace in gp.values())
            solvers = [solver for solver in self._traces if solver != "egobox"]
            counts = [sum(self._cost(s, run) <= trials for run in gp) for s in solvers]
            yield _table([f"of {len(gp)} runs", *solvers], [[f"solved within {trials}", *counts]])
        yield from self._cuts()

    def _cuts(self) -> Iterator[Table]:
        """Runs that count as unsolved, though the solver had cost left and had not given up."""
        rows = []
        for solver, traces in self._traces.items():
            cuts = collections.defaultdict(dict)
            for run, trace in sorted(traces.items()):
                if trace.cut and self._cost(solver, run) == math.inf:
                    why = "a crash" if trace.cut == "crash" else f"{trace.cut:g} s of CPU"
                    cuts[why].setdefault(run[0], f"{run[0]} {trace.cost:.0f}")
            rows += [
                [f"{solver}, by {why}", len(at), ", ".join(at.values())] for why, at in cuts.items()
            ]
        if rows:
            yield _table(["cut short, unsolved", "problems", "after a cost of"], rows)

    def on_workers(self, method: str, workers: int, traces: Traces) -> Table:
        """The medians are over the runs that are solved both with these workers and with one."""
        alone = self._traces[method]
        rows = [[f"% solved within {at}", *self._shares(traces, b)] for b, at in _LIMITS.items()]
        speed_ups, costs, counts, slower = [], [], [], []
        for runs in self._groups.values():
            all_runs = [(alone[run], traces[run], self._facts[run[0]]["target"]) for run in runs]
            slower.append(sum(many.time_to(at) > one.time_to(at) for one, many, at in all_runs))
            both = [
                (one, many, at) for one, many, at in all_runs if max(one.final, many.final) <= at
            ]
            speed_ups.append(
                _median([one.time_to(at) / many.time_to(at) for one, many, at in both])
            )
            costs.append(_median([many.cost_to(at) / one.cost_to(at) for one, many, at in both]))
            counts.append(len(both))
        rows += [["speed-up in time to solve, median", *speed_ups]]
        rows += [["cost over one worker's, median", *costs], ["runs in those medians", *counts]]
        rows += [
            ["runs that are slower than with one worker, or unsolved where it solves", *slower]
        ]
        return _table([f"{method} on {workers} workers", *self._groups], rows)

    def against_nomad(self) -> Table:
        """Both costs end where that objective is first reached, not where NOMAD stops."""
        nomad, rows = self._traces["NOMAD"], []
        ours = self._full[: self._full.index("NOMAD")]
        kinds = collections.defaultdict(list)
        for run in self._runs:
            group = ENTRIES[run[0]].group
            kinds[group if group in COSTS else "one fidelity"].append(run)
        for label, runs in kinds.items():
            levels = {run: level_of(nomad[run], self._facts[run[0]]) for run in runs}
            levels = {run: level for run, level in levels.items() if level < math.inf}
            ratios = [
                [
                    self._traces[s][run].cost_to(at) / nomad[run].cost_to(at)
                    for run, at in levels.items()
                ]
                for s in ours
            ]
            if levels:
                rows.append([label, *map(_median, ratios)])
        return _table(["cost to NOMAD's final objective, over NOMAD's, median", *ours], rows)

    def draw(self, path: Path) -> None:
        from matplotlib.figure import Figure

        rows = math.ceil(len(self._groups) / 5)
        columns = math.ceil(len(self._groups) / rows)
        figure = Figure(figsize=(2.6 * columns, 0.4 + 2.8 * rows), layout="constrained")
        grid = figure.subplots(rows, columns, sharey=True, squeeze=False)
        for panel in grid.flat[len(self._groups) :]:
            panel.remove()
        for panel, (group, runs) in zip(grid.flat, self._groups.items(), strict=False):
            for solver in self._full:
                budgets = np.geomspace(0.5, budget_of(solver, group), 200)
                shares = [self._share(self._traces[solver], runs, budget) for budget in budgets]
                is_ours = solver == "auto"
                label, width = ("mfray", 2.5) if is_ours else (solver, 1.2)
                panel.step(budgets, shares, where="post", label=label, linewidth=width)
            panel.set(title=group, xscale="log", xlabel="cost / (n + 1)", ylim=(-2, 102))
            panel.set_xticks([1, 10, 100], ["1", "10", "100"])
        for panel in grid[:, 0]:
            panel.set_ylabel("% of runs solved")
        figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=7)
        figure.savefig(path, dpi=100)
