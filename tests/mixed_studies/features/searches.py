"""The method, its budget, and where the evaluations run."""

import importlib.util

from mfray.methods.search import rules
from mixed_studies import truth
from mixed_studies.features.goals import has_cases

HAS_NOMAD = importlib.util.find_spec("PyNomad") is not None


def backend(study, random):
    if random.random() < 0.65:
        study.workers = random.choice([1, 1, 2, 3, 4, 8])
        if random.random() < 0.15:
            study.stop_after = random.randint(1, 15)
    study.table["keep_folders"] = random.choice(["best", "best", "all", "none"])


def scheduling(study, random):
    for simulator in study.simulators.values() if study.workers else ():
        if random.random() < 0.15:
            simulator["max_parallel"] = random.choice([1, 2])
        if "costs" in simulator and random.random() < 0.1:
            simulator["timeout"] = 1.6 * simulator["costs"][-1]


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
        (study.derived or study.measured) and (study.cases or len(study.models) > 1)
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
        if random.random() < 0.3 and not study.measured:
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
    """Cases go dormant on a front, and a noisy search restarts, only in runs of some length.

    So do a fit's standard errors appear, and restarts stop standing in.
    """
    has_choice = any("choices" in each for each in study.variables.values())
    if study.workers and not study.uncertain and random.random() < 0.5:
        if study.declares_noise and has_choice:
            study.table["budget"] = {"evaluations": 200}
        elif study.cases and len(study.signs) > 1:
            study.table["budget"] = {"evaluations": 15 * len(study.cases)}
        elif len(study.signs) == 1 and not study.keys.isdisjoint({"fit", "restart_files"}):
            calls = sum(len(study.cases_of(name)) for name in study.models)
            study.table["budget"] = {"evaluations": min(25 * calls, 100)}


def warm_start(study, random):
    if study.method != "sweep" and random.random() < 0.12:
        study.warm_start = random.choice(["table", "flattering table", "run"])


def queues(study, random):
    """Off the simulated clock, each job is a process under the mock scheduler, so few can run."""
    if random.random() > (0.25 if study.workers else 0.05 * (not study.uncertain)):
        return
    scheduler = random.choice(["slurm", "sge", "pbs", "lsf"])
    queue = {"scheduler": scheduler, "max_jobs": random.choice([1, 2, 3, 6]), "poll": 0.2}
    study.table["queues"] = {"big": queue}
    for name, simulator in study.simulators.items():
        cheap = len(simulator.get("fidelities", [None])) - 1
        if cheap and not study.models[name]["progressive"] and random.random() < 0.7:
            simulator["resources"] = [{}] * cheap + [{"queue": "big"}]
        elif name == "frame" or random.random() < 0.5:
            simulator["resources"] = {"queue": "big"}
    if not study.workers:
        study.table["budget"] = {"evaluations": 5}
        return
    study.preempted = random.choice([0.0, 0.2])
    if random.random() < 0.6:
        study.stop_after, study.detaches = random.randint(1, 15), True
