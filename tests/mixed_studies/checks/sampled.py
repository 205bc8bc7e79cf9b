"""Means under noise, and a reliability, agree with fresh samples."""

import math
import statistics
from collections import defaultdict
from random import Random

from mixed_studies import solver, truth
from mixed_studies.checks.answers import designs_in
from mixed_studies.checks.faults import ROUNDING, is_close, require

STANDARD_ERRORS = 5.5  # an honest mean is this far out once in 26 million
SAMPLES = 200


def samples_at(study, x):
    """The outputs of fresh runs at a design, and None for each that crashes."""
    random = Random(study.seed)
    runs = (
        truth.outputs_at(study, x | truth.random_sample(study, random), f"fresh {at}")
        for at in range(SAMPLES)
    )
    return [None if crashed else outputs for outputs, crashed in runs]


def means_are_true(study, launch):
    result = launch.result
    if not study.is_noisy or study.uncertain or not result["verified"]:
        return
    for design in designs_in(result):
        x, intervals = design["x"], design.get("intervals")
        if intervals:
            means_of_design_are_true(study, design, result["success"])
        elif "is noisy" in (result["outlook"] or ""):
            is_cut_short = result["status"] in ("budget", "stopped") or result["budget_used"] > 0.5
            require(is_cut_short, "a run with room has made no repeat", x)
        elif result["success"]:  # on single runs, which must then have had no noise that counts
            for name in [*study.signs, *study.constraints.keys() - study.expressions.keys()]:
                runs = [truth.members(study, name, truth.outputs_at(study, x, s)[0]) for s in "ab"]
                is_steady = all(map(is_close, *runs))
                require(is_steady, "one noisy run is called verified", (name, x))


def means_of_design_are_true(study, design, is_success):
    runs = samples_at(study, design["x"])
    require(None not in runs, "a verified design crashes", design["x"])
    count = min(each["samples"] for each in design["intervals"].values())
    columns, means, errors = defaultdict(list), {}, {}
    for run in runs:
        for name, value in solver.flat(run).items():
            columns[name].append(value)
    for name, values in columns.items():
        if len(values) == SAMPLES and None not in values:
            means[name] = statistics.fmean(values)
            error = statistics.pstdev(values) * math.sqrt(1 / count + 1 / SAMPLES)
            errors[name] = STANDARD_ERRORS * error + ROUNDING * abs(means[name])
    # A share of the largest entry is 1 in all fresh runs, though another may rarely be larger.
    for name in (each for each in means if each.startswith("score") and means[each] == 1):
        part = name.replace("score", "index")
        errors[name] += errors[part] / abs(means[part]) if means.get(part) else 0.0
    for name, value in solver.flat(design["outputs"]).items():
        if name in means and value is not None:
            details = name, value, means[name], errors[name]
            require(abs(value - means[name]) <= errors[name], "a mean is untrue", details)
    for name in study.constraints.keys() - study.expressions.keys() if is_success else ():
        own = [each for each in means if name in (each.partition("[")[0], each.partition("@")[0])]
        for each in own:
            excess = truth.excess(study.constraints[name], means[each])
            require(excess <= errors[each], "a true mean violates its limit", (each, means[each]))


def reliability_is_true(study, launch):
    result = launch.result
    if not (study.uncertain and result["verified"] and result["reliability"]):
        return
    x, claimed = result["x"], result["reliability"]
    passes = [
        each is not None and not truth.violated(study, x, each, ROUNDING)
        for each in samples_at(study, x)
    ]
    share, count = statistics.fmean(passes), claimed["samples"]
    share = min(max(share, 2 / SAMPLES), 1 - 2 / SAMPLES)
    passed = round(claimed["estimate"] * count)
    likelihood = math.comb(count, passed) * share**passed * (1 - share) ** (count - passed)
    can_time_out = any("timeout" in each for each in study.simulators.values())
    is_plausible = likelihood > 1e-6 or (can_time_out and claimed["estimate"] < share)
    require(is_plausible, "the reliability is untrue", (claimed, share))
