import numpy as np
import pytest

from mfray.numerics.models.slopes import slopes_from


def case(seed, sizes, jitter):
    """The true error over the stated one, and the true one, for waves at steps of these sizes."""
    rng = np.random.default_rng(seed)
    waves, phases = rng.normal(size=(4, 25)), rng.uniform(0, 6, 25)
    steps = np.vstack([np.zeros(4), rng.normal(size=(len(sizes), 4)) * np.array(sizes)[:, None]])
    y = np.sin(steps @ waves + phases) + jitter * rng.normal(size=(len(steps), 25))
    found = slopes_from(steps, y, 25)
    error = np.linalg.norm(found.jacobian - (waves * np.cos(phases)).T)
    return error / np.trace(found.covariance) ** 0.5, error


@pytest.mark.parametrize(
    ("sizes", "jitter", "most"),
    [
        ([0.1] * 8, 0, 3),
        (np.geomspace(1e-9, 0.3, 30), 0, 1e-4),
        (np.geomspace(1e-9, 0.3, 60), 1e-5, 0.05),
        ([1e-8] * 12, 1e-5, np.inf),
    ],
)
def test_the_stated_error_is_about_the_true_one(sizes, jitter, most):
    ratios, errors = np.transpose([case(seed, sizes, jitter) for seed in range(8)])
    assert 0.2 < np.median(ratios) < 2.5
    assert np.median(errors) < most


def test_a_plane_through_as_many_points_as_it_takes_shows_no_error():
    steps = np.vstack([np.zeros(2), np.eye(2)])
    assert slopes_from(steps, steps**2, 2) is None


def test_runs_of_one_design_beside_the_place_fix_no_slope():
    y = np.random.default_rng(0).normal(size=(6, 3))
    assert slopes_from(np.full((6, 1), 0.25), y, 3) is None
