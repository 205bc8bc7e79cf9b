"""What holds at a point, from the simulators and plain Python. Nothing here uses mfray."""

import math
import statistics

from mixed_studies import solver

# The text for the study file, and the same in Python. A vector argument is a list.
FORMULAS = {
    "ratio": ("{} / {}", lambda a, b: a / b),
    "product": ("{} * {}", lambda a, b: a * b),
    "blend": ("{} + 0.5 * {}", lambda a, b: a + 0.5 * b),
    "length": ("hypot({}, {})", math.hypot),
    "root": ("sqrt({} - {})", lambda a, b: math.sqrt(a - b)),
    "peak": ("max(abs({}))", lambda u: max(map(abs, u))),
    "average": ("mean({})", statistics.fmean),
    "total": ("sum({})", sum),
    "relative": ("{0} / max({0})", lambda u: [each / max(u) for each in u]),
    "scaled": ("{} * {}", lambda u, a: [each * a for each in u]),
}
LOSSES = {
    "squares": lambda z: z**2,
    "absolute": abs,
    "soft_l1": lambda z: 2 * (math.sqrt(1 + z**2) - 1),
    "huber": lambda z: z**2 if abs(z) <= 1 else 2 * abs(z) - 1,
    "cauchy": lambda z: math.log1p(z**2),
    "arctan": lambda z: math.atan(z**2),
}


def text_of(formula):
    return FORMULAS[formula.kind][0].format(*formula.arguments)


def entries_of(value):
    return value if isinstance(value, list) else [value]


def in_case(name, case):
    return name if case is None else f"{name}@{case}"


def applied(formula, known, case=None):
    """The formula's value, or None where it is undefined."""
    arguments = [
        known.get(in_case(each, case), known.get(each)) if isinstance(each, str) else each
        for each in formula.arguments
    ]
    if any(None in entries_of(each) for each in arguments):
        return None
    try:
        return FORMULAS[formula.kind][1](*arguments)
    except (ValueError, ZeroDivisionError):
        return None


def outputs_at(study, x, stream=None, whole=False):
    """Each output at the last fidelities, under the result's names, and whether anything crashed.

    `x` has the uncertain inputs too. `stream` seeds the noise, and with None there is none.
    A curve has its measured entries, or with `whole` all.
    """
    outputs, crashed = {}, False
    for name, model in study.models.items():
        for case, values in study.cases_of(name).items():
            given = {
                output: outputs.get(in_case(output, case), outputs.get(output))
                for output in model["needs"].values()
            }
            answer = dict.fromkeys(model["outputs"])
            try:
                if None not in given.values():
                    inputs = solver.active(model, x | values | given)
                    loaded = model | {"load": model["load"] * model["outer_load"]}
                    answer = solver.respond(loaded, inputs, len(model["fidelities"]) - 1, stream)
            except solver.Crash:
                crashed = True
            outputs |= {in_case(output, case): value for output, value in answer.items()}
    case_values = {in_case(k, c): v for c, each in study.cases.items() for k, v in each.items()}
    for name, formula in study.derived.items():
        known = x | case_values | outputs
        has_cases = any(in_case(a, c) in known for a in formula.arguments for c in study.cases)
        for case in study.cases if has_cases else [None]:
            outputs[in_case(name, case)] = applied(formula, known, case)
    if study.measured and not whole:
        outputs["misfit"] = misfit(study, outputs)
        for name, model in study.models.items():
            for key in (in_case(solver.TRACE, case) for case in study.cases_of(name)):
                if solver.TRACE in model["outputs"] and outputs[key]:
                    outputs[key] = at_measured_times(study, model, key, outputs[key])
    for name, sign in study.signs.items():
        if name not in outputs and name != "misfit":
            outputs[name] = over_cases(study, sign, members(study, name, outputs))
    return outputs, crashed


def at_measured_times(study, model, key, trace):
    """A curve has only those entries, and a vector all."""
    if model["outputs"][solver.TRACE]["curve"] and key in study.measured:
        return [trace[position] for position in study.measured[key]]
    return trace


def residuals(study, key, whole_outputs):
    """Each one's value and its sigma, which is 1 if none is given. None if any is missing."""
    table, measured = study.table["fit"][key], study.measured[key]
    simulated = entries_of(whole_outputs[key])
    if None in simulated:
        return None
    return [
        (simulated[at] - value, table.get("sigma") or table.get("relative", 0) * abs(value) or 1)
        for at, value in measured.items()
    ]


def misfit(study, whole_outputs):
    total = 0.0
    for key, table in study.table["fit"].items():
        if (pairs := residuals(study, key, whole_outputs)) is None:
            return None
        total += sum(LOSSES[table.get("loss", "squares")](each / sigma) for each, sigma in pairs)
    return total


def over_cases(study, sign, values):
    if None in values:
        return None
    if study.table["objective"].get("over_cases") == "mean":
        return statistics.fmean(values)
    return max(values) if sign > 0 else min(values)


def members(study, name, outputs):
    """The numbers that a name stands for: each entry in each case."""
    names = [each for case in study.cases if (each := in_case(name, case)) in outputs] or [name]
    return [entry for each in names for entry in entries_of(outputs[each])]


def constrained_values(study, name, x, outputs):
    if name in study.expressions:
        return [applied(study.expressions[name], x)]
    return members(study, name, outputs)


def excess(constraint, value):
    """How far a value is outside the limits: negative inside, and infinite if it is missing."""
    if value is None:
        return math.inf
    if "equals" in constraint:
        return abs(value - constraint["equals"]) - constraint.get("tolerance", 1e-6)
    beyond = max(constraint.get("min", -math.inf) - value, value - constraint.get("max", math.inf))
    return beyond - constraint.get("tolerance", 0.0)


def violated(study, x, outputs, slack=0.0):
    """The constraints that do not hold, with `slack` as a share of each value forgiven."""
    return [
        name
        for name, constraint in study.constraints.items()
        if any(
            excess(constraint, value) > slack * abs(value or 0.0)
            for value in constrained_values(study, name, x, outputs)
        )
    ]


def is_active(variable, x):
    return all(x.get(parent) in wanted for parent, wanted in variable.get("when", {}).items())


def allows(variable, value):
    """Whether one entry of a variable may have this value."""
    if "fixed" in variable:
        return value == variable["fixed"]
    if listed := variable.get("choices") or variable.get("values"):
        return value in listed
    low, high = variable["bounds"]
    if variable.get("type") == "integer" and not isinstance(value, int):
        return False
    steps = (value - low) / variable["step"] if "step" in variable else 0
    return low <= value <= high and abs(steps - round(steps)) < 1e-9


def misplaced(study, x):
    """The variables whose value, or whose presence, the study does not allow."""
    wrong = list(x.keys() - study.variables.keys() - study.uncertain.keys())
    for name, variable in study.variables.items():
        if is_active(variable, x) != (name in x):
            wrong.append(name)
        elif name in x:
            entries = entries_of(x[name])
            is_whole = len(entries) == variable.get("size", 1)
            if not (is_whole and all(allows(variable, each) for each in entries)):
                wrong.append(name)
    return wrong


def random_value(variable, random):
    if "fixed" in variable:
        return variable["fixed"]
    if listed := variable.get("choices") or variable.get("values"):
        return random.choice(listed)
    low, high = variable["bounds"]
    if variable.get("type") == "integer":
        return random.randint(low, min(high, low + 8))
    if step := variable.get("step"):
        return low + step * random.randint(0, int((high - low) / step))
    if variable.get("scale") == "log":
        return float(f"{low * (high / low) ** random.uniform(0.01, 0.99):.2g}")
    return round(low + (high - low) * random.uniform(0.05, 0.95), 2)


def random_design(study, random):
    x = {}
    for name, variable in study.variables.items():
        if is_active(variable, x):
            entries = [random_value(variable, random) for _ in range(variable.get("size", 1))]
            x[name] = entries if "size" in variable else entries[0]
    return x


def random_sample(study, random):
    """Values of the uncertain inputs."""
    return {
        name: random.gauss(each["loc"], each["scale"])
        if each["distribution"] == "norm"
        else each["loc"] + each["scale"] * random.random()
        for name, each in study.uncertain.items()
    }


def usual_outputs(study, x, whole=False):
    """The outputs without noise, and with each uncertain input at its `loc`."""
    usual = {name: each["loc"] for name, each in study.uncertain.items()}
    return outputs_at(study, x | usual, whole=whole)[0]


def place_of(study, x):
    """The same for two designs that differ by whole periods."""
    axes = {name: axis for model in study.models.values() for name, axis in model["inputs"].items()}
    values = solver.flat(x).items()
    return tuple(v % axes[n]["period"] if "period" in axes[n] else v for n, v in values)
