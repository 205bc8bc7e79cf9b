"""An output with an entry for each of some times, and measurements of it."""

import math

from mixed_studies import solver, truth
from mixed_studies.features import goals
from mixed_studies.solver import TRACE

SIZE = 16  # more than there can be parameters, even with a few left out


def trace(study, random):
    """A curve is read at the measured times. Else it is a vector that the study declares."""
    if study.uncertain or random.random() > 0.25:
        return
    name = random.choice(["frame", *study.models.keys() - {"mesh", "frame"}])
    model = study.models[name]
    entries = [
        [(each, random.uniform(0.2, 2), random.uniform(-0.5, 1.5)) for each in model["inputs"]]
        for _ in range(SIZE)
    ]
    is_curve = not model["progressive"] and random.random() < 0.65
    shape = {"size": SIZE, "entries": entries, "scale": random.choice([1.0, 1.0, -250.0, 1e-6])}
    model["outputs"][TRACE] = shape | {"exact": False, "hole": None, "curve": is_curve}
    study.simulators[name]["outputs"].append(TRACE if is_curve else f"{TRACE}[{SIZE}]")


def traced(study):
    """The simulator that has the trace, if any."""
    return next((name for name, model in study.models.items() if TRACE in model["outputs"]), None)


def is_curve(study):
    return study.models[traced(study)]["outputs"][TRACE]["curve"]


def measured_at(study, key, position, random):
    """At the anchor, with an error of one sigma."""
    value = truth.entries_of(truth.usual_outputs(study, study.anchor, whole=True)[key])[position]
    return value * (1 + random.gauss(0, 0.003))


def measurements(study, random):
    if not (name := traced(study)):
        return
    sigma = 0.01 * abs(study.models[name]["outputs"][TRACE]["scale"])
    weights = random.choice([{"sigma": sigma}, {"sigma": sigma}, {"relative": 0.003}, {}])
    losses = ["absolute", *["soft_l1", "huber", "cauchy", "arctan"] * bool(weights)]
    weights = weights | ({"loss": random.choice(losses)} if random.random() < 0.25 else {})
    cases = list(study.cases_of(name))
    fit = study.table["fit"] = {}
    for case in cases if is_curve(study) else cases[: random.choice([1, 2, 4])]:
        key = truth.in_case(TRACE, case)
        positions = sorted(random.sample(range(SIZE), SIZE - random.randint(0, 3)))
        study.measured[key] = {at: measured_at(study, key, at, random) for at in positions}
        fit[key] = weights | ({"file": f"{key}.csv"} if random.random() < 0.5 else {})
        write_down(study, key)
    if weights.keys() & {"sigma", "relative"} and random.random() < 0.3:
        key = truth.in_case("mass", next(iter(study.cases_of("frame"))))
        study.measured[key] = {0: measured_at(study, key, 0, random)}
        fit[key] = {"values": [study.measured[key][0]], "relative": 0.003}
    study.table["objective"] = {} if random.random() < 0.85 else with_misfit(study, random)


def with_misfit(study, random):
    """An objective that trades the fit against an output."""
    objective = goals.drawn_objective(study, random, 1)
    return objective | {"minimize": [*objective.get("minimize", []), "misfit"]}


def write_down(study, key):
    """The measurements of a trace, in its table or its file. A vector has gaps for the others."""
    measured, table = study.measured[key], study.table["fit"][key]
    positions = list(measured) if is_curve(study) else range(SIZE)
    times = [solver.TIME_STEP * at for at in positions]
    values = [measured.get(at, math.nan) for at in positions]
    if "file" in table:
        lines = [f"{time!r},{value!r}\n" for time, value in zip(times, values, strict=True)]
        study.decks[table["file"]] = "".join(["Time (s),Gauge\n", *lines])
        table |= {"column": "Gauge"} | ({"at": "Time"} if is_curve(study) else {})
    else:
        table |= {"values": values} | ({"at": times} if is_curve(study) else {})
