"""Searches with restarts, on the simulated clock: what they save, and that the answer is true."""

import numpy as np
import pytest

import mfray
from benchmarks.problems.iterative import Duct, DuctClock, solve
from mfray.backends.simulated import SimulatedBackend
from mfray.engine.restarts import is_restarted
from mfray.errors import SimulatorFailure
from mfray.records import Interruption, Stage
from mfray.results.from_records import _estimated_saving
from mfray.solver.loop import solve_in_memory

pytestmark = pytest.mark.clock
RESTART, SCRATCH = Stage("duct", 0), Stage("duct", 1)


def to_target(duct, gap=0.01, *, restarts=True, **keys):
    start, best = duct.optimum()
    budget = mfray.Budget(cost=100, target=best + gap * (start - best))
    result, history = solve(duct, duct.problem(restarts=restarts), budget, **keys)
    assert result.status == "target"
    assert_true(duct, result)
    return result, history


def assert_true(duct, result):
    """By a run from scratch of the solver itself."""
    *_, state = duct.iterate(np.array([*result.x.values()]), None)
    assert result.objective == state[0]
    assert state[1] <= 0


@pytest.fixture(scope="module")
def usual_costs():
    return {}


def usual_cost(known, instance):
    if instance not in known:
        known[instance] = to_target(Duct(instance=instance), restarts=False)[0].cost
    return known[instance]


@pytest.mark.parametrize("keys", [{"tolerance": 1e-3}, {"share": 0.6}], ids=["early", "leaning"])
def test_restarts_halve_the_cost_of_a_true_answer(keys, usual_costs):
    assert 2 * to_target(Duct(**keys))[0].cost < usual_cost(usual_costs, 0)


@pytest.mark.parametrize(
    ("habit", "reason"),
    [("stay", "stay at their donors' values"), ("crash", "3 of 3 have failed"), ("mislead", "")],
)
def test_useless_restarts_are_given_up_at_little_cost(habit, reason, usual_costs):
    runs = [to_target(Duct(instance=at, restarts=habit)) for at in range(2)]
    assert sum(r.cost for r, _ in runs) < 1.3 * sum(usual_cost(usual_costs, at) for at in range(2))
    for result, history in runs:
        (note,) = result.notes
        assert "Restarts of duct have been given up" in note and reason in note
        assert not any(point.failed for point in history.points)


def test_exact_restarts_cost_nothing_but_a_few_checks():
    duct = Duct(size=3, share=1.0, tolerance=1e-13)
    result, history = solve(duct, duct.problem(), mfray.Budget(evaluations=70))
    assert result.objective == pytest.approx(duct.optimum()[1], abs=1e-5)
    assert_true(duct, result)
    assert history.usage[SCRATCH].evaluations <= 8  # the start, checks, and the budget's end
    donors = {p.readings[RESTART].evaluation.donor for p in history.points if p.readings}
    assert len(donors) > 15  # so restarts are donors too


def test_restarts_that_are_too_coarse_leave_the_last_digits_to_runs_from_scratch():
    _, history = to_target(Duct(size=3, ringing=0.03), gap=1e-5)
    assert not any(is_restarted(point.readings[RESTART]) for point in history.points[-3:])


@pytest.mark.parametrize("budget", [{"cost": 6}, {"evaluations": 14}, {"time": 6}])
def test_the_end_of_any_budget_leaves_room_to_verify_the_gain(budget):
    duct = Duct(size=3)
    result, _ = solve(duct, duct.problem(), mfray.Budget(**budget))
    start, best = duct.optimum()
    assert result.objective < best + 0.2 * (start - best)
    assert_true(duct, result)


class ClockWithFrame(DuctClock):
    def _answers(self, job):
        return (DuctClock if job.simulator == "duct" else SimulatedBackend)._answers(self, job)

    def _seconds_until(self, job, level):
        return super()._seconds_until(job, level) if job.simulator == "duct" else 2.0


def stress(x):
    if x["x0"] < 0.35:
        raise RuntimeError("it has buckled")
    return x["x0"]


@pytest.mark.parametrize("workers", [1, 3])
def test_a_start_that_leaves_a_donor_but_fails_elsewhere_delays_no_answer(workers):
    duct = Duct(size=2)
    simulators = duct.problem().layout.declared["simulators"]
    problem = duct.problem().replace(
        simulators={
            **simulators,
            "frame": mfray.Simulator(stress, outputs=["stress"], noisy=False),
        },
        constraints={"port": {"max": 0}, "stress": {"max": 2}},
    )
    budget = {"cost": 200, "target": duct.optimum()[1] + 0.01}
    study = mfray.Study(problem=problem, budget=budget, seed=1)
    result, history = solve_in_memory(study, ClockWithFrame(duct, problem, workers))
    assert not history.points[0].verified
    assert result.status == "target" and result.cost < 50
    assert history.usage[SCRATCH].evaluations < history.usage[RESTART].evaluations
    assert_true(duct, result)


class ClockWithCliff(DuctClock):
    """Only the start's own x1, x2 and x3 converge, whether restarted or not."""

    def _answers(self, job):
        if job.x["x1"] == job.x["x2"] == job.x["x3"] == 0.3:
            return super()._answers(job)
        self._iterations[job.number] = 15
        return map(diverge, [job])


def diverge(job):
    raise SimulatorFailure("it has diverged")


def test_designs_that_fail_from_scratch_too_do_not_count_against_restarts():
    duct = Duct(size=4)
    study = mfray.Study(problem=duct.problem(), budget={"evaluations": 20}, seed=1)
    result, history = solve_in_memory(study, ClockWithCliff(duct, study.problem))
    assert history.usage[RESTART].failures > max(3, history.usage[RESTART].answers)
    assert not any("given up" in note for note in result.notes)


class ClockWithHiddenCliff(DuctClock):
    """Restarts converge anywhere, and runs from scratch only at the start."""

    def _answers(self, job):
        if job.donor or job.number == 1:
            return super()._answers(job)
        self._iterations[job.number] = 15
        return map(diverge, [job])


def test_a_design_whose_check_from_scratch_diverges_has_failed():
    duct = Duct(size=2)
    study = mfray.Study(problem=duct.problem(), budget={"evaluations": 12}, seed=1)
    _, history = solve_in_memory(study, ClockWithHiddenCliff(duct, study.problem))
    failures = [point.readings[SCRATCH] for point in history.points if point.failed]
    assert len(failures) == history.usage[SCRATCH].failures
    (check,) = (each.evaluation for each in failures if each.evaluation.is_repeat)
    assert history.point(check.point).interruption is None


def test_what_restarts_save_is_not_credited_to_interruption():
    _, history = to_target(Duct(size=2))
    history.set_interruption(
        history.add_point({"x0": 1, "x1": 1}), Interruption("objective", "loss")
    )
    assert _estimated_saving(history) == 0


def test_a_donor_is_the_nearest_design_that_had_run_from_scratch():
    _, history = to_target(Duct(size=3, share=0.6), gap=1e-4)
    scratch = [p.readings[SCRATCH] for p in history.points if p.verified and not p.presumed]
    restarts = [r for p in history.points if is_restarted(r := p.readings.get(RESTART, scratch[0]))]

    def distance(first, second):
        places = (history.point(each.evaluation.point).x.values() for each in (first, second))
        return np.linalg.norm(np.subtract(*map(list, places)))

    assert len({each.evaluation.donor for each in restarts}) > 2
    for restart in restarts:
        earlier = [each for each in scratch if each.finished <= restart.evaluation.started]
        nearest = min(earlier, key=lambda each: distance(each, restart))
        assert restart.evaluation.donor == nearest.evaluation.number
    assert history.restarts.shares(RESTART, ["loss", "port"]) == pytest.approx(0.6, abs=0.01)


@pytest.mark.parametrize(
    "keys",
    [
        {"workers": 4},
        {"method": "mads"},
        {"method": "trust-region"},
        {"interruption": "off"},
        {"interruption": {"policy": "hierarchical", "samples": 5}},
    ],
    ids=str,
)
@pytest.mark.parametrize("habit", ["iterate", "stay"])
def test_other_ways_to_search_give_a_true_answer(keys, habit):
    to_target(Duct(size=2, restarts=habit), gap=0.02, **keys)


def test_a_sweep_runs_each_design_from_scratch():
    duct = Duct(size=2)
    _, history = solve(duct, duct.problem(), {"cost": 50}, method={"name": "sweep", "samples": 6})
    assert (history.usage[RESTART].evaluations, history.usage[SCRATCH].evaluations) == (0, 6)


def test_each_design_of_a_front_has_run_from_scratch():
    duct = Duct(size=2, share=0.6)
    problem = duct.problem().replace(minimize=["loss", "port"], constraints={})
    result, history = solve(duct, problem, {"cost": 14})
    assert len(result.front) > 3 and history.usage[RESTART].evaluations
    for design in result.front:
        *_, state = duct.iterate(np.array([*design["x"].values()]), None)
        assert [*design["outputs"].values()] == [*state[:2]]


def test_the_check_for_noise_is_not_fooled_by_another_donor():
    duct = Duct(size=2, ringing=0.01)
    result, history = solve(duct, duct.problem(noisy=None), {"cost": 12})
    assert history.findings.repeated == ["duct"] and not history.findings.scatter
    assert_true(duct, result)


def test_a_declared_cost_is_charged_by_the_share_of_the_time():
    duct = Duct(size=2, share=1.0)
    _, history = solve(duct, duct.problem(costs=[40]), {"cost": 200})
    first, second = history.points[0].readings[SCRATCH], history.points[1].readings[RESTART]
    assert first.cost == 40
    assert second.cost == pytest.approx(40 * second.seconds / first.seconds)


def test_restarts_that_save_nothing_are_given_up():
    duct = Duct(size=2)
    result, history = solve(duct, duct.problem(costs=[1], restart_cost=0.95), {"cost": 20})
    assert "save next to nothing" in result.notes[0]
    assert history.usage[RESTART].evaluations == 4
    assert_true(duct, result)


def test_early_values_that_swing_rule_out_no_winner():
    duct = Duct(size=3)
    result, history = solve(duct, duct.problem(restarts=False, marks=(20, 120)), {"cost": 30})
    assert result.objective == pytest.approx(duct.optimum()[1], rel=0.005)
    stopped = [point for point in history.points if point.interruption and point.readings]
    assert stopped
    for point in stopped:
        *_, state = duct.iterate(np.array([*point.x.values()]), None)
        assert state[1] > 0 or state[0] > result.objective
