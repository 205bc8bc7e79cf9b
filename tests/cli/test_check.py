"""mfray check"""

import os
import tempfile
from pathlib import Path

import pytest
from helpers import cli, cli_json, lines_in, write

MODEL = """
def structure(x, fidelity):
    with open("ledger", "a") as file:
        print(x["x"], fidelity, file=file)
    return {"f": x["x"], "g": 1 - 1 / fidelity, "area": x["x"]}

def broken(x, fidelity):
    print("\\x1b[2Jno licence\\x07")
    if fidelity == 1:
        raise KeyError("mesh")
    return {"f": float("nan"), "area": 0}

def stepwise(x):
    yield 1, 2, 0
    raise ValueError("diverged")

def constant(x):
    return 1, 0, 0

def blank(x):
    return [float("nan")] * 3
"""
STUDY = """
variables.x = { bounds = [0, 1], start = 0.5 }
objective.minimize = "f"
constraints.g.max = 0.6
budget = { cost = 0.01, target = 100 }
[simulators.model]
function = "model.py:structure"
outputs = ["f", "g", "area"]
fidelities = [1, 2, 4]
costs = [1, 2, 4]
retries = 2
"""


@pytest.fixture(autouse=True)
def study():
    write("model.py", MODEL)
    write("study.toml", STUDY)


def check(*settings, form=cli_json):
    flags = [word for setting in settings for word in ("--set", setting)]
    return form("check", "study.toml", "--backend", "serial", "--seed", 1, *flags)


@pytest.mark.processes
def test_one_call_per_fidelity_and_where_they_disagree(monkeypatch, tmp_path_factory):
    scratch = tmp_path_factory.mktemp("scratch")
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    code, report = check()
    assert code == 0
    assert report["status"] == "done"
    assert report["x"] == {"x": 0.5}
    assert report["notes"] == []
    assert sorted(lines_in("ledger")) == ["0.5 1"] * 3 + ["0.5 2", "0.5 4"]  # two look for noise
    assert [call["outputs"]["g"] for call in report["simulators"]["model"]] == [0, 0.5, 0.75]
    assert [
        (each["output"], each["fidelity"], each["relative_error"], each["changes_feasibility"])
        for each in report["disagreements"]
    ] == [("g", 1, -1, True), ("g", 2, -1 / 3, True)]
    assert set(os.listdir()) - {"__pycache__"} == {"model.py", "study.toml", "ledger"}
    assert list(scratch.iterdir()) == []
    assert "-33.3%  on the other side of its limit" in check(form=cli)[1]


@pytest.mark.processes
def test_every_fault_is_found_at_once():
    code, report = check("simulators.model.function=model.py:broken", "max_initial_failures=1")
    assert code == 3
    assert report["status"] == "error"
    assert report["evaluations"] == 3
    assert report["message"] == (
        "model at fidelity 1 failed: KeyError: 'mesh'. "
        "model at fidelity 4 gave no f: it is NaN, infinite or a stand-in such as 1e20. "
        "model at fidelity 4 gave no g: it is not in the answer."
    )
    assert "model at fidelity 2 gave no g: it is not in the answer." in report["notes"]
    assert "\n  no licence?\n" in check("simulators.model.function=model.py:broken", form=cli)[1]


@pytest.mark.processes
def test_one_call_of_a_progressive_simulator_serves_every_fidelity():
    code, report = check(
        "simulators.model.function=model.py:stepwise", "simulators.model.progressive=true"
    )
    assert code == 3
    assert report["evaluations"] == 3  # with the two that look for noise
    assert [call["status"] for call in report["simulators"]["model"]] == ["ok", "failed"]


@pytest.mark.processes
def test_a_check_respects_what_is_never_relaxed():
    code, report = check(
        "constraints.area={ max = 0.3, a_priori = true }",
        'constraints.floor={ expression = "x", min = 0.1 }',
    )
    calls = [tuple(map(float, line.split())) for line in lines_in("ledger")]
    assert code == 0
    assert "violates area a priori" in report["notes"][0]
    assert all(x >= 0.1 for x, _ in calls)
    assert [x for x, fidelity in calls if fidelity > 1] == [report["x"]["x"]] * 2
    assert report["x"]["x"] <= 0.3


@pytest.mark.processes
@pytest.mark.parametrize(
    "limit", ["area={ max = -1, a_priori = true }", 'no={ expression = "x", max = -1 }']
)
def test_a_check_that_finds_no_allowed_point(limit):
    code, report = check(f"constraints.{limit}")
    assert code == 3
    assert "Give a start that does" in report["message"]
    assert all(line.endswith(" 1") for line in lines_in("ledger"))


@pytest.mark.processes
def test_uncertain_inputs_are_at_their_medians_and_an_unused_fidelity_is_noticed():
    _, report = check(
        'uncertain.load={ distribution = "uniform", loc = 2, scale = 4 }',
        "reliability=0.9",
        "budget={ evaluations = 500 }",
        "simulators.model.function=model.py:constant",
    )
    assert report["x"] == {"x": 0.5, "load": 4}
    assert "same numbers at every fidelity" in report["notes"][0]
    _, report = check("simulators.model.function=model.py:blank")
    assert "same numbers" not in " ".join(report["notes"])


def test_bad_input_calls_nothing():
    code, report = check("simulators.model.function=modle.py:structure")
    assert code == 2
    assert "Did you mean model.py?" in report["message"]
    assert not Path("ledger").exists()


@pytest.mark.processes
def test_a_file_that_a_command_misses_is_pointed_out():
    write("meshes/plate.msh", "1 0 0")
    write("solve.sh", "cat meshes/plate.msh")
    simulator = 'simulators.model={command="sh solve.sh", outputs=["f", "g", "area"]%s}'
    code, report = check(simulator % "")
    assert code == 3
    assert "names meshes/plate.msh" in report["notes"][-1]
    assert check(simulator % ', files=["meshes"]')[0] == 0
    write("meshes/plate.msh", "meshes/plate.msh is damaged")
    code, report = check(simulator % ', files=["meshes"]')
    assert code == 3
    assert not any("plate.msh" in note for note in report["notes"])


def with_command(script, keys="", arguments=""):
    write("solve.sh", script)
    return f'simulators.model={{command="sh solve.sh {{x}} {arguments}", outputs=["f", "g"]{keys}}}'


@pytest.mark.processes
def test_what_each_pattern_matched_is_shown():
    keys = ", failed_if={pattern='FATAL', file='log'}, failed_unless={pattern='converged'}"
    setting = with_command("echo converged in 12; echo 1 0", keys)
    code, report = check(setting)
    assert code == 0
    assert report["simulators"]["model"][0]["patterns"] == [
        {"key": "failed_if", "pattern": "FATAL", "file": "log", "match": None},
        {
            "key": "failed_unless",
            "pattern": "converged",
            "file": None,
            "match": "standard output, line 1: converged in 12",
        },
    ]
    code, text = check(with_command("echo FATAL > log; echo 1 0", keys), form=cli)
    assert code == 3
    assert "\nfailed_if 'FATAL' matched log, line 1: FATAL\n" in text
    assert "\nfailed_unless 'converged' matched nothing in its output\n" in text


@pytest.mark.processes
def test_a_check_does_not_wait_for_a_simulator_that_asks_to_be_tried_later():
    code, report = check(with_command("echo no licence; exit 75", ", retry_exit_codes=[75]"))
    assert code == 3
    assert (
        "model gave no answer: it asked to be tried later, with exit code 75" in report["message"]
    )
    assert "no licence" in report["message"]


@pytest.mark.processes
def test_an_unknown_name_in_braces_is_pointed_out():
    arguments = "run_{evaluation} {trial:04d} ${HOME} '{print $1}' {x:.17g}"
    notes = check(with_command("echo 1 0", arguments=arguments))[1]["notes"]
    assert [note.partition(" in its command is no placeholder")[0] for note in notes] == [
        "model: {evaluation}",
        "model: {trial:04d}",
    ]


@pytest.mark.processes
@pytest.mark.parametrize(
    ("value", "noisy", "words"),
    [
        ("$2", "", "A run spends one call on finding that out"),
        ("$2", ", noisy=false", ""),
        ("$$", ", noisy=false", "Remove that key"),
        ("$$", ", noisy=true", ""),
        ("1", ", noisy=true", "Does it use the seed?"),
    ],
)
def test_advice_about_noise_fits_what_is_declared(value, noisy, words):
    notes = " ".join(check(with_command(f"echo {value} 0", noisy, "{seed}"))[1]["notes"])
    assert words in notes if words else not notes
