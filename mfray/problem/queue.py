"""How a study describes a site's batch queue."""

import os
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, model_validator

from mfray.errors import InputError, shown
from mfray.problem import schema
from mfray.problem.schema import Model, Seconds

SchedulerName = Literal["slurm", "sge", "pbs", "lsf"]
# With these, a job could not be found again by its name, or would not be one job that runs alone.
_OWN_OPTIONS = {
    "slurm": (
        *("-J", "--job-name", "-W", "--wait", "-a", "--array", "--wrap", "--test-only"),
        *("-M", "--clusters", "--cluster", "--requeue", "-Q", "--quiet"),
    ),
    "sge": ("-N", "-sync", "-t", "-b", "-verify"),
    "pbs": ("-N", "-J", "-I", "-z"),
    "lsf": ("-J", "-K", "-I", "-Is", "-Ip", "-r"),
}


def _word(value: Any) -> str:
    return schema.text(os.fspath(value) if isinstance(value, os.PathLike) else str(value))


def _option(value: Any) -> str:
    return _word(schema.scalar(value))


class Queue(Model):
    """A batch queue, to which `resources` may send evaluations as jobs.

    `time` is asked for each job, `options` go to the scheduler's submit command, and `setup` is a
    shell file that each job sources. At most `max_jobs` wait or run. The queue is looked at every
    `poll` seconds, and a job's files may take `latency` seconds to appear on another machine.
    """

    scheduler: SchedulerName = Field(description='one of "slurm", "sge", "pbs" and "lsf"')
    time: Seconds | None = None
    options: schema.ListOf[Annotated[str, PlainValidator(_option)]] = ()
    setup: Annotated[str, PlainValidator(_word)] | None = None
    max_jobs: schema.Count = 20
    poll: Seconds = 30.0
    latency: Seconds = 120.0
    parallel_environment: schema.Text | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.parallel_environment and self.scheduler != "sge":
            raise InputError("only Grid Engine takes it. Remove it.", ["parallel_environment"])
        for at, option in enumerate(self.options):
            flag, *rest = option.split()
            if flag.partition("=")[0] in _OWN_OPTIONS[self.scheduler]:
                text = f"with {shown(option)}, mfray could not follow its jobs. Remove it."
                raise InputError(text, ["options", at])
            if rest and flag.startswith("-") and "=" not in flag:
                words = shown(option.split(maxsplit=1))
                text = f"each entry is one word of the command line. Write it as {words[1:-1]}."
                raise InputError(text, ["options", at])
        return self
