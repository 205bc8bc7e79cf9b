"""DFO-LS, which models each residual of a sum of squares."""

import dfols
import numpy as np

from benchmarks.harness.traces import Ledger
from benchmarks.peers.process import Peer


def _solve(ledger: Ledger, seed: int) -> None:
    """Its defaults use no random numbers. The last radius is too small to stop it early."""
    start = np.array(ledger.test.start)
    dfols.solve(lambda x: np.array(ledger(*x)[1:]), start, maxfun=ledger.budget, rhoend=1e-12)


DFO_LS = Peer("DFO-LS", _solve, one_seed=True)
