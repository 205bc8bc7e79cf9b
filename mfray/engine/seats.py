"""How many evaluations may be under way: on the backend's workers, and in each batch queue."""

from collections import Counter
from collections.abc import Mapping

from mfray.backends.base import Backend
from mfray.problem.problem import Problem
from mfray.records import Stage


class Seats:
    """The limits on evaluations at once, and how many of each stage are under way."""

    def __init__(self, problem: Problem, backend: Backend, *, uses_queues: bool) -> None:
        self._problem, self._backend = problem, backend
        self._queue_of = {
            stage: problem.resources_of(stage).queue if uses_queues else None
            for stage in problem.stages
        }
        names = set(self._queue_of.values())
        self._has_workers = None in names
        self._jobs = sum(problem.queues[name].max_jobs for name in names if name)
        self._by_queue: Counter[str | None] = Counter()
        self._by_simulator: Counter[str] = Counter()

    def queue_of(self, stage: Stage) -> str | None:
        """The queue to which this stage's evaluations go as jobs, if any."""
        return self._queue_of[stage]

    def _with_jobs(self, workers: int) -> int:
        if not self._jobs:
            return workers
        total = self._jobs + (workers if self._has_workers else 0)
        return min(total, self._backend.most_at_once or total)

    @property
    def total(self) -> int:
        return self._with_jobs(self._backend.workers)

    @property
    def most(self) -> int:
        """The total once a cluster has grown."""
        return self._with_jobs(self._backend.most_workers)

    def take(self, stage: Stage, count: int = 1) -> None:
        """Count an evaluation that has started."""
        self._by_queue[self._queue_of[stage]] += count
        self._by_simulator[self._problem.declared_name(stage.simulator)] += count

    def give_back(self, stage: Stage) -> None:
        """Count one that has ended."""
        self.take(stage, -1)

    def has_backlog(self, waiting: Mapping[Stage, int]) -> bool:
        """Whether a batch queue has too few slots for so many more evaluations of each stage."""
        if not self._jobs:
            return False
        wanted = self._by_queue.copy()
        for stage, count in waiting.items():
            wanted[self._queue_of[stage]] += count
        return any(wanted[name] > self._problem.queues[name].max_jobs for name in wanted if name)

    def free(self, stage: Stage) -> int:
        """How many more evaluations of this stage may start."""
        queue = self._queue_of[stage]
        own = self._problem.queues[queue].max_jobs if queue else self._backend.workers
        free = min(own - self._by_queue[queue], self.total - self._by_queue.total())
        if (limit := self._problem.simulators[stage.simulator].max_parallel) is None:
            return free
        return min(free, limit - self._by_simulator[self._problem.declared_name(stage.simulator)])
