"""Runs of mfray on a test problem, on the simulated clock."""

import mfray
from benchmarks.harness.traces import Ledger, Trace
from mfray.backends.simulated import SimulatedBackend
from mfray.simulators.jobs import Outcome
from mfray.solver.loop import solve_in_memory

SPREAD = 1.0  # the sigma of log-normal run times, with several workers
ROUNDS = 20  # of evaluations side by side, that a run has at least


def run_mfray(ledger: Ledger, seed: int, method="auto", cheap=None, costs=None) -> Trace:
    """`cheap(x, fidelity)` answers at each but the last of the fidelities in `costs`."""
    costs = costs or {1: 1.0}

    def simulate(x, fidelity):
        if costs[fidelity] == 1:
            return ledger(*x.values())
        ledger.trace.cost += costs[fidelity]
        return cheap(x, fidelity)

    problem = ledger.test.problem(simulate, fidelities=list(costs), costs=list(costs.values()))
    study = mfray.Study(problem=problem, method=method, budget={"cost": ledger.budget}, seed=seed)
    solve_in_memory(study, SimulatedBackend(problem), lambda _: ledger.is_closed)
    return ledger.trace


class _Workers(SimulatedBackend):
    """An evaluation pays in full when it starts, and can improve the trace only when it ends."""

    def __init__(self, ledger: Ledger, workers: int, seed: int, cheap, costs: dict) -> None:
        self._ledger, self._cheap, self._costs = ledger, cheap, costs
        self._starting, self._unrecorded = None, {}
        self.problem = ledger.test.problem(
            lambda x, fidelity: self._simulate(x, fidelity),
            fidelities=list(costs),
            costs=list(costs.values()),
        )
        super().__init__(self.problem, workers, SPREAD, seed)

    def _simulate(self, x, fidelity):
        self._ledger.trace.cost += self._costs[fidelity]
        if self._costs[fidelity] < 1:
            return self._cheap(x, fidelity)
        point = [float(at) for at in x.values()]
        values = [float(value) for value in self._ledger.test.function(*point)]
        self._unrecorded[self._starting] = point, values
        return values

    def start(self, job) -> None:
        self._starting = job.number
        super().start(job)

    def wait(self, timeout: float) -> list:
        events = super().wait(timeout)
        for event in (each for each in events if isinstance(each, Outcome)):
            answer = self._unrecorded.pop(event.number, None)
            if answer and event.status == "ok" and self._ledger.record(*answer):
                self._ledger.trace.times.append(self.now())
        return events


def run_workers(ledger: Ledger, seed: int, workers: int, method="auto", cheap=None, costs=None):
    """The time limit is what one worker needs for the cost. With one, mfray uses every worker."""
    backend = _Workers(ledger, workers, seed, cheap, costs or {1: 1.0})
    budget = {"cost": max(ledger.budget, ROUNDS * workers), "time": ledger.budget}
    study = mfray.Study(problem=backend.problem, method=method, budget=budget, seed=seed)
    solve_in_memory(
        study, backend, lambda _: ledger.is_reached or ledger.trace.cost > budget["cost"]
    )
    return ledger.trace


def calibrate(ledger: Ledger, seed: int, method="auto") -> dict | None:
    """The `calibration` of a run that no watcher stops, since that would leave it none."""
    problem = ledger.test.problem(lambda x, _: ledger(*x.values()))
    budget = {"evaluations": ledger.budget}
    study = mfray.Study(problem=problem, method=method, budget=budget, seed=seed)
    return solve_in_memory(study, SimulatedBackend(problem))[0].calibration
