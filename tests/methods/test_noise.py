"""Noisy simulators: the search, and an answer that is true."""

import csv
import io

import moocore
import numpy as np
import pytest
from helpers import cli, cli_json, exported, holds_for_most, problem_of, simulate, write
from scipy import stats

from mfray import Auto, Choice, Integer, Optimizer, Problem, Real, Simulator
from mfray.numerics.crash_risk import fit_crash_risk
from mfray.numerics.replications import covariance_of_means, deviation, interval, tamed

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


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_rare_event_that_the_first_designs_never_see_is_still_kept_rare():
    def depot(x, seed):
        demand = np.random.default_rng(seed).normal(0.2, 0.04, 2)
        return x["x"] + x["y"], float((demand > [x["x"], x["y"]]).any())

    variables = {name: Real(0, 1, start=0.8) for name in "xy"}
    problem = problem_of(depot, ["f", "short"], variables, {"short": {"max": 0.1}}, noisy=True)
    for seed in (1, 2):
        result, _ = simulate(problem, {"evaluations": 600}, seed=seed)
        assert stats.norm.cdf([*result.x.values()], 0.2, 0.04).prod() > 0.9
        assert result.objective < 1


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
    tried = set()

    def queue(x, seed):
        rng = np.random.default_rng([seed, x["n"], int(x["load"])])
        is_retry = (key := (seed, *x.values())) in tried
        tried.add(key)
        assert rng.random() > 0.1 or is_retry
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


def stress(x, seed, deviation=30):
    return 500 / x["t"] + deviation * np.random.default_rng(seed).normal()


def bar(function=lambda x, seed: (x["t"], stress(x, seed)), t=None, **keys):
    variables = {"t": t or Real(1, 8, start=5)}
    return problem_of(function, ["f", "g"], variables, {"g": {"max": 250}}, noisy=True, **keys)


def tiny_studies():
    mesh = Simulator(lambda x: 2 * x["t"], outputs=["volume"], costs=[1])
    solve = bar(costs=[1]).simulators["model"].as_table() | {"needs": ["mesh"]}
    return {
        "plain": bar(costs=[1]),
        "cases": bar(costs=[1], cases={f"c{at}": {"load": at} for at in range(4)}),
        "chain": bar().replace(simulators={"mesh": mesh, "solve": solve}),
        "front": bar(costs=[1]).replace(minimize=["f", "g"]),
        "fidelities": bar(costs=[0.1, 1], fidelities=[1, 2]),
    }


@pytest.mark.parametrize("key", ["evaluations", "cost", "time"])
@pytest.mark.parametrize("kind", tiny_studies())
def test_a_tiny_budget_names_a_design_and_says_that_it_cannot_tell(kind, key):
    for amount in (1, 3, 4, 8) if key == "evaluations" else (1.5, 3, 7):
        result, _ = simulate(tiny_studies()[kind], {key: amount})
        assert result.status == "budget" and 1 <= result.x["t"] <= 8
        assert not result.success and "too small to tell" in result.message
        assert "too small to tell" in str(result).replace("\n", " ")


@pytest.mark.parametrize(("evaluations", "can_tell"), [(1, False), (3, False), (12, True)])
def test_with_no_free_variable_every_run_is_a_fresh_one(evaluations, can_tell):
    result, _ = simulate(bar(t=Real(fixed=5.0)), {"evaluations": evaluations})
    assert result.x == {"t": 5} and result.success == can_tell
    assert can_tell or "too small to tell" in result.message
    assert evaluations == 1 or result.intervals["g"]["samples"] == evaluations


def test_a_model_of_crashes_tells_an_edge_from_bad_luck():
    rng, places, runs = np.random.default_rng(0), np.linspace(-2, 2, 40)[:, None], np.full(40, 20)
    edge = stats.logistic.cdf(4 * places[:, 0] - 3)
    risk = fit_crash_risk(places, runs, rng.binomial(runs, edge), 1)
    assert risk.depends_on_place and risk.chances(places) == pytest.approx(edge, abs=0.07)
    risks = [fit_crash_risk(places, runs, rng.binomial(runs, 0.05), 1) for _ in range(20)]
    assert sum(risk.depends_on_place for risk in risks) <= 3
    assert np.mean([risk.chances(places) for risk in risks]) == pytest.approx(0.05, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("failure", ["crash", "nan", "missing"])
def test_the_search_leaves_designs_whose_worst_runs_fail(failure):
    """The runs that are left have a mean within the limit, even where the true mean is not."""

    def model(x, seed):
        if (value := stress(x, seed, 60)) <= 270:
            return {"f": x["t"], "g": value}
        assert failure != "crash"
        return {"f": x["t"], "g": np.nan} if failure == "nan" else {"f": x["t"]}

    results = [simulate(bar(model), {"evaluations": 100}, seed=seed)[0] for seed in (1, 2, 3)]
    claimed = np.array([result.x["t"] for result in results if result.success])
    assert len(claimed) >= 2 and stats.norm.sf(270, 500 / claimed, 60).max() < 0.05


def test_no_design_of_a_front_has_failed_runs():
    def model(x, seed):
        value = stress(x, seed, 60)
        assert value <= 270
        return x["t"], value

    result, history = simulate(bar(model).replace(minimize=["f", "g"]), {"evaluations": 200})
    designs = {each["x"]["t"] for each in result.front}
    assert min(designs) > 2.7 and designs.isdisjoint(p.x["t"] for p in history.points if p.failed)


def test_seeds_that_crash_at_any_design_do_not_mislead_the_search_or_the_user():
    def model(x, seed):
        assert seed % 10
        return x["t"], stress(x, seed)

    result, _ = simulate(bar(model), {"evaluations": 120})
    assert 2 < result.x["t"] < 2.7 and not result.success and not result.verified
    assert "runs of it failed for their seeds" in result.message


@pytest.mark.parametrize("workers", [1, 4])
def test_crashes_that_pass_on_a_retry_do_no_harm(workers):
    tried = set()

    def model(x, seed):
        is_retry = (x["t"], seed) in tried
        tried.add((x["t"], seed))
        assert is_retry or seed % 4
        return x["t"], stress(x, seed)

    result, _ = simulate(bar(model), {"evaluations": 120}, workers)
    assert result.success and result.failed > 15 and 2 < result.x["t"] < 2.7


def test_a_crash_that_the_budget_leaves_no_retry_for_is_not_overlooked():
    calls = []

    def model(x, seed):
        calls.append(seed)
        assert len(calls) < 12
        return x["t"], stress(x, seed)

    result, _ = simulate(bar(model, Real(fixed=5.0)), {"evaluations": 12})
    assert not result.success and "1 of 12 runs" in result.message


BAR = """
seed = 1
objective.minimize = "mass"
budget.evaluations = 60
variables.t = { bounds = [1.0, 8.0], start = 5.0 }
constraints.stress.max = 250
simulators.m = { function = "m.py:f", outputs = ["mass", "stress"], noisy = true, costs = [1] }
"""


@pytest.fixture
def finished():
    """The result of a run in the folder `run`."""
    model = "def f(x, seed): return x['t'], random.Random(seed).gauss(500 / x['t'], 30)"
    write("m.py", f"import random\n{model}")
    result = cli_json("run", write("study.toml", BAR), "--out", "run", "--backend", "serial")[1]
    assert result["success"]
    return result


def resumed(*settings):
    flags = (word for each in settings for word in ("--set", each))
    return cli_json("resume", "run", *flags, "--backend", "serial")[1]


@pytest.mark.processes
def test_steering_with_no_more_budget_judges_the_confirmed_design_anew(finished):
    looser = resumed("constraints.stress.max=300")
    assert looser["success"] and looser["evaluations"] == 60
    assert (looser["x"], looser["intervals"]) == (finished["x"], finished["intervals"])
    tighter = resumed("constraints.stress.max=150")
    assert not tighter["success"] and "violates its limit" in tighter["message"]
    close = resumed(f"constraints.stress.max={finished['outputs']['stress'] + 1}")
    assert not close["success"] and "too small to tell" in close["message"]
    assert tighter["x"] == close["x"] == finished["x"]
    other = resumed("constraints.stress.max=250", "objective.minimize=stress")
    assert other["success"] and other["objective"] == finished["outputs"]["stress"]
    for lowest in (4.0, 7.9):  # which leave some of the designs that have run, and none
        narrowed = resumed(f"variables.t.bounds=[{lowest}, 8.0]")
        assert narrowed["x"]["t"] >= lowest and not narrowed["verified"]
        assert "too small to tell" in narrowed["message"]
        assert cli("report", "run")[0] == 0


@pytest.mark.processes
def test_a_little_more_budget_adds_to_the_fresh_runs(finished):
    result = resumed("budget.evaluations=63")
    assert result["success"] and result["x"] == finished["x"]
    assert result["intervals"]["mass"]["samples"] == finished["intervals"]["mass"]["samples"] + 3


@pytest.mark.processes
def test_a_steered_search_goes_on_from_what_it_knows(finished):
    result = resumed("constraints.stress.max=400", "budget.evaluations=100")
    assert result["success"] and 1.25 < result["x"]["t"] < 1.7
    assert float(exported("run")[60]["x.t"]) == finished["x"]["t"]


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


def test_a_group_of_designs_without_a_run_adds_nothing_to_the_deviation():
    table = np.random.default_rng(0).normal(size=(3, 5))
    assert deviation([table, np.empty((0, 5))]) == deviation([table]) > table[0].std()


def two_wells(x, seed):
    near, far = (np.hypot(x["x"] - a, x["y"] - b) for a, b in [(0.25, 0.3), (0.85, 0.8)])
    own = np.random.default_rng([seed, int(1e9 * (x["x"] + 2 * x["y"]))])
    return min(1 + 20 * near**2, 20 * far**2) + 0.2 * own.normal()


@pytest.mark.slow
@pytest.mark.parametrize("restart", [True, False])
def test_a_restart_finds_the_deeper_of_two_wells(restart):
    variables = {name: Real(0, 1, start=0.3) for name in "xy"}
    problem, method = problem_of(two_wells, variables=variables, noisy=True), Auto(restart=restart)

    def finds_it(seed):
        return simulate(problem, {"evaluations": 600}, seed=seed, method=method)[0].x["x"] > 0.8

    assert holds_for_most((1, 2, 3), finds_it) == restart


def told(optimizer, trials):
    optimizer.tell_all({t.id: (t.x["t"], stress(t.x, t.seed)) for t in trials})


@pytest.mark.parametrize("seed", [1, 2])
def test_ask_and_tell_gives_every_trial_that_is_wanted_though_some_never_come_back(seed):
    optimizer, sizes = Optimizer(bar(None, external=True), {"evaluations": 120}, seed=seed), []
    while trials := optimizer.ask(5):
        sizes.append(len(trials))
        told(optimizer, [each for each in trials if each.id not in (2, 23)])
    result = optimizer.result()
    assert set(sizes[:15]) == {5} and [each.id for each in optimizer.pending()] == [2, 23]
    assert result.verified and 2 < result.x["t"] < 2.7 and result.intervals["g"]["samples"] >= 15


def test_the_last_tell_brings_the_confirmed_answer_and_a_changed_trial_is_no_crash():
    optimizer = Optimizer(bar(None, external=True), {"evaluations": 30}, seed=1)
    (first,) = optimizer.ask()
    optimizer.tell(first.id, (6, stress({"t": 6}, first.seed)), x={"t": 6.0})
    for _ in range(29):
        told(optimizer, optimizer.ask())
    result = optimizer.result()
    assert result.verified and result.intervals["g"]["samples"] >= 5
    assert "fail" not in result.message


def test_the_commands_hand_out_seeds_and_take_the_table_back():
    study = write("study.toml", BAR.replace('function = "m.py:f"', "external = true"))
    rows = list(csv.DictReader(io.StringIO(cli("ask", study, "--out", "run", "-n", 6)[1])))
    assert len({row["seed"] for row in rows}) == 2 and len({row["x.t"] for row in rows}) == 3
    pending = cli_json("ask", "run", "--pending")[1]["trials"]
    assert [each["seed"] for each in pending] == [int(row["seed"]) for row in rows]
    with open("told.csv", "w", newline="") as file:
        (writer := csv.DictWriter(file, rows[0])).writeheader()
        for row in rows:
            value = stress({"t": float(row["x.t"])}, int(row["seed"]))
            writer.writerow(row | {"y.mass": row["x.t"], "y.stress": value})
    assert cli_json("tell", "run", "told.csv")[1]["told"] == 6
    assert cli_json("ask", "run")[1]["trials"][0]["x"]["t"] < 5
