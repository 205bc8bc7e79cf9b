"""Runs whose evaluations someone else makes."""

import csv
import io
import json
import random
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from helpers import FIXTURES, MFRAY, cli, cli_json, exported, installed, optimize, problem_of, write

import mfray
from mfray import Optimizer
from mfray.errors import InputError

BEST = 2 * 0.2**0.5
STUDY = """
seed = 1
variables = { x = { bounds = [0, 1], start = 0.5 }, y = { bounds = [0, 1], start = 0.5 } }
objective.minimize = "f"
constraints.g.max = 0
simulators.lab = { external = true, outputs = ["f", "g"] }
"""


def model(x, fidelity=None):
    return {"f": x["x"] + x["y"] + 0.01 * (fidelity == 1), "g": 0.2 - x["x"] * x["y"]}


def external(**keys):
    return problem_of(None, ["f", "g"], constraints={"g": {"max": 0}}, external=True, **keys)


def begun(count=3):
    return cli_json("ask", write("study.toml", STUDY), "--out", "run", "-n", count)[1]["trials"]


@pytest.mark.processes
def test_one_trial_at_a_time_finds_the_points_of_optimize_though_no_process_lives_between():
    Optimizer(external(), out="run", seed=1)
    asked = []
    for _ in range(12):
        (trial,) = Optimizer.open("run").ask()
        Optimizer.open("run").tell(trial.id, model(trial.x))
        asked.append(trial.x)
    own = optimize(
        problem_of(model, ["f", "g"], constraints={"g": {"max": 0}}, noisy=False),
        {"evaluations": 12},
    )
    assert [each["x"] for each in asked[:8]] == pytest.approx(
        [float(r["x.x"]) for r in exported(own.run)[:8]]
    )
    assert Optimizer.open("run").result().objective == pytest.approx(BEST, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("lost", [{1}, {2, 3}, {6, 9, 10}])
def test_results_come_late_in_any_order_or_never(lost):
    optimizer, rng, out = Optimizer(external(), seed=2), random.Random(1), []
    for _ in range(16):
        out += [each for each in optimizer.ask(2) if each.id not in lost]
        rng.shuffle(out)
        while len(out) > 2:
            optimizer.tell((trial := out.pop()).id, model(trial.x))
    result = optimizer.result()
    assert result.success and result.objective == pytest.approx(BEST, abs=5e-3)
    assert {each.id for each in optimizer.pending()} == lost | {each.id for each in out}


def test_as_many_trials_as_were_asked_for_and_all_different():
    optimizer = Optimizer(external(), seed=1)
    trials = optimizer.ask(40) + optimizer.ask(5)
    assert (
        len({tuple(each.x.values()) for each in trials}) == len({each.id for each in trials}) == 45
    )


def test_a_small_grid_runs_out_and_a_budget_holds():
    grid = Optimizer(external(variables={name: mfray.Integer(0, 2) for name in "xy"}), seed=1)
    assert len(grid.ask(20)) == 9 and not grid.ask()
    limited = Optimizer(external(), {"evaluations": 4}, seed=1)
    for trial in (trials := limited.ask(6)):
        limited.tell(trial.id, model(trial.x))
    assert len(trials) == 4 and not limited.ask() and limited.result().status == "budget"


def test_cheap_fidelities_are_asked_for_and_the_answer_is_verified():
    optimizer, asked = Optimizer(external(fidelities=[1, 2], costs=[0.01, 1]), seed=1), []
    while optimizer.result().cost < 8:
        (trial,) = optimizer.ask()
        asked.append(trial.fidelity)
        optimizer.tell(trial.id, model(trial.x, trial.fidelity))
    result = optimizer.result()
    assert asked.count(1) > 3 and result.objective == model(result.x)["f"] < BEST + 0.01


@pytest.mark.parametrize("lost", [0, 2])
def test_several_objectives_give_a_front(lost):
    problem = external().replace(minimize=["f", "g"], constraints={})
    optimizer = Optimizer(problem, seed=1)
    for _ in range(8):
        for trial in (each for each in optimizer.ask(3) if each.id != lost):
            optimizer.tell(trial.id, model(trial.x))
    front = optimizer.result().front
    assert sum(abs(each["x"]["x"] - each["x"]["y"]) < 0.05 for each in front) >= 10


def test_failures_are_recorded_and_the_search_goes_elsewhere():
    optimizer = Optimizer(external(), seed=1)
    for _ in range(15):
        (trial,) = optimizer.ask()
        fails = trial.x["x"] < 0.55
        optimizer.tell(trial.id, None if fails else model(trial.x), failed=fails)
    assert (result := optimizer.result()).failed and result.success and result.x["x"] >= 0.55


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["9", "f=1", "g=0"], "no trial 9. Those that are out: 2, 3"),
        (["1", "f=2", "g=0"], "told already"),
        (["2", "f=1"], "g is missing"),
        (["2", "f=1", "gg=0"], '"gg" is no output'),
        (["2", "f=one", "g=0"], "one"),
        (["2", "f=1", "f=2"], "each name once"),
        (["2"], "or --failed"),
        (["absent.csv"], "absent.csv"),
    ],
)
def test_a_wrong_tell_names_its_cause_and_loses_nothing(words, cause):
    begun()
    assert cli("tell", "run", 1, "f=1", "g=-1")[0] == 0
    code, reply = cli_json("tell", "run", *words)
    assert code == 2 and cause in reply["message"]
    assert [each["id"] for each in cli_json("ask", "run", "--pending")[1]["trials"]] == [2, 3]
    assert cli_json("status", "run")[1]["objective"] == 1


@pytest.mark.parametrize(
    ("separator", "mark", "encoding"),
    [(",", ".", "utf-8"), (";", ",", "utf-8-sig"), ("\t", ".", "utf-16")],
)
def test_the_table_comes_back_partly_filled_as_a_spreadsheet_saves_it(separator, mark, encoding):
    rows = list(
        csv.DictReader(io.StringIO(cli("ask", write("s.toml", STUDY), "--out", "run", "-n", 3)[1]))
    )

    def told():
        with open("told.csv", "w", newline="", encoding=encoding) as file:
            (writer := csv.DictWriter(file, rows[0], delimiter=separator)).writeheader()
            writer.writerows(
                {k: v.replace(".", mark) for k, v in row.items()} for row in rows[::-1]
            )
        return cli_json("tell", "run", "told.csv")[1]

    rows[0] |= {"y.f": "1.25", "y.g": "-0.5"}
    rows[2]["status"] = "Failed"
    assert [told()[key] for key in ("told", "objective", "failed")] == [2, 1.25, 1]
    rows[1] |= {"y.f": "1.125", "y.g": "0"}
    assert [(reply := told())["told"], reply["objective"]] == [1, 1.125]
    rows[0]["y.f"] = "0.5"
    assert "trial 1 has been told already" in told()["message"]


def test_a_later_ask_changes_a_limit_and_the_trials_that_are_out_still_count():
    begun()
    cli("tell", "run", 1, "f=1", "g=0.1")
    assert not cli_json("status", "run")[1]["success"]
    assert cli("ask", "run", "--set", "seed=2")[0] == 2
    settings = ["--set", "constraints.g.max=0.2", "--set", "variables.x.bounds=[0, 0.55]"]
    assert cli_json("ask", "run", *settings)[1]["trials"][0]["x"]["x"] <= 0.55
    assert cli_json("status", "run")[1]["objective"] == 1
    assert cli_json("tell", "run", 2, "f=0", "g=0")[1]["objective"] == 1  # its x is 0.65
    assert cli_json("tell", "run", 3, "f=0.5", "g=0")[1]["objective"] == 0.5


def test_no_two_trials_that_are_out_are_twins():
    run = shutil.copytree(FIXTURES / "format-2/external/run", "run")
    first, second = (trial.x for trial in Optimizer.open(run).ask(2))
    assert abs(first["x"] - second["x"]) + abs(first["y"] - second["y"]) > 1e-6


def test_the_other_commands_work_on_it_and_run_points_to_ask():
    for trial in begun()[:2]:
        cli("tell", "run", trial["id"], *(f"{k}={v}" for k, v in model(trial["x"]).items()))
    assert cli_json("status", "run")[1]["status"] == "waiting"
    assert len(exported("run")) == 2 and cli("report", "run")[0] == cli("show", "run", 1)[0] == 0
    for words in (["run", "study.toml"], ["resume", "run"], ["check", "study.toml"]):
        code, reply = cli_json(*words, "--backend", "serial")
        assert code == 2 and "mfray ask" in reply["message"]
    assert "Go on with mfray ask run" in cli_json("ask", "study.toml", "--out", "run")[1]["message"]


@pytest.mark.processes
def test_what_it_cannot_serve_is_refused_by_its_key():
    with pytest.raises(InputError, match=r"simulators\.model\.gradients"):
        Optimizer(external(gradients=True))
    with pytest.raises(InputError, match=r"budget: missing\. Under noise"):
        Optimizer(external(noisy=True))
    with pytest.raises(InputError, match="Use mfray resume"):
        Optimizer.open(optimize(problem_of(lambda x: x["x"]), {"evaluations": 1}).run)


@pytest.mark.slow
@pytest.mark.processes
def test_tells_at_once_all_count_and_asks_at_once_differ():
    trials = begun(4)
    with ThreadPoolExecutor(6) as pool:
        tells = [
            pool.submit(installed, "tell", "run", t["id"], f"f={t['id']}", "g=0") for t in trials
        ]
        asks = [pool.submit(installed, "ask", "run") for _ in range(2)]
    assert [each.result()[0] for each in tells + asks] == [0] * 6
    assert sorted(float(row["y.f"]) for row in exported("run")) == [1, 2, 3, 4]
    assert sorted(each.result()[1]["trials"][0]["id"] for each in asks) == [5, 6]


@pytest.mark.processes
def test_asking_does_not_import_ray():
    begun()
    done = subprocess.run(
        [
            Path(MFRAY[0]).with_name("python"),
            "-X",
            "importtime",
            "-m",
            "mfray",
            "ask",
            "run",
            "--json",
        ],
        capture_output=True,
        text=True,
    )
    assert (
        json.loads(done.stdout)["trials"]
        and " numpy\n" in done.stderr
        and " ray\n" not in done.stderr
    )


def test_an_abandoned_trial_leaves_its_place_in_the_budget_free():
    optimizer = Optimizer(problem_of(model, ["f", "g"]), {"evaluations": 1}, seed=1)
    optimizer.abandon(optimizer.ask()[0].id)
    assert len(optimizer.ask()) == 1 and optimizer.ask() == []
