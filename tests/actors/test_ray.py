"""Whole runs on a Ray that the caller has started."""

import itertools
import math
import os
import time
from contextlib import closing
from pathlib import Path

import psutil
import pytest
import ray
from helpers import is_alive, lines_in, optimize, problem_of, rows_of, until
from sklearn.dummy import DummyRegressor

import mfray
from mfray.actors import capacity
from mfray.actors.capacity import Capacity
from mfray.actors.cluster import _with_remedy
from mfray.actors.nodes import Nodes, remove_reservations, reserve, shape_of
from mfray.errors import RunError
from mfray.run.specs import specs_for

pytestmark = pytest.mark.usefixtures("shared_ray")
POLLS = mfray.Mads(search="none")  # it needs no trainer, whose start takes seconds


def kill_own_actor():
    """For a simulator to call."""
    (actor,) = (p for p in psutil.Process().parents() if "ray::Simulator" in p.cmdline()[0])
    actor.kill()


def timed(name, seconds=0.15):
    def function(x, fidelity=None):
        began = time.time()
        time.sleep(seconds)
        with open(name, "a") as file:
            print(began, time.time(), os.environ["OMP_NUM_THREADS"], file=file)
        return (x["x"] - 0.3) ** 2 + (x["y"] - 0.6) ** 2

    return function


def most_at_once(*names, weighted=False):
    changes = []
    for line in itertools.chain.from_iterable(map(lines_in, names)):
        began, ended, cpus = map(float, line.split())
        changes += [(began, cpus if weighted else 1), (ended, -cpus if weighted else -1)]
    return max(itertools.accumulate(change for _, change in sorted(changes)))


@pytest.mark.slow
@pytest.mark.ray
def test_evaluations_overlap_and_the_callers_ray_stays(method):
    seen = []
    result = optimize(
        problem_of(timed("calls")),
        {"evaluations": 25},
        method=method,
        backend="ray",
        callback=lambda result: seen.append((os.getpid(), result.evaluations)),
    )
    assert result.evaluations == 25
    assert most_at_once("calls") == 2
    assert {pid for pid, _ in seen} == {os.getpid()}
    assert len(set(seen)) > 3
    assert ray.get(ray.remote(num_cpus=2)(lambda: "free").remote(), timeout=60) == "free"


@pytest.mark.slow
@pytest.mark.ray
def test_max_parallel_holds_over_all_fidelities():
    problem = problem_of(timed("calls", 0.05), fidelities=[1, 2], max_parallel=1)
    policy = mfray.Hierarchical(samples=8)
    optimize(problem, {"evaluations": 16}, method=POLLS, interruption=policy, backend="ray")
    assert most_at_once("calls") == 1


@pytest.mark.slow
@pytest.mark.ray
def test_resources_per_fidelity_share_the_cpus():
    problem = problem_of(
        timed("calls"), fidelities=[1, 2], resources=[{"cpus": 1}, {"cpus": 2}], noisy=False
    )
    policy = mfray.Hierarchical(samples=7)
    result = optimize(problem, {"evaluations": 16}, interruption=policy, backend="ray")
    assert result.evaluations == 16
    assert sorted(line.split()[2] for line in lines_in("calls")) == ["1"] * 8 + ["2"] * 8
    assert most_at_once("calls", weighted=True) == 2


@pytest.mark.slow
@pytest.mark.ray
def test_a_killed_actor_loses_only_its_evaluation():
    def function(x):
        if not Path("killed").exists():
            Path("killed").touch()
            kill_own_actor()
            time.sleep(600)
        return x["x"]

    problem = problem_of(function, costs=[1])
    result = optimize(problem, {"evaluations": 3}, method=POLLS, backend="ray", workers=1)
    rows = rows_of(result)
    assert [(row["status"], row["point"]) for row in rows[:2]] == [("lost", 1), ("ok", 1)]
    assert len(rows) == 4
    assert result.evaluations == 3
    assert result.cost == 3
    assert result.failed == 0


@pytest.mark.slow
@pytest.mark.ray
def test_samplers_share_a_design_without_changing_it():
    variables = {"x": mfray.Real(0, 1, start=0.5), "y": mfray.Real(0.4, 0.6, start=0.5)}
    band = {"c": {"expression": "abs(y - 0.5)", "max": 0.0025}}
    problem = problem_of(lambda x: x["x"], ["f"], variables, band, noisy=False)
    policy = mfray.Hierarchical(samples=1200, radius=0.5)
    designs = [
        optimize(problem, {"evaluations": 31}, method=POLLS, interruption=policy, backend=backend)
        for backend in ("ray", "serial")
    ]
    on_ray, serial = (sorted((r["x.y"], r["x.x"]) for r in rows_of(each)) for each in designs)
    assert on_ray == serial
    assert [int((y - 0.4) / 0.2 * 1200) for y, _ in on_ray if y != 0.5] == list(range(585, 615))


def sleeper(name, seconds, answer):
    """Notes when it starts and ends, so that a test can tell which calls were cut short."""

    def function(x, fidelity=None):
        with open("calls", "a") as file:
            print("start", name, fidelity, x["x"], os.getpid(), file=file)
        time.sleep(seconds(x, fidelity))
        return answer(x)

    return function


def cancelled_rows(result):
    rows = [row for row in rows_of(result) if row["status"] == "cancelled"]
    last = max(row["finished"] for row in rows_of(result) if row["status"] == "ok")
    return [row for row in rows if row["finished"] < last]  # not those that the run's end stopped


@pytest.mark.slow
@pytest.mark.ray
def test_a_progressive_report_cancels_the_rest(method):
    def staged(x):
        for _ in range(2):
            yield x["x"] + x["y"], 0.2 - x["x"] * x["y"]

    problem = problem_of(
        staged,
        ["f", "g"],
        constraints={"g": {"max": 0}},
        fidelities=[1, 2],
        costs=[1, 10],
        progressive=True,
    )
    result = optimize(problem, {"evaluations": 40}, method=method, backend="ray")
    after_a_report = [row["cost"] for row in cancelled_rows(result) if row["fidelity"] == 2]
    assert len(after_a_report) > 5
    assert set(after_a_report) == {0}


@pytest.mark.slow
@pytest.mark.ray
def test_a_cheap_fidelity_cancels_a_speculative_run():
    model = sleeper(
        "model",
        lambda x, fidelity: 0.02 if fidelity == 1 else 0.5,
        lambda x: (x["x"], 0.3 - x["x"]),
    )
    variables = {"x": mfray.Real(0, 1, start=0.93)}
    problem = problem_of(
        model, ["f", "g"], variables, {"g": {"max": 0}}, fidelities=[1, 2], costs=[0.01, 1]
    )
    method = mfray.Nomad(parameters=["BB_MAX_BLOCK_SIZE 1"])
    result = optimize(problem, {"time": 100, "evaluations": 40}, method=method, backend="ray")
    assert result.message.startswith("Evaluation")
    assert sum(row["fidelity"] == 2 for row in cancelled_rows(result)) > 2


@pytest.mark.slow
@pytest.mark.ray
def test_one_simulator_cancels_its_sibling():
    slow = sleeper("slow", lambda x, _: 600 if x["x"] < 0.3 else 0, lambda x: x["x"])
    problem = mfray.Problem(
        variables={"x": mfray.Real(0, 1, start=0.45)},
        minimize="f",
        constraints={"g": {"max": 0}},
        simulators={
            "slow": mfray.Simulator(slow, outputs=["f"], costs=[5]),
            "quick": mfray.Simulator(
                lambda x: time.sleep(0.1) or 0.3 - x["x"], outputs=["g"], costs=[1]
            ),
        },
    )
    method = mfray.Nomad(parameters=["BB_MAX_BLOCK_SIZE 1"])
    result = optimize(problem, {"time": 100, "evaluations": 24}, method=method, backend="ray")
    assert result.message.startswith("Evaluation")
    assert {row["x.x"] < 0.3 for row in cancelled_rows(result) if row["simulator"] == "slow"} == {
        True
    }


@pytest.mark.slow
@pytest.mark.ray
def test_a_new_incumbent_cancels_what_can_no_longer_win():
    def seconds(x, fidelity):
        """The third fine run is a straggler: it is still far from the optimum."""
        fine = [line for line in lines_in("calls") if line.startswith("start model 2")]
        return 60 if fidelity == 2 and fine[2:3] and fine[2].endswith(str(os.getpid())) else 0.02

    model = sleeper(
        "model", seconds, lambda x: math.cosh(3 * x["x"] - 1) + abs(x["y"] - 0.1) ** 1.5
    )
    problem = problem_of(model, fidelities=[1, 2], costs=[0.01, 1], noisy=False)

    def straggler_is_dead(_):
        fine = [line.split() for line in lines_in("calls") if line.startswith("start model 2")]
        return len(fine) > 2 and not is_alive(fine[2][4])

    result = optimize(problem, {"time": 50}, backend="ray", callback=straggler_is_dead)
    assert result.status == "stopped"
    assert any(row["status"] == "cancelled" and row["fidelity"] == 2 for row in rows_of(result))


@pytest.mark.slow
@pytest.mark.ray
@pytest.mark.parametrize("method", ["trust-region", "chance"])
def test_model_based_methods_overlap_their_evaluations(method):
    def timed(name):
        return mfray.Simulator(
            sleeper(name, lambda *_: 0.15, lambda x: (x["x"] - 0.3) ** 2 + x["y"]), outputs=[name]
        )

    scatter = {"uncertain": {"u": {"distribution": "uniform"}}, "reliability": 0.9}
    problem = mfray.Problem(
        variables={name: mfray.Real(0, 1, start=0.5) for name in "xy"},
        minimize="f",
        constraints={"g": {"max": 2}},
        simulators={"first": timed("f"), "second": timed("g")},
        **scatter if method == "chance" else {},
    )
    result = optimize(problem, {"evaluations": 30}, method=method, backend="ray", workers=2)
    rows = rows_of(result)
    assert result.success is True
    assert result.objective < 0.05
    assert any(b["started"] < a["finished"] for a, b in itertools.pairwise(rows))
    assert len(lines_in("calls")) <= len(rows)


@pytest.mark.slow
@pytest.mark.ray
def test_a_killed_trainer_costs_only_its_fit():
    class Fatal(DummyRegressor):
        def fit(self, x, y):
            if not os.path.exists(self.constant):
                Path(self.constant).touch()
                os._exit(1)
            return DummyRegressor().fit(x, y)

        def predict(self, x):
            return x[:, 0]

    method = mfray.Mads(search="ensemble", models=[Fatal(constant=os.path.abspath("killed"))])
    problem = problem_of(lambda x: abs(x["x"] - 0.3) + x["y"])
    with pytest.warns(UserWarning, match="A fit was lost"):
        result = optimize(problem, {"evaluations": 25}, method=method, backend="ray", workers=1)
    assert result.evaluations == 25
    assert result.objective < 0.1


@pytest.mark.slow
@pytest.mark.ray
def test_a_point_that_kills_its_worker_is_given_up_and_takes_no_other_along():
    def function(x):
        if x["x"] == x["y"] == 0.5:
            kill_own_actor()
        time.sleep(0.2)
        return x["x"]

    result = optimize(problem_of(function), {"evaluations": 60}, backend="ray", workers=2)
    rows = rows_of(result)
    assert [row["status"] for row in rows if row["point"] == 1] == ["lost"] * 4 + ["failed"]
    assert result.success is True
    assert result.failed == 1


@pytest.mark.slow
@pytest.mark.ray
def test_a_solver_that_keeps_dying_ends_the_run(monkeypatch):
    class Fatal(dict):
        def __reduce__(self):
            return os._exit, (1,)

    monkeypatch.setattr("mfray.actors.driver._RESTARTS", 1)
    monkeypatch.setattr(
        "mfray.run.launching.specs_for", lambda study, **__: Fatal(specs_for(study, local=True))
    )
    with pytest.raises(RunError, match="mfray resume"):
        optimize(problem_of(sum), {"evaluations": 5}, backend="ray")


@pytest.mark.slow
@pytest.mark.ray
def test_small_work_does_not_starve_a_large_request(monkeypatch):
    monkeypatch.setattr("mfray.actors.capacity._STARVED_SECONDS", 0.5)
    small, large = shape_of({"CPU": 1}), shape_of({"CPU": 2})
    nodes = Nodes()
    nodes.survey()
    with closing(Capacity(nodes, "test", shared=False)) as capacity:
        running = []

        def turn(waiting):
            """Small evaluations end in turn, so that both CPUs are never free by chance."""
            capacity.want(waiting)
            for reference in ray.wait(list(capacity.pending), timeout=0.1)[0]:
                capacity.grant(reference)
            while capacity.has(small):
                running.append(capacity.borrow(small))
            if len(running) == 2 or (running and capacity.waited(large) > 1):
                capacity.give_back(running.pop(0))
                if capacity.has(small):
                    running.append(capacity.borrow(small))
            return capacity.has(large)

        until(lambda: turn({small: 2}) or len(running) == 2)
        until(lambda: turn({small: 2, large: 1}), 30)
        assert running == []


@pytest.mark.slow
@pytest.mark.ray
def test_reservations_that_no_one_uses_do_not_stall_a_run(monkeypatch):
    monkeypatch.setattr(capacity, "_STUCK_SECONDS", 0.5)
    shape, nodes = shape_of({"CPU": 2}), Nodes()
    nodes.survey()
    assert reserve(shape, "run").wait(30)  # as a solver's last request, just before its death
    leases = capacity.Capacity(nodes, "run", shared=False)

    def is_granted():
        leases.want({shape: 1})
        for reference in ray.wait(list(leases.pending), timeout=0.1)[0]:
            leases.grant(reference)
        return leases.has(shape)

    try:
        assert not is_granted()
        until(is_granted, 30)
    finally:
        remove_reservations("run")


@pytest.mark.slow
@pytest.mark.ray
def test_a_mismatch_names_both_versions_of_ray_and_of_python():
    from ray._private.utils import check_version_info

    with pytest.raises(RuntimeError) as raised:
        check_version_info({"ray_version": "2.53.1", "python_version": "3.9.7"}, "this process")
    remedy = _with_remedy(str(raised.value))
    assert f"has Ray 2.53.1 and Python 3.9.7, and this process has Ray {ray.__version__}" in remedy
    assert "ray[default]==2.53.1" in remedy
