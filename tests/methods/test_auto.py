"""The default method: which steps it takes where, and what it says of them."""

import itertools
import zlib

import numpy as np
import pytest
from helpers import cli, cli_json, optimize, problem_of, searched_rows, simulate, write
from scipy import optimize as scipy_optimize

import mfray
from mfray.backends.simulated import SimulatedBackend
from mfray.errors import InputError
from mfray.methods.search.rules import NAMES as NAMES_OF_RULES
from mfray.records import Computed
from mfray.solver.loop import solve_in_memory

NAMES = "abcd"
BOX = {name: mfray.Real(-5, 5, start=2.5) for name in NAMES}
CHOICE = "the model-based search, with MADS behind it."
LEAST_WORST = -44.0  # Rosen and Suzuki's problem, as the worst of four cases


def cases(x):
    a, b, c, d = x.values()
    f = a * a + b * b + 2 * c * c + d * d - 5 * a - 5 * b - 21 * c + 7 * d
    limits = [
        a * a + b * b + c * c + d * d + a - b + c - d - 8,
        a * a + 2 * b * b + c * c + 2 * d * d - a - d - 10,
        2 * a * a + b * b + c * c + 2 * a - b - d - 5,
    ]
    return f, limits


def worst_case(x):
    f, limits = cases(x)
    return f + 10 * max(0, *limits)


def valley(x):
    v = np.array(list(x.values()))
    return float((100 * (v[1:] - v[:-1] ** 2) ** 2 + (1 - v[:-1]) ** 2).sum())


def differences_in(history):
    return sum(point.is_finite_difference for point in history.points)


@pytest.mark.clock
@pytest.mark.parametrize("workers", [1, 2, 12])
def test_it_follows_curved_equalities_that_mads_creeps_along(workers):
    def function(x):
        a, b, c, d, e = x.values()  # Hock and Schittkowski's problem 78
        return (
            a * b * c * d * e,
            a * a + b * b + c * c + d * d + e * e,
            b * c - 5 * d * e,
            a**3 + b**3,
        )

    starts = dict(zip("abcde", (-2, 1.5, 2, -1, -1), strict=True))
    variables = {name: mfray.Real(-3, 3, start=at) for name, at in starts.items()}
    limits = {n: mfray.Constraint(equals=at) for n, at in {"g": 10, "h": 0, "k": -1}.items()}
    problem = problem_of(function, list("fghk"), variables, limits)
    result, _ = simulate(problem, {"evaluations": 130 + 30 * workers, "target": -2.91969}, workers)
    assert result.status == "target"


@pytest.mark.slow
@pytest.mark.clock
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_it_follows_the_kinks_of_a_worst_case(seed):
    budget = {"evaluations": 350, "target": LEAST_WORST + 2e-3}
    result, history = simulate(problem_of(worst_case, variables=BOX), budget, seed=seed)
    assert result.status == "target"
    assert differences_in(history) > 0


@pytest.mark.slow
@pytest.mark.clock
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_it_follows_kinks_with_the_gradients_that_are_given(seed):
    def outputs(v):
        f, limits = cases(dict(zip(NAMES, v, strict=True)))
        return np.array([f + 10 * max(0, *limits[:2]), -limits[2]])

    def function(x):
        v = np.array([*x.values()])
        slopes = scipy_optimize.approx_fprime(v, outputs)
        return dict(zip("fg", outputs(v), strict=True)), dict(zip("fg", slopes, strict=True))

    problem = problem_of(function, ["f", "g"], BOX, {"g": {"min": 0}}, gradients=True)
    budget = {"evaluations": 350, "target": LEAST_WORST + 5e-3}
    result, history = simulate(problem, budget, seed=seed)
    assert result.status == "target" and differences_in(history) == 0


@pytest.mark.slow
@pytest.mark.clock
@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_it_notes_noise_that_it_was_not_told_of(gradients, noise):
    rng = np.random.default_rng(1)

    def function(x):
        off = np.array([*x.values()]) - 0.3
        f = off @ off + noise * rng.standard_normal()
        return ({"f": f}, {"f": 2 * off}) if gradients else f

    variables = {name: mfray.Real(-2, 2, start=1) for name in "ab"}
    problem = problem_of(function, ["f"], variables, gradients=gradients)
    result, _ = simulate(problem, {"evaluations": 120}, seed=1)
    assert result.objective < 0.01
    assert any("is noisy" in note for note in result.notes) == (noise > 0)


@pytest.mark.clock
def test_it_follows_the_kinks_of_a_constraint():
    def function(x):
        f, limits = cases(x)
        return f, max(limits)

    problem = problem_of(function, ["f", "g"], BOX, {"g": mfray.Constraint(max=0)})
    result, _ = simulate(problem, {"evaluations": 350, "target": LEAST_WORST + 5e-3})
    assert result.status == "target"


@pytest.mark.slow
@pytest.mark.clock
def test_integers_move_with_the_reals_that_a_limit_ties_to_them():
    def function(x):
        m, n, a, b = x.values()
        return m + 1.3 * n + 3 * a + 2 * b, m * a + np.sqrt(n) * b, n * a * b

    def best_for(m, n):
        a = np.linspace(0.1, 20, 200_000)
        b = (60 - m * a) / np.sqrt(n)
        f, _, h = function({"m": m, "n": n, "a": a, "b": b})
        return f[(h >= 90) & (b >= 0.1) & (b <= 20)].min(initial=np.inf)

    least = min(itertools.starmap(best_for, itertools.product(range(1, 19), repeat=2)))
    variables = {name: mfray.Integer(1, 40, start=30) for name in "mn"}
    variables |= {name: mfray.Real(0.1, 20, start=5) for name in "ab"}
    limits = {"g": mfray.Constraint(equals=60), "h": mfray.Constraint(min=90)}
    problem = problem_of(function, list("fgh"), variables, limits)
    result, _ = simulate(problem, {"evaluations": 500, "target": least + 1e-3})
    assert result.status == "target"


def noise(x):
    return zlib.crc32(repr(x).encode()) / 2**32


@pytest.mark.clock
@pytest.mark.parametrize("rough", [lambda f, x: f + 0.01 * noise(x), lambda f, x: round(f, 2)])
def test_a_rough_simulator_pays_for_a_short_probe_and_no_gradient(rough):
    problem = problem_of(lambda x: rough(cases(x)[0], x), variables=BOX)
    result, history = simulate(problem, {"evaluations": 80})
    assert result.objective < -79.7
    assert differences_in(history) <= 3


def beam(x):
    heights = np.array(list(x.values()))
    return heights.sum(), SHARES @ heights**-3.0


SHARES = np.diff(np.arange(11.0) ** 3) / 1000
LIGHTEST = (SHARES**0.25).sum() ** (4 / 3)


def beam_problem(function=beam, **simulator):
    heights = {f"h{index}": mfray.Real(0.1, 4, start=2) for index in range(10)}
    return problem_of(function, ["f", "g"], heights, {"g": mfray.Constraint(max=1)}, **simulator)


@pytest.mark.slow
@pytest.mark.clock
def test_more_workers_reach_the_optimum_sooner_for_little_more():
    problem, budget = beam_problem(costs=[1]), {"time": 90, "target": 1.002 * LIGHTEST}
    one, eight = (simulate(problem, budget, workers, spread=0.3)[0] for workers in (1, 8))
    assert one.status == "target"
    assert eight.seconds < one.seconds / 3
    assert eight.evaluations < 2.5 * one.evaluations


@pytest.mark.clock
def test_a_fidelity_at_a_tenth_of_the_cost_does_most_of_the_search():
    def meshed(x, fidelity):
        return np.array(beam(x)) * (1 + 0.03 * (2 - fidelity) * np.sin(x["h0"] + x["h9"]))

    problem = beam_problem(meshed, fidelities=[1, 2], costs=[0.1, 1])
    budget = {"cost": 90, "target": 1.005 * LIGHTEST}
    screened, plain = (simulate(problem, budget, interruption=p)[0] for p in ("adaptive", "off"))
    assert screened.status == "target"
    assert screened.cost < plain.cost / 1.5


@pytest.mark.clock
def test_a_crash_that_a_nearly_free_fidelity_shows_holds_back_only_its_own_variable():
    def brittle(x, fidelity):
        assert x["h0"] > 1.95
        return beam(x)

    lightest = 1.95 + (SHARES[1:] ** 0.25).sum() ** (4 / 3) / (1 - SHARES[0] / 1.95**3) ** (1 / 3)
    problem = beam_problem(brittle, fidelities=[1, 2], costs=[0.005, 1])
    assert simulate(problem, {"cost": 25, "target": 1.01 * lightest})[0].status == "target"


@pytest.mark.clock
def test_it_follows_a_shortfall_that_is_flat_wherever_it_holds():
    problem = beam_problem(lambda x: (beam(x)[0], max(beam(x)[1], 1)))
    result, _ = simulate(problem, {"evaluations": 110, "target": 1.02 * LIGHTEST})
    assert result.status == "target"


@pytest.mark.clock
def test_a_choice_is_changed_with_the_real_that_it_needs():
    alloys = {"steel": (7.8, 4), "aluminium": (2.7, 1.2), "titanium": (4.5, 3)}

    def function(x):
        density, strength = alloys[x["alloy"]]
        return density * x["area"], strength * x["area"]

    variables = {"alloy": mfray.Choice(list(alloys), start="steel"), "area": mfray.Real(0.2, 4)}
    problem = problem_of(function, ["f", "g"], variables, {"g": mfray.Constraint(min=3)})
    assert simulate(problem, {"evaluations": 40, "target": 4.501})[0].status == "target"


@pytest.mark.clock
def test_given_gradients_are_used_from_the_start():
    def function(x):
        v = np.array(list(x.values()))
        return {"f": valley(x)}, {"f": scipy_optimize.rosen_der(v)}

    problem = problem_of(function, variables=BOX, gradients=True)
    budget = {"evaluations": 200, "target": 1e-8}
    result, history = simulate(problem, budget)
    assert result.status == "target"
    assert differences_in(history) == 0
    assert simulate(problem, budget, method="mads")[0].status == "budget"


@pytest.mark.clock
def test_it_says_which_method_it_chose():
    variables = {name: mfray.Integer(-5, 5) for name in NAMES}
    result, history = simulate(problem_of(valley, variables=variables), {"evaluations": 60})
    assert result.choice == CHOICE
    assert differences_in(history) == 0
    problem = mfray.Problem(
        variables={"a": mfray.Real(0, 1)},
        uncertain={"u": {"distribution": "norm"}},
        minimize="f",
        simulators={"model": mfray.Simulator(valley, outputs=["f"])},
    )
    assert simulate(problem, {"evaluations": 4})[0].choice.startswith("chance, ")


@pytest.mark.slow
@pytest.mark.clock
def test_under_a_time_budget_no_worker_stays_idle():
    problem = problem_of(valley, variables=BOX, costs=[1])
    result, history = simulate(problem, {"time": 40}, workers=6, spread=0.5)
    worked = sum(reading.seconds for p in history.points for reading in p.readings.values())
    assert worked > 0.95 * 6 * result.seconds


@pytest.mark.clock
def test_without_restarts_it_ends_at_the_optimum():
    problem = problem_of(lambda x: cases(x)[0], variables=BOX)
    result, _ = simulate(problem, {"evaluations": 500}, method=mfray.Auto(restart=False))
    assert result.status == "converged"
    assert result.evaluations < 80
    assert result.objective == pytest.approx(-79.75)


def with_gradient(function):
    def simulator(x):
        ends = [[function(x | {n: at + h}) for n, at in x.items()] for h in (1e-6, -1e-6)]
        return {"f": function(x)}, {"f": np.subtract(*ends) / 2e-6}

    return simulator


@pytest.mark.clock
def test_a_start_on_a_saddle_is_not_the_answer():
    variables = {name: mfray.Real(-2, 2, start=0) for name in "ab"}
    simulator = with_gradient(lambda x: (x["a"] ** 2 - 1) ** 2 + x["b"] ** 2)
    problem = problem_of(simulator, variables=variables, gradients=True)
    result, _ = simulate(problem, {"evaluations": 300}, method=mfray.Auto(restart=False))
    assert result.status == "converged"
    assert result.objective < 1e-8


@pytest.mark.clock
def test_a_steep_variable_on_its_bound_does_not_fake_convergence():
    variables = {name: mfray.Real(-2, 2, start=-1.2) for name in "ab"}
    variables["z"] = mfray.Real(0, 1, start=0)
    problem = problem_of(
        lambda x: 1e6 * x["z"] + valley({name: x[name] for name in "ab"}), variables=variables
    )
    auto, alone = (
        simulate(problem, {"evaluations": 600}, method=method)[0]
        for method in (mfray.Auto(restart=False), mfray.TrustRegion())
    )
    assert auto.objective < 1e-4
    assert alone.status != "converged" or alone.objective < 1e-4


@pytest.mark.clock
def test_a_far_optimum_is_not_taken_for_an_unbounded_objective():
    variables = {"a": mfray.Real(0, None, start=1)}
    problem = problem_of(lambda x: (x["a"] / 1e7 - 1) ** 2, variables=variables)
    assert simulate(problem, {"evaluations": 200, "target": 1e-8})[0].status == "target"


@pytest.mark.clock
def test_the_bottom_of_a_bowl_is_no_kink():
    problem = problem_of(lambda x: sum((at - 0.3) ** 2 for at in x.values()))
    result, history = simulate(problem, {"evaluations": 99}, method=mfray.Auto(restart=False))
    assert result.status == "converged"
    assert differences_in(history) == 0


@pytest.mark.processes
def test_a_resume_in_the_middle_of_a_descent_pays_for_nothing_twice():
    problem = problem_of(worst_case, variables=BOX)
    first = optimize(problem, {"evaluations": 42})
    budget = {"evaluations": 400, "target": LEAST_WORST + 2e-3}
    second = mfray.resume(first.run, problem=problem, budget=budget, backend="serial")
    points = [row["point"] for row in searched_rows(second, repeats=1)]
    assert second.status == "target"
    assert len(points) == len(set(points))


@pytest.mark.slow
@pytest.mark.processes
def test_the_command_says_what_it_chose_and_the_report_shows_the_steps():
    write("model.py", "def run(x): return 100 * (x['y'] - x['x'] ** 2) ** 2 + (1 - x['x']) ** 2")
    write(
        "study.toml",
        """
        variables.x = { bounds = [-2, 2], start = -1.2 }
        variables.y = { bounds = [-2, 2], start = 1 }
        objective.minimize = "f"
        simulators.model = { function = "model.py:run", outputs = ["f"] }
        budget.evaluations = 30
        """,
    )
    code, result = cli_json("run", "study.toml", "--seed", 1, "--backend", "serial", "--out", "run")
    assert code == 0
    assert result["choice"] == CHOICE
    assert f"The method was {result['choice']}" in " ".join(cli("status", "run")[1].split())
    assert cli("report", "run")[0] == 0
    with open("run/report.html") as page:
        assert "The length and ratio of each step" in page.read()


def drawn_problem(rng):
    """Any mixture of what a study can hold, and a log of what its simulators were asked."""

    def maybe(chance=0.35):
        return rng.random() < chance

    variables = {
        "a": mfray.Real(-2, 2, start=1),
        "b": mfray.Real(0, None if maybe() else 3, start=1),
    }
    others = {
        "n": mfray.Integer(0, 9),
        "s": mfray.Real(0, 1, step=0.25),
        "k": mfray.Choice([0, 2, 1]),
        "z": mfray.Real(fixed=0.5),
    }
    variables = {name: each for name, each in others.items() if maybe()} | variables
    power, wall, has_gradients = rng.choice([1, 2]), rng.choice([1.1, 9]), maybe(0.2)
    crash_rate, calls = 0.1 * maybe(), []

    def outputs(x, fidelity):
        v = np.array(list(x.values()), dtype=float)
        return (np.abs(v - 0.6) ** power).sum() + (2 - fidelity) / 9, x["a"] * x["b"]

    def first(x, fidelity):
        calls.append(dict(x))
        assert x["b"] < wall and noise(x) >= crash_rate
        values = outputs(x, fidelity)
        if not has_gradients:
            return values
        ends = [outputs(x | {name: at + 1e-7}, fidelity) for name, at in x.items()]
        return values, dict(zip("fg", (np.subtract(ends, values) / 1e-7).T, strict=True))

    def staged(x):
        yield from (first(x, fidelity) for fidelity in (1, 2))

    is_staged = maybe(0.2) and not has_gradients
    levels = {"fidelities": [1, 2], "costs": [0.05, 1]}
    levels = levels if is_staged or maybe() else {"fidelities": [2], "costs": [1]}
    keys = {"outputs": ["f", "g"], "progressive": is_staged, "gradients": has_gradients}
    simulators = {"first": mfray.Simulator(staged if is_staged else first, **keys, **levels)}
    limits = {"g": {"equals" if maybe() else "min": 0.5}}
    if maybe():
        limits["room"] = {"expression": "a + b", "max": 2.2}
    if maybe():
        simulators["second"] = mfray.Simulator(lambda x: x["a"] ** 3, outputs=["h"], costs=[0.1])
        limits["h"] = {"min": 0.4, "a_priori": maybe(0.5)}
    keys = {"variables": variables, "constraints": limits, "simulators": simulators}
    return mfray.Problem(minimize="f", **keys), calls


@pytest.mark.slow
@pytest.mark.clock
@pytest.mark.parametrize("seed", range(12))
def test_any_mixture_spends_its_budget_within_the_hard_limits(seed):
    rng = np.random.default_rng(seed)
    problem, calls = drawn_problem(rng)
    budget = {"cost": 40, "evaluations": 100}
    result, _ = simulate(problem, budget, int(rng.choice([1, 2, 5])), spread=1.0, seed=seed)
    assert result.status == "budget"
    assert result.verified is True
    assert all(-2 <= x["a"] <= 2 and x["b"] >= 0 and not problem.excludes(x) for x in calls)


@pytest.mark.slow
@pytest.mark.clock
@pytest.mark.parametrize("rule", NAMES_OF_RULES)
def test_a_run_without_any_one_rule_still_finds_the_optimum(rule):
    def function(x, fidelity):
        error = 0.05 * x["a"] * (fidelity == "coarse")
        return {"r": [x["a"] - 2 + error, x["n"] - 3.2, x["b"] - 1], "g": x["a"] + x["b"] - 2}

    levels = {"fidelities": ["coarse", "fine"], "costs": [0.02, 1], "noisy": False}
    problem = mfray.Problem(
        variables={"a": BOX["a"], "b": BOX["b"], "n": mfray.Integer(0, 9, start=7)},
        derived={"f": "sum(r**2)"},
        minimize="f",
        constraints={"g": {"max": 0}},
        simulators={"model": mfray.Simulator(function, outputs=["r[3]", "g"], **levels)},
    )
    method = {"name": "auto", "without": [rule]}
    assert simulate(problem, {"cost": 40, "target": 0.545}, method=method)[0].status == "target"


def test_a_rule_that_does_not_exist_is_refused():
    with pytest.raises(InputError, match=r"without.*no rule of the search.*metric"):
        mfray.Study(
            problem=problem_of(sum),
            budget={"evaluations": 1},
            method={"name": "auto", "without": ["metrik"]},
        )


@pytest.mark.clock
@pytest.mark.parametrize(
    ("budget", "is_hurried"), [({"evaluations": 40, "time": 1e6}, False), ({"time": 12}, True)]
)
def test_workers_wait_for_slow_plans_unless_time_is_the_limit_that_binds(budget, is_hurried):
    class SlowPlans(SimulatedBackend):
        def compute(self, number, role, function):
            self._schedule(3.0, Computed(number, function()))

    def bowl(x):
        return (x["x"] - 0.31) ** 2 + 5 * (x["x"] + x["y"] - 1.13) ** 2

    problem = problem_of(bowl, costs=[1], noisy=False)
    study = mfray.Study(problem=problem, budget=budget, seed=1)
    result, _ = solve_in_memory(study, SlowPlans(problem, 4))
    busy = result.evaluations / (4 * result.seconds)
    assert busy > 0.9 if is_hurried else busy < 0.6 and result.objective < 1e-8


@pytest.mark.clock
def test_idle_workers_start_no_fine_run_for_a_point_that_is_wanted_coarse_only():
    def bowl(x, fidelity):
        return (x["x"] - 0.31) ** 2 + (x["y"] - 0.8) ** 2 + 0.01 * (fidelity == 1) * x["x"]

    problem = problem_of(bowl, fidelities=[1, 2], costs=[0.01, 1], noisy=False)
    _, history = simulate(problem, {"time": 1.1}, workers=8)
    screened = [p for p in history.points if p.interruption and p.interruption.cause == "screened"]
    assert len(screened) > 5
    assert all(point.evaluations == len(point.readings) for point in screened)
