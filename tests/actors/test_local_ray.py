"""The Ray that the installed command starts for itself."""

import os
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from helpers import MFRAY, is_alive, lines_in, until, write

pytestmark = pytest.mark.ray
STUDY = """
seed = 1
variables.x = { bounds = [0, 1], start = 0.5 }
objective.minimize = "f"
budget.evaluations = 1
method = { name = "mads", search = "none" }  # it is quick to start
simulators.model = { command = "sh solver.sh {here} {x}", outputs = ["f"], grace = 60 }
"""


@pytest.mark.slow
def test_simulators_get_their_grace_when_mfray_is_killed():
    write("study.toml", STUDY)
    write(
        "solver.sh",
        """
        trap 'sleep 1; echo returned >> $1/licence; exit' TERM
        echo taken >> $1/licence
        sleep 600 & wait
        """,
    )
    with subprocess.Popen([*MFRAY, "run", "study.toml", "--workers", "1", "--quiet"]) as run:
        try:
            until(lambda: lines_in("licence"), 200)
            started = psutil.Process(run.pid).children(recursive=True)
        finally:
            run.kill()
    until(lambda: not any(map(is_alive, started)), 50)  # sooner than the grace would end
    assert lines_in("licence") == ["taken", "returned"]


@pytest.mark.slow
def test_a_run_under_uv_run():
    """Ray looks for `uv run` among the command lines of its parents."""
    write("study.toml", STUDY)
    write("solver.sh", "echo $2")
    write("run", "import subprocess, sys\nsys.exit(subprocess.call(sys.argv[1:]))")
    write("bin/uv", "#!/bin/sh\nexit 1").chmod(0o755)  # for a worker that Ray would start with it
    path = f"{Path('bin').absolute()}{os.pathsep}{os.environ['PATH']}"
    uv = Path("uv").absolute()
    uv.symlink_to(sys.executable)
    command = [uv, "run", *MFRAY, "run", "study.toml", "--workers", "1", "--quiet"]
    subprocess.run(command, env=os.environ | {"PATH": path}, check=True, timeout=200)
