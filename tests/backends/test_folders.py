"""A study's files on other machines, and full disks."""

import json
import os
import subprocess
from pathlib import Path

import pytest
from cluster_kit import can_mount, with_own_disk
from helpers import MFRAY, problem_of, write

import mfray
from mfray.backends import transfer
from mfray.study.stored_study import named_files

STUDY = """
seed = 1
    [variables]
    x = { bounds = [0.0, 1.0], start = 0.5 }
    [objective]
    minimize = "f"
    [simulators.model]
    command = ["sh", "model.sh", "{x}"]
    outputs = ["f"]
    [budget]
    evaluations = 4
"""
needs_mounts = pytest.mark.skipif(not can_mount(), reason="this machine allows no mount namespace")


def copy_of(manifest, root):
    for batch in transfer.batches(manifest.files):
        transfer.write(root, batch, transfer.read(manifest.root, batch))
    return {str(path.relative_to(root)) for path in root.rglob("*") if path.is_file()}


def test_a_manifest_has_the_study_and_what_it_names_but_no_clutter(tmp_path, monkeypatch):
    monkeypatch.setattr(transfer, "_BATCH_BYTES", 7)
    here, copy = tmp_path / "study", tmp_path / "copy"
    wanted = {"study/run.sh", "study/.rc", "study/a/b.txt", "meshes/wing.msh", "study/.kept/deck"}
    for name in [*wanted, "study/.git/x", "study/runs/1/journal.sqlite", "meshes/other.txt"]:
        write(name, name * 3)
    (here / "run.sh").chmod(0o755)
    (here / "a" / "loop").symlink_to(here)
    problem = problem_of(["run.sh"], files=["../meshes/*.msh", ".kept"])
    named = named_files(mfray.Study(problem=problem, budget={"time": 1}, here=here))
    manifest = transfer.Manifest.of(here, named)
    assert copy_of(manifest, copy) == wanted
    assert all((copy / name).read_text() == name * 3 for name in wanted)
    assert os.access(copy / "study/run.sh", os.X_OK)

    assert manifest.is_in_place()
    os.utime(here / "run.sh", (0, 0))  # as an older version that lies on a node
    assert not manifest.is_in_place()

    monkeypatch.setattr(transfer, "MOST_FILES", 3)
    manifest = transfer.Manifest.of(here, named)
    assert not manifest.is_whole
    assert copy_of(manifest, tmp_path / "less") == wanted - {"study/.rc", "study/a/b.txt"}


@pytest.mark.slow
@pytest.mark.processes
@needs_mounts
@pytest.mark.parametrize("full", ["scratch", "journal"])
def test_a_full_disk_stops_the_run_resumably(full, tmp_path):
    """The simulator fills the disk at its third call. Then room is made."""
    (disk := tmp_path / "disk").mkdir()
    write("study.toml", STUDY.replace("evaluations = 4", "evaluations = 30"))
    model = f"""
        echo >> {tmp_path}/calls
        test $(wc -l < {tmp_path}/calls) = 3 && cat /dev/zero > {disk}/ballast
        echo "$1" > field && cat field
    """
    write("model.sh", model)
    out, scratch = (disk / "run", tmp_path) if full == "journal" else (tmp_path / "run", disk)
    script = f"""
        "$0" run study.toml --out {out} --backend serial --json > broken.json; echo $? > code
        rm {disk}/ballast; "$0" resume {out} --backend serial --json
    """
    command = [*with_own_disk(disk, "8m"), "sh", "-c", script, *MFRAY]
    environment = os.environ | {"TMPDIR": str(scratch)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    broken, result = json.loads(Path("broken.json").read_text()), json.loads(done.stdout)
    assert Path("code").read_text() == "3\n"
    assert "Traceback" not in done.stderr
    assert "full" in broken["message"]
    assert "mfray resume" in broken["message"]
    assert result["status"] == "budget"
    assert result["evaluations"] == 30
    assert result["failed"] == 0
