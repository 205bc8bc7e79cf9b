"""The page that follows a run."""

import functools
import math
import time
from itertools import zip_longest
from typing import Any

from mfray.problem.fit import MISFIT
from mfray.queues.book import listing
from mfray.report import design, drawing, fit, page
from mfray.report.blocks import Block, Chart, Listing, Section, Table, Text, counted, shortened
from mfray.report.following import Follower, Moment
from mfray.results.printing import at_fidelity, duration, without_codes
from mfray.results.result import Result
from mfray.storage.folder import RunFolder

_OPEN_DESIGNS, _MOST_DESIGNS = 60, 1000
_DRAWING_INTERVAL = 5  # times what the charts of a fit take
_COST_STEP = 1.05  # by which the cost grows before a curve with no new best is drawn again
_SILENCE = 60.0  # seconds without a word from the solver, from which the page says so
_LONGEST_TITLE = 160


class LivePage:
    """The page of one run, built anew for each request."""

    def __init__(self, folder: RunFolder) -> None:
        self._folder, self._follower = folder, Follower(folder)
        self._fit_blocks: list[Block] = []
        self._drawn: list[Any] = [None]
        self._due = 0.0

    def html(self) -> str:
        """The page as the run stands."""
        now, jobs = self._follower.now(), listing(self._folder.jobs_path)
        sections = [
            Section("Progress", _progress(now)),
            _design(now),
            *self._fit(now),
            _workers(now, {job["evaluation"] for job in jobs}),
            *_jobs(jobs),
            Section("Failures", _failures(now)),
        ]
        name = self._folder.path.name
        return page.filled(name, now.result, "cost", sections, time.time(), is_live=True)

    def _fit(self, now: Moment) -> list[Section]:
        """Drawn again when the design has changed, but not so often that it takes a core."""
        if not now.problem.fit:
            return []
        state, start = [now.problem, now.result.x, now.result.calibration], time.monotonic()
        if self._drawn[0] is not now.problem or (self._drawn != state and start >= self._due):
            with drawing.house_style():
                self._fit_blocks = fit.blocks_of(now.problem, now.result, is_brief=True)
            self._drawn, self._due = state, start + _DRAWING_INTERVAL * (time.monotonic() - start)
        return [Section(fit.TITLE, self._fit_blocks)]


def _progress(now: Moment) -> list[Block]:
    result = now.result
    blocks: list[Block] = [Text(result.message, "lead")]
    if now.written and (silence := time.time() - now.written) > _SILENCE:
        blocks.append(Text(f"The run has not reported for {duration(silence)}.", "warning"))
    if result.budget_used:
        blocks.append(Text(f"{result.budget_used:.0%} of the budget is used."))
    remarks = (result.calibration or {}).get("remarks", [])
    blocks += [Text(note, "warning") for note in dict.fromkeys([*result.notes, *remarks])]
    if now.progress and len(result.objectives) == 1:
        end, (last, best) = result.cost, now.progress[-1]
        if result.status == "running" and end > 0:
            end = _COST_STEP ** math.floor(math.log(end, _COST_STEP))
        curve = (*map(tuple, now.progress), (max(last, end), best))
        blocks.append(_curve(curve, next(iter(result.objectives))))
    return blocks


@functools.lru_cache(1)
def _curve(curve: tuple[tuple[float, ...], ...], name: str) -> Chart:
    with drawing.house_style():
        (axes,) = drawing.panels(2.4)
        costs, values = (drawing.plottable(each) for each in zip(*curve, strict=True))
        axes.step(costs, values, "o-", where="post", color=drawing.BLUE, linewidth=2, markevery=[0])
        axes.set(xlabel="cost", ylabel=drawing.label(name))
        shown = [value for value in values if value or name != MISFIT]  # but an exact fit's
        if shown and 0 < 100 * min(shown) < max(shown):
            axes.set_ylim(min(shown) / 2, max(shown) * 2)
            drawing.logarithmic(axes)
        return drawing.chart([axes], "The best objective against cost")


def _design(now: Moment) -> Section:
    result = now.result
    if result.x is None:
        words = "This sweep names none." if result.success else "There is none yet."
        return Section("The design", [Text(words)])
    values = Table([*result.objectives], [[*map((result.outputs or {}).get, result.objectives)]])
    blocks: list[Block] = [*(_front(result) if result.front else [values]), _variables(result)]
    blocks += design.limit_tables(result.constraints, now.problem)
    return Section(_title(result), blocks)


def _title(result: Result) -> str:
    """Only a design that is known to meet its limits is the best."""
    if result.front:
        return "The front"
    if result.success:
        return "The best design"
    if result.reliability:
        return "The most reliable design, which is not reliable enough"
    if not result.confidence and any((e["margin"] or 0) < 0 for e in result.constraints.values()):
        return "The least infeasible design"
    return "The leading design, which is not confirmed"


def _front(result: Result) -> list[Block]:
    front = result.front or []
    rows = [
        [number, *map(each["outputs"].get, result.objectives)]
        for each, number in zip_longest(front, result.front_points or ())  # an older run has none
    ]
    words = f"The front has {counted(len(front), 'design')}."
    if len(rows) > _MOST_DESIGNS:
        rows = rows[:: -(-len(rows) // _MOST_DESIGNS)]
        words += f" The table has {len(rows):,}, and mfray export --front all."
    folded = "The designs" if len(rows) > _OPEN_DESIGNS else ""
    return [Text(words), Table(["point", *result.objectives], rows, folded=folded)]


def _variables(result: Result) -> Table:
    if not (calibration := result.calibration):
        header = ["the balanced design" if result.front else "variable", "value"]
        return Table(header, [*map(list, (result.x or {}).items())])
    rows = [
        [name, fit.value_text(each["value"], each["error"]), *fit.error_cells(name, calibration)]
        for name, each in calibration["parameters"].items()
    ]
    return Table(["parameter", "value", *fit.error_titles(calibration)], rows)


def _jobs(jobs: list[dict[str, Any]]) -> list[Section]:
    rows = [[j["evaluation"], j["queue"], j["id"], j["state"], duration(j["wait"])] for j in jobs]
    table = Table(["evaluation", "queue", "job", "state", "wait"], rows)
    return [Section("Batch jobs", [table])] if jobs else []


def _workers(now: Moment, queued: set[int]) -> Section:
    rows = [
        [evaluation, name + at_fidelity(fidelity), point, duration(max(time.time() - started, 0))]
        for evaluation, name, fidelity, point, started in now.running
        if evaluation not in queued
    ]
    title = "The trials that are out" if now.result.status == "waiting" else "What the workers run"
    if rows:
        return Section(title, [Table(["evaluation", "simulator", "point", "for"], rows)])
    if now.result.status != "running":
        return Section(title, [Text("Nothing.")])
    if now.written is None:
        return Section(title, [Text("The run is starting or ending.")])
    return Section(
        title, [Text("Only batch jobs." if queued else "They wait for the next points.")]
    )


def _failures(now: Moment) -> list[Block]:
    total, shown = max(now.result.failed, len(now.failures)), len(now.failures)
    if not total:
        return [Text("None.")]
    words = f"{counted(total, 'evaluation')} failed."
    if shown < total:
        words += f" These are the latest {shown}. The whole report groups them all by cause."
    blocks: list[Block] = [Text(words)]
    for error, log in now.failures:
        first, _, rest = (error := without_codes(error)).partition("\n")
        is_whole = not rest and len(first) <= _LONGEST_TITLE
        text = "\n\n".join(filter(None, ["" if is_whole else error, log]))
        blocks.append(Listing(shortened(first, _LONGEST_TITLE), text or "It printed nothing."))
    return blocks
