"""A program written against release 1 keeps working. Additions to its surface are allowed.

Only public names are used here, so these tests pass against that release itself. Never change its
fixtures. To record a later one, run this file on a copy of them: it writes surface.json there.
"""

import contextlib
import csv
import inspect
import io
import json
import re
import shutil
import subprocess
import sys
import tempfile
from collections import defaultdict
from importlib.metadata import entry_points
from pathlib import Path

import pytest

import mfray

RELEASE = Path(__file__).parent / "fixtures/release-1"
STUDIES = ["auto", "mads", "nomad", "trust-region", "chance"]
SERIAL = ["--backend", "serial", "--quiet"]


def command(*words, exit_code=0):
    """The standard output of the `mfray` program, run in this process."""
    main = entry_points(group="console_scripts")["mfray"].load()
    with contextlib.redirect_stdout(io.StringIO()) as output:
        try:
            code = main(list(words))
        except SystemExit as ending:  # after --help
            code = ending.code
    assert code == exit_code, output.getvalue()
    return output.getvalue()


def python(*words, cwd):
    done = subprocess.run([sys.executable, *words], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def python_surface():
    """Each function's parameters, with the positions of those that have one, or model's fields."""
    surface = {}
    for name in mfray.__all__:
        thing = getattr(mfray, name)
        if hasattr(thing, "model_fields"):
            surface[name] = set(thing.model_fields)
        else:
            parameters = list(inspect.signature(thing).parameters.values())
            surface[name] = {p.name for p in parameters if p.kind != p.POSITIONAL_ONLY} | {
                f"{position}: {p.name}"
                for position, p in enumerate(parameters)
                if p.kind <= p.POSITIONAL_OR_KEYWORD
            }
    return surface


def flags(*words):
    return set(re.findall(r"\[(--[\w-]+)", command(*words, "--help")))


def command_surface():
    names = re.findall(r"^    (\w+) ", command("--help"), re.MULTILINE)
    return {"mfray": flags()} | {name: flags(name) for name in names}


def key_paths(value, above=""):
    """The keys of a JSON value at any depth, as in `failures[].error`."""
    if isinstance(value, list):
        for item in value:
            yield from key_paths(item, f"{above}[]")
    elif isinstance(value, dict):
        for key, item in value.items():
            yield (path := f"{above}.{key}".lstrip("."))
            yield from key_paths(item, path)


def run_every_command():
    """In a copy of the fixtures. Returns the keys of each command's JSON, and export's columns."""
    keys, columns = defaultdict(set), {}

    def ask(name, *words):
        keys[name].update(key_paths(json.loads(command(name, *words, "--json"))))

    for study in STUDIES:
        ask("run", f"{study}.toml", "--out", study, *SERIAL)
        ask("status", study)
        for number in range(1, mfray.open_run(study).evaluations + 1):
            ask("show", study, str(number))
        ask("export", study)
        columns[study] = set(next(csv.reader(io.StringIO(command("export", study)))))
    ask("init", "--out", "starter.toml")
    ask("check", "auto.toml", "--workers", "1", *SERIAL)
    ask("pilot", "mads.toml", "--out", "pilot", "--seed", "1", *SERIAL)
    ask("resume", "pilot", "--set", "budget.evaluations=20", "--warm-start", "mads", *SERIAL)
    ask("report", "nomad", "--out", "nomad.html")
    keys["error"].update(json.loads(command("status", "nowhere", "--json", exit_code=2)))
    return {"json": keys, "columns": columns}


def surface_in(folder):
    with contextlib.chdir(folder):
        outputs = run_every_command()
        attributes = {name for name in dir(mfray.open_run("auto")) if not name.startswith("_")}
    return outputs | {
        "python": python_surface() | {"Result": attributes},
        "commands": command_surface(),
    }


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    return shutil.copytree(RELEASE, tmp_path_factory.mktemp("release") / "project")


@pytest.fixture(scope="module")
def surface(project):
    """Today's. Finding it runs each study, into a folder of the study's name."""
    return surface_in(project)


@pytest.mark.slow
@pytest.mark.processes
@pytest.mark.parametrize("part", ["python", "commands", "json", "columns"])
def test_nothing_has_left_the_surface(surface, part):
    promised = json.loads((RELEASE / "surface.json").read_text())[part]
    missing = [
        f"{owner}: {name}"
        for owner, names in promised.items()
        for name in names
        if name not in surface[part].get(owner, ())
    ]
    assert missing == []


@pytest.mark.parametrize("study", STUDIES)
def test_the_studies_run(project, surface, study):
    result = mfray.open_run(project / study)
    assert result.success
    assert result.failed == (study == "nomad")  # whose driver fails once


@pytest.mark.slow
@pytest.mark.processes
def test_the_script_runs(project):
    python("script.py", cwd=project)


@pytest.mark.processes
def test_by_hand_calls_a_function(project, surface, tmp_path):
    output = python("-m", "mfray.by_hand", project / "trust-region", "1", cwd=tmp_path)
    assert "g = 0.4" in output.splitlines()


@pytest.mark.processes
def test_by_hand_writes_a_commands_files(project, surface, tmp_path):
    python("-m", "mfray.by_hand", project / "auto", "1", cwd=tmp_path)
    assert float((tmp_path / "plate.inp").read_text()) == 4
    assert (tmp_path / "density.txt").exists()


if __name__ == "__main__":
    fixtures = Path(sys.argv[1])
    with tempfile.TemporaryDirectory() as scratch:
        found = surface_in(shutil.copytree(fixtures, Path(scratch, "project")))
    (fixtures / "surface.json").write_text(json.dumps(found, indent=1, default=sorted) + "\n")
