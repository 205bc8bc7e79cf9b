"""Which evaluations' folders stay with a run."""

import os
import tempfile
from pathlib import Path

import pytest
from helpers import optimize, problem_of, rows_of

import mfray

pytestmark = pytest.mark.processes

SCRIPT = """echo "$0" > field; awk -v x="$0" 'BEGIN { if (x < 0.42) exit 1; print x ^ 2 }'"""


def kept_in(result):
    return {int(p.parent.name): float(p.read_text()) for p in Path(result.run).glob("*/*/field")}


@pytest.mark.parametrize("choice", ["best", "all", "none"])
def test_kept_folders(choice, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", tempfile.mkdtemp(dir=tmp_path))
    problem = problem_of(["sh", "-c", SCRIPT, "{x}"], variables={"x": mfray.Real(0, 1, start=0.55)})
    first = optimize(problem, {"evaluations": 2}, keep_folders=choice)
    result = mfray.resume(first.run, {"evaluations": 14}, backend="serial")
    assert result.failed
    assert result.objective < first.objective
    is_kept = {
        "best": lambda row: row["status"] == "failed" or row["x.x"] == result.x["x"],
        "all": lambda row: True,
        "none": lambda row: False,
    }[choice]
    assert kept_in(result) == {r["evaluation"]: r["x.x"] for r in rows_of(result) if is_kept(r)}
    assert os.listdir(tempfile.gettempdir()) == []


def test_the_best_point_keeps_a_folder_of_each_simulator():
    def simulator(output, formula):
        script = f"""echo "$0" > field; awk -v x="$0" 'BEGIN {{ print {formula} }}'"""
        command = ["sh", "-c", script, "{x}", "{fidelity}"]
        return mfray.Simulator(command, outputs=[output], fidelities=[1, 2], costs=[0.2, 1])

    problem = mfray.Problem(
        variables={"x": mfray.Real(0, 1, start=0.9)},
        minimize="f",
        constraints={"g": {"max": 0}},
        simulators={"mass": simulator("f", "x"), "stress": simulator("g", "0.4 - x")},
    )
    result = optimize(problem, {"evaluations": 20}, interruption="off")
    assert list(kept_in(result).values()) == [result.x["x"]] * 2
