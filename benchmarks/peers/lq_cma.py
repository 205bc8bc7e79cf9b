"""lq-CMA-ES: CMA-ES with a linear or quadratic model that saves evaluations."""

import functools
import itertools

import cma
import numpy as np

from benchmarks.harness.traces import Ledger
from benchmarks.peers.process import Peer
from benchmarks.peers.scaled import Scaled

PENALTY = 1  # of a violation, with each output in units of its spread
STEP = 0.2  # the first, as a share of the range


def _solve(ledger: Ledger, seed: int) -> None:
    """With restarts, and a first step of a fifth of the range, which is COCO's usual 2."""
    test = ledger.test
    step = STEP * np.subtract(test.upper, test.lower).min()
    options = {"bounds": [test.lower, test.upper], "seed": seed, "verbose": -9}
    cma.fmin_lq_surr2(lambda x: ledger(*x)[0], test.start, step, options, restarts=9)


def _solve_with_penalty(step: float, ledger: Ledger, seed: int) -> None:
    """In the unit box. It restarts from random points, once its steps have shrunk 200 times."""
    start, rng = ledger.test.unit_start, np.random.default_rng(seed)
    around = rng.normal(start, step, (len(start) + 2, len(start))).clip(0, 1)
    scaled = Scaled(ledger, np.vstack([start, around]))

    def penalised(unit: np.ndarray) -> float:
        objective, *limits = scaled(np.asarray(unit))
        return objective + PENALTY * np.maximum(limits, 0).sum()

    starts = itertools.chain([start], (rng.random(len(start)) for _ in itertools.count()))
    options = {"bounds": [0, 1], "seed": seed, "verbose": -9, "tolx": step / 200}
    cma.fmin_lq_surr2(penalised, lambda: next(starts), step, options, restarts=9)


def penalised_lq_cma_es(step: float = STEP) -> Peer:
    return Peer("lq-CMA-ES", functools.partial(_solve_with_penalty, step))


LQ_CMA_ES = Peer("lq-CMA-ES", _solve)
