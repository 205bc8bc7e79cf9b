"""What a study may say of queues and nodes, and how waits bear on the search."""

from contextlib import closing
from pathlib import Path

import pytest
from helpers import cli_json, optimize, problem_of, until, write
from queue_kit import STUDY, mock_site, write_study

import mfray
from mfray.backends.serial import SerialBackend
from mfray.backends.simulated import SimulatedBackend
from mfray.engine import costs
from mfray.engine.evaluator import Evaluator
from mfray.queues.schedulers import SCHEDULERS
from mfray.records import Stage
from mfray.run.specs import specs_for
from mfray.simulators.jobs import Job
from mfray.solver.loop import solve_in_memory
from mfray.storage.journal import Journal

HOUR = 3600.0


@pytest.mark.parametrize(
    ("setting", "said"),
    [
        (
            "queues.big.scheduler=slrum",
            'queues.big.scheduler: found "slrum". Did you mean "slurm"?',
        ),
        ("simulators.model.resources.queue=bug", 'there is no queue "bug". Did you mean "big"?'),
        ("queues.big.options=['--wait']", 'options[0]: with "--wait", mfray could not follow'),
        ("queues.big.options=['-p big']", 'Write it as "-p", "big".'),
        ("queues.big.parallel_environment=mpi", "only Grid Engine takes it"),
        ("queues.big.setup=modules.sh", "queues.big.setup: there is no file modules.sh"),
        ("queues.big.max_jobs=0", "queues.big.max_jobs: found 0"),
        ("simulators.model.resources.custom={licence=1}", "these are Ray's resources"),
        ("simulators.model.resources={nodes=2}", "it needs 2 nodes, and this run has one"),
    ],
)
def test_a_mistake_is_named_before_anything_runs(setting, said, monkeypatch):
    with mock_site(monkeypatch):
        code, answer = cli_json("run", write_study(), "--backend", "serial", "--set", setting)
    assert code == 2 and said in answer["message"]


def test_a_machine_without_the_scheduler_says_so(monkeypatch):
    monkeypatch.setenv("PATH", "")
    code, answer = cli_json("check", write_study(STUDY))
    assert code == 2 and "there is no sbatch on PATH" in answer["message"]


def test_a_function_that_no_job_could_import_is_refused(monkeypatch):
    queues = {"big": mfray.Queue(scheduler="slurm")}
    problem = problem_of(lambda x: 1.0).replace(queues=queues)
    simulator = mfray.Simulator(lambda x: 1.0, outputs=["f"], resources={"queue": "big"})
    with mock_site(monkeypatch), pytest.raises(ValueError, match="a batch job imports its"):
        optimize(problem.replace(simulators={"model": simulator}), {"evaluations": 1})
    with pytest.raises(ValueError, match="only a command can use several nodes"):
        problem_of(lambda x: 1.0, resources={"nodes": 2})


def test_slurm_is_spared_filters_and_the_shape_of_the_job_that_mfray_is_in():
    users = {"SLURM_JOB_ID": "7", "SLURM_MEM_PER_CPU": "1", "SQUEUE_STATES": "R"}
    kept = {"SLURM_CONF": "/site", "SBATCH_ACCOUNT": "me", "PATH": "/bin"}
    assert SCHEDULERS["slurm"].environment(users | kept) == kept


def test_grid_engine_lists_a_job_that_cannot_start():
    rows = "".join(
        f"<job_list><JB_job_number>{n}</JB_job_number><JB_name>a</JB_name><state>{s}</state></job_list>"
        for n, s in enumerate(["Eqw", "hqw", "dr", "ts"])
    )
    listed = SCHEDULERS["sge"].listed(f"<job_info>{rows}</job_info>")
    assert [each.state for each in listed] == ["stuck", "waiting", "running", "suspended"]
    with pytest.raises(ValueError, match="no XML"):
        list(SCHEDULERS["sge"].listed(""))


@pytest.mark.processes
def test_ranks_have_one_thread_each_and_are_not_bound_to_the_first_cores(monkeypatch):
    seen = "$OMP_NUM_THREADS $OMPI_MCA_hwloc_base_binding_policy $OMPI_MCA_ras $SLURM_OVERLAP"
    for name in ("mpirun", "solver"):
        write(name, f"#!/bin/sh\necho {seen} $SLURM_NTASKS >&2; echo 1").chmod(0o755)

    def log_of(program):
        command = [program, "-n", "{cpus}", "{x}", "{y}"]
        result = optimize(problem_of(command, resources={"cpus": 3}), {"evaluations": 1})
        return cli_json("show", result.run, 1)[1]["log"].splitlines()[-1]

    assert (log_of("mpirun"), log_of("solver")) == ("1 none", "3 none")
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    assert log_of("mpirun") == "1 none ^slurm 1 3"


@pytest.mark.processes
def test_srun_is_given_time_to_end_its_step():
    step = "trap 'sleep 0.1; touch $1/ended; exit' TERM; touch $1/began"
    write("srun", f"#!/bin/sh\n{step}; while :; do sleep 0.05; done").chmod(0o755)
    study = mfray.Study(problem=problem_of(["srun", "{here}"]), budget={"evaluations": 1})
    with closing(SerialBackend(specs_for(study, local=True))) as backend:
        backend.start(Job(1, "model", 0, {"x": 0.5, "y": 0.5}, 1))
        until(Path("began").exists)
        backend.cancel(1)
        assert until(lambda: backend.wait(0.05))[0].status == "cancelled"
    assert Path("ended").exists()


def two_meshes(x, fidelity):
    return (x["x"] - 0.3) ** 2 + (x["y"] - 0.6) ** 2 + (0.01 * x["x"] if fidelity == 1 else 0.0)


def on_the_clock(coarse, budget):
    simulator = mfray.Simulator(
        two_meshes,
        outputs=["f"],
        fidelities=[1, 2],
        costs=[HOUR / 100, HOUR],
        resources=[coarse, {"queue": "big"}],
        noisy=False,
    )
    queues = {"big": mfray.Queue(scheduler="slurm", max_jobs=3)}
    problem = problem_of(two_meshes).replace(simulators={"model": simulator}, queues=queues)
    study = mfray.Study(problem=problem, budget=budget, seed=1)
    return solve_in_memory(study, SimulatedBackend(problem, waits={"big": 2 * HOUR}))[1]


@pytest.mark.clock
def test_under_a_time_budget_a_cheap_fidelity_that_waits_is_dear():
    coarse, fine = Stage("model", 0), Stage("model", 1)
    local, queued = (on_the_clock(each, {"time": "24h"}) for each in ({}, {"queue": "big"}))
    assert costs.price(local, coarse) / costs.price(local, fine) == pytest.approx(0.01 / 3)
    assert costs.price(queued, coarse) / costs.price(queued, fine) == pytest.approx(2.01 / 3)
    assert local.usage[coarse].answers > local.usage[fine].answers
    assert queued.usage[coarse].answers < queued.usage[fine].answers / 2
    assert local.usage[fine].mean_seconds == HOUR and local.usage[fine].mean_wait == 2 * HOUR

    readings = [r for point in local.points for r in point.readings.values() if r.stage == fine]
    starts = [reading.evaluation.started for reading in readings]
    assert max(sum(r.evaluation.started <= t < r.finished for r in readings) for t in starts) == 3

    by_cost = on_the_clock({"queue": "big"}, {"cost": 4 * HOUR})
    assert costs.price(by_cost, coarse) == HOUR / 100


@pytest.mark.clock
def test_idle_workers_open_no_points_while_work_waits_for_a_full_queue():
    simulators = {
        "model": mfray.Simulator(
            two_meshes, outputs=["f"], fidelities=[1, 2], resources=[{}, {"queue": "big"}]
        )
    }
    queues = {"big": mfray.Queue(scheduler="slurm", max_jobs=2)}
    problem = problem_of(two_meshes).replace(simulators=simulators, queues=queues)
    parts = mfray.Budget(evaluations=99), Journal.blank(), SimulatedBackend(problem, 8)
    evaluator, idle = Evaluator(problem, *parts, seed=1, max_initial_failures=9), []
    for x in (0.1, 0.2, 0.3):
        evaluator.request(evaluator.point({"x": x, "y": 0.5}), Stage("model", 1), "search")
        idle.append(evaluator.idle_workers)
    assert idle == [9, 8, 0]
