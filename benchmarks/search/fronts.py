"""Several objectives: the cost until a run has 95 % of the best known hypervolume.

    python -m benchmarks fronts [SOLVER ...] [--tuning] [--seeds N] [--workers N] [--honest]

Objectives are scaled so that the best known front runs from 0 to 1, and the reference point is
1.1 in each. That front, from a long run of NSGA-II, and the peers' costs are kept in
benchmarks/stored. `--honest` gives mfray fidelities that cost 0.01 and 0.1.
"""

import argparse
import json
import math
import multiprocessing
import os
import statistics
import time

import moocore
import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import ElementwiseProblem
from pymoo.optimize import minimize

import mfray
from benchmarks.harness import store
from benchmarks.problems.fronts import HELD_OUT, PROBLEMS, FrontProblem
from mfray.backends.simulated import SimulatedBackend
from mfray.solver.loop import Solver, optimise, solve_in_memory
from mfray.storage.journal import Journal

STORED = store.STORED
LIMITS = {"mfray": 300, "mads": 300, "NSGA-II": 5000, "TPE": 300, "GP": 100, "DMulti-MADS": 1000}
SECONDS = 30  # of CPU, after which a peer's run is cut


class Done(Exception):
    pass


class Ledger:
    """Counts evaluations, and raises `Done` at the goal or the limit."""

    def __init__(self, problem: FrontProblem, best: dict | None, limit: int) -> None:
        self.problem, self._best, self._limit = problem, best, limit
        self.count, self.solved, self.feasible = 0, math.inf, []
        self._began = time.process_time()

    def is_enough(self, values) -> bool:
        scaled = (np.array(values) - self._best["ideal"]) / self._best["width"]
        return moocore.hypervolume(scaled, ref=1.1) >= 0.95 * self._best["volume"]

    def __call__(self, x) -> np.ndarray:
        values, size = self.problem(x), self.problem.objectives
        self.count += 1
        if values[size:].max() <= 0:
            self.feasible.append(values[:size])
            if self._best:
                self.feasible = [*moocore.filter_dominated(np.array(self.feasible))]
                self.solved = self.count if self.is_enough(self.feasible) else math.inf
        is_slow = self._best and time.process_time() - self._began > SECONDS
        if self.solved < math.inf or self.count >= self._limit or is_slow:
            raise Done
        return values


def nsga2(ledger: Ledger, seed: int, population: int = 40) -> None:
    problem, size = ledger.problem, ledger.problem.objectives

    class Wrapped(ElementwiseProblem):
        def _evaluate(self, x, out):
            out["F"], out["G"] = np.split(ledger(x), [size])

    shape = {"n_obj": size, "n_ieq_constr": len(problem(problem.upper)) - size}
    wrapped = Wrapped(n_var=len(problem.lower), xl=problem.lower, xu=problem.upper, **shape)
    minimize(wrapped, NSGA2(pop_size=population), ("n_gen", 10**6), seed=seed)


def with_optuna(ledger: Ledger, seed: int, sampler: str) -> None:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    problem, size = ledger.problem, ledger.problem.objectives
    chosen = getattr(optuna.samplers, sampler)(seed=seed)
    study = optuna.create_study(directions=["minimize"] * size, sampler=chosen)
    while True:
        trial, ends = study.ask(), enumerate(zip(problem.lower, problem.upper, strict=True))
        x = [
            trial.suggest_int(f"x{at}", *map(int, each))
            if at in problem.integers
            else trial.suggest_float(f"x{at}", *each)
            for at, each in ends
        ]
        values = ledger(x)
        for at, value in enumerate(values[size:].tolist()):
            trial.set_constraint(f"g{at}", value)
        study.tell(trial, values[:size].tolist())


def dmulti_mads(ledger: Ledger, seed: int) -> None:
    """In a process of its own, since NOMAD can neither be stopped nor be trusted not to crash."""
    problem, size = ledger.problem, len(ledger.problem.lower)
    solved = multiprocessing.Value("d", math.inf)

    def answer(point) -> int:
        try:
            point.setBBO(" ".join(map(str, ledger([*map(point.get_coord, range(size))]))).encode())
        except Done:
            solved.value = ledger.solved
            os._exit(0)
        return 1

    def work() -> None:
        import PyNomad

        limits = len(problem(problem.upper)) - problem.objectives
        kinds = " ".join("I" if at in problem.integers else "R" for at in range(size))
        lines = [f"BB_OUTPUT_TYPE{' OBJ' * problem.objectives}{' PB' * limits}", f"SEED {seed}"]
        lines += [f"BB_INPUT_TYPE ( {kinds} )", "DMULTIMADS_OPTIMIZATION yes", "DISPLAY_DEGREE 0"]
        lines += ["DIRECTION_TYPE ORTHO 2N", f"MAX_BB_EVAL {LIMITS['DMulti-MADS']}"]
        middle = (problem.lower + problem.upper) / 2
        middle[list(problem.integers)] = middle[list(problem.integers)].round()
        PyNomad.optimize(
            answer, middle.tolist(), problem.lower.tolist(), problem.upper.tolist(), lines
        )

    (child := multiprocessing.Process(target=work)).start()
    child.join(2 * SECONDS)
    child.kill()
    ledger.solved = solved.value


PEERS = {
    "NSGA-II": nsga2,
    "TPE": lambda ledger, seed: with_optuna(ledger, seed, "TPESampler"),
    "GP": lambda ledger, seed: with_optuna(ledger, seed, "GPSampler"),
    "DMulti-MADS": dmulti_mads,
}


def stored(name: str, key: str, compute):
    path = STORED / f"fronts-{name.lower()}.json"
    if key not in (json.loads(path.read_text()) if path.exists() else {}):
        value = compute()
        known = (json.loads(path.read_text()) if path.exists() else {}) | {key: value}
        lines = (f"{json.dumps(each)}: {json.dumps(known[each])}" for each in known)
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    return json.loads(path.read_text())[key]


def best_known(problem: FrontProblem) -> dict:
    try:
        nsga2(ledger := Ledger(problem, None, 20_000), 0, 100)
    except Done:
        front = moocore.filter_dominated(np.array(ledger.feasible))
    ideal, width = front.min(axis=0), np.ptp(front, axis=0)
    scaled = (front - ideal) / width
    volume = moocore.hypervolume(scaled, ref=1.1)
    return {"ideal": ideal.tolist(), "width": width.tolist(), "volume": volume}


def as_mfray(problem: FrontProblem, honest: bool) -> mfray.Problem:
    width = problem.upper - problem.lower
    samples = problem.lower + width * np.random.default_rng(0).random((50, len(width)))
    sizes = np.median(np.abs(np.diff([*map(problem, samples)], axis=0)), axis=0)

    def function(x, fidelity=1):
        place = np.array([*x.values()])
        waves = np.sin(2 * ((place - problem.lower) / width).mean() + np.arange(len(sizes)))
        return problem(place) + {0.01: 0.05, 0.1: 0.01, 1: 0}[fidelity] * sizes * waves

    names, costs = [f"y{at}" for at in range(len(sizes))], [0.01, 0.1, 1][-3 if honest else -1 :]
    ends = enumerate(zip(problem.lower.tolist(), problem.upper.tolist(), strict=True))
    kinds = {False: mfray.Real, True: mfray.Integer}
    return mfray.Problem(
        variables={f"x{at}": kinds[at in problem.integers](*each) for at, each in ends},
        minimize=names[: problem.objectives],
        constraints={name: {"max": 0} for name in names[problem.objectives :]},
        simulators={
            "model": mfray.Simulator(function, outputs=names, fidelities=costs, costs=costs)
        },
    )


def cost_of(problem: FrontProblem, solver: str, seed: int, options: argparse.Namespace) -> float:
    """The cost, or with several workers the time."""
    best = stored("best", problem.name, lambda: best_known(problem))
    ledger = Ledger(problem, best, LIMITS[solver])
    if solver in PEERS:

        def compute() -> float:
            try:
                PEERS[solver](ledger, seed)
            except Done:
                return ledger.solved
            return ledger.solved

        return stored(solver, f"{problem.name} {seed}", compute)

    def watch(result) -> bool:
        values = [[each["outputs"][name] for name in result.objectives] for each in result.front]
        if values and ledger.is_enough(values):
            ledger.solved = min(
                ledger.solved, result.seconds if options.workers > 1 else result.cost
            )
        return ledger.solved < math.inf

    budget = {"cost": options.limit} if options.workers == 1 else {"time": options.limit / 8}
    method, own = "mads" if solver == "mads" else "auto", as_mfray(problem, options.honest)
    study = mfray.Study(problem=own, budget=budget, seed=seed, method=method)
    solve_in_memory(study, SimulatedBackend(own, options.workers, 0.3, seed), watch)
    return ledger.solved


def large_front() -> None:
    """The CPU time of a proposal, after a sweep whose 1,000 points are all on the front."""

    def bowl(x):
        a, b, *others = x.values()
        return a, b, 2 - a * a - b * b + 1e-4 * sum(others)

    problem = mfray.Problem(
        variables={f"x{at}": mfray.Real(0, 1) for at in range(10)},
        minimize=["f", "g", "h"],
        simulators={"model": mfray.Simulator(bowl, outputs=["f", "g", "h"], costs=[60])},
    )
    with Journal.blank() as journal:
        for method, count in [(mfray.Sweep(samples=1000), 1000), ("auto", 1050)]:
            study = mfray.Study(
                problem=problem, method=method, budget={"evaluations": count}, seed=1
            )
            solver = Solver(study, journal, SimulatedBackend(problem), lambda _: False, "")
            began = time.process_time()
            size = len(solver.run(optimise).front)
    print(f"A front of {size}: {(time.process_time() - began) / 50:.2f} s of CPU per proposal.")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("solvers", nargs="*", default=["mfray", *PEERS])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--limit", type=int, default=LIMITS["mfray"], help="mfray's budget")
    parser.add_argument("--tuning", action="store_true", help="leave out the held-out problems")
    parser.add_argument("--honest", action="store_true")
    parser.add_argument("--only", nargs="*", default=[], metavar="PROBLEM")
    parser.add_argument("--large", action="store_true", help="time a front of 1,000 points")


def run(options: argparse.Namespace) -> None:
    if options.large:
        return large_front()
    print("| problem |", " | ".join(options.solvers), "|")
    medians = []
    for problem in PROBLEMS:
        if (options.tuning and problem.name in HELD_OUT) or problem.name not in (
            options.only or [problem.name]
        ):
            continue
        seeds = {s: range(1, 2 if s == "GP" else options.seeds + 1) for s in options.solvers}
        medians.append(
            [statistics.median(cost_of(problem, s, n, options) for n in seeds[s]) for s in seeds]
        )
        star = " *" * (problem.name in HELD_OUT)
        print(
            f"| {problem.name}{star} |",
            " | ".join(f"{m:.4g}" for m in medians[-1]),
            "|",
            flush=True,
        )
    print("| median |", " | ".join(f"{each:.4g}" for each in np.median(medians, axis=0)), "|")
