"""The simulator actor: one per node, simulator and fidelity, with one child per evaluation."""

import asyncio
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import ray

from mfray.actors.crew import Crew, Member
from mfray.actors.transfer import fetch, send_folder
from mfray.backends.transfer import Manifest
from mfray.backends.workspace import Workspace, bring, leave, not_carried, remove_packed
from mfray.simulators.jobs import Job, Outcome, SimulatorSpec
from mfray.simulators.remote_ranks import RankGuard
from mfray.simulators.runner import Runner

_IDLE_SECONDS = 30.0  # then an unused child goes, with the memory of the function it loaded
_EARLY_CANCELS_KEPT = 10_000


@dataclass
class _Call:
    job: Job
    runner: Runner | None
    crew: Crew | None = None
    is_over: bool = False
    delivery: asyncio.Task[None] | None = None
    outcomes: list[Outcome] = field(default_factory=list)
    changed: asyncio.Event = field(default_factory=asyncio.Event)


class SimulatorActor:
    """The actor that runs one stage's jobs. It is async, since Ray can cancel only async methods.

    Ray discards what a cancelled task returns, so outcomes stay here until the solver says that
    it has them. `seen` counts those that it already has. Away from the solver's node, the actor
    is given a transfer actor and the list of the study's files.
    """

    def __init__(self, spec: SimulatorSpec, transfer_actor: Any, manifest: Manifest | None) -> None:
        self._spec, self._transfer_actor, self._manifest = spec, transfer_actor, manifest
        self._workspace = Workspace(spec.grace)
        self._fetching: asyncio.Task[None] | None = None
        self._calls: dict[int, _Call] = {}
        self._guards: dict[str, RankGuard] = {}  # by the mark of another node's evaluation
        self._idle: dict[Runner, asyncio.TimerHandle] = {}
        self._cancelled_early: deque[int] = deque(maxlen=_EARLY_CANCELS_KEPT)

    async def evaluate(
        self, job: Job, received: Iterable[int], peers: Sequence[Any] = (), run: Path | None = None
    ) -> list[Outcome]:
        """Start a job and return its first outcomes. `peers` are the actors of its other nodes."""
        crew = Crew(peers, job, run) if peers else None
        for number in received:
            self._calls.pop(number, None)
        try:
            if self._manifest is not None:
                self._fetching = self._fetching or asyncio.create_task(self._fetch_study())
                await asyncio.shield(self._fetching)
            if crew is not None:
                job = await crew.gather()
                if folder := crew.shared_folder:
                    self._workspace.place(job.number, folder)
            job = self._workspace.with_folder(job, self._spec)
            if job.brings:
                await self._bring(job)
            if job.number in self._cancelled_early:
                return []
            runner = self._take_runner()
        except (OSError, ray.exceptions.RayActorError) as error:
            self._fetching = None
            lost = Outcome(job.number, job.level, "lost", error=f"it could not start: {error}")
            return [self._workspace.lost_if_disk_full(lost, self._spec)]
        call = self._calls[job.number] = _Call(job, runner, crew)
        runner.start(job)
        asyncio.get_running_loop().add_reader(runner, self._read, call, runner)
        return await self._next(call, 0)

    async def guard(self, mark: str, run: Path | None) -> Member:
        """Watch over the ranks that another node's evaluation is about to start here."""
        self._guards[mark] = RankGuard(mark, self._spec.grace)
        return Member.here(run)

    async def end_ranks(self, mark: str, grace: float) -> None:
        """Return once those ranks are dead."""
        if guard := self._guards.pop(mark, None):
            await asyncio.to_thread(guard.end_ranks, grace)

    async def _fetch_study(self) -> None:
        manifest = self._manifest
        if manifest is not None and not await asyncio.to_thread(manifest.is_in_place):
            root = self._workspace.path / "study"
            await fetch(self._transfer_actor, manifest.root, manifest.files, root)
            self._spec = manifest.moved(self._spec, root)
        self._manifest = None

    async def _bring(self, job: Job) -> None:
        folder, transfer_actor = self._workspace.folder(job.number), self._transfer_actor
        if transfer_actor is None:
            return await asyncio.to_thread(bring, job.brings, folder)
        for source in job.brings:
            await fetch(transfer_actor, source, await transfer_actor.left_in.remote(source), folder)

    async def _end_on_all_nodes(self, call: _Call, crew: Crew, outcome: Outcome) -> None:
        outcome = await crew.dismiss(outcome, self._spec.grace)
        if call.job.leaves and outcome.status == "ok":
            await self._deliver(call, outcome, call.job.leaves)
        else:
            self._publish(call, outcome)

    async def _deliver(self, call: _Call, outcome: Outcome, destination: Path) -> None:
        """An answer that others need counts only once its files are in the run folder."""
        folder, part = self._workspace.folder(outcome.number), call.job.left_part
        try:
            if self._transfer_actor is None:
                await asyncio.to_thread(leave, folder, destination, part)
            elif not await send_folder(self._transfer_actor, folder, destination, part):
                raise OSError("the solver's node did not take them")
        except (OSError, ray.exceptions.RayError) as error:
            outcome = not_carried(call.job, error)
        self._publish(call, outcome)

    async def follow(self, number: int, seen: int) -> list[Outcome]:
        """Let a progressive job go on, and return its next outcomes."""
        call = self._calls[number]
        if call.runner is not None:
            call.runner.go_on()
        return await self._next(call, seen)

    async def cancel(self, number: int, level: int, seen: int) -> list[Outcome]:
        """Return the job's remaining outcomes once its processes are dead.

        This backs `ray.cancel`, which is slow or lost when it comes right after the submit.
        """
        call = self._calls.get(number)
        if call is None:
            self._cancelled_early.append(number)
            return [Outcome(number, level, "cancelled")]
        if call.runner is not None:
            call.runner.cancel()
        while not call.is_over:
            await call.changed.wait()
        return call.outcomes[seen:]

    async def release_folder(self, number: int, destination: Path | None) -> None:
        """Bring a job's folder to a destination on the solver's node, or else remove it."""
        try:
            if destination is not None and self._transfer_actor is not None:
                folder, target, destination = self._workspace.folder(number), destination, None
                await asyncio.to_thread(remove_packed, folder)
                await send_folder(self._transfer_actor, folder, target)
        finally:
            await asyncio.to_thread(self._workspace.release, number, destination)

    async def close(self) -> None:
        """End every child, and remove the scratch folder."""
        for runner in [*self._idle, *(call.runner for call in self._calls.values())]:
            if runner is not None and runner.alive:
                asyncio.get_running_loop().remove_reader(runner)
                runner.close()
        self._workspace.close()

    async def _next(self, call: _Call, seen: int) -> list[Outcome]:
        try:
            while len(call.outcomes) <= seen:
                await call.changed.wait()
        except asyncio.CancelledError:
            if call.runner is not None:
                call.runner.cancel()
            raise
        return call.outcomes[seen:]

    def _read(self, call: _Call, runner: Runner) -> None:
        outcome = self._workspace.lost_if_disk_full(runner.receive(), self._spec)
        loop = asyncio.get_running_loop()
        if outcome.final:
            loop.remove_reader(runner)
            call.runner = None
            self._idle[runner] = loop.call_later(_IDLE_SECONDS, self._retire, runner)
        if call.crew and outcome.final:
            call.delivery = loop.create_task(self._end_on_all_nodes(call, call.crew, outcome))
        elif call.job.leaves and outcome.status == "ok" and outcome.final:
            call.delivery = loop.create_task(self._deliver(call, outcome, call.job.leaves))
        else:
            self._publish(call, outcome)

    def _publish(self, call: _Call, outcome: Outcome) -> None:
        call.outcomes.append(outcome)
        call.is_over = outcome.final
        call.changed.set()
        call.changed.clear()

    def _take_runner(self) -> Runner:
        while self._idle:
            runner, timer = self._idle.popitem()
            timer.cancel()
            if runner.alive and not runner.poll(0):  # an idle supervisor speaks only by dying
                return runner
            runner.close()
        return Runner(self._spec)

    def _retire(self, runner: Runner) -> None:
        del self._idle[runner]
        asyncio.get_running_loop().run_in_executor(None, runner.close)
