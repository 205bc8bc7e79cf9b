"""The solver actor, which owns the loop and is the journal's one writer."""

from typing import Any

from mfray.actors.backend import RayBackend
from mfray.errors import InputError, RunError
from mfray.results.result import Result
from mfray.solver.loop import Launch, solve_in_folder
from mfray.study.study import Study


class SolverActor:
    """The loop as a threaded actor: `run` blocks one thread, and the driver polls on another."""

    def __init__(self) -> None:
        self._latest: Result | None = None
        self._stop = False

    def run(self, launch: Launch, owner: str, shared: bool) -> Result | InputError | RunError:
        """The result, or an expected error, which so reaches the user without Ray's wrapping."""

        def make_backend(study: Study) -> RayBackend:
            where: dict[str, Any] = {"owner": owner, "shared": shared, "folder": launch.folder.path}
            return RayBackend(study, launch.specs, launch.workers, **where)

        try:
            return solve_in_folder(launch, make_backend, self._watch)
        except (InputError, RunError) as error:
            return error

    def poll(self, stop: bool) -> Result | None:
        """The latest result. With `stop`, the run ends at its next report."""
        self._stop |= stop
        return self._latest

    def _watch(self, result: Result) -> bool:
        self._latest = result
        return self._stop
