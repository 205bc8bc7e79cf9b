"""The answer is allowed and true, and nothing on record beats it."""

from mixed_studies import solver, truth
from mixed_studies.checks.faults import ROUNDING, is_close, require
from mixed_studies.checks.rows import common_seed, design_of, from_scratch, is_complete, is_repeat


def designs_in(result):
    """The answer and each design of its front."""
    return ([result] if result["x"] is not None else []) + (result["front"] or [])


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
    if result["success"] and study.signs and not (study.method == "sweep" and study.is_sampled):
        require(result["x"] is not None, "a success has no design")
        require(result["verified"] or study.uncertain, "a success is not verified")
        if len(study.signs) == 1:
            value = result["outputs"][next(iter(study.signs))]
            require(is_close(result["objective"], value), "the objective is not its output", value)


def answer_is_true(study, launch):
    result = launch.result
    if study.is_sampled or not result["verified"]:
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
    answered = from_scratch(study, [row for row in rows if not is_repeat(row)])
    for row in {row["point"]: row for row in rows}.values():
        x = design_of(study, row)
        if is_complete(study, x, answered) and not truth.misplaced(study, x):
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
    if study.is_sampled or not study.signs:
        return
    has_searched_since = any(
        row["evaluation"] > study.edited_after and not is_repeat(row) for row in launch.rows
    )
    is_cut_short = result["status"] == "budget" and launch.rows and is_repeat(launch.rows[-1])
    if study.edits and not result["verified"] and (is_cut_short or not has_searched_since):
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


def optima_are_true(study, launch):
    """And none is another's twin beyond the bounds of a periodic variable."""
    optima, places = launch.result["optima"] or [], set()
    for each in optima:
        x = each["x"]
        require(not truth.misplaced(study, x), "an optimum is outside its bounds", x)
        if each["verified"] and launch.result["verified"] and not study.is_sampled:
            value = truth.outputs_at(study, x, common_seed(launch))[0][next(iter(study.signs))]
            require(is_close(value, each["objective"]), "an optimum is untrue", (each, value))
        places.add(truth.place_of(study, x))
    require(len(places) == len(optima), "an optimum is listed twice", optima)
