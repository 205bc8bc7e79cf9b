"""The user's side of a run on Ray: start the solver actor, watch it, and pass on a stop."""

import contextlib
import secrets
import signal
import time
from collections import Counter
from typing import Any

from mfray.actors.cluster import connected, local_ray
from mfray.errors import RunError
from mfray.problem.problem import Problem
from mfray.results.result import Result
from mfray.results.saved import read_result
from mfray.solver.loop import Launch, Watcher
from mfray.solver.signals import StopSignals

_POLL_SECONDS = 0.1
_RESTARTS = 3
_SECONDS_TO_STOP = 15.0  # a batch system's signal may have ended Ray itself


def solve_on_ray(
    problem: Problem,
    launch: Launch,
    watch: Watcher,
    signals: StopSignals,
    address: str | None,
    local_cpus: int | None,
) -> Result:
    """Do a launch on its own Ray with `local_cpus`, else at `address`, else on the caller's."""
    result = None
    with contextlib.ExitStack() as stack:
        try:
            if local_cpus:
                stack.enter_context(local_ray(local_cpus, _longest_grace(launch)))
            elif address:
                stack.enter_context(connected(address))
            signals.install()
            if not signals.received:
                result = _solve(problem if local_cpus else None, launch, watch, signals)
        except SystemExit:  # from the SIGTERM handler that Ray has in place while it connects
            signals.receive(signal.SIGTERM)
        except RunError:
            if not signals.received:
                raise
    return result or read_result(launch.folder, abandoned=True)


def _longest_grace(launch: Launch) -> float:
    return max(spec.grace for spec in launch.specs.values())


def _solve(
    local: Problem | None, launch: Launch, watch: Watcher, signals: StopSignals
) -> Result | None:
    """Run the solver, and restart it from the journal unless it keeps dying in one place."""
    import ray

    from mfray.actors.nodes import remove_reservations
    from mfray.actors.pool import start_actor, this_node
    from mfray.actors.solver import SolverActor

    if local is not None:
        local.check_resources(ray.cluster_resources())
    grace = _longest_grace(launch)
    owner, monitor = f"mfray-{secrets.token_hex(8)}", _SolverMonitor(watch, signals, grace)
    deaths: Counter[int] = Counter()  # by the number of evaluations made until then
    while True:
        # On this node, because the run folder is here.
        solver = start_actor(SolverActor, this_node(), max_concurrency=2)
        try:
            return monitor.follow(solver, solver.run.remote(launch, owner, local is None))
        except ray.exceptions.RayError as error:
            time.sleep(_POLL_SECONDS)  # the signal that ended it may be on its way here too
            deaths[monitor.evaluations] += 1
            has_died = isinstance(error, ray.exceptions.RayActorError)
            if signals.received or not has_died or deaths[monitor.evaluations] > _RESTARTS:
                raise RunError(
                    f"The solver broke off. What was recorded is safe in {launch.folder.name}, "
                    f"and mfray resume goes on with it.\n{error}"
                ) from None
            if monitor.stop:
                return None
        finally:
            if not monitor.has_ending and not (local and signals.received):
                ray.kill(solver)
                remove_reservations(owner)


class _SolverMonitor:
    def __init__(self, watch: Watcher, signals: StopSignals, grace: float) -> None:
        self._watch, self._signals, self._grace = watch, signals, grace
        self.stop = self.has_ending = False
        self.evaluations = 0

    def follow(self, solver: Any, running: Any) -> Result | None:
        import ray

        signals, polling = self._signals, solver.poll.remote(False)
        while not ray.wait([running], timeout=_POLL_SECONDS)[0]:
            if signals.seconds_since_received > _SECONDS_TO_STOP + self._grace:
                return None
            if ray.wait([polling], timeout=0)[0]:
                self.stop |= bool(signals.received)
                if (latest := ray.get(polling)) is not None:
                    self.evaluations = latest.evaluations
                    self.stop = self.stop or self._watch(latest)
                polling = solver.poll.remote(self.stop)
        ending: Result | Exception = ray.get(running)
        self.has_ending = True
        if isinstance(ending, Exception):
            raise ending
        if not self.stop:
            self._watch(ending)
        return ending
