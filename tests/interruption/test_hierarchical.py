"""The papers' method, from the Latin hypercube study to the controller."""

from collections import defaultdict

import pytest
from helpers import cli, cli_json, optimize, problem_of, rows_of, write

import mfray

pytestmark = pytest.mark.processes

LIMIT = {"g": mfray.Constraint(max=0)}
LEVELS = {"fidelities": [1, 2, 3], "costs": [0.01, 0.1, 1]}


def honest(x, fidelity):
    """The least x + y with x y >= 0.2: 0.894."""
    return x["x"] + x["y"], 0.2 - x["x"] * x["y"] - 1e-4 * (3 - fidelity)


def run(function, budget=60, outputs="fg", constraints=LIMIT, samples=20, **options):
    problem = problem_of(function, list(outputs), constraints=constraints, **LEVELS | options)
    policy = mfray.Hierarchical(samples=samples)
    return optimize(
        problem, {"cost": budget, "evaluations": 300}, method="nomad", interruption=policy
    )


def by_point(result, after=21):
    """Per point past the study's, its rows by fidelity."""
    points = defaultdict(dict)
    for row in rows_of(result):
        if row["point"] > after and row["status"] == "ok":
            points[row["point"]][row["fidelity"]] = row
    return list(points.values())


def test_only_a_would_be_incumbent_reaches_the_last_fidelity():
    result = run(honest)
    assert result.objective == pytest.approx(0.8944, abs=2e-3)
    assert result.pilot_cost == pytest.approx(21 * 1.11)
    study = [row for row in rows_of(result) if row["point"] <= 21]
    assert all(abs(row["x.x"] - 0.5) <= 0.1 for row in study)
    assert study[0]["fidelity"] == 3  # the start is verified before anything is trusted
    best = min(row["y.f"] for row in study if row["fidelity"] == 3 and row["y.g"] <= 0)
    points = by_point(result)
    for rows in points[:-1]:
        promising = rows[1]["y.g"] <= 0 and rows[1]["y.f"] < best
        assert sorted(rows) == ([1, 3] if promising else [1])
        if promising and rows[3]["y.g"] <= 0:
            best = rows[3]["y.f"]
    assert result.interrupted >= sum(3 not in rows for rows in points[:-1]) > 20


def test_an_objective_that_depends_on_fidelity_always_needs_the_last():
    result = run(lambda x, fidelity: (honest(x, fidelity)[0] + 3 - fidelity, honest(x, 3)[1]))
    points = by_point(result)[:-1]
    assert all((3 in rows) == (rows[1]["y.g"] <= 0) for rows in points)
    assert result.objective == pytest.approx(0.8944, abs=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("coarse", ["lies", "fails"])
def test_a_misleading_fidelity_is_skipped(coarse):
    def function(x, fidelity):
        f, g = honest(x, fidelity)
        return (f, g) if fidelity > 1 else (f, -g) if coarse == "lies" else 1 / 0

    result = run(function)
    assert {min(rows) for rows in by_point(result)} == {2}
    assert result.objective == pytest.approx(0.8944, abs=5e-3)


def test_a_fidelity_that_rejects_everything_is_not_trusted():
    def function(x, fidelity):
        return x["x"], 1 if fidelity < 3 else abs(x["x"] - 0.5) + abs(x["y"] - 0.5) - 0.01

    result = run(function, samples=30)
    assert {min(rows) for rows in by_point(result, after=31)} == {3}
    assert result.objective < 0.5


def test_a_progressive_simulator_is_cancelled_and_pays_what_it_reported():
    def staged(x):
        for fidelity in (1, 2, 3):
            yield honest(x, fidelity)

    result = run(staged, progressive=True, noisy=False)
    assert result.cancelled >= result.interrupted > 20
    assert result.evaluations == result.points
    paid, reached = defaultdict(float), {}
    for row in rows_of(result):
        paid[row["evaluation"]] += row["cost"]
        if row["status"] == "ok":
            reached[row["evaluation"]] = LEVELS["costs"][row["fidelity"] - 1]
    assert paid == pytest.approx(reached)
    assert min(reached.values()) == 0.01


@pytest.mark.slow
def test_a_priori_constraints_gate_every_policy(policy):
    limit = {"g": mfray.Constraint(max=0, a_priori=True)}
    problem = problem_of(lambda x, fidelity: honest(x, 3), ["f", "g"], constraints=limit, **LEVELS)
    result = optimize(problem, {"cost": 40, "evaluations": 200}, interruption=policy)
    assert result.interrupted > 0
    assert all(row["y.g"] <= 0 for row in rows_of(result) if row["fidelity"] > 1)


def test_a_contradicted_a_priori_value_warns_and_the_higher_one_stands():
    limit = {"g": mfray.Constraint(max=0, a_priori=True)}
    problem = problem_of(
        lambda x, fidelity: (x["x"], fidelity - 2), ["f", "g"], constraints=limit, **LEVELS
    )
    with pytest.warns(UserWarning, match="g is declared a_priori"):
        result = optimize(problem, {"cost": 5}, interruption="off")
    assert result.success is False
    assert result.outputs["g"] == 1


def test_too_few_admissible_samples_means_no_interruptions():
    def function(x, fidelity):
        return *honest(x, fidelity), abs(x["y"] - 0.5) - 0.002

    limits = LIMIT | {"thin": mfray.Constraint(max=0, a_priori=True)}
    with pytest.warns(UserWarning, match="Too few samples"):
        result = run(function, 20, ["f", "g", "thin"], limits)
    assert result.success
    assert {entry["cause"] for entry in result.interruptions} == {"a_priori"}


@pytest.mark.parametrize("budget", [{"cost": 100}, {"evaluations": 300}])
def test_the_default_study_takes_a_modest_share(budget):
    problem = problem_of(honest, ["f", "g"], constraints=LIMIT, **LEVELS)
    result = optimize(
        problem, budget, interruption="hierarchical", callback=lambda r: r.interrupted > 0
    )
    samples = result.pilot_cost / 1.11
    assert 0.12 <= (result.pilot_cost / 100 if "cost" in budget else 3 * samples / 300) <= 0.15001


def test_a_budget_too_small_for_a_study_goes_to_the_search():
    problem = problem_of(honest, ["f", "g"], constraints=LIMIT, noisy=False, **LEVELS)
    with pytest.warns(UserWarning, match="too small"):
        result = optimize(problem, {"cost": 8}, interruption="hierarchical")
    assert result.pilot_cost == 0
    assert result.points == 8


@pytest.mark.slow
@pytest.mark.parametrize("barrier", ["extreme", "progressive"])
def test_separate_simulators_stop_once_the_violation_exceeds_the_incumbents(barrier):
    problem = mfray.Problem(
        variables={name: mfray.Real(0, 1, start=0.2) for name in "xy"},
        minimize="f",
        constraints={name: mfray.Constraint(max=0) for name in "gh"},
        simulators={
            "dear": mfray.Simulator(
                lambda x: (x["x"] + x["y"], 0.5 - x["y"]), outputs=["f", "h"], costs=[100]
            ),
            "cheap": mfray.Simulator(lambda x: 0.7 - x["x"], outputs=["g"], costs=[1]),
        },
    )
    method = mfray.Nomad(barrier=barrier)
    result = optimize(problem, {"evaluations": 300}, method=method, interruption="hierarchical")
    assert result.objective == pytest.approx(1.2, abs=0.02)
    points = defaultdict(dict)
    for row in rows_of(result):
        points[row["point"]] |= {n: row[f"y.{n}"] for n in "gh" if row[f"y.{n}"] is not None}
    least = float("inf")
    for values in list(points.values())[1:-1]:
        least = min(least, 0.5**2 + 0.3**2)
        assert ("h" in values) == (max(values["g"], 0) ** 2 <= least)
        if "h" in values:
            least = min(least, sum(max(value, 0) ** 2 for value in values.values()))
    assert result.failed == 0
    assert result.interrupted > 10


PILOT = """
variables = { x = { bounds = [0, 1] }, y = { bounds = [0, 1] } }
objective.minimize = "f"
constraints = { early = { max = 0 }, late = { max = 0 } }
interruption = { policy = "hierarchical", samples = 40 }
budget = { evaluations = 150, target = 0.9 }
[simulators.model]
function = "model.py:run"
outputs = ["f", "early", "late"]
fidelities = ["coarse", "fine"]
costs = [0.1, 1]
"""


def test_pilot_reports_its_estimates_and_a_resume_reuses_them():
    write("study.toml", PILOT)
    write(
        "model.py",
        """
        def run(x, fidelity):
            return x["x"], x["x"] - 0.25, x["y"] - (0.5 if fidelity == "fine" else 0.75)
        """,
    )
    code, report = cli_json("pilot", "study.toml", "--backend", "serial")
    assert code == 0
    assert report["samples"] == 40
    assert report["evaluations"] == 80
    # A Latin hypercube meets these shares exactly.
    assert report["simulators"]["model"]["constraints"] == {
        "early": {"fidelity": "coarse", "representativity": [1, 1], "violation_rate": [0.75, 0.75]},
        "late": {"fidelity": "fine", "representativity": [0.75, 1], "violation_rate": [0.25, 0.5]},
    }
    assert report["saving"] == pytest.approx(1 / (0.1 + 0.25))
    code, result = cli_json("resume", report["run"], "--backend", "serial")
    assert code == 0
    assert result["pilot_cost"] == pytest.approx(44)


def test_pilot_says_when_there_is_no_saving():
    write("study.toml", PILOT)
    write("model.py", "def run(x, fidelity): return len(fidelity), -1, -1")
    code, text = cli("pilot", "study.toml", "--backend", "serial")
    assert code == 0
    assert "Expect no saving" in text
    assert "depends on the fidelity" in text


@pytest.mark.slow
def test_a_study_that_is_stopped_or_put_off_is_whole_after_a_resume():
    problem = problem_of(honest, ["f", "g"], constraints=LIMIT, **LEVELS)
    options = {"interruption": "hierarchical", "callback": lambda r: r.interrupted > 0}
    whole = optimize(problem, {"cost": 100}, **options)
    part = optimize(problem, {"cost": 100}, **options | {"callback": lambda r: r.cost > 12})
    with pytest.warns(UserWarning, match="too small"):
        small = optimize(problem, {"cost": 2}, **options)
    part, small = (
        mfray.resume(each.run, {"cost": 100}, backend="serial", callback=options["callback"])
        for each in (part, small)
    )
    assert part.pilot_cost == whole.pilot_cost
    assert small.interrupted > 0
    assert small.notes == []
