"""`predict`: its means, its bands, and what it says where it knows little."""

import csv
import functools
import io
import math
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import cli, cli_json, optimize, problem_of, simulate, write

import mfray
from benchmarks.system.predictions import FUNCTIONS, history_of, scores
from mfray.explain.predicting.designs import designs_in
from mfray.explain.predicting.emulator import _Fit
from mfray.explain.predicting.predictor import Predictor
from mfray.interactive.result import PredictionWarning
from mfray.numerics.models.local_process import LocalProcess, Readings

pytestmark = pytest.mark.clock
RNG = np.random.default_rng


def predictor_of(problem, samples=20, budget=None, **study):
    """A function as `Result.predict`, for a run on the simulated clock."""
    study = {"method": mfray.Sweep(samples=samples)} if budget is None else study
    predictor = Predictor(simulate(problem, budget or {"evaluations": 10**4}, **study)[1])

    def predict(x, outputs=None):
        designs = designs_in(x, predictor.problem)
        is_one = isinstance(designs, dict)
        found = predictor.at([designs] if is_one else designs, outputs)
        return found[0] if is_one else found

    return predict


def told(problem, designs, function):
    optimizer = mfray.Optimizer(problem, {"evaluations": 99}, seed=1)
    for x in designs:
        optimizer.add(x, function(x))
    return optimizer.result()


def covered(estimate, truth):
    return np.mean((estimate.low <= truth) & (truth <= estimate.high))


@pytest.mark.parametrize("name", ["camel", "cone", "resonance", "noisy branin"])
def test_the_bands_hold_fresh_points_after_a_sweep_and_are_not_merely_wide(name):
    function, runs = FUNCTIONS[name], []
    for seed in (1, 2, 3):
        history = history_of(function, seed, method=mfray.Sweep(samples=20 * function.dimension))[1]
        runs.append(scores(function, history, RNG(seed).random((150, function.dimension)), seed))
    within, far, width, miss = np.mean(runs, axis=0)
    assert within >= 0.9 and far < 0.02
    assert width < 10 * miss


def test_leaving_a_design_out_in_closed_form_equals_refitting_without_it():
    places = RNG(0).random((12, 2)) - 0.5
    rows, sources = np.r_[0:8, 3:12], np.repeat([0, 1], [8, 9])
    y = np.sin(4 * places[rows, 0]) + places[rows, 1] + 0.2 * sources * places[rows, 0]
    process = LocalProcess(places, Readings(rows, sources, y, 0 * y, 2), None)
    kernel, fit, x, y = process.kernel, _Fit(process), places[rows], process.warp(y)
    covariance = kernel.between(x, sources, x, sources) + np.diag(kernel.noise(x, sources))
    for at in range(8):
        rest = rows != at
        weights = np.linalg.solve(covariance[np.ix_(rest, rest)], covariance[rest, at])
        spread = math.sqrt(covariance[at, at] - weights @ covariance[rest, at])
        assert fit.spreads[at] == pytest.approx(spread, rel=1e-4)
        assert fit.misses[at, 0] == pytest.approx((y[at] - weights @ y[rest]) / spread, rel=1e-4)


def test_a_cluster_that_looks_like_a_plane_does_not_vouch_for_the_far_side_of_a_kink():
    def function(x):
        return abs(x["x"] - 0.5) + x["y"]

    designs = [{"x": a, "y": b} for a, b in 0.1 + 0.15 * RNG(0).random((25, 2))]
    result = told(problem_of(function), designs, function)
    with warnings.catch_warnings(action="error"):
        near = result.predict({"x": 0.18, "y": 0.2})
    assert not near.far and near["f"].mean == pytest.approx(0.52, abs=1e-3)
    assert near["f"].error < 0.01
    with pytest.warns(PredictionWarning, match="far from any data"):
        far = result.predict(x := {"x": 0.9, "y": 0.3})
    assert far.far and far["f"].low < function(x) < far["f"].high
    assert "far from any data" in repr(far)


def test_after_an_optimisation_the_answer_is_exact_and_its_surroundings_are_known():
    function = FUNCTIONS["camel"]
    best, history = history_of(function, 1, budget={"evaluations": 36})
    (found,) = Predictor(history).at([designs_in({"x": best}, history.problem)])
    assert found.evaluated and not found.far
    assert (found["f"].mean, found["f"].error) == (history.best.values["f"], 0)
    within, far, width, _ = scores(function, history, best + RNG(0).normal(0, 0.02, (100, 2)), 1)
    assert within >= 0.9 and not far and width < 0.2


MIXED = {
    "r": mfray.Real(1, 1e4, scale="log"),
    "n": mfray.Integer(1, 6),
    "kind": mfray.Choice(["plain", "<tuned>"]),
    "gain": mfray.Real(0, 2, when={"kind": "<tuned>"}),
    "angle": mfray.Real(0, 360, periodic=True),
    "length": mfray.Real(fixed=2.0),
}
SOME = {"r": 30, "n": 2, "kind": "plain", "angle": 10}


def mixed(x):
    tuned = 1 + x["gain"] if x["kind"] == "<tuned>" else 0
    return math.log10(x["r"]) + 0.3 * x["n"] + tuned + math.cos(math.radians(x["angle"]))


@functools.cache
def mixed_predictor():
    return predictor_of(problem_of(mixed, variables=MIXED), 50)


def of_mixed(x):
    return mixed_predictor()(x)


def test_each_kind_of_variable_is_modelled_on_its_own_scale():
    for x in (SOME, SOME | {"kind": "<tuned>", "gain": 1.5, "r": 2000, "angle": 200}):
        assert of_mixed(x)["f"].mean == pytest.approx(mixed(x), abs=0.02)
    same = [{"angle": 370}, {"angle": -350}, {"gain": 1.9}, {"gain": None}, {"length": 2, "n": 2.0}]
    for change in same:
        assert of_mixed(SOME | change)["f"] == pytest.approx(of_mixed(SOME)["f"])
    ends = of_mixed(SOME | {"angle": [0.001, 359.999]})["f"].mean
    assert ends[0] == pytest.approx(ends[1], abs=1e-4)
    outside = of_mixed(SOME | {"r": 2e4})
    assert outside.far and "outside the bounds of r" in outside.notes[1]


@pytest.mark.parametrize(
    ("x", "words"),
    [
        (SOME | {"rr": 1}, '"rr" is no variable. Did you mean "r"'),
        ({"r": 1, "n": 1, "kind": "plain"}, "angle: missing"),
        (SOME | {"kind": "<tuned>"}, "gain: missing"),
        (SOME | {"kind": "plane"}, 'Did you mean "plain"'),
        (SOME | {"n": 2.4}, "n: found 2.4, which it cannot take. The nearest is 2"),
        (SOME | {"n": 9}, "The nearest is 6"),
        (SOME | {"r": 0}, "above 0"),
        (SOME | {"r": math.inf}, "a finite number"),
        (SOME | {"length": 3}, "fixed at 2"),
        (SOME | {"r": [1, 2], "n": [1, 2, 3]}, "differ in length"),
        ([SOME, SOME | {"r": "much"}], "row 1: r: found"),
        ([1, 2], "a value for each variable in this order"),
        ("r=1", "a dict from variables to values"),
        (pd.DataFrame([SOME]).rename(columns={"angle": "angel"}), 'Is it "angel"'),
    ],
)
def test_a_bad_design_is_refused_with_its_cause(x, words):
    with pytest.raises(ValueError, match=words):
        of_mixed(x)


def test_every_form_of_a_table_gives_the_same():
    rows = [SOME, SOME | {"kind": "<tuned>", "gain": 0.5}]
    expected = [of_mixed(x)["f"].mean for x in rows]
    frame = pd.DataFrame(rows)
    tables = [
        rows,
        frame,
        frame.add_prefix("x.").assign(note="other columns").convert_dtypes(),
        frame.to_dict("list"),
        [[*map(x.get, MIXED)] for x in rows],
    ]
    for table in tables:
        found = of_mixed(table)
        assert found["f"].mean == pytest.approx(expected)
        assert found[1]["f"]["mean"] == pytest.approx(expected[1])
    assert of_mixed(frame.iloc[1])["f"].mean == pytest.approx(expected[1])
    assert found.to_dataframe()["mean.f"].tolist() == pytest.approx(expected)
    assert "&lt;tuned&gt;" in found._repr_html_() and len(of_mixed(frame[:0])) == 0


def test_predictions_stay_with_their_rows_of_a_sorted_dataframe():
    def function(x):
        return x["x"] + 2 * x["y"]

    frame = pd.DataFrame(RNG(0).random((8, 2)), columns=["x", "y"])
    result = told(problem_of(function), frame.to_dict("records"), function)
    frame = frame.sort_values("x").tail(5)
    frame["f"] = result.predict(frame).to_dataframe()["mean.f"]
    assert frame["f"].tolist() == pytest.approx(function(frame).tolist())


def test_an_output_without_a_model_is_a_column_of_numbers():
    def function(x):
        return {"f": x["x"], "g": math.nan}

    designs = [{"x": a, "y": b} for a, b in RNG(0).random((8, 2))]
    with pytest.warns(PredictionWarning):
        found = told(problem_of(function, ["f", "g"]), designs, function).predict(designs)
    assert np.isnan(found.to_dataframe()["mean.g"].to_numpy()).all()


def test_a_wide_band_of_an_output_that_spans_decades_does_not_explode():
    def function(x):
        return math.exp(60 * x["x"]) + x["y"]

    designs = [{"x": a, "y": b} for a, b in 0.1 * RNG(0).random((20, 2))]
    with pytest.warns(PredictionWarning):
        found = told(problem_of(function), designs, function).predict({"x": 0.05, "y": 0.9})["f"]
    assert found.low < function({"x": 0.05, "y": 0.9}) < found.high < 1e3 * math.exp(6)


def test_a_choice_that_never_ran_is_far():
    variables = {"x": mfray.Real(0, 1), "c": mfray.Choice(["a", "b"])}
    designs = [{"x": x, "c": "a"} for x in np.linspace(0, 1, 9)]
    result = told(problem_of(lambda x: 0, variables=variables), designs, lambda x: x["x"] ** 2)
    with pytest.warns(PredictionWarning, match="For 1 of 2 designs"):
        assert result.predict({"x": 0.3, "c": ["a", "b"]}).far.tolist() == [False, True]


def test_vectors_cases_and_derived_outputs_follow_from_what_the_simulators_return():
    def plate(x):
        return {"u": [x["load"] * x["t"][0], x["load"] * x["t"][1] ** 2], "mass": sum(x["t"])}

    cases = {"light": {"load": 1}, "heavy": {"load": 3}}
    problem = mfray.Problem(
        variables={"t": mfray.Real(0, 1, size=2), "price": mfray.Real(1, 2)},
        derived={"peak": "max(u)", "bill": "price * paint"},
        minimize="peak",
        constraints={"room": {"expression": "sum(t)", "max": 1.9}},
        simulators={
            "plate": mfray.Simulator(plate, outputs=["u[2]", "mass"], cases=cases, inputs=["t"]),
            "shop": mfray.Simulator(lambda x: 5 * x["price"], outputs=["paint"], inputs=["price"]),
        },
    )
    predict = predictor_of(problem)
    found = predict({"t": [0.25, 0.5], "price": 1.5})  # on the kink of the maximum
    assert found["u@heavy"].mean == pytest.approx([0.75, 0.75], abs=1e-3)
    expected = {"peak": 0.75, "peak@light": 0.25, "mass@heavy": 0.75, "bill": 11.25}
    assert {name: found[name].mean for name in expected} == pytest.approx(expected, abs=2e-3)
    assert found["bill"].error == pytest.approx(1.5 * found["paint"].error)
    alone = predict({"t[0]": 0.25, "t[1]": 0.5, "price": 1.5}, ["peak", "u"])
    assert [*alone] == ["u@light", "u@heavy", "peak@light", "peak@heavy", "peak"]
    assert alone["peak"] == found["peak"]
    assert predict({"t": [[0.1, 0.2], [0.3, 0.4]], "price": 1})["u@light"].mean.shape == (2, 2)
    assert "violates room" in predict({"t": [1, 1], "price": 1}).notes[-1]
    with pytest.raises(ValueError, match='Did you mean "bill"'):
        predict({"t": [1, 1], "price": 1}, ["bil"])


def test_errors_that_go_together_add_in_a_sum_and_cancel_in_a_difference():
    def twins(x):
        rough = abs(x["x"] - x["y"])
        return rough, rough + 1

    problem = problem_of(twins, ["f", "g"]).replace(derived={"both": "f + g", "gap": "g - f"})
    found = predictor_of(problem)({"x": 0.4, "y": 0.45})
    assert found["both"].error == pytest.approx(2 * found["f"].error, rel=0.05)
    assert found["gap"].error < 0.05 * found["f"].error


def test_a_lying_fidelity_never_passes_for_the_last_one():
    def function(x, fidelity=2):
        return (x["x"] - 0.3) ** 2 + (x["y"] - 0.6) ** 2 + (fidelity == 1) * (5 + x["x"])

    problem = problem_of(function, fidelities=[1, 2], costs=[0.02, 1], noisy=False)
    predict = predictor_of(problem, budget={"cost": 14})
    x = dict(zip("xy", RNG(0).random((2, 60)), strict=True))
    assert covered(predict(x)["f"], function(x)) >= 0.9
    assert predict({"x": 0.33, "y": 0.57})["f"].mean == pytest.approx(0.0018, abs=0.01)


@pytest.mark.filterwarnings("ignore:.*far from any data")  # by the five true values
def test_a_cheap_fidelity_sharpens_the_model_where_only_it_has_run():
    def function(x, fidelity):
        return math.sin(9 * x["x"]) + 0.3 * (fidelity == 1)

    problem = problem_of(function, variables={"x": mfray.Real(0, 1)}, fidelities=[1, 2])
    optimizer = mfray.Optimizer(problem, {"evaluations": 99}, seed=1)
    for at, x in enumerate([*np.linspace(0, 1, 21), *np.linspace(0, 1, 5)]):
        (trial,), fidelity = optimizer.ask(), 1 + (at > 20)
        x = {"x": 0.001 + 0.998 * x}
        optimizer.tell(trial.id, function(x, fidelity), x=x, fidelity=fidelity)
    found = optimizer.result().predict({"x": np.linspace(0.05, 0.95, 10)})["f"]
    assert found.mean == pytest.approx(np.sin(9 * np.linspace(0.05, 0.95, 10)), abs=0.05)


def test_under_noise_the_mean_is_over_seeds_and_the_band_holds_single_runs():
    def function(x, seed):
        return 4 * (x["x"] - 0.3) ** 2 + x["y"] + RNG(seed).normal(0, 0.1)  # common to designs

    predict = predictor_of(problem_of(function, noisy=True), budget={"evaluations": 80})
    found = predict({"x": 0.3, "y": 0.0})["f"]
    assert found.mean == pytest.approx(0, abs=0.08) and 0.08 < found.error < 0.25


def test_uncertain_inputs_are_averaged_over_unless_they_are_given():
    problem = mfray.Problem(
        variables={"x": mfray.Real(0, 1)},
        uncertain={"u": {"distribution": "norm", "loc": 1, "scale": 0.5}},
        minimize="f",
        simulators={"s": mfray.Simulator(lambda x: x["x"] + 2 * x["u"], outputs=["f"])},
    )
    predict = predictor_of(problem)
    given, drawn = predict([{"x": 0.5, "u": 1.5}, {"x": 0.5}])
    assert given["f"].mean == pytest.approx(3.5, abs=0.01) and given["f"].error < 0.05
    assert (drawn["f"].mean, drawn["f"].error) == pytest.approx((2.5, 1), abs=0.02)


def test_failures_and_outputs_without_a_model_are_named():
    def function(x):
        assert x["x"] < 0.7
        return {"f": x["x"] + x["y"], "flat": 3.0, "rare": 1.0 if x["x"] < 0.05 else None}

    predict = predictor_of(problem_of(function, ["f", "flat", "rare"]), 30)
    safe, risky = predict({"x": [0.3, 0.9], "y": 0.5})
    assert (safe.may_fail, risky.may_fail) == (False, True)
    assert safe["f"].mean == pytest.approx(0.8, abs=1e-3)
    assert (safe["flat"].mean, safe["flat"].error, safe["rare"].mean) == (3, 0, None)
    assert "A model of rare needs 4 distinct designs" in safe.notes[0]


def test_a_run_with_too_few_evaluations_says_so():
    problem = problem_of(lambda x: 0)
    with pytest.raises(ValueError, match="no evaluation has answered"):
        told(problem, [], None).predict({"x": 0, "y": 0})
    result = told(problem, [{"x": 0, "y": 0}, {"x": 1, "y": 0}], lambda x: x["x"])
    assert result.predict({"x": 1, "y": 0})["f"].mean == 1
    with pytest.raises(ValueError, match=r"needs 4 distinct designs .* has 2"):
        result.predict({"x": 0.5, "y": 0})


def test_a_calibration_predicts_its_curves_and_its_misfit():
    times = np.linspace(0, 3, 40)

    def curve(x):
        return {"v": (x["a"] * np.exp(-x["b"] * times)).tolist()}

    measured = curve({"a": 2, "b": 0.8})["v"] + RNG(0).normal(0, 0.05, 40)
    problem = mfray.Problem(
        variables={"a": mfray.Real(0.5, 3), "b": mfray.Real(0.2, 2)},
        fit={"v": mfray.Measurements(measured, at=times, sigma=0.05)},
        simulators={"s": mfray.Simulator(curve, outputs=["v"], noisy=False)},
    )
    found = predictor_of(problem, budget={"evaluations": 25})(x := {"a": 1.9, "b": 0.85})
    assert found["v"].mean == pytest.approx(curve(x)["v"], abs=0.005)
    misfit = (((curve(x)["v"] - measured) / 0.05) ** 2).sum()
    assert found["misfit"].low <= misfit <= found["misfit"].high < 1.3 * misfit


@pytest.mark.processes
def test_the_command_agrees_with_python_on_a_design_and_on_a_saved_table():
    variables = {"t": mfray.Real(0, 1, size=2), "c": mfray.Choice(["a b", "c"])}
    problem = problem_of(lambda x: sum(x["t"]) + (x["c"] == "c"), variables=variables, noisy=False)
    result = optimize(problem, None, method=mfray.Sweep(samples=30))
    expected = result.predict({"t": [0.25, 0.5], "c": "a b"})
    assert cli_json("predict", result.run, "t=0.25,0.5", "c=a b") == (0, expected.as_json())
    assert expected["f"].mean == pytest.approx(0.75, abs=1e-3)
    assert "95 % band" in cli("predict", result.run, "t=[0.25, 0.5]", "c=c")[1]
    moved = cli_json("predict", result.run, "--from-best", "t[1]=0.5")[1]["x"]
    assert moved == result.x | {"t": [result.x["t"][0], 0.5]}
    assert "far from any data" in cli("predict", result.run, "t=4,0", "c=c")[1]
    table = write("designs.csv", "\ufeffnote;C;t[0];t[1]\r\nx;a b;0,25;0,5\r\n;c;3;0\r\n")
    rows = [*csv.DictReader(io.StringIO(cli("predict", result.run, "--table", table)[1]))]
    assert float(rows[0]["mean.f"]) == pytest.approx(expected["f"].mean)
    assert [row["far"] for row in rows] == ["false", "true"]
    for words, cause in [
        ([], "give a design"),
        (["t=1", "c=c"], "a list of 2 values"),
        (["designs.csv"], "--table"),
        (["--table", write("bad.csv", "t[0],t[1],c\n0,oops,c\n")], "bad.csv: line 2: t[1]: found"),
    ]:
        code, reply = cli_json("predict", result.run, *words)
        assert code == 2 and cause in reply["message"]
