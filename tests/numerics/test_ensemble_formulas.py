"""The ensemble's formulas, each against another route."""

import itertools
import math

import numpy as np
import pytest
from scipy import integrate, interpolate, stats
from sklearn.kernel_ridge import KernelRidge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import DecisionTreeRegressor

from mfray.numerics.acquisition import criteria
from mfray.numerics.models import ensemble, surrogates
from mfray.numerics.models.boundary import ProbitBoundary
from mfray.numerics.models.surrogates import DEFAULTS, Sites
from mfray.numerics.models.training import TrainingSet

LIMITS = np.array([[-np.inf, -np.inf], [np.inf, 0]])


def sample(count, dimension, seed=0):
    x = np.random.default_rng(seed).uniform(-0.8, 0.8, (count, dimension))
    return x, np.column_stack([np.sin(3 * x).sum(axis=1), np.abs(x).sum(axis=1) - 0.4 * dimension])


def predictions(model, x, values, at):
    return model.fit(Sites(x, x), values).predict(Sites(at, x))


@pytest.mark.parametrize(("count", "dimension"), [(14, 3), (30, 2)])
@pytest.mark.parametrize("model", DEFAULTS, ids=repr)
def test_leaving_one_out_equals_refitting(model, count, dimension):
    x, values = sample(count, dimension)
    refitted = [
        predictions(model, np.delete(x, i, 0), np.delete(values, i, 0), x[[i]])[0]
        for i in range(count)
    ]
    assert len(DEFAULTS) == 18
    assert model.fit(Sites(x, x), values).left_out == pytest.approx(np.array(refitted), abs=2e-3)


@pytest.mark.parametrize("count", [6, 40], ids=["over points", "over terms"])
def test_polynomials_are_kernel_ridge_regressions(count):
    (x, values), at = sample(count, 3), sample(5, 3, 1)[0]
    peer = KernelRidge(alpha=1e-3, kernel="poly", degree=2, gamma=1, coef0=1).fit(x, values)
    assert predictions(surrogates.Polynomial(2, 1e-3), x, values, at) == pytest.approx(
        peer.predict(at)
    )


@pytest.mark.parametrize(("order", "kernel"), [(1, "linear"), (2, "thin_plate_spline")])
def test_polyharmonic_models_are_scipys(order, kernel):
    (x, values), at = sample(25, 3), sample(5, 3, 1)[0]
    peer = interpolate.RBFInterpolator(x, values, kernel=kernel, degree=1)
    assert predictions(surrogates.Polyharmonic(order), x, values, at) == pytest.approx(
        peer(at), abs=0.01
    )


def test_order_errors_count_pairs_and_ties():
    values, guesses = np.random.default_rng(0).integers(0, 5, (2, 12)).astype(float)
    pairs = itertools.product(range(12), repeat=2)
    wrong = sum((values[i] < values[j]) != (guesses[i] < guesses[j]) for i, j in pairs)
    assert ensemble.order_errors(values, np.array([guesses, 7 * values])).tolist() == [
        wrong / 144,
        0,
    ]
    assert ensemble.sign_errors(np.array([-1, 0, 2, 3]), np.array([[0, 1, 5, -1]])) == [0.5]


@pytest.mark.parametrize(
    ("errors", "weights"),
    [
        ([0.3, 0.1, 0.9, 0.2], [0.25, 5 / 12, 0, 1 / 3]),
        ([0.1, 0.1, 0.1, 0.1, 0.5], [0.25, 0.25, 0.25, 0.25, 0]),
        ([0, 0, 0, 0.5], [1 / 3, 1 / 3, 1 / 3, 0]),
        ([0, 0.4, 0, 0.5], [0.5, 0, 0.5, 0]),
    ],
)
def test_weights(errors, weights):
    assert ensemble.weights_from(np.array(errors, dtype=float), 3) == pytest.approx(weights)


@pytest.mark.parametrize("dimension", [1, 2, 5])
def test_the_simplex_is_centred_and_regular(dimension):
    corners = ensemble.simplex(dimension)
    assert corners.sum(axis=0) == pytest.approx(0, abs=1e-12)
    sides = [math.dist(*pair) for pair in itertools.combinations(corners, 2)]
    assert sides == pytest.approx([math.sqrt(2)] * len(sides))


def test_the_four_uncertainties_between_linear_models():
    slopes = np.array([[1, 2, -1], [10, 20, -10], [-1, -2, 1], [2, -1, 0.5], [0, 0, 0]])
    smooth = ensemble.smooth_objective((slopes @ ensemble.simplex(3).T + 5)[:, None])[0, :, 0]
    cosine = -0.5 / math.sqrt(6 * 5.25)
    assert smooth == pytest.approx([0, 0, 1, (1 - cosine) / 2, 0.5])
    around = (slopes @ np.r_[np.eye(3), -np.eye(3)].T)[:, None]
    assert ensemble.nonsmooth_objective(np.zeros((5, 1)), around)[0, :, 0] == pytest.approx(
        [0, 0, 1, 2 / 3, 0.5]
    )
    excess = np.array([[2.0], [-1.0], [0.5]])
    assert ensemble.smooth_constraint(excess)[0, 1:, 0] == pytest.approx(
        [1 / (1 + math.exp(-2)), 1 / (1 + math.e)]
    )
    pairs = ensemble.nonsmooth_constraint(excess)
    assert ensemble.pair_mean(np.array([0.5, 0.3, 0.2]), pairs) == pytest.approx([0.21 / 0.31])


def forecast(objective, spread, excess=-1.0, excess_spread=1.0):
    return criteria.Forecast(*map(np.array, ([objective], [[excess]], [spread], [[excess_spread]])))


def test_kriging_criteria_are_the_normal_integrals():
    at, law = forecast(0.4, 0.7, 0.3, 0.5), stats.norm(0.4, 0.7)
    gain = integrate.quad(lambda y: (0.1 - y) * law.pdf(y), -np.inf, 0.1)[0]
    assert criteria.expected_improvement(at, criteria.NORMAL, 0.1) == pytest.approx(gain)
    assert criteria.improvement_chance(at, criteria.NORMAL, 0.1) == pytest.approx(law.cdf(0.1))
    assert criteria.feasibility(at, criteria.NORMAL) == pytest.approx(stats.norm(0.3, 0.5).cdf(0))


@pytest.mark.parametrize(("smooth", "slopes"), [(True, (3, 0.1)), (False, (1, 0.5))])
def test_the_eight_subproblems_by_hand(smooth, slopes):
    def sigmoid(t):
        return 1 / (1 + math.exp(-t))

    p, pi = sigmoid(-slopes[0] * 0.6), sigmoid(slopes[1] * 0.5)
    ei, mu = sigmoid(0.5) + 2 * math.exp(-1 / 8), 4 * p * (1 - p)
    expected = [(0.25, -1.2), (0.5 - p, -1.2), (0.25, -ei - 0.2), (0, -ei * p), (0, -ei * p - 0.2)]
    expected += [(0, -ei * p - 0.2 * mu), (0, -ei * p - 0.1 * (ei * mu + 2 * p)), (0, -pi * p)]
    for number, pair in enumerate(expected, 1):
        found = criteria.Criterion(number, 0.1)(
            forecast(-1, 2, 0.3, 0.5), criteria.substitutes(smooth=smooth), 0
        )
        assert np.ravel(found) == pytest.approx(pair)


def test_the_substitute_for_ei_is_never_negative_and_survives_no_spread():
    distributions = criteria.substitutes(smooth=True)
    found = [
        criteria.expected_improvement(forecast(*each), distributions, 0)[0]
        for each in [(2, 1), (2, 0), (-2, 0), (0, 0)]
    ]
    assert found == pytest.approx([0, 0, 2, 0])


def test_a_users_regressor_joins_where_it_is_best():
    x = sample(80, 3)[0]
    values = np.column_stack([np.floor(3 * x[:, 0]), x[:, 1]])
    at = sample(200, 3, 1)[0]
    errors = []
    for extra in ([], [DecisionTreeRegressor(random_state=0), KNeighborsRegressor(500)]):
        model = ensemble.Ensemble(
            TrainingSet(x, values, LIMITS), smooth=True, extra=[*map(surrogates.Regressor, extra)]
        )
        errors.append(np.abs(model.predict(at)[:, 0] - np.floor(3 * at[:, 0])).mean())
    assert errors[1] < 0.85 * errors[0]


def test_a_boundary_agrees_with_rejection_sampling():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(12, 2))
    holds = x @ [1, -0.5] < 0.3
    draws = rng.normal(size=(400_000, 3))
    draws = draws[((draws[:, :1] + draws[:, 1:] @ x.T < 0) == holds).all(axis=1)]
    boundary, at = ProbitBoundary(x, holds, (0, 0, 1e-6)), np.array([0.5, 0.5])
    assert np.r_[boundary.taylor[:2]] == pytest.approx(draws.mean(axis=0), abs=0.05)
    assert boundary.variance(at) == pytest.approx((draws @ [1, *at]).var(), rel=0.2)


def test_an_output_without_a_limit_is_sure_to_hold():
    zero, excess = np.zeros(1), np.array([[-np.inf, 0.5]])
    forecast = criteria.Forecast(zero, excess, zero, np.ones((1, 2)))
    assert criteria.feasibility(forecast, criteria.NORMAL) == pytest.approx(stats.norm.cdf(-0.5))
