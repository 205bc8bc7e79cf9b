"""One contract for every backend that runs real processes."""

import os
import signal
import sys
import time
from contextlib import ExitStack, closing
from pathlib import Path

import psutil
import pytest
from helpers import is_alive, lines_in, problem_of, until, write

import mfray
from mfray.actors.backend import RayBackend
from mfray.backends.serial import SerialBackend
from mfray.records import Computed, Stage
from mfray.run.specs import specs_for
from mfray.simulators.jobs import Job


class Bench:
    def __init__(self, backend):
        self.backend, self.number, self.events = backend, 0, []

    def start(self, level=0, **x):
        stage = Stage("model", level)
        while not self.backend.can_start(stage):
            self.backend.want({stage: 1})
            self.backend.wait(0.05)
        self.number += 1
        self.backend.start(Job(self.number, *stage, x or {"x": 0.5}, seed=7))

    def next(self):
        self.events = self.events or until(lambda: self.backend.wait(0.05))
        return self.events.pop(0)

    def call(self, level=0, **x):
        self.start(level, **x)
        return self.next()

    def cancel(self):
        self.backend.cancel(self.number)
        return self.next()


@pytest.fixture(params=["serial", "ray"])
def bench(request):
    with ExitStack() as stack:

        def make(source, **options):
            problem = problem_of(source, **options)
            study = mfray.Study(problem=problem, budget={"time": 1})
            specs = specs_for(study, local=True)
            if request.param == "serial":
                return Bench(stack.enter_context(closing(SerialBackend(specs))))
            request.getfixturevalue("shared_ray")
            return Bench(stack.enter_context(closing(RayBackend(study, specs, workers=1))))

        yield make


@pytest.mark.slow
@pytest.mark.ray
def test_a_function_survives_every_way_of_failing(bench):
    def function(x, fidelity, seed):
        import ctypes

        print("about to", x["x"])
        match x["x"]:
            case "raise":
                raise KeyError("mesh")
            case "crash":
                ctypes.string_at(0)
            case "exit":
                os._exit(4)
            case "hang":
                ctypes.PyDLL(None).sleep(600)
        return {"f": fidelity + seed, "pid": os.getpid()}

    model = bench(function, outputs=["f", "pid"], fidelities=[10, 20], timeout=[60, 1])
    first = model.call(1, x="work")
    assert first.outputs["f"] == 27
    assert first.outputs["pid"] == model.call(1, x="work").outputs["pid"] != os.getpid()
    for x, status, cause in [
        ("raise", "failed", "KeyError: 'mesh'"),
        ("crash", "failed", "Segmentation"),
        ("exit", "failed", "exit code 4"),
        ("hang", "timeout", "1 s"),
    ]:
        outcome = model.call(1, x=x)
        assert outcome.status == status, outcome
        assert cause in outcome.error, outcome
        assert f"about to {x}" in outcome.log
    assert not is_alive(first.outputs["pid"])
    assert model.call(1, x="work").status == "ok"


@pytest.mark.processes
def test_a_command_gets_its_input_in_a_fresh_folder(bench):
    write(
        "sim.py",
        """
        import os, sys
        assert os.listdir() == ["input.txt"] and os.environ["OMP_NUM_THREADS"] == "1"
        open("litter", "w").close()
        open(sys.argv[3] + "/seen", "w").write(open(sys.argv[1]).read() + sys.argv[4])
        open(sys.argv[2], "w").write("f = 3")
        print("x" * 5_000_000)
        sys.exit(1)
        """,
    )
    command = [
        "{python}",
        "sim.py",
        "{input}",
        "{results}",
        "{here}",
        "-f={fidelity},{seed},{y},{a b}",
    ]
    model = bench(command, fidelities=[1e-10, 1], ok_exit_codes=[0, 1])
    for _ in range(2):
        assert model.call(x=0.1 + 0.2, y=3).outputs == {"f": 3}
    assert lines_in("seen") == ["0.30000000000000004 3", "-f=1e-10,7,3,{a b}"]


@pytest.mark.processes
def test_a_commands_failure_keeps_the_end_of_its_output(bench):
    outcome = bench(["sh", "-c", "echo 1; echo no licence >&2; exit 3"]).call()
    assert outcome.status == "failed"
    assert outcome.error == "the command ended with exit code 3"
    assert "no licence" in outcome.log
    assert "cannot start no-such-solver" in bench(["no-such-solver"]).call().error


DAEMON = """
import os, sys, time
if os.fork() == 0:
    os.setsid()
    if os.fork():
        os._exit(0)
    os.environ.clear()
with open(sys.argv[1] + "/pids", "a") as file:
    print(os.getpid(), file=file)
time.sleep(600)
"""


@pytest.mark.processes
def test_cancelling_kills_a_grandchild_in_its_own_session(bench):
    write("daemon.py", DAEMON)
    model = bench([sys.executable, "daemon.py", "{here}"])
    model.start()
    until(lambda: len(lines_in("pids")) == 2)
    outcome = model.cancel()
    assert outcome.status == "cancelled"
    assert outcome.seconds > 0
    assert not any(map(is_alive, lines_in("pids")))


@pytest.mark.processes
@pytest.mark.parametrize("generation", [1, 2], ids=["supervisor", "its parent"])
def test_a_killed_supervisor_leaves_nothing_behind(bench, generation):
    write("daemon.py", DAEMON)
    model = bench([sys.executable, "daemon.py", "{here}"])
    model.start()
    until(lambda: len(lines_in("pids")) == 2)
    daemons = [psutil.Process(int(pid)) for pid in lines_in("pids")]
    until(lambda: daemons[0].ppid() == daemons[1].ppid())
    victim = daemons[0].parents()[generation - 1]
    assert psutil.Process() in victim.parents()
    victim.send_signal(signal.SIGKILL)
    assert (model.next() if generation == 1 else model.cancel()).status in ("lost", "cancelled")
    until(lambda: not any(map(is_alive, daemons)))


@pytest.mark.processes
def test_a_cancel_right_after_the_start_takes_effect(bench):
    model = bench(["sh", "-c", 'echo $$ >> "$0/pids"; sleep "$1"; echo 1', "{here}", "{x}"])
    for _ in range(25):
        model.start(x=600)
        assert model.cancel().status == "cancelled"
    assert model.call(x=0).status == "ok"
    assert not any(map(is_alive, lines_in("pids")))


@pytest.mark.processes
def test_a_cancel_after_the_finish_loses_nothing(bench):
    model = bench(["sh", "-c", 'echo 5; echo $$ > "$0/pids"', "{here}"])
    model.start()
    until(lambda: lines_in("pids") and not psutil.pid_exists(int(lines_in("pids")[0])))
    assert model.cancel().outputs == {"f": 5}


@pytest.mark.processes
def test_a_progressive_function_waits_at_each_report(bench):
    def staged(x):
        try:
            for stage in range(3):
                Path(f"stage{stage}").touch()
                yield stage
        finally:
            Path("cleaned up").touch()

    model = bench(staged, fidelities=[1, 2, 3], progressive=True)
    assert not model.call().final
    time.sleep(0.1)
    assert model.cancel().status == "cancelled"
    assert Path("stage1").exists() is False
    assert Path("cleaned up").exists()
    reports = [model.call(), model.next(), model.next()]
    assert [(r.level, r.outputs["f"], r.final) for r in reports] == [
        (0, 0, False),
        (1, 1, False),
        (2, 2, True),
    ]


@pytest.mark.processes
def test_a_progressive_command(bench):
    script = 'echo starting; echo 1; sleep "$0"; test "$0" = 0 && echo \'{"f": 2}\'; true'
    model = bench(["sh", "-c", script, "{x}"], fidelities=[1, 2], progressive=True, timeout=[60, 2])
    assert [model.call(x=0).outputs, model.next().outputs] == [{"f": 1}, {"f": 2}]
    assert [model.call(x=600).status, model.cancel().status] == ["ok", "cancelled"]
    assert [model.call(x=600).status, model.next().status] == ["ok", "timeout"]
    assert [model.call(x=0.01).status, model.next().error] == [
        "ok",
        "it ended after 1 of 2 reports",
    ]


@pytest.mark.processes
def test_slow_imports_and_huge_timeouts_are_no_failures(bench):
    write("slow.py", "import time; time.sleep(1); run = lambda x: 1")
    model = bench("slow.py:run", fidelities=[1, 2], timeout=[0.5, 1e10])
    assert [model.call(level).status for level in (0, 1)] == ["ok", "ok"]


@pytest.mark.slow
@pytest.mark.ray
def test_side_computations(bench):
    model = bench(sum)
    model.backend.compute(4, "sampler", lambda: 6 * 7)
    assert model.next() == Computed(4, 42)


@pytest.mark.processes
def test_a_shutdown_that_reaches_the_simulator_first_is_no_failure(bench):
    model = bench(["sh", "-c", 'echo $$ > "$0/pids"; exec sleep 600', "{here}"])
    model.start()
    simulator = psutil.Process(int(until(lambda: lines_in("pids"))[0]))
    supervisor = simulator.parent()
    simulator.terminate()
    until(lambda: not psutil.pid_exists(simulator.pid))
    supervisor.terminate()
    assert model.next().status == "lost"
