"""What each rule of the default is worth: the same runs with it and without it.

    OMP_NUM_THREADS=1 python -m benchmarks ablation [--seeds 2] [--rules metric ...]

Each rule is tried on the families of `families.py` in which it can act. A run in which it never
does is the same without it, and adds no scatter. A ratio of costs counts as at most 3 either way,
since a run that ends in another basin would drown all others.
"""

import argparse
import functools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness.figures import Table
from benchmarks.harness.pool import gather
from benchmarks.harness.store import Store
from benchmarks.search.families import FAMILIES
from mfray.methods.search.rules import NAMES

_GENERAL = ("smooth", "calibrations", "rough", "crashes")
BEARS_ON = {
    "formulas": ("squares", "calibrations"),
    "metric": ("valleys", "squares", "calibrations", "last digits"),
    "roughness": ("rough", "ripples", "rugged", "last digits"),
    "logarithms": ("large", "calibrations"),
    "exploring": (*_GENERAL, "valleys"),
    "backoff": ("smooth", "rough", "large", "integers"),
    "securing": ("smooth", "rough", "large"),
    "ball": (*_GENERAL, "large"),
    "floor": ("rough", "valleys", "integers", "large", "rugged", "last digits"),
    "following": ("integers", "choices"),
    "move_price": ("integers", "choices"),
    "fine_grids": ("grids", "integers"),
    "misleading": ("fidelities", "cliffs"),
    "suspicion": ("fidelities", "cliffs"),
    "blame": ("fidelities", "cliffs"),
    "cheap_moves": ("chains",),
    "bundle": ("kinks", "worst limits", "penalties"),
    "mads_searches": ("rough", "crashes", "integers"),
    "approach": ("noisy designs", "noisy fits"),
    "lengths": ("workers", "fits on workers"),
    "basins": ("basins", "rugged"),
    "cheap_descents": ("coarse basins", "fidelities"),
}


def cost_of(rule: str, family: str, name: str, seed: int) -> float:
    method = {"name": "auto", "without": [rule] * (rule in NAMES)}
    return FAMILIES[family][0](name, seed, method)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--rules", nargs="+", default=NAMES, choices=NAMES)
    parser.add_argument("--keep", type=Path, help="a file of costs, to go on from")
    parser.add_argument("--jobs", type=int, default=2)


def run(options: argparse.Namespace) -> Iterator[Table]:
    store, seeds = Store(options.keep), range(1, options.seeds + 1)
    runs = {
        (rule, family): [(name, seed) for seed in seeds for name in FAMILIES[family][1]]
        for rule in options.rules
        for family in BEARS_ON[rule]
    }
    calls = {
        key: functools.partial(cost_of, each, family, name, seed)
        for (rule, family), own in runs.items()
        for name, seed in own
        for each in ("none", rule)
        if (key := f"{each} {family} {name} {seed}") not in store
    }
    for key, cost in gather(calls, options.jobs):
        store.put(key, cost)
    table = Table("switched off, in", "runs", "that differ", "% dearer", "its error")
    for (rule, family), own in runs.items():
        without, usual = (
            np.array([store[f"{each} {family} {name} {seed}"] for name, seed in own])
            for each in (rule, "none")
        )
        logs = np.log(np.clip(without / usual, 1 / 3, 3))
        change, error = np.expm1(logs.mean()), logs.std(ddof=1) / len(logs) ** 0.5
        cells = len(logs), np.count_nonzero(logs), round(100 * change), round(100 * error)
        table.add(f"{rule}, {family}", *[*map(int, cells)])
    yield table
