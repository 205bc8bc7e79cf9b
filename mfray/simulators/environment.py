"""The environment variables that a simulator sees."""

import os
import sys

from mfray.problem.placeholders import fill
from mfray.simulators import mpi
from mfray.simulators.jobs import Job, SimulatorSpec

_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def environment_for(spec: SimulatorSpec, job: Job) -> dict[str, str]:
    """The user's environment, with the job's threads and GPUs, and the simulator's `env`."""
    environment = dict(os.environ if spec.environment is None else spec.environment)
    environment |= thread_counts(spec, job)
    if spec.command:  # a script may start ranks too
        environment |= mpi.launcher_settings(job, environment)
    if has_ranks(spec, job):
        environment |= mpi.step_settings(job, environment, _hostfile(job))
    if job.gpus is not None:
        environment["CUDA_VISIBLE_DEVICES"] = job.gpus
    environment["PATH"] = ending_in_our_python(environment.get("PATH", os.defpath))
    return environment | own_variables(spec, job)


def placeholder_values(spec: SimulatorSpec, job: Job) -> dict[str, object]:
    """The value of each placeholder that names no file of the evaluation."""
    own = {"fidelity": spec.fidelity_for(job), "seed": job.seed, "here": spec.here}
    hardware = {"cpus": job.threads, "ranks": job.ranks, "hostfile": _hostfile(job)}
    start = {"restarted": spec.restart_values[job.donor is not None]} if spec.restart_files else {}
    return {"python": sys.executable, **hardware, **start, **spec.values_for(job), **own}


def _hostfile(job: Job) -> str:
    return os.path.join(job.folder or "", mpi.HOSTFILE)


def has_ranks(spec: SimulatorSpec, job: Job) -> bool:
    """Whether the job's CPUs go to as many processes."""
    return spec.starts_ranks or job.nodes > 1


def own_variables(spec: SimulatorSpec, job: Job) -> dict[str, str]:
    """Those of `env`, with their placeholders filled."""
    return {name: fill(text, placeholder_values(spec, job)) for name, text in spec.env.items()}


def thread_counts(spec: SimulatorSpec, job: Job) -> dict[str, str]:
    """The variables that hold OpenMP and BLAS to the job's threads, or to one in each rank."""
    return dict.fromkeys(_THREAD_COUNTS, "1" if has_ranks(spec, job) else str(job.threads))


def ending_in_our_python(search_path: str) -> str:
    """The search path with our Python last, for an environment that was never activated."""
    return os.pathsep.join([search_path, os.path.dirname(sys.executable)])
