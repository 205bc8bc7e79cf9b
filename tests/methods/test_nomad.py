import os
import sys

import psutil
import pytest
from helpers import optimize, problem_of, rows_of

import mfray

pytestmark = pytest.mark.processes


def corner(x):
    return x["x"] + x["y"], x["x"] * x["y"]


def trace(result):
    return [(row["x.x"], row["x.y"], row["fidelity"]) for row in rows_of(result)]


@pytest.mark.parametrize("barrier", ["extreme", "progressive"])
@pytest.mark.parametrize("start", [None, 0.1, 0.9])
def test_both_barriers_from_any_start(barrier, start):
    problem = problem_of(
        corner,
        ["f", "g"],
        variables={name: mfray.Real(0, 1, start=start) for name in "xy"},
        constraints={"g": mfray.Constraint(min=0.25, max=0.5)},
    )
    budget = {"evaluations": 300, "target": 1.005}
    assert optimize(problem, budget, method=mfray.Nomad(barrier=barrier)).status == "target"


@pytest.mark.parametrize("barrier", ["extreme", "progressive"])
def test_an_equality_is_relaxed_under_either_barrier(barrier):
    limit = {"g": mfray.Constraint(equals=0.36, tolerance=1e-3)}
    problem = problem_of(corner, ["f", "g"], constraints=limit)
    budget = {"evaluations": 400, "target": 1.25}
    result = optimize(problem, budget, method=mfray.Nomad(barrier=barrier))
    assert result.status == "target"
    assert abs(result.outputs["g"] - 0.36) <= 1e-3 + 1e-15


def test_integers_with_an_infeasible_start_under_the_extreme_barrier():
    problem = problem_of(
        corner,
        ["f", "g"],
        variables={name: mfray.Integer(1, 3, start=1) for name in "xy"},
        constraints={"g": mfray.Constraint(min=9)},
    )
    result = optimize(
        problem, {"evaluations": 50, "target": 6}, method=mfray.Nomad(barrier="extreme")
    )
    assert result.x == {"x": 3, "y": 3}


def test_parameters_reach_nomad():
    method = mfray.Nomad(parameters=["max_bb_eval 7"])
    result = optimize(
        problem_of(corner, ["f", "g"], noisy=False), {"evaluations": 50}, method=method
    )
    assert result.evaluations == 7
    assert "Maximum number" in result.message


@pytest.mark.slow
def test_a_resumed_run_is_the_uninterrupted_one(policy):
    problem = problem_of(
        corner,
        ["f", "g"],
        constraints={"g": mfray.Constraint(min=0.2)},
        fidelities=[1, 2],
        costs=[0.1, 1],
        noisy=False,
    )
    policy = mfray.Hierarchical(samples=8) if policy == "hierarchical" else policy
    whole = optimize(problem, {"evaluations": 90}, method="nomad", interruption=policy)
    parts = optimize(problem, {"evaluations": 7}, method="nomad", interruption=policy)
    for total in (41, 90):
        parts = mfray.resume(parts.run, budget={"evaluations": total}, backend="serial")
    assert sorted(trace(parts)) == sorted(trace(whole))
    other = optimize(problem, {"evaluations": 90}, method="nomad", interruption=policy, seed=2)
    assert trace(other) != trace(whole)


def test_a_crash_of_nomad_costs_only_its_state():
    killed = []

    def kill_nomad(result):
        if result.evaluations >= 8 and not killed:
            children = psutil.Process(os.getpid()).children()
            killed.extend(c for c in children if "mfray.methods.nomad.child" in c.cmdline())
            killed[0].kill()

    problem = problem_of(lambda x: (x["x"] - 0.1) ** 2 + (x["y"] - 0.93) ** 2)
    with pytest.warns(UserWarning, match="NOMAD broke off"):
        result = optimize(problem, {"evaluations": 80}, method="nomad", callback=kill_nomad)
    assert result.objective < 1e-4


def test_without_its_package_only_nomad_is_unavailable(monkeypatch):
    monkeypatch.setitem(sys.modules, "PyNomad", None)
    problem = problem_of(print)
    mfray.Auto().check(problem)
    with pytest.raises(ValueError, match=r"nomad is unavailable.*ARM"):
        mfray.Nomad().check(problem)
