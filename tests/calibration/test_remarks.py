"""What a result says of a fit that has gone wrong in an ordinary way."""

import numpy as np
import pytest
from decay import TIMES, curve, measured, problem
from helpers import simulate

import mfray
from mfray import Measurements, Real
from mfray.results.calibration import _outliers

pytestmark = pytest.mark.clock
GIVEN = Measurements(measured(), at=TIMES, sigma=0.02)
SPOILT = measured() + (np.arange(30) == 9)


def fit(*arguments, evaluations=30, seed=1, **keys):
    return simulate(problem(*arguments, **keys), {"evaluations": evaluations}, seed=seed)[0]


@pytest.mark.parametrize("low", [1.0, 1.6])
def test_narrow_bounds_beside_the_value_do_not_make_it_undetermined(low):
    found = fit(GIVEN, variables={"b": Real(low, low + 0.005)}).calibration
    assert (found["on_bounds"], found["undetermined"]) == (["b"], [])


def test_narrow_bounds_around_the_value_do():
    assert fit(GIVEN, variables={"b": Real(1.3, 1.305)}).calibration["undetermined"] == ["b"]


@pytest.mark.slow
def test_a_fit_at_the_edge_of_failures_is_promised_nothing_from_more_budget():
    def fragile(x):
        if x["b"] > 1.15:
            raise RuntimeError("diverged")
        return {"v": curve(x)}

    result = fit(GIVEN, fragile, {"b": Real(0, 5, start=0.5)}, evaluations=80)
    assert result.calibration["is_blocked"]
    assert "held back by failures" in result.notes[0]
    assert "unlikely to help" in result.outlook


def test_a_poor_fit_is_called_so_before_it_has_quite_settled():
    wavy = Measurements(measured() + 0.5 * np.sin(4 * TIMES), at=TIMES, sigma=0.02)
    least = fit(wavy).objective
    result, _ = simulate(problem(wavy), {"evaluations": 30, "target": 1.05 * least})
    assert ["has not settled" in result.notes[0], "sigma allows" in result.notes[1]] == [True] * 2
    assert "this one is poor" in result.outlook


@pytest.mark.parametrize("sigma", [0.02, None])
def test_an_outlier_under_squares_is_named(sigma):
    result = fit(Measurements(SPOILT, at=TIMES, sigma=sigma))
    assert result.calibration["outputs"]["v"]["outliers"] == [TIMES[9]]
    assert f"v has an outlier, at {TIMES[9]:.6g}." in " ".join(result.notes)


def test_a_robust_fit_shows_its_outliers_rows_in_place_of_chi_squared():
    text = str(fit(Measurements(SPOILT, sigma=0.02, loss="soft_l1"), lambda x: {"v": curve(x)}))
    assert "outliers at 10." in text
    assert "Chi squared" not in text


@pytest.mark.parametrize("count", [5, 12, 40, 500])
def test_normal_errors_have_hardly_any_outliers(count):
    samples = np.random.default_rng(0).normal(size=(1000, count))
    assert sum(bool(_outliers(z, 0, is_known=False)) for z in samples) <= 4


def test_a_fit_of_integers_alone_awaits_no_errors_and_has_its_residuals_judged():
    only = {"a": Real(fixed=2), "b": mfray.Integer(1, 9), "c": Real(fixed=0.4)}
    result = fit(GIVEN, variables=only, evaluations=8)
    assert result.calibration["held"] == ["b"]
    assert "held for the errors" in str(result)
    assert "sigma allows" in result.notes[0]
    assert "Too few" not in (result.outlook or "")


def test_an_exact_match_without_sigma_is_not_told_to_run_more_designs():
    result = fit(Measurements(measured()[::10], at=TIMES[::10]), evaluations=40)
    assert "use up every measurement" in result.notes[0]
    assert "Too few" not in result.outlook


def test_a_simulators_noise_makes_no_parameter_undetermined():
    def noisy(x, seed):
        return {"v": curve(x) + np.random.default_rng(seed).normal(0, 0.02, 30)}

    result = fit(GIVEN, noisy, simulator={"noisy": True}, evaluations=150, seed=3)
    assert result.calibration["undetermined"] == []


@pytest.mark.parametrize(("sigma", "tilt"), [(0.02, 0), (None, 0), (0.02, 0.3), (None, 0.3)])
def test_another_fit_is_remarked_on_if_it_is_as_good(sigma, tilt):
    def mirrored(x):
        rate = 0.3 + (x["b"] - 2.5) ** 2
        return {"v": curve(x | {"b": rate}) + tilt * (x["b"] > 2.5)}

    variables = {"a": Real(fixed=2.0), "b": Real(0, 5, start=1), "c": Real(fixed=0.4)}
    data = Measurements(measured(), at=TIMES, sigma=sigma)
    result = fit(data, mirrored, variables, evaluations=60)
    assert len(result.optima) == 2
    assert any("Another fit is as good" in note for note in result.notes) == (not tilt)
