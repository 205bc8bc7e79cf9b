"""One evaluation at a time, without Ray. Simulators still run in child processes."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from mfray.backends.base import Backend, Event
from mfray.backends.workspace import Workspace, bring, leave, not_carried
from mfray.records import Computed
from mfray.simulators.jobs import Job, SimulatorSpec
from mfray.simulators.runner import Runner


class SerialBackend(Backend):
    """A backend with one worker, which does side computations in this process."""

    def __init__(self, specs: Mapping[str, SimulatorSpec]) -> None:
        self._specs, self.workers = specs, 1
        self._runners: dict[str, Runner] = {}
        self._busy: Runner | None = None
        self._workspace = Workspace(max(spec.grace for spec in specs.values()))
        self._paused = self._is_stale = False
        self._computed: list[Event] = []

    def start(self, job: Job) -> None:
        spec = self._specs[job.simulator]
        self._job = job = self._workspace.with_folder(job, spec)
        try:
            bring(job.brings, Path(job.folder or ""))
        except OSError as error:
            self._computed.append(not_carried(job, error))
            return
        if self._is_stale:
            self._close_runners()
        if spec.name not in self._runners:
            self._runners[spec.name] = Runner(spec)
        self._busy = self._runners[spec.name]
        self._busy.start(replace(job, gpus=None))

    def cancel(self, number: int) -> None:
        if self._busy is not None:
            self._paused = False
            self._busy.cancel()

    def release_folder(self, number: int, destination: Path | None) -> None:
        self._workspace.release(number, destination)

    def reload(self) -> None:
        self._is_stale = True

    def compute(self, number: int, role: str, function: Callable[[], Any]) -> None:
        self._computed.append(Computed(number, function()))

    def wait(self, timeout: float) -> list[Event]:
        if self._computed:
            events, self._computed = self._computed, []
            return events
        runner = self._busy
        if runner is None:
            time.sleep(timeout)
            return []
        if self._paused:
            self._paused = False
            runner.go_on()
        if not runner.poll(timeout):
            return []
        job = self._job
        outcome = self._workspace.lost_if_disk_full(runner.receive(), self._specs[job.simulator])
        if job.leaves and outcome.status == "ok" and outcome.final:
            try:
                leave(Path(job.folder or ""), job.leaves, job.left_part)
            except OSError as error:
                outcome = not_carried(job, error)
        self._paused = not outcome.final
        if outcome.final:
            self._busy = None
        if not runner.alive:
            runner.close()
            self._runners = {name: each for name, each in self._runners.items() if each.alive}
        return [outcome]

    def _close_runners(self) -> None:
        for runner in self._runners.values():
            runner.close()
        self._runners, self._is_stale = {}, False

    def close(self) -> None:
        self._close_runners()
        self._workspace.close()
