"""Moré and Wild's 53 sums of squares, without bounds, from optimagic with its least values.

They are starts and sizes of 22 functions. Every third function is held out from tuning.
"""

import math

from optimagic.benchmarking.more_wild import MORE_WILD_PROBLEMS

from benchmarks.problems.composite import SQUARES, CompositeProblem, composite

# optimagic adds a problem with 100 variables.
_GIVEN = {name: each for name, each in MORE_WILD_PROBLEMS.items() if len(each["start_x"]) < 100}
FAMILY = {name: getattr(each["fun"], "func", each["fun"]).__name__ for name, each in _GIVEN.items()}
_HELD_OUT = list(dict.fromkeys(FAMILY.values()))[2::3]


def _problem(name: str) -> CompositeProblem:
    given = _GIVEN[name]
    start = [float(at) for at in given["start_x"]]
    return composite(
        name,
        SQUARES,
        given["fun"],
        lower=[-math.inf] * len(start),
        upper=[math.inf] * len(start),
        start=start,
        optimum=given["solution_criterion"],
        held_out=FAMILY[name] in _HELD_OUT,
    )


PROBLEMS = {name: _problem(name) for name in _GIVEN}
