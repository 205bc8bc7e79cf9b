"""The benchmark's problems with several basins are what they claim to be."""

import math
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.harness.runs import run_workers
from benchmarks.harness.traces import Ledger
from benchmarks.problems.basins import HELD_OUT, MODELS, best_basins, level_of, problem
from benchmarks.problems.basins.census import basins_of, local_optimum
from benchmarks.problems.basins.coarse import coarse_of, smooth_coarse


@pytest.mark.parametrize("name", MODELS)
def test_the_stored_basins_are_local_optima_and_the_start_is_in_a_poorer_one(name):
    smooth, posed = MODELS[name].smooth, problem(name)
    best, second = best_basins(name)
    for basin in (best, second):
        assert posed.is_feasible(values := posed.function(*basin.x))
        assert values[0] == pytest.approx(basin.value)
        assert local_optimum(smooth, basin.x)[0] == pytest.approx(basin.value, abs=1e-3)
    assert best.share >= 0.03
    assert posed.is_feasible(posed.function(*posed.start))
    assert local_optimum(smooth, smooth.start)[0] > level_of(name)


@pytest.mark.parametrize(
    ("name", "published"), [("gomez", -0.9711), ("hesse", -310), ("branin_islands", 12.005)]
)
def test_the_best_value_is_the_published_one(name, published):
    assert problem(name).optimum == pytest.approx(published, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["reactor", "hartmann", "narrow_well"])
def test_another_multistart_finds_the_same_two_basins(name):
    found = [basin.value for basin in basins_of(MODELS[name].smooth, 20, seed=1)[:2]]
    assert found == pytest.approx([basin.value for basin in best_basins(name)], rel=1e-3)


def test_crashes_and_verdicts_hide_the_constraints_values():
    crashing, judging = set(), set()
    for name in MODELS:
        test, rng = problem(name), np.random.default_rng(0)
        points = rng.uniform(test.lower, test.upper, (60, len(test.start)))
        values = np.array([test.function(*x) for x in points])
        if np.isnan(values).any():
            crashing.add(name)
        if set(values[:, 1]) == {0, 1}:
            judging.add(name)
    for names in (crashing, judging):
        assert (len(names), len(names & HELD_OUT)) == (3, 1)


@pytest.mark.parametrize("name", ["gomez", "reactor", "hartmann"])
@pytest.mark.parametrize(("family", "winner"), [("honest", 0), ("misleading", 1)])
def test_which_basin_a_coarse_fidelity_prefers(name, family, winner):
    coarse = replace(MODELS[name].smooth, function=smooth_coarse(name, family, 1))
    values = [local_optimum(coarse, basin.x)[0] for basin in best_basins(name)]
    assert max(values) < math.inf
    assert np.argmin(values) == winner
    assert coarse_of(name, family, 1)(*coarse.start) != problem(name).function(*coarse.start)


@pytest.mark.clock
def test_a_run_on_several_workers_pays_for_each_call_and_knows_when_it_improved():
    ledger = Ledger(problem("gomez"), 300, 1e9)
    trace = run_workers(ledger, 1, 4)
    assert 0 < trace.time_to(trace.final) < math.inf
    assert trace.cost >= 4
