"""What a job is given: its task as JSON, and the script that starts the runner on it."""

import json
import math
import os
import shlex
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from mfray.problem.queue import Queue
from mfray.problem.resources import Resources
from mfray.queues.files import JobFolder, Sizes
from mfray.queues.inputs import Expected
from mfray.queues.schedulers.base import JobRequest
from mfray.simulators.jobs import Job, SimulatorSpec

FOLDER_UNSEEN = 100  # Grid Engine keeps a job with this exit code in its queue, as an error
_NOT_STARTED = 101
_SECONDS_FOR_FOLDER = 20
# Loads this copy of mfray, wherever it is installed.
_BOOTSTRAP = (
    "import sys; sys.path[:0] = sys.argv[3:]; "
    "sys.path.insert(0, sys.argv[1]); import mfray; del sys.path[0]; "
    "from mfray.queues.runner import main; main(sys.argv[2])"
)


@dataclass(frozen=True)
class Task:
    """One evaluation, with all that a node needs for it."""

    spec: SimulatorSpec
    job: Job
    scheduler: str
    latency: float
    brought: Sizes  # the files of the simulators that it needs
    inputs: dict[str, Expected]  # the simulator's own files

    @classmethod
    def read(cls, folder: JobFolder) -> Self:
        """The task in a job's folder."""
        from pydantic import TypeAdapter

        return TypeAdapter(cls).validate_python(json.loads(folder.task.read_bytes()))


def request_for(
    name: str, script: Path, spec: SimulatorSpec, resources: Resources, queue: Queue
) -> JobRequest:
    """What to ask of the scheduler for one evaluation."""
    return JobRequest(
        name=name,
        script=str(script),
        folder=spec.here,
        nodes=resources.nodes,
        cpus=math.ceil(resources.cpus),
        has_ranks=spec.starts_ranks or resources.nodes > 1,
        gpus=math.ceil(resources.gpus),
        memory=math.ceil(resources.memory / 2**20) if resources.memory else None,
        seconds=queue.time,
        options=queue.options,
        parallel_environment=queue.parallel_environment,
    )


def script_for(
    folder: JobFolder, spec: SimulatorSpec, queue: Queue, environment: Mapping[str, str]
) -> str:
    """The job's script. It holds only paths, each quoted: all other values are in the task."""
    task, log, study = (shlex.quote(str(path)) for path in (folder.task, folder.log, spec.here))
    seconds = math.ceil(min(queue.latency, _SECONDS_FOR_FOLDER))
    lines = [
        "#!/bin/bash",
        f"until [ -e {task} ] || ((SECONDS >= {seconds})); do sleep 1; done",
        f"[ -e {task} ] || exit {FOLDER_UNSEEN}",
        f"exec >> {log} 2>&1",
        _or_fail(f"cd {study}", "The node cannot see the study's folder."),
    ]
    if queue.setup:
        setup = shlex.quote(str(Path(spec.here, queue.setup)))
        lines.append(_or_fail(f". {setup}", "The last command of the queue's setup has failed."))
    root = str(Path(__file__).parents[2])
    runner = [sys.executable, "-P", "-c", _BOOTSTRAP, root, str(folder.path)]
    # Modules set PYTHONPATH and PYTHONHOME for their own Python. A command gets them, and the
    # runner keeps the path that mfray had. A function runs in the runner's Python, and needs them.
    if queue.setup and spec.command and not environment.get("PYTHONHOME"):
        runner.insert(1, "-E")
        paths = environment.get("PYTHONPATH", "").split(os.pathsep)
        runner += [os.path.abspath(path) for path in paths if path]
    return "\n".join([*lines, f"exec {shlex.join(runner)}", ""])


def _or_fail(command: str, message: str) -> str:
    return f"{command} || {{ echo {shlex.quote(message)}; exit {_NOT_STARTED}; }}"
