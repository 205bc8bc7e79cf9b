"""lq-CMA-ES: CMA-ES with a linear or quadratic model that saves evaluations."""

import cma
import numpy as np

from benchmarks.harness.traces import Ledger
from benchmarks.peers.process import Peer


def _solve(ledger: Ledger, seed: int) -> None:
    """With restarts, and a first step of a fifth of the range, which is COCO's usual 2."""
    test = ledger.test
    step = 0.2 * np.subtract(test.upper, test.lower).min()
    options = {"bounds": [test.lower, test.upper], "seed": seed, "verbose": -9}
    cma.fmin_lq_surr2(lambda x: ledger(*x)[0], test.start, step, options, restarts=9)


LQ_CMA_ES = Peer("lq-CMA-ES", _solve)
