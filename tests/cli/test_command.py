"""The installed command on a Ray of its own: signals, kills and the network."""

import contextlib
import ipaddress
import json
import os
import signal
import subprocess
import sys
from collections import Counter
from pathlib import Path

import psutil
import pytest
from helpers import (
    MFRAY,
    cli_json,
    exported,
    installed,
    is_alive,
    lines_in,
    searched_rows,
    until,
    write,
)

pytestmark = pytest.mark.ray

# Keeps its own ledger. While the file `hold` exists, calls after the twelfth never end.
MODEL = """
import os, subprocess, sys, time
here, x, y, fidelity = sys.argv[1], *map(float, sys.argv[2:])
with open(here + "/ledger", "a") as file:
    print(x, y, int(fidelity), file=file)
if os.path.exists(here + "/hold") and len(open(here + "/ledger").readlines()) > 12:
    subprocess.Popen(["sleep", "600"], start_new_session=True)
    open(here + "/home", "w").write(os.environ["HOME"] + " " + str("RAY_AUTH_TOKEN" in os.environ))
    time.sleep(600)
print(x + y, 0.2 - x * y)
"""
STUDY = """
seed = 1
variables = { x = { bounds = [0, 1], start = 0.5 }, y = { bounds = [0, 1], start = 0.5 } }
objective.minimize = "f"
constraints.g.max = 0
budget.evaluations = 60
[simulators.model]
command = ["{python}", "-S", "model.py", "{here}", "{x}", "{y}", "{fidelity}"]
outputs = ["f", "g"]
fidelities = [1, 2]
costs = [0.1, 1]
noisy = false
"""


@contextlib.contextmanager
def held_run(**environment):
    """A run with an evaluation in progress, and all its processes."""
    write("model.py", MODEL)
    write("study.toml", STUDY)
    write("hold", "")
    process = subprocess.Popen(
        [*MFRAY, "run", "study.toml", "--out", "run", "--json"],
        stdout=subprocess.PIPE,
        start_new_session=True,
        env=os.environ | environment,
    )
    try:
        until(lambda: lines_in("home"), 120)
        yield process, psutil.Process(process.pid).children(recursive=True)
    finally:
        process.kill()
        process.communicate()


def assert_stops_and_resumes(process, family, number, whole_group, exit_code):
    recorded = [row for row in exported("run") if row["status"] == "ok"]
    (os.killpg if whole_group else os.kill)(process.pid, number)
    output = process.communicate(timeout=60)[0]
    assert process.returncode == exit_code
    assert number == signal.SIGKILL or json.loads(output)["status"] == "stopped"
    until(lambda: not any(map(is_alive, family)), 30)
    assert cli_json("status", "run")[1]["status"] == "stopped"

    Path("hold").unlink()
    if number == signal.SIGKILL:
        code, result = installed("resume", "run")
    else:
        code, result = cli_json("resume", "run", "--backend", "serial")
    assert code == 0
    assert result["evaluations"] == 60
    assert result["failed"] == 0
    rows = exported("run")
    assert len(recorded) >= 8
    assert all(row in rows for row in recorded)
    calls = Counter(lines_in("ledger"))
    assert all(calls[f"{r['x.x']} {r['x.y']} {r['fidelity']}"] == 1 for r in recorded)
    assert {row["status"] for row in rows} & {"lost", "cancelled"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "whole_group", "exit_code"),
    [(signal.SIGINT, True, 130), (signal.SIGTERM, True, 143), (signal.SIGKILL, False, -9)],
)
def test_a_stopped_run_leaves_no_process_and_resumes(number, whole_group, exit_code):
    with held_run() as (process, family):
        assert_stops_and_resumes(process, family, number, whole_group, exit_code)


@pytest.mark.slow
def test_a_live_run_is_private_readable_and_locked_until_it_is_terminated(tmp_path):
    home = tmp_path / "users home"
    home.mkdir()
    with held_run(HOME=str(home)) as (process, family):
        addresses, homes = set(), set()
        for member in [psutil.Process(process.pid), *family]:
            with contextlib.suppress(psutil.NoSuchProcess):
                for connection in member.net_connections():
                    addresses |= {end.ip for end in (connection.laddr, connection.raddr) if end}
                is_dashboard = any("dashboard.py" in word for word in member.cmdline())
                if is_dashboard or member.name() in ("gcs_server", "raylet"):
                    homes.add(member.environ()["HOME"])
        assert addresses
        assert all(ipaddress.ip_address(ip.removeprefix("::ffff:")).is_loopback for ip in addresses)
        # This file is what keeps Ray from asking cloud metadata services.
        assert [Path(each, "ray_bootstrap_config.yaml").exists() for each in homes] == [True]
        assert lines_in("home") == [f"{home} False"]
        assert cli_json("status", "run")[1]["status"] == "running"
        code, refusal = cli_json("resume", "run")
        assert code == 2
        assert "another process" in refusal["message"]
        assert_stops_and_resumes(process, family, signal.SIGTERM, False, 143)
    assert list(home.iterdir()) == []
    assert not any(Path(each).exists() for each in homes)


@pytest.mark.slow
def test_many_pools_work_on_one_cpu():
    write(
        "model.py",
        """
        import os, time
        def run(x, fidelity):
            open("busy", "x").close()  # fails if another evaluation is running
            time.sleep(0.02)
            os.remove("busy")
            return x["x"] - 0.6
        """,
    )
    simulators = "\n".join(
        f'simulators.{n} = {{ function = "model.py:run", outputs = ["{n}"], fidelities = [1, 2] }}'
        for n in "fgh"
    )
    write(
        "study.toml",
        f"""
seed = 1
variables.x = {{ bounds = [0, 1], start = 0.5 }}
objective.minimize = "f"
constraints = {{ g.max = 0, h.max = 0 }}
interruption = {{ policy = "hierarchical", samples = 5 }}
budget.evaluations = 45
{simulators}
""",
    )
    code, result = installed("run", "study.toml", env=os.environ | {"SLURM_CPUS_PER_TASK": "1"})
    assert code == 0
    assert result["evaluations"] == 45
    assert result["failed"] == 0
    assert all(level["evaluations"] for levels in result["simulators"].values() for level in levels)


@pytest.mark.slow
def test_more_workers_than_cpus_never_repeat_a_point(method):
    write("model.sh", 'echo "$2 $3" >> "$1/ledger"; sleep 1; echo $(($2 + $3))')
    write(
        "study.toml",
        f"""
        seed = 1
        variables.a = {{ type = "integer", bounds = [1, 3] }}
        variables.b = {{ type = "integer", bounds = [1, 3] }}
        objective.minimize = "f"
        simulators.model = {{ command = "sh model.sh {{here}} {{a}} {{b}}", outputs = ["f"] }}
        method.name = "{method}"
        budget.evaluations = 100
        """,
    )
    code, result = installed("run", "study.toml", "--workers", 8)
    assert code == 0
    assert result["objective"] == 2
    assert len(lines_in("ledger")) == result["evaluations"]
    assert len(set(lines_in("ledger"))) == len(searched_rows(result["run"], repeats=1)) <= 9
    rows = exported(result["run"])
    assert sum(row["started"] < min(r["finished"] for r in rows) for row in rows) > 2


@pytest.mark.slow
def test_python_starts_and_ends_its_own_ray_more_than_once():
    script = """
import os, ray, psutil, mfray
before, offset = dict(os.environ), 2
problem = mfray.Problem(
    variables={"x": mfray.Real(0, 1, start=1)}, minimize="f",
    simulators={"s": mfray.Simulator(lambda x: x["x"] + offset, outputs=["f"])},
)
def on_loopback(_):
    assert ray.util.get_node_ip_address() == "127.0.0.1"
first = mfray.optimize(problem, mfray.Budget(evaluations=2), seed=1, callback=on_loopback)
second = mfray.resume(first.run, mfray.Budget(evaluations=4), callback=on_loopback)
assert not ray.is_initialized() and psutil.Process().children(recursive=True) == []
assert os.environ["HOME"] == before["HOME"] and "RAY_AUTH_TOKEN" not in os.environ
print(second.evaluations, 2 <= second.objective <= 3)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "4 True\n"
