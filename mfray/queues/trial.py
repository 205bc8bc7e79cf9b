"""Finding out, without a job, whether a study's queues can be used."""

import os
import re
import shutil
import tempfile
from pathlib import Path

from mfray.backends.specs import spec_for
from mfray.errors import InputError, RunError
from mfray.problem.problem import Problem
from mfray.queues.backend import refusal
from mfray.queues.calls import Call
from mfray.queues.schedulers import SCHEDULERS
from mfray.queues.task import request_for


def check_queues(problem: Problem, here: Path) -> None:
    """Raise `InputError` unless this machine has each queue's commands and set-up file."""
    for name in dict.fromkeys(problem.resources_of(s).queue or "" for s in problem.queued_stages):
        queue = problem.queues[name]
        scheduler = SCHEDULERS[queue.scheduler]
        for program in scheduler.programs:
            if not shutil.which(program):
                raise InputError(
                    f"there is no {program} on PATH. Run mfray on a machine from which "
                    f"{scheduler.title} takes jobs, such as a login node.",
                    ["queues", name, "scheduler"],
                )
        if queue.setup and not (here / queue.setup).is_file():
            raise InputError(
                f"there is no file {queue.setup} in {here}.", ["queues", name, "setup"]
            )


def ask_schedulers(problem: Problem) -> None:
    """Raise `RunError` if a scheduler that can be asked would refuse one of the kinds of job."""
    asked = set()
    with tempfile.TemporaryDirectory(prefix="mfray-") as folder:
        (script := Path(folder, "job.sh")).write_text("#!/bin/bash\nexit\n")
        for stage in problem.queued_stages:
            resources, spec = problem.resources_of(stage), spec_for(stage.simulator, problem)
            queue = problem.queues[resources.queue or ""]
            scheduler = SCHEDULERS[queue.scheduler]
            words = scheduler.trial(request_for("mfray-check", script, spec, resources, queue))
            if words is None or tuple(words) in asked:
                continue
            asked.add(tuple(words))
            answer = Call(words, scheduler.environment(os.environ)).wait()
            is_sure = answer.exit_code > 0 and not re.search(scheduler.doubt_pattern, answer.text)
            if is_sure and scheduler.denial(answer.text) == "refused":
                raise RunError(refusal(queue.scheduler, resources.queue or "", answer.words))
