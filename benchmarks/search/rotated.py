"""The scoreboard's smooth problems in rotated and stretched coordinates, beside the originals.

They are those of up to 12 variables, with the scoreboard's targets and a budget of 100(n+1). The
old bounds become outputs with limits. A function that is undefined beyond them is continued there
along its tangents. In the geometric mean of the ratios, an unsolved run counts as twice the budget.
"""

import argparse
import statistics
from collections.abc import Iterator

from benchmarks.harness import contest
from benchmarks.harness.contest import Contest, budget_of, calls_to, runs_of
from benchmarks.harness.figures import Table
from benchmarks.harness.options import add_run_flags, is_chosen
from benchmarks.harness.traces import Ledger
from benchmarks.peers.scipy import COBYQA
from benchmarks.problems import copies
from benchmarks.problems.base import TestProblem
from benchmarks.problems.collection import ENTRIES

BUDGETS = (10, contest.BUDGET)  # times n + 1


def original_ledger(name: str, seed: int) -> Ledger:
    return Ledger(test := copies.original(name), budget_of(test), copies.target(name))


def rotated_ledger(name: str, seed: int) -> Ledger:
    return Ledger(test := copies.rotated(name), budget_of(test), copies.target(name))


def levels_of(test: TestProblem) -> list[float]:
    return [copies.target(test.name)]


ORIGINAL = Contest("unrotated", original_ledger, (COBYQA,), levels_of)
ROTATED = Contest("rotated", rotated_ledger, (COBYQA,), levels_of)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run_flags(parser, ROTATED.peer_names, only="groups, kinds or sources")


def run(options: argparse.Namespace) -> Iterator[Table]:
    names = [
        n for n in copies.SMOOTH if is_chosen(options, ENTRIES[n].held_out, *ENTRIES[n].labels)
    ]
    tests = {name: copies.original(name) for name in names}
    targets, runs = {name: copies.target(name) for name in names}, runs_of(names, options)
    original, rotated = ORIGINAL.traces(runs, options), ROTATED.traces(runs, options)
    calls, ratios = {}, {}
    for solver in original:
        before = calls[solver] = calls_to(original[solver], targets, tests)
        after = calls[f"{solver}, rotated"] = calls_to(rotated[solver], targets, tests)
        ratios[f"{solver}, rotated"] = contest.ratio_of(after, before, tests)
    yield contest.by_problem("calls to solve, by seed", calls, tests)
    columns = [f"% solved within {budget}(n+1)" for budget in BUDGETS]
    table = Table("solver", *columns, "calls over the unrotated, geometric mean")
    for label, own in calls.items():
        used = [count / (len(tests[name].start) + 1) for (name, _), count in own.items()]
        shares = [100 * statistics.fmean(each <= budget for each in used) for budget in BUDGETS]
        table.add(label, *shares, ratios.get(label))
    yield table
