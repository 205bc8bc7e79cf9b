"""A study costs no more to build and to compute than its size needs, and that size is limited."""

import tracemalloc

import numpy as np
import pytest

from mfray import Problem, Real
from mfray.problem.calculators import Columns
from mfray.problem.expressions import Expression


def chain(length, cases=0, fidelities=1, values=1, **keys):
    simulators = {f"s{at}": {"function": len, "needs": [f"s{at - 1}"]} for at in range(length)}
    table = {f"c{n}": {f"v{k}": n for k in range(values)} for n in range(cases)}
    simulators["s0"] = {"function": len, "cases": table, "fidelities": range(fidelities)}
    simulators[f"s{length - 1}"]["outputs"] = ["f"]
    return {"variables": {"t": Real(0, 1, size=2000)}, "simulators": simulators, **keys}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tables", "key", "cause"),
    [
        (chain(100, 5000), "simulators.s2", "15,000 simulators, counting each case"),
        (chain(1, 5000, fidelities=5000), "simulators.s0", "25,000,000 fidelities"),
        (chain(200, fidelities=100), "simulators.s141", "links from a simulator"),
        (chain(100, 100, values=300), "simulators.s66", "values of cases"),
        (chain(1, 2000, derived={"d": "sum(t * v0)"}), "derived.d", "operations in expressions"),
        (
            chain(1, constraints={f"c{n}": {"expression": "t", "max": 1} for n in range(999)}),
            "constraints.c50",
            "constraints, counting each entry",
        ),
    ],
)
def test_a_study_that_expands_too_far_is_refused_before_it_does(tables, key, cause):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"{key}: with this, .* {cause}.* The limit is"):
            Problem(minimize="f", **tables)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


class Counted(float):
    """A value that counts how often any is read."""

    reads = 0

    def __float__(self):
        Counted.reads += 1
        return self + 0.0


@pytest.mark.parametrize("text", ["t / max(t)", "(t - mean(t)) / hypot(t - sum(t / sum(t)))"])
def test_the_entries_of_a_vector_share_their_reductions(text):
    limits = {"c": {"expression": text, "max": 9}}
    problem = Problem(minimize="f", **chain(1, derived={"d": text}, constraints=limits))
    t = np.random.default_rng(0).random(2000)
    wanted = t / t.max() if "max" in text else (t - t.mean()) / np.linalg.norm(t - 1)
    x, Counted.reads = dict(zip(problem.variables, map(Counted, t), strict=True)), 0
    assert [*problem.derived_values("s0", x).values()] == pytest.approx(wanted)
    assert [*problem.expression_values(x).values()] == pytest.approx(wanted)
    assert Counted.reads <= 2 * 5 * len(t)


def test_a_reduction_is_of_each_case_and_an_undefined_one_of_each_entry():
    derived = {"d": "u / sum(u * v0)", "other": "u@c1 - min(u@c2)"}
    tables = chain(1, 3, derived=derived)
    tables["simulators"]["s0"]["outputs"] = ["f", "u[2]"]
    problem = Problem(minimize="f", **tables)
    known = {f"u[{at}]@c{n}": 1 + 2 * at + n for at in range(2) for n in range(3)}
    assert problem.derived_values("s0@c0", known) == {"d[0]@c0": None, "d[1]@c0": None}
    assert problem.derived_values("s0@c2", known) == {"d[0]@c2": 3 / 16, "d[1]@c2": 5 / 16}
    assert problem.derived_values(None, known) == {"other[0]": -1, "other[1]": 1, "f": None}
    assert problem.layout.leaves(["other[1]"]) == {"u[1]@c1", "u[0]@c2", "u[1]@c2"}


def test_rounding_is_forgiven_in_a_long_sum_and_nothing_more():
    limits = {"c": {"expression": "sum(t) - 200", "max": 0}}
    problem = Problem(minimize="f", **chain(1, constraints=limits))
    assert not problem.excludes(dict.fromkeys(problem.variables, np.nextafter(0.1, 1)))
    assert problem.excludes(dict.fromkeys(problem.variables, 0.1 + 1e-14))


def test_columns_have_the_values_of_their_rows():
    text = "-hypot(a) + min(a, c) * mean(atan(a) ** 2) / max(c, 0.5) - sqrt(sum(a) - abs(c))"
    names = ["a[0]", "a[1]", "c"]
    expression = Expression(text, names, {"a": names[:2]})
    rows = np.random.default_rng(0).normal(size=(50, 3))
    wanted = [expression.value(dict(zip(names, row, strict=True))) for row in rows]
    found = Columns(dict(zip(names, rows.T, strict=True))).of(expression)
    assert None in wanted
    np.testing.assert_allclose(found, np.array(wanted, dtype=float))
