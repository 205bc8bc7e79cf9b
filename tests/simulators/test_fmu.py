"""FMUs as simulators, on one that the tests build."""

import math
import os
import re
import shutil
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from helpers import MFRAY, cli, cli_json, until, write

import mfray
from mfray.backends.serial import SerialBackend
from mfray.errors import InputError
from mfray.run.specs import specs_for
from mfray.simulators.fingerprints import SimulatorFiles
from mfray.simulators.jobs import Job
from mfray.study.stored_study import named_files

pytest.importorskip("fmpy")
import fmu_kit

pytestmark = [
    pytest.mark.processes,
    pytest.mark.skipif(not shutil.which("cc"), reason="a C compiler must be installed"),
]
RATE = {"plant.k": {"bounds": [0.1, 5]}}
TIMES = [0, 0.0001, 0.3337, 1.5]
FIT = {"x[1]": {"values": [1] * 4, "at": TIMES}}


@pytest.fixture(scope="module")
def libraries(tmp_path_factory):
    return {each: fmu_kit.compiled(each, tmp_path_factory.mktemp("fmu")) for each in (2, 3)}


@pytest.fixture
def pack(libraries):
    def pack(version=2, path="decay.fmu", **options):
        fmu_kit.pack(path, version, libraries[version], **options)

    return pack


def study_of(variables=RATE, problem=(), others=(), **keys):
    simulator = mfray.Simulator(**{"fmu": "decay.fmu", "outputs": ["x[1]"], **keys})
    keys = dict(problem) if "fit" in problem else {"minimize": "x[1]", **dict(problem)}
    problem = mfray.Problem(
        variables=variables, simulators={"s": simulator, **dict(others)}, **keys
    )
    return mfray.Study(problem=problem, budget={"evaluations": 1})


def outcomes(study, *points, level=0):
    found = []
    with closing(SerialBackend(specs_for(study, local=True))) as backend:
        for number, x in enumerate(points):
            backend.start(Job(number, "s", level, x, 7))
            found += backend.wait(60)
    return found


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("interface", ["co-simulation", "model-exchange"])
def test_values_of_each_type_go_in_and_outputs_come_out(pack, version, interface):
    pack(version)
    variables = RATE | {
        "count": {"type": "integer", "bounds": [0, 9]},
        "mode": {"choices": ["slow", "fast"]},
        "w": {"bounds": [0, 9], "size": 2},
    }
    read = {take: {"column": "x[1]", "take": take} for take in ("last", "max", "mean")}
    keys = {"read": read, "interface": interface, "tolerance": 1e-9, "parameters": {"flag": True}}
    study = study_of(variables, outputs=["x[1]", "der(x)", "plant.sum"], **keys)
    x = {"plant.k": 2.0, "count": 7, "mode": "fast", "w[0]": 5.0, "w[1]": 6.0}
    (outcome,) = outcomes(study, x)
    final = math.exp(-4)
    expected = {"x[1]": final, "der(x)": -2 * final, "plant.sum": 65217, "last": final, "max": 1}
    assert outcome.outputs == pytest.approx(expected | {"mean": (1 - final) / 4}, rel=1e-4)


@pytest.mark.parametrize(("version", "interface"), [(2, None), (3, None), (2, "model-exchange")])
def test_a_fitted_output_is_hit_at_its_places_however_long_the_steps(pack, version, interface):
    pack(version)
    study = study_of(problem={"fit": FIT}, step_size=1, tolerance=1e-10, interface=interface)
    (outcome,) = outcomes(study, {"plant.k": 2.0})
    assert [*outcome.outputs.values()] == pytest.approx(np.exp(-2 * np.array(TIMES)), rel=1e-7)
    assert not outcome.log


def test_an_fmu_with_equal_steps_is_interpolated(pack):
    pack(takes_any_step=False, experiment='stepSize="0.04"')
    read = {"end": {"column": "x[1]"}}
    study = study_of(problem={"fit": FIT}, outputs=["x[1]", "steps"], read=read)
    (outcome,) = outcomes(study, {"plant.k": 1.0})
    expected = [*np.exp(-np.array(TIMES)), 37, math.exp(-1.5)]
    assert [*outcome.outputs.values()] == pytest.approx(expected, rel=1e-4)


def test_a_curve_against_another_variable(pack):
    pack()
    fit = {"slope": {"values": [1, 1], "at": [0.9, 0.2]}}
    study = study_of(problem={"fit": fit}, read={"slope": {"column": "der(x)", "against": "x[1]"}})
    reached, short = outcomes(study, {"plant.k": 2.0}, {"plant.k": 0.5})
    assert (reached.outputs["slope[0]"], reached.outputs["slope[1]"]) == pytest.approx((-1.8, -0.4))
    assert "slope: the curve ends at x[1] = 0.367" in short.error


@pytest.mark.parametrize("version", [2, 3])
def test_a_fault_fails_its_evaluation_alone_and_leaves_nothing(pack, version, monkeypatch):
    pack(version)
    monkeypatch.setattr(tempfile, "tempdir", str(scratch := Path("scratch").absolute()))
    monkeypatch.setenv("TMPDIR", str(scratch))
    scratch.mkdir()
    variables = {"fault": {"type": "integer", "bounds": [0, 6]}}
    study = study_of(variables, outputs=["x[1]", "instances"], timeout=1.5)
    faults = (0, 1, 2, 3, 4, 5, 6, 0, 0)
    first, crash, hang, left, early, error, stuck, *rest = outcomes(
        study, *({"fault": fault} for fault in faults)
    )
    assert "signal 11" in crash.error and "the pipe burst" in crash.log
    assert hang.status == "timeout"
    assert "ended its process with exit code 0" in left.error and "giving up" in left.log
    assert re.fullmatch(r"the FMU ended at time 0.5\d*, before its stop time 2", early.error)
    assert re.search("failed after time 0.5.*DoStep.* It says: the pipe burst", error.error)
    assert stuck.status == "failed"
    expected = {"x[1]": pytest.approx(math.exp(-2)), "instances": 1}
    assert [each.outputs for each in (first, *rest)] == [expected] * 3
    assert not [*scratch.iterdir()]


def test_fidelities_set_the_step_the_file_and_parameters(pack):
    pack(2, "2.fmu")
    pack(3, "3.fmu")
    keys = {"fidelities": [2, 3], "step_size": [0.5, 0.1], "parameters": {"count": "{fidelity}"}}
    study = study_of(fmu="{fidelity}.fmu", outputs=["x[1]", "steps", "plant.sum"], **keys)
    found = [outcomes(study, {"plant.k": 1.0}, level=level)[0].outputs for level in (0, 1)]
    assert [(each["steps"], each["plant.sum"]) for each in found] == [(4, 43102), (20, 43103)]
    watched = SimulatorFiles(specs_for(study, local=True)["s"], None).digests()
    assert sorted(watched) == named_files(study) == ["2.fmu", "3.fmu"]


@pytest.mark.parametrize(
    ("variables", "keys", "words"),
    [
        ({"plant.K": {"bounds": [0, 1]}}, {}, 'has no "plant.K". Did you mean "plant.k"?'),
        ({"plant.sum": {"bounds": [0, 1]}}, {}, "does not let plant.sum be set"),
        ({"count": {"bounds": [0, 1]}}, {}, "the FMU's count takes a whole number"),
        ({"mode": {"choices": ["slow", "quick"]}}, {}, 'slow (1), fast (2), found "quick"'),
        ({"w": {"bounds": [0, 1], "size": 3}}, {}, "w has 3 entries, and the FMU's has 2"),
        (RATE, {"cases": {"a": {"flagg": True}}}, 'Did you mean "flag"?'),
        (RATE, {"parameters": {"flag": 2}}, "parameters.flag: the FMU's flag takes true or false"),
        (RATE, {"parameters": {"plant.k": 2}}, "the study sets it already"),
        (RATE, {"outputs": ["x[1]", "plant.summ"]}, 'outputs: decay.fmu has no "plant.summ"'),
        (RATE, {"read": {"y": {"column": "x"}}}, 'read.y: decay.fmu has no "x". Did you mean "x[1'),
        (RATE, {"read": {"y": {"pattern": "(.)"}}}, "an FMU is read by column"),
        (RATE, {"fmu": "other.fmu"}, "there is no file other.fmu"),
        (RATE, {"fmu": "text"}, "cannot read text as an FMU"),
        (RATE, {"fmu": "source.fmu"}, "source.fmu has no binary for"),
        (RATE, {"fmu": "endless.fmu"}, "has no stop time of its own. Give stop_time"),
        (RATE, {"stop_time": 1, "problem": {"fit": FIT}}, "measurement at time 1.5, and it runs"),
        (RATE, {"problem": {"fit": {"x[1]": {"values": [1, 2]}}}}, "has no at under fit"),
        (RATE, {"fidelities": [1, 2]}, "they would all be the same"),
        (RATE, {"fidelities": [1, 2], "step_size": [1]}, "expected one per fidelity"),
        (RATE, {"signals": "text"}, "signals: in text, line 3 has no number for u"),
        (RATE, {"function": "a.py:f"}, "give either function or fmu"),
        (RATE, {"fmu": None, "function": "a:f", "stop_time": 1}, "only an FMU takes it"),
    ],
)
def test_what_cannot_work_is_refused_before_the_run(pack, variables, keys, words):
    pack()
    pack(path="endless.fmu", experiment="")
    fmu_kit.pack("source.fmu", 2, None)
    write("text", "time,u\n0,1\n1,\n")
    with pytest.raises(InputError, match=re.escape(words)):
        specs_for(study_of(variables, **keys), local=True)


@pytest.mark.parametrize(
    "keys",
    [
        {"problem": {"derived": {"cost": "price * plant.sum"}}, "outputs": ["x[1]", "plant.sum"]},
        {"others": {"t": {"command": ["echo", "{price}"], "outputs": ["cost"]}}},
    ],
)
def test_a_variable_that_something_else_uses_is_left_out(pack, keys):
    pack()
    study = study_of(RATE | {"price": {"bounds": [0, 1]}}, **keys)
    assert outcomes(study, {"plant.k": 1.0, "price": 1.0})[0].status == "ok"


def test_without_fmpy_it_names_the_extra(pack):
    pack()
    write("study.toml", STUDY)
    script = "import sys, mfray.cli; sys.modules['fmpy'] = None; sys.exit(mfray.cli.main())"
    command = [sys.executable, "-c", script, "check", "study.toml"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2 and "pip install 'mfray[fmu]'" in done.stderr


STUDY = f"""
[variables]
"plant.k" = {{ bounds = [0.1, 5], start = 1 }}

[fit."x[1]@free"]
values = {[math.exp(-2 * time) for time in TIMES]}
at = {TIMES}
sigma = 0.01

[fit."x[1]@fed"]
values = {[math.exp(-1), math.exp(-3) + 2 * (1 - math.exp(-1))]}
at = [0.5, 1.5]
sigma = 0.01

[simulators.s]
fmu = "decay.fmu"
outputs = ["x[1]"]
signals = "{{feed}}.csv"
cases = {{ free = {{ feed = "none" }}, fed = {{ feed = "step" }} }}

[budget]
evaluations = 60
target = 1e-6
"""


def test_a_calibration_with_signals_by_case_is_checked_run_and_repeated(pack):
    pack()
    write("study.toml", STUDY)
    write("none.csv", "time,u\n0,0\n")
    write("step.csv", "t;remark;u\n0;off;0\n1;;0\n1;on;4,0\n")
    code, shown = cli("check", "study.toml", "--backend", "serial")
    assert code == 0 and "Warning" not in shown
    assert re.search(r"plant.k +Real +1 +1/s +Rate of decay", shown)
    assert re.search(r"x\[1\]@free +1, 0.9999, \.\.\., 0.2231", shown)
    assert "The misfit at this point is" in shown
    code, result = cli_json("run", "study.toml", "--out", "run", "--backend", "serial")
    assert (code, result["status"]) == (0, "target")
    assert result["x"]["plant.k"] == pytest.approx(2, abs=1e-4)
    facts = cli_json("show", "run", 1)[1]
    assert facts["fmu"] == "decay.fmu"
    line = f"export TMPDIR=$PWD; {facts['repeat']}"
    assert "x[1][0] = " in subprocess.check_output(["sh", "-c", line], text=True)


SHORT_STUDY = """
    variables."plant.k" = { bounds = [0.1, 1] }
    objective.minimize = "x[1]"
    simulators.s = { fmu = "decay.fmu", outputs = ["x[1]"], noisy = false }
    budget.evaluations = 4
"""


def test_a_resume_notices_another_fmu_or_stop_time(pack):
    pack()
    write("study.toml", SHORT_STUDY)
    assert cli("run", "study.toml", "--out", "run", "--backend", "serial")[0] == 0
    pack(3, experiment='stopTime="3"')
    for stop, flags in ((3, []), (4, ["--set", "simulators.s.stop_time=4"])):
        budget = f"budget.evaluations={4 * stop - 4}"
        result = cli_json("resume", "run", "--set", budget, "--backend", "serial", *flags)[1]
        assert result["objective"] == pytest.approx(math.exp(-stop * result["x"]["plant.k"]))
    assert "decay.fmu" in " ".join(result["notes"])


def test_a_kill_leaves_no_unpacked_fmu(pack):
    pack()
    write("study.toml", SHORT_STUDY.replace("noisy = false", "parameters.fault = 2"))
    (scratch := Path("scratch").absolute()).mkdir()
    command = [*MFRAY, "run", "study.toml", "--backend", "serial", "--seed", "1"]
    with subprocess.Popen(command, env=os.environ | {"TMPDIR": str(scratch)}) as run:
        try:
            until(lambda: [*scratch.glob("*/fmu-*")])
        finally:
            run.kill()
    until(lambda: not [*scratch.iterdir()])
    assert run.returncode == -9
