"""One job at a time, against a mock of each scheduler and of what goes wrong at real sites."""

import contextlib
import os
import shutil
import signal
import time
from dataclasses import replace
from pathlib import Path

import pytest
from helpers import is_alive, lines_in, until, write
from queue_kit import MODEL, mock_site, paid

import mfray
from mfray.backends.serial import SerialBackend
from mfray.queues import tracker
from mfray.queues.backend import QueueBackend
from mfray.queues.book import listing
from mfray.run.specs import specs_for
from mfray.simulators.jobs import Job

pytestmark = pytest.mark.processes
KINDS = ["slurm", "sge", "pbs", "lsf"]


class Bench:
    """A backend whose jobs are held until the test runs them."""

    def __init__(self, site, queue, simulator):
        self.site, self.path, self.events = site, Path("run/jobs").absolute(), []
        site.set(holds=True)
        write("model.sh", MODEL).chmod(0o755)
        keys = {"command": ["model.sh", "{here}", "{x}"], "resources": {"queue": "big"}}
        self.problem = mfray.Problem(
            variables={"x": mfray.Real(0, 1)},
            minimize="f",
            simulators={"model": mfray.Simulator(outputs=["f"], **keys | simulator)},
            queues={"big": mfray.Queue(**{"scheduler": site.kind, "poll": 0.05} | queue)},
        )
        self.open()

    def open(self):
        specs = specs_for(mfray.Study(problem=self.problem, budget={"cost": 1}), local=True)
        self.backend = QueueBackend(
            SerialBackend(specs), self.problem, specs, self.path, os.environ
        )

    def job(self, number, **keys):
        job = Job(number, "model", 0, {"x": 0.5}, 1, name=f"mfray-{number}-abc")
        return replace(job, **keys)

    def submit(self, number=1, **keys):
        count = len(self.site["jobs"])
        self.backend.start(self.job(number, **keys))
        self.until(lambda: len(self.site["jobs"]) > count)
        return self.path / self.job(number).name

    def until(self, condition):
        def step():
            self.events += self.backend.wait(0.02)
            return condition()

        return until(step)

    def look(self, times=2):
        """Let so many whole looks pass."""
        before = self.site["calls"].count("look")
        self.until(lambda: self.site["calls"].count("look") > before + times)

    def outcome(self):
        self.until(lambda: self.events)
        if (outcome := self.events.pop(0)).final:
            self.backend.forget(outcome.number)
        return outcome


@pytest.fixture
def bench(monkeypatch):
    with contextlib.ExitStack() as stack:

        def make(kind="slurm", queue=None, **simulator):
            made = Bench(stack.enter_context(mock_site(monkeypatch, kind)), queue or {}, simulator)
            stack.callback(lambda: made.backend.close())
            return made

        yield make


@pytest.mark.parametrize("kind", KINDS)
def test_a_job_on_two_nodes_gets_its_hosts_and_one_thread_for_each_rank(bench, kind):
    write("ranks.sh", 'echo $1 $OMP_NUM_THREADS $FROM $(cat "$2") > "$3/seen"; echo 1.5')
    write("modules.sh", "export FROM=setup")
    command = ["sh", "ranks.sh", "{ranks}", "{hostfile}", "{here}", "{x}"]
    resources = {"queue": "big", "nodes": 2, "cpus": 2, "memory": "3GiB", "gpus": 1}
    queue = {"time": "90m", "setup": "modules.sh", "options": ["--extra"]}
    made = bench(kind, queue, command=command, resources=resources)
    made.site.set(nodes={"a": 2, "b": 2})
    made.submit(nodes=2, threads=2)
    made.look()
    (job,) = made.site["jobs"]
    assert [(each["id"], each["state"]) for each in listing(made.path)] == [(job["id"], "waiting")]
    asked = {
        "slurm": "--nodes=2 --ntasks=4 --ntasks-per-node=2 --gres=gpu:1 --mem=3072M --time=1:30:00",
        "sge": "-pe mpi 4 -l gpu=1 -l mem_free=1536M -l h_rt=1:30:00",
        "pbs": "select=2:ncpus=2:mpiprocs=2:ngpus=1:mem=3072mb -l place=scatter "
        "-l walltime=1:30:00",
        "lsf": "-n 4 -R span[ptile=2] -gpu num=1 -R rusage[mem=3072MB/host] -W 90",
    }
    assert asked[kind] in " ".join(job["words"]) and "--extra" in job["words"]
    made.site.run(0)
    outcome = made.outcome()
    assert (outcome.status, outcome.outputs) == ("ok", {"f": 1.5}) and outcome.waited is not None
    assert lines_in("seen") == ["4 1 setup a a b b"]
    made.until(lambda: not any(made.path.iterdir()))


@pytest.mark.parametrize("kind", KINDS)
def test_how_a_scheduler_has_ended_a_job_that_left_nothing(bench, kind):
    made = bench(kind)
    fates = {"timeout": "timeout", "preempted": "lost", "node": "lost", "cancelled": "lost"}
    fates["memory"] = "lost" if kind == "sge" else "failed"  # whose accounts do not tell
    for number, (fate, status) in enumerate(fates.items()):
        made.submit(number + 1)
        made.site.end(number, fate)
        assert made.outcome().status == status, fate


@pytest.mark.parametrize("kind", KINDS)
def test_a_quota_means_waiting_and_a_cancel_reaches_the_scheduler(bench, kind):
    made = bench(kind)
    made.site.set(quota=0)
    made.backend.start(made.job(1))
    made.until(lambda: made.site["calls"].count("submit") > 2)
    assert "takes no more jobs for now" in str(made.backend.notes) and not made.events
    made.site.set(quota=1)
    made.until(lambda: made.site.states == ["waiting"] and not made.backend.notes)
    made.backend.cancel(1)
    outcome = made.outcome()
    assert (outcome.status, outcome.seconds) == ("cancelled", 0)
    assert not made.backend.settle() and made.site.states == ["cancelled"]
    assert not made.path.exists()


def test_a_setup_for_another_python_reaches_the_command_alone(bench):
    write("other/psutil.py", "raise ImportError")
    write("modules.sh", "export PYTHONPATH=$PWD/other PYTHONHOME=/nowhere")
    write("seen.sh", 'test "$PYTHONHOME" = /nowhere && test -d "$PYTHONPATH" && echo 1.5')
    made = bench(queue={"setup": "modules.sh"}, command=["sh", "seen.sh", "{x}"])
    made.submit()
    made.site.run(0)
    assert made.outcome().status == "ok"


def test_a_setup_that_exits_is_named_as_the_likely_cause(bench):
    write("modules.sh", "exit 0")
    made = bench(queue={"setup": "modules.sh", "latency": 0.1})
    for number in range(3):
        made.submit(number + 1)
        made.site.run(number)
        assert made.outcome().status == "lost"
    assert "setup calls exit" in made.backend.fault


def test_a_job_past_a_limit_is_warned_of_while_it_waits(bench):
    made = bench()
    made.submit(1)
    made.look()
    assert not made.backend.notes
    made.site.set(reason="PartitionTimeLimit")
    made.submit(2)
    made.until(lambda: "gives the reason PartitionTimeLimit" in str(made.backend.notes))
    made.site.run(1)
    made.until(lambda: not made.backend.notes)


def test_a_quota_in_a_sites_own_words_is_waited_for_while_earlier_jobs_are_there(bench):
    made = bench()
    made.site.set(quota=1, quota_words="Please be kind to others")
    made.submit(1)
    made.backend.start(made.job(2))
    made.until(lambda: "Please be kind" in str(made.backend.notes))
    made.site.set(quota=2)
    made.until(lambda: made.site.states == ["waiting", "waiting"])
    assert not made.events


def test_a_job_that_has_answered_keeps_its_place_until_it_has_left_the_queue(bench):
    made = bench(queue={"max_jobs": 1})
    made.submit(1)
    made.site.set(down=["cancel"])
    made.backend.cancel(1)
    assert made.outcome().status == "cancelled"
    made.backend.start(made.job(2))
    made.look()
    assert made.site.states == ["waiting"] and "not taken a cancel" in str(made.backend.notes)
    made.site.set(down=[])
    made.until(lambda: made.site.states == ["cancelled", "waiting"])
    assert made.site["most"] == 1


def test_all_jobs_share_one_look_in_each_interval(bench, monkeypatch):
    made, now = bench(queue={"poll": 60}), [0.0]
    clock = type("Clock", (), {"monotonic": staticmethod(lambda: now[0])})
    monkeypatch.setattr(tracker, "time", clock)
    for number in range(1, 6):
        made.submit(number)
    for now[0] in (30.0, 59.0, 61.0, 100.0, 122.0):
        for _ in range(3):
            made.backend.wait(0)
            made.until(lambda: made.backend._book.trackers["slurm"]._call is None)
    assert made.site["calls"].count("look") == 3 and len(made.site["calls"]) == 3 + 5


@pytest.mark.parametrize("kind", KINDS)
def test_failed_looks_change_nothing(bench, kind):
    made = bench(kind, {"latency": 0.001})
    made.site.set(down=["look", "accounts"])
    made.submit()
    made.look(4)
    assert not made.events and "cannot reach the server" in str(made.backend.notes)
    made.site.set(down=[])
    made.until(lambda: not made.backend.notes)
    assert made.site.states == ["waiting"] and not made.events


def test_a_job_may_be_unlisted_and_its_files_late(bench):
    left = Path("run/chains/model-1").absolute()
    write("leave.sh", "echo mesh > mesh.txt; echo 2")
    made = bench(command=["sh", "leave.sh", "{x}"])
    made.site.set(unlisted=True)
    folder = made.submit(leaves=left)
    made.look()
    made.site.run(0)
    late = {name: (folder / name).read_bytes() for name in ("report.json", "work/mesh.txt")}
    (folder / "report.json").unlink()
    (folder / "work/mesh.txt").write_text("me")
    made.site.set(unlisted=False)
    for name, content in late.items():
        made.look()
        assert not made.events
        (folder / name).write_bytes(content)
    assert made.outcome().outputs == {"f": 2} and lines_in(left / "mesh.txt") == ["mesh"]
    assert len(made.site["jobs"]) == 1


def test_a_job_that_vanishes_is_lost_and_three_stop_the_run(bench):
    made = bench(queue={"latency": 0.01})
    made.site.set(forgets=True, no_accounts=True)
    for number in range(3):
        assert not made.backend.fault
        made.submit(number + 1)
        made.site.end(number, "preempted")
        assert made.outcome().status == "lost"
    assert "do not seem to see the run folder" in made.backend.fault


@pytest.mark.parametrize(
    ("fate", "status", "faults"),
    [
        ("preempted", "lost", {}),
        ("timeout", "timeout", {"forgets": True}),
        ("node", "lost", {"forgets": True, "no_accounts": True}),
    ],
)
def test_what_a_solver_prints_when_its_job_is_ended_is_no_answer(bench, fate, status, faults):
    write("early.sh", 'trap "echo 7; exit 0" TERM; touch $1/began; while :; do sleep 0.05; done')
    made = bench(command=["sh", "early.sh", "{here}", "{x}"], grace=30)
    made.site.set(**faults)
    made.submit()
    made.site.start(0)
    until(Path("began").exists)
    made.site.end(0, fate)
    outcome = made.outcome()
    assert (outcome.status, outcome.outputs) == (status, {}) and "7" in outcome.log


def test_a_suspended_job_is_waited_for_and_the_time_does_not_count(bench):
    made = bench(queue={"latency": 0.001})
    write("gate", "")
    made.submit()
    made.site.start(0)
    until(Path("began").exists)
    made.site.signal(0, signal.SIGSTOP, "suspended")
    stopped = time.time()
    made.until(
        lambda: listing(made.path)[0]["state"] == "suspended" and time.time() > stopped + 1.5
    )
    assert not made.events
    started = made.backend._jobs[1].folder.report().started
    Path("gate").unlink()
    made.site.signal(0, signal.SIGCONT, "running")
    outcome = made.outcome()
    assert outcome.status == "ok" and outcome.seconds < time.time() - started - 0.9


def test_a_timeout_counts_from_the_start_and_a_failure_has_its_cause(bench):
    made = bench(timeout=0.2)
    write("gate", "")
    made.submit(1)
    made.look(8)
    assert not made.events
    made.site.run(0)
    outcome = made.outcome()
    assert (outcome.status, outcome.error) == ("timeout", "no answer within 0.2 s")
    made = bench(command=["sh", "-c", "echo diverged; exit 3", "{x}"])
    shutil.rmtree(made.path)
    made.submit(2)
    made.site.run(0)
    outcome = made.outcome()
    assert (outcome.status, outcome.log) == ("failed", "diverged") and "code 3" in outcome.error


def test_a_progressive_job_is_followed_across_a_resume_and_gets_its_grace(bench):
    script = """
        trap 'echo returned > $1/licence; exit 1' TERM
        echo $$ > $1/pid; echo 3
        until [ -e $1/more ]; do sleep 0.05; done; echo 2
        while :; do sleep 0.05; done
    """
    write("steps.sh", script)
    keys = {"progressive": True, "fidelities": [1, 2, 3], "grace": 60}
    made = bench(command=["sh", "steps.sh", "{here}", "{x}"], **keys)
    made.submit()
    made.site.start(0)
    first = made.outcome()
    made.backend.close()
    write("more", "")
    made.open()
    made.backend.take_up(1, made.job(1).name, 1, None)
    second = made.outcome()
    assert [(each.level, each.outputs["f"]) for each in (first, second)] == [(0, 3), (1, 2)]
    assert first.waited is not None and second.waited is None
    made.backend.cancel(1)
    assert (made.outcome().status, made.backend.settle()) == ("cancelled", [])
    assert lines_in("licence") == ["returned"] and not is_alive(lines_in("pid")[0])


def test_a_submission_that_times_out_is_found_by_its_name(bench):
    made = bench()
    made.site.set(times_out=True)
    made.submit()
    made.look()
    assert [each["id"] for each in listing(made.path)] == ["100"] and len(made.site["jobs"]) == 1


def test_only_one_copy_of_a_job_runs(bench):
    made = bench(queue={"latency": 0.01})
    made.site.set(times_out=True, unlisted=True)
    made.submit()
    made.until(lambda: len(made.site["jobs"]) == 2)
    made.site.run(0)
    made.site.run(1)
    assert made.outcome().status == "ok" and list(paid().values()) == [1]


@pytest.mark.parametrize("kind", ["slurm", "lsf"])
def test_a_run_folder_that_the_nodes_cannot_see_is_named(bench, kind):
    made = bench(kind, {"latency": 0.5})
    made.site.set(unseen=str(made.path))
    made.submit()
    made.site.run(0)
    assert made.outcome().status == "lost"
    assert "do not seem to see the run folder. Give --out" in made.backend.fault


def test_a_setup_that_fails_is_reported_in_its_own_words(bench):
    write("modules.sh", "echo no such module: solver/9 >&2; false")
    made = bench(queue={"setup": "modules.sh"})
    made.submit()
    made.site.run(0)
    assert made.outcome().status == "lost"
    assert "no such module: solver/9\nThe last command of the queue" in made.backend.fault


def test_a_job_of_no_evaluation_is_cancelled_by_the_next_launch(bench):
    made = bench()
    made.submit()
    made.look()
    made.backend.close()
    made.open()
    made.until(lambda: made.site.states == ["cancelled"] and not any(made.path.iterdir()))
    assert not made.events
