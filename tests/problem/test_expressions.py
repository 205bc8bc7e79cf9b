import math
import random
from fractions import Fraction

import pytest
from helpers import problem_of

import mfray
from mfray.problem.expressions import Expression


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x - y - 1", -2),
        ("x / y / 2", 1 / 3),
        ("-x ** 2 + 2 ** y ** 2", 508),
        ("max(x, y, 1) * sqrt(abs(-4)) + cos(pi)", 5),
        ("hypot(x,\n y)", math.sqrt(13)),
        ("+".join(["x"] * 500), 1000),
    ],
)
def test_values(text, expected):
    assert Expression(text, "xy").evaluate({"x": 2, "y": 3})[0] == pytest.approx(expected)


@pytest.mark.parametrize("text", ["log(-x)", "1 / (x - 2)", "(-x) ** 0.5", "9 ** 9 ** 9 ** 9"])
def test_undefined_values_violate(text):
    problem = problem_of(sum, constraints={"c": mfray.Constraint(expression=text, max=1e300)})
    assert problem.excludes({"x": 2, "y": 0})


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').getcwd()",
        "x.real",
        "[x][0]",
        "'a' * 3",
        "(lambda: 1)()",
        "x ^ 2",
        "x <= 1",
        "sqrt(x, y)",
        "x +",
        "x # and\n + y",
        "(" * 5000 + "x" + ")" * 5000,
        "-" * 15000 + "x",
        "1" * 5000,
    ],
    ids=lambda text: text[:20],
)
def test_anything_but_arithmetic_is_refused(text):
    with pytest.raises(ValueError, match=r"found|cannot read|takes"):
        Expression(text, "xy")


def test_only_rounding_is_forgiven():
    def excludes(text, limit, x, y):
        constraint = mfray.Constraint(expression=text, max=limit)
        return problem_of(sum, constraints={"c": constraint}).excludes({"x": x, "y": y})

    assert not excludes("x + y", 0.3, 0.1, 0.2)
    assert not excludes("x + y - 0.3", 0, 0.1, 0.2)
    assert excludes("x + y - 0.3", 0, 0.1, 0.2 + 1e-14)
    assert excludes("(x + y) * 1e-20", 0.3e-20, 0.1, 0.2001)


def test_the_rounding_bound_holds_against_exact_arithmetic():
    chance = random.Random(0)
    expression = Expression("(x - y) * (x + 0.1) / 0.7 - 3 * y", "xy")
    for _ in range(500):
        x, y = (Fraction(chance.randint(-999, 999), 100) for _ in range(2))
        exact = (x - y) * (x + Fraction(1, 10)) / Fraction(7, 10) - 3 * y
        value, bound = expression.evaluate({"x": float(x), "y": float(y)})
        assert abs(Fraction(value) - exact) <= 2 * bound < 1e-11


def test_names_with_dots_as_an_fmu_has_them():
    x = {"tank.level": 1, "pipe[2].port.flow": 20, "tank.level@hot": 300, "tank.x[1]": 4000}
    assert Expression(" + ".join(x), x).value(x) == 4321
