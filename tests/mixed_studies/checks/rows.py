"""Reading the rows of an export."""

from collections import defaultdict
from typing import NamedTuple

from mixed_studies import solver, truth


class Call(NamedTuple):
    """A line of the simulators' own log. `donor` has the outputs that a restart began with."""

    simulator: str
    level: int
    inputs: dict
    outputs: dict | None
    donor: dict | None


def is_repeat(row):
    """Whether it ran to check on the simulator: for noise, an edit or an outage."""
    return row["purpose"] in ("repeat", "noise")


def is_restarted(row):
    return bool(row.get("restarted_from"))


def label_first_runs_from_scratch(study, rows):
    """A check of a restart is recorded as a repeat, but is its design's own run."""
    restarted = {}
    for row in rows:
        model = study.models[row["simulator"]]
        key = row["simulator"], *chain_inputs_of(study, row)
        if is_restarted(row):
            restarted[key] = True
        elif row["fidelity"] == model["fidelities"][-1] and restarted.get(key):
            row["purpose"] = row["purpose"].replace("repeat", "check")
            restarted[key] = row["status"] in ("lost", "cancelled")


def level_of(study, row):
    return study.models[row["simulator"]]["fidelities"].index(row["fidelity"])


def inputs_of(study, row):
    """What the row's simulator was given of the point and the case, as a key."""
    values = {title[2:]: value for title, value in row.items() if title.startswith("x.")}
    return key_of(study, row["simulator"], values | study.cases.get(row.get("case"), {}))


def key_of(study, simulator, values):
    model = study.models[simulator]
    return tuple(values.get(n) for n in model["inputs"] if n not in model["needs"].values())


def as_exported(study, row, outputs):
    """A call's outputs, as this row should have them. One from before a time was added lacks it."""
    model, key = study.models[row["simulator"]], truth.in_case(solver.TRACE, row.get("case"))
    if solver.TRACE in outputs:
        trace = truth.at_measured_times(study, model, key, outputs[solver.TRACE])
        outputs = outputs | {solver.TRACE: trace}
    is_earlier = row["evaluation"] < study.current_from
    return {
        name: None if is_earlier and solver.TRACE in name and row[f"y.{name}"] is None else value
        for name, value in solver.flat(outputs).items()
    }


def has_outputs(study, row, outputs):
    return all(row[f"y.{n}"] == value for n, value in as_exported(study, row, outputs).items())


def calls_of(study, launch):
    """Each row that has an answer, with the calls that were given its inputs and answered."""
    calls = defaultdict(list)
    for call in launch.calls:
        if call.outputs is not None:
            key = key_of(study, call.simulator, call.inputs)
            calls[call.simulator, call.level, key].append(call)
    for row in launch.rows:
        if row["status"] == "ok":
            yield row, calls[row["simulator"], level_of(study, row), inputs_of(study, row)]


def output_entries(study, row):
    model = study.models[row["simulator"]]
    shapes = {n: [0] * each["size"] if each["size"] else 0 for n, each in model["outputs"].items()}
    return list(as_exported(study, row, shapes))


def lacks_values(study, row):
    """In this row, or in another report of the same call."""
    entries = output_entries(study, row)
    return row["has_gaps"] or any(row[f"y.{each}"] is None for each in entries)


def chain_of(study, simulator):
    """The simulator and all that it needs."""
    needs = study.models[simulator]["needs"]
    return [simulator, *(each for need in needs for each in chain_of(study, need))]


def chain_inputs_of(study, row):
    chain = chain_of(study, row["simulator"])
    return [inputs_of(study, row | {"simulator": each}) for each in chain]


def from_scratch(study, rows):
    """The keys of those that have answered at a last fidelity, without a donor."""
    return {
        (row["simulator"], *chain_inputs_of(study, row))
        for row in rows
        if row["status"] == "ok"
        and row["fidelity"] == study.models[row["simulator"]]["fidelities"][-1]
        and not is_restarted(row)
    }


def is_complete(study, x, keys):
    """Whether a design is among those, for each simulator and case."""
    row = {f"x.{name}": value for name, value in solver.flat(x).items()}
    return all(
        (name, *chain_inputs_of(study, row | {"simulator": name, "case": case})) in keys
        for name in study.models
        for case in study.cases_of(name)
    )


def design_of(study, row):
    x = {}
    for name, variable in study.variables.items():
        if "size" in variable:
            x[name] = [row[f"x.{name}[{at}]"] for at in range(variable["size"])]
        else:
            x[name] = row[f"x.{name}"]
    return {name: value for name, value in x.items() if None not in truth.entries_of(value)}


def common_seed(launch):
    """The seed of a study that is meant for one sample path."""
    seeds = [row["seed"] for row in launch.rows if not is_repeat(row)]
    return seeds[0] if seeds else None
