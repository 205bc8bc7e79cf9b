"""Derived outputs on arrays, against the plain calculator, differences and brute force."""

import copy

import numpy as np
import pytest
from scipy import optimize

from mfray.problem.calculators import Values
from mfray.problem.expressions import Expression
from mfray.problem.formulas import Dual, Formulas
from mfray.problem.operations import FUNCTIONS

VECTORS = {"u": ["u[0]", "u[1]", "u[2]"], "v": ["v[0]", "v[1]", "v[2]"]}
NAMES = ["a", "b", *VECTORS["u"], *VECTORS["v"]]
TEXTS = [
    *(f"{name}(u)" for name in FUNCTIONS),
    "a**b - -u / +v * 3",
    "(u - 2) ** 2",
    "sum((u - v)**2) / mean(u, a)",
    "u / max(u) + min(v, b) + max(a, b, 0.5)",
    "hypot(u, a) * hypot(a, b)",
    "max(abs(u - v)) + sum(abs(u - 0.5))",
]


def formulas_of(*texts):
    """Each text may use the one before it, as d. The last is wanted."""
    derived, names, vectors = {}, [*NAMES], dict(VECTORS)
    for level, text in enumerate(texts):
        expression = Expression(text.replace("D", f"d{level - 1}"), names, vectors)
        own = [f"d{level}[{at}]" for at in range(expression.width)] or [f"d{level}"]
        derived |= dict(zip(own, expression.entries(), strict=True))
        names += own
        vectors |= {f"d{level}": own} if expression.width else {}
    return Formulas(copy.deepcopy(derived), own), derived, own  # a copy, as an actor gets


def plainly(derived, wanted, x):
    values = dict(x)
    for name, entry in derived.items():
        values[name] = Values(values).of(entry)
    return np.array([values[name] for name in wanted], dtype=float)


@pytest.mark.parametrize("texts", [*([text] for text in TEXTS), ["u * a", "D - v", "sum(D**2)"]])
@pytest.mark.parametrize("seed", range(3))
def test_values_are_the_calculators_and_slopes_its_differences(texts, seed):
    formulas, derived, wanted = formulas_of(*texts)
    values = np.random.default_rng(seed).uniform(0.1, 0.9, len(formulas.leaves))

    def function(at):
        return plainly(derived, wanted, zip(formulas.leaves, at, strict=True))

    found = formulas.at(Dual(values, np.eye(len(values))))
    assert found.values == pytest.approx(function(values), rel=1e-12)
    differences = optimize.approx_fprime(values, function, 1e-8).reshape(found.slopes.shape)
    assert found.slopes == pytest.approx(differences, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize(
    ("text", "has_roots"),
    [("sqrt(a)", True), ("a**1.5", True), ("a**b", True), ("sum(u**2) - log(a) / b", False)],
)
def test_roots_are_told_from_whole_powers(text, has_roots):
    assert formulas_of(text)[0].has_roots == has_roots


def test_only_what_is_wanted_is_read():
    first, second = (Expression(text, NAMES) for text in ("a + 1", "b * 2"))
    assert Formulas({"first": first, "second": second}, ["second"]).leaves == ["b"]


@pytest.mark.parametrize("text", ["sqrt(a)", "log(a)", "1 / (a + 1)", "max(sqrt(a), 0)"])
def test_an_undefined_value_is_nan(text):
    assert np.isnan(formulas_of(text)[0].at(Dual(np.array([-1.0]), np.ones((1, 1)))).values).all()


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("text", "sign"), [("max(u)", 1), ("min(u)", -1)])
def test_a_rounded_kink_is_the_best_blend_of_its_pieces(text, sign, seed):
    formulas, rng = formulas_of(text)[0], np.random.default_rng(seed)
    values, width = rng.random(3), rng.uniform(0.05, 1)
    leaves = Dual(values, np.eye(3))
    found = formulas.at(leaves, dict.fromkeys(formulas.kink_sizes(leaves), np.array([width])))
    grid = np.linspace(0, 1, 401)
    shares = np.array([(p, q, 1 - p - q) for p in grid for q in grid if p + q <= 1])
    heights = shares @ (sign * values) + width * (1 - (shares**2).sum(axis=1)) / 2
    assert sign * found.values[0] == pytest.approx(heights.max(), abs=1e-5)
    assert found.slopes[0] == pytest.approx(shares[heights.argmax()], abs=3e-3)


def test_a_kink_is_as_large_as_any_piece_can_rise_above_the_largest():
    leaves = Dual(np.array([5.0, 4.0, -20.0]), np.array([[0, 0], [3.0, 4.0], [10, 0]]))
    assert [*formulas_of("max(u)")[0].kink_sizes(leaves).values()] == [4.0]
