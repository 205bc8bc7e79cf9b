"""Explaining many variables or many limits takes no more than the answer needs."""

import tracemalloc

import numpy as np
import pytest
from helpers import problem_of, simulate

import mfray
from mfray.explain import explanation, multipliers, shares


def test_the_indices_of_200_variables_take_little_memory():
    weights = 0.8 ** np.arange(200)
    tracemalloc.start()
    try:
        found = shares.total_indices(lambda unit: unit @ weights, 200)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()
    assert found == pytest.approx(weights**2 / (weights**2).sum(), abs=0.02)


@pytest.mark.clock
@pytest.mark.parametrize("gap", [0.5, 0.02])
def test_of_many_limits_only_the_nearest_get_tuned_models(monkeypatch, gap):
    def model(x):
        return [x["x"] + 2 * x["y"], *(x["x"] + gap * (n > 0) + n / 1e4 for n in range(200))]

    variables = {name: mfray.Real(0, 1) for name in "xy"}
    problem = problem_of(model, ["f", "g[200]"], variables, {"g": {"min": 0.5}}, costs=[1])
    _, history = simulate(problem, {"evaluations": 25}, method=mfray.Sweep(design="grid"))
    calls, tuned = [], multipliers.tuned
    monkeypatch.setattr(multipliers, "tuned", lambda *given: calls.append(1) or tuned(*given))
    found = explanation.explain(history, history.best, most_outputs=0)
    assert found.multipliers == pytest.approx({"g[0]": 1}, rel=0.02)
    assert len(calls) <= (2 if gap == 0.5 else 20)


@pytest.mark.clock
def test_a_conditional_variable_has_a_share_only_where_it_is_active():
    variables = {"k": mfray.Choice(*"ab"), "x": mfray.Real(-1, 1, when={"k": "a"})}
    variables["y"] = mfray.Real(-1, 1)
    problem = problem_of(lambda x: x.get("x", 0) + x["y"], variables=variables, costs=[1])
    _, history = simulate(problem, {"evaluations": 40}, method=mfray.Sweep(samples=40))
    found = explanation.explain(history, history.best).importance["f"]
    assert found == pytest.approx({"k": 1 / 6, "x": 1 / 3, "y": 2 / 3}, abs=0.03)


@pytest.mark.clock
def test_a_long_vector_is_explained_by_what_is_derived_from_it():
    model = mfray.Simulator(
        lambda x: {"r": [x["a"] - at / 50 for at in range(50)]}, outputs=["r[50]"]
    )
    problem = mfray.Problem(
        variables={"a": mfray.Real(0, 1)},
        derived={"f": "sum(r**2)"},
        minimize="f",
        simulators={"model": model},
    )
    _, history = simulate(problem, {"evaluations": 12}, method={"name": "sweep", "samples": 10})
    found = explanation.explain(history, history.best)
    assert found.importance == {"f": {"a": 1.0}}
    assert "long vector" in found.withheld["r"]
