"""Design under uncertainty: its models and whole runs."""

import math

import numpy as np
import pytest
from helpers import cli, cli_json, exported, optimize, rows_of, simulate, write
from scipy import stats

import mfray
from mfray.backends.simulated import SimulatedBackend
from mfray.methods.chance import models
from mfray.methods.chance.joint_space import JointSpace
from mfray.solver.loop import solve_in_memory


@pytest.mark.parametrize("related", [True, False])
def test_the_coupled_variants_couple_whatever_the_constraints_have_in_common(related):
    problem = mfray.Problem(
        variables={"x": mfray.Real(0, 1)},
        uncertain={name: {"distribution": "uniform"} for name in "uv"},
        minimize="f",
        constraints={"g": {"max": 0}, "h": {"max": 0}},
        simulators={"model": mfray.Simulator(function=print, outputs=["f", "g", "h"])},
        reliability=0.9,
    )
    rng = np.random.default_rng(0)
    designs, samples = rng.random((80, 1)), rng.random((80, 2))
    x, u, v = np.hstack([designs, samples]).T
    g = np.sin(6 * x + 3 * u)
    h = np.where(np.arange(80) < 20, -2 * g if related else x + 0.05 * v, np.nan)
    columns = {
        models.Column("model", name, name == "f"): values
        for name, values in zip("fgh", (x, g, h), strict=True)
    }
    evidence = models.TrainingData(designs, samples, columns)
    joint = JointSpace(problem, mfray.Chance().space(problem))
    fitted = models.fit(joint, evidence, samples, {}, None, rng, coupled=True)
    assert [len(group) for group in fitted.groups] == [1, 2]


def chance_problem(simulators=None, constraints=None, load=None, **keys):
    """The least x that carries a normal load 95 % of the time is 5 + 1.645."""
    simulators = simulators or {
        "weight": mfray.Simulator(lambda x: x["x"] + x["load"] ** 2 / 26, outputs=["f"], costs=[1]),
        "strength": mfray.Simulator(lambda x: x["load"] - x["x"], outputs=["g"], costs=[1]),
        "dear": mfray.Simulator(
            lambda x: x["load"] + x["x"] ** 2 / 10 - 30, outputs=["h"], costs=[10]
        ),
    }
    return mfray.Problem(
        **{"variables": {"x": mfray.Real(0, 10)}, "reliability": 0.95, "minimize": "f"} | keys,
        uncertain={"load": load or {"distribution": "norm", "loc": 5}},
        constraints={"g": {"max": 0}, "h": {"max": 0}} if constraints is None else constraints,
        simulators=simulators,
    )


def calls(result):
    return {name: levels[-1]["evaluations"] for name, levels in result.simulators.items()}


@pytest.mark.slow
@pytest.mark.clock
@pytest.mark.parametrize("variant", ["REF", "SMCS", "MMCU", "MMCS"])
def test_each_variant_finds_the_quantile_and_routes_its_calls(variant):
    result, _ = simulate(
        chance_problem(), {"evaluations": 48}, method=mfray.Chance(variant=variant, initial=8)
    )
    assert result.success is True
    assert result.status == "budget"
    assert result.reliability["source"] == "model"
    assert 6.645 <= result.x["x"] < 6.7
    assert result.objective == pytest.approx(result.x["x"] + 1, abs=0.01)
    assert (
        result.reliability["low"] <= stats.norm(5).cdf(result.x["x"]) <= result.reliability["high"]
    )
    assert list(calls(result).values()) == ([20, 20, 8] if variant.endswith("CS") else [16] * 3)


@pytest.mark.clock
def test_of_two_equal_constraints_the_cheaper_one_is_called_more():
    def run(costs):
        simulators = {
            name: mfray.Simulator(
                lambda x, s=sign: math.sin(x["x"]) + s * x["load"] - x["x"],
                outputs=[name],
                costs=[cost],
            )
            for name, sign, cost in zip("gh", (1, -1), costs, strict=True)
        }
        simulators["f"] = mfray.Simulator(lambda x: x["x"], outputs=["f"], costs=[1])
        problem = chance_problem(simulators, load=stats.norm(0, 2))
        return calls(
            simulate(problem, {"evaluations": 34}, method=mfray.Chance(variant="SMCS", initial=6))[
                0
            ]
        )

    first, second = run([1, 1000]), run([1000, 1])
    assert first["g"] > first["h"]
    assert second["g"] < second["h"]


def carried(x):
    return x["x"], x["load"] - x["x"]


def one_code(function, outputs=("f", "g"), **simulator):
    return {"model": mfray.Simulator(function, outputs=outputs, **simulator)}


@pytest.mark.clock
def test_mixed_variables_expressions_fidelities_and_one_call_for_all_outputs():
    seeds = []

    def function(x, fidelity, seed):
        seeds.append(seed)
        assert fidelity == "fine"
        assert type(x["n"]) is int
        assert x["x"] + x["n"] <= 9
        return -x["x"] - x["n"] / 2 - {"a": 0, "b": 1}[x["kind"]], x["x"] * x["load"]

    variables = {
        "x": mfray.Real(0, 8, step=0.5),
        "n": mfray.Integer(0, 8),
        "kind": mfray.Choice(["a", "b"]),
    }
    problem = chance_problem(
        one_code(
            lambda x, fidelity, seed: np.multiply(function(x, fidelity, seed), [-1, 1]),
            fidelities=["coarse", "fine"],
        ),
        {"g": {"min": -1, "max": 10}, "room": {"expression": "x + n", "max": 9}},
        stats.lognorm(0.5),
        variables=variables,
        minimize=None,
        maximize="f",
    )
    result, _ = simulate(problem, {"evaluations": 36})
    assert result.x == {"x": 4, "n": 5, "kind": "b"}
    assert result.failed == 0
    assert result.objective == pytest.approx(7.5, abs=0.02)
    assert len(set(seeds)) == result.points == 36


@pytest.mark.clock
def test_crashes_count_against_the_reliability():
    problem = chance_problem(
        one_code(lambda x: (x["x"] + 0 * math.sqrt(x["x"] - x["load"]), -1)), {"g": {"max": 0}}
    )
    result, _ = simulate(problem, {"evaluations": 45})
    assert result.failed > 3
    assert 0.95 <= stats.norm(5).cdf(result.x["x"]) < 0.9999


@pytest.mark.clock
def test_a_reliability_out_of_reach_is_no_success():
    result, _ = simulate(chance_problem(variables={"x": mfray.Real(0, 5.5)}), {"evaluations": 36})
    assert result.success is False
    assert result.x["x"] == pytest.approx(5.5, abs=0.05)
    assert result.reliability["estimate"] == pytest.approx(0.69, abs=0.02)
    assert "0.95 was not reached" in result.message
    assert "violates g" in result.message


@pytest.mark.clock
def test_workers_get_different_points_and_stay_busy():
    problem = chance_problem(
        one_code(lambda x: (x["x"], x["load"] - x["x"]), costs=[1]), {"g": {"max": 0}}
    )
    backend = SimulatedBackend(problem, 6, spread=0.5)
    result, _ = solve_in_memory(mfray.Study(problem=problem, budget={"time": 6}, seed=1), backend)
    assert backend.busy_seconds > 0.99 * 6 * 6
    assert result.points == result.evaluations
    assert result.x["x"] == pytest.approx(6.66, abs=0.03)


@pytest.mark.clock
def test_one_lucky_sample_does_not_reach_a_target():
    low, fair = (
        simulate(chance_problem(), {"evaluations": 40, "target": each})[0] for each in (7, 8)
    )
    assert low.status == "budget"
    assert fair.status == "target"
    assert fair.success is True


STUDY = """
reliability = 0.9
variables.x.bounds = [0, 10]
uncertain.load = { distribution = "truncnorm", a = -1, b = inf, loc = 5 }
objective.minimize = "f"
constraints.g.max = 0
simulators.model = { command = "awk '{print $1, $2 - $1}' {input}", outputs = ["f", "g"] }
budget.evaluations = 60
"""


@pytest.mark.processes
def test_verify_ends_with_fresh_samples_inside_the_budget_and_resumes():
    write("study.toml", STUDY)
    settings = ("--set", "method.name=chance", "--set", "method.verify=45", "--seed", 2)
    code, result = cli_json("run", "study.toml", "--backend", "serial", "--out", "a", *settings)
    rows = exported("a")
    passed = sum(float(row["y.g"]) <= 0 for row in rows[-45:])
    assert {float(row["x.x"]) for row in rows[-45:]} == {result["x"]["x"]}
    assert (
        len(rows)
        == len({row["x.load"] for row in rows})
        == len({row["seed"] for row in rows})
        == 60
    )
    reliability = result["reliability"]
    assert reliability["source"] == "simulator"
    assert reliability["estimate"] == passed / 45
    assert reliability["low"] == pytest.approx(stats.beta.ppf(0.025, passed, 46 - passed))
    assert code == int(not result["success"]) == int(passed / 45 < 0.9)
    assert "by 45 fresh samples" in cli("status", "a")[1]
    _, again = cli_json("resume", "a", "--backend", "serial", "--set", "budget.evaluations=110")
    assert again["evaluations"] == 110
    assert again["reliability"]["samples"] == 45


@pytest.mark.processes
def test_a_stop_during_verify_goes_on_with_the_same_samples():
    problem = chance_problem(one_code(carried), {"g": {"max": 0}})
    first = optimize(
        problem,
        {"evaluations": 30},
        method=mfray.Chance(verify=20),
        callback=lambda r: r.evaluations > 17,
    )
    assert first.status == "stopped"
    assert first.reliability["source"] == "model"
    result = mfray.resume(first.run, backend="serial")
    assert result.x == first.x
    assert result.reliability["samples"] == 20
    assert sum(row["status"] == "ok" for row in rows_of(result)) == 30


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("method.name=mads", ["method.name", '"chance"']),
        ("method.name=nomad", ["[uncertain]"]),
        ("method.name=trust-region", ["[uncertain]"]),
        ("reliability=95", ["between 0 and 1"]),
        ("reliability=1", ["between 0 and 1"]),
        ("reliability=0.99999", ["at most 0.999"]),
        ("uncertain={}", ["reliability", "needs uncertain"]),
        ("uncertain.load.distribution=normal", ['Did you mean "norm"']),
        ("uncertain.load.distribution=poisson", ["discrete"]),
        ('uncertain.load={distribution="norm",mean=1}', ["uncertain.load.mean", '"loc"']),
        ('uncertain.load={distribution="gamma"}', ["uncertain.load.a", "missing"]),
        ("uncertain.load.scale=-1", ["scale must be above 0"]),
        ('uncertain.x={distribution="norm"}', ["is a variable"]),
        ("constraints.g={equals=0}", ["equality", "tolerance"]),
        ('method={name="chance",verify=60}', ["method.verify", "budget"]),
    ],
)
def test_refusals(setting, words):
    write("study.toml", STUDY)
    code, result = cli_json("run", "study.toml", "--set", setting)
    assert code == 2
    assert all(word in result["message"] for word in words), result["message"]


def test_the_size_limit_is_stated():
    problem = chance_problem(variables={f"x{index}": mfray.Real(0, 1) for index in range(40)})
    with pytest.raises(ValueError, match=r"41 free variables and uncertain inputs.*at most 40"):
        optimize(problem, {"evaluations": 9})


@pytest.mark.processes
def test_a_slightly_larger_budget_does_not_undo_a_failed_verify():
    problem = chance_problem(one_code(lambda x: (x["x"], x["load"] - 5)), {"g": {"max": 0}})
    first = optimize(problem, {"evaluations": 28}, method=mfray.Chance(verify=20))
    again = mfray.resume(first.run, {"evaluations": 29}, backend="serial")
    assert again.success is False
    assert again.reliability == first.reliability
    assert first.reliability["samples"] == 20


@pytest.mark.clock
@pytest.mark.parametrize(("verify", "source"), [(10, "simulator"), (100, "model")])
def test_time_is_kept_for_verify_on_one_seat_or_its_lack_is_told(verify, source):
    code = one_code(lambda x: (x["x"], x["load"] - 20 - x["x"]), costs=[1], max_parallel=1)
    method = mfray.Chance(verify=verify)
    result, _ = simulate(chance_problem(code, {"g": {"max": 0}}), {"time": 26}, 4, method=method)
    assert result.reliability["source"] == source
    assert len(result.notes) == (verify == 100)


@pytest.mark.slow
@pytest.mark.clock
@pytest.mark.parametrize(
    "function",
    [
        lambda x: (x["x"], x["load"] - x["x"], 0),
        lambda x: (x["x"], max(x["load"] - x["x"], 0), -1),
        lambda x: (x["x"], x["load"] - x["x"], -1) if x["x"] > 2 else (1e10,) * 3,
    ],
    ids=["on its limit", "flat where it holds", "penalty"],
)
@pytest.mark.filterwarnings("error")
def test_outputs_that_are_not_smooth_give_an_honest_answer(function):
    result, _ = simulate(chance_problem(one_code(function, ["f", "g", "h"])), {"evaluations": 30})
    assert result.success
    assert 0.94 < stats.norm(5).cdf(result.x["x"]) < 0.99999


@pytest.mark.clock
def test_an_honest_cheap_fidelity_takes_most_of_the_calls():
    def strength(x, fidelity):
        return np.sin(x["x"] / 4) * 0.02 * (fidelity < 1) + x["load"] - x["x"]

    simulators = {
        "weight": mfray.Simulator(lambda x: x["x"], outputs=["f"], costs=[0.01]),
        "strength": mfray.Simulator(strength, outputs=["g"], fidelities=[0.1, 1], costs=[0.1, 1]),
    }
    result, _ = simulate(chance_problem(simulators, {"g": {"max": 0}}), {"cost": 5})
    cheap, true = (each["evaluations"] for each in result.simulators["strength"])
    assert cheap > true and "a cheap fidelity" in result.choice
    assert result.x["x"] == pytest.approx(6.645, abs=0.15)


@pytest.mark.processes
def test_a_steered_run_with_no_budget_left_answers_from_its_models():
    first = optimize(chance_problem(), {"evaluations": 30})
    problem = chance_problem().replace(reliability=0.6)
    result = mfray.resume(first.run, problem=problem, backend="serial")
    assert result.evaluations == 30 and result.x["x"] < first.x["x"]
