"""mfray report: what the page says, and that a browser shows it."""

import base64
import html
import json
import math
import os
import re
import runpy
import shutil
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from helpers import ROOT, chromium, cli, cli_json, optimize, problem_of, rows_of, write
from matplotlib.image import imread

import mfray
from mfray.records import Evaluation, Point, Stage
from mfray.report.clock import Clock
from mfray.report.snapshot import Snapshot
from mfray.storage.folder import RunFolder

LEVELS = {"fidelities": [1, 2], "costs": [0.05, 1]}
QUICK = mfray.Mads(search="quadratic")


class Page:
    def __init__(self, run):
        run = getattr(run, "run", run)
        assert cli("report", run) == (0, f"Wrote {Path(run, 'report.html')}\n")
        self.source = Path(run, "report.html").read_text()
        self.text = words_in(self.source.partition("<body>")[2])
        images = re.findall(r'alt="(.*?)" src="data:image/svg\+xml;base64,(.*?)"', self.source)
        self.charts = {name: labels_in(base64.b64decode(data)) for name, data in images}
        self.rows = [
            [words_in(cell) for cell in re.findall(r"(?s)<td.*?</td>", row)]
            for row in re.findall(r"(?s)<tr>.*?</tr>", self.source)
        ]

    def row(self, first):
        return next(row[1:] for row in self.rows if row[:1] == [first])

    def chart(self, words):
        (labels,) = (labels for name, labels in self.charts.items() if words in name)
        return labels


def words_in(markup):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", markup)).split())


def labels_in(svg):
    return [each.text for each in ElementTree.fromstring(svg).iterfind(".//{*}text")]


def numbers_in(labels):
    ticks = (label.replace("\N{MINUS SIGN}", "-") for label in labels)
    return [float(tick) for tick in ticks if re.fullmatch(r"[-+\d.e]+", tick)]


def plate(x, fidelity=2):
    """With g >= 0.5 the least f is 1.5, at x = 0.5 and y = 0. The cheap g is 0.01 too high."""
    return 1 + x["x"] + x["y"], x["x"] + 0.01 * (2 - fidelity), x["y"]


def on_plate(**simulator):
    variables = {name: mfray.Real(0, 1, start=1.0, step=0.125) for name in "xy"}
    limits = {"g": {"min": 0.5}, "h": {"max": 5}}
    return problem_of(plate, ["f", "g", "h"], variables, limits, **simulator)


@pytest.mark.slow
@pytest.mark.processes
@pytest.mark.parametrize(
    ("method", "policy"),
    [
        ("auto", "adaptive"),
        (QUICK, "adaptive"),
        ("nomad", mfray.Hierarchical(samples=10, radius=1)),
        (QUICK, "off"),
    ],
)
def test_the_page_opens_with_the_answer_and_agrees_with_the_result(method, policy):
    result = optimize(on_plate(**LEVELS), {"cost": 24}, method=method, interruption=policy)
    page = Page(result)
    opening = page.text[: page.text.index("variable value")]
    for words in [
        "The best design has f = 1.5, 50% below the start (3).",
        "It has x = 0.5 and y = 0.",
        "One constraint is active, within 1% of its limit: g.",
        "The variable y is at its lower bound.",
    ]:
        assert words in opening
    assert page.row("g") == ["0.5", ">= 0.5", "0", "active"]
    assert page.row("h")[-1] == "met"
    spent = [(int(row[2]), float(row[4])) for row in page.rows if row[:1] == ["model"]]
    assert spent == [(each["evaluations"], each["cost"]) for each in result.simulators["model"]]
    assert {"cost", "running time (seconds)", "best so far"} <= {*page.chart("best objective")}
    assert "model at 2" in page.chart("timeline")
    assert not re.search(r"(src|href)=\"(?!data:)|url\(|@import|<script", page.source)
    if policy == "off":
        assert "No point was interrupted." in page.text
        return
    assert f"gave up {result.interrupted} of {result.points} points" in page.text
    for each in result.interruptions:
        if each["cause"] == "constraint":
            assert ["g violated", f"model at {each['fidelity']}", str(each["points"])] in page.rows
    assert {"f", "g", "h", "true value", "limit"} <= {*page.chart("against true")}
    assert next(row for row in page.rows if row[:2] == ["g", "1"])[3:5] == ["+0.01", "+0.01"]


@pytest.mark.processes
@pytest.mark.parametrize(
    ("offset", "gain"), [(1, "f = 2, 100% above the start (1)"), (-0.5, "f = 0.5, 1 above")]
)
def test_a_maximised_objective_gains_upwards(offset, gain):
    problem = mfray.Problem(
        variables={"x": mfray.Real(0, 1, start=0, step=0.25)},
        maximize="f",
        simulators={"model": mfray.Simulator(lambda x: x["x"] + offset, outputs=["f"])},
    )
    page = Page(optimize(problem, {"evaluations": 9}))
    assert gain in page.text
    assert "x is at its upper bound" in page.text
    assert "cheap fidelities" not in page.text


@pytest.mark.processes
def test_a_point_counts_from_when_its_last_simulator_has_answered():
    problem = mfray.Problem(
        variables={"x": mfray.Real(0, 1)},
        minimize="f",
        constraints={"g": {"max": 0}},
        simulators={
            "cheap": mfray.Simulator(lambda x: x["x"] - 9, outputs=["g"], costs=[1], noisy=False),
            "dear": mfray.Simulator(lambda x: 1 + x["x"], outputs=["f"], costs=[10], noisy=False),
        },
    )
    result = optimize(problem, {"cost": 44}, interruption="off")
    assert [each.cost for each in Snapshot.of(RunFolder(result.run)).verified] == [11, 22, 33, 44]
    page = Page(result)
    assert "the first feasible point" in page.text
    assert "The nearest is g" in page.text


@pytest.mark.processes
def test_an_infeasible_run_names_no_best():
    problem = problem_of(plate, ["f", "g", "h"], constraints={"g": {"min": 2}})
    page = Page(optimize(problem, {"evaluations": 30}, method=QUICK))
    assert "No feasible design was found." in page.text
    assert "best design" not in page.text
    assert "It violates g (1, wanted >= 2)." in page.text
    assert page.row("g")[-1] == "violated"
    assert "least so far" in page.chart("least violation")


@pytest.mark.processes
def test_case_2_no_missing_value_enters_a_scale():
    def holes(x, fidelity):
        x, y = x["x"], x["y"]
        bad = math.nan if x > 0.8 else math.inf if y > 0.9 else 1e20 if x + y < 0.2 else None
        return bad or (x - 0.3) ** 2 + (y - 0.6) ** 2 + 0.01 * (2 - fidelity), x

    problem = problem_of(holes, ["f", "other"], **LEVELS)
    result = optimize(
        problem, {"cost": 30}, interruption=mfray.Hierarchical(samples=20, radius=1), method=QUICK
    )
    missing = sum(row["status"] == "ok" and row["y.f"] is None for row in rows_of(result))
    page = Page(result)
    assert page.row("not computed: f")[1] == str(missing)
    for chart in ("best objective", "against true"):
        assert 0 < max(map(abs, numbers_in(page.chart(chart)))) < 100
    assert not re.search(r"\b(nan|inf|None)\b|e\+20", page.text)


@pytest.mark.processes
def test_values_near_the_largest_float_are_left_out_of_the_charts():
    def cliff(x, fidelity):
        return 9e298 * (-1) ** fidelity if x["x"] > 0.6 else x["x"] + x["y"]

    problem = problem_of(cliff, missing_above=1e299, **LEVELS)
    result = optimize(problem, {"cost": 13}, interruption=mfray.Hierarchical(samples=12, radius=1))
    assert any(row["y.f"] > 1e298 for row in rows_of(result))
    assert max(numbers_in(Page(result).chart("against true"))) < 10


NAMES = {
    "variable": "<script>document.title = 'ran'</script>",
    "choice": '=1+1"><img src=x>',
    "output": r"$\frac{a$ & {{ 7 * 7 }}",
    "simulator": "_</text>\x1b$x^$",
    "fidelity": "粗い <b>",
}


def oddly_named_run():
    def model(x, fidelity):
        value = x[NAMES["variable"]]
        if value > 0.8:
            raise ValueError("</pre><script>document.title = 'ran'</script>")
        return value + 1, value

    problem = mfray.Problem(
        variables={NAMES["variable"]: mfray.Real(0, 1), "kind": mfray.Choice([NAMES["choice"]])},
        minimize=NAMES["output"],
        constraints={"<i>": {"min": 0.4}},
        simulators={
            NAMES["simulator"]: mfray.Simulator(
                model,
                outputs=[NAMES["output"], "<i>"],
                fidelities=[NAMES["fidelity"], "fine"],
                costs=[0.05, 1],
            )
        },
    )
    policy = mfray.Hierarchical(samples=10, radius=1)
    return optimize(problem, {"cost": 14}, interruption=policy, name="</title><script>")


@pytest.mark.processes
def test_case_20_names_stay_text():
    with matplotlib.rc_context({"text.usetex": True}):  # as in a user's matplotlibrc
        page = Page(oddly_named_run())
    assert not re.search("<script|<img src=x|<b>|<i>", page.source)
    assert all(name in page.text for name in NAMES.values())
    assert NAMES["output"] in page.chart("best objective")
    assert " _</text> $x^$ at 粗い <b>" in page.chart("against true")


@pytest.mark.processes
def test_a_long_name_keeps_its_fidelities_apart():
    name = "the_nonlinear_structural_model_of_the_whole_wing"
    keys = {"outputs": ["f", "g", "h"], **LEVELS}
    problem = mfray.Problem(
        variables=on_plate().variables,
        minimize="f",
        simulators={name: mfray.Simulator(plate, **keys)},
    )
    page = Page(optimize(problem, {"cost": 5}, method=QUICK))
    ends = [label[-9:] for label in page.chart("timeline") if "…" in label]
    assert ends == ["wing at 1", "wing at 2"]


@pytest.mark.processes
def test_failures_are_grouped_by_cause():
    write(
        "model.py",
        """
        import sys
        x = float(sys.argv[1])
        if x > 0.75:
            sys.exit(f"mesh of {x} has a negative volume")
        if x > 0.5:
            print("no licence")
            sys.exit(7)
        print(x)
        """,
    )
    simulator = mfray.Simulator(["{python}", "-S", "model.py", "{x}"], outputs=["f"])
    variables = {"x": mfray.Real(0, 1, step=0.125)}
    problem = mfray.Problem(variables=variables, minimize="f", simulators={"model": simulator})
    result = optimize(problem, {"evaluations": 30})
    assert result.failed == 4
    page = Page(result)
    causes = {row[0]: row[2] for row in page.rows if row and "exit code" in row[0]}
    assert list(causes.values()) == ["2", "2"]
    assert "the command ended with exit code 7: no licence" in causes
    assert "4 evaluations gave no answer or only part of one, for 2 causes" in page.text


@pytest.mark.processes
def test_a_run_that_broke_off_shows_its_error():
    with pytest.warns(UserWarning, match="failed at each"):
        page = Page(optimize(problem_of(lambda x: x["depth"]), {"evaluations": 30}))
    assert "There is no answer: no point has been verified." in page.text
    assert "The run broke off. Simulator model failed at each of its first 10" in page.text
    assert page.row("KeyError: 'depth'") == ["model", "10", "1"]


@pytest.mark.processes
def test_a_progressive_run_shows_its_cancellations():
    def reports(x):
        yield from (plate(x, fidelity) for fidelity in (1, 2))

    problem = problem_of(
        reports, ["f", "g", "h"], constraints={"g": {"min": 0.5}}, progressive=True, **LEVELS
    )
    result = optimize(problem, {"cost": 9}, method=QUICK)
    page = Page(result)
    assert result.cancelled > 1
    assert f"cancelled {result.cancelled} evaluations" in page.text
    assert "One evaluation ran at a time" in page.text
    assert "cancelled" in page.chart("timeline")


@pytest.mark.processes
def test_a_live_run_and_a_killed_one():
    pages = []

    def look(result):
        if result.evaluations == 5:
            pages.append(Page(result))

    result = optimize(on_plate(), {"evaluations": 6}, callback=look)
    assert "The best design so far" in pages[0].text
    assert "evaluations 5 " in pages[0].text
    folder = RunFolder(result.run)
    with folder.writing() as journal:
        journal.add_point(Point(len(list(journal.points())) + 1, {"x": 0.3, "y": 0.3}, {}))
        last = list(journal.readings())[-1]
        point = len(list(journal.points()))
        journal.add_evaluation(Evaluation(7, point, Stage("model", 0), 1, "search", last.finished))
        journal.put("ending", None)
        journal.put("result", None)
        journal.commit()
    with folder.live():
        live = Page(result)
    assert "is waiting for 1 evaluation." in live.text
    assert "running" in live.chart("timeline")
    killed = Page(result)
    assert killed.row("lost: the run was killed") == ["model", "1", "7"]
    assert "mfray resume goes on with it" in killed.text


@pytest.mark.parametrize("method", ["auto", "mads", "trust-region", "chance"])
def test_a_run_without_an_evaluation(method):
    problem = mfray.Problem(
        variables={name: mfray.Real(0, 1) for name in "xy"},
        uncertain={"u": {"distribution": "norm"}} if method == "chance" else {},
        minimize="f",
        simulators={
            "model": mfray.Simulator(plate, outputs=["f"], fidelities=[1, 2], costs=[2, 3])
        },
    )
    page = Page(optimize(problem, {"cost": 1}, method=method))
    assert "There is no answer: no evaluation has ended." in page.text
    assert not page.charts


def test_the_clock_stands_still_between_launches():
    day = 86400
    spans = [(0, 10), (5, 20), (50, 60), (day, day + 10), (3 * day, 3 * day + 30)]
    clock = Clock(spans, total=101)
    assert clock.label == "running time (seconds)"
    assert clock.end == 100
    assert clock.at([55, day + 5, 3 * day + 30]).tolist() == [55, 65, 100]  # idle time stays
    assert clock.resumes.tolist() == [60, 70]


@pytest.mark.processes
def test_trust_region_steps_go_on_over_a_resume():
    def valley(x):
        return 1 + (x["x"] - 0.9) ** 2 + 30 * (x["y"] - x["x"] ** 2) ** 2

    first = optimize(problem_of(valley), {"evaluations": 12}, method="trust-region")
    before = Snapshot.of(RunFolder(first.run)).method_log
    result = mfray.resume(first.run, {"evaluations": 200}, backend="serial")
    log = Snapshot.of(RunFolder(result.run)).method_log
    assert before
    assert log[: len(before)] == before
    accepted = [step for step in log if step["accepted"]]
    assert [step["centre"] for step in accepted[1:]] == [step["point"] for step in accepted[:-1]]
    page = Page(result)
    assert f"tried {len(log)} steps and accepted {len(accepted)}." in page.text
    assert {"accepted", "rejected", "radius of the region"} <= {*page.chart("each step")}
    assert not any("$" in label for labels in page.charts.values() for label in labels)


@pytest.mark.processes
def test_reliability_under_uncertainty():
    problem = mfray.Problem(
        variables={"x": mfray.Real(0, 5)},
        uncertain={"u": {"distribution": "norm", "loc": 1.0, "scale": 0.5}},
        reliability=0.9,
        minimize="f",
        constraints={"g": {"max": 0}},
        simulators={
            "model": mfray.Simulator(lambda x: (x["x"], x["u"] - x["x"]), outputs=["f", "g"])
        },
    )
    result = optimize(problem, {"evaluations": 52}, method=mfray.Chance(verify=40))
    page, share = Page(result), result.reliability["estimate"]
    assert f"{100 * share:.3g}%." in page.text
    assert "by 40 fresh samples" in page.text
    assert {"by the model", "by fresh samples", "required: 90%"} <= {*page.chart("reliability")}
    assert page.row("u") == ["norm", "loc = 1, scale = 0.5", "0.02002 to 1.98"]


@pytest.mark.processes
@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("0.5,0,1.5,0.5,0", "It is a row of the warm start, which this run evaluated again."),
        ("0.75,0.25,2,0.75,0.25", "Its f is 25% below the best row of the warm start"),
    ],
)
def test_a_warm_starts_rows_are_named_but_not_charted(row, words):
    write("earlier.csv", f"x,y,f,g,h\n{row}\n1,0.5,2.5,1,0.5\n0.875,1,2.875,0.875,1\n")
    result = optimize(
        on_plate(noisy=False), {"evaluations": 20}, method=QUICK, warm_start="earlier.csv"
    )
    page = Page(result)
    assert words in page.text
    assert "f = 1.5, 50% below the start (3)." in page.text
    assert "rows cost nothing" in page.text
    assert page.row("model")[1] == str(result.evaluations)
    assert f"Of {result.evaluations} verified points" in page.text


@pytest.mark.slow
def test_where_the_page_goes():
    shutil.copytree(ROOT / "tests/fixtures/format-1/nomad/run", "run")
    code, reply = cli_json("report", "run", "--out", "for Ann.html")
    assert code == 0
    assert reply["report"] == "for Ann.html"
    assert "The best design" in Path("for Ann.html").read_text()
    for out, words in [("run/journal.sqlite", "no .html file"), ("no/such.html", "cannot write")]:
        code, reply = cli_json("report", "run", "--out", out)
        assert code == 2 and words in reply["message"]
    assert mfray.open_run("run").success
    assert sorted(os.listdir()) == ["for Ann.html", "run"]
    assert cli("report", "elsewhere")[0] == 2


@pytest.mark.slow
def test_a_large_run_draws_its_dots_and_bars_as_pixels():
    runpy.run_path(ROOT / "benchmarks/problems/made_up_run.py")["make_run"](Path("large"), 1800)
    page = Page("large")
    drawn = [base64.b64decode(data) for data in re.findall(r"base64,(.*?)\"", page.source)]
    assert max(svg.count(b"<use") + svg.count(b"<path") for svg in drawn) < 1000
    assert {"f", *(f"g{n}" for n in range(29))} <= {t for svg in drawn for t in labels_in(svg)}
    assert "Up to 64 evaluations ran at once" in page.text
    assert "node-3" in page.chart("timeline")
    assert page.source.count("<pre>") == 20
    assert len(page.source) < 5e6


PROBE = """<script>
addEventListener("load", () => {
  document.querySelectorAll("details").forEach(each => each.open = true);
  document.body.textContent = JSON.stringify({
    title: document.title,
    widths: [...document.images].map(image => image.naturalWidth),
    overflow: document.documentElement.scrollWidth - innerWidth,
  });
});
</script>"""


@pytest.mark.slow
@pytest.mark.processes
def test_a_browser_shows_every_chart_and_runs_nothing():
    result = oddly_named_run()
    page, shot = Page(result), Path("page.png").absolute()
    chromium(Path(result.run, "report.html"), "--window-size=1000,4000", f"--screenshot={shot}")
    pixels = np.round(255 * imread(shot)[..., :3])
    failed_red = (pixels == [0xC6, 0x2F, 0x3E]).all(axis=-1)  # only charts have it
    assert failed_red.sum() > 500
    # Without the page's own ban on scripts, so that only its escaping protects it.
    unguarded = re.sub(r"<meta http-equiv.*?>", PROBE, page.source, count=1)
    Path("probe.html").write_text(unguarded)
    shown = chromium(Path("probe.html"), "--window-size=500,900", "--dump-dom")
    seen = json.loads(html.unescape(re.search(r"(?s)<body>(.*)</body>", shown)[1]))
    assert seen["title"] == "</title><script>: mfray report"
    assert seen["overflow"] <= 0
    assert len(seen["widths"]) == len(page.charts) == 7
    assert all(seen["widths"])
