"""Chains, cases and `read` with real processes, and how a simulator is started and stopped."""

import contextlib
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest
from helpers import cli, cli_json, exported, is_alive, lines_in, optimize, problem_of, until, write

import mfray
from mfray.backends.serial import SerialBackend
from mfray.errors import InputError
from mfray.run.specs import specs_for
from mfray.simulators.jobs import Job

pytestmark = pytest.mark.processes
SERIAL = ("--backend", "serial")
STUDY = """
seed = 1
objective.minimize = "mass"
derived.mass = "volume * sum(t)"
constraints.stress.max = 4
budget.evaluations = 40
[variables]
size = { values = [1, 2, 3], start = 2 }
t = { bounds = [0.5, 4], size = 2, start = [3, 3.5] }
[simulators.mesh]
command = ["sh", "-c", "echo $0 > mesh.txt; echo $0 >> {here}/meshes; echo volume = $0", "{size}"]
inputs = ["size"]
outputs = ["volume"]
costs = [4]
noisy = false
[simulators.solve]
needs = ["mesh"]
command = ["sh", "{here}/solve.sh", "{t}", "{volume}"]
env = { LOAD = "{load}" }
outputs = ["stress[2]"]
read.stress = { pattern = '^s = (\\S+)' }
cases = { light = { load = 1 }, heavy = { load = 8 } }
costs = [1]
"""
SOLVE = """
awk -v a=$1 -v b=$2 -v v=$3 '$1 == v { l = ENVIRON["LOAD"] / v
    print "s = " l / a "\\ns = " l / b }' mesh.txt
"""


@pytest.fixture
def study():
    write("solve.sh", SOLVE)
    return write("study.toml", STUDY)


@pytest.mark.slow
def test_a_chain_runs_resumes_exports_and_repeats(study):
    assert cli("run", study, "--out", "run", *SERIAL)[0] == 0
    code, result = cli_json("resume", "run", "--set", "budget.evaluations=70", *SERIAL)
    assert code == 0 and not result["failed"] and result["objective"] < 5
    assert sorted(lines_in("meshes")) == sorted(set(lines_in("meshes")))
    x = result["x"]
    assert result["outputs"]["stress@heavy"] == pytest.approx(
        [8 / x["size"] / t for t in x["t"]], 1e-5
    )
    assert result["constraints"]["stress"]["case"] == "heavy"
    assert "]@heavy" in cli("status", "run")[1] and cli("report", "run")[0] == 0
    rows = exported("run")
    assert list(rows[0])[-5:] == ["x.t[1]", "y.volume", "y.stress[0]", "y.stress[1]", "case"]
    assert {(r["simulator"], r["case"]) for r in rows} == {
        ("mesh", ""),
        ("solve", "light"),
        ("solve", "heavy"),
    }
    shown = cli_json("show", "run", 2)[1]
    again = subprocess.run(["sh", "-c", shown["repeat"]], capture_output=True, text=True)
    assert float(again.stdout.split()[2]) == float(rows[1]["y.stress[0]"])

    write("earlier.csv", cli("export", "run")[1])
    for source in ("run", "earlier.csv"):
        warm = cli_json(
            "run", study, "--warm-start", source, "--set", "budget.evaluations=12", *SERIAL
        )
        assert warm[1]["objective"] <= result["objective"]


def test_files_that_are_gone_are_built_again(study):
    cli("run", study, "--out", "run", "--set", "budget.evaluations=5", *SERIAL)
    shutil.rmtree("run/chains")
    result = cli_json("resume", "run", "--set", "budget.evaluations=15", *SERIAL)[1]
    assert not result["failed"] and lines_in("meshes").count("2") == 2


def test_check_shows_the_line_of_each_value_and_what_missed(study):
    code, text = cli("check", study, *SERIAL)
    assert code == 0 and "stress is from standard output, line 1: s = 1.33333" in text
    code, text = cli("check", study, "--set", "simulators.solve.read.stress.file=x.dat", *SERIAL)
    assert code == 3 and "stress: there is no file x.dat" in text


def test_functions_in_a_chain_share_files():
    write("m.py", "def a(x): open('f', 'w').write(str(x['x'])); return []\n"
          "def b(x): return float(open('f').read()) - x['x']")  # fmt: skip
    study = """
    objective.minimize = "f"
    budget.evaluations = 8
    variables.x.bounds = [1, 2]
    simulators.a.function = "m.py:a"
    simulators.b = { function = "m.py:b", needs = ["a"], outputs = ["f"] }
    """
    result = cli_json("run", write("study.toml", study), *SERIAL)[1]
    assert (result["objective"], result["failed"], Path("f").exists()) == (0, 0, False)


def cancelled_once(is_running, command, **keys):
    simulator = mfray.Simulator(command, outputs=["f"], **keys)
    problem = mfray.Problem(
        variables={"x": {"fixed": 1}}, minimize="f", simulators={"s": simulator}
    )
    study = mfray.Study(problem=problem, budget={"evaluations": 1})
    with contextlib.closing(SerialBackend(specs_for(study, local=True))) as backend:
        backend.start(Job(1, "s", 0, {"x": 1}, 0, threads=3))
        until(is_running)
        backend.cancel(1)
        assert until(lambda: backend.wait(1))[0].status == "cancelled"


@pytest.mark.parametrize(("grace", "is_returned"), [(0, False), (30, True)])
def test_grace_lets_a_solver_hand_back_its_licence(grace, is_returned):
    write(
        "solver.sh", "trap 'sleep 0.2; rm $1/licence; exit' TERM\ntouch $1/licence\nsleep 60 & wait"
    )
    cancelled_once(Path("licence").exists, ["sh", "solver.sh", "{here}"], grace=grace)
    assert Path("licence").exists() != is_returned


@pytest.mark.slow
def test_the_end_of_a_run_waits_for_the_grace():
    def model(x):
        signal.signal(
            signal.SIGTERM, lambda *_: (time.sleep(2.2), Path("returned").touch(), exit())
        )
        time.sleep(60)

    result = optimize(problem_of(model, grace=9), {"time": 5})
    assert result.cancelled == 1 and Path("returned").exists()


@pytest.mark.skipif(not shutil.which("mpirun"), reason="Open MPI is not installed")
def test_all_ranks_of_mpirun_die_on_a_cancel():
    write("rank.sh", "trap '' TERM; echo $$ $THREADS >> $1/ranks; sleep 60")
    # mpirun listens on every address, so it gets a network that has only loopback.
    alone = ["unshare", "--net", "--map-root-user", "sh", "-c", 'ip link set lo up && "$@"', "sh"]
    if subprocess.run([*alone, "true"], capture_output=True).returncode:
        pytest.skip("this machine allows no network namespace, or lacks iproute2")
    flags = ["--oversubscribe", "--allow-run-as-root", "-n", "{cpus}"]
    command = [*alone, "mpirun", *flags, "sh", "rank.sh", "{here}", "{x}"]
    keys = {"grace": 0.2, "env": {"THREADS": "{cpus}"}}
    cancelled_once(lambda: len(lines_in("ranks")) == 3, command, **keys)
    ranks = [line.split() for line in lines_in("ranks")]
    assert [threads for _, threads in ranks] == ["3"] * 3
    assert not any(is_alive(process) for process, _ in ranks)


def meshed(**solver):
    mesh = {"command": ["sh", "-c", "echo $0 > mesh.txt", "{x}"], "noisy": False}
    solve = {"command": ["awk", "{{ print ($1 - 0.3) ^ 2 }}", "mesh.txt"], "outputs": ["f"]}
    return {"mesh": mesh, "solve": solve | {"needs": ["mesh"], "noisy": False} | solver}


def test_a_warm_start_takes_no_row_of_a_mesher_without_outputs_for_a_failure(recwarn):
    problem = mfray.Problem(variables={"x": mfray.Real(0, 1)}, minimize="f", simulators=meshed())
    first = optimize(problem, {"evaluations": 12})
    second = optimize(problem, {"evaluations": 2}, warm_start=first.run)
    assert second.objective <= first.objective
    assert not any("failed" in str(each.message) for each in recwarn)


def test_costs_for_a_meshers_fidelities_ask_for_the_solvers_own():
    with pytest.raises(InputError, match="list its fidelities too"):
        mfray.Simulator(**meshed(costs=[1, 2])["solve"])
