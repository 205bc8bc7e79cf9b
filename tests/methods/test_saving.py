"""Saving and loading a run after every event changes nothing in it."""

import functools
import math

import numpy as np
import pytest
from helpers import asked_of, evaluated_in, optimize, problem_of, rows_of, simulate

import mfray
from mfray import Choice, Integer, Real, Study
from mfray.backends.simulated import SimulatedBackend
from mfray.errors import BeginAgain
from mfray.methods.checkpoint import Checkpoint
from mfray.records import Computed
from mfray.solver.loop import solve_in_memory

LIMIT = {"g": {"max": 0}}
CHEAP = {"fidelities": [1, 2], "costs": [0.01, 1]}
CASES = {f"c{at}": {"angle": at / 4} for at in range(7)}


@pytest.fixture(autouse=True)
def without_outage_checks(monkeypatch):
    """They are the solver's, and their repeats begin anew with each load."""
    monkeypatch.setattr("mfray.solver.outages.OutageCheck._suspects", lambda _: [])


def box(size):
    return {f"x{at}": Real(0, 1, start=0.7) for at in range(size)}


def kinked(x):
    a, b, c = x.values()
    return max(a * a + b * b + c, (a - 1) ** 2 + b - c, abs(b - 0.3) + a)


def cliffs(x, fidelity):
    """It crashes at either fidelity, and the cheap one lies about the constraint."""
    v, is_cheap = np.array([*x.values()]), fidelity == 1
    assert min(v[::2]) > 0.4
    f = ((v + 0.2) ** 2).sum() + 0.02 * is_cheap * np.sin(9 * v[0])
    return f, 0.3 - v[1] * v[3] + 3 * (is_cheap and v[1] < 0.5)


def loaded(x):
    return x["x"] + x["y"], 0.3 - x["x"] * math.cos(x["angle"]) - x["y"] * math.sin(x["angle"])


def trade_off(x, fidelity=2):
    a, b = x["x"], x["y"]
    return a + 0.01 * (fidelity == 1), (1 - a) ** 2 + b * b, 0.1 - a * b - b


def loaded_at_one_angle(x):
    return loaded(x | {"angle": x["x"]})


def loaded_trade_off(x):
    return x["x"], x["y"], loaded(x)[1]


def scattered(x, seed):
    """Some of its worst runs crash."""
    g = 0.4 - x["x"] + 0.03 * np.random.default_rng(seed).normal()
    assert g < 0.03 or seed % 3
    return discrete(x | {"n": 7}) + 0.02 * np.random.default_rng([seed, 1]).normal(), g


def seldom_complete(x):
    f = (x["x"] - 0.9) ** 2 + (x["y"] - 0.9) ** 2
    return {"f": f, "g": x["x"] - 0.88} if f < 0.002 else {"f": f}


def discrete(x):
    return 0.1 * (x["n"] - 7) ** 2 + (x["x"] - 0.3) ** 2 + {"a": 1, "b": 0, "c": 2}[x["kind"]]


def wavy(x, fidelity=2):
    """It has several basins, and crashes in one corner."""
    a, b = x.values()
    assert a + b < 1.8
    return np.sin(9 * a) * np.cos(7 * b) + a * b + 0.02 * (fidelity == 1) * a, 0.2 - a - b


def posed(function, outputs="f", variables=None, **keys):
    constraints = LIMIT if "g" in outputs else None
    keys = {"noisy": False, "costs": [1]} | keys
    problem = problem_of(function, [*outputs], variables, constraints, **keys)
    return problem.replace(minimize=["f", "h"]) if "h" in outputs else problem


MIXED = {"n": Integer(1, 20), "x": Real(0, 1), "kind": Choice("a", "b", "c")}
CHOSEN = {name: MIXED[name] for name in ("x", "kind")}
STUDIES = {
    "kinks": (posed(kinked, "f", box(3)), {"evaluations": 140}, "auto"),
    "cliffs": (posed(cliffs, "fg", box(4), **CHEAP), {"cost": 25}, "auto"),
    "cases": (posed(loaded, "fg", cases=CASES), {"evaluations": 70}, "auto"),
    "missing outputs": (posed(seldom_complete, "fg"), {"evaluations": 45}, "auto"),
    "restarts": (posed(discrete, "f", MIXED), {"evaluations": 60}, "auto"),
    "basins": (posed(wavy, "fg"), {"evaluations": 90}, "auto"),
    "cheap basins": (posed(wavy, "fg", **CHEAP), {"cost": 65, "target": -0.98}, "auto"),
    "front": (posed(trade_off, "fhg", **CHEAP), {"cost": 12}, "auto"),
    "front with cases": (posed(loaded_trade_off, "fhg", cases=CASES), {"evaluations": 70}, "auto"),
    "noise": (posed(scattered, "fg", CHOSEN, noisy=True), {"evaluations": 120}, "auto"),
    "polls of a front": (posed(trade_off, "fhg"), {"evaluations": 25}, "mads"),
    "mads": (
        posed(cliffs, "fg", box(4), **CHEAP),
        {"cost": 25},
        {"name": "mads", "search": "quadratic"},
    ),
}


@functools.cache
def unbroken_run(name, workers):
    problem, budget, method = STUDIES[name]
    return simulate(problem, budget, workers, spread=0.5, method=method)


def record_of(history):
    """Each point that has run, with the numbers of its evaluations."""
    return [
        (point.x, {stage: each.evaluation.number for stage, each in point.readings.items()})
        for point in history.points
        if point.readings
    ]


class Interrupting(SimulatedBackend):
    """As a watcher, it makes the solver forget all that is not in its journal."""

    ended = interrupted_at = 0  # counts of readings

    def __call__(self, result):
        is_computing = any(isinstance(event, Computed) for _, _, event, _ in self._events)
        if self.ended != self.interrupted_at and not is_computing:  # a computation would be lost
            self.interrupted_at = self.ended
            raise BeginAgain
        return False

    def _book(self, outcome):
        self.ended += 1
        super()._book(outcome)


@pytest.mark.slow
@pytest.mark.clock
@pytest.mark.parametrize("workers", [1, 4])
@pytest.mark.parametrize("name", STUDIES)
def test_a_run_that_is_loaded_after_every_reading_is_the_same(name, workers, monkeypatch):
    problem, budget, method = STUDIES[name]
    result, history = unbroken_run(name, workers)
    loads, load = [], Checkpoint.load
    monkeypatch.setattr(Checkpoint, "load", lambda self: loads.append(load(self)) or loads[-1])
    backend = Interrupting(problem, workers, spread=0.5, seed=1)
    study = Study(problem=problem, budget=budget, seed=1, method=method)
    again, loaded_history = solve_in_memory(study, backend, backend)
    assert all(loads[1:]) and len(loads) > 0.8 * result.evaluations
    assert record_of(loaded_history) == record_of(history)
    assert (again.x, again.front) == (result.x, result.front)


@pytest.mark.slow
@pytest.mark.clock
@pytest.mark.parametrize("name", ["kinks", "basins", "cases", "missing outputs", "front", "noise"])
def test_ask_and_tell_gives_the_run_of_one_worker(name):
    problem, budget, _ = STUDIES[name]
    _, history = unbroken_run(name, 1)
    own = evaluated_in(history)
    assert asked_of(problem, budget) == own
    assert name != "kinks" or any(point.is_finite_difference for point in history.points)


@pytest.mark.processes
@pytest.mark.parametrize("method", ["auto", {"name": "mads", "search": "quadratic"}])
def test_a_resume_goes_on_with_the_points_of_an_unbroken_run(method):
    problem = posed(loaded_at_one_angle, "fg")
    whole = optimize(problem, {"evaluations": 40}, method=method)
    first = optimize(problem, {"evaluations": 17}, method=method)
    second = mfray.resume(first.run, problem=problem, budget={"evaluations": 40}, backend="serial")
    assert [row["y.f"] for row in rows_of(second)] == [row["y.f"] for row in rows_of(whole)]


@pytest.mark.clock
def test_a_quick_run_is_not_saved_after_every_event(monkeypatch):
    saves = []
    monkeypatch.setattr("mfray.methods.checkpoint.time.monotonic", lambda: 0.0)
    monkeypatch.setattr(Checkpoint, "_save", lambda *_: saves.append(1))
    simulate(posed(discrete, "f", MIXED), {"evaluations": 30}, method="mads")
    assert len(saves) == 2  # before the first wait, and at the end
