"""The page that follows a live run. It reads what the solver writes each second, and no record."""

import contextlib
import functools
import json
import threading
import time
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, HTTPServer, ThreadingHTTPServer
from typing import Any

from mfray.errors import InputError
from mfray.problem.fit import MISFIT
from mfray.queues.book import listing
from mfray.report import drawing, fit, page
from mfray.report.blocks import Block, Chart, Listing, Section, Table, Text
from mfray.report.snapshot import Snapshot
from mfray.results.printing import at_fidelity, duration, number
from mfray.results.result import Result
from mfray.results.saved import read_result
from mfray.storage.folder import RunFolder
from mfray.study import stored_study

_MOST_ROWS = 30
_DRAWING_INTERVAL = 5  # times what the charts of a fit take
# The logs that the reader has opened stay open.
_SCRIPT = """setInterval(async () => {
  const page = new DOMParser().parseFromString(await (await fetch("/")).text(), "text/html");
  const titles = [...document.querySelectorAll("details[open] summary")].map(e => e.textContent);
  for (const each of page.querySelectorAll("summary"))
    each.parentNode.open = titles.includes(each.textContent);
  document.body.replaceWith(page.body);
}, 700);"""


def server_for(folder: RunFolder, port: int) -> HTTPServer:
    """A read-only server on loopback. With port 0, any free one."""
    lock, known = threading.Lock(), dict[str, Any]()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            # Else a page of another site could read this one, through a name that it points here.
            if self.headers["Host"] not in (
                f"{h}:{server.server_port}" for h in ("127.0.0.1", "localhost")
            ):
                return self.send_error(HTTPStatus.FORBIDDEN, "Use the address that mfray printed")
            if self.path not in ("/", "/live.js", "/report"):
                return self.send_error(HTTPStatus.NOT_FOUND)
            try:
                with lock:  # matplotlib's style is global
                    text = _SCRIPT if self.path == "/live.js" else _page(folder, self.path, known)
            except InputError as error:
                return self.send_error(HTTPStatus.SERVICE_UNAVAILABLE, explain=str(error))
            kind = "javascript" if self.path == "/live.js" else "html"
            self.send_response(HTTPStatus.OK)
            self.send_header("Content-Type", f"text/{kind}; charset=utf-8")
            self.send_header("Cache-Control", "no-store")
            self.end_headers()
            with contextlib.suppress(ConnectionError):
                self.wfile.write(text.encode(errors="backslashreplace"))

        def log_message(self, *_: Any) -> None:
            pass

    try:
        server = ThreadingHTTPServer(("127.0.0.1", port), Handler)
    except (OSError, OverflowError) as error:
        raise InputError(f"cannot listen on {port}: {error}. Choose another.", ["port"]) from None
    return server


def _page(folder: RunFolder, path: str, known: dict[str, Any]) -> str:
    """`known` is the last that the solver has written, which outlasts the run."""
    if path == "/report":
        return page.render(Snapshot.of(folder))
    with contextlib.suppress(OSError, ValueError):
        known.update(json.loads(folder.live_path.read_text()))
    stamp = [folder.is_live, folder.journal_path.stat().st_mtime_ns]
    if not (stamp[0] and known.get("result")) and known.get("read_at") != stamp:
        known.update(result=read_result(folder).as_json(), running=[], read_at=stamp)
    result = Result(**known["result"])
    latest = [[f"Evaluation {e['latest']}: {e['error']}", e["log"]] for e in result.failures]
    jobs = listing(folder.jobs_path)
    queued = {job["evaluation"] for job in jobs}
    running = [each for each in known.get("running", []) if each[0] not in queued]
    sections = [
        Section(
            "Progress",
            [Text(result.message, "lead"), *_progress(known.get("progress", []), result)],
        ),
        Section("The best design" if not result.front else "The front", _design(result)),
        *_fit(folder, result, known),
        Section("What the workers run", _workers(running)),
        *_jobs(jobs),
        Section(
            "Failures",
            [Listing(*each) for each in known.get("failures") or latest] or [Text("None.")],
        ),
    ]
    return page.filled(folder.path.name, result, "cost", sections, time.time(), is_live=True)


def _progress(curve: list[list[float]], result: Result) -> list[Block]:
    blocks: list[Block] = [Text(f"{result.budget_used:.0%} of the budget is used.")]
    remarks = (result.calibration or {}).get("remarks", [])
    blocks += [Text(note, "warning") for note in dict.fromkeys([*result.notes, *remarks])]
    if len(curve) > 1 and not result.front:
        blocks.append(_curve(tuple(map(tuple, curve)), next(iter(result.objectives))))
    return blocks


@functools.lru_cache(1)
def _curve(curve: tuple[tuple[float, ...], ...], name: str) -> Chart:
    with drawing.house_style():
        (axes,) = drawing.panels(2.4)
        axes.step(*zip(*curve, strict=True), where="post", color=drawing.BLUE, linewidth=2)
        axes.set(xlabel="cost", ylabel=drawing.label(name))
        values = [value for _, value in curve if value or name != MISFIT]  # but an exact fit's
        if values and 0 < 100 * min(values) < max(values):
            axes.set_ylim(min(values) / 2, max(values) * 2)
            drawing.logarithmic(axes)
        return drawing.chart([axes], "The best objective against cost")


def _design(result: Result) -> list[Block]:
    if result.x is None:
        return [Text("There is none yet.")]
    front = result.front or []
    designs = [
        [*map(e["outputs"].get, result.objectives)] for e in front[:: len(front) // _MOST_ROWS + 1]
    ]
    limits = [
        [e.get("governing") or n, e["value"], e["limit"], number(e["margin"], 3)]
        for n, e in result.constraints.items()
    ]
    tables = [
        Table(
            [*result.objectives], designs or [[*map((result.outputs or {}).get, result.objectives)]]
        ),
        _variables(result),
        Table(["constraint", "value", "limit", "margin"], limits),
    ]
    return [table for table in tables if table.rows]


def _variables(result: Result) -> Table:
    if not (calibration := result.calibration):
        header = ["the balanced design" if result.front else "variable", "value"]
        return Table(header, [*map(list, (result.x or {}).items())])
    rows = [
        [name, fit.value_text(each["value"], each["error"]), *fit.error_cells(name, calibration)]
        for name, each in calibration["parameters"].items()
    ]
    return Table(["parameter", "value", *fit.error_titles(calibration)], rows)


def _fit(folder: RunFolder, result: Result, known: dict[str, Any]) -> list[Section]:
    """Drawn again when the design has changed, but not so often that it takes a core."""
    launch = [known.get("since"), result.status == "running" or known.get("read_at")]
    if known.get("launch") != launch:
        with folder.reading() as journal:
            known.update(launch=launch, problem=stored_study.load(folder, journal).problem, due=0)
        known.pop("drawn", None)
    if not known["problem"].fit:
        return []
    state, start = [result.x, result.calibration], time.monotonic()
    if known.get("drawn") != state and start >= known["due"]:
        with drawing.house_style():
            known["fit"] = fit.blocks_of(known["problem"], result, is_brief=True)
        known.update(drawn=state, due=start + _DRAWING_INTERVAL * (time.monotonic() - start))
    return [Section(fit.TITLE, known["fit"])]


def _jobs(jobs: list[dict[str, Any]]) -> list[Section]:
    rows = [[j["evaluation"], j["queue"], j["id"], j["state"], duration(j["wait"])] for j in jobs]
    table = Table(["evaluation", "queue", "job", "state", "wait"], rows)
    return [Section("Batch jobs", [table])] if jobs else []


def _workers(running: list[list[Any]]) -> list[Block]:
    rows = [
        [evaluation, name + at_fidelity(fidelity), point, duration(max(time.time() - started, 0))]
        for evaluation, name, fidelity, point, started in running
    ]
    return [Table(["evaluation", "simulator", "point", "for"], rows) if rows else Text("Nothing.")]
