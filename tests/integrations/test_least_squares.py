"""`mfray.least_squares`, against what SciPy does with the same arguments."""

import inspect
import re

import numpy as np
import pytest
import scipy.optimize
from helpers import lines_in
from scipy.optimize import Bounds, OptimizeWarning

import mfray
from mfray.integrations.scipy.fit import ScipyFit

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
T = np.linspace(0, 4, 15)
Y = 2 * np.exp(-T) + 0.05 * np.random.default_rng(0).normal(size=15) + (T == 2)


def decay(x, t=T, *, y=Y):
    return x[0] * np.exp(-x[1] * t) - y


def rosenbrock(x):
    return [10 * (x[1] - x[0] ** 2), 1 - x[0]]


def own_cauchy(z):
    return np.array([np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2])


def assert_alike(ours, theirs):
    assert ours.success and ours.status > 0
    assert ours.x == pytest.approx(theirs.x, rel=1e-4)
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-7)
    assert ours.fun == pytest.approx(theirs.fun, abs=1e-4 * abs(theirs.fun).max())
    assert np.linalg.inv(ours.jac.T @ ours.jac) == pytest.approx(
        np.linalg.inv(theirs.jac.T @ theirs.jac), rel=2e-3, abs=0
    )
    assert ours.active_mask.tolist() == theirs.active_mask.tolist()


def test_it_has_scipys_arguments_in_scipys_order():
    ours, theirs = (
        [*inspect.signature(each.least_squares).parameters] for each in (mfray, scipy.optimize)
    )
    assert ours[: len(theirs)] == theirs


@pytest.mark.processes
def test_parameters_of_very_different_sizes_and_each_call_counted_once(capsys):
    def logged(x, t, *, y):
        with open("calls", "a") as file:
            print(x.tolist(), file=file)
        return decay(x, t, y=y)

    given = {"x0": [1e-6, 1e4], "args": (T / 3e4,), "kwargs": {"y": 2e-6 * Y}}
    ours = mfray.least_squares(logged, **given, verbose=2, out="run")
    theirs = scipy.optimize.least_squares(
        decay, **given, x_scale=given["x0"], gtol=None, ftol=1e-14
    )
    assert_alike(ours, theirs)
    calls = lines_in("calls")
    assert ours.nfev == len(calls) == len({*calls}) < 60
    assert calls[0] == "[1e-06, 10000.0]"
    errors = np.sqrt(np.diag(np.linalg.inv(theirs.jac.T @ theirs.jac)) * 2 * theirs.cost / 13)
    found = ours.calibration["parameters"]
    assert [found[name]["error"] for name in ("x0", "x1")] == pytest.approx(errors, rel=0.01)
    assert found["x0"]["low"] < ours.x[0] < found["x0"]["high"] < 1e-5
    assert [*ours.calibration["correlation"]["x1"]] == ["x0", "x1"]
    assert mfray.open_run(ours.run).x["x0_times_1e6"] == pytest.approx(1e6 * ours.x[0])
    assert re.match(r"(?s)Evaluation +1: cost .*Converged.*optimality", capsys.readouterr().out)


@pytest.mark.processes
def test_a_solution_on_a_bound():
    bounds = ([-np.inf, 1.5], np.inf)
    with pytest.warns(RuntimeWarning, match=r"derivatives \(jac\)"):
        ours = mfray.least_squares(rosenbrock, [2, 2], print, bounds)
    theirs = scipy.optimize.least_squares(rosenbrock, [2, 2], bounds=bounds)
    assert_alike(ours, theirs)
    assert ours.active_mask.tolist() == [0, -1]
    assert ours.grad == pytest.approx(theirs.grad, abs=1e-3) and ours.optimality < 1e-3


@pytest.mark.slow
@pytest.mark.processes
@pytest.mark.parametrize("loss", ["soft_l1", own_cauchy])
def test_robust_losses(loss):
    given = {"bounds": Bounds([0, 0], [5, 5]), "loss": loss, "f_scale": 0.1}
    theirs = scipy.optimize.least_squares(decay, [1, 2], **given, ftol=1e-14)
    assert_alike(mfray.least_squares(decay, [1, 2], **given), theirs)


@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan"])
def test_each_loss_has_scipys_cost_and_its_own_derivatives(loss):
    fit = ScipyFit(decay, [1, 2], None, None, loss, 0.3)
    theirs = scipy.optimize.least_squares(decay, [1, 2], loss=loss, f_scale=0.3, max_nfev=1)
    assert fit.cost(fit.at_start) == pytest.approx(theirs.cost)
    z = np.array([0.1, 0.7, 1.5, 9])
    above, here, below = (np.array(fit.loss.rho(z + step)) for step in (1e-6, 0, -1e-6))
    assert (above - below)[:2] / 2e-6 == pytest.approx(here[1:], abs=1e-7)


@pytest.mark.processes
def test_a_scalar_start_and_fewer_residuals_than_variables():
    root = mfray.least_squares(lambda x: x[0] ** 2 - 2, 1.0)
    assert root.x == pytest.approx([2**0.5]) and root.jac == pytest.approx(np.array([[8**0.5]]))
    circle = mfray.least_squares(lambda x: x @ x - 1, [2, 1])
    assert circle.success and circle.cost < 1e-14 and circle.calibration is None
    assert circle.fun.shape == (1,) and circle.jac == pytest.approx(2 * circle.x[None], abs=1e-4)


@pytest.mark.slow
@pytest.mark.processes
def test_an_answer_far_from_the_scale_of_its_start():
    found = mfray.least_squares(lambda x: x[0] + x[1] * T - Y, [1e-8, 1e-8])
    assert found.x == pytest.approx(np.polyfit(T, Y, 1)[::-1], rel=1e-5)
    assert found.jac == pytest.approx(np.column_stack([np.ones(15), T]), abs=1e-4)


@pytest.mark.slow
@pytest.mark.processes
def test_the_budget_the_callback_and_a_loose_tolerance_end_a_run():
    def logged(x):
        with open("calls", "a") as file:
            print(x, file=file)
        return decay(x)

    with pytest.warns(OptimizeWarning, match="lm is a method of SciPy"):
        short = mfray.least_squares(logged, [1, 2], method="lm", max_nfev=2)
    assert (short.status, short.success, short.nfev, len(lines_in("calls"))) == (0, False, 2, 2)
    assert short.jac.shape == (15, 2) and np.isnan(short.jac).all()
    costs = []

    def stop(intermediate_result):
        costs.append(intermediate_result.cost)
        if len(costs) == 3:
            raise StopIteration

    stopped = mfray.least_squares(decay, [1, 2], callback=stop)
    assert (stopped.status, stopped.success) == (-2, False)
    assert costs[0] > costs[1] > costs[2] == stopped.cost
    loose = mfray.least_squares(decay, [1, 2], ftol=0.1)
    assert loose.status == 2 and loose.nfev < mfray.least_squares(decay, [1, 2]).nfev
    assert loose.cost == pytest.approx(scipy.optimize.least_squares(decay, [1, 2]).cost, rel=2e-3)


def test_x_scale_gives_the_sizes_of_open_variables_and_bounds_come_back_exactly():
    bounds = ([0, 3e-7, 0], [np.inf, np.inf, 1])
    scaling = ScipyFit(abs, [0, 7e-7, 1e-3], bounds, [2e4, 1e-7, 1e-3], "linear", 1).scaling
    assert scaling.names == ["x0_over_1e4", "x1_times_1e7", "x2"]
    for x in (scaling.start, scaling.lower):
        point = dict(zip(scaling.names, x / scaling.sizes, strict=True))
        assert scaling.x_of(point).tolist() == x.tolist()


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"x0": [[1, 2]]}, "x0: .*one dimension"),
        ({"bounds": (0, 1.5)}, r"x0\[1\]: 2.0 is outside its bounds"),
        ({"bounds": (0, 1, 2)}, r"bounds: .*pair \(lower, upper\)"),
        ({"bounds": ([0, 2], [3, 2])}, "lower below upper"),
        ({"bounds": ([0, 0, 0], 5)}, "found 3 entries"),
        ({"x_scale": [1, 0]}, "x_scale: .*above 0"),
        ({"loss": "hubber"}, "loss: .*huber"),
        ({"loss": np.log1p}, r"loss: .*expected \(3, 15\)"),
        ({"f_scale": 0}, "f_scale"),
        ({"method": "newton"}, "method: .*trf"),
        ({"max_nfev": 0}, "max_nfev"),
        ({"ftol": -1}, "ftol"),
        ({"fun": lambda x: np.eye(2)}, "fun: .*one dimension"),
        ({"fun": lambda x: [1, np.nan]}, "residual 1 is not a finite"),
        ({"fun": lambda x: np.ones(10_000)}, "found 10000 residuals"),
    ],
)
def test_bad_input_is_refused_by_name(given, words):
    with pytest.raises(ValueError, match=words):
        mfray.least_squares(**{"fun": decay, "x0": [1, 2]} | given)


def test_a_misspelt_argument_is_a_type_error():
    with pytest.raises(TypeError, match="no argument 'sed'"):
        mfray.least_squares(decay, [1, 2], sed=1)
