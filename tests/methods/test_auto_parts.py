"""The parts of the model-based search that need no run."""

import numpy as np
import pytest

from mfray.methods.search.blame import Bisection
from mfray.methods.search.data.sources import censoring, is_erratic, merged, relative_error

UNKNOWN, AT_MOST_FIVE = np.nan, np.array([-np.inf, 5])


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("guilty", [{0}, {7, 19}, {3, 4, 29}, set(range(30))])
def test_bisection_takes_back_the_guilty_moves_and_no_other(seed, guilty):
    bisection, trials = Bisection(None, np.zeros(30), np.ones(30), seed), 0
    while (place := bisection.next_place()) is not None:
        bisection.tell(is_spoilt=place[list(guilty)].any())
        trials += 1
    assert trials <= 6 * len(bisection.culprits)
    assert set(bisection.culprits) <= guilty
    if len(guilty) < 30:
        assert set(np.flatnonzero(bisection.rest == 0)) == guilty
    else:
        assert bisection.rest is None


@pytest.mark.parametrize(
    ("cheap", "aliases"),
    [
        ([1, 2, 3, 4], {1: 0}),
        ([1.1, 2.1, 3.1, 4], {}),
        ([7, 7, 7, 7], {1: None}),
        ([1, 2, 9, 4], {1: None}),
    ],
)
def test_a_cheap_source_is_exact_or_modelled_or_left_out(cheap, aliases):
    values, found = merged(
        np.array([[1, 2, 3, UNKNOWN], cheap]), AT_MOST_FIVE, 0.35, is_exact=False
    )
    assert found == aliases
    assert (values[0, 3] == 4) == (aliases == {1: 0})
    assert np.isnan(values[1]).all() == bool(aliases)


@pytest.mark.parametrize(
    ("true", "cheap", "expected"),
    [
        ([1, 2, 6], [1, 2, 9], True),  # a violation of 1 is shown as 4
        ([1, 2, 6], [1, 2, 6.5], False),
        ([100, 100, 4], [100, 100, 6], False),  # they agree only at a ceiling
        ([1, 2, 4], [1.1, 2.1, 6], False),
    ],
)
def test_a_source_is_erratic_if_it_is_exact_here_and_condemns_there(true, cheap, expected):
    assert is_erratic(np.array(cheap), np.array(true), AT_MOST_FIVE) == expected


def test_a_source_with_the_opposite_sign_does_not_follow_the_truth():
    true = np.arange(6.0)
    assert relative_error(3 * true, true, 3 * true) < 1e-12
    assert relative_error(-true, true, -true) > 1


def test_a_floor_is_censored_at_every_source_but_a_tie_along_one_axis_is_not():
    places = np.array([[0, 0], [1, 0], [0, 1], [1, 1], [0, 0]])
    shortfall = censoring(np.array([0, 0, 3, 0, 0]), np.array([1, 1, 1, 1, 0]), places)
    assert shortfall.tolist() == [-1, -1, 0, -1, -1]
    assert not censoring(np.array([-2, -2, 1, 1.5]), np.zeros(4, dtype=int), places[:4]).any()
