"""The ending, the totals and the rows agree with each other, and with the simulators' own log."""

import json
from collections import Counter

from mixed_studies import truth
from mixed_studies.checks.faults import ROUNDING, is_close, require
from mixed_studies.checks.rows import (
    calls_of,
    chain_inputs_of,
    design_of,
    has_outputs,
    is_repeat,
    is_restarted,
    lacks_values,
    level_of,
    output_entries,
)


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
        "evaluations": launch.last_evaluation - endings["lost"],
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


def rows_are_within_bounds(study, launch):
    """Steps may cross those of a periodic variable. A resume may have set others."""
    for row in launch.rows:
        if row["evaluation"] > study.resumed_after and not is_repeat(row):
            wrong = truth.misplaced(study, design_of(study, row))
            require(not wrong, "a simulator ran outside the bounds", (wrong, row))


def rows_are_calls(study, launch):
    """Each answer on record is one that the simulator gave, for the very inputs on record."""
    for row, calls in calls_of(study, launch):
        is_given = any(has_outputs(study, row, call.outputs) for call in calls)
        is_empty = all(row[f"y.{name}"] is None for name in output_entries(study, row))
        is_empty = is_empty and study.models[row["simulator"]]["crashes_by"] == "silence"
        require(is_given or is_empty, "a row is not what the simulator answered", (row, calls))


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
        sample = row["point"] if study.is_noisy and model["needs"] else None
        key = name, level, row["seed"], sample, is_restarted(row), *chain_inputs_of(study, row)
        if row["status"] == "ok" and (not model["progressive"] or model["biases"][level:] == [0]):
            answered[key] += 1
            require(answered[key] == 1, "an answer was paid for twice", row)
        elif row["status"] == "failed" and not study.retries_failed:
            failed[key] += 1
            tries = 1 + max(study.simulators[name].get("retries", 0), study.is_noisy)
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
