"""Problems whose scales, equalities, counts, orders or missing outputs mislead a plain search."""

import itertools
import math

import numpy as np
import pytest
from helpers import problem_of, simulate

from mfray import Choice, Integer, Real

pytestmark = pytest.mark.clock
SEARCHES = ["auto", "mads"]
ALL = [*SEARCHES, "trust-region", "nomad"]
GAUGES = [0.8, 1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10, 12, 15, 20]


def reaches(problem, target, evaluations, method="auto", workers=1):
    budget = {"evaluations": evaluations, "target": target}
    result, history = simulate(problem, budget, workers, 0.3 * (workers > 1), method=method)
    assert result.status == "target", (result.objective, result.message)
    return history


def distance_to(*target):
    return lambda x: sum((value - at) ** 2 for value, at in zip(x.values(), target, strict=True))


def between(expression, limit, other=None):
    return {
        "low": {"expression": expression, "min": limit},
        "high": {"expression": other or expression, "max": limit},
    }


@pytest.mark.parametrize("method", ALL)
def test_inequalities_that_leave_no_volume_are_followed_and_never_relaxed(method):
    variables = {name: Real(0, 10) for name in "abc"}
    problem = problem_of(distance_to(2, 5, 6), ["f"], variables, between("a + b + c", 10))
    evaluated = [p for p in reaches(problem, 3.001, 200, method).points if p.evaluations]
    assert all(sum(point.x.values()) == pytest.approx(10, abs=1e-13) for point in evaluated)


@pytest.mark.parametrize("method", SEARCHES)
@pytest.mark.parametrize(
    ("kind", "constraints", "optimum"),
    [
        (Real, between("hypot(a, b, c)", 5, "(a * a + b * b + c * c) / 5"), (65**0.5 - 5) ** 2),
        (Real, {p: {"expression": "-".join(p), "min": 0} for p in ("ab", "bc", "ca")}, 26 / 3),
        (Real, {"slab": {"expression": "a + b + c", "min": 9.9999, "max": 10}}, 3),
        (Integer, between("a + b + c", 28), None),
    ],
    ids=["a sphere", "a cycle", "a thin slab", "integers"],
)
def test_other_regions_without_volume(method, kind, constraints, optimum):
    variables = {name: kind(0, 10) for name in "abc"}
    problem = problem_of(distance_to(2, 5, 6), ["f"], variables, constraints)
    if kind is Integer:
        corners = (p for p in itertools.product(range(11), repeat=3) if sum(p) == 28)
        optimum = min(distance_to(2, 5, 6)(dict(enumerate(each))) for each in corners)
    reaches(problem, optimum + 1e-3, 200, method)


def impedance_misfit(x):
    def impedance(resistance, capacitance):
        return abs(1 / (1 / resistance + 1j * 10.0 ** np.arange(4, 10) * capacitance))

    return float((np.log(impedance(x["R"], x["C"]) / impedance(4700, 2.2e-11)) ** 2).sum())


@pytest.mark.parametrize("method", ALL[:3])
@pytest.mark.parametrize("ends", [(1e-13, 1e-3, 1e-9), (0, 1e-3, 1e-9), (-1e-3, -1e-13, -1e-9)])
def test_bounds_that_span_decades_and_a_small_start_hint_at_a_scale(method, ends):
    variables = {"R": Real(1, 1e6, start=1000), "C": Real(*ends[:2], start=ends[2])}
    history = reaches(problem_of(impedance_misfit, variables=variables), 1e-4, 300, method)
    assert history.points[0].x == {"R": 1000, "C": ends[2]}


@pytest.mark.parametrize("method", SEARCHES)
def test_a_wrong_hint_only_costs_some_evaluations(method):
    variables = {"a": Real(1e-6, 1e3), "b": Real(-1e3, 1e3, start=1e-4)}
    reaches(problem_of(distance_to(700, -300), variables=variables), 1e-2, 300, method)


@pytest.mark.parametrize("method", SEARCHES)
@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("threshold", [0, 0.005])
def test_a_count_of_the_shares_in_use(method, workers, threshold):
    def model(x):
        return distance_to(0.05, 0.4, 0.1, 0.3, 0.05, 0.1)(x), sum(
            v > threshold for v in x.values()
        )

    variables = {name: Real(0, 1) for name in "abcdeg"}
    constraints = {"sum": {"expression": "+".join(variables), "equals": 1}, "n": {"max": 2}}
    reaches(problem_of(model, ["f", "n"], variables, constraints), 0.0701, 400, method, workers)


def test_a_count_of_the_coefficients_that_are_not_zero():
    matrix = np.random.default_rng(2).normal(size=(12, 6))

    def model(x):
        misfit = matrix @ (np.array([*x.values()]) - [0, 2, 0, 0, -3, 0])
        return misfit @ misfit, sum(value != 0 for value in x.values())

    variables = {name: Real(-5, 5) for name in "abcdeg"}
    reaches(problem_of(model, ["f", "n"], variables, {"n": {"max": 2}}), 1e-3, 400)


@pytest.mark.parametrize("method", SEARCHES)
def test_choices_that_are_numbers_are_ordered_however_they_are_listed(method):
    def model(x):
        return sum(x.values()), np.divide([1, 4, 9, 25, 64], [*x.values()]).sum()

    shuffled = np.random.default_rng(1).permutation(GAUGES).tolist()
    variables = {name: Choice(shuffled) for name in "abcde"}
    reaches(problem_of(model, ["f", "g"], variables, {"g": {"max": 12}}), 30.5, 400, method)


@pytest.mark.slow
@pytest.mark.parametrize("method", SEARCHES)
def test_numbers_that_are_only_names_are_all_tried(method):
    grades = [101, 102, 105, 200, 304, 316, 410, 420, 600]
    worth = np.random.default_rng(0).random((4, 9))

    def model(x):
        return sum(row[grades.index(grade)] for row, grade in zip(worth, x.values(), strict=True))

    problem = problem_of(model, variables={name: Choice(grades) for name in "abcd"})
    reaches(problem, worth.min(axis=1).sum() + 1e-9, 300, method)


@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize("is_absent", [False, True])
def test_the_objective_leads_to_where_a_constraint_exists(method, is_absent):
    def model(x):
        f = distance_to(3.5, 0.5)(x)
        return {"f": f} | ({"g": 1} if f < 0.04 else {} if is_absent else {"g": math.nan})

    variables = {name: Real(0, 4) for name in "ab"}
    reaches(problem_of(model, ["f", "g"], variables, {"g": {"max": 2}}), 1e-4, 200, method)


@pytest.mark.parametrize("method", SEARCHES)
def test_a_constraint_leads_to_where_the_objective_exists(method):
    def model(x):
        g = distance_to(3.5, 0.5, 1, 3)(x)
        return x["a"] + x["b"] if g < 0.09 else None, g

    variables = {name: Real(0, 4) for name in "abcd"}
    problem = problem_of(model, ["f", "g"], variables, {"g": {"max": 0.04}})
    reaches(problem, 4 - 0.2 * 2**0.5 + 1e-3, 300, method)


@pytest.mark.parametrize("method", SEARCHES)
def test_samples_go_on_where_the_objective_leads_away(method):
    def model(x):
        return sum(x.values()), 0 if min(x.values()) > 3.2 else None

    variables = {name: Real(0, 4) for name in "ab"}
    reaches(problem_of(model, ["f", "g"], variables, {"g": {"max": 2}}), 7, 300, method)


def test_an_output_that_never_appears_is_named_and_no_evaluation_is_said_to_fail():
    def model(x):
        return {"f": distance_to(0.8, 0.1)(x), "G": 1}

    problem = problem_of(model, ["f", "g"], constraints={"g": {"max": 2}})
    result, history = simulate(problem, {"evaluations": 500})
    assert (result.status, result.failed) == ("error", 0)
    assert f"answered at {result.evaluations} of its first {result.evaluations} " in result.message
    assert "g alone never had a value" in result.message
    assert history.lead.values["f"] < 1e-3
    assert result.evaluations < 60


def disguised(rng, *, shifts=False, scales=False, reorders=False, repeats=False):
    """Hock and Schittkowski's problem 43, whose optimum is -44, and a target just above that."""
    offsets = rng.uniform(-1e3, 1e3, 4) * shifts
    units, output_units = (
        10 ** (rng.uniform(-6, 6, 4) * scales),
        10 ** (rng.uniform(-6, 6, 4) * scales),
    )

    def model(x):
        a, b, c, d = np.array([x[name] for name in "abcd"]) / units - offsets
        f = a * a + b * b + 2 * c * c + d * d - 5 * a - 5 * b - 21 * c + 7 * d
        g = a * a + b * b + c * c + d * d + a - b + c - d - 8
        h = a * a + 2 * b * b + c * c + 2 * d * d - a - d - 10
        k = 2 * a * a + b * b + c * c + 2 * a - b - d - 5
        return [*(np.array([f, g, h, k]) * output_units), g, 3 * k, g + k, 0]

    variables = {
        name: Real((at - 3) * unit, (at + 4) * unit, start=(at + 0.3) * unit)
        for name, at, unit in zip("abcd", offsets.tolist(), units.tolist(), strict=True)
    }
    outputs = ["f", "g", "h", "k", "g again", "k thrice", "g and k", "nothing"]
    constraints = {name: {"max": 0} for name in outputs[1 : None if repeats else 4]}
    if reorders:
        variables, constraints = (
            {name: table[name] for name in rng.permutation([*table]).tolist()}
            for table in (variables, constraints)
        )
    return problem_of(model, outputs, variables, constraints), -43.99 * output_units[0]


@pytest.mark.slow
@pytest.mark.parametrize("method", ALL[:3])
@pytest.mark.parametrize("change", ["shifts", "scales", "reorders", "repeats"])
def test_a_problem_in_disguise_has_the_same_optimum(method, change):
    for seed in range(2):
        reaches(*disguised(np.random.default_rng(seed), **{change: True}), 400, method)


@pytest.mark.parametrize("method", ALL[:3])
@pytest.mark.parametrize("is_expression", [False, True])
def test_an_equality_that_is_given_twice(method, is_expression):
    def model(x):
        return distance_to(2, 5, 6)(x), sum(x.values()), 2 * sum(x.values())

    constraints = {"g": {"equals": 10}, "h": {"equals": 20}}
    if is_expression:
        constraints = {
            "once": {"equals": 10, "expression": "a + b + c"},
            "twice": {"equals": 20, "expression": "2 * (c + b + a)"},
        }
    variables = {name: Real(0, 10) for name in "abc"}
    reaches(problem_of(model, ["f", "g", "h"], variables, constraints), 3.001, 200, method)
