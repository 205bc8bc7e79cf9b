"""Noisy simulators: the search, and an answer that is true."""

import moocore
import numpy as np
import pytest
from helpers import cli, cli_json, exported, problem_of, simulate, write

from mfray import Choice, Integer, Problem, Real, Simulator
from mfray.numerics.replications import covariance_of_means, interval, tamed

pytestmark = pytest.mark.clock


def test_the_covariance_of_means_against_monte_carlo():
    rng = np.random.default_rng(0)
    tables = (
        rng.normal(size=(3000, 1, 6)) * 2 + rng.normal(size=(3000, 4, 6)) + np.arange(4)[:, None]
    )
    estimate = np.mean([covariance_of_means(table) for table in tables], axis=0)
    assert estimate == pytest.approx(np.cov(tables.mean(axis=2).T), abs=0.05)


@pytest.mark.parametrize("is_yes_or_no", [False, True])
def test_intervals_cover_the_mean(is_yes_or_no):
    rng = np.random.default_rng(0)
    rows = 1.0 * (rng.random((300, 20)) < 0.05) if is_yes_or_no else rng.normal(0.05, 1, (1000, 5))
    ends = np.array([interval(row, 0.95, np.arange(2.0 * is_yes_or_no)) for row in rows])
    assert ((ends[:, 0] <= 0.05) & (ends[:, 1] >= 0.05)).mean() > 0.93


def test_far_means_are_drawn_in_and_keep_their_order_and_their_side_of_a_limit():
    means = np.array([-1e6, *np.linspace(1, 2, 12), 40, 1e3, 1e6])
    table = means[:, None] * [0.9, 1.1]
    drawn = np.vstack(tamed([table[:5], table[5:]], np.array([50.0]), 1))
    assert (np.diff(drawn.mean(axis=1)) > 0).all() and drawn[-2].mean() > 50
    assert (drawn[1:-2] == table[1:-2]).all()
    drawn = tamed([table[1:]], np.array([50.0]), 1)[0]
    assert drawn.max() < 70 and np.ptp(drawn[-1]) < 1


def bowl(x, seed, fidelity=1):
    """Common seeds cancel most of the objective's noise."""
    own = np.random.default_rng([seed, int(1e9 * (x["x"] + 2 * x["y"]))]).normal(size=2)
    shared = np.random.default_rng(seed).normal()
    f = (x["x"] - 0.8) ** 2 + (x["y"] - 0.7) ** 2 + shared + 0.003 * own[0] / fidelity**0.5
    return f, x["x"] + x["y"] + 0.1 * own[1]


def limited(**keys):
    return problem_of(bowl, ["f", "g"], None, {"g": {"max": 1}}, noisy=True, **keys)


@pytest.mark.parametrize("workers", [1, 8])
def test_the_answer_is_the_mean_of_fresh_runs_and_its_limit_truly_holds(workers):
    runs = [simulate(limited(), {"evaluations": 300}, workers, seed=seed) for seed in range(1, 5)]
    assert sum(result.success for result, _ in runs) >= 3  # unlucky fresh runs withhold a claim
    means = [(result.x["x"] - 0.8) ** 2 + (result.x["y"] - 0.7) ** 2 for result, _ in runs]
    assert np.median(means) < 0.125 + 0.05
    for result, history in runs:
        x, y = result.x.values()
        assert result.evaluations <= 300 and x + y <= 1
        fresh = history.points[-result.intervals["f"]["samples"] :]
        assert all((point.x["x"], point.x["y"]) == (x, y) for point in fresh)
        assert {p.x["seed"] for p in fresh}.isdisjoint(
            p.x["seed"] for p in history.points[: -len(fresh)]
        )
        assert result.objective == pytest.approx(np.mean([point.values["f"] for point in fresh]))
        assert result.intervals["g"]["high"] <= 1 or not result.success


def test_wild_steps_are_tried_before_a_ring_is_spent_on_them():
    """The first models see a slope, and not the wall at its foot. The optimum is 16."""

    def walled(x, seed):
        v = np.array(x["v"])
        return (v * np.random.default_rng(seed).exponential(size=8) + 1 / v).sum()

    problem = Problem(
        variables={"v": Real(0.01, 20, start=8, size=8)},
        minimize="f",
        simulators={"model": Simulator(walled, outputs=["f"], noisy=True, costs=[1])},
    )
    v = np.array(simulate(problem, {"evaluations": 400})[0].x["v"])
    assert (v + 1 / v).sum() < 19


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_design_that_blows_up_does_not_spoil_the_answer(seed):
    """A queue, whose wait has no bound as its rate falls. The optimum is at 2.8."""

    def queue(x, seed):
        wait = 1 / (x["rate"] - 1.5) if x["rate"] > 1.6 else 1e3 / (x["rate"] + 0.01)
        return wait * np.random.default_rng(seed).gamma(25, 0.04) + 0.1 * x["rate"] ** 2

    problem = Problem(
        variables={"rate": Real(0, 10, start=5)},
        minimize="f",
        simulators={"model": Simulator(queue, outputs=["f"], noisy=True, costs=[1])},
    )
    assert simulate(problem, {"evaluations": 400}, seed=seed)[0].x["rate"] == pytest.approx(
        2.8, 0.1
    )


def test_a_budget_that_is_too_small_to_tell_says_so():
    problem = problem_of(lambda x, seed: (x["x"], np.random.default_rng(seed).normal()), ["f", "g"],
                         None, {"g": {"min": -0.3, "max": 0.3}}, noisy=True)  # fmt: skip
    result, _ = simulate(problem, {"evaluations": 24})
    assert not result.success and "the budget was too small to tell" in result.message


@pytest.mark.parametrize("progressive", [False, True])
def test_cheap_fidelities_are_short_replications(progressive):
    def reports(x, seed):
        yield from (bowl(x, seed, fidelity) for fidelity in (0.1, 1))

    keys = {"fidelities": [0.1, 1], "costs": [0.1, 1], "progressive": progressive, "noisy": True}
    problem = problem_of(
        reports if progressive else bowl, ["f", "g"], None, {"g": {"max": 1}}, **keys
    )
    result, _ = simulate(problem, {"cost": 120})
    assert result.success and result.points > 125 and sum(result.x.values()) > 0.85


def test_integers_choices_cases_crashes_and_a_simulator_without_noise():
    def queue(x, seed):
        rng = np.random.default_rng([seed, x["n"], int(x["load"])])
        assert rng.random() > 0.1
        return x["load"] / x["n"] / {"old": 1, "new": 2}[x["kind"]] + 0.02 * rng.normal()

    cases = {"day": {"load": 12}, "night": {"load": 3}}
    problem = Problem(
        variables={"n": Integer(1, 20, start=15), "kind": Choice("old", "new", start="old")},
        minimize="price",
        constraints={"wait": {"max": 0.95}},
        simulators={
            "bill": Simulator(lambda x: x["n"] + (x["kind"] == "new"), outputs=["price"]),
            "queue": Simulator(queue, outputs=["wait"], noisy=True, cases=cases),
        },
    )
    result, _ = simulate(problem, {"evaluations": 500})
    assert result.success and result.x == {"n": 7, "kind": "new"}
    assert result.simulators["bill"][0]["evaluations"] <= 40


def test_a_front_under_noise():
    def model(x, seed):
        noise = 0.02 * np.random.default_rng([seed, int(1e9 * x["x"])]).normal(size=2)
        return noise + np.array([x["x"], (1 - x["x"]) ** 2 + x["y"]])

    simulators = {"m": Simulator(model, outputs=["f", "g"], noisy=True)}
    variables = {"x": Real(0, 1), "y": Real(0, 1)}
    problem = Problem(variables=variables, minimize=["f", "g"], simulators=simulators)
    result, _ = simulate(problem, {"evaluations": 200})
    true = [[e["x"]["x"], (1 - e["x"]["x"]) ** 2 + e["x"]["y"]] for e in result.front]
    assert moocore.hypervolume(true, ref=1.1) > 0.88 * (1.21 - 1 / 3)
    assert all(each["intervals"]["f"]["samples"] >= 5 for each in result.front)


STUDY = """
seed = 1
objective.minimize = "f"
budget.evaluations = 30
variables.x.bounds = [0, 1]
simulators.m = { function = "m.py:f", outputs = ["f"] }
"""


@pytest.mark.processes
@pytest.mark.parametrize(
    ("noise", "kind"), [("0", "deterministic"), ("seed", "seeded"), ("os.urandom(4)", "random")]
)
def test_check_says_which_kind_of_simulator_it_sees(noise, kind):
    write("m.py", f"import os, random\ndef f(x, seed): return random.Random({noise}).random()")
    report = cli_json("check", write("study.toml", STUDY), "--backend", "serial")[1]
    assert report["noise"] == {"m": kind}
    assert any("noisy = true" in note for note in report["notes"]) == (kind != "deterministic")


@pytest.mark.processes
def test_a_noisy_run_resumes_reports_and_refuses_other_methods():
    write("m.py", "import random\ndef f(x, seed): return x['x'] + random.Random(seed).random()")
    flags = [write("study.toml", STUDY), "--set", "simulators.m.noisy=true", "--backend", "serial"]
    assert "noisy = true" in cli_json("run", *flags, "--set", "method.name=mads")[1]["message"]
    assert cli("run", *flags, "--out", "run")[0] == 0
    result = cli_json("resume", "run", "--set", "budget.evaluations=60", "--backend", "serial")[1]
    assert result["success"] and result["x"]["x"] < 0.01 and 50 < result["evaluations"] <= 60
    rows = exported("run")[-result["intervals"]["f"]["samples"] :]
    assert np.mean([float(row["y.f"]) for row in rows]) == pytest.approx(result["objective"])
    assert "fresh runs" in cli("status", "run")[1] and cli("report", "run")[0] == 0
