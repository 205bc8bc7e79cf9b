"""Curves from a solver's own file, read at the measured places."""

import json
import math
import re
import shutil
import subprocess
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from helpers import cli, write

import mfray
from mfray.backends.specs import spec_for
from mfray.errors import InputError
from mfray.simulators import curves, extraction
from mfray.simulators.brought import OwnFiles


def problem_with(fit, **rule):
    simulator = {"command": ["solver", "{k}"], "read": {"v": {"file": "out", **rule}}}
    objective = {} if fit else {"minimize": "v"}
    variables = {"k": {"bounds": [0, 1]}}
    return mfray.Problem(variables=variables, fit=fit, simulators={"s": simulator}, **objective)


def read(content, at, values=None, **rule):
    """The values, or else why there are none."""
    Path("out").write_text(content)
    fit = {"v": {"values": values or [1] * len(at), "at": at}}
    rules = spec_for("s", problem_with(fit, **rule or {"column": "v", "against": "t"})).rules
    reply = extraction.extracted(rules, OwnFiles(Path(), set()), Path(), None)
    assert not reply.error or {*reply.outputs.values()} == {None}
    return reply.error or [*reply.outputs.values()]


def table(*rows):
    return "t v\n" + "".join(f"{t} {v}\n" for t, v in rows)


RAMP = table((0, 0), (1, 10), (3, 30), (4, 40))
LOOP = table((0, 0), (1, 10), (2, 20), (1, 16), (0, 12))
NESTED = table((0, 0), (1, 1), (2, 2), (0, 0), (1, 5), (2, 10))


@pytest.mark.parametrize(
    ("content", "at", "values"),
    [
        (RAMP, [0, 0.5, 3.5, 4], [0, 5, 35, 40]),
        (RAMP, [3, 0.5, 3, 2], [30, 5, 30, 20]),
        (table((4, 40), (3, 30), (0, 0)), [0.5, 4], [5, 40]),
        (table((0, 0), (1, 1), (1, 7), (2, 8)), [0.5, 1, 1.5], [0.5, 7, 7.5]),
        (table((0, 0), (1, 1), (1.000001, 7), (2.000001, 8)), [0.5, 1.500001], [0.5, 7.5]),
        (LOOP, [0.5, 1.5, 2, 1.5, 0.5], [5, 15, 20, 18, 14]),
        (NESTED, [0.5, 1.5, 0.5, 1.5], [0.5, 1.5, 2.5, 7.5]),
        (RAMP + "Restarting from a checkpoint.\n" + table((3, 30), (5, 50)), [3.5, 5], [35, 50]),
        (RAMP + "\f\n" + table((5, 50), (6, 60)), [4.5], [45]),
        (table((0, "-inf"), (1, 10), (2, 20)), [1.5], [15]),
        (table(("0.000", 0), ("0.333", 1)), [1 / 3], [1]),
        (table((0, 0), (9.999999999998, 1)), [10], [1]),
        ("t;v\n0,0;0,5\n0,6666;1,5\n", [2 / 3 - 2e-5], [1.5]),
        (table((1e-17, 0), (1, 1)), [0], [0]),
    ],
)
def test_what_solvers_write(content, at, values):
    assert read(content, at) == pytest.approx(values)


@pytest.mark.parametrize(
    ("content", "at", "words"),
    [
        (RAMP, [1, 4.001], "v: the curve ends at t = 4, but there is a measurement at 4.001, in"),
        (RAMP, [-1, 1], "the curve starts at t = 0, but there is a measurement at -1"),
        (table((4, 40), (3, 30)), [2], "ends at t = 3"),
        (table(("0.0", 0), ("10.0", 1)), [10.04], "ends at t = 10"),
        (table((1.0, 0), (1e3, 1), (1e6, 2)), [0.99], "starts at t = 1"),
        (LOOP, [0.5, 1.5], "passes t = 1.5 more than once, with 15 and then 18"),
        (NESTED, [0.5, 1.5], "more than once"),
        (NESTED, [0.5, 1.5] * 3, "the curve has 2 legs, and the measurements have 3"),
        (NESTED, [0, 1, 2, 1, 0], "run in other directions"),
        (LOOP, [0, 1, 2, 1, -1], "leg 2 of the curve ends at t = 0"),
        (table((0, 0), (1, "nan"), (2, 20)), [1.5], "has no value at t = 1.5"),
        (table((0, 0), (1, 1e30), (2, 20)), [1.5], "has no value at t = 1.5"),
        (table((0, 0), (1, "ERR"), (2, 20)), [2], "'v' found no number at line 3: 1 ERR"),
        (table((0, 0), ("nan", 1), (2, 20)), [2], 'against = "t" found no number at line 3'),
        (RAMP.replace("t v", "s v"), [2], "its table has no such column"),
        ("t v\n", [2], "the column 'v' matched nothing in out"),
    ],
)
def test_a_miss_says_why(content, at, words):
    assert words in read(content, at)


def test_after_chooses_a_pass_and_numbers_choose_columns():
    content = "run 1\n0 0 0 0\n2 2 2 4\nrun 2\n0 0 0 0\n2 2 2 8\n"
    assert read(content, [1], column=4, against=1, after="run 2") == [4]


def test_lists_in_json():
    rule = {"key": "out.v", "against": "out.t"}
    assert read(json.dumps({"out": {"t": [0, 2], "v": [0, 8]}}), [0.5], **rule) == [2]
    short = json.dumps({"out": {"t": [0, 2, 3], "v": [0, 8]}})
    assert "out.v has 2 entries, but out.t has 3" in read(short, [0.5], **rule)


def test_without_against_the_rows_must_match_the_measurements():
    assert read(RAMP, [0, 1, 3, 4], [1, math.nan, 1, 1], column="v") == [0, 30, 40]
    assert "found 4 values, but fit.v has 2 measurements" in read(RAMP, [0, 1], column="v")


@pytest.mark.parametrize(
    ("fit", "rule", "words"),
    [
        ({"v": {"values": [1, 2]}}, {"column": 2}, '"v" has no at under fit'),
        ({}, {"column": 2}, "read.v.against: a curve is read at measured places, and v has none"),
        ({}, {"pattern": "(.)", "against": "t"}, "against: found 0 groups, expected one"),
        ({}, {"pattern": "(.)", "against": "(t"}, "is no regular expression"),
        ({}, {"pattern": "(.)"}, "against: found 1, expected a pattern"),
        ({}, {"key": "v"}, "the key of a list"),
        ({}, {"column": 2, "take": "max"}, "take: a curve is read at the measured places"),
    ],
)
def test_a_rule_that_cannot_work_is_refused(fit, rule, words):
    with pytest.raises(InputError, match=re.escape(words)):
        problem_with(fit, **{"against": 1} | rule)


@pytest.mark.processes
def test_a_check_names_a_curve_that_ends_early_in_a_few_lines():
    study = f"""
        variables.k = {{ bounds = [0, 1] }}
        fit.v = {{ values = {[1] * 500}, at = {[*range(500)]} }}
        simulators.s.command = ["printf", "t v\\n0 0\\n400 {{k}}\\n"]
        simulators.s.read.v = {{ column = "v", against = "t" }}
        budget.evaluations = 1
    """
    code, shown = cli("check", write("study.toml", study), "--backend", "serial")
    assert code == 3 and len(shown.splitlines()) < 30
    assert "s gave no v: it is not found" in shown
    assert "the curve ends at t = 400, but there is a measurement at 401" in shown


def on_curve(places, x, y):
    return np.array(curves.values_at(places.tolist(), map(curves.Row, x.tolist(), y.tolist()), "t"))


def test_uneven_steps_are_read_far_better_than_by_straight_lines_and_never_overshoot():
    x = np.cumsum([0, *np.random.default_rng(0).uniform(0.05, 0.15, 40)])
    places = np.linspace(0, x[-1], 200)
    error = abs(on_curve(places, x, np.exp(-x)) - np.exp(-places)).max()
    assert error < abs(np.interp(places, x, np.exp(-x)) - np.exp(-places)).max() / 10
    step = on_curve(places, x, np.where(x > 2, 1.0, 0.0))
    assert (np.diff(step) >= 0).all() and (step[0], step[-1]) == (0, 1)


def test_a_logarithmic_sweep_is_read_on_its_own_scale():
    x, places = np.logspace(0, 4, 9), np.array([1.5, 40, 7000])
    assert on_curve(places, x, np.log10(x)) == pytest.approx(np.log10(places))


def test_a_long_curve_is_not_held():
    tracemalloc.start()
    values = curves.values_at([0.5], (curves.Row(t, 2 * t) for t in range(20_000)), "t")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert values == [1] and peak < 100_000


DECK = """* a capacitor that charges
v1 in 0 pwl(0 0 1n 1)
r1 in out 1k
c1 out 0 1u
.control
tran 20u 3m
{}
quit
.endc
.end
"""


@pytest.mark.processes
@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice must be installed")
@pytest.mark.parametrize(
    ("statement", "column", "against"),
    [
        ("wrdata out v(in) v(out)", 4, 1),
        ("set wr_vecnames\nwrdata out v(in) v(out)", "v(out)", "time"),
        ("print v(in) i(v1) v(in,out) v(out)", "v(out)", "time"),
        ("print v(out) v(in) i(v1) v(in,out)", "v(out)", "time"),
    ],
)
def test_ngspice(statement, column, against):
    Path("rc.cir").write_text(DECK.format(statement))
    printed = subprocess.check_output(["ngspice", "-b", "rc.cir"], text=True)
    content = Path("out").read_text() if "wrdata" in statement else printed
    at = np.linspace(0, 3e-3, 14)
    values = read(content, at.tolist(), column=column, against=against)
    assert values == pytest.approx(1 - np.exp(-1000 * at), abs=1e-4)


BLOCKS = {"pattern": r"force\s+(\S+)", "against": r"time (\S+)"}


@pytest.mark.parametrize(
    "content",
    [
        "time 0\nforce\n\n 0\ntime 1\nforce\n\n 10\ntime 3\nforce\n\n 30\n",
        "time 0\nforce 0\ntime 9\nrejected\ntime 3\nforce 30\ntime 4\n",
        "force 0 at time 0\nforce 30 at time 3\n",
    ],
)
def test_a_curve_in_blocks_is_read_by_two_patterns(content):
    assert read(content, [0.5, 3], **BLOCKS) == pytest.approx([5, 30])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("time 0\nforce 0\nforce 7\ntime 3\nforce 30\n", "no match of its own for line 3"),
        ("force 0\ntime 0\nforce 30\ntime 3\n", "no match of its own for line 1"),
        ("time 0\nforce ERR\n", "found no number at line 2"),
        ("time ERR\nforce 0\n", "found no number at line 1"),
        ("time 0\nforce 0\ntime 2\nforce 20\ntime 3\n", "there is a measurement at 3"),
        ("time 0\n", "matched nothing"),
    ],
)
def test_blocks_that_do_not_pair_up_are_a_miss(content, words):
    assert words in read(content, [0.5, 3], **BLOCKS)
