"""What the models of a run may say about its problem."""

import math
import zlib
from pathlib import Path

import numpy as np
import pytest
from helpers import cli, cli_json, optimize, problem_of

import mfray
from mfray.numerics.models.local_process import LocalProcess, Readings

pytestmark = pytest.mark.processes


def explained(problem, samples):
    result = optimize(problem, None, method=mfray.Sweep(samples=samples))
    return cli_json("explain", result.run)[1], result.run


def test_the_total_indices_of_the_ishigami_function():
    def ishigami(x):
        return math.sin(x["a"]) * (1 + 0.1 * x["c"] ** 4) + 7 * math.sin(x["b"]) ** 2

    box = {name: mfray.Real(-math.pi, math.pi) for name in "abc"}
    found, run = explained(problem_of(ishigami, variables=box), 200)
    assert found["importance"]["f"] == pytest.approx({"a": 0.558, "b": 0.442, "c": 0.244}, abs=0.05)
    assert found["fit"]["f"] > 0.95
    curve, best = found["slices"]["f"]["b"], mfray.open_run(run).x
    truth = [ishigami(best | {"b": b}) for b in curve["x"]]
    assert np.corrcoef(curve["mean"], truth)[0, 1] > 0.9


def test_a_lone_variable_has_the_whole_share():
    problem = problem_of(lambda x: math.sin(3 * x["x"]), variables={"x": mfray.Real(0, 1)})
    assert explained(problem, 12)[0]["importance"] == {"f": {"x": 1}}


def test_choices_and_log_scales_have_their_shares_and_the_report_shows_them():
    variables = {
        "r": mfray.Real(1, 1e6, scale="log"),
        "c": mfray.Choice(["<b>", "$a"]),
        "z": mfray.Real(0, 1),
    }
    problem = problem_of(lambda x: math.log10(x["r"]) + 2 * (x["c"] == "$a"), variables=variables)
    found, run = explained(problem, 40)
    assert found["importance"]["f"] == pytest.approx({"r": 0.75, "c": 0.25, "z": 0}, abs=0.03)
    assert cli("report", run)[0] == 0 and "75%" in cli("explain", run)[1]
    assert "Slices of f through the best design" in Path(run, "report.html").read_text()


@pytest.mark.parametrize(
    ("function", "samples", "reason"),
    [
        (lambda x: zlib.crc32(repr(x).encode()), 60, "rough or noisy"),
        (lambda x: x["x"], 3, "needs 5 well-separated"),
        (lambda x: 1.0, 10, "the same everywhere"),
    ],
)
def test_what_the_data_cannot_support_is_withheld(function, samples, reason):
    found, run = explained(problem_of(function), samples)
    assert found["importance"] == {"f": None} and reason in found["withheld"]["f"]
    assert reason in cli("explain", run)[1]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_multiplier_is_the_gain_from_relaxing_its_limit(sign):
    def problem(least):
        limits = {
            "g": {"min": least},
            "far": {"max": 9},
            "gap": {"expression": "x - y", "min": 0.2},
        }
        made = problem_of(
            lambda x: [sign * 100 * (x["x"] + x["y"]), x["x"] * x["y"], x["y"]],
            ["f", "g", "far"],
            constraints=limits,
        )
        return made if sign > 0 else made.replace(minimize=None, maximize="f")

    found = cli_json("explain", optimize(problem(0.2), {"evaluations": 30}).run)[1]
    root = (0.2**2 + 4 * 0.2) ** 0.5  # x + y at the optimum
    assert found["multipliers"] == pytest.approx({"g": 200 / root, "gap": 20 / root}, rel=0.05)


def test_a_multiplier_holds_where_the_search_has_skipped_a_case():
    def function(x):
        return [x["x"] + x["y"] + 0.3 * x["n"], x["load"] / (x["x"] * x["y"] * x["n"])]

    box = {name: mfray.Real(0.1, 2) for name in "xy"} | {"n": mfray.Integer(1, 4)}
    cases = {"heavy": {"load": 2}, "light": {"load": 1}}
    problem = problem_of(function, ["f", "g"], box, {"g": {"max": 8}}, cases=cases, noisy=False)
    result = optimize(problem, {"evaluations": 40})
    assert sum(row["case"] == "light" for row in result.history) < 12
    gain = (2 / 8 / result.x["n"]) ** 0.5 / 8  # the least x + y is 2 (2 / (n g))^0.5
    assert result.explain().multipliers == pytest.approx({"g@heavy": gain}, rel=0.05)


def test_left_out_predictions_equal_those_of_refitting():
    rng = np.random.default_rng(0)
    places, rows = rng.normal(size=(12, 2)), np.arange(12)
    process = LocalProcess(
        places, Readings(rows, 0 * rows, np.sin(places).sum(axis=1), 0.0 * rows, 1), None
    )
    covariance = process.kernel.between(places, 0 * rows, places, 0 * rows)
    covariance += np.diag(process.kernel.noise(places, 0 * rows))
    y = process.warp(process.readings.y)
    refitted = [
        covariance[at, rest] @ np.linalg.solve(covariance[np.ix_(rest, rest)], y[rest])
        for at, rest in ((at, rows != at) for at in rows)
    ]
    assert process.left_out() == pytest.approx(process.warp.inverse(np.array(refitted)), abs=1e-3)


def test_a_run_with_nothing_left_to_vary_has_nothing_to_explain():
    problem = problem_of(lambda x: 1.0, variables={"alloy": mfray.Choice(["brass"])})
    assert cli_json("explain", optimize(problem, {"evaluations": 3}).run)[1]["importance"] == {}
