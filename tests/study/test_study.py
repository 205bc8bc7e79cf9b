"""Reading studies, and refusing wrong ones with advice."""

import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import STUDY, cli_json, problem_of, write

import mfray
from mfray.formats.study_file import read_study


@pytest.fixture
def study_file():
    write("model.py", "")
    return write("part.toml", STUDY)


def test_a_file_and_python_say_the_same(study_file):
    study = mfray.load_study(study_file)
    assert study.name == "part"
    assert study.budget == mfray.Budget(cost=150, time=7200)
    assert study.interruption == mfray.Hierarchical(radius=0.25)
    assert study.problem.variables == {
        "thickness": mfray.Real(1, 8, start=5),
        "ribs": mfray.Integer(1, math.inf, start=4),
        "hole": mfray.Real(bounds=[2, 20], step=0.5),
        "material": mfray.Choice(["steel", "aluminium"]),
        "length": mfray.Real(fixed=120),
    }
    assert mfray.Study.from_table(study.as_table(), study.here).as_table() == study.as_table()


@pytest.mark.processes
@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("seed = 1", "sead = 1", ["sead", 'Did you mean "seed"']),
        ("seed = 1", "seed = -1", ["seed", "-1"]),
        ("seed = 1", "seed = ", ["not valid TOML", "line 2"]),
        ("bounds = [1.0, 8.0]", "bonds = [1.0, 8.0]", ["variables.thickness.bonds", '"bounds"']),
        ("[1.0, 8.0]", "[8.0, 1.0]", ["variables.thickness.bounds", "[8.0, 1.0]", "lower below"]),
        ("[1.0, 8.0]", "[1.0, nan]", ["variables.thickness.bounds", "finite"]),
        ("[1.0, 8.0]", "[5.0, 5.0]", ["fixed = 5.0"]),
        ("start = 5.0", "start = 9.0", ["variables.thickness.start", "9.0", "1 to 8"]),
        ("start = 5.0", 'start = "5"', ["variables.thickness.start", "a number"]),
        (", start = 4", "", ["variables.ribs.start", "infinite"]),
        ("start = 4", "start = 4.5", ["variables.ribs.start", "whole"]),
        ('"integer"', '"integr"', ["variables.ribs.type", '"integer"']),
        ("step = 0.5", "step = 0.5, start = 2.2", ["variables.hole.start", "such as 2.0"]),
        ("step = 0.5", "step = 1e-320", ["variables.hole.step", "larger step"]),
        ("start = 4", "start = 9e307", ["variables.ribs", "1e300"]),
        ('"aluminium"', '"steel"', ["variables.material.choices", "twice"]),
        ('"aluminium"', '"cast iron"', ["{input}", "cast iron"]),
        ("fixed = 120.0", "fixed = 120.0, start = 1", ["variables.length.start"]),
        ("length =", "seed =", ["variables.seed", "reserved"]),
        ("length =", "mass =", ["simulators.structure.outputs", "a variable"]),
        ('minimize = "mass"', 'minimize = "mas"', ["objective.minimize", 'mean "mass"']),
        ('minimize = "mass"', 'minimise = "mass"', ["objective.minimise", '"minimize"']),
        ('minimize = "mass"', 'minimize = ["mass", "mas"]', ["objective.minimize", "mass"]),
        ('minimize = "mass"', "", ["objective", "neither"]),
        ("stress = {", "stres = {", ["constraints.stres", '"stress"']),
        ("{ max = 250.0 }", "250.0", ["constraints.stress", "table"]),
        ("{ max = 250.0 }", "{}", ["constraints.stress", "min, max or equals"]),
        ("min = 40.0", "min = 99.0", ["constraints.frequency", "99"]),
        ("hole - 3", "hol - 3", ["constraints.clearance.expression", '"hole"']),
        ("hole - 3", "material - 3", ["clearance.expression", "choice of strings"]),
        ('["frequency"]', '["frequency", "mass"]', ["vibration.outputs", "of structure"]),
        ('outputs = ["frequency"]', "", ["simulators.vibration.outputs", "missing"]),
        ("[0.01, 0.08, 1.0]", "[0.01, 1.0]", ["structure.costs", "2 entries", "3"]),
        ("[0.01, 0.08, 1.0]", "[1.0, 0.08, 0.01]", ["structure.costs", "cheapest first"]),
        ("costs = [2]", "", ["simulators.vibration.costs", "every simulator"]),
        ("timeout = 600", "timeout = [1, 0, 3]", ["structure.timeout[1]", "above 0"]),
        ('"1MB"', '"lots"', ["resources.memory", "4GB"]),
        ("cpus = 1", "cpus = 4096", ["structure.resources", "4096", "this machine"]),
        ("cpus = 1", "custom = { licence = 1 }", ["structure.resources", "licence"]),
        ('"{fidelity}"', '"{fidelty}"', ["structure.command", "{fidelity}"]),
        ('"{fidelity}"', '"8"', ["structure.command", "{fidelity}"]),
        ('"--cells"', '">"', ["structure.command", "without a shell"]),
        ("model.py:vibration", "modle.py:vibration", ["vibration.function", "model.py"]),
        ("model.py:vibration", "vibration", ["vibration.function", "file.py:function"]),
        ('name = "nomad"', 'name = "nomda"', ["method.name", '"nomad"']),
        ('name = "nomad"', 'name = "nomad"\nbarrier = "extrem"', ["method.barrier", '"extreme"']),
        ('name = "nomad"', 'name = "nomad"\nparameters = ["FOO 1"]', ["method.parameters", "FOO"]),
        ('name = "nomad"', 'name = "nomad"\nparameters = ["x0 1"]', ["X0", "start"]),
        ('"hierarchical"', '"off"', ["interruption.radius", '"hierarchical"']),
        ('cost = 150\ntime = "2h"', "target = 3", ["budget", "only a target"]),
        ('[budget]\ncost = 150\ntime = "2h"', "", ["budget", "missing"]),
        ('"2h"', '"2 weeks"', ["budget.time", '"2h"']),
    ],
)
def test_a_wrong_study_is_refused_with_advice(study_file, old, new, words):
    assert old in STUDY
    study_file.write_text(STUDY.replace(old, new, 1))
    code, answer = cli_json("run", study_file)
    assert code == 2
    assert answer["status"] == "error"
    for word in ["part.toml", *words]:
        assert word in answer["message"]
    assert not Path("runs").exists()


def test_a_missing_file_names_the_nearest(study_file):
    assert "Did you mean part.toml" in cli_json("run", "prat.toml")[1]["message"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_as_windows_saves_them(study_file, encoding):
    expected = mfray.load_study(study_file).as_table()
    study_file.write_bytes(STUDY.replace("\n", "\r\n").encode(encoding))
    assert mfray.load_study(study_file).as_table() == expected


def test_set_changes_any_key(study_file):
    settings = [
        "budget.time=30m",
        "simulators.structure.timeout=[1,2,3]",
        "interruption.policy=off",
    ]
    study = read_study(study_file, [*settings, 'variables."thickness".start = 2'])
    assert study.budget.time == 1800
    assert study.problem.simulators["structure"].timeout == (1, 2, 3)
    assert study.problem.variables["thickness"].start == 2
    assert study.as_table()["interruption"] == {"policy": "off"}
    with pytest.raises(ValueError, match="KEY=VALUE"):
        read_study(study_file, ["budget.cost"])


def test_python_errors_are_value_errors_that_name_the_key():
    with pytest.raises(ValueError, match=r'strat: unknown key. Did you mean "start"'):
        mfray.Real(0, 1, strat=0)
    with pytest.raises(ValueError, match="budget: missing"):
        mfray.optimize(problem_of(sum))
    assert mfray.Integer(np.int64(1), np.int64(3), start=np.int32(2)).start == 2


@pytest.mark.processes
@pytest.mark.parametrize("words", [["--help"], ["run", "wrong.toml"]])
def test_help_and_refusals_load_nothing_heavy(words):
    write("wrong.toml", "sead = 1")
    script = f"""
import sys, mfray.cli
try:
    mfray.cli.main({words})
finally:
    print("loaded:", sorted({{"ray", "sklearn", "scipy", "PyNomad"}} & set(sys.modules)))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "loaded: []" in done.stdout
    assert "Traceback" not in done.stderr


def test_every_public_name_exists():
    assert all(getattr(mfray, name).__name__ == name for name in mfray.__all__)
