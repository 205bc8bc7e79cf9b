"""The report and the live page of a study with measurements."""

import base64
import html
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from helpers import optimize

import mfray
from mfray.report import drawing, fit, fit_charts, live_page, page
from mfray.report.blocks import Chart, Table
from mfray.report.curves import Curve, curves_of
from mfray.report.snapshot import Snapshot
from mfray.results.result import Result
from mfray.storage.folder import RunFolder

T = np.linspace(0, 4, 80)
NAME = "<b>$v$"


def labels_in(address):
    svg = base64.b64decode(address.partition(",")[2])
    return [each.text for each in ElementTree.fromstring(svg).iterfind(".//{*}text")]


def read(source):
    """A page's words, and the labels of each of its charts."""
    images = re.findall(r'alt="(.*?)" src="(.*?)"', source)
    words = html.unescape(re.sub(r"<[^>]*>", " ", source.partition("<body>")[2]))
    return " ".join(words.split()), {html.unescape(alt): labels_in(src) for alt, src in images}


def decay(x, fidelity=2):
    curve = x["a"] * np.exp(-x["b"] * T) + 0.01 * (2 - fidelity)
    return {NAME: curve.tolist(), "peak": x["a"], "mass": x["a"] + x["b"]}


def study_of(function=decay, sigma=0.02, simulator=None, **keys):
    values = decay({"a": 2, "b": 0.5})[NAME] + 0.02 * np.random.default_rng(0).normal(size=80)
    outputs = [NAME, "peak", "mass"]
    return mfray.Problem(
        variables={name: mfray.Real(0, 5, start=4) for name in "ab"},
        fit={
            NAME: mfray.Measurements(values, at=T, sigma=sigma),
            "peak": mfray.Measurements(2.05, sigma=0.1),
        },
        simulators={
            "s": mfray.Simulator(function, outputs=outputs, noisy=False, **simulator or {})
        },
        **keys,
    )


@pytest.mark.slow
@pytest.mark.processes
def test_the_report_and_the_live_page_of_a_calibration():
    levels = {"fidelities": [1, 2], "costs": [0.1, 1]}
    result = optimize(study_of(simulator=levels), {"cost": 22})
    folder, error = RunFolder(result.run), result.calibration["parameters"]["b"]["error"]
    sources = page.render(Snapshot.of(folder)), (following := live_page.LivePage(folder)).html()
    for source in sources:
        words, charts = read(source)
        assert "<b>" not in source
        assert "standard error 95% interval" in words and f" {error:.3g} " in words
        curve = charts[f"Measured and fitted {NAME}"]
        assert {NAME, "measured", "fitted", "± sigma", "(sigmas)"} <= {*curve}
        assert "peak" in charts["Fitted against measured single values, and their residuals"]
        correlation = result.calibration["correlation"]["a"]["b"]
        assert f"{correlation:.2f}" in charts["The correlations of the parameters"]
    words, charts = read(sources[0])
    assert {"100", "1000", "10000"} <= {*charts["The best objective against cost and time"]}
    followed = live_page._curve(((1, 2e4), (2, 50), (3, 0.0)), "misfit")
    assert {"100", "1000", "10000"} <= {*labels_in(followed.address)}
    assert re.search(r"The best fit has chi squared = \d+\.?\d*, with 79 degrees of freedom", words)
    assert "the misfit was within 1 of the least" in words and "fixed by" in words
    assert "other output value mass" in words and f"{NAME}[" not in words
    drawn = following._fit_blocks
    following.html()
    assert following._fit_blocks is drawn


@pytest.mark.processes
def test_a_misfit_that_is_a_constraint_has_curves_and_no_errors():
    problem = study_of(minimize="mass", constraints={"misfit": mfray.Constraint(max=1e7)})
    result = optimize(problem, None, method=mfray.Sweep(samples=12))
    words, charts = read(page.render(Snapshot.of(RunFolder(result.run))))
    assert "fitted" in charts[f"Measured and fitted {NAME}"]
    assert "standard error" not in words and "The best design has mass" in words
    assert f"No figures for {NAME} and peak. The measured values are too many" in words


@pytest.mark.processes
@pytest.mark.filterwarnings("ignore:Simulator s failed")
def test_before_a_design_the_measurements_stand_alone():
    result = optimize(study_of(lambda x: 1 / 0, sigma=None), {"evaluations": 2})
    words, charts = read(live_page.LivePage(RunFolder(result.run)).html())
    assert "the measurements alone" in words
    assert (
        "measured" in (labels := charts[f"Measured and fitted {NAME}"]) and "fitted" not in labels
    )


def test_residuals_are_in_sigmas_that_are_given_or_else_estimated():
    problem = study_of(sigma=None)
    outputs = problem.layout.flat(decay({"a": 2, "b": 0.5}))
    curve, peak = curves_of(problem, outputs, None)
    assert curve.size == pytest.approx(1) and peak.residuals == pytest.approx([0.5])
    estimate = {"degrees_of_freedom": 79, "outputs": {NAME: {"sigma": 0.04}}}
    noise = np.random.default_rng(0).normal(size=80)
    assert curves_of(problem, outputs, estimate)[0].residuals == pytest.approx(noise / 2)


@pytest.mark.parametrize(
    ("values", "scale"),
    [
        (np.geomspace(1e-12, 1e-3, 30), "log"),
        (-np.geomspace(1e-12, 1e-3, 30), "symlog"),
        (np.array([0, 0.01, 0.1, 1, 10]), "symlog"),
        (np.linspace(0.001, 10, 30), "linear"),
        (np.array([-1, 0.001, 0.001, 1000]), "linear"),
        (np.zeros(5), "linear"),
    ],
)
def test_an_axis_is_logarithmic_where_values_span_decades(values, scale):
    (axes,) = drawing.panels(2)
    axes.plot(values)
    fit_charts._by_decades(axes, "y", values)
    low, high = axes.get_ylim()
    assert axes.get_yscale() == scale and low < values.min() <= values.max() < high


def test_a_line_joins_each_sweep_and_sorts_scattered_places():
    def joined(places):
        return fit_charts._along(np.array(places, float))[0].tolist()

    assert joined([0, 1, 2, 3, 2, 1, 0]) == [0, 1, 2, 3, 2, 1, 0]
    assert str(joined([*range(4)] * 2)) == "[0.0, 1.0, 2.0, 3.0, nan, 0.0, 1.0, 2.0, 3.0]"
    assert joined([3, 0, 4, 1, 2]) == [0, 1, 2, 3, 4]


def test_a_dense_curve_makes_a_small_chart():
    at = np.linspace(0, 9, 10_000)
    curve = Curve("v", "at", at, np.sin(at) + np.sin(1e4 * at) / 9, np.sin(at), at * 0 + 0.1, True)
    with drawing.house_style():
        assert len(fit_charts.curves([curve], 1).address) < 600_000


def test_of_many_entries_the_worst_come_first():
    sizes = {f"c{i}": 3 for i in range(8)} | {f"s{i}": 1 for i in range(50)}
    problem = mfray.Problem(
        variables={"a": mfray.Real(0, 1)},
        fit={key: mfray.Measurements([1.0] * size, sigma=0.1) for key, size in sizes.items()},
        simulators={"s": mfray.Simulator(print, outputs=[*sizes])},
    )
    outputs = {key: [1.0] * size if size > 1 else 1.0 for key, size in sizes.items()}
    result = object.__new__(Result)
    vars(result).update(outputs=outputs | {"c7": [1, 2, 1], "s31": 3}, calibration=None)
    with drawing.house_style():
        words, curves, single, table = fit.blocks_of(problem, result, is_brief=True)
    assert "6 of 8 curves" in words.text and curves.description.startswith("Measured and fitted c7")
    named = [label for label in labels_in(single.address) if re.fullmatch(r"s\d+", label)]
    assert isinstance(single, Chart) and "s31" in named and len(named) <= 8
    assert isinstance(table, Table) and table.folded and table.rows[7][3] == "10"


@pytest.mark.processes
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_noisy_calibration_draws_its_means_and_has_no_front():
    def noisy(x, seed):
        return {"v": (x["a"] * T + np.random.default_rng(seed).normal(size=80)).tolist()}

    problem = mfray.Problem(
        variables={"a": mfray.Real(0, 5, start=4)},
        fit={"v": mfray.Measurements(2 * T)},
        simulators={"s": mfray.Simulator(noisy, outputs=["v"], noisy=True)},
    )
    run = Snapshot.of(RunFolder(optimize(problem, {"evaluations": 20}).run))
    words, charts = read(page.render(run))
    assert "The best fit misses 80 measurements" in words and "The front" not in words
    assert {"fitted", "row"} <= {*charts["Measured and fitted v"]}
