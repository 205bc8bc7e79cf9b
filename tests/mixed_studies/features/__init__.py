"""From a seed to a study. Each feature adds to what those before it have drawn."""

from random import Random

from mixed_studies.features import calibration, goals, interfaces, searches, simulators, space
from mixed_studies.study import MixedStudy

FEATURES = [
    *(searches.backend, space.variables, space.periodic, space.conditions),
    *(space.starts, space.uncertainty),
    *(simulators.simulators, simulators.chains, simulators.cases, simulators.outputs),
    *(simulators.fidelities, calibration.trace, simulators.costs, simulators.noise),
    *(simulators.failures, simulators.outage, simulators.restarts),
    *(searches.scheduling, space.rounding),
    *(goals.anchor, goals.derived_outputs, goals.objectives, calibration.measurements),
    *(goals.constraints, goals.expressions),
    *(searches.method, searches.switched_off_rules, searches.budget, searches.longer_searches),
    *(searches.warm_start, searches.queues),
    *(interfaces.interfaces, interfaces.fmu, interfaces.failure_signs),
]


def draw(seed):
    study = MixedStudy(seed, {"seed": seed, "variables": {}, "objective": {}, "constraints": {}})
    for feature in FEATURES:
        feature(study, Random(f"{seed} {feature.__name__}"))
    return study
