"""Noisy simulators: problems of SimOpt against peers, and how often a claim of success is true.

    python -m benchmarks noise [simopt] [claims] [--solvers ...] [--seeds N]

It needs simoptlib 1.2.4. Each solver has 1,000 replications, and its design is judged on
fresh ones. Infinite bounds are replaced for all solvers alike. ASTRO-DF takes no stochastic
constraints. NOMAD and TPE get means of 10 replications on common seeds.
"""

import argparse
import json
import math
import statistics

import numpy as np

import mfray
from benchmarks.harness import store
from benchmarks.harness.traces import Ledger
from benchmarks.peers.nomad import NOMAD
from benchmarks.problems.base import TestProblem
from mfray.backends.simulated import SimulatedBackend
from mfray.solver.loop import solve_in_memory

STORED = store.STORED / "simopt.json"
BUDGET, BATCH, JUDGING = 1000, 10, 1000
# By name: the upper bound in place of an infinite one, and whether it is held out from tuning.
PROBLEMS = {
    "CNTNEWS-1": (1, False),
    "SSCONT-1": (2000, False),
    "PARAMESTI-1": (10, False),
    "SAN-1": (20, False),
    "FACSIZE-1": (500, False),
    "DYNAMNEWS-1": (10, False),
    "CONTAM-2": (1, False),
    "SAN-2": (20, False),
    "MM1-1": (10, False),
    "IRONORECONT-1": (200, False),
    "FIXEDSAN-1": (20, True),
}


class Model:
    """One replication: the minimised objective, and constraints whose means are wanted below 0."""

    def __init__(self, name: str) -> None:
        from simopt.directory import problem_directory

        self.problem = problem = problem_directory[name](fixed_factors={"budget": BUDGET})
        self.lower = np.array(problem.lower_bounds, dtype=float)
        self.upper = np.minimum(problem.upper_bounds, PROBLEMS[name][0]).astype(float)
        self.start = np.array(problem.factors["initial_solution"], dtype=float)

    def __call__(self, x, seed: int) -> list[float]:
        from mrg32k3a.mrg32k3a import MRG32k3a
        from simopt.base import Solution

        solution, count = Solution(tuple(x), self.problem), self.problem.model.n_rngs
        states = np.random.default_rng(seed).integers(1, 2**31, (count, 6)).tolist()
        solution.attach_rngs([MRG32k3a(tuple(state)) for state in states], copy=False)
        self.problem.simulate(solution, 1)
        limits = solution.stoch_constraints[0] if self.problem.n_stochastic_constraints else []
        return [-self.problem.minmax[0] * solution.objectives[0, 0], *limits]

    def mean(self, x, first: int, count: int) -> np.ndarray:
        return np.mean([self(x, first + at) for at in range(count)], axis=0)

    def test(self, function) -> TestProblem:
        box = self.lower.tolist(), self.upper.tolist(), self.start.tolist()
        return TestProblem("simopt", function, *box, math.nan, False)

    def judged(self, x) -> float:
        """The mean objective, or infinity if a constraint is violated by two standard errors."""
        if x is None:
            return math.inf
        values = np.array([self(x, 2**40 + at) for at in range(JUDGING)])
        excess = values.mean(axis=0) - 2 * values.std(axis=0) / JUDGING**0.5
        return float(values[:, 0].mean()) if (excess[1:] <= 0).all() else math.inf


def with_mfray(model: Model, seed: int):
    test = model.test(lambda *x: model(x, 0))
    problem = test.problem(lambda x, seed: model([*x.values()], seed), noisy=True, costs=[1])
    study = mfray.Study(problem=problem, budget={"evaluations": BUDGET}, seed=seed)
    return [*solve_in_memory(study, SimulatedBackend(problem))[0].x.values()]


def with_astro_df(model: Model, seed: int):
    from simopt.experiment.run_solver import _run_mrep
    from simopt.solvers.astrodf import ASTRODF

    if model.problem.n_stochastic_constraints:
        return None
    bounded = {"upper_bounds": tuple(model.upper)}
    problem = type("Bounded", (type(model.problem),), bounded)(fixed_factors={"budget": BUDGET})
    solver = ASTRODF(fixed_factors={"use_gradients": False})
    return _run_mrep(solver, problem, seed)[0]["solution"].iloc[-1]


def with_nomad(model: Model, seed: int):
    test = model.test(lambda *x: model.mean(x, 1000 * seed, BATCH))
    return NOMAD(Ledger(test, BUDGET // BATCH, None), seed).x or None


def with_tpe(model: Model, seed: int):
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study, best = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed)), []
    study.enqueue_trial({f"x{at}": value for at, value in enumerate(model.start.tolist())})
    for _ in range(BUDGET // BATCH):
        trial, ends = study.ask(), enumerate(zip(model.lower, model.upper, strict=True))
        x = [trial.suggest_float(f"x{at}", *each) for at, each in ends]
        objective, *limits = model.mean(x, 1000 * seed, BATCH).tolist()
        for at, value in enumerate(limits):
            trial.set_constraint(f"g{at}", value)
        study.tell(trial, objective)
        best.append((max([0, *limits]), objective, x))
    return min(best)[2]


SOLVERS = {"mfray": with_mfray, "ASTRO-DF": with_astro_df, "NOMAD": with_nomad, "TPE": with_tpe}


def simopt(options: argparse.Namespace) -> None:
    print("| problem |", " | ".join(options.solvers), "|")
    for name, (_, is_held_out) in PROBLEMS.items():
        if (options.tuning and is_held_out) or name not in (options.only or [name]):
            continue
        model, cells = Model(name), []
        for solver in options.solvers:
            known = json.loads(STORED.read_text()) if STORED.exists() else {}
            keys = {f"{name} {solver} {seed}": seed for seed in range(1, options.seeds + 1)}
            new = {
                k: model.judged(SOLVERS[solver](model, s))
                for k, s in keys.items()
                if k not in known
            }
            if new and solver != "mfray":
                STORED.write_text(json.dumps(known | new, indent=0) + "\n")
            values = [(known | new)[key] for key in keys]
            lost = sum(map(math.isinf, values))
            cells.append(f"{statistics.median(values):.5g}" + f" ({lost} infeasible)" * bool(lost))
        print(f"| {name}{' *' * is_held_out} |", " | ".join(cells), "|", flush=True)


def claims(options: argparse.Namespace) -> None:
    """The nearest point of a disc, with noise in both outputs, and skewed in the constraint."""

    def truth(x):
        return np.array([(x["a"] - 1) ** 2 + (x["b"] - 1) ** 2, x["a"] ** 2 + x["b"] ** 2])

    def model(x, seed):
        rng = np.random.default_rng([seed, int(abs(x["a"] + 3 * x["b"]) * 1e9)])
        noise = np.array([rng.normal(), (rng.gamma(4) - 4) * (0.5 + x["a"] ** 2)])
        return truth(x) + 0.1 * noise

    problem = mfray.Problem(
        variables={name: mfray.Real(-1, 2, start=0) for name in "ab"},
        minimize="f",
        constraints={"g": {"max": 1}},
        simulators={"model": mfray.Simulator(model, outputs=["f", "g"], noisy=True, costs=[1])},
    )
    claimed, covered, objectives = [], [], []
    for seed in range(options.runs):
        study = mfray.Study(problem=problem, budget={"evaluations": 150}, seed=seed)
        result, _ = solve_in_memory(study, SimulatedBackend(problem))
        true = truth(result.x)
        claimed += [true[1] <= 1] * result.success
        covered += [
            e["low"] <= v <= e["high"] for e, v in zip(result.intervals.values(), true, strict=True)
        ]
        objectives.append(true[0])
    print(
        f"{len(claimed)} of {options.runs} runs claim success, truly in {np.mean(claimed):.1%}.",
        f"Intervals cover {np.mean(covered):.1%}.",
        f"The median objective is {np.median(objectives):.3f},",
        f"and the optimum {(2**0.5 - 1) ** 2:.3f}.",
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("names", nargs="*", default=["simopt", "claims"])
    parser.add_argument("--solvers", nargs="+", default=[*SOLVERS])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--tuning", action="store_true", help="leave out the held-out problems")
    parser.add_argument("--only", nargs="*", default=[], metavar="PROBLEM")


def run(options: argparse.Namespace) -> None:
    for name in options.names:
        {"simopt": simopt, "claims": claims}[name](options)
