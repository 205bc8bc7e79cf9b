"""What a result says of the parameters, against SciPy and against the textbook."""

from dataclasses import replace

import numpy as np
import pytest
from decay import TIMES, TRUE, by_scipy, column, curve, decay, measured, problem
from helpers import simulate
from scipy import optimize, stats

import mfray
from mfray import Measurements, Real
from mfray.methods.calibration.scatter import scatter_of
from mfray.methods.calibration.surroundings import Surveyor, is_for_slopes

pytestmark = pytest.mark.clock
VALUES = measured()
GIVEN = Measurements(VALUES, at=TIMES, sigma=0.02)
BEST, COVARIANCE, LEAST = by_scipy(lambda x: (curve(x) - VALUES) / 0.02)
ERRORS = np.sqrt(np.diag(COVARIANCE))


def fit(*arguments, evaluations=30, **keys):
    return simulate(problem(*arguments, **keys), {"evaluations": evaluations})[0]


def assert_as_scipy(result, within=0.02):
    assert (np.abs(column(result, "value")[:3] - BEST) < 0.2 * ERRORS).all()
    assert column(result, "error")[:3] == pytest.approx(ERRORS, rel=within)


def test_with_sigma_errors_intervals_and_correlations_are_the_textbooks():
    result = fit(GIVEN, confidence=0.9)
    found = result.calibration
    assert_as_scipy(result, 1e-3)
    assert result.objective == pytest.approx(LEAST) == found["chi_square"]
    assert (found["degrees_of_freedom"], found["undetermined"], result.notes) == (27, [], [])
    assert column(result, "high") == pytest.approx(BEST + stats.norm.ppf(0.95) * ERRORS, 1e-5)
    table = [[*row.values()] for row in found["correlation"].values()]
    assert table == pytest.approx(COVARIANCE / np.outer(ERRORS, ERRORS), abs=1e-3)
    assert "has settled" in result.outlook
    assert f"{ERRORS[1]:.3g}" in str(result)


def test_without_sigma_it_is_estimated_and_the_intervals_are_students():
    result, factor = fit(Measurements(VALUES, at=TIMES)), (LEAST / 27) ** 0.5
    assert column(result, "error") == pytest.approx(factor * ERRORS, rel=1e-3)
    assert column(result, "low") == pytest.approx(
        BEST - stats.t.isf(0.025, 27) * factor * ERRORS, 1e-4
    )


def test_each_output_gets_its_own_sigma():
    late = TIMES[10:]
    second = 1e3 * measured(0.002, 1, late)
    both = {"v": Measurements(VALUES, at=TIMES), "w": Measurements(second, at=late)}
    result = fit(both, lambda x: {"v": curve(x), "w": 1e3 * curve(x, late)}, outputs="vw")
    sigmas = [each["sigma"] for each in result.calibration["outputs"].values()]
    noises = VALUES - curve(TRUE), second - 1e3 * curve(TRUE, late)
    assert sigmas == pytest.approx([np.std(each) for each in noises], rel=0.1)
    _, covariance, _ = by_scipy(
        lambda x: np.append(
            curve(x) - VALUES, (1e3 * curve(x, late) - second) / sigmas[1] * sigmas[0]
        )
    )
    assert column(result, "error") == pytest.approx(sigmas[0] * np.diag(covariance) ** 0.5, 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["soft_l1", "absolute"])
@pytest.mark.parametrize("sigma", [0.02, None])
def test_a_robust_loss_passes_over_outliers(loss, sigma):
    spoilt = VALUES + 2.0 * np.isin(np.arange(30), [5, 20])
    result = fit(Measurements(spoilt, at=TIMES, sigma=sigma, loss=loss), evaluations=40)
    assert (np.abs(column(result, "value") - BEST) < 2.5 * ERRORS).all()
    assert (np.abs(np.log(column(result, "error") / ERRORS)) < np.log(2)).all()
    assert result.notes == []


@pytest.mark.parametrize("loss", ["soft_l1", "absolute", "huber", "cauchy"])
def test_a_robust_fits_stated_scatter_is_that_of_its_estimates(loss):
    (group,) = problem(Measurements(np.zeros(200), sigma=1, loss=loss)).layout.fit_groups
    rng, grid = np.random.default_rng(0), np.linspace(-0.6, 0.6, 241)
    rho = {
        "soft_l1": lambda z: np.hypot(1, z),
        "absolute": np.abs,
        "huber": lambda z: np.where(abs(z) < 1, z * z, 2 * abs(z) - 1),
        "cauchy": lambda z: np.log1p(z * z),
    }[loss]
    samples = rng.normal(size=(300, 200)) * np.where(rng.random((300, 200)) < 0.05, 30, 1)
    means = np.array([grid[rho(each - grid[:, None]).sum(axis=1).argmin()] for each in samples])
    stated = [scatter_of(group, s - m, 1, 0).effective for s, m in zip(samples, means, strict=True)]
    assert np.mean(stated) / 200**0.5 == pytest.approx(means.std(), rel=0.12)


def test_a_jittery_simulator_gets_long_differences():
    def rounding(x):
        return {"v": curve(x).round(4)}

    result, history = simulate(problem(GIVEN, rounding), {"evaluations": 45})
    assert_as_scipy(result, 0.05)
    assert sum(map(is_for_slopes, history.points)) <= 15


@pytest.mark.parametrize("budget", [{"evaluations": 16}, {"evaluations": 60, "target": LEAST + 1}])
def test_calls_for_the_errors_fit_into_a_tight_budget_or_follow_a_target(budget):
    result, history = simulate(problem(GIVEN), budget)
    assert column(result, "error") == pytest.approx(ERRORS, rel=0.05)
    assert result.evaluations <= min(budget["evaluations"], 22)
    assert any(map(is_for_slopes, history.points))


def test_an_unfinished_fit_says_so_however_much_it_has_gained():
    assert "No standard errors yet" in fit(GIVEN, evaluations=6).notes[0]
    result, _ = simulate(problem(GIVEN), {"evaluations": 30, "target": 100 * LEAST})
    assert result.objective > 1.5 * LEAST
    assert "may fall from" in result.outlook
    assert "has not settled" in result.notes[0]


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.02, 0])
@pytest.mark.parametrize("digits", [17, 6])
def test_a_product_and_an_unused_variable_are_undetermined(sigma, digits):
    def redundant(x):
        return {"v": curve(x | {"a": x["a"] * x["k"]}).round(digits)}

    data = Measurements(measured(sigma), at=TIMES, sigma=sigma or None)
    more = {"k": Real(0.5, 4, start=1), "unused": Real(0, 1)}
    result = fit(data, redundant, more, evaluations=80)
    found, errors = result.calibration, column(result, "error")
    assert (found["undetermined"], found["combinations"]) == (["a", "k", "unused"], [["a", "k"]])
    assert [errors[0], *errors[3:]] == [None] * 3
    assert errors[1:3] == pytest.approx(ERRORS[1:] * bool(sigma), rel=0.05, abs=1e-5)
    assert found["degrees_of_freedom"] == 27
    assert "cannot fix a and k separately" in " ".join(result.notes)


def test_a_bound_and_an_active_constraint_are_named():
    result = fit(GIVEN, variables={"c": Real(0.41, 5, start=3)})
    assert result.calibration["on_bounds"] == ["c"]
    assert result.calibration["parameters"]["c"]["low"] == 0.41
    assert "has settled" in result.outlook
    limited = fit(GIVEN, constraints={"v[0]": {"max": 2.37}}, evaluations=40)
    assert limited.outputs["v"][0] == pytest.approx(2.37, abs=1e-3)
    assert limited.calibration["active_constraints"] == ["v[0]"]
    assert "has settled" in limited.outlook


def test_an_equality_leaves_the_errors_of_the_remaining_parameters():
    result = fit(GIVEN, constraints={"total": {"expression": "a + c", "equals": 2.4}})
    _, covariance, _ = by_scipy(lambda x: (curve(x | {"c": 2.4 - x["a"]}) - VALUES) / 0.02, (2, 1))
    assert column(result, "error") == pytest.approx(np.diag(covariance)[[0, 1, 0]] ** 0.5, 0.02)
    assert result.calibration["degrees_of_freedom"] == 28


def test_a_wrong_model_and_a_wrong_sigma_are_told_apart():
    wavy = fit(Measurements(VALUES + 0.1 * np.sin(4 * TIMES), at=TIMES))
    assert ["follow a pattern" in note for note in wavy.notes] == [True]
    hopeful = fit(Measurements(VALUES, at=TIMES, sigma=0.005))
    assert ["as large as sigma allows" in note for note in hopeful.notes] == [True]


@pytest.mark.slow
def test_integers_and_choices_are_fitted_and_held_for_the_errors():
    def several(x):
        return {"v": curve(x) + 0.1 * (x["n"] - 3) * np.sin(5 * TIMES) + (x["law"] == "b") * TIMES}

    more = {"n": mfray.Integer(1, 6, start=5), "law": mfray.Choice(["a", "b"], start="b")}
    result = fit(GIVEN, several, more, evaluations=70)
    assert (result.x["n"], result.x["law"], result.calibration["undetermined"]) == (3, "a", [])
    assert_as_scipy(result)
    assert column(result, "error")[3:] == [None, None]


def test_errors_are_in_the_variables_own_units_on_any_scale():
    wide = {
        "a": Real(0.1, 1e3, start=3),
        "b": Real(0, 5, step=1e-4),
        "c": Real(-np.inf, np.inf, start=3),
    }
    assert_as_scipy(fit(GIVEN, variables=wide, evaluations=50))


@pytest.mark.parametrize("method", ["mads", "trust-region"])
def test_other_methods_get_errors_too(method):
    near = {name: Real(0, 5, start=1.05 * value) for name, value in TRUE.items()}
    result, _ = simulate(problem(GIVEN, variables=near), {"evaluations": 150}, method=method)
    assert_as_scipy(result)


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 4])
def test_fidelities_cases_a_chain_and_crashes_go_together(workers):
    def solve(x, at, fidelity):
        if x["b"] > 3.2:
            raise RuntimeError("diverged")
        return {"v": curve(x | {"a": x["height"]}, at["v"]) * (1.03 if fidelity == "coarse" else 1)}

    levels = {"fidelities": ["coarse", "fine"], "costs": [0.05, 0.5], "noisy": False}
    halves = {"early": slice(12), "late": slice(12, None)}
    fitted = mfray.Problem(
        variables={name: Real(0, 5, start=3) for name in TRUE},
        fit={f"v@{n}": Measurements(VALUES[s], at=TIMES[s], sigma=0.02) for n, s in halves.items()},
        simulators={
            "set": {"function": lambda x: x["a"], "outputs": ["height"], "costs": [0.01]},
            "solve": mfray.Simulator(
                solve, outputs=["v"], needs=["set"], cases={n: {} for n in halves}, **levels
            ),
        },
    )
    assert_as_scipy(simulate(fitted, {"cost": 25 * workers**0.5}, workers, 0.3)[0])


def test_ask_and_tell_end_with_the_errors():
    optimizer = mfray.Optimizer(
        problem(GIVEN, None, simulator={"external": True}), {"evaluations": 18}, seed=1
    )
    while trials := optimizer.ask():
        optimizer.tell(trials[0].id, decay(trials[0].x, trials[0].at))
    assert_as_scipy(optimizer.result())


def test_a_slightly_noisy_simulator_is_fitted_too():
    def noisy(x, seed):
        rng = np.random.default_rng([seed, *np.array([*x.values()]).view(np.uint64)])
        return {"v": curve(x) + rng.normal(0, 1e-3, 30)}

    result = fit(GIVEN, noisy, simulator={"noisy": True}, evaluations=150)
    assert result.objective < LEAST + 1
    assert column(result, "error") == pytest.approx(ERRORS, rel=0.15)


def test_where_a_cheap_fidelity_has_led_the_way_the_errors_are_still_the_true_ones():
    def two(x, fidelity):
        return {"v": curve(x) + 0.001 * (fidelity == "coarse") * x["b"] * TIMES}

    levels = {"fidelities": ["coarse", "fine"], "costs": [0.001, 1]}
    budget = {"cost": 30, "target": LEAST + 1}
    result, history = simulate(problem(GIVEN, two, simulator=levels), budget)
    assert column(result, "error") == pytest.approx(ERRORS, rel=0.05)
    assert sum(map(is_for_slopes, history.points)) in range(2, 7)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 3, 4, 6])
def test_a_search_along_a_curved_valley_leaves_the_slopes_across_it_right(seed):
    def redundant(x):
        return {"v": curve(x | {"a": x["a"] * x["k"]}).round(6)}

    posed = problem(GIVEN, redundant, {"k": Real(0.5, 4, start=1), "unused": Real(0, 1)})
    found = simulate(posed, {"evaluations": 80}, seed=seed)[0].calibration
    assert (found["undetermined"], found["combinations"]) == (["a", "k", "unused"], [["a", "k"]])


@pytest.mark.slow
def test_parameters_without_bounds_may_end_far_from_their_start():
    free = {name: Real(-np.inf, np.inf, start=0) for name in "ac"}
    data = Measurements(1e5 * VALUES, at=TIMES, sigma=2e3)
    result = fit(data, variables=free, evaluations=200)
    assert result.objective == pytest.approx(LEAST, abs=0.01)
    assert column(result, "error") == pytest.approx(ERRORS * [1e5, 1, 1e5], rel=0.03)


def test_one_lone_measurement_that_is_off_by_chance_makes_no_poor_fit():
    def both(x):
        return {"v": curve(x).tolist(), "mass": 1.0}

    data = {"v": GIVEN, "mass": Measurements([1.25], sigma=0.1)}
    result = fit(data, both, outputs=("v", "mass"))
    assert result.calibration["outputs"]["mass"]["size"] == pytest.approx(2.5)
    assert "has settled" in result.outlook


def test_a_wide_interval_reaches_as_far_as_the_profile_likelihood():
    times = np.linspace(0.2, 2.5, 12)

    def rise(x):
        return {"v": x["a"] * (1 - np.exp(-times / x["b"]))}

    values = rise({"a": 2, "b": 2})["v"] + np.random.default_rng(1).normal(0, 0.08, 12)
    box = {"a": Real(0, 20, start=3), "b": Real(0.5, 20, start=3), "c": Real(fixed=0)}
    result = fit(Measurements(values, at=times, sigma=0.08), rise, box, evaluations=35)
    found = result.calibration["parameters"]["b"]

    def excess(b):
        shape = rise({"a": 1, "b": b})["v"]
        least = values @ values - (shape @ values) ** 2 / (shape @ shape)
        return least / 0.08**2 - result.objective - stats.chi2.ppf(0.95, 1)

    end = optimize.brentq(excess, found["value"], 20) - found["value"]
    assert end > 1.4 * 1.96 * found["error"]
    assert found["high"] - found["value"] == pytest.approx(end, rel=0.15)
    assert result.notes == []


def test_a_side_on_which_the_data_set_no_limit_is_open():
    def inverse(x):
        return {"v": np.full(4, 1 / x["b"])}

    box = {"a": Real(fixed=0), "b": Real(0.2, np.inf, start=1, scale="linear"), "c": Real(fixed=0)}
    data = Measurements([1.2, 0.8, 1.3, 0.7], sigma=1.2)  # 1 / b is 1 +- 0.6
    result = fit(data, inverse, box, evaluations=15)
    found = result.calibration["parameters"]["b"]
    assert (found["error"], found["high"]) == (pytest.approx(0.6, rel=0.03), None)
    assert "0.2 to inf" in str(result)


def test_without_bounds_what_is_near_goes_by_the_size_of_the_answer():
    open_ended = {"a": Real(-np.inf, np.inf, start=1), "b": Real(0, 5), "c": Real(0, 5)}
    history = simulate(problem(GIVEN, variables=open_ended), {"evaluations": 1})[1]
    first = history.points[0]
    (reading,) = first.readings.values()
    shares = [*(1e-12 * np.arange(12)), 0.1, 10]
    for share in shares:
        point = history.add_point(first.x | {"a": 1e8 * (1 + share)})
        history.add_reading(
            replace(reading, evaluation=replace(reading.evaluation, point=point.number))
        )
    around = Surveyor(history).around(first.x | {"a": 1e8})
    assert max(each.x["a"] for each in around.points) == pytest.approx(1.1e8)
