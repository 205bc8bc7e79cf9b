"""Objectives and constraints, set around a design at which everything is computed."""

from mixed_studies import solver, truth
from mixed_studies.features.simulators import OUTPUTS
from mixed_studies.study import Formula


def shapes(study):
    """The names of the outputs that are one number, and of the vectors."""
    found = truth.usual_outputs(study, study.anchor)
    sizes = {n: each["size"] for m in study.models.values() for n, each in m["outputs"].items()}
    sizes |= {name: each.kind in ("relative", "scaled") for name, each in study.derived.items()}
    sizes.pop(solver.TRACE, None)  # whose size may go by its measurements
    known = [name for name in sizes if None not in truth.members(study, name, found)]
    return [name for name in known if not sizes[name]], [name for name in known if sizes[name]]


def numeric_variables(study):
    """Those that a formula may use."""
    return [
        name
        for name, variable in study.variables.items()
        if not variable.keys() & {"choices", "when", "size", "periodic"}
    ]


def has_cases(study, name):
    return any(
        truth.in_case(name, case) in truth.usual_outputs(study, study.anchor)
        for case in study.cases
    )


def anchor(study, random):
    """A design at which everything is computed. Failures that leave none are taken back."""
    for _ in range(30):
        study.anchor = truth.random_design(study, random)
        if None not in solver.flat(truth.usual_outputs(study, study.anchor)).values():
            return
    for model in study.models.values():
        model["crash"] = None
        for output in model["outputs"].values():
            output["hole"] = None


def derived_outputs(study, random):
    if study.uncertain:  # whose method refuses those that span simulators
        return
    for name in ["index", "score"][: random.choice([0, 0, 0, 1, 2])]:
        numbers, vectors = shapes(study)
        first = random.choice(numbers)
        others = numbers + numeric_variables(study) + ["heat"] * bool(study.cases)
        others += [f"{each}@hot" for each in numbers if has_cases(study, each)]
        least = min(truth.members(study, first, truth.usual_outputs(study, study.anchor)))
        choices = [
            Formula("ratio", (first, random.choice(OUTPUTS["frame"][:1] + numbers[:1]))),
            Formula(random.choice(["product", "blend", "length"]), (first, random.choice(others))),
            Formula("root", (first, float(f"{least - 0.2 * abs(least) - 1e-9:.3g}"))),
        ]
        for vector in vectors:
            choices.append(Formula(random.choice(["peak", "average", "relative"]), (vector,)))
            choices.append(Formula("scaled", (vector, first)))
        study.derived[name] = random.choice(choices)
        study.table.setdefault("derived", {})[name] = truth.text_of(study.derived[name])


def drawn_objective(study, random, count):
    objective, numbers = {}, shapes(study)[0]
    for name in random.sample(numbers, min(count, len(numbers))):
        if has_cases(study, name):
            if study.uncertain or random.random() < 0.2:
                name += "@hot"
            elif random.random() < 0.4:
                objective["over_cases"] = "mean"
        objective.setdefault(random.choice(["minimize", "minimize", "maximize"]), []).append(name)
    return objective


def objectives(study, random):
    count = 1 if study.uncertain else random.choice([1, 1, 1, 1, 1, 2, 2, 3])
    study.table["objective"] = drawn_objective(study, random, count)


def limit_around(values, random):
    """A limit near these values, which they mostly meet."""
    low, high = min(values), max(values)
    room = random.choice([0.02, 0.1, 0.1, 0.3, 0.3, 0.3, -0.1]) * (max(-low, high) or 1.0)
    sides = {"min": float(f"{low - room:.4g}"), "max": float(f"{high + room:.4g}")}
    kept = random.choice([["max"], ["max"], ["min"], ["min", "max"] if room > 0 else ["min"]])
    return {side: sides[side] for side in kept}


def drawn_constraint(study, random, name):
    values = truth.members(study, name, truth.usual_outputs(study, study.anchor))
    if len(values) == 1 and random.random() < 0.12:
        return {"equals": values[0], "tolerance": 0.05 * abs(values[0]) or 0.05}
    constraint = limit_around(values, random)
    outputs = {n: each for model in study.models.values() for n, each in model["outputs"].items()}
    if name in outputs and outputs[name]["exact"] and random.random() < 0.7:
        constraint["a_priori"] = True
    return constraint


def constraints(study, random):
    numbers, vectors = shapes(study)
    names = random.sample(numbers + vectors, len(numbers + vectors))
    for name in names[: random.choice([0, 1, 1, 2, 2, 3])]:
        if has_cases(study, name) and random.random() < 0.15:
            name += "@cold"
        study.constraints[name] = drawn_constraint(study, random, name)


def expressions(study, random):
    names = numeric_variables(study)
    choices = [Formula("total", ("t",))] if "t" in study.variables else []
    if len(names) > 1:
        choices.append(Formula(random.choice(["blend", "product"]), (*random.sample(names, 2),)))
    if choices and random.random() < 0.35:
        formula = study.expressions["room"] = random.choice(choices)
        value = truth.applied(formula, study.anchor)
        limit = limit_around([value], random)
        if random.random() < 0.2:
            limit = {"equals": value, "tolerance": random.choice([1e-6, 0.1])}
        study.constraints["room"] = {"expression": truth.text_of(formula), **limit}
