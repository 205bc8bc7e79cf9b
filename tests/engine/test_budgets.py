"""What evaluations cost, and when runs end."""

import time

import pytest
from helpers import lines_in, optimize, problem_of, rows_of, searched_rows

import mfray
from mfray.engine import costs
from mfray.engine.history import History
from mfray.records import Evaluation, Reading, Stage
from mfray.simulators.jobs import Outcome


def bowl(x, fidelity=None):
    return (x["x"] - 0.3) ** 2 + (x["y"] - 0.6) ** 2


@pytest.mark.processes
def test_declared_costs_never_pass_the_budget():
    problem = problem_of(bowl, fidelities=[1, 2], costs=[0.01, 0.1])
    result = optimize(problem, {"cost": 1.2}, interruption="off")
    assert result.status == "budget"
    assert result.message == "Cost budget of 1.2 reached."
    assert result.evaluations == 12
    assert result.cost == 1.2


@pytest.mark.processes
def test_measured_cost_is_seconds_times_cpus():
    problem = problem_of(lambda x: time.sleep(0.02) or bowl(x), resources={"cpus": 3})
    result = optimize(problem, {"cost": 0.5})
    rows = rows_of(result)
    assert all(row["cost"] == pytest.approx(3 * row["seconds"], abs=1e-5) for row in rows)
    assert result.cost - rows[-1]["cost"] < 0.5 <= result.cost


@pytest.mark.processes
def test_time_cancels_running_work_and_is_a_total():
    result = optimize(problem_of(lambda x: time.sleep(600)), {"time": 0.5})
    assert result.status == "budget"
    assert result.cancelled == 1
    assert result.x is None
    assert mfray.resume(result.run, backend="serial").evaluations == 1


@pytest.mark.processes
def test_a_target_has_the_users_sign():
    problem = mfray.Problem(
        variables={name: mfray.Real(0, 1, start=1) for name in "xy"},
        maximize="f",
        simulators={"s": mfray.Simulator(lambda x: 5 - bowl(x), outputs=["f"])},
    )
    result = optimize(problem, {"evaluations": 500, "target": 4.99})
    values = [row["y.f"] for row in searched_rows(result, 1)]
    assert result.status == "target"
    assert max(values[:-1]) < 4.99 <= values[-1] == result.objective


@pytest.mark.processes
def test_retries_are_evaluations_that_pay_in_full():
    def flaky(x):
        with open("calls", "a") as file:
            print(x, file=file)
        assert lines_in("calls").count(str(x)) > 2
        return bowl(x)

    result = optimize(problem_of(flaky, retries=2, costs=[1], noisy=False), {"evaluations": 9})
    assert [row["status"] for row in rows_of(result)] == ["failed", "failed", "ok"] * 3
    assert result.points == 3
    assert result.failed == 6
    assert result.cost == 9


@pytest.mark.parametrize(
    ("progressive", "level", "status", "seconds", "expected"),
    [
        (False, 1, "ok", 1, 10),
        (False, 1, "timeout", 1, 10),
        (False, 1, "lost", 1, 0),
        (False, 0, "cancelled", 1, 0.5),  # a quarter of the four seconds seen at this level
        (False, 0, "cancelled", 9, 2),
        (False, 1, "cancelled", 5, 2.5),  # unseen, but a unit of cost has taken two seconds
        (True, 1, "ok", 1, 8),
        (True, 1, "cancelled", 1, 0),
        (True, 1, "failed", 1, 98),
    ],
)
def test_charges(progressive, level, status, seconds, expected):
    history = History(
        problem_of(bowl, fidelities=[1, 2, 3], costs=[2, 10, 100], progressive=progressive)
    )
    history.add_point({"x": 0, "y": 0})
    seen = Evaluation(1, 1, Stage("model", 0), 0, "search", 0)
    history.add_reading(Reading(seen, 0, "ok", True, {"f": 1}, cost=2, seconds=4, finished=4))
    evaluation = Evaluation(2, 1, Stage("model", 0 if progressive else level), 0, "search", 0)
    assert costs.charge(history, evaluation, Outcome(2, level, status, seconds)) == expected


@pytest.mark.processes
def test_a_callback_stops_the_run_and_its_errors_come_through():
    result = optimize(problem_of(bowl), {"evaluations": 99}, callback=lambda r: r.evaluations >= 7)
    assert result.status == "stopped"
    assert result.evaluations == 7
    with pytest.raises(ZeroDivisionError):
        optimize(problem_of(bowl), {"evaluations": 99}, callback=lambda r: 1 / 0, out="run")
    assert mfray.open_run("run").status == "stopped"
