"""MADS on the simulated clock."""

import math
from collections import defaultdict

import numpy as np
import pytest
from helpers import problem_of, simulate

import mfray
from mfray.backends.simulated import SimulatedBackend
from mfray.methods.mads.descent import Descent
from mfray.methods.mads.proposals import Neighbourhood
from mfray.solver.loop import solve_in_memory


def hyperbola(x, fidelity=None):
    """With g >= 0.25, the least f is 1."""
    return x["x"] + x["y"], x["x"] * x["y"]


def on_hyperbola(start=0.9, limit=None, **simulator):
    variables = {name: mfray.Real(0, 2, start=start) for name in "xy"}
    constraints = {"g": mfray.Constraint(**limit or {"min": 0.25})}
    return problem_of(hyperbola, ["f", "g"], variables, constraints, **simulator)


@pytest.mark.clock
@pytest.mark.parametrize("workers", [1, 7])
@pytest.mark.parametrize("start", [None, 0.05, 1.7])
@pytest.mark.parametrize("barrier", ["extreme", "progressive"])
@pytest.mark.parametrize(
    ("search", "evaluations", "gap"), [("quadratic", 150, 1e-5), ("none", 900, 2e-2)]
)
def test_it_reaches_a_constrained_optimum(search, evaluations, gap, barrier, start, workers):
    result, _ = simulate(
        on_hyperbola(start),
        {"evaluations": evaluations, "target": 1 + gap},
        method=mfray.Mads(search=search, barrier=barrier),
        workers=workers,
    )
    assert result.status == "target"


@pytest.mark.clock
@pytest.mark.parametrize("fidelities", [{}, {"fidelities": [1, 2], "costs": [0.01, 1]}])
def test_an_equality_is_met_within_its_tolerance(fidelities):
    problem = on_hyperbola(1.5, {"equals": 0.25}, **fidelities)
    result, _ = simulate(problem, {"cost": 150, "target": 1.0001})
    assert result.status == "target"
    assert abs(result.outputs["g"] - 0.25) <= 1e-6


@pytest.mark.clock
@pytest.mark.parametrize("method", ["mads", "auto"])
def test_a_kink_and_a_hidden_constraint(method):
    def function(x):
        assert x["x"] + x["y"] < 1.2
        return abs(x["x"] - x["y"]) - (x["x"] + x["y"]) / 4

    result, _ = simulate(
        problem_of(function), {"evaluations": 600, "target": -0.299}, method=method
    )
    assert result.status == "target"


@pytest.mark.slow
@pytest.mark.clock
def test_it_restarts_and_keeps_the_best_unless_told_not_to():
    def two_basins(x):
        return min(
            (x["x"] - 0.1) ** 2 + (x["y"] - 0.1) ** 2,
            4 * math.dist(x.values(), (0.9, 0.8)) ** 2 - 0.05,
        )

    problem = problem_of(
        two_basins, variables={name: mfray.Real(0, 1, start=0.15) for name in "xy"}
    )
    once, _ = simulate(problem, {"evaluations": 400}, method=mfray.Mads(restart=False))
    assert once.status == "converged"
    assert once.objective == pytest.approx(0, abs=1e-10)
    for method in ("mads", "auto"):
        again, _ = simulate(problem, {"evaluations": 400, "target": -0.05 + 5e-8}, method=method)
        assert again.status == "target"


@pytest.mark.slow
@pytest.mark.clock
def test_the_same_seed_gives_the_same_run():
    problem = on_hyperbola(None, fidelities=[1, 2], costs=[0.02, 1])
    runs = [[p.x for p in simulate(problem, {"cost": 6}, seed=s)[1].points] for s in (1, 1, 2)]
    assert runs[0] == runs[1] != runs[2]


@pytest.mark.clock
@pytest.mark.parametrize("workers", [2, 16, 64])
def test_workers_stay_busy_despite_stragglers(workers):
    study = mfray.Study(problem=on_hyperbola(costs=[1]), method="mads", budget={"time": 6}, seed=1)
    backend = SimulatedBackend(study.problem, workers, spread=1.0)
    result, _ = solve_in_memory(study, backend)
    assert backend.busy_seconds > 0.99 * workers * result.seconds


@pytest.mark.clock
def test_the_mesh_shrinks_only_after_a_complete_failed_poll(monkeypatch):
    on_event, close, shrinks = Descent.observe, Descent._close_failed_polls, []

    def checked_on_event(descent, event):
        before = descent.mesh.exponents
        changed = on_event(descent, event)
        assert (descent.mesh.exponents >= before).all()
        return changed

    def checked_close(descent):
        poll = descent._polls[0] if descent._polls else None
        waiting = poll and (len(poll.waiting), len(poll.open))
        if refined := close(descent):
            shrinks.append(waiting)
        return refined

    monkeypatch.setattr(Descent, "observe", checked_on_event)
    monkeypatch.setattr(Descent, "_close_failed_polls", checked_close)
    simulate(on_hyperbola(), {"evaluations": 600}, workers=8, spread=1.0, method="mads")
    assert len(shrinks) > 10
    assert set(shrinks) == {(0, 0)}


@pytest.mark.clock
def test_polls_on_a_second_worker_do_not_hold_screening_up():
    shares = np.array([1, 7, 19, 37]) / 64  # a cantilever of four segments

    def beam(x, fidelity):
        heights, error = np.array(list(x.values())), 0.02 * (fidelity == 1)
        return heights.sum() + error, shares @ heights**-3.0 + error * heights[0]

    variables = {f"x{index}": mfray.Real(0.1, 4, start=2) for index in range(4)}
    levels = {"fidelities": [1, 2], "costs": [0.005, 1]}
    problem = problem_of(beam, ["f", "g"], variables, {"g": {"max": 1}}, **levels)
    budget = {"cost": 200, "target": 1.001 * (shares**0.25).sum() ** (4 / 3)}
    one, two = (simulate(problem, budget, workers, method="mads")[0] for workers in (1, 2))
    assert one.status == two.status == "target"
    assert two.seconds < one.seconds


@pytest.mark.parametrize(
    ("grid", "move", "is_held"),
    [
        ([0, 0.5, 0.5, 0.5], [0.3, -0.5, 1.0, 0], [False, True, False, False]),
        ([0.5, 0.5], [0.5, -0.5], [False, False]),  # nothing else could mend it
    ],
)
def test_a_repair_keeps_single_discrete_steps(grid, move, is_held):
    nothing, ends = np.zeros(0), np.full(len(grid), 2.0)
    around = Neighbourhood(nothing, nothing, nothing, nothing, -ends, ends, np.array(grid))
    held = around.holding_single_steps(np.array(move))
    assert (held.lower == held.upper).tolist() == is_held


@pytest.mark.clock
def test_points_that_no_longer_matter_are_cancelled():
    result, _ = simulate(
        on_hyperbola(), {"evaluations": 500}, workers=24, spread=2.0, method="mads"
    )
    assert {entry["cause"] for entry in result.interruptions} == {"obsolete"}
    assert min(result.cancelled, result.interrupted) > 5


@pytest.mark.clock
def test_every_choice_is_tried_though_they_have_no_order():
    offsets = defaultdict(lambda: 5, {"first": 1, "last": 0})
    variables = {
        "x": mfray.Real(0, 1, start=1),
        "kind": mfray.Choice(["first", *"abcdefg", "last"], start="first"),
    }
    problem = problem_of(lambda x: x["x"] + offsets[x["kind"]], variables=variables)
    result, _ = simulate(problem, {"evaluations": 99}, method=mfray.Mads(restart=False))
    assert result.x == {"x": 0, "kind": "last"}


@pytest.mark.clock
def test_the_search_goes_far_past_the_samples_on_an_unbounded_side():
    variables = {"x": mfray.Real(0, None, start=1), "n": mfray.Integer(None, None, start=0)}
    problem = problem_of(lambda x: abs(x["x"] - 5000) + abs(x["n"] + 300), variables=variables)
    assert simulate(problem, {"evaluations": 400, "target": 0.5})[0].status == "target"


@pytest.mark.clock
def test_many_slack_variables_beside_cliffs_are_taken_one_at_a_time():
    def function(x):
        values = list(x.values())
        return sum(values), 100.0 * (min(values[:6]) < 0.79)

    variables = {f"x{index}": mfray.Real(0, 1, start=0.8) for index in range(12)}
    problem = problem_of(
        lambda x, fidelity: (function(x)[0], function(x)[1] if fidelity == 2 else 0),
        ["f", "g"],
        variables,
        {"g": {"max": 0}},
        fidelities=[1, 2],
        costs=[0.005, 1],
    )
    budget, method = {"cost": 70, "target": 6 * 0.8 + 0.1}, mfray.Mads(search="quadratic")
    assert simulate(problem, budget, method=method)[0].status == "target"


def mirror_field():
    """The demand is saturated over most of the box, and only its limit is dear to know."""

    def function(x, fidelity):
        power = x["mirrors"] * math.prod(x[name] for name in "abc")
        unmet = min(max(150 - power / 2, 0), 100) if fidelity == 2 else 100
        return x["mirrors"], unmet, x["mirrors"] - 500 * x["field"]

    variables = {name: mfray.Real(0, 1) for name in ["field", *"abc"]}
    variables["mirrors"] = mfray.Integer(1, 5000)
    limits = {"unmet": {"max": 0}, "spare": {"max": 0}}
    levels = {"fidelities": [1, 2], "costs": [0.005, 1]}
    return problem_of(function, ["f", *limits], variables, limits, **levels)


@pytest.mark.slow
@pytest.mark.clock
@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize("method", ["auto", "mads"])
def test_it_gets_off_a_plateau_without_a_start(method, seed):
    result, _ = simulate(mirror_field(), {"cost": 90, "target": 5000}, seed=seed, method=method)
    assert result.success
