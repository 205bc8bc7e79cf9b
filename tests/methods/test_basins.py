"""The search beyond the first basin, and what it says of the others."""

import itertools
from unittest.mock import Mock

import numpy as np
import pytest
from helpers import cli, optimize, problem_of, simulate
from scipy import special

import mfray
from mfray import Choice, Real
from mfray.engine.history import History
from mfray.methods.search.basins.chart import Chart
from mfray.methods.search.basins.prospects import Prospecting
from mfray.methods.search.data.features import Features
from mfray.problem.space import Space
from mfray.report.optima import blocks as optima_blocks
from mfray.results.optima import chance_of_better, count_in_words

pytestmark = pytest.mark.clock
WELLS = np.array([[0.2, 0.25], [0.8, 0.3], [0.55, 0.85]])
DEPTHS = np.array([1.0, 1.4, 2.0])
FROM_THE_WORST = {"x": Real(0, 1, start=0.15), "y": Real(0, 1, start=0.2)}
CHEAP = {"fidelities": [1, 2], "costs": [0.01, 1], "noisy": False}


def wells(x, depths=DEPTHS):
    """Each has its least at its own centre, to three digits."""
    return -depths @ np.exp(-((np.array([x["x"], x["y"]]) - WELLS) ** 2).sum(axis=1) / 0.03)


def posed(function=wells, **keys):
    return problem_of(function, variables=FROM_THE_WORST, **{"noisy": False} | keys)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_the_answer_is_the_best_basin_and_names_the_others(seed):
    result, _ = simulate(posed(), {"evaluations": 220}, seed=seed)
    assert result.objective == pytest.approx(-2, abs=1e-4)
    assert result.optima[0]["x"] == result.x
    places = np.array([[*each["x"].values()] for each in result.optima[:3]])
    assert places == pytest.approx(WELLS[::-1], abs=0.02)
    assert [each["objective"] for each in result.optima[:3]] == pytest.approx([-2, -1.4, -1], 0.02)
    assert f"{result.exploration['descents']} descents led to" in result.outlook
    assert "local optima" in str(result)


@pytest.mark.parametrize("power", [1, 2])
def test_a_convex_problem_has_no_other_optimum(power):
    def bowl(x):
        a, b = x["x"] - 0.6, x["y"] - 0.3
        return 1 + abs(a + b) ** power + 30 * (a - b) ** 2

    result, _ = simulate(posed(bowl), {"evaluations": 170})
    assert len(result.optima) == 1 and "local optima" not in str(result)
    # A kink keeps the first descent busy, and leaves too few others to tell.
    assert power == 1 or result.exploration["chance_of_better"] < 0.2


def test_a_small_budget_on_a_smooth_problem_goes_to_the_first_descent():
    runs = [
        simulate(posed(), {"evaluations": 18}, method={"name": "auto", "without": rules})[1]
        for rules in ([], ["basins"])
    ]
    assert [point.x for point in runs[0].points] == [point.x for point in runs[1].points]


def test_the_best_basin_may_have_another_choice_and_lie_beside_crashes():
    def simulator(x):
        assert x["x"] < 0.78
        return wells(x, DEPTHS[[0, 2, 1]] * (1 if x["kind"] == "c" else [1, 0.3, 0.3]))

    variables = FROM_THE_WORST | {"kind": Choice(["a", "b", "c"], start="a")}
    problem = problem_of(simulator, variables=variables, noisy=False)
    result, _ = simulate(problem, {"evaluations": 350, "target": -1.9})
    assert (result.status, result.x["kind"]) == ("target", "c")


@pytest.mark.slow
def test_an_honest_cheap_fidelity_finds_the_basin_and_the_truth_verifies_it():
    def simulator(x, fidelity=2):
        return wells(x) + 0.05 * (fidelity == 1) * np.sin(3 * x["x"] + x["y"])

    budget = {"cost": 300, "target": -1.9}
    alone = [simulate(posed(costs=[1]), budget, seed=seed)[0].cost for seed in (1, 2, 3)]
    helped = [simulate(posed(simulator, **CHEAP), budget, seed=seed)[0] for seed in (1, 2, 3)]
    assert all(each.status == "target" and each.verified for each in helped)
    assert sum(each.cost for each in helped) < sum(alone) / 2.5


@pytest.mark.slow
def test_a_cheap_fidelity_whose_optimum_is_elsewhere_is_found_out():
    def simulator(x, fidelity):
        return wells(x, DEPTHS if fidelity == 2 else np.array([1.0, 2.0, -0.5]))

    result, _ = simulate(posed(simulator, **CHEAP), {"cost": 300, "target": -1.9})
    assert result.status == "target"


@pytest.mark.slow
def test_many_workers_reach_the_best_basin_far_sooner():
    budget = {"cost": 900, "time": 900, "target": -1.9}
    one, many = (
        [simulate(posed(costs=[1]), budget, workers, 0.5, seed)[0] for seed in (1, 2)]
        for workers in (1, 32)
    )
    assert all(each.status == "target" for each in many)
    assert sum(each.seconds for each in many) < sum(each.seconds for each in one) / 8


@pytest.mark.slow
@pytest.mark.processes
def test_the_report_has_the_optima_and_a_resume_keeps_them(tmp_path):
    result = optimize(posed(), {"evaluations": 170}, out=tmp_path / "run")
    assert len(result.optima) > 1
    assert mfray.open_run(tmp_path / "run").optima == result.optima

    cli("report", tmp_path / "run", "--out", tmp_path / "page.html")
    assert "descents that ended there" in (tmp_path / "page.html").read_text()
    again = mfray.resume(tmp_path / "run", {"evaluations": 172}, problem=posed(), backend="serial")
    assert {each["point"] for each in again.optima} >= {each["point"] for each in result.optima[1:]}


def test_the_chance_of_a_better_basin_is_the_posteriors():
    """Under a flat prior on the count w of basins and on their sizes, summed term by term."""
    for descents, found in itertools.product((8, 20), (1, 2, 4)):
        w = np.arange(found, 200_000)
        logs = special.gammaln(w) + special.gammaln(w + 1)
        logs -= special.gammaln(descents + w) + special.gammaln(w - found + 1)
        expected = 1 - special.softmax(logs) @ (found / w)
        assert chance_of_better(descents, found) == pytest.approx(expected, abs=1e-4)
    assert chance_of_better(2, 1) is None


def test_a_start_is_a_good_point_that_is_far_from_better_ones():
    places = np.array([[0.0], [0.01], [0.02], [0.9], [0.5]])
    nothing, every = np.zeros(5), np.ones(5, dtype=bool)
    chart = Chart(np.arange(1, 6), places, nothing, nothing, nothing, np.arange(5.0), every)
    assert chart.best_start(np.arange(5) > 0) == (4, pytest.approx(0.88))
    assert chart.best_start(~every) is None


@pytest.mark.slow
def test_a_cheap_optimum_at_which_the_truth_crashes_is_approached_from_further_in():
    def simulator(x, fidelity):
        assert x["y"] < (0.8 if fidelity == 1 else 0.78)
        return wells(x)

    for seed in (1, 2):
        result, _ = simulate(posed(simulator, **CHEAP), {"cost": 30, "target": -1.45}, seed=seed)
        assert result.status == "target"


@pytest.mark.slow
def test_a_cheap_optimum_that_gets_a_no_is_approached_from_further_in():
    def simulator(x, fidelity):
        return wells(x), float(x["y"] > (0.8 if fidelity == 1 else 0.78))

    problem = problem_of(simulator, ["f", "no"], FROM_THE_WORST, {"no": {"max": 0}}, **CHEAP)
    assert simulate(problem, {"cost": 30, "target": -1.45})[0].status == "target"


@pytest.mark.slow
def test_a_cheap_fidelity_that_cannot_judge_a_constraint_gets_no_descents():
    def simulator(x, fidelity):
        return wells(x), x["x"] - 0.9 if fidelity == 2 else 1.0

    problem = problem_of(simulator, ["f", "g"], FROM_THE_WORST, {"g": {"max": 0}}, **CHEAP)
    result, _ = simulate(problem, {"cost": 30})
    cheap, true = (each["evaluations"] for each in result.simulators["model"])
    assert result.objective < -0.999 and cheap < 8 * true  # it still screens each step a few times


def test_the_survey_keeps_out_of_crashes_though_the_objective_falls_toward_them():
    problem = posed()
    features = Features(problem, Space(problem))
    places = np.array([*itertools.product(np.linspace(0, 1, 6), repeat=2)])
    has_crashed = places[:, 0] > 0.5
    values = np.where(has_crashed, np.nan, (places[:, 1] - 0.4) ** 2 - places[:, 0])
    order = np.argsort(values)
    places, values, has_crashed = places[order], values[order], has_crashed[order]
    limits, every = np.array([[-np.inf], [np.inf]]), np.ones(36, dtype=bool)
    failures = np.where(has_crashed, 1.0, -1.0)
    chart = Chart(np.arange(36), places, values[:, None], limits, failures, values, every)
    found = Prospecting(features, chart, places[0], -0.52, 1.0, places[:0], {}, 1, 6, [1])()
    assert len(found.places) == 6
    assert max(features.encode(place)[0] for place in found.places) < 0.6


def test_a_descent_whose_way_down_is_known_has_not_ended_at_an_optimum():
    def simulator(x):
        return (x["x"] - 0.2) ** 2 + (x["y"] - 0.1) ** 2, x["x"] ** 2 + x["y"] ** 2

    variables = {name: Real(0, 1, start=0.9) for name in "xy"}
    arc = {"c": mfray.Constraint(equals=0.5)}
    problem = problem_of(simulator, ["f", "c"], variables, arc, noisy=False, costs=[1])
    result, _ = simulate(problem, {"evaluations": 150}, 16, 0.3)
    assert result.exploration["descents"] > 3
    assert len(result.optima) == 1


def test_every_optimum_on_a_grid_beats_its_neighbours():
    def on_grid(x):
        return wells({name: value / 20 for name, value in x.items()})

    variables = {name: mfray.Integer(0, 20, start=2) for name in "xy"}
    result, _ = simulate(
        problem_of(on_grid, variables=variables, noisy=False), {"evaluations": 130}
    )
    places = np.array([[*each["x"].values()] for each in result.optima])
    assert places == pytest.approx(20 * WELLS[::-1])


def test_a_variable_without_effect_makes_no_optima_among_choices():
    variables = FROM_THE_WORST | {"kind": Choice(["u", "v", "w"])}
    problem = problem_of(lambda x: 1 + (x["x"] - 0.7) ** 2, variables=variables, noisy=False)
    result, _ = simulate(problem, {"evaluations": 180})
    kinds = [each["x"]["kind"] for each in result.optima]
    assert result.exploration["descents"] > 5
    assert len(kinds) == len({*kinds})


def test_the_outlook_promises_other_optima_only_of_a_search_that_looks_for_them():
    once, again = (
        simulate(posed(), {"evaluations": 27}, method={"name": "auto", "restart": restart})[0]
        for restart in (False, True)
    )
    assert "only confirm this optimum" in once.outlook
    assert "look for other optima" in again.outlook and "too few descents" in again.outlook


def test_a_design_that_has_not_run_in_every_case_is_not_counted_as_an_optimum():
    text = count_in_words([{"verified": True}, {"verified": False}])
    assert "found 1 local optimum." in text and "may be infeasible" in text


def test_the_report_leaves_an_optimums_inactive_variables_out():
    variables = {
        "kind": Choice(["u", "v"]),
        "x": Real(0, 1, when={"kind": "u"}),
        "y": Real(0, 1, when={"kind": "v"}),
    }
    history = History(problem_of(sum, variables=variables))
    designs = [{"kind": "u", "x": 0.25, "y": 0.5}, {"kind": "v", "x": 0.5, "y": 0.75}]
    optima = [
        {"point": history.add_point(x).number, "objective": 1.0, "descents": 1, "verified": True}
        for x in designs
    ]
    run = Mock(result=Mock(optima=optima), problem=history.problem, history=history)
    assert optima_blocks(run)[1].rows[-2:] == [["x", "0.25", "-"], ["y", "-", "0.75"]]
