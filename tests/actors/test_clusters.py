"""The installed command on real clusters of several nodes."""

import json
import random
import shutil
import signal
from pathlib import Path

import iterative_kit
import psutil
import pytest
from cluster_kit import Cluster, can_mount, ending, reservations
from helpers import cli_json, lines_in, rows_of, until, write
from kill_kit import Ordeal

HEAD = """
    seed = 1
    [variables]
    x = { bounds = [0.0, 1.0], start = 0.5 }
    y = { bounds = [0.0, 1.0], start = 0.5 }
    [objective]
    minimize = "f"
    [simulators.model]
    outputs = ["f"]
"""
ANSWER = """awk -v x="$1" -v y="$2" 'BEGIN { print (x - 0.3) ^ 2 + (y - 0.6) ^ 2 }'\n"""
# It starts no trainer and no sampler, each of which takes seconds.
POLLS = '[method]\nname = "mads"\nsearch = "none"'


def study_in(folder, script, simulator="", evaluations=100_000, method=""):
    """The script gets x, y, the fidelity and a folder that every node can write to."""
    write(folder / "model.sh", f"#!/bin/sh\n{script}\n{ANSWER}").chmod(0o755)
    command = [
        "model.sh",
        "{x}",
        "{y}",
        "{fidelity}" if "fidelities" in simulator else "",
        Path.cwd(),
    ]
    lines = [f"command = {json.dumps(list(map(str, command)))}", simulator]
    text = "\n".join([HEAD, *lines, method, f"[budget]\nevaluations = {evaluations}\n"])
    return write(folder / "study.toml", text)


def stop(driver):
    driver.send_signal(signal.SIGTERM)
    code, result = ending(driver)
    assert code == 143
    assert result["status"] == "stopped"
    return result


@pytest.fixture(scope="module")
def hidden(tmp_path_factory):
    """A folder that the worker nodes cannot see, where this machine allows that."""
    return tmp_path_factory.mktemp("hidden") if can_mount() else None


@pytest.fixture(scope="module")
def cluster(hidden):
    """A head without CPUs, and one worker node."""
    with Cluster(jobs=True) as cluster:
        cluster.add_node("first", 2, hidden=hidden)
        yield cluster


@pytest.fixture(autouse=True)
def nothing_is_left(cluster):
    yield
    cluster.kill_commands()
    until(lambda: not cluster.leftovers())


@pytest.mark.slow
@pytest.mark.ray
def test_the_test_cluster_stays_on_loopback(cluster):
    sockets = [each for process in cluster.processes() for each in process.net_connections()]
    hosts = {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN}
    assert hosts
    assert hosts <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}


@pytest.mark.slow
@pytest.mark.processes
def test_a_job_is_stopped_and_resumed_from_another_copy(cluster, tmp_path):
    study_in(tmp_path / "project" / "part", 'echo first >> "$4/calls"; sleep 0.2', method=POLLS)
    submit, run = ["submit", "--working-dir"], str(tmp_path / "run")
    words = ["--", "mfray", "run", "part/study.toml", "--out", run]
    started = cluster.job(*submit, "project", "--submission-id", "one", "--no-wait", *words)
    assert started.returncode == 0, started.stderr
    until(lambda: len(lines_in("calls")) > 4, 120)
    cluster.job("stop", "one")
    _, stopped = cli_json("status", run)
    assert stopped["status"] == "stopped"

    shutil.move("project", "copy")
    study_in(tmp_path / "copy" / "part", 'echo second >> "$4/calls"', method=POLLS)
    budget = stopped["evaluations"] + 5
    words = ["--", "mfray", "resume", run, "--set", f"budget.evaluations={budget}"]
    resumed = cluster.job(*submit, "copy", *words)
    assert resumed.returncode == 0, resumed.stdout
    assert "100% of budget" in resumed.stdout
    assert "\x1b[K" not in resumed.stdout
    assert cli_json("status", run)[1]["evaluations"] == budget
    assert 0 < lines_in("calls").count("second") <= 5


@pytest.mark.slow
@pytest.mark.processes
def test_a_mesh_reaches_a_node_that_cannot_see_the_run_and_outlasts_a_resume(cluster, hidden):
    if hidden is None:
        pytest.skip("this machine allows no mount namespace")
    script = '[ "$(cat mesh)" = "$1" ] || exit 1'
    mesh = ["sh", "-c", 'echo "$0" | tee -a "$1/meshes" > mesh', "{x}", str(Path.cwd())]
    # The costs are declared, since measured ones would make the path depend on the machine's load.
    chain = f"""
        needs = ["mesh"]
        costs = [1]
        noisy = false
        [simulators.mesh]
        inputs = ["x"]
        costs = [4]
        command = {json.dumps(mesh)}
    """
    study, run = study_in(hidden / "chain", script, chain, evaluations=3), hidden / "chain-run"
    assert ending(cluster.mfray("run", study, "--out", run, "--workers", 1))[0] == 0
    resumed = cluster.mfray("resume", run, "--set", "budget.evaluations=12", "--workers", 1)
    assert ending(resumed)[1]["failed"] == 0
    meshes = lines_in("meshes")
    assert len(set(meshes)) == len(meshes) < 6
    later = {float(row["x.x"]) for row in rows_of(str(run))[3:] if row["simulator"] == "model"}
    assert later >= {float(x) for x in meshes[:2]}


@pytest.mark.slow
@pytest.mark.processes
def test_restart_files_and_reports_pass_between_nodes(cluster, hidden, monkeypatch):
    if hidden is None:
        pytest.skip("this machine allows no mount namespace")
    (hidden / "iterative").mkdir()
    monkeypatch.chdir(hidden / "iterative")
    iterative_kit.write_solver()
    study = iterative_kit.write_study(iterative_kit.followed(restart_files=["[1-9]*"])).absolute()
    run = hidden / "iterative-run"
    code, result = ending(cluster.mfray("run", study, "--out", run, "--workers", 1))
    assert (code, result["status"], result["failed"]) == (0, "target", 0)
    assert len(iterative_kit.restarted(rows_of(str(run)))) > 3
    assert {path.name for path in run.glob("restarts/*/*")} == {".mfray-restart"}


@pytest.mark.slow
@pytest.mark.processes
def test_files_go_to_a_node_and_folders_come_back(cluster, hidden):
    if hidden is None:
        pytest.skip("this machine allows no mount namespace")
    write(hidden / "common" / "limit.txt", "0.5")
    write(hidden / "study" / "data" / "word.txt", "mesh")
    script = """
        cat "$(dirname "$0")/data/word.txt" > field.out && echo "$0" >> "$4/scripts"
        awk -v y="$2" '$1 < y { print "it diverged"; exit 1 }' "$5" || exit 1
    """
    study = study_in(hidden / "study", script, evaluations=12, method=POLLS)
    study.write_text(
        study.read_text().replace('"]\n\n[method', '", "../common/limit.txt"]\n[method')
    )
    code, result = ending(cluster.mfray("run", study, "--out", hidden / "run"))
    assert code == 0
    assert result["evaluations"] == 12
    assert not any(line.startswith(str(hidden)) for line in lines_in("scripts"))
    rows = rows_of(result["run"])
    failed = [row["evaluation"] for row in rows if row["status"] == "failed"]
    best = next(row["evaluation"] for row in rows if row["y.f"] == result["objective"])
    assert failed
    assert len(failed) < 11
    kept = {int(path.parent.name): path.read_text() for path in hidden.glob("run/*/*/field.out")}
    assert kept == dict.fromkeys([best, *failed], "mesh")
    assert "it diverged" in json.dumps(cli_json("show", result["run"], failed[0])[1])
    until(lambda: not list(cluster.scratch.glob("mfray-*")))


FMU_STUDY = """
    variables."plant.k" = { bounds = [0.1, 5] }
    fit."x[1]@short" = { values = [0.4], at = [0.5], sigma = 0.1 }
    fit."x[1]@long" = { values = [0.6, 0.1], at = [0.2, 1], sigma = 0.1 }
    budget.evaluations = 6
    [simulators.plant]
    fmu = "../models/decay.fmu"
    outputs = ["x[1]"]
    cases = { short = { count = 1 }, long = { count = 2 } }
"""


@pytest.mark.slow
@pytest.mark.processes
def test_an_fmu_goes_to_a_node_where_cases_of_two_sizes_share_an_actor(cluster, hidden):
    fmu_kit = pytest.importorskip("fmu_kit")
    if hidden is None or not shutil.which("cc"):
        pytest.skip("it needs a mount namespace and a C compiler")
    (hidden / "models").mkdir()
    fmu_kit.pack(hidden / "models" / "decay.fmu", 2, fmu_kit.compiled(2, Path()))
    study = write(hidden / "fmu" / "study.toml", FMU_STUDY)
    code, result = ending(cluster.mfray("run", study, "--out", hidden / "fmu-run", "--seed", 1))
    assert (code, result["failed"], result["evaluations"]) == (0, 0, 6)
    until(lambda: not list(cluster.scratch.glob("mfray-*")))


@pytest.mark.slow
@pytest.mark.ray
def test_a_run_waits_for_hardware_and_lets_it_go(cluster, tmp_path):
    script = 'echo "$3 $NODE_NAME [$CUDA_VISIBLE_DEVICES]" >> "$4/calls"; sleep 0.1'
    simulator = """
        fidelities = ["coarse", "fine"]
        costs = [0.01, 1]
        resources = [{ cpus = 1 }, { gpus = 1, memory = "1MB", custom = { seat = 1 } }]
    """
    study = study_in(tmp_path / "study", script, simulator)
    with open("progress", "w") as progress:
        driver = cluster.mfray("run", study, "--out", "run", stderr=progress)
    try:
        until(lambda: "No node has that" in Path("progress").read_text(), 120)
        assert "1 GPU" in Path("progress").read_text()
        cluster.add_node("large", 1, gpus=1, resources={"seat": 1})
        until(lambda: {"coarse first []", "fine large [0]"} <= set(lines_in("calls")), 120)
        assert stop(driver)["notes"] == []
        assert {call for call in lines_in("calls") if "fine" in call} == {"fine large [0]"}
    finally:
        cluster.kill_node("large")


@pytest.mark.slow
@pytest.mark.ray
def test_demand_shows_up_to_max_workers_and_a_new_node_gets_work(cluster, tmp_path):
    study = study_in(tmp_path / "study", 'echo "$NODE_NAME" >> "$4/calls"; sleep 0.3')
    driver = cluster.mfray("run", study, "--out", "run", "--set", "max_workers=6", "--quiet")

    def held_and_pending():
        states = reservations()
        return states.count("CREATED"), states.count("PENDING")

    try:
        until(lambda: lines_in("calls"), 120)
        with cluster.joined():
            until(lambda: held_and_pending() == (2, 4))
            cluster.add_node("late", 1)
            until(lambda: "late" in lines_in("calls"))
            until(lambda: held_and_pending() == (3, 3))
            stop(driver)
            assert held_and_pending() == (0, 0)
    finally:
        cluster.kill_node("late")


@pytest.mark.slow
@pytest.mark.processes
def test_two_runs_share_a_cluster(cluster, tmp_path):
    first = study_in(tmp_path / "first", 'echo >> "$4/first.calls"; sleep 0.2')
    hog = cluster.mfray("run", first, "--out", "hog", "--quiet")
    until(lambda: lines_in("first.calls"), 120)
    second = study_in(tmp_path / "second", 'echo >> "$4/second.calls"', evaluations=4, method=POLLS)
    code, result = ending(cluster.mfray("run", second, "--out", "guest", "--quiet"))
    assert code == 0
    assert result["evaluations"] == 4
    assert len(lines_in("second.calls")) == 4
    calls = len(lines_in("first.calls"))
    until(lambda: len(lines_in("first.calls")) > calls + 3)
    stop(hog)
    assert {row["status"] for row in rows_of("hog")} <= {"ok", "cancelled"}


@pytest.mark.slow
@pytest.mark.ray
def test_every_kind_of_kill_loses_and_repeats_nothing(cluster, tmp_path):
    nodes, chance = ["doomed"], random.Random(1)
    cluster.add_node("doomed", 1)
    ordeal = Ordeal(cluster, nodes, tmp_path, "mads", evaluations=150, seconds=1)
    try:
        for target in ("actor", "simulator", "solver", "node", "driver"):
            while not ordeal.kills[target]:
                assert ordeal.strike(target, chance)
        result, statuses = ordeal.finish()
    finally:
        cluster.kill_node(nodes[0])
    assert result["success"] is True
    assert result["evaluations"] == 150
    assert statuses["lost"] > 0
