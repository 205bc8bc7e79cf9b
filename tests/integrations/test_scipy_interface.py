"""`mfray.minimize`, against what SciPy does with the same arguments."""

import math
import re
import sys
from pathlib import Path

import cloudpickle
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from helpers import lines_in
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeResult,
    OptimizeWarning,
)

import mfray
from mfray.integrations.scipy.problem import ScipyProblem

pytestmark = pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")
# As a script's functions travel. Otherwise each run would import this module, and pytest.
cloudpickle.register_pickle_by_value(sys.modules[__name__])


def bowl(x, a=1.0, b=2.5):
    return (x[0] - a) ** 2 + (x[1] - b) ** 2


def logged(name, function):
    def call(x):
        with open(name, "a") as file:
            print(*x, file=file)
        return function(x)

    return call


@pytest.mark.slow
@pytest.mark.processes
@pytest.mark.parametrize(
    "arguments",
    [
        {"args": (30, -4)},
        {"args": 3.0, "bounds": [(None, 2), (-1, None)]},
        {"bounds": Bounds([-3, 0], [3, 0])},
        {"constraints": LinearConstraint(scipy.sparse.csr_array([[1, -2], [1, 2]]), -2, [9, 6])},
        {"constraints": {"type": "eq", "fun": lambda x, total: x.sum() - total, "args": (1,)}},
        {
            "constraints": [
                {"type": "ineq", "fun": lambda x: [2 - x[1], 5 - x[0]]},
                NonlinearConstraint(lambda x: x @ x, 1, 4),
            ]
        },
    ],
)
def test_it_finds_what_scipy_finds(arguments):
    expected = scipy.optimize.minimize(bowl, [2, 0], method="SLSQP", tol=1e-12, **arguments)
    result = mfray.minimize(bowl, [2, 0], tol=1e-4, **arguments)
    assert isinstance(result, OptimizeResult)
    assert result.success is True
    assert result.status == 0
    assert result.x == pytest.approx(expected.x, abs=2e-3)
    assert result.fun == pytest.approx(expected.fun, abs=1e-4)
    assert result.maxcv <= 1e-6
    assert not list(Path().iterdir())


@pytest.mark.processes
def test_it_is_a_method_of_scipys_minimize():
    with pytest.warns(RuntimeWarning, match="jac"):
        result = scipy.optimize.minimize(
            lambda x, a: (bowl(x, a, 2.6), 2 * x),
            [0, 0],
            args=(1.25,),
            jac=True,
            method=mfray.minimize,
            bounds=Bounds(-5.5, 5.5),
            tol=1e-3,
            options={"integrality": [False, True], "out": "kept"},
        )
    assert result.x == pytest.approx([1.25, 3], abs=1e-2) and result.x[1] == 3
    assert mfray.open_run(result.run).evaluations == result.nfev


@pytest.mark.processes
def test_each_function_is_called_once_per_point_with_an_array_of_its_own():
    def spoiling(x):
        values = [x[0], x[1], x.sum()]
        x[:] = np.nan
        return values

    constraint = NonlinearConstraint(logged("c.log", spoiling), -np.inf, [9, 9, 3])
    result = mfray.minimize(
        logged("f.log", bowl), [0, 0], constraints=constraint, maxfev=18, noisy=False
    )
    assert lines_in("f.log") == lines_in("c.log")
    assert len(set(lines_in("f.log"))) == len(lines_in("f.log")) == result.nfev == 18
    assert result.success is False
    assert result.status == 1
    assert result.maxcv == 0
    assert not scipy.optimize.minimize(bowl, [0, 0], method="COBYQA", options={"maxfev": 7}).success


@pytest.mark.processes
@pytest.mark.parametrize(
    "constraint",
    [
        LinearConstraint([1, 1], ub=1, keep_feasible=True),
        NonlinearConstraint(np.sum, -np.inf, 1, keep_feasible=True),
    ],
)
def test_keep_feasible_keeps_the_objective_inside(constraint):
    result = mfray.minimize(logged("f.log", bowl), [0, 0], constraints=constraint, maxfev=50)
    assert np.loadtxt("f.log").sum(axis=1).max() <= 1 + 1e-12
    assert result.x == pytest.approx([-0.25, 1.25], abs=0.05)


@pytest.mark.processes
def test_no_feasible_point_is_no_success():
    beyond = {"type": "ineq", "fun": lambda x: x[0] - 3}
    result = mfray.minimize(lambda x: x**2, 0.5, bounds=[(0, 1)], constraints=beyond, maxfev=20)
    assert result.success is False
    assert result.status == 2
    assert result.maxcv == 2
    assert "constraint0[0]" in result.message


@pytest.mark.processes
def test_the_forms_of_callback():
    seen = []

    def new(intermediate_result):
        seen.append(intermediate_result)
        if len(seen) == 5:
            raise StopIteration

    result = mfray.minimize(bowl, [0, 0], callback=new)
    assert len(seen) == 5 and all(state.fun == bowl(state.x) for state in seen)
    seen.clear()
    expected = scipy.optimize.minimize(bowl, [0, 0], method="Nelder-Mead", callback=new)
    assert result.success == expected.success
    assert not result.success
    assert result.status == expected.status == 99

    points = []
    result = mfray.minimize(bowl, [0, 0], callback=points.append, maxfev=8)
    assert points[0].tolist() == [0, 0] and points[-1].tolist() == result.x.tolist()
    assert mfray.minimize(bowl, [0, 0], callback=lambda x, state: state.nfev == 3).nfev == 3


@pytest.mark.processes
def test_an_error_at_some_points_is_survived_and_one_at_all_is_raised():
    result = mfray.minimize(lambda x: bowl(x) + math.sqrt(-x[0]), [0, 0], maxfev=30)
    assert result.failed > 0 and result.fun < bowl([0, 0])
    with pytest.raises(RuntimeError, match="IndexError"), pytest.warns(UserWarning):
        mfray.minimize(bowl, [0])


@pytest.mark.processes
def test_what_is_not_used_is_warned_of():
    with pytest.warns(OptimizeWarning) as warned:
        result = mfray.minimize(
            bowl, [9, 0], (), "SLSQP", bounds=Bounds(0, 1), options={"ftol": 1e-9, "maxiter": 1}
        )
    assert result.x.tolist() == [1, 0]
    assert re.search("ftol.*SLSQP.*outside", " ".join(str(each.message) for each in warned))
    assert {each.filename for each in warned} == {__file__}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"x0": [[0, 0]]}, "x0: .*one dimension"),
        ({"x0": [0, np.nan]}, "x0: .*finite"),
        ({"bounds": [(0, 1)] * 3}, "bounds: found 3"),
        ({"bounds": [0, 1]}, r"bounds\[0\]"),
        ({"bounds": [(0, 1), (1, 0)]}, r"bounds\[1\]: no value"),
        ({"x0": [0.5, 0.5], "bounds": Bounds(0.2, 0.8), "integrality": True}, "no integer"),
        ({"integrality": [1, 0, 1]}, "integrality: found 3"),
        ({"constraints": {"type": "le", "fun": sum}}, r"constraints\[0\].type"),
        ({"constraints": [sum]}, r"constraints\[0\]: .*NonlinearConstraint"),
        ({"constraints": LinearConstraint([1, 1, 1], 0)}, "3 columns"),
        ({"constraints": NonlinearConstraint(abs, [0, 0, 0], 1)}, r"constraints\[0\].lb: found 3"),
        ({"method": "madz"}, '"mads"'),
        ({"options": {"maxfev": 0}}, "maxfev"),
        ({"workers": 0}, "workers"),
    ],
)
def test_wrong_arguments_are_value_errors_that_name_them(arguments, words):
    with pytest.raises(ValueError, match=words):
        mfray.minimize(bowl, **{"x0": [0, 0]} | arguments)


@pytest.mark.processes
def test_the_loose_forms_that_scipy_takes():
    states, own = [], []
    arguments = {
        "bounds": [(np.array([1.5]), None), (None, np.array([9.0]))],
        "callback": lambda x, state=None: states.append(state),
    }
    theirs = scipy.optimize.minimize(lambda x: [bowl(x)], [2, 0], **arguments)
    ours = mfray.minimize(lambda x: [bowl(x)], [2, 0], options={"workers": map}, **arguments)
    assert ours.x == pytest.approx(theirs.x, abs=1e-3)
    assert states[-1].fun == pytest.approx(0.25, abs=1e-4)
    mfray.minimize(bowl, [2, 0], callback=lambda x, log=own: log.append(x), maxfev=3)
    assert len(own) == 3


@pytest.mark.processes
def test_a_run_that_maxiter_ends_says_what_it_counts():
    with pytest.warns(OptimizeWarning, match="counts each evaluation.*maxfev"):
        short = mfray.minimize(scipy.optimize.rosen, [-1.2, 1], options={"maxiter": 12})
    assert short.fun == mfray.minimize(scipy.optimize.rosen, [-1.2, 1], maxfev=12).fun


@pytest.mark.processes
@pytest.mark.parametrize("nothing", [np.ma.masked, [np.ma.masked], 1j, None])
def test_a_constraint_that_is_no_number_is_not_met(nothing):
    constraint = {"type": "ineq", "fun": lambda x: 1.0 if x[0] > 1.5 else nothing}
    assert mfray.minimize(bowl, [2, 0], constraints=constraint, maxfev=15).x[0] > 1.5


@pytest.mark.processes
def test_large_values_count_and_round_stand_ins_do_not():
    def fun(x):
        return -1e30 if x[0] > 7.9 else -3e19 * x[0]

    result = mfray.minimize(
        fun, [5.0], bounds=[(1, 8)], options={"maxfev": 30, "backend": "serial"}
    )
    assert 7 < result.x[0] <= 7.9 and result.fun == fun(result.x)


@pytest.mark.parametrize(
    ("end", "start", "holds"),
    [
        (2.5e20, 1, True),
        (1e21, 1e18, True),
        (1e20, 1, False),
        (1e25, 1, False),
        (1.7e308, 1, False),
    ],
)
def test_a_large_bound_or_limit_holds_unless_it_stands_for_none(end, start, holds):
    limit = NonlinearConstraint(lambda x: x[0], -end, end)
    problem = ScipyProblem(sum, [start], [(-end, end)], limit, None, None).problem
    assert problem.variables["x0"].ends == ((-end, end) if holds else (-math.inf, math.inf))
    assert [each.limits for each in problem.constraints.values()] == (
        [(-end, end)] if holds else []
    )
