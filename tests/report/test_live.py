"""A live run from outside: the server of its page, and `mfray stop`."""

import contextlib
import http.client
import json
import subprocess
import threading
from pathlib import Path

import pytest
from helpers import MFRAY, cli_json, exported, lines_in, optimize, problem_of, until, write

from mfray.report.live import server_for
from mfray.storage.folder import RunFolder

# The third call fails, and from the eighth on each waits for the file `go`.
MODEL = """
import os, sys, time
here, x = sys.argv[1], float(sys.argv[2])
with open(here + "/ledger", "a") as file:
    print(x, file=file)
count = len(open(here + "/ledger").readlines())
if count == 3:
    sys.exit("<img src=x> mesh is tangled")
while count > 7 and not os.path.exists(here + "/go"):
    time.sleep(0.02)
print((x - 0.3) ** 2, x)
"""
STUDY = """
seed = 1
variables.x = { bounds = [0, 1], start = 0.9 }
objective.minimize = "f"
constraints.width.min = 0.1
budget.evaluations = 12
[simulators.model]
command = ["{python}", "-S", "m.py", "{here}", "{x}"]
outputs = ["f", "width"]
"""


@contextlib.contextmanager
def started(*words):
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*MFRAY, *words], **streams) as process:
        try:
            yield process
        finally:
            process.kill()


@contextlib.contextmanager
def held_run():
    write("m.py", MODEL)
    with started("run", write("s.toml", STUDY), "--out", "run", "--workers", "1", "--json") as run:
        until(lambda: len(lines_in("ledger")) == 8, 120)
        yield run


def fetched(port, path="/", method="GET", **headers):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
        connection.request(method, path, headers=headers)
        return (reply := connection.getresponse()).status, reply.read().decode()


@pytest.mark.slow
@pytest.mark.ray
@pytest.mark.parametrize("finishes", [False, True])
def test_stop_ends_a_live_run_now_or_after_its_evaluations(finishes):
    with held_run() as run:
        reply = cli_json("stop", "run", *["--finish"] * finishes)[1]
        assert reply["status"] == ("stopping" if finishes else "stopped")
        if finishes:
            for _ in range(2):  # it reads the request each time that it has written the page's data
                seen = Path("run/live.json").stat().st_mtime_ns
                until(lambda seen=seen: Path("run/live.json").stat().st_mtime_ns > seen)
        write("go", "")
        assert json.loads(run.communicate(timeout=60)[0])["status"] == "stopped"
        assert run.returncode == 130
    assert [row["status"] for row in exported("run")[7:]] == ["ok" if finishes else "cancelled"]
    assert "not running" in cli_json("stop", "run")[1]["message"]
    assert cli_json("resume", "run", "--backend", "serial")[1]["status"] == "budget"


@pytest.mark.processes
def test_the_server_reads_only_its_own_pages_under_its_own_name():
    result = optimize(problem_of(lambda x: 1 / (x["x"] == 0.5)), {"evaluations": 3})
    with server_for(RunFolder(result.run), 0) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            port = server.server_port
            assert fetched(port)[0] == fetched(port, Host=f"localhost:{port}")[0] == 200
            assert fetched(port, Host=f"example.test:{port}")[0] == 403
            assert fetched(port, "/../journal.sqlite")[0] == 404
            assert "ZeroDivisionError" in fetched(port)[1]
            assert fetched(port, method="POST")[0] == 501
            assert "The study" in fetched(port, "/report")[1]
            assert (
                "cannot listen"
                in cli_json("report", result.run, "--serve", "--port", port)[1]["message"]
            )
        finally:
            server.shutdown()
