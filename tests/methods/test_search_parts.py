"""The parts of the search that need a controller, but no run."""

from unittest.mock import Mock

import numpy as np
import pytest
from helpers import problem_of, simulate

from mfray import Budget, Choice, Real
from mfray.backends.simulated import SimulatedBackend
from mfray.engine.evaluator import Evaluator
from mfray.interruption.controller import Controller
from mfray.interruption.policy import Intent
from mfray.methods.search import planning
from mfray.methods.search.noisy.allowance import Allowance
from mfray.methods.search.noisy.region import NoisyRegion
from mfray.methods.search.noisy.replicated import Replicated
from mfray.methods.search.noisy.restarts import NoisyRestarts
from mfray.methods.search.trials import Trials
from mfray.methods.search.verdicts import Verdicts
from mfray.problem.space import Space
from mfray.records import Stage
from mfray.storage.journal import Journal

pytestmark = pytest.mark.clock


def controller_of(problem, evaluations=1000):
    parts = Budget(evaluations=evaluations), Journal.blank(), SimulatedBackend(problem)
    return Controller(Evaluator(problem, *parts, seed=1, max_initial_failures=99), Space(problem))


def test_a_screened_point_is_settled_when_it_comes_back():
    controller = controller_of(problem_of(lambda x: x["x"], fidelities=[1, 2], costs=[0.1, 1]))
    trials, point = Trials(controller), controller.point_at([0.2, 0.2])
    trials.submit(point, (Stage("model", 0),), Intent.TRY)
    assert controller.wait() == [point] and not point.settled
    assert trials.close(point) == (None, True) and point.interruption.cause == "screened"
    assert trials.close(point) == (None, False)


def test_a_snapshot_opens_its_points_again_and_reports_later_ones():
    controller = controller_of(problem_of(lambda x: x["x"]))
    first, later, waiting = (controller.point_at([at, at]) for at in (0.1, 0.2, 0.3))
    controller.submit(first)
    controller.submit(waiting)
    snapshot = controller.snapshot()
    controller.submit(later)
    assert controller.wait() + controller.wait() == [first, later]
    controller.evaluator.withdraw(waiting)
    resumed = Controller(controller.evaluator, controller.space)
    resumed.restore(snapshot)
    assert resumed.wait() == [first, later] and resumed.wait() == [waiting]


def restarts_of(evaluations=1000):
    def model(x, seed):
        shared = 10 * np.random.default_rng(seed).normal()
        return {"a": 1, "b": 0, "c": -5}[x["kind"]] + shared, 1.0 * (x["kind"] == "c")

    variables = {"x": Real(0, 1), "kind": Choice("a", "b", "c")}
    problem = problem_of(model, ["f", "g"], variables, {"g": {"max": 0}}, noisy=True)
    controller = controller_of(problem, evaluations)
    sampling = Replicated(controller, Allowance(controller))
    return controller, sampling, NoisyRestarts(controller, sampling, NoisyRegion(np.zeros(2), True))


def test_restarts_try_each_choice_and_keep_the_best_that_holds_on_common_seeds():
    (controller, sampling, restarts), tried = restarts_of(), []
    while region := restarts.begin(6):
        tried.append(region.centre[1])
        restarts.begin_comparison(region)
        while not sampling.finish_round():
            controller.wait()
        restarts.end(region, is_compared=True)
    assert tried == [1, 2] and restarts.best.centre[1] == 1
    restarts.best.raise_seeds(8)
    far = restarts.begin(6)
    assert far.centre[0] > 0.5 and not restarts.has_returned(far) and not sampling.rounds
    far.move(restarts.best.centre)
    assert restarts.has_returned(far)
    restarts.end(far, is_compared=False)
    assert len(sampling.rounds) == 2 and restarts.begin(6) is None


def test_a_small_budget_has_no_restart():
    assert restarts_of(evaluations=20)[2].begin(6) is None


def test_without_a_feasible_point_a_centre_has_a_lead_over_the_start_to_secure(monkeypatch):
    def disc(x):
        return x["x"] + x["y"], np.hypot(x["x"] - 0.2, x["y"] - 0.3) ** 3 - 0.05**3

    asked, plan = [], planning.plan_steps
    monkeypatch.setattr(planning, "plan_steps", lambda r: asked.append(r.to_beat) or plan(r))
    variables = {name: Real(0, 1, start=0.9) for name in "xy"}
    problem = problem_of(disc, ["f", "g"], variables, {"g": {"max": 0}}, costs=[1], noisy=False)
    result, _ = simulate(problem, {"evaluations": 30})
    assert result.success
    assert 1.8 in asked and asked[-1] < 0.6


@pytest.mark.parametrize(("objective", "is_hopeless"), [(1.2, False), (2.5, True)])
def test_a_step_back_inside_is_verified_if_it_would_beat_the_incumbent(objective, is_hopeless):
    incumbent = Mock(objective=2.0, feasible=True)
    region = Mock(incumbent=incumbent, merit=lambda _: 1.0, penalty=lambda _: 0.0)
    tables = Mock(exact_values=lambda _: [objective], is_doomed=lambda _: False)
    controller = Mock(problem=Mock(unrelaxable_violations=lambda _: []))
    assert Verdicts(controller, tables, region).is_hopeless(Mock(), Mock(gain=0.1)) == is_hopeless
