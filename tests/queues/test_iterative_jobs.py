"""Restarts and followed solvers as batch jobs."""

import subprocess
from pathlib import Path

import pytest
from helpers import MFRAY, cli_json, exported, until, write
from iterative_kit import followed, restarted, solver, write_solver, write_study
from queue_kit import mock_site

pytestmark = pytest.mark.processes
SERIAL = ("--backend", "serial", "--quiet")
QUEUES = {"big": {"scheduler": "slurm", "poll": 0.2, "max_jobs": 1}}


def test_restart_files_go_through_jobs_and_outlast_a_kill(monkeypatch):
    write_solver()
    keys = solver(resources={"queue": "big"})
    write_study(keys, queues=QUEUES, budget={"cost": 2.45})
    with mock_site(monkeypatch) as site:
        site.set(holds=True)
        with subprocess.Popen([*MFRAY, "run", "study.toml", "--out", "run", *SERIAL]) as launch:
            try:
                until(lambda: site.states == ["waiting"])
                site.run(0)
                until(lambda: len(site.states) == 2)
            finally:
                launch.kill()
        site.run(1)
        site.set(holds=False)
        code, result = cli_json("resume", "run", *SERIAL)
    rows = exported("run")
    assert code == 0 and {row["status"] for row in rows} == {"ok"}
    assert [row["restarted_from"] for row in rows[:2]] == ["", "1"]
    assert result["objective"] in [float(r["y.f"]) for r in rows if r not in restarted(rows)]
    assert result["objective"] < float(rows[0]["y.f"])
    assert not [*Path("run/evaluations").rglob(".mfray-restart")]


def test_a_followed_job_that_is_given_up_is_cancelled(monkeypatch):
    """It hangs after its first report, at which it breaks an a-priori constraint."""
    write_solver(tolerance=1e-9)
    write("hangs", "")
    write_study(
        followed(resources={"queue": "big"}, fidelities=[16, "end"], costs=[0.3, 1]),
        variables={name: {"bounds": [0, 1], "start": 0.95} for name in "xy"},
        constraints={"g": {"max": 0, "a_priori": True}},
        queues=QUEUES,
        budget={"evaluations": 1},
    )
    with mock_site(monkeypatch) as site:
        cli_json("run", "study.toml", "--out", "run", *SERIAL)
        until(lambda: not site.under_way)
    rows = exported("run")
    assert [(row["fidelity"], row["status"]) for row in rows] == [
        ("16", "ok"),
        ("end", "cancelled"),
    ]
