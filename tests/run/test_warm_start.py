"""What a warm start saves, and that its wrong rows do no harm."""

import csv
import math
from pathlib import Path

import numpy as np
import pytest
from helpers import cli, cli_json, exported, optimize, problem_of, rows_of, write

import mfray
from mfray.backends.simulated import SimulatedBackend
from mfray.engine.metadata import RunMetadata
from mfray.run.warm_start import read
from mfray.solver.loop import Solver, optimise
from mfray.storage.folder import RunFolder
from mfray.storage.journal import Journal

NAMES, CENTRE = "abcd", np.array([0.2, 0.7, 0.4, 0.8])
OPTIMUM = 1.04  # at d = 0.7
DETERMINISTIC = ["auto", "mads", "nomad", "trust-region"]


def valley(x, fidelity=None):
    gaps = np.array([x[name] for name in NAMES]) - CENTRE
    error = 0.2 * x["a"] if fidelity == "coarse" else 0
    return 1 + float(gaps**2 @ [1, 2, 3, 4] + gaps[0] ** 4) + error, x["d"] - 0.7


def valley_problem(function=valley, **simulator):
    variables = {name: mfray.Real(0, 1, start=0.95) for name in NAMES}
    return problem_of(function, ["f", "g"], variables, {"g": {"max": 0}}, **simulator)


def table(rows, header="abcdfg"):
    with open("earlier.csv", "w", newline="") as file:
        csv.writer(file).writerows([header, *rows])
    return "earlier.csv"


def samples(count=50, fidelity=None, seed=0):
    places = np.random.default_rng(seed).random((count, 4)).tolist()
    return [[*each, *valley(dict(zip(NAMES, each, strict=True)), fidelity)] for each in places]


def simulate(problem, budget, warm_start=None, workers=1, **keys):
    study = mfray.Study(problem=problem, budget=budget, seed=1, **keys)
    with Journal.blank() as journal:
        if warm_start:
            read(warm_start, study).enter(journal)
        solver = Solver(
            study, journal, SimulatedBackend(problem, workers, 0, 1), lambda _: False, ""
        )
        return solver.run(optimise), solver.evaluator.history


def to_target(method, warm_start=None):
    budget = {"evaluations": 300, "target": OPTIMUM + 0.01}
    result, _ = simulate(valley_problem(), budget, method=method, warm_start=warm_start)
    assert result.status == "target"
    assert (result.objective, result.outputs["g"]) == valley(result.x)
    return result


@pytest.mark.slow
@pytest.mark.clock
@pytest.mark.parametrize("method", DETERMINISTIC)
def test_a_warm_run_needs_fewer_evaluations_even_if_some_rows_lie(method):
    cold, tables = to_target(method).evaluations, [samples(seed=seed) for seed in range(5)]
    assert np.median([to_target(method, table(rows)).evaluations for rows in tables]) < cold / 2
    lies = [[0.9, 0.1, 0.9, 0.1, -5, -0.6], [*CENTRE, 1, -1]]  # too good; falsely feasible
    results = [to_target(method, table(rows + lies)) for rows in tables]
    assert np.median([result.evaluations for result in results]) < cold * 0.7
    assert all("differ at 2 of" in result.notes[-1] for result in results)


@pytest.mark.clock
def test_the_rows_train_models_beyond_giving_a_start():
    best = min((row for row in samples() if row[5] <= 0), key=lambda row: row[4])
    alone = to_target("mads", table([best])).evaluations
    assert to_target("mads", table(samples())).evaluations < 0.7 * alone


@pytest.mark.clock
def test_a_stale_table_is_given_up_soon():
    result = to_target("mads", table([[*row[:4], row[4] - 3, row[5]] for row in samples()]))
    assert "differ at 3 of the 3 points" in result.notes[-1]
    assert "not used for models" in result.notes[-1]


@pytest.mark.clock
@pytest.mark.parametrize("method", DETERMINISTIC)
def test_a_row_is_no_answer_until_the_run_has_evaluated_it(method, policy):
    result, history = simulate(
        valley_problem(fidelities=["coarse", "fine"]),
        {"evaluations": 1, "target": 0},
        method=method,
        interruption=policy,
        warm_start=table([*samples(), [*CENTRE, -5, -1]]),
    )
    assert result.status == "budget"
    assert result.success is False
    assert result.objective == 1
    assert result.evaluations == 1
    assert result.points == 1
    assert history.points_completed == 1


@pytest.mark.clock
def test_rows_that_now_crash_do_not_end_the_run():
    problem = valley_problem(lambda x: valley(x) if x["a"] > 0.1 else math.sqrt(-1))
    crashed = [[0.01, 0.1 * index, 0.5, 0.5, 0, -1] for index in range(4)]
    warm_start = table(crashed + samples())
    result, _ = simulate(
        problem, {"evaluations": 40}, max_initial_failures=2, warm_start=warm_start
    )
    assert result.status == "budget"
    assert result.failed >= 4
    assert result.objective < OPTIMUM + 0.01


@pytest.mark.clock
@pytest.mark.parametrize("outputs", [[OPTIMUM, ""], ["", ""]], ids=["no constraint", "bare"])
def test_a_row_with_missing_outputs_is_tried(outputs):
    warm_start = table([*samples(), [0.2, 0.7, 0.4, 0.7, *outputs]])
    assert to_target("mads", warm_start).evaluations == 2 + 1  # and a look for noise


@pytest.mark.slow
@pytest.mark.clock
def test_on_a_grid_rows_spare_evaluations_and_a_wrong_one_hides_nothing(method):
    def height(x):
        return abs(x["i"] - 4) + abs(x["j"] - 6)

    problem = problem_of(height, variables={name: mfray.Integer(0, 9, start=0) for name in "ij"})
    rows = [[i, j, height({"i": i, "j": j}) or 50] for i in range(10) for j in range(10)]
    options = {"name": method} | ({"restart": False} if method in ("auto", "mads") else {})
    cold, warm = (
        simulate(problem, {"evaluations": 100}, method=options, warm_start=source)[0]
        for source in (None, table(rows, "ijf"))
    )
    assert warm.x == {"i": 4, "j": 6}
    assert warm.status == "converged"
    assert warm.evaluations < cold.evaluations


@pytest.mark.clock
@pytest.mark.parametrize("is_stale", [False, True])
def test_the_adaptive_policy_learns_a_cheap_fidelity_from_rows_that_it_has_checked(is_stale):
    coarse = [[*row[:4], row[4] + is_stale, row[5], "coarse"] for row in samples(20, "coarse")]
    warm_start = table(coarse + [[*row, "fine"] for row in samples(20)], [*"abcdfg", "fidelity"])
    problem = valley_problem(fidelities=["coarse", "fine"], costs=[0.2, 1])
    result, _ = simulate(problem, {"cost": 2.7}, warm_start=warm_start)
    exact = [each["exact"] for each in result.policy["fidelities"]]
    assert exact == [[] if is_stale else ["g"]]


STUDY = """
    variables.x = { bounds = [0, 1], start = 0.9 }
    variables.y = { bounds = [0, 1], start = 0.9 }
    variables.load = { fixed = 1.0 }
    objective.minimize = "f"
    constraints.g.max = 0.5
    budget.evaluations = 60
    [simulators.model]
    function = "model.py:run"
    outputs = ["f", "g"]
    fidelities = [8, 32]
    costs = [0.1, 1]
"""


def run(*flags, command="run"):
    model = "(x['x'] - 0.3) ** 2 + (x['y'] - 0.6) ** 2 + x['load'] + 0.01 / fidelity, x['y']"
    write("model.py", f"def run(x, fidelity): return {model}")
    code, result = cli_json(command, write("study.toml", STUDY), "--backend", "serial", *flags)
    assert code == 0, result
    return result


def prior_points_of(path):
    with RunFolder(path).reading() as journal:
        return RunMetadata(journal).prior_points()


@pytest.mark.processes
def test_a_run_and_its_export_give_the_same_start_which_costs_nothing():
    first = run("--seed", 1)
    Path("export.csv").write_text(cli("export", first["run"])[1])
    flags = ["--set", "budget.evaluations=1", "--warm-start"]
    results = [run(*flags, source) for source in (first["run"], "export.csv")]
    for result in results:
        assert result["x"] == first["x"]
        assert result["objective"] == first["objective"]
        assert result["evaluations"] == 1
        assert result["cost"] == 1
        assert len(rows_of(result["run"])) == 1
        assert result["notes"] == []
    handed_on = run(*flags, results[0]["run"])
    assert prior_points_of(results[0]["run"]) == prior_points_of(results[1]["run"])
    assert prior_points_of(results[0]["run"]) == prior_points_of(handed_on["run"])


@pytest.mark.slow
@pytest.mark.processes
@pytest.mark.parametrize(
    ("change", "words", "optimum"),
    [
        ("variables.x.bounds=[0.4, 1]", "outside the bounds of x", (0.4, 0.5)),
        ("constraints.g.max=0.7", "", (0.3, 0.6)),
        ("simulators.model.fidelities=[8, 64]", "Fidelity 32 stands in", (0.3, 0.5)),
        ("variables.load.fixed=2.0", "this study's fixed values", (0.3, 0.5)),
    ],
)
def test_a_run_of_a_changed_study(change, words, optimum):
    first = run("--seed", 1, "--set", "interruption.policy=off")
    result = run("--seed", 2, "--set", change, "--warm-start", first["run"])
    assert words in "".join(result["notes"])
    assert bool(words) == bool(result["notes"])
    assert (result["x"]["x"], result["x"]["y"]) == pytest.approx(optimum, abs=0.02)


@pytest.mark.processes
def test_an_earlier_pilot_is_not_paid_again():
    flags = ["--set", "interruption.policy=hierarchical", "--set", "interruption.samples=10"]
    pilot = run(*flags, "--seed", 1, command="pilot")
    result = run(*flags, "--seed", 1, "--warm-start", pilot["run"])
    pilot_results = []
    for each in (pilot, result):
        with RunFolder(each["run"]).reading() as journal:
            pilot_results.append(RunMetadata(journal).state("findings").load())
    assert pilot_results[0] == pilot_results[1]
    assert result["pilot_cost"] == 0


@pytest.mark.slow
@pytest.mark.processes
@pytest.mark.parametrize("method", DETERMINISTIC)
def test_a_resume_moves_to_the_rows_and_takes_them_only_once(method):
    table(samples())  # this file names it, so it must not be new at the resume
    first = optimize(valley_problem(noisy=False), {"evaluations": 6}, method=method)
    for total in (20, 24):
        budget = mfray.Budget(evaluations=total)
        result = mfray.resume(
            first.run, budget=budget, backend="serial", warm_start=table(samples())
        )
        assert len(prior_points_of(first.run)) == 50
        assert result.evaluations == total
    assert result.objective < OPTIMUM + 0.01
    assert len({tuple(row[f"x.{name}"] for name in NAMES) for row in rows_of(result)}) == 24


@pytest.mark.clock
def test_chance_profits_and_wrong_rows_do_not_move_its_answer():
    def beam(x):
        return (x["x"] - 2) ** 2 / 10 + 3 * math.sin(x["y"]), x["load"] - x["x"]

    problem = mfray.Problem(
        variables={"x": mfray.Real(0, 10), "y": mfray.Real(0, 10)},
        uncertain={"load": {"distribution": "norm", "loc": 5}},
        minimize="f",
        constraints={"g": {"max": 0}},
        reliability=0.95,
        simulators={"model": mfray.Simulator(beam, outputs=["f", "g"])},
    )
    rng, names = np.random.default_rng(0), ["x", "y", "load"]
    places = np.column_stack([10 * rng.random((60, 2)), rng.normal(5, 1, 60)]).tolist()
    rows = [[*each, *beam(dict(zip(names, each, strict=True)))] for each in places]
    lies = [[9, 1, 5, -50, -4], [5.5, 4.7, 6.7, -1.77, -3], [3, 4.7, 7, -2.9, -1]]

    def miss(warm_start):
        result, _ = simulate(problem, {"evaluations": 10}, warm_start=warm_start)
        return math.dist(result.x.values(), (6.645, 1.5 * math.pi))

    assert miss(table(rows + lies, [*names, "f", "g"])) < 0.2 < miss(None)


def test_a_refused_warm_start_leaves_no_run():
    write("model.py", "def run(x): return 0, 0")
    flags = ["--backend", "serial", "--warm-start", table([[2, 2, 0, 0]], "xyfg")]
    code, reply = cli_json("run", write("study.toml", STUDY), *flags)
    assert code == 2
    assert Path("runs").exists() is False
    assert "1 outside the bounds of x (line 2)" in reply["message"]


@pytest.mark.processes
def test_names_and_choices_that_look_like_code_survive(method):
    choices = ["=1+1", "<script>", "'=1+1", "-2", 'a,b\n"c"', "plain"]
    problem = problem_of(
        lambda x: choices.index(x["=1+1"]) + x["<script>"],
        variables={"=1+1": mfray.Choice(choices, start="plain"), "<script>": mfray.Integer(0, 1)},
        noisy=False,
    )
    first = optimize(problem, {"evaluations": 20}, method=method)
    assert not any(
        cell.startswith(tuple("=+-@"))
        for row in exported(first.run)
        for cell in [*row, *row.values()]
    )
    Path("export.csv").write_text(cli("export", first.run)[1])
    second = optimize(problem, {"evaluations": 1}, method=method, warm_start="export.csv")
    assert second.x == {"=1+1": "=1+1", "<script>": 0}
    evaluated = [(row["x.=1+1"], row["x.<script>"]) for row in rows_of(first)]
    assert [prior_point.values for prior_point in prior_points_of(second.run)] == evaluated
