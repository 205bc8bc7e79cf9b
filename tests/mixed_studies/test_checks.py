"""The checks of the mixed studies can fail: each finds a fault that is planted for it."""

import copy
import dataclasses
from random import Random

import pytest

from mfray.engine.history import History
from mixed_studies import checks, features, files, fmus, running, truth
from mixed_studies.checks.faults import Fault
from mixed_studies.features import calibration, interfaces
from mixed_studies.features.simulators import model_of
from mixed_studies.study import MixedStudy

pytestmark = pytest.mark.clock


def bar(objective=None, deviation=0.0):
    """One variable and two cases. The stress in the hot case limits how light it gets."""
    study = MixedStudy(1, cases={"cold": {"heat": 0.0}, "hot": {"heat": 1.0}}, workers=2)
    terms = {"mass": [("t", 1.0, 0.0)], "stress": [("t", 1.0, 1.0), ("heat", 0.5, 0.0)]}
    shape = {"size": 0, "scale": 1.0, "exact": False, "hole": None, "curve": False}
    study.models["frame"] = model_of("frame") | {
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
    files.write_study(study, folder)
    commands = running.Commands(folder, on_ray=False)
    with commands.with_queue(study, "site"):
        return running.first_launch(study, folder, commands)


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


def assert_found(study, folder, faults):
    launch = launched(study, folder)
    checks.check(study, launch)
    for plant, kind in faults.items():
        planted = copy.deepcopy((study, launch))
        plant(*planted)
        with pytest.raises(Fault, match=kind):
            checks.check(*planted)


def test_each_planted_fault_is_found(tmp_path):
    assert_found(bar(), tmp_path, PLANTED)


def fitted_bar():
    study = bar()
    entries = [[("t", 1.0, -0.1 * at)] for at in range(calibration.SIZE)]
    outputs = study.models["frame"]["outputs"]
    outputs["trace"] = outputs["mass"] | {"size": len(entries), "entries": entries, "curve": True}
    study.simulators["frame"]["outputs"].append("trace")
    study.anchor, study.table["objective"], study.table["fit"] = {"t": 0.7}, {}, {}
    for key, positions in {"trace@cold": [1, 4, 9], "trace@hot": [0, 7]}.items():
        random = Random(key)
        study.measured[key] = {n: calibration.measured_at(study, key, n, random) for n in positions}
        study.table["fit"][key] = {"sigma": 0.01}
        calibration.write_down(study, key)
    return study


def other_measurement(study, launch):
    study.measured["trace@hot"][7] += 0.01


def other_parameter(study, launch):
    launch.result["calibration"]["parameters"]["t"]["value"] += 1e-9


def interval_beyond_a_bound(study, launch):
    launch.result["calibration"]["parameters"]["t"]["high"] = 1.1


def other_chi_square(study, launch):
    launch.result["calibration"]["outputs"]["trace@hot"]["chi_square"] *= 1.001


def smaller_error(study, launch):
    launch.result["calibration"]["parameters"]["t"]["error"] *= 0.8


def test_faults_of_a_calibration_are_found(tmp_path):
    faults = {
        other_measurement: "a verified output is untrue: .'misfit'",
        other_parameter: "a parameter is not the answer's",
        interval_beyond_a_bound: "an interval is misplaced",
        other_chi_square: "chi_square is untrue",
        smaller_error: "a standard error is untrue",
    }
    assert_found(fitted_bar(), tmp_path, faults)


def restarted_bar(habit):
    study = bar()
    study.models["frame"]["restarts"] = habit
    study.simulators["frame"] |= {"restart_files": ["state"], "costs": [1], "restart_cost": 0.1}
    return study


def first_restart(launch):
    return next(row for row in launch.rows if row["restarted_from"] and row["status"] == "ok")


def donor_of_another_case(study, launch):
    row = first_restart(launch)
    row["restarted_from"] = next(r["evaluation"] for r in launch.rows if r["case"] != row["case"])


def no_donor(study, launch):
    first_restart(launch)["restarted_from"] = None


def test_faults_of_restarts_are_found(tmp_path):
    faults = {donor_of_another_case: "another donor's files", no_donor: "as a run from scratch"}
    assert_found(restarted_bar("close"), tmp_path, faults)


def test_an_exact_restart_that_is_the_answer_is_found(tmp_path):
    study = restarted_bar("exact")
    launch = launched(study, tmp_path)
    checked = {row["x.t"] for row in launch.rows if not row["restarted_from"]}
    answer_at(study, launch, next(r["x.t"] for r in launch.rows if r["x.t"] not in checked))
    with pytest.raises(Fault, match="has not run from scratch"):
        checks.restarts.answer_has_run_from_scratch(study, launch)


def queued_bar():
    study = bar()
    study.table["queues"] = {"big": {"scheduler": "slurm", "max_jobs": 3}}
    study.simulators["frame"]["resources"] = {"queue": "big"}
    return study


def with_jobs(**facts):
    def plant(study, launch):
        launch.jobs = launch.jobs._replace(**facts)

    return plant


def test_faults_of_a_queue_are_found(tmp_path):
    faults = {
        with_jobs(submitted=3): "gone round its queue",
        with_jobs(submitted=99): "a job is off the record",
        with_jobs(most=4): "too many jobs at once",
        with_jobs(under_way=1): "a job is left in the queue",
    }
    assert_found(queued_bar(), tmp_path, faults)


def step_beyond_the_period(study, launch):
    launch.rows[0]["x.t"] += 1.0


def twin_optima(study, launch):
    launch.result["optima"] = [{"x": {"t": t}, "verified": False} for t in (0.0, 1.0)]


def untrue_optimum(study, launch):
    launch.result["optima"] = [{"x": {"t": 0.5}, "verified": True, "objective": 2.0}]


def test_faults_around_a_period_are_found(tmp_path):
    study = bar()
    study.variables["t"]["periodic"] = True
    study.models["frame"]["inputs"]["t"] = {"period": 1.0}
    faults = {
        step_beyond_the_period: "ran outside the bounds",
        twin_optima: "listed twice",
        untrue_optimum: "an optimum is untrue",
    }
    assert_found(study, tmp_path, faults)


@pytest.mark.processes
@pytest.mark.skipif(not fmus.CAN_BUILD, reason="FMPy and a C compiler must be installed")
def test_an_fmu_that_is_read_at_other_times_is_found(tmp_path):
    study = fitted_bar()
    study.workers, study.table["budget"]["evaluations"] = 0, 2
    interfaces.as_fmu(study, "frame")

    def a_step_late(study, launch):
        study.measured["trace@hot"] = {at + 1: v for at, v in study.measured["trace@hot"].items()}

    assert_found(study, tmp_path, {a_step_late: "not what the simulator answered"})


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
    keys = {key for study in studies for key in study.keys}
    assert keys >= {"fit", "queues", "restart_files", "periodic", *["fmu"] * fmus.CAN_BUILD}
    assert keys >= {"needs", "inputs", "cases", "progressive", "noisy", "templates", "read"}
