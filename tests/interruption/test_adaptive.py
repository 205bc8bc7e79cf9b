"""The adaptive policy on the simulated clock, with every method."""

import io
import math

import pytest
from helpers import holds_for_most, problem_of, simulate

import mfray
from mfray.interruption.adaptive import AdaptivePolicy
from mfray.records import Interruption, Stage
from mfray.results.printing import Printer
from mfray.results.summary import print_summary

OPTIMUM = 2 * math.sqrt(0.1)  # at x = y = 0.316


def truth(x):
    """Not quadratic, or the search would need no help."""
    return x["x"] + x["y"], math.tanh(3 * (0.1 - x["x"] * x["y"])) / 3


def ripple(x):
    return 0.003 * math.sin(5 * x["x"] - 3 * x["y"])


CHEAP = {
    "exact": truth,
    "honest": lambda x: [value + ripple(x) for value in truth(x)],
    "biased": lambda x: [0.8 * value + 0.3 + ripple(x) for value in truth(x)],
    "constant": lambda x: (1, 1),
    "noise": lambda x: [math.sin(k * 1e9 * (x["x"] + 0.7 * x["y"])) for k in (1, 3)],
    "crashing": lambda x: 1 / 0,
    "deceptive": lambda x: truth({"x": 1 - x["y"], "y": 1 - x["x"]}),
    "locally wrong": lambda x: (
        truth(x)[0],
        1 if math.dist(x.values(), (0.316, 0.316)) < 0.2 else truth(x)[1],
    ),
}


def two_levels(kind, cheap_cost=0.01):
    return problem_of(
        lambda x, fidelity: truth(x) if fidelity == "fine" else CHEAP[kind](x),
        ["f", "g"],
        {"x": mfray.Real(0, 1, start=0.95), "y": mfray.Real(0, 1, start=0.7)},
        {"g": mfray.Constraint(max=0)},
        fidelities=["coarse", "fine"],
        costs=[cheap_cost, 1],
    )


@pytest.mark.slow
@pytest.mark.clock
@pytest.mark.parametrize("kind", CHEAP)
def test_the_true_optimum_is_found_whatever_the_cheap_fidelity_does(kind, method):
    result, _ = simulate(two_levels(kind), {"cost": 300, "target": 1.002 * OPTIMUM}, method=method)
    assert result.status == "target"
    objective, constraint = truth(result.x)
    assert result.objective == objective
    assert result.outputs["g"] == constraint


@pytest.mark.slow
@pytest.mark.clock
@pytest.mark.parametrize("kind", ["exact", "honest", "biased"])
def test_a_good_cheap_fidelity_saves_cost(kind):
    def cost(policy, seed):
        budget = {"cost": 300, "target": 1.002 * OPTIMUM}
        return simulate(two_levels(kind), budget, interruption=policy, seed=seed)[0].cost

    assert holds_for_most(range(5), lambda seed: cost("adaptive", seed) < 0.7 * cost("off", seed))


@pytest.mark.clock
@pytest.mark.parametrize(("method", "screened"), [("mads", 0), ("auto", 4)])
def test_a_useless_fidelity_is_dropped(method, screened):
    result, history = simulate(two_levels("constant", cheap_cost=0.1), {"cost": 100}, method=method)
    coarse, fine = (level["evaluations"] for level in result.simulators["model"])
    assert result.interrupted <= screened  # the default's first design
    assert {p.interruption.cause for p in history.points if p.interruption} <= {"screened"}
    assert coarse < fine / 4


@pytest.mark.slow
@pytest.mark.processes
def test_nothing_is_ruled_out_on_a_guess():
    _, history = simulate(two_levels("honest"), {"cost": 40}, method="nomad")
    assert all(point.verified for point in history.points[:3])
    assert any(point.interruption for point in history.points)


@pytest.mark.slow
@pytest.mark.clock
def test_an_audit_finds_a_wrong_interruption_reopens_the_descent_and_stays_within_its_share():
    method = mfray.Mads(restart=False)
    result, _ = simulate(two_levels("locally wrong"), {"cost": 300}, method=method)
    assert result.policy["audits"] >= result.policy["wrong_interruptions"] >= 1
    assert result.objective == pytest.approx(OPTIMUM, rel=1e-4)
    assert 0 < result.audit_cost <= 0.1 * result.cost
    blind = mfray.Adaptive(audit=0)
    fooled, _ = simulate(
        two_levels("locally wrong"), {"cost": 300}, method=method, interruption=blind
    )
    assert fooled.objective > 1.02 * OPTIMUM


@pytest.mark.clock
def test_what_the_last_fidelity_has_since_ruled_out_needs_no_audit(monkeypatch):
    audits, ruled_out = AdaptivePolicy.audits, []

    def after_the_truth_has_spoken(self, *, converged):
        for point in self.memory.doubtful:
            ruled_out.append(point)
            self.history.set_interruption(point, Interruption("constraint", "g", 1))
        return audits(self, converged=converged)

    monkeypatch.setattr(AdaptivePolicy, "audits", after_the_truth_has_spoken)
    result, _ = simulate(two_levels("honest"), {"cost": 60}, method=mfray.Mads(restart=False))
    assert ruled_out and result.policy["audits"] == 0


@pytest.mark.slow
@pytest.mark.processes
def test_it_explains_itself():
    def function(x, fidelity):
        return truth(x)[0], CHEAP["exact" if fidelity == 2 else "biased"](x)[1], 0

    limits = {"g": {"max": 0}, "flat": {"max": 0}}
    problem = problem_of(
        function, ["f", "g", "flat"], constraints=limits, fidelities=[1, 2], costs=[0.05, 1]
    )
    result, history = simulate(problem, {"cost": 45}, method="nomad")
    assert result.policy["fidelities"] == [
        {"simulator": "model", "fidelity": 1, "exact": ["f"], "corrected": ["g"]}
    ]
    reasons = {(i["output"], i["fidelity"], i["cause"]) for i in result.interruptions}
    assert reasons == {("f", 1, "objective"), ("g", 1, "constraint")}
    settled = sum(point.settled for point in history.points)
    assert result.estimated_saving == pytest.approx(settled - result.cost)
    print_summary(result, Printer(summary := io.StringIO()))
    assert all(words in summary.getvalue() for words in ["saved an estimated", "Audits verified"])


@pytest.mark.processes
def test_failure_at_a_cheap_fidelity_becomes_evidence():
    def function(x, fidelity):
        assert x["x"] > 0.3
        return x["x"] + (x["y"] - 0.5) ** 2

    result, _ = simulate(
        problem_of(function, fidelities=[1, 2], costs=[0.01, 1]), {"cost": 60}, method="nomad"
    )
    stopped = sum(i["points"] for i in result.interruptions if i["cause"] == "failure")
    assert stopped > 10
    assert result.objective < 0.301


def separate_codes(cheap_cost=1):
    return mfray.Problem(
        variables={name: mfray.Real(0, 1, start=0.9) for name in "xy"},
        minimize="f",
        constraints={"g": mfray.Constraint(max=0)},
        simulators={
            "dear": mfray.Simulator(
                lambda x: (x["x"] - 0.5) ** 2 + math.cosh(x["y"] - 0.4), outputs=["f"], costs=[100]
            ),
            "cheap": mfray.Simulator(lambda x: 0.7 - x["x"], outputs=["g"], costs=[cheap_cost]),
        },
    )


@pytest.mark.slow
@pytest.mark.clock
@pytest.mark.parametrize("workers", [1, 4])
def test_the_dear_code_does_not_run_where_the_cheap_one_has_failed(method, workers):
    budget = {"cost": {"nomad": 4000, "auto": 10_000, "mads": 20_000}[method]}  # to a restart
    result, history = simulate(separate_codes(), budget, method=method, workers=workers)
    doomed = [point for point in history.points[workers:] if point.x["x"] < 0.7]
    assert len(doomed) > 5
    assert not any(Stage("dear", 0) in point.readings for point in doomed)
    assert result.failed == 0
    assert result.interrupted >= len(doomed) - workers
    assert result.objective == pytest.approx(1.04, abs=1e-3)


@pytest.mark.processes
def test_idle_workers_speculate_only_under_a_time_budget():
    def cancelled_dear(budget):
        result, _ = simulate(separate_codes(20), budget, method="nomad", workers=30)
        return result.cancelled

    assert cancelled_dear({"cost": 3000}) == 0
    assert cancelled_dear({"cost": 3000, "time": 1e6}) > 3
