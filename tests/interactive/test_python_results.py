"""What a result offers in Python, whichever way its run began."""

import gc
import os
import pickle
import re
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, cli, cli_json, optimize, problem_of, write
from matplotlib.figure import Figure
from scipy.optimize import OptimizeResult

import mfray
from mfray.results.progress_line import describe
from mfray.run import warm_start

pytestmark = pytest.mark.processes
GRID = mfray.Sweep(design="grid", levels=4)


def bowl(x, fidelity=2):
    return 3 * (x["x"] - 0.3) ** 2 + 0.1 * x["y"] + 0.01 * (2 - fidelity)


def swept(**options):
    return optimize(problem_of(bowl, noisy=False), None, method=GRID, **options)


def asked(**options):
    optimizer = mfray.Optimizer(problem_of(bowl), {"evaluations": 99}, seed=1, **options)
    for x in np.random.default_rng(0).random((16, 2)):
        optimizer.add(x := dict(zip("xy", x, strict=True)), bowl(x))
    return optimizer.result()


def minimised(**options):
    def function(x):
        return 3 * (x[0] - 0.3) ** 2 + 0.1 * x[1]

    return mfray.minimize(
        function, [0.5, 0.5], bounds=[(0, 1)] * 2, method=GRID, noisy=False, **options
    )


def labels_of(figure):
    return {text for axes in figure.axes for text in (axes.get_xlabel(), axes.get_ylabel())}


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [lambda: mfray.open_run(swept().run), asked, lambda: pickle.loads(pickle.dumps(minimised()))],
    ids=["a folder", "ask and tell in memory", "minimize, pickled"],
)
def test_each_method_works_with_and_without_a_folder(make, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(scratch := Path("scratch").absolute()))
    scratch.mkdir()
    result = make()
    gc.collect()
    os.chdir(scratch.parent.parent)
    assert result.predict([0.5, 0.5]).outputs.popitem()[1].mean == pytest.approx(0.17, abs=1e-3)
    assert len(frame := result.to_dataframe()) == 16 and (frame.status == "ok").all()
    (shares,) = result.explain().importance.values()
    assert max(shares.values()) > 0.95
    assert isinstance(figure := result.plot(), Figure) and figure._repr_png_()[1:4] == b"PNG"
    page = result.report(scratch.parent / "page.html").read_text()
    assert "The best design" in page and str(scratch) not in page
    assert not [*scratch.iterdir()]


def test_explain_and_report_are_as_the_commands():
    result = swept()
    found = result.explain()
    assert found.as_json() == cli_json("explain", result.run)[1]
    assert found["importance"] == found.importance
    assert " ".join(repr(found).split()) in " ".join(cli("explain", result.run)[1].split())
    assert "<table>" in found._repr_html_()
    with pytest.raises(ValueError, match=r"no \.html file"):
        result.report(Path(result.run, "result.json"))
    assert result.report() == Path(result.run, "report.html")
    assert labels_of(result.plot("slices", "f")) >= {"x", "y", "f"}


def test_a_run_without_a_folder_says_what_needs_one():
    result = asked()
    with pytest.raises(ValueError, match=r"no folder.*Give the report a path"):
        result.report()
    with pytest.raises(ValueError, match=r"no folder.*warm_start=result"):
        mfray.resume(result)
    assert "has no folder" in str(result) and "mfray explain" not in str(result)
    assert pickle.loads(pickle.dumps(result)).history == result.history
    again = mfray.Optimizer(problem_of(bowl), {"evaluations": 99}, seed=1, warm_start=result)
    assert again.ask()[0].x == result.x


def test_least_squares_predicts_in_the_callers_units():
    def residuals(p):
        return np.array([1000 * p[0] - 2, p[1] - 1, 1000 * p[0] + p[1] - 3.1])

    fit = mfray.least_squares(residuals, [1e-3, 0.5], ftol=None, xtol=None, gtol=None, max_nfev=12)
    assert isinstance(fit, OptimizeResult) and "mfray_result" not in fit
    x = fit.x * 1.01
    assert fit.predict(x)["fun"].mean == pytest.approx(residuals(x), abs=1e-3)
    assert "row" in labels_of(fit.plot())
    with pytest.raises(ValueError, match=r"the shape \(2,\)"):
        fit.predict([1, 2, 3])


def test_least_squares_goes_on_from_a_result_whatever_the_size_of_its_new_start():
    def residuals(p):
        return np.array([p[0] - 0.02, p[1] - 1, p[0] + p[1] - 1.03])

    first = mfray.least_squares(residuals, [1e-3, 0.5], max_nfev=12, out="first")
    assert first.x[0] > 0.01
    for source in (first, "first", first.to_dataframe()):
        second = mfray.least_squares(residuals, 2 * first.x, max_nfev=3, warm_start=source)
        assert second.x == pytest.approx(first.x, rel=1e-3)


def test_the_name_of_a_vector_plots_the_fidelities_of_its_entries():
    def function(x, fidelity):
        return {"f": bowl(x, fidelity), "s": [x["x"] + 1 / fidelity, x["y"] + 1 / fidelity]}

    problem = problem_of(function, ["f", "s[2]"], fidelities=[1, 2], costs=[0.05, 1], noisy=False)
    figure = optimize(problem, {"cost": 6}).plot("fidelities", output="s")
    titles = [axes.get_title("left") + axes.get_title() for axes in figure.axes]
    assert sorted(filter(None, titles)) == ["s[0]", "s[1]"]


def test_resume_takes_a_result_wherever_the_caller_has_gone():
    first = optimize(problem_of(bowl, noisy=False), {"evaluations": 4}, method="mads")
    os.chdir("runs")
    second = mfray.resume(first, {"evaluations": 6}, backend="serial")
    assert len(second.to_dataframe()) == 6 and second.objective <= first.objective
    kept = minimised(out="kept", maxfev=3)
    assert mfray.resume(kept, {"evaluations": 5}, backend="serial").evaluations == 5
    with pytest.raises(ValueError, match="expected a run's folder or its result"):
        mfray.resume(first.x)


def test_each_kind_of_chart_is_drawn_or_its_lack_explained():
    problem = problem_of(bowl, fidelities=[1, 2], costs=[0.05, 1], noisy=False)
    result = optimize(problem, {"cost": 9})
    for kind, label in {"cost": "cost", "fidelities": "true value"}.items():
        assert any(label in each for each in labels_of(result.plot(kind)))
    lacks = {
        "front": "several objectives",
        "hypervolume": "several objectives",
        "fit": "no measurements",
        "correlations": "for a calibration",
        "reliability": "uncertain inputs",
        "progres": 'Did you mean "progress"',
    }
    for kind, words in lacks.items():
        with pytest.raises(ValueError, match=words):
            result.plot(kind)
    with pytest.raises(ValueError, match="not for cost"):
        result.plot("cost", "f")


def test_a_front_is_plotted_and_tabulated():
    problem = problem_of(lambda x: (x["x"], 1 - x["x"] + x["y"]), ["f", "g"], noisy=False)
    result = optimize(problem.replace(minimize=["f", "g"]), None, method=GRID)
    frame, (axes,) = result.to_dataframe(front=True), result.plot().axes
    assert len(frame) == 4
    assert axes.lines[0].get_xydata().tolist() == frame[["y.f", "y.g"]].to_numpy().tolist()


VARIED = {
    "t": mfray.Real(0, 1, size=2),
    "n": mfray.Integer(1, 9),
    "kind": mfray.Choice(["-a, b", "None"]),
    "gain": mfray.Real(0, 1, when={"kind": "None"}),
}


def prior_of(source, problem):
    study = mfray.Study(problem=problem, budget={"evaluations": 9})
    return warm_start.read(source, study).prior_points


def test_a_dataframe_or_a_result_is_the_same_warm_start_as_the_folder():
    def function(x):
        assert x["n"] != 2
        return x["heat"] * sum(x["t"]) / 3

    cases = {"cold": {"heat": 1}, "hot": {"heat": 2}}
    problem = problem_of(function, variables=VARIED, cases=cases, noisy=False)
    result = optimize(problem, None, method=mfray.Sweep(samples=9))
    expected, frame = prior_of(result.run, problem), result.to_dataframe()
    assert len(expected) == 16
    for source in (result, frame, frame.convert_dtypes(), frame.set_index(["point", "x.n"])):
        assert prior_of(source, problem) == expected


def test_a_dataframe_as_people_make_it():
    problem = problem_of(lambda x: 0, variables=VARIED)
    frame = pd.DataFrame(
        {
            "t": [[0.1, 0.2], np.array([0.3, 0.4])],
            "N": [3.0, 4.0],
            "kind": pd.Categorical(["-a, b", "None"]),
            "gain": [None, 0.5],
            "f": np.array([1.234, 0.1], dtype="float32"),
            7: "a remark\rover two lines",
        },
        index=[5, 5],
    )
    first, second = prior_of(frame, problem)
    assert (first.values[:4], first.outputs) == ((0.1, 0.2, 3, "-a, b"), {"f": 1.234})
    assert (second.values, second.outputs) == ((0.3, 0.4, 4, "None", 0.5), {"f": 0.1})
    assert prior_of(frame[:1].drop(columns="gain"), problem) == [first]  # where it is inactive
    for source, words in [
        (frame.drop(columns="gain"), 'row 5: it has no column for "gain"'),
        (frame.drop(columns="N"), 'the given DataFrame: it has no column for "n"'),
        (frame.assign(N=20), "no row can be used"),
        ({"f": [1]}, "expected a path, a result or a DataFrame"),
    ]:
        with pytest.raises(ValueError, match=words):
            prior_of(source, problem)


def test_pandas_and_ipython_are_optional(monkeypatch):
    result = asked()
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match=r"mfray\[pandas\]"):
        result.to_dataframe()
    code = "import sys, mfray.api; print({'pandas', 'IPython', 'matplotlib'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.filterwarnings("ignore:No standard errors")
def test_the_progress_line_speaks_of_feasibility_only_where_a_limit_is_violated():
    def lines(problem):
        seen = []
        optimize(problem, {"evaluations": 2}, callback=lambda now: seen.append(describe(now)))
        return [describe(mfray.Optimizer(problem, {"evaluations": 9}).result()), *seen]

    fit = {"f": mfray.Measurements([1.0, 2.0], sigma=1)}
    calibration = problem_of(lambda x: {"f": [x["x"], x["y"]]}, noisy=False)
    calibration = mfray.Problem(**calibration.as_table() | {"minimize": None, "fit": fit})
    first, *_, last = lines(calibration)
    assert "nothing verified yet" in first and "| best " in last
    limited = problem_of(bowl, constraints={"f": {"max": -1}}, noisy=False)
    assert "nothing feasible yet" in lines(limited)[-1]


def test_the_progress_of_a_sweep_without_a_budget_is_by_its_points():
    shares = []
    result = swept(callback=lambda now: shares.append(now.budget_used))
    assert {0.25, 0.5, 0.75} <= {*shares} and describe(result).startswith("done | best ")


@pytest.mark.parametrize("function", [mfray.minimize, mfray.least_squares])
def test_the_progress_bar_of_scipys_functions_can_be_turned_off(function, monkeypatch):
    shown, shell = [], SimpleNamespace(kernel=object())
    monkeypatch.setattr("IPython.get_ipython", lambda: shell)
    monkeypatch.setattr("IPython.display.display", lambda views, **_: shown.append(views))
    function(lambda x: x[0] ** 2, [1.0], budget={"evaluations": 2}, progress=False)
    assert not shown
    function(lambda x: x[0] ** 2, [1.0], budget={"evaluations": 2})
    assert "<progress" in shown[-1]["text/html"]


def test_the_manuals_example_runs():
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.S)
    stress = runpy.run_path(str(write("example.py", code)), run_name="__main__")["stress"]
    assert stress.low < 2e5 / (60 * 4**2) < stress.high and stress.error < 10
    assert Path("stress.png").exists() and Path("plate.html").exists()


@pytest.mark.slow
def test_the_notebook_runs_in_a_kernel(monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    from traitlets.config import Config

    notebook = nbformat.read(ROOT / "examples/notebook.ipynb", as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("IPYTHONDIR", str(Path("ipython").absolute()))
    settings = Config({"KernelManager": {"transport": "ipc", "ip": "kernel"}})
    nbclient.NotebookClient(notebook, config=settings).execute()
    outputs = [each for cell in notebook.cells for each in cell.get("outputs", ())]
    pages = [each.data["text/html"] for each in outputs if "text/html" in each.get("data", ())]
    bars = [page for page in pages if "<progress" in page]
    assert len(bars) == 3 and all("| took " in bar for bar in bars)
    for words in ("Best verified objective", "95 % band", "far from any data", "(fit)", "y.mass"):
        assert any(words in page for page in pages), words
    assert sum("image/png" in each.get("data", ()) for each in outputs) == 2
    assert Path("beam.html").exists()
