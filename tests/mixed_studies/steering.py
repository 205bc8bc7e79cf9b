"""What changes at a resume. Each change edits the study, and returns the flags that say so."""

import copy
import math
from random import Random

import tomli_w

from mixed_studies.features import calibration, goals, searches


def steered(study, evaluations):
    """The study after a few changes or none, and the flags of its resume."""
    study, flags = copy.deepcopy(study), []
    study.was_stopped, study.stop_after = bool(study.stop_after), 0
    study.detaches, study.resumed_after = False, evaluations
    for change, chance in CHANGES:
        random = Random(f"{study.seed} {change.__name__}")
        if random.random() < chance:
            flags += change(study, random, evaluations)
    return study, flags


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {as_toml(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(as_toml, value)) + "]"
    return tomli_w.dumps({"value": value}).partition("=")[2].strip()


def setting(study, key, value):
    *tables, last = key.split(".")
    table = study.table
    for each in tables:
        table = table[each]
    table[last] = value
    return ["--set", f"{key}={as_toml(value)}"]


def limit(study, random, _):
    on_outputs = [name for name in study.constraints if name not in study.expressions]
    if on_outputs and random.random() < 0.25:
        del study.constraints[name := random.choice(on_outputs)]
        return ["--set", f"constraints.{name}={{}}"]
    numbers, vectors = goals.shapes(study)
    limited = {name.partition("@")[0] for name in on_outputs}
    name = random.choice(on_outputs * 3 + [n for n in numbers + vectors if n not in limited])
    return setting(study, f"constraints.{name}", goals.drawn_constraint(study, random, name))


def bounds(study, random, _):
    if not (names := [name for name, each in study.variables.items() if "bounds" in each]):
        return []
    variable = study.variables[name := random.choice(names)]
    low, high = variable["bounds"]
    if variable.get("periodic"):
        return sector_or_turn(study, name, random)
    if variable.get("type") == "integer":
        choices = [[low + 2, high], [low, low + 2], [low, high + 3]]
    elif "scale" in variable:
        choices = [[low * 100, high], [low, high / 100], [low / 10, high]]
    else:  # with steps, the grid may move
        part = round(0.42 * (high - low), 1)
        choices = [[low + part, high], [low, high - part], [low - part, high + part]]
    chosen = random.choice([each for each in choices if each != variable["bounds"]])
    flags = setting(study, f"variables.{name}.bounds", chosen)
    if chosen[1] == math.inf:
        flags += setting(study, f"variables.{name}.start", chosen[0] + 7)
    return flags


def sector_or_turn(study, name, random):
    """A part of the period, or the same period from another place."""
    low, high = study.variables[name]["bounds"]
    half = type(low)((high - low) / 2)
    if random.random() < 0.5:
        return setting(study, f"variables.{name}.bounds", [low - half, high - half])
    flags = setting(study, f"variables.{name}.bounds", [low, low + half])
    return flags + setting(study, f"variables.{name}.periodic", False)


def choices(study, random, _):
    if "alloy" in study.variables:
        kept = random.choice([["steel", "tin"], ["brass"], ["tin", "spare", "brass", "steel"]])
        return setting(study, "variables.alloy.choices", kept)
    if "gauge" in study.variables:
        return setting(study, "variables.gauge.values", random.choice([[2.2, 3.3], [1.0, 10.0]]))
    if "joint" in study.variables:
        return setting(study, "variables.joint.choices", ["bolt", "glue"])
    return []


def objective(study, random, _):
    is_single = study.uncertain or "target" in study.table["budget"] or random.random() < 0.7
    drawn = goals.drawn_objective(study, random, 1 if is_single else 2)
    if study.measured:
        drawn = {"minimize": ["misfit"]} if is_single else calibration.with_misfit(study, random)
    flags = setting(study, "objective", drawn)
    has_options = len(study.table["method"]) > 1
    if has_options or study.method not in searches.allowed_methods(study):
        flags += setting(study, "method", {"name": "auto"})
    return flags


def measurements(study, random, evaluations):
    """Another sigma, a corrected value, one less, or one at a new time."""
    if not study.measured:
        return []
    key = next(iter(study.measured))
    measured, table = study.measured[key], study.table["fit"][key]
    position = random.choice(list(measured))
    unmeasured = [at for at in range(calibration.SIZE) if at not in measured]
    change = random.choice(["sigma", "corrected", "removed", "added"])
    if change == "sigma" and "sigma" in table:
        table["sigma"] *= 3
    elif change == "removed":
        del measured[position]
    elif change == "added" and unmeasured:
        measured[unmeasured[0]] = calibration.measured_at(study, key, unmeasured[0], random)
        study.measured[key] = dict(sorted(measured.items()))
        if calibration.is_curve(study):
            study.current_from = evaluations + 1
    else:
        measured[position] *= 1.02
    calibration.write_down(study, key)
    if "file" in table and change != "sigma":
        return []  # a resume reads it again
    return ["--set", f'fit."{key}"={as_toml(table)}']


def method(study, random, _):
    if not study.signs:
        return []
    return setting(study, "method", {"name": random.choice(searches.allowed_methods(study))})


def policy(study, random, _):
    return setting(study, "interruption.policy", random.choice(["adaptive", "hierarchical", "off"]))


def budget(study, random, _):
    limits = dict(study.table["budget"])
    limits.pop("target", None)
    factor = random.choice([1.2, 1.5, 2])
    return setting(study, "budget", {key: math.ceil(factor * each) for key, each in limits.items()})


def workers(study, random, _):
    if study.workers:
        study.workers = random.choice([1, 2, 5])
    return []


def edit(study, random, evaluations):
    """A comment, or another load in a simulator's file, its deck or its command."""
    name = random.choice(list(study.models))
    model, simulator, deck = study.models[name], study.simulators[name], f"{name}.inp"
    study.edits, study.edited_after = study.edits + 1, evaluations
    if random.random() < 0.35:
        study.has_edited_code = random.random() < 0.5
        if study.has_edited_code:
            model["remark"] = "checked"
        if any(each["deviation"] and not each["seeded"] for each in study.models.values()):
            study.paid_from = evaluations + 1  # noise not yet found looks like the edit's doing
        if deck in study.decks:
            study.decks[deck] += "checked\n" if study.has_edited_code else "# checked\n"
        return []
    study.current_from = evaluations + 1
    if "command" not in simulator or random.random() < 0.3:
        model["load"] = 1.25
        return []
    model["outer_load"] = 1.25
    if deck in study.decks:
        study.decks[deck] = study.decks[deck].replace("load=1.0", "load=1.25")
        return []
    command = [word.replace("load=1.0", "load=1.25") for word in simulator["command"]]
    return setting(study, f"simulators.{name}.command", command)


def retry_failed(study, random, _):
    study.retries_failed = True
    return ["--retry-failed"]


# Each with the share of the resumes that have it.
CHANGES = [
    (limit, 0.3),
    (bounds, 0.25),
    (choices, 0.25),
    (objective, 0.15),
    (measurements, 0.5),
    (method, 0.15),
    (policy, 0.1),
    (budget, 0.7),
    (workers, 0.2),
    (edit, 0.2),
    (retry_failed, 0.1),
]
