"""From a seed to a study. Each feature adds to what those before it have drawn."""

import importlib.util
import math
from random import Random

from mfray.methods.search import rules
from mixed_studies import solver, truth
from mixed_studies.study import Formula, MixedStudy

HAS_NOMAD = importlib.util.find_spec("PyNomad") is not None
OTHER_VARIABLES = {
    "ribs": {"type": "integer", "bounds": [1, 9]},
    "plies": {"type": "integer", "bounds": [2, math.inf], "start": 4},
    "hole": {"bounds": [2.0, 7.0], "step": 0.25},
    "alloy": {"choices": ["steel", "brass", "tin"]},
    "gauge": {"values": [1.0, 2.2, 4.7, 10.0]},
    "rate": {"bounds": [0.001, 10.0], "scale": "log"},
    "span": {"fixed": 3.0},
    "t": {"bounds": [0.5, 2.0], "size": 3},
}
OUTPUTS = {"mesh": ["volume", "skew"], "frame": ["mass", "stress", "sag"], "flow": ["drag", "lift"]}


def draw(seed):
    study = MixedStudy(seed, {"seed": seed, "variables": {}, "objective": {}, "constraints": {}})
    for feature in FEATURES:
        feature(study, Random(f"{seed} {feature.__name__}"))
    return study


def backend(study, random):
    if random.random() < 0.65:
        study.workers = random.choice([1, 1, 2, 3, 4, 8])
        if random.random() < 0.15:
            study.stop_after = random.randint(1, 15)
    study.table["keep_folders"] = random.choice(["best", "best", "all", "none"])


def variables(study, random):
    for name in ["width", "depth"][: random.choice([0, 1, 1, 1, 1, 2, 2, 2, 2, 2])]:
        study.variables[name] = {"bounds": random.choice([[1.0, 8.0], [-2.0, 3.0], [0.0, 1.0]])}
    least = 0 if study.variables else 2
    for name in random.sample(list(OTHER_VARIABLES), max(least, random.choice([0, 1, 1, 2, 3]))):
        study.variables[name] = dict(OTHER_VARIABLES[name])


def conditions(study, random):
    if random.random() < 0.2:
        study.variables["joint"] = {"choices": ["weld", "bolt", "glue"]}
        dependent = random.choice(
            [
                {"bounds": [0.0, 1.0]},
                {"type": "integer", "bounds": [1, 5]},
                {"bounds": [0.0, 1.0], "size": 2},
                {"choices": ["dry", "oiled"]},
            ]
        )
        wanted = random.choice([["bolt"], ["bolt", "glue"]])
        study.variables["preload"] = dependent | {"when": {"joint": wanted}}


def starts(study, random):
    share = random.choice([0, 0.5, 1, 1])
    for variable in study.variables.values():
        if "fixed" not in variable and random.random() < share:
            variable["start"] = truth.random_value(variable, random)


def uncertainty(study, random):
    if random.random() < 0.08:
        distribution = random.choice(["norm", "uniform"])
        study.table["uncertain"] = {"gust": {"distribution": distribution, "loc": 5, "scale": 1}}
        study.table["reliability"] = 0.8


def axes_of(name, variable):
    """How a model reads each entry of a variable."""
    if "choices" in variable:
        axis = {"choices": [*variable["choices"], "spare"]}  # steering may add that one
    elif "bounds" in variable:
        low, high = variable["bounds"]
        axis = {"range": [low, high if high < math.inf else low + 8], "log": "scale" in variable}
    else:
        axis = {"range": [1.0, 10.0]}
    axis["when"] = variable.get("when", {})
    return solver.flat({name: [axis] * variable["size"] if "size" in variable else axis})


def model_of(name):
    """What `solver` needs to know of a simulator, before any feature."""
    return {
        "name": name,
        "inputs": {},  # an axis for each
        "outputs": {},
        "needs": {},  # the output that it takes from each
        "is_needed": False,
        "has_cases": False,
        "fidelities": [None],
        "biases": [0.0],
        "progressive": False,
        "deviation": 0.0,
        "seeded": True,
        "crash": None,  # a region
        "crashes_by": "exit",
        "outage": None,  # the range of calls that fail wherever they are
        "busy_every": 0,
        "stand_in": "nan",  # for an output that is not computed
        "answer": "json",
        "uses_files": False,  # which the simulated clock does not have
        "load": 1.0,  # a factor on every output, in the simulator's own file
        "outer_load": 1.0,  # and one in its deck or its command
    }


def simulators(study, random):
    names = random.choice([["frame"]] * 4 + [["frame", "flow"], ["mesh", "frame"], list(OUTPUTS)])
    study.table["simulators"] = {name: {} for name in names}
    for name in names:
        model = study.models[name] = model_of(name)
        used = list(study.variables)
        if len(names) > 1 and name != "frame" and random.random() < 0.5:
            used = random.sample(used, random.randint(1, len(used)))
            parents = [p for each in used for p in study.variables[each].get("when", {})]
            used = study.simulators[name]["inputs"] = list(dict.fromkeys(used + parents))
        else:
            model["inputs"] |= {each: {"range": [0.0, 10.0]} for each in study.uncertain}
        for each in used:
            model["inputs"] |= axes_of(each, study.variables[each])


def chains(study, random):
    links = [("frame", "mesh", 1.0), ("flow", "frame", 0.3)]
    for name, need, chance in links:
        if {name, need} <= study.models.keys() and random.random() < chance:
            study.simulators[name]["needs"] = [need]
            study.models[name]["needs"][need] = OUTPUTS[need][0]
            study.models[name]["inputs"][OUTPUTS[need][0]] = {"range": [1.0, 6.0]}
            study.models[need]["is_needed"] = True


def cases(study, random):
    if random.random() > 0.3:
        return
    heats = {"cold": -40, "hot": 125, "mild": 20.5, "warm": 60}
    study.cases = {name: {"heat": heats[name]} for name in list(heats)[: random.choice([2, 2, 4])]}
    chosen = random.choice(list(study.models))
    study.simulators[chosen]["cases"] = study.cases
    for name, model in study.models.items():
        if name == chosen or any(study.models[need]["has_cases"] for need in model["needs"]):
            model["has_cases"] = True
            model["inputs"]["heat"] = {"range": [-100.0, 200.0]}


def outputs(study, random):
    for name, model in study.models.items():
        for at, output in enumerate(OUTPUTS[name]):
            size = random.choice([0, 0, 0, 3]) if at else 0
            entries = [
                [
                    (each, round(random.uniform(0.2, 2), 2), round(random.uniform(-0.2, 1.2), 2))
                    for each in model["inputs"]
                ]
                for _ in range(size or 1)
            ]
            is_passed_on = at == 0 and model["is_needed"]
            scale = 1.0 if is_passed_on else random.choice([1.0, 1.0, 1.0, -1.0, 250.0, 1e-6, 1e9])
            is_exact = at > 0 and not model["needs"] and random.random() < 0.25
            shape = {"size": size, "entries": entries, "scale": scale}
            model["outputs"][output] = shape | {"exact": is_exact, "hole": None}
        study.simulators[name]["outputs"] = [
            f"{output}[{each['size']}]" if each["size"] else output
            for output, each in model["outputs"].items()
        ]


def fidelities(study, random):
    levels = random.choice([[8, 32], [8, 32, 128], ["coarse", "fine"]])
    for name, model in study.models.items():
        is_inherited = any(len(study.models[need]["biases"]) > 1 for need in model["needs"])
        if not is_inherited and random.random() < 0.5:
            continue
        bias = random.choice([0.0, 0.02, 0.3, -0.3])
        model["fidelities"] = levels
        model["biases"] = [bias / (1 + level) for level in range(len(levels) - 1)] + [0.0]
        if not is_inherited or random.random() < 0.5:
            study.simulators[name]["fidelities"] = levels
            if not (model["is_needed"] or model["needs"]) and random.random() < 0.3:
                model["progressive"] = study.simulators[name]["progressive"] = True


def costs(study, random):
    if random.random() < 0.75:
        for simulator in study.simulators.values():
            full, ratio = random.choice([0.2, 1.0, 1.0]), random.choice([0.03, 0.2, 0.5])
            levels = reversed(range(len(simulator.get("fidelities", [None]))))
            simulator["costs"] = [round(full * ratio**level, 6) for level in levels]


def noise(study, random):
    kinds = (
        ["none"] * 11 + ["declared"] * 3 + ["false", "one path", "tiny", "undeclared", "undeclared"]
    )
    kind, name = random.choice(kinds), random.choice(list(study.models))
    model = study.models[name]
    if kind == "false":
        for simulator in study.simulators.values():
            simulator["noisy"] = False
    elif kind != "none":
        model["deviation"] = 1e-12 if kind == "tiny" else random.choice([0.02, 0.2])
        model["seeded"] = kind == "one path" or (kind != "tiny" and random.random() < 0.6)
        if kind in ("declared", "one path"):
            study.simulators[name]["noisy"] = kind == "declared"


def region(model, random):
    """Where one input is large, at all levels or at one."""
    levels = list(range(len(model["fidelities"])))
    levels = random.choice([levels, levels, levels[-1:], levels[:1]])
    if model["progressive"]:  # it cannot get past a level at which it fails
        levels = list(range(levels[0], len(model["fidelities"])))
    inputs = [name for name in model["inputs"] if name not in model["needs"].values()]
    return {"input": random.choice(inputs), "above": random.choice([0.6, 0.8]), "levels": levels}


def failures(study, random):
    for name, model in study.models.items():
        if random.random() < 0.25:
            model["crash"] = region(model, random)
            study.simulators[name]["retries"] = random.choice([0, 0, 1])
        if random.random() < 0.15:
            model["outputs"][OUTPUTS[name][-1]]["hole"] = region(model, random)
            model["stand_in"] = random.choice(["nan", "inf", "1e30", "absent"])


def scheduling(study, random):
    for simulator in study.simulators.values() if study.workers else ():
        if random.random() < 0.15:
            simulator["max_parallel"] = random.choice([1, 2])
        if "costs" in simulator and random.random() < 0.1:
            simulator["timeout"] = 1.6 * simulator["costs"][-1]


def outage(study, random):
    """A licence server is down for some calls."""
    if random.random() < 0.06:
        first = random.randint(2, 12)
        random.choice(list(study.models.values()))["outage"] = [
            first,
            first + random.randint(1, 12),
        ]


def rounding(study, random):
    """Number formats, which take effect where a command is given the variable."""
    for name, variable in study.variables.items():
        is_real = "bounds" in variable and not variable.keys() & {"type", "step"}
        if is_real and random.random() < 0.3:
            forms = [".1e", ".3g"] if "scale" in variable else [".1f", "8.3f", ".2g"]
            study.formats[name] = random.choice(forms)


def shapes(study):
    """The names of the outputs that are one number, and of the vectors."""
    found = truth.usual_outputs(study, study.anchor)
    sizes = {n: each["size"] for m in study.models.values() for n, each in m["outputs"].items()}
    sizes |= {name: each.kind in ("relative", "scaled") for name, each in study.derived.items()}
    known = [name for name in sizes if None not in truth.members(study, name, found)]
    return [name for name in known if not sizes[name]], [name for name in known if sizes[name]]


def numeric_variables(study):
    """Those that a formula may use."""
    return [
        name
        for name, variable in study.variables.items()
        if not variable.keys() & {"choices", "when", "size"}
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


def allowed_methods(study):
    """Those that docs/choosing.md allows, with the default more than once."""
    if study.uncertain:
        return ["auto", "chance"]
    if study.declares_noise:
        return ["auto"]
    methods = ["auto", "auto", "auto", "mads"]
    if len(study.signs) > 1:
        return methods
    if HAS_NOMAD and study.seed % 3 == 0:  # its process is slow to start
        methods.append("nomad")
    is_continuous = not any(
        each.keys() & {"type", "step", "choices", "values"} for each in study.variables.values()
    )
    is_composite = any(has_cases(study, name) for name in study.signs) or (
        study.derived and (study.cases or len(study.models) > 1)
    )
    if is_continuous and not is_composite:
        methods += ["trust-region"] * 3
    return methods


def method(study, random):
    name = "sweep" if random.random() < 0.1 else random.choice(allowed_methods(study))
    options = {}
    if name == "sweep":
        options = {"design": random.choice(["lhs", "sobol"]), "samples": random.randint(3, 10)}
        if not study.uncertain and random.random() < 0.3:
            options = {"design": "grid", "levels": 2}
        if random.random() < 0.3:
            study.table["objective"] = {}
    elif name == "chance":
        options = {"verify": random.choice([0, 5])}
    elif name in ("auto", "mads") and len(study.signs) == 1 and random.random() < 0.2:
        options = {"restart": False}
    study.table["method"] = {"name": name, **options}
    policy = random.choice(["adaptive"] * 4 + ["hierarchical", "off"])
    study.table["interruption"] = {"policy": policy}


def switched_off_rules(study, random):
    if study.method == "auto" and random.random() < 0.2:
        study.table["method"]["without"] = random.sample(rules.NAMES, 4)


def budget(study, random):
    points = random.choice([1, 3, 6, 10, 10, 15, 20])
    if study.declares_noise:
        points *= 3
    if study.uncertain:
        points = 10
    calls = {name: len(study.cases_of(name)) for name in study.models}
    most = 150 if study.workers else 40
    limits = {"evaluations": max(min(points * sum(calls.values()), most), 1)}
    if study.table["method"].get("verify"):
        limits = {"evaluations": 14 * sum(calls.values())}
    elif "costs" in study.simulators["frame"] and random.random() < 0.4:
        full = sum(count * study.simulators[name]["costs"][-1] for name, count in calls.items())
        limits = {"cost": round(0.7 * points * full, 3), "evaluations": most}
    elif study.workers and random.random() < 0.3:
        limits["time"] = 2.0 * points
    if len(study.signs) == 1 and random.random() < 0.08:
        limits["target"] = truth.usual_outputs(study, study.anchor)[next(iter(study.signs))]
    study.table["budget"] = limits


def longer_searches(study, random):
    """Cases go dormant on a front, and a noisy search restarts, only in runs of some length."""
    has_choice = any("choices" in each for each in study.variables.values())
    if study.workers and not study.uncertain and random.random() < 0.5:
        if study.declares_noise and has_choice:
            study.table["budget"] = {"evaluations": 200}
        elif study.cases and len(study.signs) > 1:
            study.table["budget"] = {"evaluations": 15 * len(study.cases)}


def warm_start(study, random):
    if study.method != "sweep" and random.random() < 0.12:
        study.warm_start = random.choice(["table", "flattering table", "run"])


def interfaces(study, random):
    """Whether each simulator is a function or a command, and how a command is told and answers."""
    for name, model in study.models.items():
        model["uses_files"] = not study.workers
        if study.workers or random.random() < 0.35:
            study.simulators[name]["function"] = f"{name}.py:simulate"
        else:
            command_inputs(study, name, random)
            command_answer(study, name, random)


def command_inputs(study, name, random):
    model, simulator = study.models[name], study.simulators[name]
    names = list(dict.fromkeys(each.partition("[")[0] for each in model["inputs"]))
    words = ["seed={seed}", "load=1.0"]
    if len(model["fidelities"]) > 1 and not model["progressive"]:
        words.append("fidelity={fidelity}")
    style = random.choice(["arguments", "deck", "input"])
    if style == "input" and "inputs" not in simulator:
        order = [entry for n, each in study.variables.items() for entry in axes_of(n, each)]
        words += ["input={input}", "order=" + " ".join([*order, *study.uncertain])]
        names = [each for each in names if each not in study.variables | study.uncertain]
    for each in names:
        form = f":{study.formats[each]}" if each in study.formats else ""
        words.append(f"{each}={{{each}{form}}}")
    if style == "deck":
        study.decks[f"{name}.inp"] = "".join(f"{word}\n" for word in words)
        simulator["templates"], words = [f"{name}.inp"], [f"deck={name}.inp"]
    simulator["command"] = ["{python}", "-S", f"{name}.py", *words]


def command_answer(study, name, random):
    model, simulator = study.models[name], study.simulators[name]
    forms = ["json"] if model["stand_in"] == "absent" else ["json", "row"]
    if not model["progressive"]:
        forms.append("pattern")
        if not any(each["size"] for each in model["outputs"].values()):
            forms += ["pairs"] if model["stand_in"] == "absent" else ["pairs", "column"]
    model["answer"] = random.choice(forms)
    if model["answer"] == "pattern":
        simulator["read"] = {
            output: {"file": "job.dat", "pattern": rf"^result {output} (\S+)"}
            for output in model["outputs"]
        }
    elif model["answer"] == "column":
        simulator["read"] = {each: {"file": "table.csv", "column": each} for each in OUTPUTS[name]}
    model["crashes_by"] = random.choice(["exit", "signal", "silence"])


def failure_signs(study, random):
    """A solver that diverges and exits with 0, or that asks to be tried later."""
    for name, model in study.models.items():
        simulator = study.simulators[name]
        if "command" not in simulator or model["progressive"]:
            continue
        if random.random() < 0.4:
            model["crashes_by"] = "diverging"
            signs = [("failed_if", "^FATAL"), ("failed_unless", "converged")]
            key, pattern = random.choice(signs)
            simulator[key] = {"pattern": pattern}
        if random.random() < 0.05:
            model["busy_every"], simulator["retry_exit_codes"] = 15, [solver.TRY_LATER]


FEATURES = [
    *(backend, variables, conditions, starts, uncertainty),
    *(simulators, chains, cases, outputs, fidelities, costs, noise, failures),
    *(scheduling, outage, rounding),
    *(anchor, derived_outputs, objectives, constraints, expressions),
    *(method, switched_off_rules, budget, longer_searches, warm_start, interfaces, failure_signs),
]
