"""A small iterative solver, and a simulated clock on which it costs what it iterates.

Its state relaxes toward a design's solution in a few modes, each at its own rate, until the
residual is small. So a restart is cheap, and its answer leans toward its donor's.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

import mfray
from mfray.backends.simulated import SimulatedBackend
from mfray.engine.history import History
from mfray.errors import SimulatorFailure
from mfray.results.result import Result
from mfray.simulators.jobs import Job, Reply
from mfray.solver.loop import solve_in_memory

START_UP = 0.03  # of a run from scratch, that any run costs


@dataclass(frozen=True)
class Duct:
    """Minimise a curved bowl `loss`, with `port` at most 0, in `size` variables from 0 to 1.

    `restarts` is "iterate", or a way to go wrong: "stay", "crash" or "mislead". With `share`, a
    restart makes just that part of the way from its donor's solution.
    """

    size: int = 5
    instance: int = 0
    tolerance: float = 1e-3
    restarts: str = "iterate"
    share: float | None = None
    ringing: float = 0.0  # the size of a restart's further error, which no model can learn
    offset: float = 0.0  # a further error, which is the same in each restart
    flush: int = 200  # the iterations that a run from scratch needs before it begins to settle

    def solution(self, x: np.ndarray) -> np.ndarray:
        """The converged state. Its first two entries are the outputs."""
        random = np.random.default_rng(self.instance)
        turn = np.linalg.qr(random.normal(size=(self.size, self.size)))[0]
        z = turn @ (x - random.uniform(0.55, 0.8, self.size))
        loss = np.geomspace(1, 8, self.size) @ (z**2 + 0.6 * z**3 + z**4)
        port = x.mean() - 0.55 + 0.5 * (x[0] - x[-1]) ** 2
        return np.array([1 + loss, port, *np.sin(2 * x)])

    def iterate(self, x: np.ndarray, state: np.ndarray | None) -> Iterator[np.ndarray]:
        """The state after each iteration. From scratch it swings, and then creeps up."""
        goal = self.solution(x)
        if state is None:
            for count in range(1, self.flush + 1):
                swing = 3 * math.exp(-6 * count / self.flush) * np.cos(count / 9 + 5 * goal)
                yield (state := goal + swing)
            state = goal - 0.05
        rates = np.linspace(0.75, 0.6, len(goal))
        while True:
            yield (state := goal + rates * (state - goal))
            if np.abs(state - goal).max() < self.tolerance:
                return

    def restarted(self, x: np.ndarray, state: np.ndarray) -> list[np.ndarray]:
        """The same from a donor's state."""
        if self.restarts == "crash":
            raise SimulatorFailure("the restart has diverged")
        if self.restarts == "stay":
            return [state]
        if self.restarts == "mislead":
            return [self.solution(1 - x[::-1])] * 15
        if self.share is not None:
            return [state + self.share * (self.solution(x) - state)] * 15
        states = list(self.iterate(x, state))
        states[-1] = states[-1] + self.ringing * np.sin(1e4 * states[-1] + 1e3 * x.sum())
        states[-1] += self.offset
        return states

    def problem(
        self, *, restarts: bool = True, marks: tuple[int, ...] = (), **keys: Any
    ) -> mfray.Problem:
        """For `DuctClock`. With `marks`, the solver reports at those iterations."""
        keys |= {"restart_files": ["state"]} if restarts else {}
        keys |= {"progressive": True, "fidelities": [*marks, "end"]} if marks else {}
        simulator = mfray.Simulator(
            self.solution, outputs=["loss", "port"], **{"noisy": False} | keys
        )
        return mfray.Problem(
            variables={f"x{at}": mfray.Real(0, 1, start=0.3) for at in range(self.size)},
            minimize="loss",
            constraints={"port": mfray.Constraint(max=0)},
            simulators={"duct": simulator},
        )

    def optimum(self) -> tuple[float, float]:
        """The loss at the start, and the least, by SLSQP on the converged solution."""
        from scipy import optimize

        start = np.full(self.size, 0.3)
        found = optimize.minimize(
            lambda x: self.solution(x)[0],
            start,
            bounds=[(0, 1)] * self.size,
            constraints={"type": "ineq", "fun": lambda x: -self.solution(x)[1]},
            method="SLSQP",
            tol=1e-14,
        )
        return float(self.solution(start)[0]), float(found.fun)


class DuctClock(SimulatedBackend):
    """A run from scratch takes about a second. The last states stand for restart files."""

    def __init__(self, duct: Duct, problem: mfray.Problem, workers: int = 1) -> None:
        super().__init__(problem, workers)
        self._duct = duct
        self._last_states: dict[int, np.ndarray] = {}
        self._iterations: dict[int, int] = {}

    def _answers(self, job: Job) -> Iterator[Reply]:
        duct, x = self._duct, np.array([job.x[f"x{at}"] for at in range(self._duct.size)])
        try:
            donor = None if job.donor is None else self._last_states[job.donor]
            states = [*duct.iterate(x, None)] if donor is None else duct.restarted(x, donor)
        except SimulatorFailure as failure:
            self._iterations[job.number] = 15
            return _raising(failure)
        self._last_states[job.number], self._iterations[job.number] = states[-1], len(states)
        reported = [states[mark - 1] for mark in self._marks(job)] + states[-1:]
        return (Reply({"loss": float(each[0]), "port": float(each[1])}, {}) for each in reported)

    def _marks(self, job: Job) -> list[int]:
        simulator = self._problem.simulators[job.simulator]
        return (
            [int(each or 0) for each in simulator.fidelities[:-1]] if simulator.progressive else []
        )

    def _seconds_until(self, job: Job, level: int) -> float:
        marks = self._marks(job)
        count = marks[level] if level < len(marks) else self._iterations[job.number]
        return START_UP + count / (self._duct.flush + 15)


def _raising(failure: Exception) -> Iterator[Reply]:
    raise failure
    yield


def solve(
    duct: Duct,
    problem: mfray.Problem,
    budget: mfray.Budget,
    seed: int = 1,
    workers: int = 1,
    **keys: Any,
) -> tuple[Result, History]:
    """One run on that clock."""
    study = mfray.Study(problem=problem, budget=budget, seed=seed, **keys)
    return solve_in_memory(study, DuctClock(duct, problem, workers))
