"""The variables and the uncertain inputs."""

import math

from mixed_studies import solver, truth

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
PERIODIC = [
    {"bounds": [0.0, 360.0]},
    {"bounds": [-180.0, 180.0]},
    {"bounds": [0.0, 360.0], "size": 2},
    {"bounds": [0.0, 360.0], "step": 15.0},
    {"type": "integer", "bounds": [0, 12]},
]


def variables(study, random):
    for name in ["width", "depth"][: random.choice([0, 1, 1, 1, 1, 2, 2, 2, 2, 2])]:
        study.variables[name] = {"bounds": random.choice([[1.0, 8.0], [-2.0, 3.0], [0.0, 1.0]])}
    least = 0 if study.variables else 2
    for name in random.sample(list(OTHER_VARIABLES), max(least, random.choice([0, 1, 1, 2, 3]))):
        study.variables[name] = dict(OTHER_VARIABLES[name])


def periodic(study, random):
    if random.random() < 0.2:
        study.variables["angle"] = random.choice(PERIODIC) | {"periodic": True}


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


def rounding(study, random):
    """Number formats, which take effect where a command is given the variable."""
    for name, variable in study.variables.items():
        is_real = "bounds" in variable and not variable.keys() & {"type", "step"}
        if is_real and random.random() < 0.3:
            forms = [".1e", ".3g"] if "scale" in variable else [".1f", "8.3f", ".2g"]
            study.formats[name] = random.choice(forms)


def axes_of(name, variable):
    """How a model reads each entry of a variable."""
    if "choices" in variable:
        axis = {"choices": [*variable["choices"], "spare"]}  # steering may add that one
    elif variable.get("periodic"):
        axis = {"period": variable["bounds"][1] - variable["bounds"][0]}
    elif "bounds" in variable:
        low, high = variable["bounds"]
        axis = {"range": [low, high if high < math.inf else low + 8], "log": "scale" in variable}
    else:
        axis = {"range": [1.0, 10.0]}
    axis["when"] = variable.get("when", {})
    return solver.flat({name: [axis] * variable["size"] if "size" in variable else axis})
