"""The examples agree with theory, and improve on their starts."""

import math
import os
import re
import runpy
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from helpers import ROOT, cli_json, installed, write

EXAMPLES = ROOT / "examples"


@pytest.mark.processes
def test_the_bracket_agrees_with_beam_theory():
    write("input", "60 60 60 10 300")
    command = [sys.executable, EXAMPLES / "bracket/fe.py", "input", "--cells", "10"]
    lines = subprocess.check_output(command, text=True).splitlines()
    outputs = {name: float(value) for name, value in (line.split(" = ") for line in lines)}
    load, length, inertia, area = 6000, 300, 10 * 60**3 / 12, 600
    bending = load * length**3 / (3 * 210e3 * inertia)
    shear = 1.2 * load * length * 2.6 / (210e3 * area)
    assert outputs["deflection"] == pytest.approx(bending + shear, rel=0.01)
    assert outputs["stress"] == pytest.approx(load * length * 7 / 8 * 30 / inertia, rel=0.01)
    assert outputs["mass"] == pytest.approx(7.85e-6 * area * length)


@pytest.mark.slow
@pytest.mark.ray
def test_the_bracket_example_gets_lighter():
    study = EXAMPLES / "bracket/study.toml"
    code, result = installed("run", study, "--set", "budget.target=1.05", "--workers", 1)
    assert code == 0
    assert result["status"] == "target"
    assert result["outputs"]["stress"] <= 250
    assert result["interrupted"] > 0


@pytest.mark.slow
@pytest.mark.processes
@pytest.mark.parametrize(
    ("example", "target"), [("call_centre", 620), ("drive_shaft", 11), ("wind_farm", 370_000)]
)
def test_the_other_examples_improve_on_their_start(example, target):
    study = EXAMPLES / example / "study.toml"
    code, result = cli_json("run", study, "--set", f"budget.target={target}", "--backend", "serial")
    assert code == 0
    assert result["status"] == "target"
    assert result["failed"] == 0


def needs(*programs):
    if missing := [name for name in programs if not shutil.which(name)]:
        pytest.skip(f"{' and '.join(missing)} must be installed")


@pytest.mark.slow
@pytest.mark.processes
def test_the_lever_agrees_with_beam_theory_and_gets_lighter():
    needs("cgx", "ccx")
    study = EXAMPLES / "lever/study.toml"
    lift = cli_json("check", study, "--backend", "serial")[1]["simulators"]["solve@lift"]
    bending = 600 * 300**3 / (3 * 70e3 * 6 * 45**3 / 12)
    assert lift[-1]["outputs"]["tip@lift"] == pytest.approx(bending, rel=0.02)
    flags = ["--set", "budget.target=0.19", "--seed", 1, "--backend", "serial"]
    code, result = cli_json("run", study, *flags)
    assert (code, result["status"], result["failed"]) == (0, "target", 0)


@pytest.mark.slow
@pytest.mark.processes
def test_a_restart_of_the_diffuser_is_near_the_truth_and_its_history_is_followed(monkeypatch):
    needs("blockMesh", "simpleFoam")
    monkeypatch.setenv("WM_PROJECT_DIR", os.environ.get("WM_PROJECT_DIR", "/usr/share/openfoam"))
    studies = (tomllib.loads(path.read_text()) for path in EXAMPLES.glob("diffuser/*.toml"))
    first, second = ((each["variables"], each["simulators"]["flow"]["read"]) for each in studies)
    assert first == second
    flags = ["--backend", "serial", "--set", "simulators.flow.restart_files=['[1-9]*']"]
    code, report = cli_json("check", EXAMPLES / "diffuser/followed.toml", *flags)
    assert code == 0
    early, _, last = report["simulators"]["flow"]
    assert "(the last of 200)" in early["sources"]["inlet"]
    # No diffuser recovers more than Bernoulli's law gives from the slot, at 80 m/s, to the outlet.
    assert 0 > last["outputs"]["inlet"] > -(80**2) / 2 * (1 - (0.5 / 2.6) ** 2)
    assert report["restarts"][0]["outputs"]["inlet"]["share"] == pytest.approx(1, abs=0.1)


@pytest.mark.slow
@pytest.mark.processes
def test_the_amplifier_meets_its_specification():
    needs("ngspice")
    study, flags = EXAMPLES / "amplifier/study.toml", ["--seed", 1, "--backend", "serial"]
    code, result = cli_json("run", study, "--set", "budget.target=100", *flags)
    assert code == 0
    assert all(25 <= value <= 27 for name, value in result["outputs"].items() if "gain@" in name)


def assert_recovers_what_made_the_measurements(study, result):
    """The study has each true value in a comment."""
    truth = dict(re.findall(r'^"?([\w.]+)"? +=.*# (\S+)', study.read_text(), re.M))
    assert (result["status"], result["failed"]) == ("target", 0)
    assert result["x"] == pytest.approx({n: float(truth[n]) for n in result["x"]}, rel=0.3)


@pytest.mark.slow
@pytest.mark.processes
def test_the_transistor_is_calibrated():
    needs("ngspice")
    study, flags = EXAMPLES / "transistor/study.toml", ["--seed", 1, "--backend", "serial"]
    _, result = cli_json("run", study, "--set", "budget.target=82", *flags)
    assert_recovers_what_made_the_measurements(study, result)


@pytest.mark.processes
def test_the_motor_is_built_as_its_study_says_and_calibrated():
    pytest.importorskip("fmpy")
    needs("cc", "make")
    study = Path(shutil.copytree(EXAMPLES / "motor", "motor"), "study.toml")
    (build,) = re.findall(r"^# +(python .*)", study.read_text(), re.M)
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    subprocess.run(["sh", "-c", build], cwd="motor", env=os.environ | {"PATH": path}, check=True)
    flags = ["--set", "budget.target=117", "--seed", 1, "--backend", "serial"]
    assert_recovers_what_made_the_measurements(study, cli_json("run", study, *flags)[1])


def test_the_wind_farm_as_drawn_gives_the_published_energy():
    study = EXAMPLES / "wind_farm/study.toml"
    radii = tomllib.loads(study.read_text())["variables"]["radius"]["start"]
    simulate = runpy.run_path(str(study.with_name("farm.py")))["simulate"]
    outputs = simulate({"radius": radii, "turn": [0.0] * 16})
    assert outputs == pytest.approx({"energy": 366_941.57, "spacing": 650}, rel=1e-7)


def test_the_shafts_critical_speed_agrees_with_beam_theory():
    whirl = runpy.run_path(str(EXAMPLES / "drive_shaft/codes.py"))["whirl"]
    radius_of_gyration = math.hypot(0.08, 0.07) / 4
    expected = 30 * math.pi / 1.8**2 * radius_of_gyration * math.sqrt(210e9 / 7850)
    uniform = {"ends": 80, "middle": 80, "end_wall": 5, "middle_wall": 5}
    assert whirl(uniform) == pytest.approx(expected, rel=1e-6)
