"""What the simulators compute, and how they go wrong."""

from mixed_studies.features.space import axes_of

OUTPUTS = {"mesh": ["volume", "skew"], "frame": ["mass", "stress", "sag"], "flow": ["drag", "lift"]}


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
        "restarts": None,  # their habit
        "state": f"{name}.state",  # the file that a restart begins with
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
            model["outputs"][output] = shape | {"exact": is_exact, "hole": None, "curve": False}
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


def outage(study, random):
    """A licence server is down for some calls."""
    if random.random() < 0.06:
        first = random.randint(2, 12)
        random.choice(list(study.models.values()))["outage"] = [
            first,
            first + random.randint(1, 12),
        ]


def restarts(study, random):
    """Some follow their designs, and some would lead a search astray."""
    for name, model in study.models.items() if random.random() < 0.25 else ():
        if model["progressive"] or (name != "frame" and random.random() < 0.5):
            continue
        habits = ["exact", "close", "close", "leaning", "leaning", "flattering", "idle", "crashing"]
        model["restarts"] = random.choice(habits + ["surviving"] * 8 * bool(model["crash"]))
        simulator = study.simulators[name]
        simulator["restart_files"] = [model["state"]]
        if "costs" in simulator and random.random() < 0.85:
            simulator["restart_cost"] = round(0.15 * simulator["costs"][-1], 6)
