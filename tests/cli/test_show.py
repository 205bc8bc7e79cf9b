"""mfray show, and the line that it gives to repeat an evaluation."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import FIXTURES, cli, cli_json, exported, optimize, problem_of, write

import mfray

HERE = "Résumé (v2); $HOME 'x'"
CHOICE = "a b;\t$(touch pwned) '\"\\ `x` %s"
STUDY = f"""
seed = 1
variables.x = {{ bounds = [0, 1], start = 0.30000000000000004 }}
variables.kind = {{ choices = ['''{CHOICE}'''] }}
objective.minimize = "f"
budget.evaluations = 1
interruption.policy = "off"
[simulators.model]
outputs = ["f"]
fidelities = [2, 3]
resources.cpus = 2
"""
# Each answers with a checksum of all that it was told.
MODEL = """
import os, sys, zlib
def checksum(*told):
    return zlib.crc32(repr([told, os.environ["OMP_NUM_THREADS"]]).encode())
def function(x, fidelity, seed):
    return checksum(x, fidelity, seed, os.getcwd())
if __name__ == "__main__":
    words = sys.argv[1:]
    files = [word for word in words if os.path.basename(word).startswith("results")]
    told = [open(w).read() if os.path.isfile(w) else w for w in words if w not in files]
    print(checksum(*told), file=open(files[0], "w") if files else None)
    sys.exit(4 if files else 0)
"""
PYTHON = 'ok_exit_codes = [0, 4]\ncommand = ["{python}", "-S", "model.py", "{fidelity}", "{seed}"'


def repeated(facts):
    elsewhere = Path("elsewhere").absolute()
    elsewhere.mkdir()
    done = subprocess.run(
        ["sh", "-c", facts["repeat"]],
        cwd=elsewhere,
        env=os.environ | {"TMPDIR": str(Path(HERE).absolute())},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0
    assert done.stderr == ""
    assert list(elsewhere.iterdir()) == []
    return float(done.stdout.split()[-1])


@pytest.mark.processes
@pytest.mark.parametrize(
    "simulator",
    [
        'function = "model.py:function"',
        PYTHON + ', "--kind={kind}", "{x}", "", "{here}"]',
        PYTHON + ', "{input}", "{results}"]',
        PYTHON + ', "deck.inp", "table"]\ntemplates = ["deck.inp"]\nfiles = ["table"]',
        PYTHON + ']\nprotocol = "dakota"',
    ],
)
def test_the_line_repeats_the_evaluation(simulator):
    study = STUDY.replace(CHOICE, "$(x)';%s\\n") if "{input}" in simulator else STUDY
    write(f"{HERE}/model.py", MODEL)
    write(f"{HERE}/deck.inp", "{x:8.3f} {kind} {seed}")
    write(f"{HERE}/table", "{x}")
    Path(HERE, "study.toml").write_text(study + simulator)
    run = f"{HERE}/run"
    assert cli("run", f"{HERE}/study.toml", "--backend", "serial", "--out", run)[0] == 0
    code, facts = cli_json("show", run, 1)
    assert code == 0
    assert facts["status"] == "ok"
    assert facts["fidelity"] == 3
    assert repeated(facts) == facts["outputs"]["f"] == float(exported(run)[0]["y.f"])
    assert facts["repeat"] in cli("show", run, 1)[1]
    assert not list(Path().rglob("pwned"))


@pytest.mark.processes
def test_a_failure_with_its_log_and_its_folder():
    write("deck.inp", "{x} {y}")
    command = ["sh", "-c", "echo meshing; echo no licence >&2; exit 7"]
    with pytest.warns(UserWarning, match="exit code 7"):
        run = optimize(problem_of(command, templates=["deck.inp"]), {"evaluations": 1}).run
    Path(run, "evaluations/1").mkdir(parents=True, exist_ok=True)
    text = cli("show", run, 1)[1]
    assert "It failed: the command ended with exit code 7." in text
    assert "  meshing\n  no licence\n" in text
    assert f"Its folder is kept: {Path(run, 'evaluations/1').absolute()}" in text

    helper = subprocess.run([sys.executable, "-m", "mfray.by_hand", run, "1"], capture_output=True)
    assert helper.returncode == 2
    assert Path("deck.inp").read_text() == "{x} {y}"
    Path("deck.inp").unlink()
    code, facts = cli_json("show", run, 1)
    assert code == 0
    assert facts["repeat"] is None
    assert "no deck.inp" in facts["cannot_repeat"]
    code, refusal = cli_json("show", run, 2)
    assert code == 2
    assert "evaluations 1 to 1" in refusal["message"]


@pytest.mark.processes
def test_an_interrupted_progressive_evaluation():
    def model(x):
        for _ in range(3):
            yield x["x"], x["y"]

    limits = {"g": mfray.Constraint(max=0.25, a_priori=True)}
    levels = {"fidelities": [1, 2, 3], "costs": [1, 2, 3], "progressive": True}
    problem = problem_of(model, ["f", "g"], None, limits, **levels)
    run = optimize(problem, {"evaluations": 1}).run
    _, facts = cli_json("show", run, 1)
    assert facts["status"] == "cancelled"
    assert facts["folder"] is None
    assert facts["repeat"] is None
    assert [report["outputs"] for report in facts["reports"]] == [{"f": 0.5, "g": 0.5}]
    text = cli("show", run, 1)[1]
    assert "interrupted: g was 0.5 at fidelity 1, outside its limit (<= 0.25)" in text
    assert "a run folder stores no code" in text


@pytest.mark.processes
def test_why_a_point_never_reached_the_dear_simulator():
    simulators = {
        "cheap": mfray.Simulator(lambda x: x["x"], outputs=["g"], costs=[1]),
        "dear": mfray.Simulator(lambda x: -x["x"], outputs=["f"], costs=[100]),
    }
    problem = mfray.Problem(
        variables={"x": mfray.Real(0, 1, start=0.25)},
        minimize="f",
        constraints={"g": mfray.Constraint(max=0.3)},
        simulators=simulators,
    )
    run = optimize(problem, {"evaluations": 30}).run
    rows = exported(run)
    paid = {row["point"] for row in rows if row["simulator"] == "dear"}
    row = next(row for row in rows if row["point"] not in paid and float(row["y.g"] or 0) > 0.3)
    _, facts = cli_json("show", run, row["evaluation"])
    assert facts["interruption"]["value"] == float(row["y.g"])
    assert facts["point_message"].endswith(
        f"g was {float(row['y.g']):.6g}, outside its limit (<= 0.3)."
    )


def test_a_run_of_the_first_format():
    run = FIXTURES / "format-1/nomad/run"
    for row in exported(run)[::16]:
        code, facts = cli_json("show", run, row["evaluation"])
        assert code == 0
        assert facts["point"] == int(row["point"])


@pytest.mark.processes
def test_a_fitted_output_stands_beside_its_measurements():
    problem = mfray.Problem(
        variables={"a": mfray.Real(0, 1)},
        fit={"v": mfray.Measurements([3.5, float("nan"), 7.5], at=[10, 20, 30])},
        simulators={"model": mfray.Simulator(lambda x, at: {"v": at["v"]}, outputs=["v"])},
    )
    text = " ".join(cli("show", optimize(problem, {"evaluations": 1}).run, 1)[1].split())
    assert "10 measured 3.5 at 10" in text and "30 measured 7.5 at 30" in text
