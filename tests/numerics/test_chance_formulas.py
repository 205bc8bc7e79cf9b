"""The processes and acquisition of design under uncertainty, against other routes."""

import math

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.optimize import approx_fprime
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern

from mfray.numerics.acquisition import improvement
from mfray.numerics.acquisition.reliability import Constraints, FeasibilityPosterior, joint_chance
from mfray.numerics.models.gaussian_process import GaussianProcess, standardised
from mfray.numerics.models.likelihood import (
    Kernel,
    Observations,
    fit_hyperparameters,
    hypersphere,
    negative_log_posterior,
)

SAMPLES = (np.arange(60)[:, None] + 0.5) / 60
AT_MOST_ZERO = np.array([[-np.inf] * 2, [0, 0]])


def observations(count=14, outputs=2, seed=0):
    """Opposed outputs, each at places of its own."""
    x, u = np.random.default_rng(seed).random((2, count, 1))
    output = np.arange(count) % outputs
    return Observations(
        x, u, output, (np.sin(3 * x + 4 * u)[:, 0] - 0.3) * (1 - 1.7 * output) - 0.4
    )


def coupled(data=None):
    return GaussianProcess(
        data or observations(), 2, np.array([-0.7, -1.2, 2.4, 0.2, -14]), SAMPLES
    )


def test_the_hypersphere_gives_any_correlation():
    rows = hypersphere(np.array([2.5, 1.0, 0.4]), 3)
    correlations = rows @ rows.T
    assert np.diag(correlations) == pytest.approx(1)
    assert correlations[1:, 0] == pytest.approx(np.cos([2.5, 1.0]))
    assert correlations[2, 1] == pytest.approx(
        math.cos(2.5) * math.cos(1) + math.sin(2.5) * math.sin(1) * math.cos(0.4)
    )


@pytest.mark.parametrize("outputs", [1, 4])
def test_the_likelihoods_gradient(outputs):
    rng = np.random.default_rng(outputs)
    data = Observations(
        rng.random((24, 3)), rng.random((24, 2)), np.arange(24) % outputs, rng.normal(size=24)
    )
    parameters = np.r_[
        rng.uniform(-1, 0, 5),
        rng.uniform(0.5, 2.5, outputs * (outputs - 1) // 2),
        rng.normal(0, 0.3, outputs - 1),
        -3,
    ]
    differences = approx_fprime(
        parameters, lambda each: negative_log_posterior(each, data, outputs)[0], 1e-7
    )
    assert negative_log_posterior(parameters, data, outputs)[1] == pytest.approx(
        differences, rel=1e-3, abs=1e-3
    )


def test_a_negative_correlation_is_learnt_from_different_places():
    data = standardised(observations(30), 2)[0]
    between = Kernel.unpack(
        fit_hyperparameters(data, 2, None, 2, np.random.default_rng(0)), data, 2
    ).between
    assert between[0, 1] / math.sqrt(between[0, 0] * between[1, 1]) < -0.95


def test_one_output_is_scikit_learns_process_and_its_average_is_the_double_sum():
    data, x = observations(outputs=1), np.array([[0.4]])
    process = GaussianProcess(data, 1, np.log([0.5, 0.3, 1e-9]), SAMPLES)
    kernel = Matern([0.5, 1e9], nu=2.5) * Matern([1e9, 0.3], nu=2.5)
    peer = GaussianProcessRegressor(kernel, alpha=1e-9, optimizer=None, normalize_y=True)
    mean, covariance = peer.fit(np.c_[data.x, data.u], data.values).predict(
        np.c_[0.4 + 0 * SAMPLES, SAMPLES], return_cov=True
    )
    covariance *= peer.y_train_ @ peer.alpha_ / (14 - 3)
    every = np.arange(60)
    assert process.means(x)[0, 0] == pytest.approx(mean)
    assert process.covariance(x, every)[0, :, 0] == pytest.approx(covariance, abs=1e-7)
    assert process.spreads(x)[0] ** 2 == pytest.approx(np.diag(covariance), abs=1e-7)
    assert np.ravel(process.average(x)) == pytest.approx(
        [mean.mean(), math.sqrt(covariance.mean())]
    )
    shifts = np.abs(covariance.mean(axis=0)) / np.sqrt(np.diag(covariance))
    assert process.average_shifts(x, every) == pytest.approx(shifts, rel=1e-3)


def test_a_pending_evaluation_removes_variance_and_leaves_the_mean():
    process, x = coupled(), np.array([[0.4]])
    covariance = process.covariance(x, np.arange(60))
    after = process.believing(x, SAMPLES[[20]], np.array([1]))
    left = covariance[0, 30, 0, 30] - covariance[0, 30, 1, 20] ** 2 / covariance[1, 20, 1, 20]
    assert after.spreads(x)[0, 30] ** 2 == pytest.approx(left, rel=1e-4)
    assert after.means(x) == pytest.approx(process.means(x))


@pytest.mark.parametrize("margin", [-14.0, -1.0, 0.3, 30.0])
def test_the_improvements_mean_and_variance(margin):
    def moment(power):
        ends = (0, max(margin, 0) + 20)
        return integrate.quad(
            lambda gain: gain**power * stats.norm.pdf(gain, margin, 2), *ends, epsabs=0
        )[0]

    arguments = np.array(margin), np.array(2.0)
    assert improvement.log_expected(*arguments) == pytest.approx(math.log(moment(1)), abs=0.01)
    assert improvement.variance(*arguments) == pytest.approx(moment(2) - moment(1) ** 2, rel=1e-4)


def test_the_variance_left_against_monte_carlo():
    first, second = np.random.default_rng(0).standard_normal((2, 2000, 1000))
    gains = np.maximum(0.3 - 0.8 * first[:, :1] - 0.6 * second, 0)
    left = improvement.variance_left(0.3, 1.0, np.array([0, 0.8, 1]))
    assert left == pytest.approx([gains.var(), gains.var(axis=1).mean(), 0], abs=0.02)


def joint_draws(process, x, count):
    size = len(process.means(x)[0, 0])
    covariance = process.covariance(x, np.arange(size)).reshape(2 * size, -1)
    draws = np.random.default_rng(1).multivariate_normal(
        process.means(x).ravel(), covariance, count
    )
    return draws.reshape(count, 2, size), covariance


@pytest.mark.parametrize("count", [60, 300], ids=["all samples", "thinned"])
def test_trajectories_against_plain_joint_sampling(count):
    samples, x = (np.arange(count)[:, None] + 0.5) / count, np.array([[0.4]])
    process = GaussianProcess(observations(8), 2, np.array([-0.7, -1.2, 2.4, 0.2, -14]), samples)
    plain = (joint_draws(process, x, 4000)[0] <= 0).all(axis=1).mean(axis=1)
    posterior = FeasibilityPosterior(Constraints([process], AT_MOST_ZERO), x, count)
    ours = posterior.trajectories(4000, np.random.default_rng(0))
    assert (len(posterior.samples) < np.sum(posterior.chances.prod(axis=1) > 1e-3)) == (
        count == 300
    )
    assert np.quantile(ours, [0.1, 0.5, 0.9]) == pytest.approx(
        np.quantile(plain, [0.1, 0.5, 0.9]), abs=0.025
    )


def test_the_choice_of_constraint_and_sample_against_a_monte_carlo_look_ahead():
    process, x = (
        GaussianProcess(observations(8), 2, np.array([-0.7, -1.2, 1.6, 0.2, -14]), SAMPLES),
        np.array([[0.4]]),
    )
    posterior = FeasibilityPosterior(Constraints([process], AT_MOST_ZERO), x, 60)
    draws = joint_draws(process, x, 40_000)[0]
    holds, candidates = (draws <= 0).all(axis=1), np.arange(0, len(posterior.samples), 5)
    ours, plain = [], []
    for column in (0, 1):
        ours += [*posterior.variance_reduction([column], candidates)]
        for sample in posterior.samples[candidates]:
            by_answer = holds[np.argsort(draws[:, column, sample])].reshape(40, -1, 60).mean(axis=1)
            plain.append(by_answer.var(axis=0).mean())
    assert ours == pytest.approx(plain, abs=0.12 * max(plain))
    assert plain[np.argmax(ours)] > 0.95 * max(plain)


@pytest.mark.parametrize("correlation", [0.995, -0.6, 0.0])
def test_the_joint_chance_against_monte_carlo(correlation):
    matrix = np.array([[1, correlation, 0], [correlation, 1, 0], [0, 0, 1]])
    limits = np.array([[-np.inf, -np.inf, -3], [0, 0, 4]])
    draws = np.random.default_rng(0).multivariate_normal([0, 0, 0], matrix, 200_000) * [1, 5, 2]
    expected = ((limits[0] <= draws) & (draws <= limits[1])).all(axis=1).mean()
    found = joint_chance(limits, np.zeros((1, 3)), np.array([[1, 5, 2]]), matrix[None])
    assert found == pytest.approx(expected, abs=0.006)


def test_the_correlations_are_those_of_the_covariance():
    process, x = coupled(), np.array([[0.4]])
    block = process.covariance(x, np.arange(60))[:, 7, :, 7]
    expected = block[0, 1] / math.sqrt(block[0, 0] * block[1, 1])
    assert process.correlations(x, np.array([7]))[0, 0, 1] == pytest.approx(expected, rel=1e-4)
