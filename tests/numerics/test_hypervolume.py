"""Hypervolume formulas against Monte Carlo and finite differences."""

import numpy as np
import pytest

from mfray.numerics import hypervolume


def front_of(size, rng, count=12):
    points = np.abs(rng.standard_normal((count, size)))
    return points / np.linalg.norm(points, axis=1, keepdims=True), np.full(size, 1.1)


@pytest.mark.parametrize("size", [2, 3, 5])
def test_the_improvement_is_the_newly_dominated_volume(size):
    rng = np.random.default_rng(size)
    (front, reference), value = front_of(size, rng), np.full(size, 0.25)
    samples = rng.uniform(value, reference, (100_000, size))
    is_new = ~(front[:, None] <= samples).all(axis=2).any(axis=0)
    expected = is_new.mean() * np.prod(reference - value)
    assert hypervolume.improvement(front, reference, value) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("size", [2, 3])
def test_the_lead_is_the_rise_at_which_a_point_stops_adding_and_the_merit_has_its_slopes(size):
    rng = np.random.default_rng(0)
    front, reference = front_of(size, rng)
    values = rng.uniform(0, 1.3, (40, size))
    for value, lead in zip(values, hypervolume.lead(front, reference, values), strict=True):
        assert hypervolume.improvement(front, reference, value + lead - 1e-3) > 0
        assert hypervolume.improvement(front, reference, value + lead + 1e-9) == 0
        merit, slopes = hypervolume.merit(front, reference, value)
        moved = [
            hypervolume.merit(front, reference, each)[0] for each in value + 1e-7 * np.eye(size)
        ]
        assert (np.array(moved) - merit) / 1e-7 == pytest.approx(slopes, rel=0.01, abs=1e-4)


def test_the_chance_of_being_undominated_is_a_bound_that_one_rival_attains():
    rng = np.random.default_rng(0)
    front, value, error = front_of(2, rng)[0], np.array([[0.8, 0.8]]), np.array([[0.1, 0.2]])
    samples = rng.normal(value, error, (100_000, 2))
    for rivals, slack in [(front, 0.3), (front[:1], 0.01)]:
        share = 1 - (rivals[:, None] <= samples).all(axis=2).any(axis=0).mean()
        assert -0.01 < hypervolume.chance_undominated(rivals, value, error)[0] - share < slack
    assert hypervolume.chance_undominated(front, value * [1, np.nan], error)[0] == 1
