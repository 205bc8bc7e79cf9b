"""What the search makes of vectors, conditions, chains and cases."""

from collections import Counter

import numpy as np
import pytest
from helpers import simulate

from mfray import Choice, Problem, Real, Simulator
from mfray.numerics.models.warping import KINDS, Warp

pytestmark = pytest.mark.clock
NORMALS = np.array([[1, 0.2], [0.2, 1], [0.5, 0.5], [0.8, 0.1], [0.1, 0.7], [0.3, 0.3]])
CORNER = 1 / 1.2  # where the first two cases meet


def in_cases(function, outputs=("f", "g"), **problem):
    cases = {f"c{at}": {"a": a, "b": b} for at, (a, b) in enumerate(NORMALS.tolist())}
    simulator = Simulator(function, outputs=outputs, cases=cases, costs=[1])
    variables = {"x": Real(0, 2, size=2, start=[0.6, 0.1])}
    return Problem(variables=variables, simulators={"model": simulator}, **problem)


def loads(x):
    return np.sum(np.subtract(x["x"], 2) ** 2), np.dot(x["x"], [x["a"], x["b"]])


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 3])
def test_cases_that_never_govern_only_verify(method, workers):
    problem = in_cases(loads, minimize="f", constraints={"g": {"max": 1}})
    budget = {"cost": 900, "target": 2 * (2 - CORNER) ** 2 + 0.02}
    result, history = simulate(problem, budget, workers, method=method)
    assert result.status == "target" and len(history.best.readings) == len(NORMALS)
    assert (NORMALS @ result.x["x"]).max() == result.constraints["g"]["value"] <= 1
    assert result.constraints["g"]["case"] in ("c0", "c1")
    result, _ = simulate(problem, {"cost": 120}, workers, method=method)
    calls = [levels[0]["evaluations"] for levels in result.simulators.values()]
    assert max(calls[2:]) < 0.7 * max(calls[:2])


@pytest.mark.parametrize("cost", [30, 45, 61])
def test_the_budget_leaves_room_to_verify_what_the_search_has_found(cost):
    result, history = simulate(
        in_cases(loads, minimize="f", constraints={"g": {"max": 1}}), {"cost": cost}
    )
    assert result.success and len(history.best.readings) == len(NORMALS)
    assert result.objective < 0.8 * history.points[0].objective


@pytest.mark.parametrize("method", ["auto", "mads"])
@pytest.mark.parametrize("over_cases", ["worst", "mean"])
def test_an_objective_over_cases(method, over_cases):
    def distance(x):
        return -np.sum(np.subtract(x["x"], [x["a"], x["b"]]) ** 2)

    grid = np.stack(np.meshgrid(*[np.linspace(0.3, 0.7, 401)] * 2), axis=-1)[..., None, :]
    reduce = np.max if over_cases == "worst" else np.mean
    best = -reduce(((grid - NORMALS) ** 2).sum(axis=-1), axis=-1).min()
    problem = in_cases(distance, ["f"], maximize="f", over_cases=over_cases)
    result, _ = simulate(problem, {"cost": 900, "target": best - 2e-3}, method=method)
    assert result.status == "target"
    assert result.objective == pytest.approx(-reduce(((result.x["x"] - NORMALS) ** 2).sum(axis=1)))


@pytest.mark.slow
def test_a_dormant_case_that_crashes_wakes():
    def model(x):
        assert not (x["a"] == 0.3 and sum(x["x"]) > 1.2)
        return loads(x)

    result, _ = simulate(
        in_cases(model, minimize="f", constraints={"g": {"max": 1}}), {"cost": 200}
    )
    assert result.success and 1.1 < sum(result.x["x"]) <= 1.2


def many_cases(kind):
    """Studies in which the case that governs keeps changing."""
    centres = np.random.default_rng(0).random((20, 3))

    def pairs(t, j):
        return sum(t), (1 + 0.3 * np.sin(j)) / (t[j % 3] + t[j // 4 % 3] / 2 + 0.1) - 1.5

    def polygon(t, j):
        angle = 2 * np.pi * j / 20
        return 5 - t[0] - 0.6 * t[1], t[0] * np.cos(angle) + t[1] * np.sin(angle) - 1

    def farthest(t, j):
        return ((t - centres[j]) ** 2).sum(), -1

    function, variable = {
        "pairs": (pairs, Real(0, 1, size=3, start=0.9)),
        "polygon": (polygon, Real(-2, 2, size=2, start=0)),
        "farthest": (farthest, Real(0, 1, size=3, start=0.95)),
    }[kind]
    cases = {f"c{j}": {"j": j} for j in range(20)}
    simulator = Simulator(
        lambda x: function(np.array(x["t"]), x["j"]), outputs=["f", "g"], cases=cases, costs=[1]
    )
    limits = {"g": {"max": 0}}
    return Problem(
        variables={"t": variable}, minimize="f", constraints=limits, simulators={"m": simulator}
    )


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 8])
@pytest.mark.parametrize("kind", ["pairs", "polygon", "farthest"])
def test_the_verified_best_keeps_up_with_a_run_of_every_case(kind, workers):
    """A check costs as much as one of that run's points, so it may come a little later."""
    _, plain = simulate(
        many_cases(kind), {"evaluations": 200}, workers, interruption={"policy": "off"}
    )
    tolerance = 0.02 * (plain.progress[0][1] - plain.progress[-1][1])
    budget = {"evaluations": 260, "target": plain.progress[-1][1] + tolerance}
    _, history = simulate(many_cases(kind), budget, workers)
    for cost, objective in plain.progress:
        in_time = [f for paid, f in history.progress if paid <= cost + 2 * 20 + workers]
        assert min(in_time) <= objective + tolerance
    assert len(history.best.readings) == 20


@pytest.mark.parametrize("cost", [40, 60, 90])
def test_a_budget_of_a_few_points_gains_as_much_as_with_every_case(cost):
    plain, _ = simulate(many_cases("pairs"), {"cost": cost}, interruption={"policy": "off"})
    assert simulate(many_cases("pairs"), {"cost": cost})[0].objective <= plain.objective


def chain(calls, fails=lambda x: False):
    def mesh(x, fidelity):
        calls["mesh", fidelity, *x.items()] += 1
        assert not fails(x)
        return x["a"] ** 2

    def solve(x, fidelity):
        calls["solve", fidelity, *x.items()] += 1
        assert x["volume"] == x["a"] ** 2
        return (x["a"] - 0.7) ** 2 + (x["b"] - x["a"]) ** 2 + (x["c"] - 0.2) ** 2 + 0.01 / fidelity

    return Problem(
        variables={name: Real(0, 1, start=0.4) for name in "abc"},
        minimize="f",
        simulators={
            "mesh": Simulator(
                mesh, outputs=["volume"], inputs=["a"], fidelities=[1, 9], costs=[1, 8]
            ),
            "solve": Simulator(solve, outputs=["f"], needs=["mesh"], costs=[2], noisy=False),
        },
    )


@pytest.mark.parametrize("workers", [1, 4])
@pytest.mark.parametrize("method", ["auto", "mads", "trust-region"])
def test_a_mesh_is_built_once_for_all_points_that_share_it(method, workers):
    calls = Counter()
    budget = {"cost": 900, "target": 0.002}
    result, _ = simulate(chain(calls), budget, workers, 0.3, method=method)
    meshes = [key for key in calls if key[0] == "mesh"]
    assert result.status == "target"
    assert method == "mads" or len(meshes) < len(calls) - len(meshes)  # a poll moves all at once
    assert sum(calls[key] - 1 for key in meshes) <= result.cancelled
    assert {len(key) for key in meshes} == {3}  # it is told its input alone


@pytest.mark.slow
def test_a_failed_link_spares_those_after_it(policy):
    calls = Counter()
    result, _ = simulate(chain(calls, lambda x: x["a"] > 0.5), {"cost": 150}, interruption=policy)
    assert result.failed and 0.4 < result.x["a"] <= 0.5
    assert all(dict(key[2:])["a"] <= 0.5 for key in calls if key[0] == "solve")


def test_inactive_variables_are_absent_and_make_no_new_point(method):
    seen = []

    def model(x):
        seen.append(tuple(x.items()))
        assert ("momentum" in x, "beta" in x) == (x["kind"] == "sgd", x["kind"] == "adam")
        return (x["rate"] - 0.3) ** 2 + (
            (x["beta"] - 0.8) ** 2 if "beta" in x else 1 - x["momentum"] / 2
        )

    variables = {
        "kind": Choice("sgd", "adam", start="sgd"),
        "rate": Real(0, 1),
        "momentum": Real(0, 1, when={"kind": "sgd"}),
        "beta": Real(0, 1, when={"kind": ["adam"]}),
    }
    simulators = {"model": Simulator(model, outputs=["f"], noisy=False)}
    problem = Problem(variables=variables, minimize="f", simulators=simulators)
    result, _ = simulate(problem, {"evaluations": 200, "target": 1e-4}, method=method)
    assert result.status == "target" and not result.failed
    assert list(result.x) == ["kind", "rate", "beta"] and len(set(seen)) == len(seen)


def test_derived_outputs_of_one_simulator_of_two_and_of_none(method):
    problem = Problem(
        variables={"t": Real(0.5, 3, size=2, start=2.5)},
        minimize="mass",
        derived={"mass": "sum(t)", "ratio": "max(stress) / strength"},
        constraints={"ratio": {"max": 1}},
        simulators={
            "load": Simulator(lambda x: {"stress": [4 / x["t"][0], 0]}, outputs=["stress[2]"]),
            "alloy": Simulator(lambda x: x["t"][1], outputs=["strength"]),
        },
    )
    result, _ = simulate(problem, {"evaluations": 600, "target": 4.01}, method=method)
    (a, b), outputs = result.x["t"], result.outputs
    assert result.status == "target" and outputs["stress"] == [4 / a, 0]
    assert (outputs["mass"], outputs["ratio"]) == (a + b, 4 / a / b)


def test_a_warp_has_an_inverse():
    values = np.random.default_rng(0).lognormal(size=9)
    for kind in range(len(KINDS)):
        warp, others = Warp.of(kind, values), np.linspace(-3, 20, 30)
        assert warp.inverse(warp(others)) == pytest.approx(others)
