"""Situations that users of other optimisers ran into, with each method and policy.

The plain `method` fixture gives auto, mads and nomad. trust-region refuses integers, steps and
choices, and under uncertainty no set of points is finite. What needs real workers is in test_ray.py
and test_command.py, and what no method affects in test_backends.py and test_answers.py.
"""

import itertools
import json
import math
import os
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import (
    asked_of,
    cli,
    cli_json,
    evaluated_in,
    exported,
    is_alive,
    lines_in,
    optimize,
    problem_of,
    rows_of,
    simulate,
    write,
)

import mfray
from mfray.methods.mads.tuning import MADS
from mfray.methods.search.blame import Bisection
from mfray.methods.search.verdicts import Verdicts

WITH_POLICY = ["auto", "mads", "nomad"]
WITHOUT_POLICY = ["trust-region", "chance"]  # they choose their own fidelities
METHODS = WITH_POLICY + WITHOUT_POLICY
POLICIES = ["adaptive", "hierarchical", "off"]
COSTS = [0.5, 1]  # measured ones would make the path of a search depend on the machine's load
every_method = pytest.mark.parametrize("method", METHODS)
every_route = pytest.mark.parametrize(
    ("method", "policy"),
    [*itertools.product(WITH_POLICY, POLICIES), *((name, "off") for name in WITHOUT_POLICY)],
)


def suited(problem, method):
    """For chance, with an uncertain input on which nothing depends."""
    if method != "chance":
        return problem
    reliability = 0.8 if problem.constraints.keys() & problem.simulator_of else None
    scatter = {"uncertain": {"noise": {"distribution": "norm"}}, "reliability": reliability}
    keys = {name: getattr(problem, name) for name in problem.model_fields_set}
    return mfray.Problem(**keys | scatter)


def method_lines(method):
    scatter = 'uncertain.noise.distribution = "norm"\n        reliability = 0.8\n        '
    return scatter * (method == "chance") + f'method.name = "{method}"'


def budget_of(method, evaluations, for_chance=14, target=None):
    """chance spends all that it has, and thinks long about each evaluation."""
    if method == "chance":
        return {"evaluations": for_chance}
    return {"evaluations": evaluations, "target": target}


def inputs_of(row):
    return tuple(value for title, value in row.items() if title.startswith("x."))


def bowl(x):
    return (x["x"] - 0.3) ** 2 + (x["y"] - 0.6) ** 2


@pytest.mark.slow
@pytest.mark.processes
@every_method
def test_nan_infinity_and_huge_values_are_not_computed(method):
    def function(x):
        if x["x"] > 0.8:
            return math.nan
        if x["y"] > 0.9:
            return math.inf
        return 1e20 if x["x"] + x["y"] < 0.2 else bowl(x)

    free = {name: mfray.Real(0, 1) for name in "xy"}
    problem = suited(problem_of(function, variables=free), method)
    result = optimize(
        problem, budget_of(method, 60 if method == "auto" else 150, 30), method=method
    )
    assert [result.x["x"], result.x["y"]] == pytest.approx([0.3, 0.6], abs=1e-3)
    values = [row["y.f"] for row in rows_of(result)]
    assert None in values or method == "trust-region"  # which goes straight there
    assert max(filter(None, values)) < 1
    json.dumps(result.as_json(), allow_nan=False)


@pytest.mark.slow
@pytest.mark.processes
@every_route
def test_a_constraint_that_no_point_meets(method, policy):
    write("model.py", "def run(x, fidelity): return x['x'], 1 + (x['x'] - 0.7) ** 2")
    write(
        "study.toml",
        f"""
        variables.x = {{ bounds = [0, 1], start = 0.2 }}
        objective.minimize = "f"
        constraints.stress.max = 0.5
        {method_lines(method)}
        interruption.policy = "{policy}"
        budget.evaluations = {budget_of(method, 60)["evaluations"]}
        [simulators.model]
        function = "model.py:run"
        outputs = ["f", "stress"]
        fidelities = [1, 2]
        costs = {COSTS}
        """,
    )
    code, result = cli_json("run", "study.toml", "--backend", "serial", "--seed", 1)
    assert code == 1
    assert result["success"] is False
    assert result["verified"] == (method != "chance")
    assert "stress" in result["message"]
    assert result["x"]["x"] == pytest.approx(0.7, abs=0.02)


@pytest.mark.slow
@pytest.mark.processes
@pytest.mark.parametrize("kind", [{"expression": "x + 2"}, {"a_priori": True}])
@every_method
def test_an_unrelaxable_constraint_that_no_point_meets(method, kind, monkeypatch):
    monkeypatch.setattr("mfray.methods.mads.restarts.MADS", replace(MADS, idle_descents=4))
    outputs = ["f", "c"] if "a_priori" in kind else ["f", "other"]
    problem = problem_of(
        lambda x, fidelity: (0, x["x"] + 2),
        outputs,
        constraints={"c": mfray.Constraint(max=1, **kind)},
        fidelities=[1, 2],
    )
    result = optimize(
        suited(problem, method), budget_of(method, 60), method=method, interruption="off"
    )
    assert not result.success
    assert result.objective is None
    assert "violates c" in result.message
    assert result.x["x"] < 0.05
    assert result.simulators["model"][1]["evaluations"] == 0


@pytest.mark.slow
@pytest.mark.processes
@every_method
def test_a_hang_in_c_code_is_a_timeout(method):
    def function(x):
        import ctypes

        if x["x"] > 0.9:
            with open("pids", "a") as file:
                print(os.getpid(), file=file)
            ctypes.PyDLL(None).sleep(600)
        return -x["x"]

    problem = problem_of(function, variables={"x": mfray.Real(0, 1, start=0.85)}, timeout=0.3)
    result = optimize(suited(problem, method), {"evaluations": 12}, method=method)
    assert result.success
    assert all((row["status"] == "timeout") == (row["x.x"] > 0.9) for row in rows_of(result))
    assert result.failed == len(lines_in("pids")) > 0
    assert not any(map(is_alive, lines_in("pids")))


@pytest.mark.slow
@pytest.mark.processes
@every_route
def test_one_call_per_point_and_fidelity(method, policy):
    def function(x, fidelity, seed):
        with open("calls", "a") as file:
            print(x, fidelity, seed, file=file)
        return bowl(x), 0.4 - x["x"], x["y"] - 0.55, -1

    limits = {name: mfray.Constraint(max=0) for name in "abc"}
    problem = problem_of(function, list("fabc"), constraints=limits, fidelities=[1, 2], noisy=False)
    budget = budget_of(method, 100, 10)
    result = optimize(suited(problem, method), budget, method=method, interruption=policy)
    calls = lines_in("calls")
    assert len(calls) == len(set(calls)) == result.evaluations
    assert result.evaluations == budget["evaluations"] or method == "trust-region"  # it converges
    seeds = {call.split()[-1] for call in calls}
    assert len(seeds) == 1 or method == "chance"  # where each sample has its own


@pytest.mark.slow
@pytest.mark.processes
@pytest.mark.parametrize("start", [None, 0.45, 0.9], ids=["none", "inside", "outside"])
@every_route
def test_no_call_where_an_expression_forbids_it(method, policy, start):
    problem = problem_of(
        lambda x, fidelity: math.log(1 - x["x"] - x["y"]),
        variables={name: mfray.Real(0, 1, start=start) for name in "xy"},
        constraints={"room": mfray.Constraint(expression="x + y", max=0.99)},
        fidelities=[1, 2],
        costs=COSTS,
    )
    # NOMAD thinks long at the limit, and its points pass one gate from first to last.
    budget = budget_of(method, 80, target=math.log(0.0101) if method == "nomad" else None)
    result = optimize(suited(problem, method), budget, method=method, interruption=policy)
    assert result.failed == 0
    assert all(row["x.x"] + row["x.y"] <= 0.99 + 1e-15 for row in rows_of(result))
    assert result.objective < math.log(0.015)


@pytest.mark.clock
@every_method
def test_expressions_that_leave_room_too_small_for_a_sample_to_hit(method):
    problem = problem_of(
        bowl,
        variables={name: mfray.Real(0, 1) for name in "xy"},
        constraints={"near": {"expression": "abs(x - 0.123) + abs(y - 0.789)", "max": 2e-4}},
    )
    assert simulate(suited(problem, method), {"evaluations": 4}, method=method)[0].success


@pytest.mark.slow
@pytest.mark.processes
@every_method
def test_a_resume_with_a_larger_budget_numbers_on(method):
    first = optimize(
        suited(problem_of(bowl, noisy=False), method), {"evaluations": 5}, method=method
    )
    before = rows_of(first)
    result = mfray.resume(first.run, budget=mfray.Budget(evaluations=10), backend="serial")
    rows = rows_of(result)
    assert rows[:5] == before
    assert [row["evaluation"] for row in rows] == list(range(1, 11))
    assert len(set(map(inputs_of, rows))) == 10


@pytest.mark.slow
@pytest.mark.processes
@pytest.mark.parametrize("start", [0.0, 0.95], ids=["on a bound", "crashes"])
@every_route
def test_an_awkward_start(method, policy, start):
    problem = problem_of(
        lambda x, fidelity: bowl(x) + 0 * math.sqrt(0.7 - x["x"]),
        variables={name: mfray.Real(0, 1, start=start) for name in "xy"},
        fidelities=[1, 2],
        costs=COSTS,
    )
    budget = budget_of(method, 150, 20, target=9e-4)
    result = optimize(suited(problem, method), budget, method=method, interruption=policy)
    assert result.objective < 1e-3


@pytest.mark.slow
@pytest.mark.processes
@pytest.mark.parametrize(
    ("simulator", "words"),
    [
        ('command = ["{python}", "gone.py", "{fidelity}"]', ["gone.py", "No such file"]),
        ('function = "broken.py:run"', ["No module named 'fenics2'"]),
        ('function = "typo.py:run"', ["has no g"]),
        ('function = "typo.py:rnu"', ["rnu"]),
        ('function = "typo.py:nan"', ["f was NaN"]),
    ],
)
@every_route
def test_when_all_first_evaluations_fail(method, policy, simulator, words):
    write("broken.py", "import fenics2")
    write(
        "typo.py",
        "def run(x, fidelity): return {'f': 1, 'G': 0}\ndef nan(x): return float('nan'), 0",
    )
    write(
        "study.toml",
        f"""
        variables.x = {{ bounds = [0, 1], start = 0.2 }}
        objective.minimize = "f"
        constraints.g.max = 0
        {method_lines(method)}
        interruption.policy = "{policy}"
        budget.evaluations = 1000
        [simulators.model]
        {simulator}
        outputs = ["f", "g"]
        fidelities = [1, 2, 3]
        """,
    )
    code, result = cli_json("run", "study.toml", "--backend", "serial")
    assert code == 3
    assert result["status"] == "error"
    assert result["evaluations"] <= 30
    assert all(word in result["message"] for word in [*words, "max_initial_failures"])


@pytest.mark.slow
@pytest.mark.processes
def test_a_simulator_that_crashes_on_most_of_the_box_may_go_on(method):
    problem = problem_of(
        lambda x: math.sqrt(x["x"] - 0.97), variables={"x": mfray.Real(0, 1, start=0.5)}
    )
    with pytest.warns(UserWarning, match="math domain error|expected a nonneg"):
        stopped = optimize(
            problem, {"evaluations": 200, "target": 1}, method=method, max_initial_failures=3
        )
    assert stopped.status == "error"
    assert stopped.evaluations == 3
    assert mfray.resume(stopped.run, max_initial_failures=150, backend="serial").success


@pytest.mark.processes
def test_odd_folders_and_choices_stay_text(method):
    folder = Path("Résumé (v2); $HOME")
    write(folder / "sim.py", "import sys; print({'a b; rm x': 0, '=1+1': 1}[sys.argv[1]])")
    write(
        folder / "study.toml",
        f"""
        variables.kind = {{ choices = ["=1+1", "a b; rm x"], start = "=1+1" }}
        objective.minimize = "f"
        simulators.model = {{ command = "{{python}} -S sim.py {{kind}}", outputs = ["f"] }}
        method.name = "{method}"
        budget.evaluations = 100
        """,
    )
    out = folder / "run #1?"
    code, result = cli_json("run", folder / "study.toml", "--backend", "serial", "--out", out)
    assert code == 0
    assert result["x"] == {"kind": "a b; rm x"}
    assert result["status"] == "exhausted"
    *rows, repeat = (row["x.kind"] for row in exported(out))
    assert rows == ["'=1+1", "a b; rm x"] and repeat == "a b; rm x"


@pytest.mark.slow
@pytest.mark.processes
@pytest.mark.parametrize("method", ["auto", *WITHOUT_POLICY])
def test_odd_folders_and_names_stay_text_beside_a_real_variable(method):
    folder = Path("Résumé (v2); $HOME")
    write(
        folder / "sim.py",
        "import sys; print({'a b; rm x': 1}[sys.argv[1]] + float(sys.argv[2]), 0)",
    )
    noise = " {noise}" * (method == "chance")
    write(
        folder / "study.toml",
        f"""
        variables."<script>".fixed = "a b; rm x"
        variables."=1+1".bounds = [0, 1]
        objective.minimize = "f"
        constraints.g.max = 1
        simulators.model.command = "{{python}} -S sim.py {{<script>}} {{=1+1}}{noise}"
        simulators.model.outputs = ["f", "g"]
        {method_lines(method)}
        budget.evaluations = 6
        """,
    )
    flags = ["run", folder / "study.toml", "--backend", "serial", "--seed", 1]
    first = cli_json(*flags, "--out", folder / "run #1?")[1]
    export = write(folder / "export.csv", cli("export", first["run"])[1])
    assert ",x.<script>,x.=1+1," in export.read_text()
    code, result = cli_json(*flags, "--warm-start", export)
    assert code == 0
    assert result["failed"] == 0
    assert result["notes"] == []
    assert result["x"] == {"<script>": "a b; rm x", "=1+1": pytest.approx(0, abs=1e-3)}
    assert inputs_of(rows_of(result["run"])[0]) in map(inputs_of, rows_of(first["run"]))


@pytest.mark.clock
@pytest.mark.parametrize("method", ["auto", *WITHOUT_POLICY])
def test_without_a_policy_an_a_priori_constraint_spares_the_dear_code(method):
    problem = mfray.Problem(
        variables={name: mfray.Real(0, 1) for name in "xy"},
        minimize="f",
        constraints={"g": {"max": 0.3, "a_priori": True}},
        simulators={
            "cheap": mfray.Simulator(lambda x: x["y"], outputs=["g"], costs=[1]),
            "dear": mfray.Simulator(bowl, outputs=["f"], costs=[100]),
        },
    )
    result, history = simulate(suited(problem, method), budget_of(method, 60, 30), method=method)
    assert all(point.x["y"] <= 0.3 for point in history.points if "f" in point.values)
    assert result.success is True
    assert result.failed == 0
    assert result.interrupted > 0


@pytest.mark.clock
def test_chance_keeps_to_steps_and_counts_a_rounded_sum_as_feasible():
    problem = problem_of(
        lambda x: (x["x"] - 0.31) ** 2 + (x["y"] - 0.75) ** 2,
        variables={name: mfray.Real(0, 1, step=0.1) for name in "xy"},
        constraints={"sum": mfray.Constraint(expression="x + y", max=1)},
    )
    result, history = simulate(suited(problem, "chance"), {"evaluations": 20})
    assert result.x == {"x": 0.3, "y": 0.7}
    assert {point.x["x"] for point in history.points} <= {k / 10 for k in range(11)}


@pytest.mark.slow
@pytest.mark.processes
def test_steps_arrive_exactly_and_the_run_ends_by_itself(method):
    problem = problem_of(
        lambda x: (x["x"] - 0.31) ** 2 + (x["y"] - 0.75) ** 2,
        variables={name: mfray.Real(0, 1, step=0.1) for name in "xy"},
        constraints={"sum": mfray.Constraint(expression="x + y", max=1)},
        noisy=False,
    )
    result = optimize(problem, {"evaluations": 500}, method=method)
    assert result.x == {"x": 0.3, "y": 0.7}
    assert result.evaluations <= 66
    assert {row["x.x"] for row in rows_of(result)} <= {k / 10 for k in range(11)}


@pytest.mark.slow
@pytest.mark.processes
def test_mixed_variables_with_fidelities(method, policy):
    def function(x, fidelity):
        assert type(x["n"]) is int and type(x["count"]) is int and x["tag"] == "a"
        offset = {"steel": 1, "wood": 0.5, 7: 0}[x["kind"]]
        return (x["x"] - 0.3) ** 2 + (x["n"] - 4) ** 2 + offset + (fidelity == "coarse") / 100

    variables = {
        "x": mfray.Real(0, 1, start=0.9),
        "n": mfray.Integer(1, math.inf, start=9),
        "kind": mfray.Choice(["steel", "wood", 7], start="steel"),
        "count": {"fixed": 3},
        "tag": {"fixed": "a"},
    }
    problem = problem_of(function, variables=variables, fidelities=["coarse", "fine"], costs=COSTS)
    budget = {"evaluations": 250, "target": 9e-4}
    result = optimize(problem, budget, method=method, interruption=policy)
    assert result.failed == 0
    assert result.x["n"] == 4
    assert result.x["kind"] == 7
    assert result.objective < 1e-3


@pytest.mark.slow
@pytest.mark.clock
@every_route
def test_a_cheap_fidelity_with_its_minimum_elsewhere(method, policy):
    problem = problem_of(
        lambda x, fidelity: (x["x"] - (0.8 if fidelity == 2 else 0.2)) ** 2 + fidelity,
        variables={"x": mfray.Real(0, 1, start=0.3)},
        fidelities=[1, 2],
        costs=[0.01, 1],
    )
    budget = {"cost": 14 if method == "chance" else 40}
    result, _ = simulate(suited(problem, method), budget, method=method, interruption=policy)
    assert result.x["x"] == pytest.approx(0.8, abs=1e-3)
    assert result.objective == pytest.approx(2, abs=1e-3)


@pytest.mark.slow
@pytest.mark.clock
@every_method
def test_units_do_not_matter(method):
    def solve(small, large):
        def function(x):
            a, b = x["a"] / small, x["b"] / large
            return (a + b) * large**1.5, a * b * small**1.5

        variables = {
            "a": mfray.Real(0, small, start=0.9 * small),
            "b": mfray.Real(0, large, start=0.6 * large),
        }
        problem = problem_of(function, ["f", "g"], variables, {"g": {"min": 0.16 * small**1.5}})
        budget = budget_of(method, 250, 20, target=0.8001 * large**1.5)
        result, _ = simulate(suited(problem, method), budget, method=method)
        return result.x["a"] / small, result.x["b"] / large

    assert solve(1, 1) == pytest.approx((0.4, 0.4), abs=0.01)
    assert solve(1e-6, 1e6) == pytest.approx((0.4, 0.4), abs=0.01)


@pytest.mark.slow
@pytest.mark.clock
def test_an_equality_expression_that_is_undefined_at_the_start(method):
    problem = problem_of(
        lambda x: (x["x"] - 0.3) ** 2,
        variables={name: mfray.Real(0, 1, start=0) for name in "xy"},
        constraints={"ratio": mfray.Constraint(expression="y / x", equals=2, tolerance=0.01)},
    )
    assert simulate(problem, {"evaluations": 200, "target": 1}, method=method)[0].success


@pytest.mark.clock
def test_a_progressive_simulator_waits_for_every_a_priori_check(method, policy):
    def staged(x):
        yield from [(x["x"], -1)] * 2

    problem = mfray.Problem(
        variables={"x": mfray.Real(0, 1, start=0.5)},
        minimize="f",
        constraints={name: {"max": 0, "a_priori": True} for name in "gh"},
        simulators={
            "a": mfray.Simulator(
                staged, outputs=["f", "g"], fidelities=[1, 2], costs=[1, 100], progressive=True
            ),
            "b": mfray.Simulator(lambda x: 1 + x["x"], outputs=["h"], costs=[2]),
        },
    )
    result, _ = simulate(problem, {"evaluations": 20}, method=method, interruption=policy)
    assert result.simulators["a"][1]["evaluations"] == 0


@pytest.mark.slow
@pytest.mark.clock
def test_under_noise_a_choice_that_is_best_only_elsewhere_is_found():
    kinds = {"a": (2, 0.2), "b": (0, 0.8), "c": (1, 0.4), "d": (3, 0.5)}

    def model(x, seed):
        (floor, best), own = kinds[x["kind"]], zlib.crc32(repr(x).encode())
        mean = (
            floor + 10 * (x["r"] - best) ** 2 + 0.2 * (x["n"] - 7) ** 2 + 0.1 * (x["k"] - 15) ** 2
        )
        return mean + 0.5 * np.random.default_rng([seed, own]).normal()

    variables = {name: mfray.Integer(1, 20) for name in "nk"}
    variables |= {"r": mfray.Real(0, 1), "kind": mfray.Choice(*kinds)}
    problem = problem_of(model, variables=variables, noisy=True)
    results = [simulate(problem, {"evaluations": 300}, seed=seed)[0] for seed in range(1, 7)]
    assert [result.x["kind"] for result in results].count("b") >= 5


@pytest.mark.slow
@pytest.mark.clock
@pytest.mark.parametrize("fault", ["crashes", "lies"])
def test_ask_and_tell_keeps_what_a_nearly_free_fidelity_has_shown(fault, monkeypatch):
    """It gives the points of one worker, though bisections and suspect jumps span many asks."""

    def model(x, fidelity):
        v = np.array([*x.values()])
        assert fault != "crashes" or min(v[::2]) > 0.4
        lie = 30 * (fault == "lies" and fidelity == 1 and v[1] < 0.45)
        return ((v + 0.2) ** 2).sum(), 0.1 - v[1] * v[3] + lie

    variables = {name: mfray.Real(0, 1, start=0.7) for name in "abcd"}
    keys = {"fidelities": [1, 2], "costs": [0.01, 1], "noisy": False}
    problem = problem_of(model, ["f", "g"], variables, {"g": {"max": 0}}, **keys)
    part, name = (Bisection, "next_place") if fault == "crashes" else (Verdicts, "is_suspect")
    # Only a run checks for outages, and pays for that.
    monkeypatch.setattr("mfray.solver.outages.OutageCheck._suspects", lambda _: [])
    answers, method = [], getattr(part, name)
    monkeypatch.setattr(part, name, lambda *given: answers.append(method(*given)) or answers[-1])
    own = evaluated_in(simulate(problem, {"cost": 15})[1])
    assert any(answer is not None and answer is not False for answer in answers)
    assert asked_of(problem, {"cost": 15}) == own
