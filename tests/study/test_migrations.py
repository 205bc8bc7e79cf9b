"""Runs from the releases in which an output such as u[17] could be a plain name."""

import json
import shutil
from pathlib import Path

import pytest
from helpers import FIXTURES, cli, cli_json, exported, optimize, problem_of

import mfray
from mfray.storage.folder import RunFolder

pytestmark = pytest.mark.processes
SERIAL = ["--backend", "serial"]
# By version, the labels in each study file. Those of a simulator without outputs are left.
LABELS = {
    1: ["f[2]", "u[17]", "g[1]", "g[2]"],
    2: ["u[17]", "g[1]", "g[2]", "named[7]", "lone[0]", "lone1[1]"],
}


@pytest.fixture(params=[1, 2])
def version(request):
    shutil.copytree(FIXTURES / f"format-{request.param}/labels", "old")
    return request.param


def test_they_open_whole(version):
    expected = json.loads(Path("old/run/result.json").read_text())
    status = cli_json("status", "old/run")[1]
    assert {key: status[key] for key in expected} == expected | {"run": "old/run"}
    assert cli("export", "old/run")[1] == Path("old/export.csv").read_text()
    assert {*LABELS[version]} <= cli_json("explain", "old/run")[1]["fit"].keys()
    assert cli("report", "old/run")[0] == 0 and "u[17]" in Path("old/run/report.html").read_text()


def test_they_resume_twice_with_simulators_that_answer_by_name(version):
    before = json.loads(Path("old/run/result.json").read_text())
    for more in (6, 12):  # the second finds the study as the first has stored it
        budget = f"budget.evaluations={before['evaluations'] + more}"
        result = cli_json("resume", "old/run", *SERIAL, "--set", budget)[1]
        assert result["evaluations"] == before["evaluations"] + more and not result["failed"]
        assert result["outputs"].keys() == before["outputs"].keys()
        assert result["objective"] <= before["objective"]
    assert cli("export", "old/run")[1].startswith(Path("old/export.csv").read_text())
    new = [row for row in exported("old/run")[before["evaluations"] :] if row["y.u[17]"]]
    assert new and all(float(row["y.u[17]"]) == 17 * float(row["x.x"]) for row in new)


def test_an_upgraded_study_file_starts_warm_from_them(version):
    lines = Path("old/study.toml").read_text().splitlines()
    for at, line in enumerate(lines):
        for label in LABELS[version] if line.startswith("outputs") else ():
            lines[at] = lines[at].replace(f'"{label}"', f"\"'{label}'\"")
    lines = [line for line in lines if not line.startswith("vectors")]
    lines += ["outputs = [\"'w[1]'\", \"'w[2]'\"]"] if version == 2 else []
    Path("old/study.toml").write_text("\n".join(lines))
    words = ["--warm-start", "old/run", "--set", "budget.evaluations=6", *SERIAL]
    result = cli_json("run", "old/study.toml", *words)[1]
    assert result["objective"] <= mfray.open_run("old/run").objective
    assert not [note for note in result["notes"] if "Warm start" in note]


def test_a_vector_of_today_stays_one_and_a_later_version_is_refused():
    run = optimize(problem_of(lambda x: [1, 2, 3], ["f", "u[2]"]), {"evaluations": 2}).run
    assert [*exported(run)[0]][-3:] == ["y.f", "y.u[0]", "y.u[1]"]
    with (folder := RunFolder.existing(run)).live(), folder.writing() as journal:
        journal.put("study", journal.get("study") | {"version": 99})
        journal.commit()
    code, reply = cli_json("export", run)
    assert code == 2 and "a newer release of mfray" in reply["message"]
