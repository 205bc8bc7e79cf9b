"""Side computations beside simulators, on a head without CPUs and two nodes with one each."""

import itertools
import os
import time
from contextlib import closing
from pathlib import Path

import psutil
import pytest
from cluster_kit import Cluster, kill, reservations
from helpers import is_alive, lines_in, problem_of, until, write

import mfray
from mfray.actors.backend import RayBackend
from mfray.methods.base import _load
from mfray.records import Computed, Stage
from mfray.run.specs import specs_for
from mfray.simulators.jobs import Job

STAGE = Stage("model", 0)


class Bench:
    """Drives a backend as the evaluator does. Simulators never end, and computations on `end`."""

    def __init__(self, backend):
        self.backend, self.results, self.waiting = backend, {}, 0
        self._numbers = itertools.count(1)

    def until(self, condition):
        def turn():
            while self.waiting and self.backend.can_start(STAGE):
                self.waiting -= 1
                self.backend.start(Job(next(self._numbers), *STAGE, {"x": 0.5}, seed=7))
            self.backend.want({STAGE: self.waiting} if self.waiting else {})
            self.results |= {e.number: e for e in self.backend.wait(0.05) if type(e) is Computed}
            return condition()

        return until(turn)

    def simulate(self, count):
        total, self.waiting = len(lines_in("simulators")) + count, count
        self.until(lambda: len(lines_in("simulators")) == total)

    def add(self, role, function):
        number = next(self._numbers)
        self.backend.compute(number, role, function)
        return number

    def result(self, number):
        return self.until(lambda: self.results.get(number))

    def add_slow(self, role):
        """Its value is the name of the node that it ends on."""
        folder = Path.cwd()

        def slow():
            with open(folder / "computations", "a") as file:
                print(os.environ["NODE_NAME"], os.getpid(), file=file)
            while not (folder / "end").exists():
                time.sleep(0.02)
            return os.environ["NODE_NAME"]

        return self.add(role, slow)

    def started(self, count):
        """The process of the last slow computation on each node, once so many have started."""
        self.until(lambda: len(lines_in("computations")) >= count)
        return {node: int(pid) for node, pid in map(str.split, lines_in("computations"))}

    def end(self, numbers):
        Path("end").touch()
        return sorted(self.result(number).value for number in numbers)


@pytest.fixture(scope="module")
def cluster():
    threads = {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"}
    with Cluster(environment=threads) as cluster:
        cluster.add_node("one", 1)
        cluster.add_node("two", 1)
        with cluster.joined():
            yield cluster


@pytest.fixture
def bench(request, cluster):
    command = ["sh", "-c", 'echo >> "$0/simulators"; sleep 600', str(Path.cwd())]
    problem = problem_of(command, resources={"cpus": getattr(request, "param", 1)})
    study = mfray.Study(problem=problem, budget={"time": 1})
    with closing(RayBackend(study, specs_for(study, local=False))) as backend:
        yield Bench(backend)
    until(lambda: not cluster.leftovers() and not reservations())


@pytest.mark.slow
@pytest.mark.ray
@pytest.mark.parametrize("bench", [1, 0.75], ids=["same size", "other size"], indirect=True)
def test_fits_spread_under_leases_and_give_way_to_simulators(bench):
    fits = [bench.add_slow("trainer") for _ in range(4)]
    assert set(bench.started(3)) == {"head", "one", "two"}
    assert reservations() == ["CREATED"] * 2

    bench.simulate(2)
    assert bench.results == {}
    assert len(lines_in("computations")) == 3
    assert reservations() == ["CREATED"] * 2
    assert bench.end(fits) == ["head", "head", "one", "two"]


@pytest.mark.slow
@pytest.mark.ray
def test_on_a_full_cluster_one_of_each_role_runs_beside_the_solver(bench, cluster, monkeypatch):
    monkeypatch.setattr("mfray.actors.computations._PATIENCE_SECONDS", 0)
    bench.simulate(2)
    data = ["as it was"]
    fit, queued = bench.add_slow("trainer"), bench.add("trainer", data.pop)
    data[0] = "changed"
    bench.started(1)
    write("study/own_code.py", "def plan(): return 6 * 7")  # which no helper can import
    plan = bench.add("sampler", _load("own_code.py:plan", Path("study").resolve()))
    assert bench.result(plan) == Computed(plan, 42)
    assert set(bench.results) == {plan}
    assert reservations() == ["CREATED"] * 2
    for role in ("Sampler", "Trainer"):
        assert len(cluster.processes(called=f"ray::{role}Actor")) == 1
    assert bench.end([fit, queued]) == ["as it was", "head"]


@pytest.mark.slow
@pytest.mark.ray
def test_quick_work_shares_one_helper_with_one_thread_until_it_dies(bench, monkeypatch):
    def threads():
        import numpy  # noqa: F401
        from threadpoolctl import threadpool_info

        return {library["num_threads"] for library in threadpool_info()}

    class Fatal:
        def __reduce__(self):
            return os._exit, (1,)

    monkeypatch.setattr("mfray.actors.computations._PATIENCE_SECONDS", 30)
    functions = [threads, lambda: 1 / 0, *[os.getpid] * 8, Fatal(), Fatal(), os.getpid]
    numbers = [bench.add("sampler", function) for function in functions]
    counts, raised, *quick, died, died_warming_up, last = map(bench.result, numbers)
    assert counts.value == {1}
    assert "ZeroDivisionError" in raised.error
    assert "died" in died.error
    assert "died" in died_warming_up.error
    (first,) = {each.value for each in quick}
    assert last.value not in (None, first)
    assert reservations() == []


@pytest.mark.slow
@pytest.mark.ray
def test_idle_helpers_let_their_nodes_go(bench, monkeypatch):
    monkeypatch.setattr("mfray.actors.capacity._IDLE_SECONDS", 0.3)
    monkeypatch.setattr("mfray.actors.computations._STRANDED_SECONDS", 0)
    shares = [bench.add_slow("sampler") for _ in range(2)]
    helpers = bench.started(2)
    home = helpers.pop("head")
    assert reservations() == ["CREATED"]
    assert bench.end(shares) == ["head", *helpers]
    bench.until(lambda: not reservations() and not any(map(is_alive, helpers.values())))
    assert is_alive(home)


@pytest.mark.slow
@pytest.mark.ray
def test_work_that_is_lost_on_another_node_runs_again_beside_the_solver(bench, cluster):
    fits = [bench.add_slow("trainer") for _ in range(3)]
    kill([psutil.Process(bench.started(3)["one"])])
    cluster.kill_node("two")  # which is why this test comes last
    assert bench.end(fits) == ["head"] * 3
