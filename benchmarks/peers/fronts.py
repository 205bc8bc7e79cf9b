"""Peers for several objectives. Each runs until its ledger raises `Done`."""

import math
import multiprocessing
import os

import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import ElementwiseProblem
from pymoo.optimize import minimize

from benchmarks.harness.hypervolume import SECONDS, Done, FrontLedger


def nsga2(ledger: FrontLedger, seed: int, population: int = 40) -> None:
    problem, size = ledger.problem, ledger.problem.objectives

    class Wrapped(ElementwiseProblem):
        def _evaluate(self, x, out):
            out["F"], out["G"] = np.split(ledger(x), [size])

    shape = {"n_obj": size, "n_ieq_constr": len(problem(problem.upper)) - size}
    wrapped = Wrapped(n_var=len(problem.lower), xl=problem.lower, xu=problem.upper, **shape)
    minimize(wrapped, NSGA2(pop_size=population), ("n_gen", 10**6), seed=seed)


def with_optuna(ledger: FrontLedger, seed: int, sampler: str) -> None:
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


def dmulti_mads(ledger: FrontLedger, seed: int) -> None:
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
        lines += ["DIRECTION_TYPE ORTHO 2N", f"MAX_BB_EVAL {ledger.limit}"]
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
