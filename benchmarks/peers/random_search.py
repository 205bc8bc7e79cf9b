"""The start, and then uniform points of the box."""

import numpy as np

from benchmarks.harness.traces import Ledger
from benchmarks.peers.process import Peer


def _search(ledger: Ledger, seed: int) -> None:
    test, rng = ledger.test, np.random.default_rng(seed)
    ledger(*test.start)
    while not ledger.is_closed:
        ledger(*rng.uniform(test.lower, test.upper))


RANDOM = Peer("random", _search)
