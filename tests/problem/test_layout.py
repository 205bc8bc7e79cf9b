"""Vectors, conditions, derived outputs, chains and cases, as a study declares them."""

import math

import numpy as np
import pytest
from helpers import optimize, write

import mfray
from mfray import Choice, Problem, Real, Simulator
from mfray.problem.expressions import Expression

BASE = """
objective.minimize = "f"
budget.evaluations = 10
variables.x.bounds = [0, 1]
variables.kind.choices = ["a", "b"]
variables.t = { bounds = [0, 1], size = 3 }
simulators.first = { command = "true", outputs = ["f", "s[2]"] }
"""
SECOND = 'simulators.second = { command = "true", outputs = ["g"], '


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (SECOND + 'needs = ["second"] }', "simulators.second.needs: found a cycle: second needs"),
        (SECOND + 'needs = ["frist"] }', 'simulators.second.needs: "frist" is no simulator. Did'),
        (SECOND + 'inputs = ["y"] }', 'simulators.second.inputs: "y" is no variable'),
        (SECOND + "cases = { a.p = 1, b.q = 2 } }", "simulators.second.cases.b.p: missing"),
        (SECOND + "cases.a.x = 1 }", 'simulators.second.cases.a.x: "x" is a variable'),
        (SECOND + "read.h.key = 'h' }", "simulators.second.read.h: it has no such output"),
        (SECOND + "read.g.pattern = 'g' }", "simulators.second.read.g.pattern: found 0 groups"),
        (SECOND + "read.g.pattern = '(g' }", 'simulators.second.read.g.pattern: "(g" is no reg'),
        (SECOND + "read.g.column = 0 }", "simulators.second.read.g.column: found 0"),
        (SECOND + "read.g = { key = 'g', take = 'all' } }", "simulators.second.read.g.take"),
        (SECOND + "vectors = false }", "simulators.second.vectors: this key is gone"),
        ('simulators.second = { command = "true" }', "simulators.second.outputs: missing"),
        (
            'simulators.second = { command = "echo {x}", outputs = ["g"], inputs = ["t"] }',
            "simulators.second.command: found {x}, which is not among its inputs",
        ),
        (
            'variables.y = { bounds = [0, 1], when.kind = "c" }',
            'variables.y.when.kind: "c" is none',
        ),
        (
            'variables.y = { bounds = [0, 1], when.sort = "a" }',
            "variables.y.when.sort: there is no",
        ),
        ("variables.y = { bounds = [0, 1], when.x = 1 }", "variables.y.when.x: this variable is"),
        ("variables.y = { choices = [0, 1], when.y = 1 }", "variables.y.when: found a cycle"),
        ('variables.y = { bounds = [-1, 1], scale = "log" }', "variables.y.scale: a log scale"),
        (
            "variables.y = { bounds = [0, 1], size = 3, start = [0, 1] }",
            "variables.y.start: found 2",
        ),
        (
            "variables.y = { bounds = [0, 1], size = 2, start = [0, 7] }",
            "variables.y.start[1]: fou",
        ),
        ("variables.y = { bounds = [0, inf], size = 2 }", "variables.y.start: missing"),
        ('derived.d = "t + s"', "derived.d: s has 2 and t has 3 entries"),
        ('derived.d = "t[3]"', 'derived.d: "t[3]" is no variable'),
        ('derived.d = "e2"\nderived.e2 = "f"', 'derived.d: "e2" is no variable'),
        ('derived.x = "f"', 'derived.x: "x" is a variable'),
        ("objective.over_cases = 'mean'", "objective.over_cases: f has no cases"),
    ],
)
def test_a_mistake_is_refused_with_its_key(more, message):
    with pytest.raises(ValueError) as caught:
        mfray.load_study(write("study.toml", BASE + more))
    assert str(caught.value).startswith(f"study.toml: {message}")


def test_vector_arithmetic_is_numpys():
    rng = np.random.default_rng(0)
    a, b, c = rng.normal(size=5), rng.normal(size=5), rng.normal()
    vectors = {name: [f"{name}[{at}]" for at in range(5)] for name in "ab"}
    values = {"c": c, **dict(zip(vectors["a"] + vectors["b"], [*a, *b], strict=True))}
    expected = {
        "max(abs(a))": abs(a).max(),
        "sum(a * b) / mean(a + c)": a @ b / (a + c).mean(),
        "min(a, b, c) + a[4]": min(*a, *b, c) + a[4],
        "hypot(a - max(b))": np.linalg.norm(a - b.max()),
    }
    for text, value in expected.items():
        assert Expression(text, values, vectors).value(values) == pytest.approx(value)
    entries = [Expression("a / sum(b)", values, vectors, at).value(values) for at in range(5)]
    assert entries == pytest.approx(a / b.sum())


def test_cases_pass_down_a_chain_and_the_declared_form_is_kept():
    cases = {"cold": {"volts": 3}, "hot": {"volts": 4}}
    problem = Problem(
        variables={"t": Real(0, 1, size=2, start=[0, 1]), "k": Choice(1, 2)},
        minimize="power",
        derived={"power": "volts * amps", "spread": "2 * amps@hot - amps@cold"},
        constraints={"amps": {"max": 5}, "amps@hot": {"min": 1}},
        simulators={
            "mesh": Simulator(len, inputs=["t"], fidelities=[1, 2]),
            "solve": Simulator(len, outputs=["raw"], needs=["mesh"], cases=cases),
            "post": Simulator(len, outputs=["amps"], needs=["solve"]),
        },
    )
    assert problem.simulators["post@hot"].needs == ("solve@hot",)
    assert problem.simulators["post@hot"].fidelities == (1, 2)
    assert problem.constraints["amps@hot"].limits == (1, 5)
    assert problem.constraints["amps@cold"].limits == (-math.inf, 5)
    assert problem.derived_values("post@hot", {"amps@hot": 2}) == {"power@hot": 8}
    known = {"power@hot": 8, "power@cold": 9, "amps@hot": 2, "amps@cold": 3}
    assert problem.derived_values(None, known) == {"spread": 1, "power": 9}
    assert problem.as_table()["variables"]["t"] == {"bounds": [0, 1], "size": 2, "start": [0, 1]}
    assert Problem(**problem.as_table()) == problem


def with_outputs(*outputs, **keys):
    simulators = {f"s{at}": Simulator(len, outputs=each) for at, each in enumerate(outputs)}
    return Problem(variables={"x": Real(0, 1)}, simulators=simulators, **{"minimize": "f"} | keys)


def test_brackets_declare_a_vector_unless_they_are_quoted():
    limits = {"g[1]": {"max": 0}, "u[0]": {"max": 0}}
    problem = with_outputs(["f", "u[1]", "'g[1]'", "'g[2]'", "'h[0]'"], constraints=limits)
    assert problem.outputs == ("f", "u[0]", "g[1]", "g[2]", "h[0]")
    assert problem.layout.vectors == {"u": ("u[0]",)}
    assert Problem(**problem.as_table()) == problem


@pytest.mark.parametrize(
    ("outputs", "keys", "cause", "label"),
    [
        ([["f", "u[0]"]], {}, "simulators.s0.outputs: found a vector without entries", "u[0]"),
        ([["f", "u[1]", "u[2]"]], {}, 'simulators.s0.outputs: "u" is declared more', "u[1]"),
        ([["f", "u[1]"], ["u[2]"]], {}, 'simulators.s1.outputs: "u" is declared more', "u[2]"),
        ([["f", "g[7]"]], {"constraints": {"g[7]": {"max": 0}}}, "constraints.g[7]: no", "g[7]"),
        ([["f[2]"]], {"minimize": "f[2]"}, 'minimize: "f[2]" is no simulator', "f[2]"),
    ],
)
def test_a_label_with_brackets_is_refused_with_the_way_to_write_it(outputs, keys, cause, label):
    with pytest.raises(ValueError) as caught:
        with_outputs(*outputs, **keys)
    assert str(caught.value).startswith(cause) and f"write \"'{label}'\"" in str(caught.value)


@pytest.mark.processes
def test_a_key_of_read_that_declares_a_vector_reads_all_its_entries():
    read = {"f": {"pattern": r"f (\S+)"}, "u[2]": {"pattern": r"u (\S+)"}}
    simulators = {"model": Simulator(["echo", "f {x} u 1 u 2"], read=read)}
    problem = Problem(variables={"x": Real(0, 1)}, minimize="f", simulators=simulators)
    assert optimize(problem, {"evaluations": 1}).outputs["u"] == [1, 2]
