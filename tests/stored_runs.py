"""Makes the stored runs of the present format, each from the study in its folder.

    python tests/stored_runs.py NAME...

Those of a format that has been released must never be made again.
"""

import contextlib
import json
import shutil
import sqlite3
import sys
import tempfile
from pathlib import Path

from helpers import FIXTURES, cli, cli_json

from mfray.storage.database import FORMAT_VERSION

SERIAL = ("--backend", "serial", "--quiet")


def succeed(*words):
    code, output = cli(*words)
    assert code in (0, 1), output


def run(*flags):
    succeed("run", "study.toml", "--out", "run", "--set", "keep_folders=none", *SERIAL, *flags)


def resume(*settings):
    succeed("resume", "run", *SERIAL, *(word for each in settings for word in ("--set", each)))


@contextlib.contextmanager
def earlier(name, text, former):
    """A file of the study as it was before an edit."""
    now = Path(name).read_text()
    assert text in now
    Path(name).write_text(now.replace(text, former))
    yield
    Path(name).write_text(now)


def build_fmu():
    """Its library suits only this machine, so it is not stored."""
    import fmu_kit

    with tempfile.TemporaryDirectory() as folder:
        fmu_kit.pack("decay.fmu", 2, fmu_kit.compiled(2, Path(folder)))


def fmu():
    build_fmu()
    run()


def calibration():
    """A resume adds a measurement at a new time."""
    with earlier("scope.csv", "3,0.05\n", ""):
        run("--set", "budget.evaluations=4")
    resume("budget.evaluations=18")


def edited():
    with earlier("model.py", "1000", "900"):
        run("--set", "budget.evaluations=4")
    resume("budget.evaluations=8")


def steered():
    run("--warm-start", "earlier.csv", "--set", "budget.evaluations=12")
    resume("constraints.g.max=1.2", "variables.x.bounds=[-1, 2]", "budget.evaluations=24")


def external():
    """One trial is tested at another place, one fails, and one is still out."""
    trials = cli_json("ask", "study.toml", "--out", "run", "-n", "4")[1]["trials"]
    first, second, third, _ = (trial["id"] for trial in trials)
    succeed("tell", "run", first, "f=10.6", "g=-0.2")
    succeed("tell", "run", second, "x.x=0.5", "f=17", "g=1.5")
    succeed("tell", "run", third, "--failed")


RECIPES = {each.__name__: each for each in (fmu, calibration, edited, steered, external)}


def without_this_machine(name):
    with contextlib.closing(sqlite3.connect("run/journal.sqlite", isolation_level=None)) as journal:
        here = json.dumps([f"/projects/{name}", ".."])
        journal.execute("UPDATE meta SET value = ? WHERE key = 'here'", [here])
        journal.execute("UPDATE readings SET node = 'node-1' WHERE node != ''")
        journal.execute("VACUUM")
    for path in filter(Path.is_file, Path("run").rglob("*")):
        assert not any(each.encode() in path.read_bytes() for each in (str(Path.cwd()), sys.prefix))


def make(name):
    folder = FIXTURES / f"format-{FORMAT_VERSION}" / name
    assert not (folder / "run/jobs").exists(), "its job was left by a detach under a mock scheduler"
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        shutil.copytree(folder, ".", ignore=shutil.ignore_patterns("run"), dirs_exist_ok=True)
        RECIPES.get(name, run)()
        without_this_machine(name)
        shutil.rmtree(folder / "run", ignore_errors=True)
        shutil.copytree("run", folder / "run", ignore=shutil.ignore_patterns("chains"))
        (folder / "export.csv").write_text(cli("export", "run")[1])


if __name__ == "__main__":
    for each in sys.argv[1:]:
        make(each)
