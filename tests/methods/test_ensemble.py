"""The ensemble's search."""

import itertools
import math

import numpy as np
import pytest
from helpers import cli_json, optimize, problem_of, simulate, write
from sklearn.tree import DecisionTreeRegressor

import mfray
from mfray.backends.simulated import SimulatedBackend
from mfray.methods.mads.ensemble_proposals import EnsembleRequest
from mfray.methods.mads.proposals import Neighbourhood
from mfray.records import Computed
from mfray.solver.loop import solve_in_memory

LIMITS = np.array([[-np.inf, -np.inf], [np.inf, 0]])


def sample(count, dimension, seed=0):
    x = np.random.default_rng(seed).uniform(-0.8, 0.8, (count, dimension))
    return x, np.column_stack([np.sin(3 * x).sum(axis=1), np.abs(x).sum(axis=1) - 0.4 * dimension])


def awkward_data():
    x, values = sample(20, 4)
    yield "duplicates", np.tile(x[:5], (4, 1)), values
    yield "one place", 0 * x, values
    yield "constant", x, np.ones((20, 2))
    yield "binary", x, 1.0 * (values > 0)
    yield "outliers", x, np.where(np.arange(20)[:, None] % 7 == 3, 1e15, values)
    yield "few", x[:2], values[:2]
    yield "one", x[:1], values[:1]
    yield "gaps", x, np.where(np.arange(20)[:, None] % [2, 1000] == 1, np.nan, values)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("data", list(awkward_data()), ids=lambda data: data[0])
def test_awkward_data_gives_numbers(data):
    _, x, values = data
    around = Neighbourhood(
        x - x[0], values, LIMITS, np.ones(2), -np.ones(4), np.ones(4), np.zeros(4)
    )
    kinds = [{"uncertainty": "smooth"}, {"uncertainty": "nonsmooth"}]
    settings = [{"subproblem": f"SP{k}", **kind} for k in range(1, 9) for kind in kinds]
    for keys in [*settings, {"search": "kriging", "subproblem": "SP7"}]:
        proposal = EnsembleRequest(
            around, mfray.Mads(exploration=0.1, **keys), 0.5, 50, 3, x[:0], 0
        )()
        assert len(proposal.steps) > 0
        assert np.isfinite(proposal.models.at(np.array(proposal.steps))).all()


def test_proposals_keep_away_from_each_other_and_from_running_points():
    x, values = sample(30, 2)
    around = Neighbourhood(
        x - x[0], values, LIMITS, np.ones(2), -np.ones(2), np.ones(2), np.zeros(2)
    )

    def propose(count, running):
        return np.array(EnsembleRequest(around, mfray.Mads(), 0.2, 50, count, running, 0)().steps)

    first = propose(3, x[:0])
    both = np.vstack([first, propose(2, first)])
    assert len(both) == 5
    assert min(math.dist(*pair) for pair in itertools.combinations(both, 2)) > 0.03


def ridge(x, scale=1.0):
    a, b, c = x.values()
    return scale * (3 * abs(a - b) + 2 * abs(a + b - 2 * c) + (c - 0.7) ** 2), (a - 0.9) / scale


def on_ridge(function=ridge, **simulator):
    variables = {
        name: mfray.Real(0, 1, start=at) for name, at in zip("abc", (0.1, 0.3, 0), strict=True)
    }
    return problem_of(function, ["f", "g"], variables, {"g": {"max": 0}}, **simulator)


@pytest.mark.slow
@pytest.mark.clock
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"search": "ensemble"},
        {
            "search": "ensemble",
            "subproblem": "SP5",
            "uncertainty": "nonsmooth",
            "exploration": 0.01,
        },
        {"search": "kriging", "subproblem": "SP3"},
    ],
    ids=str,
)
def test_it_follows_a_kink_that_the_poll_sticks_in(options):
    budget = {"evaluations": 200, "target": 0.01}
    assert simulate(on_ridge(), budget, method=mfray.Mads(**options))[0].status == "target"
    assert simulate(on_ridge(), budget, method=mfray.Mads(search="none"))[0].status == "budget"


@pytest.mark.clock
@pytest.mark.parametrize(
    "options", [{}, {"search": "ensemble", "subproblem": "SP7", "exploration": 1}], ids=str
)
def test_an_outputs_unit_changes_no_point(options):
    def points(scale):
        run = simulate(
            on_ridge(lambda x: ridge(x, scale)), {"evaluations": 60}, method=mfray.Mads(**options)
        )
        return [point.x for point in run[1].points]

    assert points(1.0) == points(1024.0)


@pytest.mark.clock
@pytest.mark.parametrize("hidden", [False, True], ids=["yes or no", "crash"])
def test_it_converges_on_an_oblique_edge_that_gives_no_margin(hidden):
    def function(x):
        values = np.array(list(x.values()))
        is_past = values @ [1, 2, 1, 2] > 2
        assert not (hidden and is_past)
        return ((values - 1) ** 2).sum(), float(is_past)

    variables = {name: mfray.Real(0, 1, start=0.1) for name in "abcd"}
    problem = problem_of(function, ["f", "g"], variables, {"g": {"max": 0}})
    assert simulate(problem, {"evaluations": 300, "target": 1.605})[0].status == "target"


@pytest.mark.clock
def test_interrupted_points_train_it_with_their_predicted_values(monkeypatch):
    seen, call = [], EnsembleRequest.__call__
    monkeypatch.setattr(EnsembleRequest, "__call__", lambda self: seen.append(self) or call(self))
    problem = on_ridge(
        lambda x, fidelity: np.multiply(ridge(x), fidelity) + (fidelity < 1),
        fidelities=[0.5, 1],
        costs=[0.01, 1],
    )
    _, history = simulate(problem, {"cost": 20}, method=mfray.Mads(search="ensemble"))
    around = seen[-1].around
    estimated = np.isnan(around.values[:, -1])
    truths = [ridge(point.x)[0] for point in history.points if not point.verified]
    assert estimated.sum() > 10
    assert np.abs(around.values[estimated, :1] - truths).min(axis=1).max() < 1e-6


@pytest.mark.clock
def test_slow_and_dying_trainers_leave_no_worker_idle():
    class Unreliable(SimulatedBackend):
        def compute(self, number, role, function):
            answer = Computed(number, function()) if number % 3 else Computed(number, error="died")
            self._schedule(2.5, answer)

    study = mfray.Study(problem=on_ridge(costs=[1]), budget={"time": 60}, seed=1)
    backend = Unreliable(study.problem, 4)
    result, _ = solve_in_memory(study, backend)
    assert backend.busy_seconds > 0.99 * 4 * 60
    assert result.objective < 0.3
    assert result.notes == ["A fit was lost: died"]


@pytest.mark.clock
def test_a_fit_that_the_search_has_left_behind_is_dropped():
    class Slow(SimulatedBackend):
        def compute(self, number, role, function):
            self._schedule(6, Computed(number, function()))

    problem = problem_of(
        lambda x: -x["x"], variables={"x": mfray.Real(0, None, start=1)}, costs=[1]
    )
    study = mfray.Study(problem=problem, budget={"time": 20}, seed=1)
    _, history = solve_in_memory(study, Slow(problem, 2))
    dropped = [point.x["x"] for point in history.points[:-3] if not point.evaluations]
    assert dropped
    assert max(dropped) < history.best.x["x"] / 10


@pytest.mark.clock
def test_it_leaves_a_plateau_through_what_cheap_outputs_allow():
    def function(x, fidelity):
        a, b, c, d, *_ = values = list(x.values())
        unmet = min(max(0.6 - min(a, d), 0), 0.3) if fidelity == 2 else 0.3
        return sum(values), unmet, a - 0.9 * b, b + c - 1

    variables = {name: mfray.Real(0, 1) for name in "abcdwxyz"}
    limits = {
        "unmet": {"max": 0},
        "p": {"max": 0, "a_priori": True},
        "q": {"max": 0, "a_priori": True},
    }
    problem = problem_of(
        function, ["f", *limits], variables, limits, fidelities=[1, 2], costs=[0.002, 1]
    )
    runs = [simulate(problem, {"cost": 40, "target": 9}, seed=seed)[0] for seed in range(4)]
    assert [run.status for run in runs] == ["target"] * 4


@pytest.mark.slow
@pytest.mark.processes
def test_regressors_by_name_and_as_objects_resume():
    write(
        "mine.py",
        "from sklearn.svm import SVR\nsmooth = SVR(C=10)\ndef run(x): return abs(x['x'] - 0.3)",
    )
    write(
        "study.toml",
        """
        variables.x = { bounds = [0, 1], start = 0.9 }
        objective.minimize = "f"
        simulators.model = { function = "mine.py:run", outputs = ["f"] }
        method = { name = "mads", models = ["mine.py:smooth", "sklearn.svm:SVR"] }
        budget.evaluations = 8
        """,
    )
    assert cli_json("run", "study.toml", "--backend", "serial", "--out", "a")[0] == 0
    code, result = cli_json("run", "study.toml", "--set", 'method.models=["mine.py:run"]')
    assert code == 2
    assert "method.models[0]" in result["message"]
    method = mfray.Mads(models=[DecisionTreeRegressor()])
    first = optimize(mfray.load_study("study.toml"), None, method=method)
    assert mfray.resume(first.run, {"evaluations": 12}, backend="serial").evaluations == 12
    mfray.study.stored_study._methods_by_run.clear()
    with pytest.raises(ValueError, match="method=method"):
        mfray.resume(first.run, {"evaluations": 14}, backend="serial")
    assert (
        mfray.resume(first.run, {"evaluations": 14}, method=method, backend="serial").evaluations
        == 14
    )
