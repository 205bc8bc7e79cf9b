"""Each scheduler's commands, and how to read what they print. Nothing here runs them."""

from mfray.queues.schedulers.base import Scheduler
from mfray.queues.schedulers.grid_engine import GridEngine
from mfray.queues.schedulers.lsf import Lsf
from mfray.queues.schedulers.pbs import Pbs
from mfray.queues.schedulers.slurm import Slurm

SCHEDULERS: dict[str, Scheduler] = {
    "slurm": Slurm(),
    "sge": GridEngine(),
    "pbs": Pbs(),
    "lsf": Lsf(),
}
