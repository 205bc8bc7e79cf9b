"""Failures that are not the design's: outages, "try later", and --retry-failed."""

import itertools
import math
from collections import Counter

import bar
import pytest
from helpers import cli_json, exported, problem_of, simulate, write
from pytest import approx

import mfray

pytestmark = pytest.mark.clock
COMMAND = 'command = ["sh", "bar.sh", "{t}"]\n'


def bowl(is_down, failure=None, **keys):
    """`is_down` gets the number of the call."""
    numbers = itertools.count(1)

    def function(x):
        if is_down(next(numbers)):
            return 1 / 0 if failure is None else failure
        return (x["x"] - 0.2) ** 2 + 3 * (x["y"] - 0.7) ** 2 + (x["x"] * x["y"] - 0.14) ** 2

    return problem_of(function, costs=[0.1], **keys)


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 8])
@pytest.mark.parametrize("failure", [None, math.nan])
@pytest.mark.parametrize("method", ["auto", "mads"])
def test_an_outage_costs_nothing_and_teaches_nothing(method, failure, workers):
    problem = bowl(lambda call: 10 < call <= 40, failure, noisy=False)
    result, history = simulate(problem, {"evaluations": 100}, workers, 0.3, method=method)
    assert history.statuses["lost"] == 30 and not any(point.failed for point in history.points)
    assert result.failed == 0 and result.evaluations == 100 and result.objective < 1e-4


@pytest.mark.parametrize("failure", [None, math.nan])
def test_a_repeat_that_falls_into_an_outage_is_no_sign_of_noise(failure):
    result, history = simulate(bowl(lambda call: 7 < call <= 30, failure), {"evaluations": 100})
    assert history.findings.repeated == ["model"] and not history.findings.scatter
    assert result.failed == 0 and history.statuses["lost"] == 23


def test_a_sweep_runs_the_points_of_an_outage_again():
    problem = bowl(lambda call: 10 < call <= 40)
    result, history = simulate(problem, {"evaluations": 31}, method=mfray.Sweep(samples=30))
    assert sum(point.verified for point in history.points) == 30 and result.failed == 0


def test_a_run_ends_resumably_when_the_outage_outlasts_its_patience():
    result, _ = simulate(bowl(lambda call: call > 10), {"evaluations": 100})
    assert result.status == "error" and "out of service" in result.message
    assert "division by zero" in result.message and result.evaluations == 10 and result.x


def test_designs_that_crash_are_no_outage_and_cost_few_repeats():
    def function(x):
        return x["x"] + x["y"] if x["x"] > 0.9 else 1 / 0

    sweep = mfray.Sweep(samples=200)
    problem = problem_of(function, noisy=False, costs=[1])
    result, history = simulate(problem, {"evaluations": 300}, method=sweep, max_initial_failures=99)
    assert result.failed == 180 and not history.statuses["lost"]
    assert 1 <= result.evaluations - 200 <= 10


def test_a_streak_at_the_end_of_the_budget_is_not_taken_for_convergence():
    result, _ = simulate(bowl(lambda call: call > 20), {"evaluations": 25})
    assert "out of service" in result.outlook


def down_between(first, last, code=1):
    count = '$(wc -l < "$CALLS")'
    return f"if [ {count} -gt {first} ] && [ {count} -le {last} ]; then exit {code}; fi"


@pytest.mark.processes
def test_a_resume_finds_the_outage_that_has_used_up_the_budget():
    bar.study(COMMAND, evaluations=9)
    bar.script(before=down_between(4, 11))
    assert bar.run()[1]["failed"] == 5
    code, result = bar.resume(25)
    assert code == 0 and result["failed"] == 0 and result["x"]["t"] == approx(2, abs=0.01)
    assert Counter(row["status"] for row in exported("run")) == {"ok": 25, "lost": 7}
    assert cli_json("status", "run")[1] == result


@pytest.mark.processes
def test_try_later_costs_nothing_however_often_it_comes():
    bar.study(COMMAND + "retry_exit_codes = [75]")
    bar.script(before=down_between(0, 6, code=75))
    notes = set()
    study = mfray.load_study("bar/study.toml")
    result = mfray.optimize(study, backend="serial", callback=lambda r: notes.update(r.notes))
    assert bar.calls()[:7] == [5] * 7 and len(bar.calls()) == 31
    assert (result.evaluations, result.failed) == (25, 0) and not result.notes
    assert result.x["t"] == approx(2, abs=0.01)


@pytest.mark.processes
def test_retry_failed_runs_each_failure_again():
    bar.study(COMMAND)
    refuses = "awk -v t=$1 'BEGIN { exit t < 3 }' || ls \"$CALLS.allowed\" || exit 1"
    bar.script(before=refuses)
    first = bar.run()[1]
    failed = {float(row["x.t"]) for row in exported("run") if row["status"] == "failed"}
    assert first["x"]["t"] >= 3 and failed
    write("calls.allowed", "")
    assert "still to run again" in bar.resume(None, "--retry-failed")[1]["notes"][0]
    code, result = bar.resume(70)
    assert set(bar.calls()[25 : 25 + len(failed)]) == failed
    assert code == 0 and result["x"]["t"] == approx(2, abs=0.01)
    assert len(exported("run")) == result["evaluations"] == 70
