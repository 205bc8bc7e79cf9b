"""Simulators that do not say whether they are noisy."""

import random

import bar
import pytest
from helpers import cli, cli_json, problem_of, simulate, write
from pytest import approx

import mfray

pytestmark = pytest.mark.clock


def bar_with(deviation, calls, limit=250, draws=None, **keys):
    def function(x, seed, fidelity=None):
        calls.append((x["t"], fidelity, seed))
        source = draws or random.Random(seed)
        return x["t"], 500 / x["t"] * (1.05 if fidelity == 1 else 1) + source.gauss(0, deviation)

    variables, limits = {"t": mfray.Real(1, 8, start=5)}, {"stress": {"max": limit}}
    return problem_of(function, ["f", "stress"], variables, limits, **keys)


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 4])
@pytest.mark.parametrize("is_seeded", [True, False])
def test_the_mean_of_undeclared_noise_holds(is_seeded, workers):
    thicknesses = []
    for seed in range(1, 4):
        problem = bar_with(30, [], draws=None if is_seeded else random.Random(seed))
        result, _ = simulate(problem, {"evaluations": 120}, workers, seed=seed)
        assert result.evaluations <= 120 and result.intervals["stress"]["samples"] >= 5
        assert "is noisy" in result.notes[0] and result.changes[0]["new"] is True
        thicknesses += [result.x["t"]] if result.success else []
    assert len(thicknesses) >= 2 and all(2 <= t < 2.6 for t in thicknesses)


@pytest.mark.parametrize("method", ["auto", "mads", "trust-region"])
def test_finding_out_costs_one_call_at_the_last_fidelity(method):
    found, told, keys = [], [], {"fidelities": [1, 2], "costs": [0.1, 1]}
    simulate(bar_with(0, found, **keys), {"evaluations": 21}, method=method)
    simulate(bar_with(0, told, noisy=False, **keys), {"evaluations": 20}, method=method)
    (repeat,) = (call for call in found if call[2] != found[0][2])
    assert repeat[1] == 2 and [call for call in found if call != repeat] == told


@pytest.mark.parametrize("random_fidelity", [1, 2])
def test_only_the_last_fidelity_says_whether_a_simulator_is_noisy(random_fidelity):
    def function(x, seed, fidelity):
        return x["x"] + x["y"] + (fidelity == random_fidelity) * random.Random(seed).gauss(0, 0.1)

    problem = problem_of(function, fidelities=[1, 2], costs=[0.1, 1])
    result, _ = simulate(problem, {"cost": 20})
    assert any("is noisy" in note for note in result.notes) == (random_fidelity == 2)


def test_a_progressive_simulator_is_repeated_to_its_first_report_alone():
    reports = []

    def function(x, seed):
        for level in range(3):
            reports.append((seed, level))
            yield x["x"] + x["y"] + level

    keys = {"progressive": True, "fidelities": [1, 2, 3], "costs": [1, 2, 3]}
    result, _ = simulate(problem_of(function, **keys), {"cost": 30})
    assert result.success and [level for seed, level in reports if seed != reports[0][0]] == [0]


@pytest.mark.slow
def test_scatter_too_small_to_matter_only_widens_the_margin():
    for seed in range(1, 6):
        problem = bar_with(1e-6, [], draws=random.Random(seed))
        result, _ = simulate(problem, {"evaluations": 60}, seed=seed)
        assert result.success and result.intervals is None and not result.notes
        assert 1e-6 < 250 - 500 / result.x["t"] < 0.01


def test_noise_in_an_output_that_does_not_count_changes_nothing():
    def function(x, seed):
        return (x["x"] - 0.3) ** 2 + x["y"], random.Random(seed).random()

    result, _ = simulate(problem_of(function, ["f", "seconds"]), {"evaluations": 30})
    assert result.success and result.intervals is None and result.objective < 1e-3


def test_a_small_noise_on_a_large_offset_is_noise():
    def function(x, seed):
        return 1e7 + 10 * (x["x"] + x["y"]) + random.Random(seed).gauss(0, 3)

    assert simulate(problem_of(function), {"evaluations": 60})[0].intervals


@pytest.mark.parametrize("method", ["mads", "trust-region", mfray.Sweep(samples=8)])
def test_other_methods_do_not_call_such_an_answer_verified(method):
    result, _ = simulate(bar_with(30, []), {"evaluations": 30}, method=method)
    assert result.x and not (result.success or result.verified) and "noisy" in result.message
    assert simulate(bar_with(30, [], noisy=False), {"evaluations": 30}, method=method)[0].verified


def test_a_target_that_a_lucky_first_sample_reaches_proves_nothing():
    result, _ = simulate(bar_with(30, []), {"evaluations": 60, "target": 5.5})
    assert result.intervals and result.evaluations > 5


def test_many_workers_leave_room_for_the_repeat():
    result, _ = simulate(bar_with(30, []), {"evaluations": 4}, workers=16, method="mads")
    assert result.evaluations == 4 and not result.verified


def test_noise_is_found_in_a_composite_of_two_simulators_and_only_its_source_is_repeated():
    problem = mfray.Problem(
        variables={"t": mfray.Real(1, 8, start=5)},
        minimize="mass",
        derived={"stress": "load / area"},
        constraints={"stress": {"max": 250}},
        simulators={
            "shape": mfray.Simulator(lambda x: [x["t"], x["t"]], outputs=["mass", "area"]),
            "wind": mfray.Simulator(
                lambda x, seed: random.Random(seed).gauss(500, 60), outputs=["load"]
            ),
        },
    )
    result, _ = simulate(problem, {"evaluations": 200})
    assert [change["key"] for change in result.changes] == ["simulators.wind.noisy"]
    assert result.success and result.x["t"] >= 2


def test_ask_and_tell_spend_no_trial_on_it():
    external = {"model": {"external": True, "outputs": ["f", "stress"]}}
    optimizer, asked = mfray.Optimizer(bar_with(0, []).replace(simulators=external), seed=1), []
    for _ in range(6):
        (trial,) = optimizer.ask()
        asked.append(t := trial.x["t"])
        optimizer.tell(trial.id, [t, 500 / t])
    assert len(set(asked)) == 6


NOISY = """
import random

def bar(x, seed):
    return x["t"], 500 / x["t"] + random.Random(seed).gauss(0, 30)
"""


@pytest.mark.processes
def test_a_run_that_has_turned_noisy_can_be_read_resumed_and_used_as_a_warm_start():
    bar.study('function = "model.py:bar"', evaluations=60)
    write("bar/model.py", NOISY)
    write("rows.csv", "t,mass,stress\n3,3,167\n4,4,125\n")
    first = bar.run("--warm-start", "rows.csv")[1]
    assert first["intervals"] and cli_json("status", "run")[1] == first
    for words in (["report"], ["explain"], ["export"], ["show", 1], ["show", 2]):
        assert cli(words[0], "run", *words[1:])[0] == 0
    with pytest.warns(UserWarning, match="is noisy"):
        problem = mfray.load_study("bar/study.toml").problem
        result = mfray.resume("run", {"evaluations": 160}, problem=problem, backend="serial")
    assert result.success and result.x["t"] >= 2
    assert "stays noisy" in bar.resume(None, "--set", "simulators.bar.noisy=false")[1]["message"]
    words = "--out", "warm", "--backend", "serial", "--warm-start", "run"
    assert cli_json("run", "bar/study.toml", *words)[1]["x"]["t"] == approx(2.3, abs=0.5)


@pytest.mark.processes
def test_a_run_of_another_method_goes_on_once_the_study_says_what_is_meant():
    bar.study('function = "model.py:bar"')
    write("bar/model.py", NOISY)
    assert bar.run("--set", "method.name=mads")[0] == 1
    assert bar.resume(None, "--set", "simulators.bar.noisy=false", "--out", "one_path")[0] == 0
    code, result = bar.resume(150, "--set", "method.name=auto")
    assert code == 0 and result["intervals"] and result["x"]["t"] >= 2


@pytest.mark.parametrize(("budget", "points", "repeats"), [(20, 8, 1), (8, 8, 0), (5, 4, 1)])
def test_a_sweep_that_fits_its_budget_loses_no_point_to_the_repeat(budget, points, repeats):
    calls, sweep = [], mfray.Sweep(samples=8)
    result, _ = simulate(bar_with(0, calls), {"evaluations": budget}, method=sweep)
    assert len({t for t, *_ in calls}) == points and len(calls) == points + repeats
    assert ("whether model is noisy" in (result.outlook or "")) == (not repeats)


@pytest.mark.processes
def test_scipys_interface_finds_noise_unless_it_is_told():
    def fun(x):
        return x[0] ** 2 + random.gauss(0, 0.1)

    with pytest.warns(UserWarning, match="is noisy"):
        assert abs(mfray.minimize(fun, [1.5], bounds=[(-2, 2)], options={"maxfev": 60}).x[0]) < 0.5
    told = mfray.minimize(fun, [1.5], method="mads", options={"maxfev": 9, "noisy": False})
    assert "noisy" not in told.message


@pytest.mark.parametrize("where", ["near the limit", "in the governing case"])
def test_noise_that_the_start_does_not_show_is_found(where):
    def function(x, seed):
        is_noisy = x["t"] < 3 if where == "near the limit" else x["load"] == 500
        return x["t"], x["load"] / x["t"] + random.Random(seed).gauss(0, 30) * is_noisy

    cases = {"light": {"load": 200}, "heavy": {"load": 500}}
    variables, limits = {"t": mfray.Real(1, 8, start=5)}, {"stress": {"max": 250}}
    problem = problem_of(function, ["f", "stress"], variables, limits, cases=cases)
    result, _ = simulate(problem, {"evaluations": 200})
    assert result.intervals and result.x["t"] >= 2


def test_slight_scatter_is_not_judged_by_designs_that_gave_no_value():
    def function(x, seed):
        calls.append(x["t"])
        if x["t"] != 5 and len(set(calls)) <= 4:
            raise RuntimeError("no mesh")
        return x["t"] + 1e-8 * random.Random(seed).random()

    calls, variables = [], {"t": mfray.Real(1, 8, start=5)}
    result, _ = simulate(problem_of(function, variables=variables), {"evaluations": 12})
    assert result.verified and not result.intervals and result.x["t"] < 5
