"""The checks that a run makes on its simulators, beside whatever method it uses."""

import contextlib
from collections.abc import Iterator, Mapping

from mfray.backends.base import Backend
from mfray.engine import costs
from mfray.engine.evaluator import Evaluator
from mfray.errors import BeginAgain, RunEnded
from mfray.methods.mads.options import Mads
from mfray.methods.search.options import Auto
from mfray.methods.sweep.options import Sweep
from mfray.records import Reading
from mfray.simulators.jobs import SimulatorSpec
from mfray.solver.edits import EditCheck
from mfray.solver.noise import NoiseCheck
from mfray.solver.outages import OutageCheck
from mfray.solver.restarts import RestartCheck
from mfray.storage.journal import Journal
from mfray.study import steering
from mfray.study.study import Study


class Checks:
    """Are the simulators the same as before, in service, and free of noise? Do restarts hold?

    When what a method has learnt may no longer hold, they raise `BeginAgain`. The solver then
    reads the journal anew, calls `prepare`, and starts the method as a resume would.
    """

    def __init__(
        self,
        study: Study,
        evaluator: Evaluator,
        journal: Journal,
        backend: Backend,
        specs: Mapping[str, SimulatorSpec],
    ) -> None:
        self._evaluator, self._journal = evaluator, journal
        self._outages = OutageCheck(evaluator, journal)
        self._edits = EditCheck(evaluator, journal, backend, specs, self._outages)
        self._noise = NoiseCheck(evaluator, journal, is_early=not _fits_budget(study, evaluator))
        takes_presumed = isinstance(study.method, Auto | Mads)
        self._restarts = RestartCheck(evaluator, journal, suits_method=takes_presumed)
        self._is_method_running = self._has_method_run = False

    def see(self, reading: Reading) -> None:
        """Take account of a reading that the history has."""
        self._edits.see(reading)
        self._outages.see(reading)

    def leave_noise_out(self) -> None:
        """For a task that names no answer."""
        self._noise.give_up()
        self._restarts.give_up()

    def has_found_noise(self, study: Study) -> bool:
        """Whether a simulator is noisy and does not say so, and the study's method takes noise."""
        found = self._evaluator.history.findings.noisy_simulators(self._evaluator.problem)
        return bool(found) and isinstance(study.method, Auto)

    def with_noise(self, study: Study) -> Study:
        """The study, with `noisy = true` for such simulators."""
        if not self.has_found_noise(study):
            return study
        findings = self._evaluator.history.findings
        found = findings.noisy_simulators(self._evaluator.problem)
        for name, output in found.items():
            self._evaluator.metadata.note(
                f"noise.{name}",
                f"Simulator {name} is noisy: a repeat with another seed moved {output} by "
                f"{findings.scatter[output].difference:.3g}. So the search works on means. "
                "To optimise one sample path, give it noisy = false in a new run.",
            )
        return steering.declare_noisy(self._journal, study, found)

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """Make the checks that must come before a method, and go on with others while it runs."""
        self._has_method_run = False
        self._outages.wait_for_service(self._edits.look)  # an edit may be what mends it
        self._edits.confirm()
        self._noise.begin()
        self._restarts.begin()
        self._is_method_running = self._has_method_run = True
        try:
            yield
        finally:
            self._is_method_running = False

    def review(self) -> None:
        """Call it often."""
        if self._is_method_running:
            self._edits.review()
            self._outages.review()
            self._noise.review()
            self._restarts.review()

    def finish(self, *, may_call: bool) -> None:
        """Make the last checks, with further calls if the run may make them and has the budget."""
        may_call &= self._has_method_run
        try:
            if may_call:
                self._outages.finish()
                self._restarts.finish()
                self._noise.finish(may_call=True)
        except RunEnded as ended:
            if ended.status != "budget":
                raise
        self._evaluator.drain()
        self._edits.finish()
        if may_call and self._evaluator.history.unconfirmed_answer():
            raise BeginAgain
        self._noise.finish(may_call=False)

    def waits(self) -> list[str]:
        """Why the run is waiting, if it is."""
        pauses = self._evaluator.pauses.current.items()
        return [f"Waiting for simulator {name}: {pause.cause}." for name, pause in pauses]

    def unchecked_noise(self) -> str | None:
        """What to say if the run has ended before it could look for noise."""
        return self._noise.warning()

    def unchecked_streak(self) -> str | None:
        """What to say if the run ends in failures that may be an outage."""
        return self._outages.warning()


def _fits_budget(study: Study, evaluator: Evaluator) -> bool:
    """Whether the study is a sweep that the budget surely holds, and that must lose no point."""
    problem, budget, method = study.problem, study.budget, study.method
    is_open = budget.time is not None or (budget.cost and not problem.has_declared_costs)
    if not isinstance(method, Sweep) or is_open:
        return False
    rows = {each.values for each in evaluator.metadata.prior_points()}
    points = len(rows) if method.table else method.size(problem)
    cost = sum(costs.declared_cost(evaluator.history, stage) for stage in problem.last_stages)
    return budget.share_used(int(points) * len(problem.simulators), points * cost, 0) <= 1 + 1e-9
