"""A peer that ran less than mfray is labelled so, and compared on what it did run."""

import numpy as np
import pytest

from benchmarks.harness.limits import labelled, like_for_like
from benchmarks.harness.traces import Ledger, Trace
from benchmarks.peers.scaled import Scaled
from benchmarks.problems.basins import problem
from benchmarks.problems.wind_farm import WIND_FARM, gain_of

TRACES = {
    "mfray": {
        ("a", 1): Trace(100, [(1, 9.0), (20, 5.0), (90, 1.0)]),
        ("a", 2): Trace(9, [(1, 3.0)]),
    },
    "slow": {("a", 1): Trace(30, [(1, 9.0), (25, 4.0)], cut=15)},
}


def test_a_label_says_what_was_left_out():
    assert list(labelled(TRACES)) == ["mfray", "slow (1 of 2 runs, 1 cut)"]


def test_mfray_is_cut_where_the_peer_was():
    row = like_for_like("best", TRACES, lambda _, trace: trace.final).rows["slow"]
    assert (row["the peer"], row["mfray on the same runs and calls"]) == (4, 5)


def test_a_scaled_crash_is_paid_for_and_answers_with_the_worst_so_far():
    ledger = Ledger(problem("reactor"), 100, None)
    first = np.array([ledger.test.unit_start, [0.1, 0.2, 0.3, 0.4]])
    scaled = Scaled(ledger, first)
    assert scaled(np.ones(4)) == pytest.approx(np.maximum(*map(scaled, first)))
    assert ledger.trace.cost == 3


def test_the_wind_farms_start_is_feasible_and_gains_nothing():
    values = WIND_FARM.function(*WIND_FARM.start)
    assert WIND_FARM.is_feasible(values)
    assert gain_of(values[0]) == pytest.approx(0, abs=1e-3)
