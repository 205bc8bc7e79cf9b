"""What `explain` says of a calibration, against refits by NumPy."""

import numpy as np
import pytest
from helpers import cli, cli_json, optimize, simulate

import mfray
from mfray.explain import explanation
from mfray.explain.explanation import explain

T = np.linspace(0, 10, 41)
# The model is linear in a, b and c, and c shows only around t = 7.
BASES = {
    "v": np.column_stack([np.ones(41), T, np.exp(-((T - 7) ** 2) * 2)]),
    "w": np.column_stack([np.ones(41), 0 * T, 0 * T]),
}
SIGMAS = {"v": 0.1, "w": 0.5}
NOISE = np.random.default_rng(0).normal(size=41)


def linear(x):
    values = [x["a"], x["b"], x["c"] + x.get("twin", 0)]
    return {key: (basis @ values).tolist() for key, basis in BASES.items()}


def calibration(more=None, **keys):
    truth = linear({"a": 1, "b": 2, "c": 3})
    fit = {
        key: mfray.Measurements(
            truth[key] + sigma * NOISE, at=T if key == "v" else None, sigma=sigma
        )
        for key, sigma in SIGMAS.items()
    }
    variables = {name: mfray.Real(0, 5, start=2) for name in "abc"} | (more or {})
    simulators = {"model": mfray.Simulator(linear, outputs=["v", "w"], noisy=False)}
    return mfray.Problem(variables=variables, fit=fit, simulators=simulators, **keys)


def variances(sigmas, columns=(0, 1, 2)):
    design = np.vstack([BASES[key][:, columns] / sigma for key, sigma in sigmas.items()])
    return np.diag(np.linalg.inv(design.T @ design))


@pytest.fixture(autouse=True)
def no_models(monkeypatch):
    monkeypatch.setattr(explanation, "BoxModel", lambda *_: pytest.fail("an output is modelled"))


@pytest.mark.clock
def test_each_figure_agrees_with_a_refit():
    result, history = simulate(calibration(), {"evaluations": 16})
    found = explain(history, history.best, result=result)
    for at, (name, each) in enumerate(found.parameters.items()):
        variance = variances(SIGMAS)[at]
        assert each.state == "determined" and each.error == pytest.approx(variance**0.5, rel=1e-3)
        assert each.error_over_value == pytest.approx(each.error / result.x[name])
        assert each.error_over_range == pytest.approx(each.error / 5)
        alone = variances(SIGMAS, [at])[0]
        assert each.inflation == pytest.approx((variance / alone) ** 0.5, rel=1e-3)
        here, moved = linear(result.x), linear(result.x | {name: result.x[name] + 0.05})
        moves = [np.subtract(moved[key], here[key]) / sigma for key, sigma in SIGMAS.items()]
        assert each.response == pytest.approx(np.mean(np.square(moves)) ** 0.5, rel=1e-3)
        for source in each.fixed_by:
            better = SIGMAS | {source["fit"]: SIGMAS[source["fit"]] * (1 - 1e-4) ** 0.5}
            gain = (1 - variances(better)[at] / variance) / 1e-4
            assert source["share"] == pytest.approx(gain, abs=1e-3)
    a, c = found.parameters["a"], found.parameters["c"]
    assert [source["fit"] for source in a.fixed_by] == ["v", "w"]
    assert 1 <= a.fixed_by[1]["from"] < a.fixed_by[1]["to"] <= 41
    design = np.vstack([BASES[key] / sigma for key, sigma in SIGMAS.items()])
    pulls = np.linalg.lstsq(design, np.eye(82))[0][2, :41] ** 2  # of each measurement of v on c
    inside = (c.fixed_by[0]["from"] <= T) & (c.fixed_by[0]["to"] >= T)
    best_shorter = np.convolve(pulls, np.ones(inside.sum() - 1)).max()
    assert inside[T == 7] and best_shorter < 0.8 * pulls.sum() <= pulls[inside].sum()
    assert [*a.correlated] == ["b"] and a.correlated["b"] < -0.7 and not c.correlated
    assert found.importance["w"] == pytest.approx({"a": 1, "b": 0, "c": 0}, abs=1e-6)
    assert found.importance["misfit"] is None and "flat" in found.withheld["misfit"]


@pytest.mark.slow
@pytest.mark.processes
@pytest.mark.filterwarnings("ignore:The data cannot fix")
def test_the_command_names_what_the_data_cannot_fix():
    more = {name: mfray.Real(0, 5, start=2) for name in ("twin", "idle")}
    run = optimize(calibration(more | {"kind": mfray.Choice(["x", "y"])}), {"evaluations": 45}).run
    found = cli_json("explain", run)[1]["parameters"]
    assert {name: (each["state"], each["combined_with"]) for name, each in found.items()} == {
        "a": ("determined", []),
        "b": ("determined", []),
        "c": ("undetermined", ["twin"]),
        "twin": ("undetermined", ["c"]),
        "idle": ("undetermined", []),
        "kind": ("held", []),
    }
    text = " ".join(cli("explain", run)[1].split())
    assert "c - twin nothing: the data fix only their combination" in text
    assert "The data cannot fix idle" in text and "No errors for kind" in text
    assert "v at 0 to" in text and " 0%" not in text


@pytest.mark.clock
def test_nothing_is_claimed_before_there_are_errors():
    result, history = simulate(calibration(), {"evaluations": 2})
    found = explain(history, history.best, result=result)
    assert {each.state for each in found.parameters.values()} == {"unknown"}
    assert "No standard errors yet" in found.remarks[0]


@pytest.mark.clock
def test_a_curve_that_is_fitted_in_cases_is_not_called_too_long():
    model = mfray.Simulator(lambda x: {"v": x["a"] * T}, outputs=["v"], cases={"hot": {}})
    fit = {"v@hot": mfray.Measurements(2 * T + NOISE, at=T, sigma=1)}
    posed = mfray.Problem(variables={"a": mfray.Real(0, 5)}, fit=fit, simulators={"model": model})
    result, history = simulate(posed, {"evaluations": 8})
    assert [*explain(history, history.best, result=result).withheld] == ["misfit"]
