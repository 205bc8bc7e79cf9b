"""The simulator of every mixed study, as a function and as a command.

A model is a plain dict, from `model_of`. Little is imported, so that it starts quickly.
"""

import math
import os
import sys

TRY_LATER = 75
TRACE, TIME_STEP = "trace", 0.5  # the fitted output, and the time between its entries
# By habit, the share of the way from its donor's values that a restart goes.
SHARES = {"exact": 1, "close": 0.97, "leaning": 0.6, "flattering": 1, "idle": 0, "surviving": 0.97}


class Crash(Exception):
    pass


def flat(values):
    """The values with each vector's entries under names such as t[0]."""
    entries = {}
    for name, value in values.items():
        if isinstance(value, list):
            entries.update((f"{name}[{at}]", each) for at, each in enumerate(value))
        else:
            entries[name] = value
    return entries


def active(model, values):
    """The inputs that the model uses at this point. A command is also given the inactive ones."""
    values = flat(values)
    return {
        name: values[name]
        for name, axis in model["inputs"].items()
        if all(values.get(parent) in wanted for parent, wanted in axis.get("when", {}).items())
    }


def share(axis, value):
    """Where a value lies in its range, from 0 to 1."""
    if value is None:
        return 0.5
    if "choices" in axis:
        return (axis["choices"].index(value) + 0.5) / len(axis["choices"])
    if "period" in axis:  # least just before the bounds meet, so that steps cross them
        return 0.5 - 0.5 * math.cos(2 * math.pi * (value / axis["period"] % 1 + 0.05))
    low, high = axis["range"]
    if axis.get("log"):
        return math.log(value / low) / math.log(high / low)
    return (value - low) / (high - low)


def is_in(region, shares, level):
    return bool(region) and level in region["levels"] and shares[region["input"]] > region["above"]


def respond(model, inputs, level, stream):
    """The outputs at a level. `stream` seeds the noise, and with None there is none."""
    shares = {name: share(axis, inputs.get(name)) for name, axis in model["inputs"].items()}
    if is_in(model["crash"], shares, level):
        raise Crash
    outputs = {}
    for name, output in model["outputs"].items():
        entries = []
        for at, terms in enumerate(output["entries"]):
            value = 2.0 + sum(weight * (shares[n] - best) ** 2 for n, weight, best in terms)
            if not output["exact"]:
                value += model["biases"][level] * (1 + math.sin(3 * sum(shares.values()) + at))
                if model["deviation"] and stream is not None:
                    value += model["deviation"] * normal(f"{stream} {name} {at} {shares}")
            entries.append(value * output["scale"] * model["load"])
        if is_in(output["hole"], shares, level):
            entries = [None] * len(entries)
        outputs[name] = entries if output["size"] else entries[0]
    return outputs


def restarted(model, inputs, level, stream, donor):
    """The outputs of a run that begins with a donor's."""
    habit = model["restarts"]
    if habit == "crashing":
        raise Crash
    if habit == "surviving":  # where a run from scratch diverges
        model = model | {"crash": None}

    def leaning(true, earlier):
        if isinstance(true, list):
            return list(map(leaning, true, earlier))
        if true is None or earlier is None or habit == "exact":
            return true
        return (earlier + SHARES[habit] * (true - earlier)) * (0.95 if habit == "flattering" else 1)

    return {
        name: value if model["outputs"][name]["exact"] else leaning(value, donor[name])
        for name, value in respond(model, inputs, level, stream).items()
    }


def donor_of(model):
    """The outputs in the restart file, if it has been given one."""
    if not (model["restarts"] and os.path.exists(model["state"])):
        return None
    import json

    with open(model["state"]) as file:
        return json.load(file)


def normal(text):
    import random

    return random.Random(text).gauss(0, 1)


def calls_so_far(model):
    with open(model["calls"]) as file:
        return sum(1 for _ in file)


def recorded(model, values, level, seed):
    """The response, which is also written to the log of calls."""
    inputs, outputs, donor = active(model, values), None, donor_of(model)
    # The log's length differs from call to call, and yet a study repeats.
    stream = seed if model["seeded"] else f"call {calls_so_far(model)}"
    try:
        if model["outage"] and calls_so_far(model) in range(*model["outage"]):
            raise Crash
        if donor:
            outputs = restarted(model, inputs, level, stream, donor)
        else:
            outputs = respond(model, inputs, level, stream)
    finally:
        with open(model["calls"], "a") as file:
            print(repr((model["name"], level, inputs, outputs, donor)), file=file)
    if model["restarts"]:
        with open(model["state"], "w") as file:
            file.write(repr(outputs).replace("'", '"').replace("None", "null"))
    return outputs


def reports(model, values, fidelity, seed):
    """One answer, or one for each level if it is progressive."""
    if model["uses_files"]:
        for need, output in model["needs"].items():
            with open(f"{need}.left") as file:
                if float(file.read()) != values[output]:
                    raise RuntimeError(f"the file of {need} is another point's")
    levels = range(len(model["fidelities"]))
    if not model["progressive"]:
        levels = [model["fidelities"].index(fidelity)]
    for level in levels:
        outputs = recorded(model, values, level, seed)
        if model["uses_files"] and model["is_needed"]:
            with open(f"{model['name']}.left", "w") as file:
                file.write(repr(next(iter(outputs.values()))))
        yield {
            name: with_stand_in(value, model["stand_in"])
            for name, value in outputs.items()
            if value is not None or model["stand_in"] != "absent"
        }


def with_stand_in(value, stand_in):
    if isinstance(value, list):
        return [with_stand_in(each, stand_in) for each in value]
    if value is None:
        return float("nan" if stand_in == "absent" else stand_in)
    return value


def function(model, x, fidelity=None, seed=0, at=None):
    answers = reports(model, x, fidelity, seed)
    if model["progressive"]:
        return answers
    answer = next(answers)
    if TRACE in answer and model["outputs"][TRACE]["curve"]:
        answer[TRACE] = [answer[TRACE][round(time / TIME_STEP)] for time in at[TRACE]]
    return answer


def parsed(text):
    try:
        return float(text)
    except ValueError:
        return text


def read_inputs(words):
    """From NAME=VALUE words. `deck` names a file of more, and `input` one of values for `order`."""
    given = dict(word.split("=", 1) for word in words)
    if "deck" in given:
        with open(given.pop("deck")) as file:
            given.update(line.strip().split("=", 1) for line in file if "=" in line)
    if "input" in given:
        with open(given.pop("input")) as file:
            given.update(zip(given.pop("order").split(), file.read().split(), strict=True))
    lists = {name: [parsed(each) for each in text.split()] for name, text in given.items()}
    return {name: each if len(each) > 1 else each[0] for name, each in lists.items()}


def write_answer(form, outputs):
    entries = flat(outputs)
    if form == "json":
        text = repr(outputs).replace("'", '"').replace("nan", "NaN").replace("inf", "Infinity")
        print(text, flush=True)
    elif form in ("row", "fmu"):
        print(*entries.values(), flush=True)
    elif form == "pairs":
        print("\n".join(f"{name} = {value!r}" for name, value in entries.items()))
    elif form == "pattern":
        with open("curve.csv", "w") as file:
            print("time", TRACE, sep=",", file=file)
            for at, value in enumerate(outputs.get(TRACE, ())):
                print(TIME_STEP * at, value, sep=",", file=file)
        with open("job.dat", "a") as file:
            for name, value in entries.items():
                print("result", name.partition("[")[0], repr(value), file=file)
    else:
        with open("table.csv", "w") as file:
            print("step", *outputs, sep=",", file=file)
            print(1, *[0.0] * len(outputs), sep=",", file=file)
            print(2, *outputs.values(), sep=",", file=file)
            print("\nmode,frequency\n1,0.5", file=file)


def command(model):
    values = read_inputs(sys.argv[1:])
    model["load"] *= values.get("load", 1.0)
    if model["busy_every"] and calls_so_far(model) % model["busy_every"] == 1:
        with open(model["calls"], "a") as file:
            print(None, file=file)
        sys.exit(TRY_LATER)
    try:
        for outputs in reports(model, values, values.get("fidelity"), int(values["seed"])):
            if model["answer"] != "fmu":
                print("converged", flush=True)
            write_answer(model["answer"], outputs)
    except Crash:
        if model["crashes_by"] == "signal":
            os.kill(os.getpid(), 9)
        if model["crashes_by"] == "diverging":
            print("FATAL: the residual grows")
            sizes = {name: output["size"] for name, output in model["outputs"].items()}
            write_answer(model["answer"], {n: [0.0] * s if s else 0.0 for n, s in sizes.items()})
        sys.exit(1 if model["crashes_by"] == "exit" else 0)
