"""What each rule of the default is worth, from runs in which rules are switched off at random.

    OMP_NUM_THREADS=1 python -m benchmarks ablation [--rounds 12] [--families rough ...]

Each round runs every problem of `families.py` once, with each rule off by a chance of a fifth. A
regression of the logarithm of the cost on the switches, with a constant for each problem and seed,
gives the effects. So every run tells of every rule, where switching one off at a time would take
three times as many for the same error. A cost counts as at most twice, and at least half, the
median of its problem's, since a run that ends in another basin would drown all others.
"""

import argparse
import functools
import zlib
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness.figures import Table
from benchmarks.harness.pool import gather
from benchmarks.harness.store import Store
from benchmarks.search.families import FAMILIES
from mfray.methods.search.rules import NAMES

_CHANCE = 0.2
_ROUNDS_PER_SEED = 4
_CLEAR = 1.64  # standard errors: a chance of 5 % for a rule that does nothing
Run = tuple[str, str, int]  # a family, a problem and a round


def switched_off(run: Run) -> np.ndarray:
    return np.random.default_rng(zlib.crc32(repr(run).encode())).random(len(NAMES)) < _CHANCE


def cost_of(run: Run) -> float:
    family, name, round_ = run
    method = {"name": "auto", "without": np.array(NAMES)[switched_off(run)].tolist()}
    return FAMILIES[family][0](name, 1 + round_ // _ROUNDS_PER_SEED, method)


def effects(costs: dict[Run, float]) -> tuple[np.ndarray, np.ndarray]:
    """Of switching each rule off, on the logarithm of the cost, and their standard errors."""
    alike = defaultdict(list)
    for family, name, round_ in costs:
        alike[family, name, round_ // _ROUNDS_PER_SEED].append((family, name, round_))
    switches, changes = [], []
    for runs in alike.values():
        off, logs = np.array([*map(switched_off, runs)], float), np.log([costs[r] for r in runs])
        logs = np.clip(logs - np.median(logs), -np.log(2), np.log(2))
        switches.append(off - off.mean(axis=0))
        changes.append(logs - logs.mean())
    x, y = np.vstack(switches), np.concatenate(changes)
    inverse = np.linalg.inv(x.T @ x + np.eye(len(NAMES)))  # a small family has few runs to a rule
    slopes = inverse @ x.T @ y
    freedom = max(len(y) - len(alike) - np.trace(inverse @ x.T @ x), 1)
    return slopes, np.sqrt(((y - x @ slopes) ** 2).sum() / freedom * np.diag(inverse))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--rounds", type=int, default=12)
    parser.add_argument("--families", nargs="+", default=list(FAMILIES), choices=FAMILIES)
    parser.add_argument("--keep", type=Path, help="a file of costs, to go on from")
    parser.add_argument("--jobs", type=int, default=2)


def run(options: argparse.Namespace) -> Iterator[Table]:
    problems = [(family, name) for family in options.families for name in FAMILIES[family][1]]
    runs = {f"{f} {n} {r}": (f, n, r) for r in range(options.rounds) for f, n in problems}
    store = Store(options.keep)
    calls = {key: functools.partial(cost_of, run) for key, run in runs.items() if key not in store}
    for key, cost in gather(calls, options.jobs):
        store.put(key, cost)
    costs = {run: store[key] for key, run in runs.items()}
    by_family = {
        family: effects({run: cost for run, cost in costs.items() if run[0] == family})
        for family in options.families
    }
    columns = "% dearer", "its error", "clearly dearer in", "clearly cheaper in"
    table = Table(f"switched off, in {len(costs)} runs", *columns)
    for at, (rule, slope, error) in enumerate(zip(NAMES, *effects(costs), strict=True)):
        clear = {f: s[at] for f, (s, e) in by_family.items() if abs(s[at]) > _CLEAR * e[at]}
        dearer, cheaper = (
            ", ".join(f"{f} {100 * np.expm1(s):+.0f}" for f, s in clear.items() if sign * s > 0)
            for sign in (1, -1)
        )
        table.add(rule, round(100 * np.expm1(slope)), round(100 * error), dearer, cheaper)
    yield table
