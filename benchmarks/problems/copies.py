"""Copies of the scoreboard's continuous problems: rotated, or with ripples.

Each has the last fidelity alone. What is random about a copy is fixed by the problem's name.
"""

import functools
import zlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.stats import ortho_group

from benchmarks.harness.store import Store
from benchmarks.problems import collection
from benchmarks.problems.base import TestProblem
from benchmarks.problems.collection import COSTS, ENTRIES

MOST_VARIABLES = 12
STRETCH = 10  # the longest axis of the old box over its shortest, in the new coordinates
RIPPLE = 0.01  # the most that ripples add or take, as a share of the gap
WAVELENGTHS = np.geomspace(0.1, 0.01, 5)  # in the unit box; neighbours' ratios are irrational
_TANGENT_STEP = 1e-5

_FACTS = Store("optima")
_SMALL = [name for name in ENTRIES if _FACTS[name]["variables"] <= MOST_VARIABLES]
SMOOTH = [name for name in _SMALL if ENTRIES[name].kind == "plain" or ENTRIES[name].group in COSTS]
EXACT = [name for name in _SMALL if ENTRIES[name].kind not in ("noise", "integer")]


@functools.cache
def original(name: str) -> TestProblem:
    facts = _FACTS[name]
    return replace(collection.posed(ENTRIES[name], facts["x"]), optimum=facts["optimum"])


def target(name: str) -> float:
    """The scoreboard's, which leaves 1e-3 of the gap."""
    return _FACTS[name]["target"]


def amplitude(name: str) -> float:
    return RIPPLE * (target(name) - _FACTS[name]["optimum"]) / 1e-3


def _generator(name: str) -> np.random.Generator:
    return np.random.default_rng(zlib.crc32(name.encode()))


def _bounds_that_matter(name: str) -> np.ndarray:
    """A mask of the lower and then the upper bounds: the source's own, and the active ones."""
    test = original(name)
    ends = np.array([test.lower, test.upper])
    stands_for_infinity = np.isclose(np.abs(ends - test.start), collection.reach_of(test.start))
    is_active = np.abs(ends - _FACTS[name]["x"]) < 1e-6 * np.ptp(ends, axis=0)
    return (is_active | ~stands_for_infinity).ravel()


def _continued(function: Callable, unit: np.ndarray) -> np.ndarray:
    """Beyond the unit box, the function goes on along its tangent at the nearest point of it."""
    nearest = np.clip(unit, 0, 1)
    if not (distance := np.linalg.norm(unit - nearest)):
        return function(unit)
    inside = nearest - _TANGENT_STEP * (unit - nearest) / distance
    at_edge = function(nearest)
    return at_edge + distance * (at_edge - function(inside)) / _TANGENT_STEP


@functools.cache
def rotated(name: str) -> TestProblem:
    """The old box is stretched unequally, and then rotated. The new box just holds it."""
    test, rng = original(name), _generator(name)
    size, lower, width = len(test.start), np.array(test.lower), np.subtract(test.upper, test.lower)
    stretches = rng.permutation(np.geomspace(1, STRETCH, size))
    forward = ortho_group.rvs(size, random_state=rng) * stretches
    back, half = np.linalg.inv(forward), np.abs(forward).sum(axis=1) / 2

    def outputs(unit: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.array(test.function(*(lower + width * unit)))

    # Otherwise the copy would measure how a solver copes with crashes.
    samples = 0.5 + rng.uniform(-half, half, (100, size)) @ back.T
    is_defined = all(np.isfinite(outputs(unit)).all() for unit in samples)
    kept = _bounds_that_matter(name) if is_defined else np.full(2 * size, True)

    def function(*y: float) -> list[float]:
        unit = 0.5 + back @ y
        values = outputs(unit) if is_defined else _continued(outputs, unit)
        return np.insert(values, 1, np.r_[-unit, unit - 1][kept]).tolist()

    start = np.clip(forward @ ((test.start - lower) / width - 0.5), -half, half)
    box = {"lower": (-half).tolist(), "upper": half.tolist(), "start": start.tolist()}
    return replace(test, function=function, **box)


@functools.cache
def rippled(name: str) -> TestProblem:
    """Plane waves of equal height are added to the objective, each along a random direction."""
    test, rng = original(name), _generator(name)
    lower, width = np.array(test.lower), np.subtract(test.upper, test.lower)
    directions = rng.normal(size=(len(WAVELENGTHS), len(width)))
    waves = 2 * np.pi * directions / (np.linalg.norm(directions, axis=1) * WAVELENGTHS)[:, None]
    phases, height = rng.uniform(0, 2 * np.pi, len(WAVELENGTHS)), amplitude(name)

    def function(*x: float) -> list[float]:
        objective, *limits = test.function(*x)
        return [objective + height * np.sin(waves @ ((x - lower) / width) + phases).mean(), *limits]

    return replace(test, function=function)
