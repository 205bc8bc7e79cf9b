"""Why an ask gives fewer trials, and giving a trial up."""

import csv
import io

import pytest
from helpers import cli, cli_json, problem_of, write

from mfray import Optimizer

STUDY = """
seed = 1
variables = { x = { bounds = [0, 1], start = 0.5 }, y = { bounds = [0, 1], start = 0.5 } }
objective.minimize = "f"
simulators.lab = { external = true, outputs = ["f"], max_parallel = 2 }
"""


def ask(*words):
    reply = cli_json("ask", *words)[1]
    return [each["id"] for each in reply["trials"]], reply.get("message", "")


def begin(*words):
    return ask(write("study.toml", STUDY), "--out", "run", *words)


def test_max_parallel_is_named_as_the_cause():
    ids, message = begin("-n", 6)
    assert ids == [1, 2]
    assert "2 of 6" in message and "lab has max_parallel = 2" in message
    ids, message = ask("run")
    assert ids == [] and "max_parallel = 2" in message
    assert ask("run", "--set", "simulators.lab.max_parallel=3") == ([3], "")


def test_the_budget_is_named_as_the_cause():
    ids, message = begin("-n", 2, "--set", "budget.evaluations=1")
    assert ids == [1] and "budget" in message and "max_parallel" not in message


def test_a_grid_that_has_run_out_is_named_as_the_cause():
    grid = {"x": {"values": [1, 2, 3]}}
    optimizer = Optimizer(problem_of(None, ["f"], external=True).replace(variables=grid), seed=1)
    assert len(optimizer.ask(5)) == 3
    assert "Every allowed point" in optimizer.why_fewer


def test_asking_for_more_than_the_limit_does_not_change_the_search():
    def asked(count):
        optimizer = Optimizer(problem_of(None, ["f"], external=True, max_parallel=2), seed=1)
        found = []
        for _ in range(4):
            for trial in optimizer.ask(count):
                optimizer.tell(trial.id, (trial.x["x"] - 0.3) ** 2 + (trial.x["y"] - 0.6) ** 2)
                found.append(trial.x)
        return found

    assert asked(6) == asked(2)


def test_a_trial_is_given_up_from_the_command_line():
    begin("-n", 2, "--set", "budget.evaluations=2")
    reply = cli_json("tell", "run", 1, "--abandon")[1]
    assert (reply["abandoned"], reply["told"], reply["failed"], reply["cost"]) == ([1], 0, 0, 0)
    assert ask("run", "--pending")[0] == [2]
    assert ask("run") == ([3], "")
    assert "has been abandoned" in cli_json("tell", "run", 1, "f=1")[1]["message"]


@pytest.mark.parametrize("words", [["f=1"], ["--failed"]])
def test_a_trial_is_not_both_given_up_and_told(words):
    begin()
    code, reply = cli_json("tell", "run", 1, *words, "--abandon")
    assert code == 2 and "--abandon takes only" in reply["message"]
    assert ask("run", "--pending")[0] == [1]


def test_a_trial_is_given_up_in_a_table():
    begin("-n", 2)
    rows = list(csv.DictReader(io.StringIO(cli("ask", "run", "--pending")[1])))

    def tell(*changes):
        lines = [rows[0], *((row | new).values() for row, new in zip(rows, changes, strict=True))]
        return cli_json("tell", "run", write("t.csv", "\n".join(map(",".join, lines))))[1]

    assert "it has outputs" in tell({"status": "abandoned", "y.f": "1"}, {})["message"]
    reply = tell({"status": "Abandoned"}, {"y.f": "2"})
    assert (reply["abandoned"], reply["told"], reply["objective"]) == ([1], 1, 2)
    assert tell({"status": "Abandoned"}, {"y.f": "2"})["told"] == 0


def test_an_announced_point_is_not_asked_for():
    problem = problem_of(None, ["f"], external=True)
    (first,) = Optimizer(problem, seed=1).ask()
    optimizer = Optimizer(problem, seed=1)
    own = optimizer.announce(first.x)
    assert optimizer.announce(first.x) is None
    assert first.x not in [each.x for each in optimizer.ask(3)]
    optimizer.tell(own.id, 1.5)
    assert optimizer.result().x == first.x
