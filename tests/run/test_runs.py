"""Run folders, and the commands that read and continue them."""

import json
import shutil
import sqlite3
from pathlib import Path

import pytest
from helpers import cli, cli_json, exported, installed, optimize, problem_of, write

import mfray
from mfray.storage.database import FORMAT_VERSION

STUDY = """
variables.x = { bounds = [0, 1], start = 0.9 }
objective.minimize = "f"
constraints.g.min = 0.25
simulators.model = { function = "model.py:run", outputs = ["f", "g", "extra"], costs = [2] }
budget.evaluations = 10
"""
SERIAL = ("--backend", "serial")


@pytest.fixture
def result():
    write("project/study.toml", STUDY)
    write("project/model.py", "def run(x): return x['x'] ** 2, x['x'], 7")
    code, result = cli_json("run", "project/study.toml", *SERIAL)
    assert code == 0
    return result


@pytest.mark.processes
def test_run_status_and_the_result_file_agree(result):
    assert result["run"] == "runs/study-001"
    assert cli_json("status", result["run"]) == (0, result)
    assert json.loads(Path(result["run"], "result.json").read_text()) == result
    assert mfray.open_run(result["run"]).as_json() == result
    assert result["simulators"] == {"model": [{"fidelity": None, "evaluations": 10, "cost": 20}]}
    assert result["outputs"] == {"f": result["objective"], "g": result["x"]["x"], "extra": 7}
    assert result["constraints"]["g"]["margin"] == pytest.approx(result["x"]["x"] - 0.25)
    assert all(word in cli("status", result["run"])[1] for word in ("margin", ">= 0.25", "100%"))


@pytest.mark.processes
def test_the_drawn_seed_repeats_the_run(result):
    again = cli_json("run", "project/study.toml", *SERIAL, "--seed", result["seed"])[1]
    assert again["run"] == "runs/study-002"
    assert [r["x.x"] for r in exported(again["run"])] == [r["x.x"] for r in exported(result["run"])]


@pytest.mark.processes
def test_export(result):
    rows = exported(result["run"])
    assert " ".join(rows[0]) == (
        "evaluation point simulator fidelity seed status cost seconds started finished node "
        "x.x y.f y.g y.extra"
    )
    assert all(float(row["y.f"]) == float(row["x.x"]) ** 2 for row in rows)
    assert all(row["started"] < row["finished"] and int(row["seed"]) < 2**31 for row in rows)
    assert len(cli_json("export", result["run"])[1]["evaluations"]) == len(rows) == 10


@pytest.mark.processes
@pytest.mark.parametrize(
    "flags",
    [
        ["--set", "variables.x.step=0.5"],
        ["--set", "simulators.model.costs=[1]"],
        ["--set", "variables.y={fixed=1}"],
        ["--seed", "2147483648"],
    ],
)
def test_resume_refuses_a_change_of_the_problem(result, flags):
    code, refusal = cli_json("resume", result["run"], *SERIAL, *flags)
    assert code == 2
    assert "needs a new run" in refusal["message"]
    assert cli_json("status", result["run"])[1] == result


@pytest.mark.processes
def test_resume_keeps_its_changes_and_can_work_in_a_copy(result):
    changes = ["--set", "budget.evaluations=13", "--set", "simulators.model.timeout=9"]
    copy = cli_json("resume", result["run"], *SERIAL, *changes, "--out", "copy")[1]
    assert copy["evaluations"] == 13
    assert mfray.open_run(result["run"]).evaluations == 10
    assert cli_json("resume", "copy", *SERIAL)[1]["message"] == "Evaluation budget of 13 reached."


@pytest.mark.processes
def test_a_project_can_move_with_its_runs(result):
    Path("moved").mkdir()
    for name in ("project", "runs"):
        shutil.move(name, "moved")
    more = cli_json("resume", "moved/runs/study-001", *SERIAL, "--set", "budget.evaluations=12")[1]
    assert more["evaluations"] == 12
    assert more["failed"] == 0


@pytest.mark.processes
def test_nothing_is_overwritten(result):
    for out, words in [(result["run"], "mfray resume"), ("project", "not empty")]:
        code, refusal = cli_json("run", "project/study.toml", "--out", out)
        assert code == 2
        assert words in refusal["message"]


@pytest.mark.parametrize(
    "words",
    [["status", "nowhere"], ["export", "."], ["rnu"], ["run"], ["run", "a", "--workers", "two"]],
)
def test_wrong_commands_exit_with_2(words):
    code, answer = cli_json(*words)
    assert code == 2
    assert sorted(answer) == ["message", "status"]


@pytest.mark.processes
def test_a_damaged_or_newer_journal_is_refused(result):
    journal = Path(result["run"], "journal.sqlite")
    connection = sqlite3.connect(journal)
    connection.execute(f"PRAGMA user_version = {FORMAT_VERSION + 1}")
    connection.close()
    assert "Upgrade mfray" in cli_json("status", result["run"])[1]["message"]
    journal.write_text("not a database" * 100)
    assert cli_json("status", result["run"])[0] == 2


@pytest.mark.processes
def test_a_lambda_must_be_given_again_in_another_process():
    problem = problem_of(lambda x: x["x"] + x["y"])
    first = optimize(problem, {"evaluations": 3})
    code, refusal = installed("resume", first.run)
    assert code == 2
    assert "problem=problem" in refusal["message"]
    shutil.copytree(first.run, "elsewhere")
    more = mfray.resume("elsewhere", {"evaluations": 5}, problem=problem, backend="serial")
    assert more.evaluations == 5


@pytest.mark.processes
def test_a_resume_that_is_refused_late_changes_nothing(result):
    changes = ["--set", "budget.evaluations=99", "--address", "ray://head"]
    assert cli_json("resume", result["run"], *changes)[0] == 2
    assert cli_json("status", result["run"])[1] == result
    assert cli_json("resume", result["run"], *SERIAL)[1]["evaluations"] == 10


@pytest.mark.processes
def test_a_stored_result_that_lacks_newer_fields_is_rebuilt(result):
    connection = sqlite3.connect(Path(result["run"], "journal.sqlite"))
    with connection:
        connection.execute(
            "UPDATE meta SET value = json_remove(value, '$.notes') WHERE key = 'result'"
        )
    connection.close()
    assert cli_json("status", result["run"])[1] == result


@pytest.mark.processes
def test_no_value_is_missing_above_infinity():
    result = optimize(problem_of(lambda x: 1e30, missing_above=float("inf")), {"evaluations": 1})
    assert mfray.open_run(result.run).objective == 1e30
