"""How often a calibration's 95 % intervals hold the true parameters.

Seeded sets of measurements go in turn to five small calibrations, of which heat_conduction has
jitter. Every other set of each comes without its sigma. A parameter that gets no interval counts
as a miss. The standard error is over sets, since the parameters of one set are correlated.
"""

import argparse
import functools
import math
import statistics
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from benchmarks.harness.figures import Table
from benchmarks.harness.pool import gather
from benchmarks.harness.runs import calibrate
from benchmarks.harness.traces import Ledger
from benchmarks.problems.calibrations import MODELS, posed

# The noise of each is alike along a curve, as an estimated sigma supposes, or else it is a share
# of each value, and the logarithms are fitted.
NAMES = ("heat_conduction", "kinetics", "epidemic", "pharmacokinetics", "well_test")


class Tally(NamedTuple):
    intervals: int
    held: int
    missing: int


def tally_of(name: str, seed: int, is_sigma_given: bool, budget: int) -> Tally:
    model = MODELS[name].in_logarithms() if MODELS[name].is_relative else MODELS[name]
    data = model.measure(seed)
    test = posed(model, data if is_sigma_given else replace(data, sigmas=None))
    found = calibrate(Ledger(test, budget * (len(test.start) + 1), None), seed)
    held = given = 0
    for variable, true in zip(test.variables, model.columns[0].tolist(), strict=True):
        if found and (row := found["parameters"][variable])["error"] is not None:
            given += 1
            held += row["low"] <= true <= row["high"]
    return Tally(len(test.start), held, len(test.start) - given)


def _row(tallies: list[Tally]) -> tuple:
    intervals, held, missing = map(sum, zip(*tallies, strict=True))
    share, error = held / intervals, None
    if len(tallies) > 1:
        spread = statistics.stdev(each.held - share * each.intervals for each in tallies)
        error = round(100 * spread * math.sqrt(len(tallies)) / intervals, 1)
    return len(tallies), intervals, missing, round(100 * share, 1), error


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--sets", type=int, default=200)
    add("--only", nargs="+", default=NAMES, choices=NAMES)
    add("--budget", type=int, default=12, help="times n + 1")
    add("--jobs", type=int, default=2, help="runs at once")


def run(options: argparse.Namespace) -> Iterator[Table]:
    turns = (divmod(i, len(options.only)) for i in range(options.sets))
    sets = [(options.only[which], turn + 1, turn % 2 == 0) for turn, which in turns]
    calls = {each: functools.partial(tally_of, *each, options.budget) for each in sets}
    tallies = dict(gather(calls, options.jobs))
    groups = {name: [each for each in sets if each[0] == name] for name in options.only}
    groups["sigma given"] = [each for each in sets if each[2]]
    groups["sigma estimated"] = [each for each in sets if not each[2]]
    columns = "sets", "parameters", "with no interval", "% held", "standard error"
    table = Table("95 % intervals", *columns)
    for label, group in (groups | {"all": sets}).items():
        if group:
            table.add(label, *_row([tallies[each] for each in group]))
    yield table
