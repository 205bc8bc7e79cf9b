"""Each stored run of each format opens whole, gives a report, and goes on."""

import json
import re
import shutil
from pathlib import Path

import pytest
import stored_runs
from helpers import FIXTURES, cli, cli_json
from mixed_studies import fmus, shortcuts

from mfray.methods.options import METHODS
from mfray.storage.database import FORMAT_VERSION

pytestmark = pytest.mark.processes
RUNS = [(folder.parent.name, folder.name) for folder in sorted(FIXTURES.glob("format-*/*"))]
RUNS = [run for run in RUNS if run[1] != "labels"]  # test_migrations.py does all this for those


def test_each_format_has_a_run_of_each_method():
    for version in range(1, FORMAT_VERSION + 1):
        stored = {folder.name for folder in FIXTURES.glob(f"format-{version}/*")}
        assert stored >= set(METHODS) - ({"sweep"} if version == 1 else set())


@pytest.mark.slow
@pytest.mark.parametrize(("version", "name"), RUNS)
def test_it_opens_reports_and_goes_on(version, name, monkeypatch):
    shutil.copytree(FIXTURES / version / name, "old")
    monkeypatch.chdir("old")
    saved = Path("status.json" if name == "killed" else "run/result.json")
    expected, rows = json.loads(saved.read_text()), Path("export.csv").read_text()
    if name == "queued":
        del expected["jobs"]  # its job has ended since
    status = cli_json("status", "run")[1]
    assert {key: status[key] for key in expected} == expected | {"run": "run"}
    assert cli("export", "run")[1] == rows
    with shortcuts.presenting(in_full=name not in METHODS and version != "format-3"):
        assert cli("report", "run")[0] == 0 and "</html>" in Path("run/report.html").read_text()

    if name == "external":
        (trial,) = cli_json("ask", "run", "--pending")[1]["trials"]
        assert cli("tell", "run", trial["id"], "f=1", "g=0")[0] == 0
        assert cli_json("ask", "run")[1]["trials"][0]["id"] == expected["evaluations"] + 1
    elif name != "queued":  # whose job tests/queues collects
        resume(name, expected)
    now = cli("export", "run")[1]
    if name == "fmu":  # which has been built anew, so that each row gains its version
        now = re.sub(r",(version|1)$", "", now, flags=re.MULTILINE)
    assert now.startswith(rows)


def resume(name, before):
    if name == "fmu":
        if not fmus.CAN_BUILD:
            pytest.skip("FMPy and a C compiler must be installed")
        stored_runs.build_fmu()
    total = before["evaluations"] + (20 if "noise" in name else 6 if name == "sweep" else 10)
    words = ["--backend", "serial", "--set", f"budget.evaluations={total}"]
    more = cli_json("resume", "run", *words)[1]
    assert more["pilot_cost"] == before["pilot_cost"]
    if "noise" in name:
        assert more["evaluations"] > before["evaluations"]
        return
    assert more["evaluations"] == total
    if before["success"] and name not in ("chance", "front"):  # which estimate, or trade off
        assert more["objective"] <= before["objective"]
