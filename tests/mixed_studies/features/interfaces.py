"""How each simulator is called, and how it answers."""

from mixed_studies import fmus, solver
from mixed_studies.features.simulators import OUTPUTS
from mixed_studies.features.space import axes_of


def interfaces(study, random):
    """Whether each simulator is a function or a command, and how a command is told and answers."""
    for name, model in study.models.items():
        model["uses_files"] = not study.workers
        if study.workers or random.random() < 0.35:
            study.simulators[name]["function"] = f"{name}.py:simulate"
        else:
            command_inputs(study, name, random)
            command_answer(study, name, random)


def fmu(study, random):
    """In the place of a function or a command that has no vectors."""
    for name, model in study.models.items() if fmus.CAN_BUILD and not study.workers else ():
        has_vector = any(each["size"] and not each["curve"] for each in model["outputs"].values())
        if has_vector or model["progressive"] or model["restarts"] or random.random() > 0.4:
            continue
        model["crashes_by"] = random.choice(["exit", "signal"])
        as_fmu(study, name)


def as_fmu(study, name):
    model, simulator = study.models[name], study.simulators[name]
    for key in ("function", "command", "templates", "read"):
        simulator.pop(key, None)
    study.decks.pop(f"{name}.inp", None)
    model["answer"], model["stand_in"] = "fmu", model["stand_in"].replace("absent", "nan")
    simulator |= {"fmu": f"{name}.fmu", "parameters": {"seed": "{seed}"}}
    if len(model["fidelities"]) > 1:
        simulator["parameters"]["fidelity"] = "{fidelity}"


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
    has_curve = any(each["curve"] for each in model["outputs"].values())
    model["answer"] = "pattern" if has_curve else random.choice(forms)
    if model["answer"] == "pattern":
        simulator["read"] = {
            output: {"file": "job.dat", "pattern": rf"^result {output} (\S+)"}
            for output in model["outputs"]
        }
        if has_curve:
            curve = {"file": "curve.csv", "column": solver.TRACE, "against": "time"}
            simulator["read"][solver.TRACE] = curve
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
