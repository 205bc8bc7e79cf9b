"""What must hold after a run or a resume. Each check raises a `Fault`."""

import json
import math
import statistics
from collections import Counter, defaultdict
from random import Random

from mixed_studies import solver, truth

ROUNDING = 1e-9  # also covers the scatter that is too small to matter
STANDARD_ERRORS = 5.5  # an honest mean is this far out once in 26 million
SAMPLES = 200


class Fault(AssertionError):
    """`kind` is the same for all faults of one check, so that they can be grouped."""

    def __init__(self, kind, details):
        super().__init__(f"{kind}: {details}")
        self.kind, self.details = kind, str(details)


def require(condition, kind, details=""):
    if not condition:
        raise Fault(kind, details)


def is_close(first, second):
    if first is None or second is None:
        return first is second
    return math.isclose(first, second, rel_tol=ROUNDING, abs_tol=1e-300)


def is_noisy(study):
    """Whether the outputs are meant for their means, whether or not the study says so."""
    return study.declares_noise or any(
        model["deviation"] > ROUNDING and "noisy" not in study.simulators[name]
        for name, model in study.models.items()
    )


def is_sampled(study):
    return is_noisy(study) or bool(study.uncertain)


def is_repeat(row):
    """Whether it ran to check on the simulator: for noise, an edit or an outage."""
    return row["purpose"] in ("repeat", "noise")


def level_of(study, row):
    return study.models[row["simulator"]]["fidelities"].index(row["fidelity"])


def inputs_of(study, row):
    """What the row's simulator was given of the point and the case, as a key."""
    values = {title[2:]: value for title, value in row.items() if title.startswith("x.")}
    return key_of(study, row["simulator"], values | study.cases.get(row.get("case"), {}))


def key_of(study, simulator, values):
    model = study.models[simulator]
    return tuple(values.get(n) for n in model["inputs"] if n not in model["needs"].values())


def output_entries(model):
    shapes = {n: [0] * each["size"] if each["size"] else 0 for n, each in model["outputs"].items()}
    return list(solver.flat(shapes))


def lacks_values(study, row):
    """In this row, or in another report of the same call."""
    entries = output_entries(study.models[row["simulator"]])
    return row["has_gaps"] or any(row[f"y.{each}"] is None for each in entries)


def chain_of(study, simulator):
    """The simulator and all that it needs."""
    needs = study.models[simulator]["needs"]
    return [simulator, *(each for need in needs for each in chain_of(study, need))]


def chain_inputs_of(study, row):
    chain = chain_of(study, row["simulator"])
    return [inputs_of(study, row | {"simulator": each}) for each in chain]


def design_of(study, row):
    x = {}
    for name, variable in study.variables.items():
        if "size" in variable:
            x[name] = [row[f"x.{name}[{at}]"] for at in range(variable["size"])]
        else:
            x[name] = row[f"x.{name}"]
    return {name: value for name, value in x.items() if None not in truth.entries_of(value)}


def designs_in(result):
    """The answer and each design of its front."""
    return ([result] if result["x"] is not None else []) + (result["front"] or [])


def common_seed(launch):
    """The seed of a study that is meant for one sample path."""
    seeds = [row["seed"] for row in launch.rows if not is_repeat(row)]
    return seeds[0] if seeds else None


def ending(study, launch):
    result = launch.result
    codes = {"error": 3, "stopped": 130}
    expected = codes.get(result["status"], 0 if result["success"] else 1)
    require(launch.exit_code == expected, "the exit code is wrong", launch.exit_code)
    require(result["status"] != "stopped" or study.stop_after, "it stopped", result["message"])
    if result["status"] == "error":
        can_fail = any(
            model["crash"]
            or model["outage"]
            or any(output["hole"] for output in model["outputs"].values())
            or "timeout" in study.simulators[name]
            for name, model in study.models.items()
        )
        may_be_undefined = any(each.kind == "root" for each in study.derived.values())
        require(can_fail or may_be_undefined, "it broke off", result["message"])
        require(not result["success"], "it broke off with an answer", result["message"])
    for failure in result["failures"]:
        require("another point's" not in str(failure), "a chain brought the wrong file", failure)


def status_is_the_result(study, launch):
    saved = json.loads((launch.folder / "result.json").read_text())
    for name, other in [("status", launch.status), ("result.json", saved)]:
        keys = [key for key in launch.result if launch.result[key] != other.get(key)]
        require(not keys, f"{name} differs from the result", keys)


def no_drafts(study, launch):
    left = [
        path.name
        for path in launch.folder.rglob("*")
        if "draft" in path.name or path.suffix == ".lease" or path.name in ("live.json", "stop")
    ]
    require(not left, "files are left behind", left)


def totals(study, launch):
    result, rows = launch.result, launch.rows
    endings = Counter({row["evaluation"]: row["status"] for row in rows}.values())
    counted = {
        "evaluations": endings.total() - endings["lost"],
        "failed": endings["failed"] + endings["timeout"],
        "cancelled": endings["cancelled"],
        "cost": sum(row["cost"] for row in rows),
    }
    for key, total in counted.items():
        require(is_close(total, result[key]), f"the rows do not add up to {key}", (total, key))
    parts = sum(level["cost"] for levels in result["simulators"].values() for level in levels)
    require(is_close(parts, result["cost"]), "the simulators do not add up to the cost", parts)


def budget_is_kept(study, launch):
    limits, result = study.table["budget"], launch.result
    for key in limits.keys() & {"evaluations", "cost"}:
        require(result[key] <= limits[key] * (1 + ROUNDING), f"too much {key}", result[key])


def rows_are_calls(study, launch):
    """Each answer on record is one that the simulator gave, for the very inputs on record."""
    answers = defaultdict(list)
    for name, level, inputs, outputs in launch.calls:
        if outputs is not None:
            answers[name, level, key_of(study, name, inputs)].append(solver.flat(outputs))
    for row in launch.rows:
        if row["status"] == "ok":
            given = answers[row["simulator"], level_of(study, row), inputs_of(study, row)]
            is_given = any(all(row[f"y.{n}"] == v for n, v in each.items()) for each in given)
            model = study.models[row["simulator"]]
            is_empty = all(row[f"y.{name}"] is None for name in output_entries(model))
            is_empty = is_empty and model["crashes_by"] == "silence"
            require(is_given or is_empty, "a row is not what the simulator answered", (row, given))


def nothing_is_paid_twice(study, launch):
    answered, failed = Counter(), Counter()
    first = max(study.current_from, study.paid_from)
    for row in launch.rows:
        name = row["simulator"]
        model, level = study.models[name], level_of(study, row)
        if is_repeat(row) or row["evaluation"] < first:
            continue
        if study.retries_failed and lacks_values(study, row):
            continue  # a missing output is a failure too
        # After a noisy link, each sample is other work, though its own seed is the usual one.
        sample = row["point"] if is_noisy(study) and model["needs"] else None
        key = name, level, row["seed"], sample, *chain_inputs_of(study, row)
        if row["status"] == "ok" and (not model["progressive"] or model["biases"][level:] == [0]):
            answered[key] += 1
            require(answered[key] == 1, "an answer was paid for twice", row)
        elif row["status"] == "failed" and not study.retries_failed:
            failed[key] += 1
            tries = 1 + max(study.simulators[name].get("retries", 0), is_noisy(study))
            require(failed[key] <= tries, "a failure was paid for again", row)


def repeats_are_few(study, launch):
    """One to find out whether a simulator is noisy, and three after a comment."""
    ended = [row for row in launch.rows if row["status"] != "cancelled"]
    if any(row["status"] != "ok" or lacks_values(study, row) for row in ended):
        return  # an outage takes as many as it lasts
    repeats = {row["evaluation"] for row in launch.rows if is_repeat(row) and row["status"] == "ok"}
    undeclared = sum("noisy" not in each for each in study.simulators.values())
    versions = 2 if study.current_from > 1 else 1  # each may be noisy
    launches = 2 if "time" in study.table.get("budget", {}) or study.was_stopped else 1  # cut short
    allowed = undeclared * versions * launches + 3 * study.edits
    if study.has_edited_code:  # each design of an answer runs again, in each case
        points = {row["point"] for row in launch.rows if row["purpose"] == "repeat"}
        allowed += len(points) * sum(len(study.cases_of(name)) for name in study.models)
    require(len(repeats) <= allowed, "too many repeats", sorted(repeats))


def designs_are_allowed(study, launch):
    for design in designs_in(launch.result):
        wrong = truth.misplaced(study, design["x"])
        require(not wrong, "a design is outside its bounds or grids", (wrong, design["x"]))
        for name in study.expressions if launch.result["success"] else ():
            value = truth.applied(study.expressions[name], design["x"])
            excess = truth.excess(study.constraints[name], value)
            require(excess <= ROUNDING, "a success violates an expression", design["x"])


def success_has_an_answer(study, launch):
    result = launch.result
    if result["success"] and study.signs and not (study.method == "sweep" and is_sampled(study)):
        require(result["x"] is not None, "a success has no design")
        require(result["verified"] or study.uncertain, "a success is not verified")
        if len(study.signs) == 1:
            value = result["outputs"][next(iter(study.signs))]
            require(is_close(result["objective"], value), "the objective is not its output", value)


def answer_is_true(study, launch):
    result = launch.result
    if is_sampled(study) or not result["verified"]:
        return
    for design in designs_in(result):
        x = design["x"]
        outputs, crashed = truth.outputs_at(study, x, common_seed(launch))
        require(not crashed, "a verified design crashes", x)
        expected = solver.flat(outputs)
        for name, value in solver.flat(design["outputs"]).items():
            details = name, value, expected.get(name), x
            require(is_close(value, expected.get(name)), "a verified output is untrue", details)
        if result["success"]:
            broken = truth.violated(study, x, outputs, ROUNDING)
            require(not broken, "a success violates a constraint", (broken, x))
    outputs = truth.outputs_at(study, result["x"], common_seed(launch))[0]
    for name, entry in result["constraints"].items():
        values = truth.constrained_values(study, name, result["x"], outputs)
        margin = -max(truth.excess(study.constraints[name], value) for value in values)
        size = max(abs(value or 0) for value in values)
        is_true = entry["margin"] is not None and abs(entry["margin"] - margin) <= ROUNDING * size
        require(is_true, "a margin is untrue", (name, entry, margin))


def feasible_exported(study, launch):
    """Each feasible design that has every last fidelity on record, with its minimised values."""
    rows = [row for row in launch.rows if row["evaluation"] >= study.current_from]
    answered = {
        (row["simulator"], *chain_inputs_of(study, row))
        for row in rows
        if row["status"] == "ok"
        and row["fidelity"] == study.models[row["simulator"]]["fidelities"][-1]
        and not is_repeat(row)
    }
    for row in {row["point"]: row for row in rows}.values():
        x = design_of(study, row)
        is_complete = all(
            (name, *chain_inputs_of(study, row | {"simulator": name, "case": case})) in answered
            for name in study.models
            for case in study.cases_of(name)
        )
        if is_complete and not truth.misplaced(study, x):
            outputs, crashed = truth.outputs_at(study, x, common_seed(launch))
            is_computed = not crashed and all(outputs[name] is not None for name in study.signs)
            # A run keeps a margin of 1e-7 of the value where it has found any scatter.
            has_scatter = any(model["deviation"] for model in study.models.values())
            slack = -1e-6 if has_scatter else -ROUNDING
            if is_computed and not truth.violated(study, x, outputs, slack):
                yield x, minimised(study, outputs)


def minimised(study, outputs):
    return [sign * outputs[name] for name, sign in study.signs.items()]


def is_as_good(first, second):
    return all(a <= b or is_close(a, b) for a, b in zip(first, second, strict=True))


def nothing_beats_the_answer(study, launch):
    result = launch.result
    if is_sampled(study) or not study.signs:
        return
    has_searched_since = any(
        row["evaluation"] > study.edited_after and not is_repeat(row) for row in launch.rows
    )
    if study.edits and not (has_searched_since or result["verified"]):
        return  # it could not pay for finding out what the edit has changed
    for x, values in feasible_exported(study, launch):
        require(result["success"], "a feasible point is on record, but no success", x)
        answers = [minimised(study, each["outputs"]) for each in result["front"] or [result]]
        is_covered = any(is_as_good(each, values) for each in answers)
        require(is_covered, "a feasible point on record beats the answer", (x, values, answers))


def front_is_undominated(study, launch):
    front = launch.result["front"] or []
    values = [minimised(study, each["outputs"]) for each in front]
    for at, first in enumerate(values):
        for second in values[:at] + values[at + 1 :]:
            is_dominated = all(b <= a for a, b in zip(first, second, strict=True))
            require(not is_dominated, "the front has a dominated design", (first, second))
    exported = [design_of(study, row) for row in launch.front_rows]
    designs = [each["x"] for each in front]
    require(exported == designs, "export --front is not the front", (exported, designs))
    if len(study.signs) > 1 and launch.result["success"] and launch.result["x"]:
        require(launch.result["x"] in designs, "the balanced design is not on the front")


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
    if not is_noisy(study) or study.uncertain or not result["verified"]:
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


CHECKS = [
    *(ending, no_drafts, totals, budget_is_kept, rows_are_calls, nothing_is_paid_twice),
    repeats_are_few,
    *(designs_are_allowed, success_has_an_answer, answer_is_true, nothing_beats_the_answer),
    *(front_is_undominated, means_are_true, reliability_is_true, status_is_the_result),
]


def check(study, launch):
    for each in CHECKS:
        each(study, launch)


def check_resume(study, first, changed, second):
    """What a resume must keep."""
    kept = ("evaluation", "simulator", "fidelity", "seed")
    before, after = ([[row[key] for key in kept] for row in each.rows] for each in (first, second))
    require(after[: len(before)] == before, "a resume changed the records")
    for row in second.rows[len(before) :]:
        if not is_repeat(row):
            wrong = truth.misplaced(changed, design_of(changed, row))
            require(not wrong, "a resume ran outside the new bounds", (wrong, row))
    is_same = changed.table | {"budget": None} == study.table | {"budget": None}
    if is_same and not changed.edits and first.result["success"] and not is_sampled(study):
        require(second.result["success"], "a resume lost the answer", second.result["message"])
