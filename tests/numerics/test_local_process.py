"""The local Gaussian process, each formula against an independent route."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

from mfray.numerics.models.local_kernel import NOISE, Kernel, Observations, prior
from mfray.numerics.models.local_process import (
    Hyperparameters,
    LocalProcess,
    Means,
    Readings,
    uncensored,
)
from mfray.numerics.models.warping import KINDS, KNEES, VectorWarp, Warp
from mfray.numerics.subproblems.elastic import solve_elastic


def drawn(seed, sources=2, count=14, dimension=3):
    """Places, their readings, and hyperparameters under which every term matters."""
    rng = np.random.default_rng(seed)
    places = np.vstack([np.zeros(dimension), rng.uniform(-1, 1, (count - 1, dimension))])
    y = np.sin(places @ rng.normal(size=dimension)) + places[:, 0] ** 2
    readings = Readings(np.arange(count), np.arange(count) % sources, y, 0 * y, sources)
    parameters = np.maximum(prior(dimension, sources)[0], -4)
    return places, readings, parameters + rng.normal(0, 0.3, len(parameters))


def joint_of(kernel, x, sources):
    """The covariance from the kernel's definition, one pair at a time."""

    def terms(a, b):
        root = np.sqrt(5 * kernel.roughness) * np.linalg.norm(a - b)
        matern = (1 + root + root**2 / 3) * np.exp(-root)
        return np.array([1, a @ b, (a @ b) ** 2, a**2 @ b**2, a**3 @ b**3, matern])

    joint = np.zeros((len(x), len(x)))
    for (i, s), (j, t) in itertools.product(enumerate(sources), repeat=2):
        weights = (
            kernel.rho[s] * kernel.rho[t] * kernel.weights + (s == t) * kernel.discrepancies[s]
        )
        joint[i, j] = weights @ terms(x[i] / kernel.lengths, x[j] / kernel.lengths)
    return joint


def trained(places, readings):
    hyperparameters = None
    for _ in range(3):
        process = LocalProcess(places, readings, hyperparameters)
        hyperparameters = process.tuned(20, thoroughly=True)
    return LocalProcess(places, readings, hyperparameters)


@pytest.mark.parametrize("sources", [1, 3])
def test_the_posterior_of_the_hyperparameters_is_a_normal_density_with_the_right_gradient(sources):
    places, readings, parameters = drawn(sources, sources)
    data = Observations(places, readings.sources, readings.y, np.full(len(places), 0.01))
    table = prior(3, sources)

    def plainly(at):
        kernel = Kernel(at, 3)
        noise = np.diag(kernel.noise(places, readings.sources) + 0.01)
        normal = stats.multivariate_normal(cov=joint_of(kernel, places, readings.sources) + noise)
        return -normal.logpdf(readings.y) - stats.norm.logpdf(at, *table[:2]).sum()

    value, gradient = data.negative_log_posterior(parameters, table)
    other = data.negative_log_posterior(parameters + 0.2, table)[0]
    assert other - value == pytest.approx(plainly(parameters + 0.2) - plainly(parameters))
    assert gradient == pytest.approx(optimize.approx_fprime(parameters, plainly, 1e-6), abs=1e-4)


def test_means_spreads_and_what_a_source_tells_follow_from_conditioning():
    places, readings, parameters = drawn(4)
    process, x = (
        LocalProcess(places, readings, Hyperparameters(parameters)),
        np.array([0.3, -0.5, 1]),
    )
    everywhere, sources = np.vstack([places, x, x]), np.append(readings.sources, [0, 1])
    joint = joint_of(process.kernel, everywhere, sources)
    joint += np.diag(process.kernel.noise(everywhere, sources))
    gain = np.linalg.solve(joint[:-2, :-2], joint[:-2, -2:])
    left, means = joint[-2:, -2:] - joint[-2:, :-2] @ gain, Means(places, [process])
    assert means.at(x)[0][0] == pytest.approx(process.warp(readings.y) @ gain[:, 0])
    slopes = optimize.approx_fprime(x, lambda at: means.at(at)[0][0], 1e-7)
    assert means.at(x)[1][0] == pytest.approx(slopes, abs=1e-5)
    assert process.spread(x) ** 2 == pytest.approx(left[0, 0])
    assert process.share_explained(x, 1) == pytest.approx(left[0, 1] ** 2 / left[0, 0] / left[1, 1])


def test_the_covariance_of_slopes_is_that_of_sampled_differences():
    places, readings, parameters = drawn(5)
    process, steps = LocalProcess(places, readings, Hyperparameters(parameters)), 0.4 * np.eye(3)
    joint = process.covariance(np.vstack([np.zeros(3), steps]), np.zeros(4, dtype=int))
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(4), joint, 200_000)
    expected = np.cov((draws[:, 1:] - draws[:, :1]).T)
    found = process.slope_covariance(np.zeros(3), steps)
    assert found == pytest.approx(expected, abs=0.02 * expected.max())


def test_censored_values_give_the_posterior_that_rejection_sampling_does():
    x, noise = np.array([0, 0.4, 0.9, 1.5]), np.full(4, 0.01)
    covariance = np.exp(-(np.subtract.outer(x, x) ** 2))
    y, sides = np.array([0.5, 0, 0, 0.1]), np.array([0, -1, -1, 1])
    values, variances = uncensored(covariance, noise, y, sides)
    found = covariance @ np.linalg.solve(covariance + np.diag(noise + variances), values)
    rng = np.random.default_rng(0)
    draws = rng.multivariate_normal(np.zeros(4), covariance, 1_000_000)
    seen = draws + rng.normal(0, 0.1, draws.shape)
    kept = (np.abs(seen[:, 0] - 0.5) < 0.03) & (sides * (seen - y) >= 0).all(axis=1)
    assert kept.sum() > 300
    assert found == pytest.approx(draws[kept].mean(axis=0), abs=0.05)


@pytest.mark.parametrize("kind", range(len(KINDS)))
def test_a_warp_rises_with_the_slope_that_it_states(kind):
    warp, at = Warp.of(kind, np.array([3.0, 1, 8, 200])), np.linspace(-50, 400, 37)
    assert warp(np.array([3.0])) == pytest.approx(0)
    assert (warp.slope(at) > 0).all()
    assert warp.slope(at) == pytest.approx((warp(at + 1e-6) - warp(at - 1e-6)) / 2e-6, rel=1e-5)


@pytest.mark.parametrize(("follows", "least", "most"), [(True, 0.9, 1), (False, 0, 0.2)])
def test_the_data_decide_how_much_a_cheap_source_tells(follows, least, most):
    rng = np.random.default_rng(1)
    places = np.vstack([np.zeros(2), rng.uniform(-1, 1, (29, 2))])
    truth = np.sin(3 * places[:, 0]) + np.cos(4 * places[:, 1])
    cheap = 0.8 * truth + 1 if follows else rng.normal(size=30)
    rows, sources = np.append(np.arange(12), np.arange(30)), np.repeat([0, 1], [12, 30])
    readings = Readings(rows, sources, np.append(truth[:12], cheap), np.zeros(42), 2)
    assert least <= trained(places, readings).share_explained(np.array([1.3, -1.2]), 1) <= most


def test_tuning_gets_out_of_taking_an_unrelated_source_for_the_truth():
    rng = np.random.default_rng(1)
    places = np.vstack([np.zeros(2), rng.uniform(-1, 1, (39, 2))])
    truth, cheap = places @ [1, 0.2] + places[:, 1] ** 2, places[:, 0] * places[:, 1] - places[:, 1]
    rows, sources = np.append(np.arange(10), np.arange(40)), np.repeat([0, 1], [10, 40])
    readings = Readings(rows, sources, np.append(truth[:10], cheap), np.zeros(50), 2)
    misled = prior(2, 2)[0]
    misled[2 + NOISE], misled[-6:-1] = 0, -20  # the truth is all noise, and the other is exact
    for _ in range(2):
        given = LocalProcess(places, readings, Hyperparameters(misled))
        misled = given.tuned(12, thoroughly=False).parameters
    process = LocalProcess(places, readings, Hyperparameters(misled))
    assert process.warp.inverse(process.means(places)) == pytest.approx(truth, abs=0.02)


def test_an_output_of_two_variables_in_twenty_is_exact_after_a_few_points():
    places = np.vstack([np.zeros(20), np.eye(20)[:2], -np.eye(20)[:2]])
    y = places[:, 0] - 2 * places[:, 1]
    readings = Readings(np.arange(5), np.zeros(5, dtype=int), y, 0 * y, 1, range(2, 20))
    process, x = trained(places, readings), np.full(20, 0.7)
    assert Means(places, [process]).at(x)[0] == pytest.approx(process.warp(-0.7 + y[:1]), abs=0.02)
    assert process.spread(x) < 0.2


def disc(x):
    return np.array([x[0] + 2 * x[1], x @ x]), np.array([[1, 2], 2 * x])


@pytest.mark.parametrize("is_equality", [False, True])
def test_the_elastic_subproblem_finds_the_optimum_and_its_multiplier(is_equality):
    limits = np.array([[-np.inf, 1 if is_equality else -np.inf], [np.inf, 1]])
    box, equal = np.array([[-2.0, -2], [2, 2]]), np.array([False, is_equality])
    x, multipliers = solve_elastic(disc, limits, equal, np.array([1.5, -1.0]), box, 300)
    assert x == pytest.approx(-np.array([1, 2]) / np.sqrt(5), abs=1e-4)
    assert multipliers == pytest.approx([0, np.sqrt(5) / 2], abs=1e-3)


def test_a_limit_out_of_reach_is_missed_by_as_little_as_the_box_allows():
    limits, box = np.array([[-np.inf, -np.inf], [np.inf, 1]]), np.array([[-2, -1], [-1, -0.5]])
    x, _ = solve_elastic(disc, limits, np.zeros(2, dtype=bool), box[0], box, 300)
    assert x == pytest.approx([-1, -0.5])


@pytest.mark.parametrize("seed", range(4))
def test_a_known_curvature_lets_the_subproblem_cross_a_narrow_valley(seed):
    rng = np.random.default_rng(seed)
    jacobian = np.geomspace(1, 1e5, 12)[:, None] * stats.ortho_group.rvs(12, random_state=rng)
    wanted, box = jacobian @ rng.uniform(-1.2, 1.2, 12), np.array([[-1.0] * 12, [1.0] * 12])

    def model(x):
        misses = jacobian @ x - wanted
        return np.array([misses @ misses]), 2 * misses[None] @ jacobian

    free, curvature = np.array([[-np.inf], [np.inf]]), 2 * jacobian.T @ jacobian
    x, _ = solve_elastic(model, free, np.array([False]), np.zeros(12), box, 300, curvature)
    assert x == pytest.approx(optimize.lsq_linear(jacobian, wanted, box, "bvls").x, abs=1e-3)


def vector_of(seed, sources=2, entries=30):
    places, readings, parameters = drawn(seed, sources)
    y = np.sin(places @ np.random.default_rng(seed).normal(size=(3, entries)))
    return places, replace(readings, y=y), Hyperparameters(parameters)


def test_each_entry_of_a_vector_has_the_mean_of_its_own_process_with_that_kernel():
    places, readings, given = vector_of(1)
    vector, x = LocalProcess(places, readings, given), np.array([0.3, -0.5, 1])
    means, slopes = vector.at(x)
    for entry in (0, 17):
        alone = LocalProcess(places, replace(readings, y=readings.y[:, entry]), given)
        mean = alone.warp.inverse(alone.means(x[None]))[0]
        assert vector.warp.inverse(means)[entry] == pytest.approx(mean)
        assert vector.left_out()[:, entry] == pytest.approx(alone.left_out())
    assert slopes == pytest.approx(optimize.approx_fprime(x, lambda x: vector.at(x)[0]), abs=1e-4)


def test_the_posterior_of_a_vector_is_that_of_its_entries_with_one_prior():
    places, readings, given = vector_of(2, entries=4)
    table, none = prior(3, 2), np.zeros(len(places))
    table[1] = 1e9

    def posterior(y, draws=1):
        data = Observations(places, readings.sources, y, none, draws=draws)
        return np.hstack(data.negative_log_posterior(given.parameters, table))

    assert posterior(readings.y, 4) == pytest.approx(sum(map(posterior, readings.y.T)))


def test_the_errors_of_a_weighted_sum_of_entries_have_the_size_that_the_modes_say():
    places, readings, given = vector_of(3, sources=1)
    kernel, x, rng = (
        Kernel(given.parameters, 3),
        np.array([0.5, 0.5, -0.5]),
        np.random.default_rng(0),
    )
    everywhere, sources = np.vstack([places, x]), np.zeros(len(places) + 1, dtype=int)
    joint = joint_of(kernel, everywhere, sources) + np.diag(kernel.noise(everywhere, sources))
    mixing, weights, squares = rng.normal(size=(5, 30)), rng.normal(size=30), []
    for _ in range(400):
        y = np.linalg.cholesky(joint) @ rng.standard_normal((len(joint), 5)) @ mixing
        process = LocalProcess(places, replace(readings, y=y[:-1]), given)
        miss = weights @ (process.warp.inverse(process.at(x)[0]) - y[-1])
        size = np.linalg.norm(weights / process.warp.slope(y[0]) @ process.error_modes)
        squares.append((miss / (size * process.spread(x))) ** 2)
    assert np.mean(squares) == pytest.approx(1, abs=0.35)


@pytest.mark.parametrize("kind", range(len(KNEES)))
def test_a_vector_warp_has_an_inverse_and_a_slope(kind):
    values = np.random.default_rng(kind).standard_cauchy((9, 4)) * [1, 1e6, 1e-6, 0]
    warp, step = VectorWarp.of(kind, values), 1e-7 * np.array([1, 1e6, 1e-6, 1e-30])
    assert warp.inverse(warp(values)) == pytest.approx(values, rel=1e-9, abs=1e-20)
    assert (warp(values + step) - warp(values)) / step == pytest.approx(warp.slope(values), 1e-4)


@pytest.mark.parametrize(("growth", "is_warped"), [(lambda z: z, False), (np.sinh, True)])
@pytest.mark.parametrize("seed", range(3))
def test_tuning_takes_a_vector_in_logarithms_only_if_it_blows_up(growth, is_warped, seed):
    places, readings, _ = drawn(seed, sources=1, count=25)
    y = growth(places @ np.random.default_rng(seed).normal(0, 6, (3, 10)))
    assert bool(trained(places, replace(readings, y=y)).hyperparameters.warp) == is_warped


def test_a_turned_process_is_the_plain_one_of_the_turned_places():
    places, readings, parameters = drawn(5)
    frame, x = np.random.default_rng(5).normal(size=(3, 3)), np.array([0.3, -0.5, 1])
    turned = LocalProcess(places, readings, Hyperparameters(parameters, is_turned=True), frame)
    plain = LocalProcess(places @ frame, readings, Hyperparameters(parameters))
    mean, slopes = turned.at(x)
    assert mean == pytest.approx(plain.means(x[None] @ frame))
    assert slopes[0] == pytest.approx(optimize.approx_fprime(x, lambda x: turned.at(x)[0][0]), 1e-3)
    assert turned.spreads(x[None]) == pytest.approx([plain.spread(x @ frame)])
    assert turned.share_explained(x, 1) == pytest.approx(plain.share_explained(x @ frame, 1))


@pytest.mark.parametrize("is_oblique", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_tuning_takes_the_frame_only_for_an_output_that_follows_it(is_oblique, seed):
    places, readings, _ = drawn(seed, sources=1, count=30, dimension=4)
    frame, known = stats.ortho_group.rvs(4, random_state=seed), None
    readings = replace(readings, y=np.sin(2 * (places @ frame if is_oblique else places)[:, 0]))
    for _ in range(3):
        known = LocalProcess(places, readings, known, frame).tuned(20, thoroughly=True)
    assert known.is_turned == is_oblique
