"""The region learns its shape from curvature, and its least useful size from roughness."""

import zlib

import numpy as np
import pytest
from helpers import holds_for_most, problem_of, simulate
from scipy import linalg, stats

import mfray
from mfray.methods.search.metric import Metric
from mfray.methods.search.plans import Step
from mfray.methods.search.region import Region
from mfray.methods.search.rules import Rules
from mfray.problem.outputs import Outputs
from mfray.records import Point

ALL = np.arange(4)


def hessian_of(seed, largest=1e6, size=4):
    turn = stats.ortho_group.rvs(size, random_state=seed)
    return turn * np.geomspace(1, largest, size) @ turn.T


def settled(hessian, tolerated, metric=None):
    metric = metric or Metric()
    for _ in range(150):
        curvature = metric.squeezed(metric.squeezed(hessian).T)
        metric = metric.learnt(4, ALL, curvature, tolerated, 0.2)
    return metric


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("tolerated", [0, 100])
def test_the_metric_settles_at_the_root_of_the_curvature_plus_the_ball(seed, tolerated):
    hessian = hessian_of(seed)
    wanted = linalg.sqrtm(hessian / max(tolerated, 1) + np.eye(4))
    wanted /= np.linalg.eigvalsh(wanted)[0]
    assert settled(hessian, tolerated).stretch == pytest.approx(wanted, rel=1e-3, abs=1e-3)


def test_it_becomes_the_ball_again_where_curvature_is_small_against_the_gain():
    narrow = settled(hessian := hessian_of(0), 0)
    assert narrow.frame is not None
    assert settled(hessian, 1e12, narrow).stretch == pytest.approx(np.eye(4), abs=1e-3)


def test_a_saddle_counts_as_a_bowl_and_held_features_keep_their_length():
    saddle, bowl = (Metric().learnt(3, np.array([0, 2]), np.diag([1, c]), 1, 1) for c in (-7, 7))
    assert saddle.stretch == pytest.approx(bowl.stretch)
    assert bowl.stretch == pytest.approx(np.diag([1, 1, 2]))


def test_the_frame_keeps_the_metrics_lengths():
    metric, steps = settled(hessian_of(1), 0), np.random.default_rng(1).normal(size=(5, 4))
    assert np.linalg.norm(steps @ metric.frame, axis=1) == pytest.approx(metric.lengths(steps))
    assert metric.squeezed(metric.stretched(steps)) == pytest.approx(steps)


def radius_after_a_miss(roughness, length):
    region = Region(Outputs(problem_of(sum)), Rules(), 2, is_bounded=True)
    point, before = Point(1, {}, {"f": 1.0}, verified=True, violation=0, objective=1), region.radius
    region.learn(Step(np.zeros(2), length * before, False, False, {}, roughness), point, 0.0, 1.0)
    return region.radius / before


def test_a_miss_within_the_roughness_hardly_shrinks_the_region_and_at_its_edge_widens_it():
    assert radius_after_a_miss(0.0, 1) < 0.7
    assert 0.85 < radius_after_a_miss(2.0, 0.5) < 1
    assert radius_after_a_miss(2.0, 1) > 1.2


def box(size, start):
    return {f"x{at}": mfray.Real(0, 1, start=start) for at in range(size)}


def mostly_reaches(level, function_of, variables, budget, **method):
    """Whether the smooth objective at the answer does, in the median of five seeds."""

    def reaches(seed):
        smooth, function = function_of(seed)
        problem = problem_of(function, variables=variables, noisy=False)
        result, _ = simulate(problem, budget, seed=seed, method={"name": "auto", **method})
        return smooth(result.x) <= level

    return holds_for_most(range(1, 6), reaches)


@pytest.mark.slow
@pytest.mark.clock
def test_a_rotated_valley_that_is_no_quadratic_is_followed():
    def function_of(seed):
        turn = stats.ortho_group.rvs(4, random_state=seed)

        def function(x):
            z = turn @ (np.array([*x.values()]) - 0.4)
            return np.geomspace(1, 1e6, 4) @ (
                z**2 * (1.2 + 0.2 * np.sin(8 * np.log(abs(z) + 1e-30)))
            )

        return function, function

    budget = {"evaluations": 150, "target": 1e-4}
    assert mostly_reaches(1e-4, function_of, box(4, 0.7), budget)
    assert not mostly_reaches(1e-2, function_of, box(4, 0.7), budget, without=["metric"])


@pytest.mark.slow
@pytest.mark.clock
def test_scatter_far_from_the_optimum_does_not_end_the_descent():
    def function_of(seed):
        def smooth(x):
            at = np.array([*x.values()]) - 0.4
            return at @ hessian_of(seed, 30, 6) @ at / (0.55**2 * hessian_of(seed, 30, 6).sum())

        def function(x):
            chance = np.random.default_rng(zlib.crc32(str(x).encode()))
            return smooth(x) * chance.uniform(0.7, 1.3)

        return smooth, function

    assert mostly_reaches(0.1, function_of, box(6, 0.95), {"evaluations": 100})  # of the start's
