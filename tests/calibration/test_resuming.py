"""A resume with other weights, other measurements or other formulas."""

import numpy as np
import pytest
from decay import TIMES, by_scipy, column, curve, measured, problem
from helpers import optimize, rows_of

import mfray
from mfray import Measurements

pytestmark = pytest.mark.processes
VALUES = measured()


def some(rows=slice(None), **keys):
    return Measurements(VALUES[rows], at=TIMES[rows], **{"sigma": 0.02} | keys)


def resume(first, fitted, more=0):
    budget = {"evaluations": first.evaluations + more}
    return mfray.resume(first.run, budget, problem=fitted, backend="serial")


def least_in(rows, weights):
    """The least chi squared of the points that have run, from the simulator itself."""
    designs = [{name: row[f"x.{name}"] for name in "abc"} for row in rows]
    return min((((curve(x) - VALUES) * weights) ** 2).sum() for x in designs)


def test_other_weights_judge_every_record_anew_and_pay_for_none():
    first, sigmas = optimize(problem(some()), {"evaluations": 12}), np.linspace(0.01, 0.2, 30)
    again = resume(first, problem(some(sigma=sigmas)))
    assert again.objective == pytest.approx(least_in(rows_of(first), 1 / sigmas))
    assert min(row["y.misfit"] for row in rows_of(again)) == again.objective
    assert (again.evaluations, again.changes[0]["new"]) == (12, "30 values")
    best, _, _ = by_scipy(lambda x: (curve(x) - VALUES) / sigmas)
    assert column(resume(again, problem(some(sigma=sigmas)), 8), "value") == pytest.approx(
        best, 1e-3
    )


def test_measurements_that_are_left_out_and_put_back_keep_their_records():
    first, kept = optimize(problem(some()), {"evaluations": 10}), np.arange(30) % 4 != 1
    fewer = resume(first, problem(some(kept)))
    assert fewer.objective == pytest.approx(least_in(rows_of(first), kept / 0.02))
    assert fewer.outputs["v"] == pytest.approx(curve(fewer.x)[kept])
    assert resume(fewer, problem(some())).objective == first.objective


def test_added_measurements_start_from_the_old_fit_and_no_guess_is_an_answer():
    first = optimize(problem(some(slice(0, 24, 2))), {"evaluations": 20})
    assert "No design has run since" in resume(first, problem(some())).message
    again = resume(first, problem(some()), 12)
    _, covariance, least = by_scipy(lambda x: (curve(x) - VALUES) / 0.02)
    assert again.objective == pytest.approx(least, abs=0.05)
    assert column(again, "error") == pytest.approx(np.diag(covariance) ** 0.5, 0.05)
    old, new = rows_of(again)[0], rows_of(again)[20]
    assert (old["y.v[2]"], old["y.v[1]"]) == (pytest.approx(3 * np.exp(-3 * TIMES[2]) + 3), None)
    assert new["y.misfit"] < 2 * least
    assert mfray.open_run(again.run).objective == again.objective


def test_a_new_formula_is_worked_out_for_every_record():
    first = optimize(problem(some()), {"evaluations": 10})
    limited = problem(some(), derived={"peak": "max(v)"}, constraints={"peak": {"min": 5}})
    again = resume(first, limited)
    assert again.success
    assert again.outputs["peak"] == pytest.approx(again.x["a"] + again.x["c"])
    assert again.outputs["peak"] >= 5


def test_an_output_cannot_lose_the_measurements_that_give_it_its_entries():
    both = problem({"v": some(), "w": some()}, lambda x: [curve(x)] * 2, outputs="vw")
    first = optimize(both, {"evaluations": 2})
    with pytest.raises(ValueError, match=r"fit\.w: its measurements give the output its entries"):
        resume(first, problem(some(), outputs="vw"))
