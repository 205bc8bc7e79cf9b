"""The checks of the mixed studies can fail: each finds a fault that is planted for it."""

import copy
import dataclasses

import pytest

from mfray.engine.history import History
from mixed_studies import checks, features, running, truth
from mixed_studies.checks import Fault
from mixed_studies.study import MixedStudy

pytestmark = pytest.mark.clock


def bar(objective=None, deviation=0.0):
    """One variable and two cases. The stress in the hot case limits how light it gets."""
    study = MixedStudy(1, cases={"cold": {"heat": 0.0}, "hot": {"heat": 1.0}}, workers=2)
    terms = {"mass": [("t", 1.0, 0.0)], "stress": [("t", 1.0, 1.0), ("heat", 0.5, 0.0)]}
    shape = {"size": 0, "scale": 1.0, "exact": False, "hole": None}
    study.models["frame"] = features.model_of("frame") | {
        "inputs": {"t": {"range": [0.0, 1.0]}, "heat": {"range": [0.0, 1.0]}},
        "outputs": {name: shape | {"entries": [each]} for name, each in terms.items()},
        "has_cases": True,
        "deviation": deviation,
    }
    simulator = {"function": "frame.py:simulate", "outputs": [*terms], "cases": study.cases}
    study.table = {
        "seed": 1,
        "variables": {"t": {"bounds": [0.0, 1.0], "start": 0.9}},
        "objective": objective or {"minimize": ["mass"]},
        "constraints": {"stress": {"max": 2.75}},
        "simulators": {"frame": simulator | {"noisy": deviation > 0}},
        "method": {"name": "auto"},
        "budget": {"evaluations": 160 if deviation else 24},
    }
    return study


def launched(study, folder):
    return running.first_launch(study, folder, running.Commands(folder, on_ray=False))


def answer_at(study, launch, t):
    """Another answer, whose outputs and margin are true."""
    outputs = truth.usual_outputs(study, {"t": t})
    launch.result |= {"x": {"t": t}, "outputs": outputs, "objective": outputs["mass"]}
    launch.result["constraints"]["stress"]["margin"] = 2.75 - outputs["stress@hot"]


def another_output(study, launch):
    launch.result["outputs"]["stress@cold"] *= 1.0001


def violation_in_one_case(study, launch):
    answer_at(study, launch, 0.4)


def worse_answer(study, launch):
    answer_at(study, launch, 1.0)


def answer_outside(study, launch):
    answer_at(study, launch, 1.5)


def wrong_margin(study, launch):
    launch.result["constraints"]["stress"]["margin"] += 0.5


def no_success(study, launch):
    launch.result["success"], launch.exit_code = False, 1


def other_status(study, launch):
    launch.status["points"] += 1


def missing_row(study, launch):
    del launch.rows[0]


def rounded_input(study, launch):
    launch.rows[0]["x.t"] += 1e-6


def second_payment(study, launch):
    launch.rows[1] = launch.rows[0] | {"evaluation": launch.rows[1]["evaluation"]}
    launch.result["cost"] = sum(row["cost"] for row in launch.rows)
    launch.result["simulators"] = {"frame": [{"cost": launch.result["cost"]}]}


def smaller_budget(study, launch):
    study.table["budget"]["evaluations"] = 10


def draft(study, launch):
    (launch.folder / "result.draft").touch()


PLANTED = {
    another_output: "a verified output is untrue",
    violation_in_one_case: "a success violates a constraint",
    worse_answer: "beats the answer",
    answer_outside: "outside its bounds",
    wrong_margin: "a margin is untrue",
    no_success: "but no success",
    other_status: "status differs",
    missing_row: "do not add up",
    rounded_input: "not what the simulator answered",
    second_payment: "paid for twice",
    smaller_budget: "too much evaluations",
    draft: "left behind",
}


def test_each_planted_fault_is_found(tmp_path):
    study = bar()
    launch = launched(study, tmp_path)
    checks.check(study, launch)
    for plant, kind in PLANTED.items():
        planted = copy.deepcopy((study, launch))
        plant(*planted)
        with pytest.raises(Fault, match=kind):
            checks.check(*planted)


def test_a_dominated_design_on_a_front_is_found(tmp_path):
    study = bar({"minimize": ["mass"], "maximize": ["stress"]})
    launch = launched(study, tmp_path)
    checks.check(study, launch)
    dominated = {"x": {"t": 1.0}, "outputs": truth.usual_outputs(study, {"t": 1.0})}
    launch.result["front"].append(dominated)
    with pytest.raises(Fault, match="a dominated design"):
        checks.check(study, launch)


def test_a_lucky_mean_is_found(tmp_path):
    study = bar(deviation=0.02)
    launch = launched(study, tmp_path)
    checks.check(study, launch)
    assert launch.result["success"]
    lucky = dataclasses.replace(launch, result=launch.result | {"x": {"t": 0.3}})
    with pytest.raises(Fault, match="a mean is untrue"):
        checks.check(study, lucky)
    study.constraints["stress"]["max"] = 2.6
    with pytest.raises(Fault, match="a true mean violates its limit"):
        checks.check(study, launch)


def test_an_engine_that_forgets_its_constraints_is_found(tmp_path, monkeypatch):
    monkeypatch.setattr("mfray.problem.problem.Problem.violation", lambda *_: 0.0)
    study = bar()
    study.table["method"] = {"name": "sweep", "samples": 10}
    with pytest.raises(Fault, match="a success violates a constraint"):
        checks.check(study, launched(study, tmp_path))


def test_a_traceback_is_found(tmp_path, monkeypatch):
    monkeypatch.setattr(History, "assess", lambda *_: {}["planted"])
    with pytest.raises(Fault, match="a traceback in mfray/"):
        launched(bar(), tmp_path)


def test_a_seed_gives_one_study_and_seeds_give_each_kind():
    assert features.draw(7) == features.draw(7)
    studies = [features.draw(seed) for seed in range(300)]
    methods = {"auto", "mads", "trust-region", "chance", "sweep"}
    assert {study.method for study in studies} >= methods
    keys = {key for study in studies for each in study.simulators.values() for key in each}
    assert keys >= {"needs", "inputs", "cases", "progressive", "noisy", "templates", "read"}
