"""The default models what simulators return, and composes objectives and constraints of that."""

import numpy as np
import pytest
from helpers import holds_for_most, installed, optimize, simulate, write
from scipy import optimize as scipy_optimize

import mfray
from mfray.methods.search.data.grouping import far_from_limits, leaf_groups
from mfray.methods.search.data.sources import merged_vector

pytestmark = pytest.mark.clock
TIMES, NAMES = np.linspace(0, 3, 40), "abcd"
BOX = {name: mfray.Real(0, 3, start=at) for name, at in zip(NAMES, (1, 1, 1, 2), strict=True)}


def misses(x, times=TIMES):
    """Of a damped wave, against one whose parameters are (2, 0.6, 2.2, 1.3)."""

    def wave(a, b, c, d):
        return a * np.exp(-b * times) * np.cos(c * times) + d

    return wave(*(x[name] for name in NAMES)) - wave(2, 0.6, 2.2, 1.3) + 0.02 * np.sin(40 * times)


def fit(text, function=lambda x: {"r": misses(x).tolist()}, size=40, simulator=None, **problem):
    model = mfray.Simulator(function, outputs=[f"r[{size}]"], noisy=False, **simulator or {})
    goal = {} if "maximize" in problem else {"minimize": "f"}
    derived = {"f": text} | problem.pop("derived", {})
    tables = {"variables": BOX, "derived": derived, "simulators": {"model": model}}
    return mfray.Problem(**tables | goal | problem)


def least(of_misses):
    """By SciPy, from the true parameters."""

    def objective(at):
        return of_misses(misses(dict(zip(NAMES, at, strict=True))))

    options = {"xatol": 1e-9, "fatol": 1e-12, "maxfev": 4000}
    return scipy_optimize.minimize(
        objective, [2, 0.6, 2.2, 1.3], method="Nelder-Mead", options=options
    ).fun


SQUARES = least(lambda r: r @ r)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "of_misses"),
    [
        ("sum(r**2)", lambda r: r @ r),
        ("hypot(r)", np.linalg.norm),
        ("max(abs(r))", lambda r: np.abs(r).max()),
        ("sum(abs(r))", lambda r: np.abs(r).sum()),
        ("mean(r**2)", lambda r: r @ r / 40),
    ],
)
def test_a_norm_of_residuals_takes_a_few_rounds_of_slopes(text, of_misses):
    result, _ = simulate(fit(text), {"evaluations": 35, "target": 1.002 * least(of_misses)})
    assert result.status == "target"


def test_without_the_residuals_that_budget_is_far_too_small():
    model = mfray.Simulator(lambda x: misses(x) @ misses(x), outputs=["f"], noisy=False)
    problem = mfray.Problem(variables=BOX, minimize="f", simulators={"model": model})
    assert simulate(problem, {"evaluations": 35})[0].objective > 1.5 * SQUARES


def test_the_smallest_entry_is_maximised():
    best = -least(lambda r: np.abs(r).max())
    problem = fit("min(-abs(r))", maximize="f")
    assert simulate(problem, {"evaluations": 35, "target": 1.002 * best})[0].status == "target"


@pytest.mark.parametrize("seed", [1, 2])
def test_several_workers_take_fewer_rounds(seed):
    budget = {"evaluations": 100, "time": 14, "target": 1.002 * SQUARES}
    result, _ = simulate(fit("sum(r**2)"), budget, workers=6, spread=0.3, seed=seed)
    assert result.status == "target"


def test_a_cheap_fidelity_teaches_the_residuals():
    def function(x, fidelity):
        return {"r": (misses(x) + (fidelity == "coarse") * 0.1 * x["a"] * TIMES).tolist()}

    levels = {"fidelities": ["coarse", "fine"], "costs": [0.01, 1]}
    result, _ = simulate(fit("sum(r**2)", function, simulator=levels), {"cost": 11})
    assert result.objective < 1.01 * SQUARES


def test_given_gradients_of_the_residuals_are_used():
    def function(x):
        at = np.array([*x.values()])
        slopes = scipy_optimize.approx_fprime(
            at, lambda at: misses(dict(zip(NAMES, at, strict=True)))
        )
        return {"r": misses(x).tolist()}, {f"r[{i}]": row.tolist() for i, row in enumerate(slopes)}

    problem = fit("sum(r**2)", function, simulator={"gradients": True})
    assert simulate(problem, {"evaluations": 10})[0].objective < 1.01 * SQUARES


@pytest.mark.parametrize("over_cases", ["worst", "mean"])
def test_cases_have_residuals_of_their_own(over_cases):
    cases = {"early": {"offset": 0}, "late": {"offset": 1}}

    def function(x):
        return {"r": misses(x)[20 * x["offset"] :][:20].tolist()}

    combine = {"worst": max, "mean": np.mean}[over_cases]
    best = least(lambda r: combine([r[:20] @ r[:20], r[20:] @ r[20:]]))
    problem = fit("sum(r**2)", function, 20, {"cases": cases}, over_cases=over_cases)
    assert simulate(problem, {"evaluations": 80, "target": 1.002 * best})[0].status == "target"


def test_a_limit_on_a_ratio_of_two_simulators_with_a_variable_in_it():
    """Each of its three kinks is active at the optimum."""
    loads = mfray.Simulator(
        lambda x: {"load": [x["a"] + 1, x["b"] + 2, x["c"] + 3]}, outputs=["load[3]"]
    )
    shell = mfray.Simulator(lambda x: 2 + 2 * x["d"], outputs=["strength"])
    problem = mfray.Problem(
        variables=BOX,
        derived={"use": "max(load) / strength", "worth": "a + b + c - 0.75 * d**2"},
        maximize="worth",
        constraints={"use": {"max": 0.5}},
        simulators={"loads": loads, "shell": shell},
    )
    result, _ = simulate(problem, {"evaluations": 50})
    assert result.x == pytest.approx({"a": 2, "b": 1, "c": 0, "d": 2}, abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_smooth_length_of_parts_that_swing_keeps_its_own_model(seed):
    def function(x):
        at = np.array([*x.values()])
        length, phase = (
            1 + ((at - 1.7) ** 2).sum(),
            300 * np.random.default_rng(seed).random(4) @ at,
        )
        return {"r": [length * np.cos(phase), length * np.sin(phase)]}

    assert simulate(fit("hypot(r)", function, 2), {"evaluations": 50})[0].objective < 1.001


def test_a_formula_that_is_undefined_nearby_is_approached():
    problem = fit("sum(r**2) - 0.001 * log(2.5 - a)")
    assert simulate(problem, {"evaluations": 35})[0].objective < 1.01 * SQUARES + 0.001


@pytest.mark.slow
def test_the_edge_of_a_formulas_domain_is_no_trap():
    def function(x):
        return {"r": [(x["a"] - 2) ** 2 + (x["b"] - 2) ** 2, 2.5 - x["a"] - x["b"]]}

    problem = fit("r[0] + sqrt(r[1])", function, 2, variables={n: BOX[n] for n in "ab"})
    budget = {"evaluations": 60, "target": 1.125 + 0.1}
    assert holds_for_most(
        (1, 2, 3), lambda seed: simulate(problem, budget, seed=seed)[0].status == "target"
    )


def test_once_noise_is_found_the_search_goes_on_from_the_best_design():
    def function(x, seed):
        return {"r": (misses(x) + np.random.default_rng(seed).normal(0, 0.01, 40)).tolist()}

    model = mfray.Simulator(function, outputs=["r[40]"])
    result, history = simulate(fit("sum(r**2)", simulators={"model": model}), {"evaluations": 80})
    assert history.problem.is_noisy
    before = min(history.points[:5], key=lambda point: point.values["f"])
    later = [point for point in history.points if point.x["seed"] != before.x["seed"]]
    assert [later[0].x[name] for name in NAMES] != [1, 1, 1, 2]
    assert result.objective < before.values["f"]


def test_a_vector_of_the_largest_size():
    times = np.linspace(0, 3, 9998)
    problem = fit("mean(r**2)", lambda x: {"r": misses(x, times).tolist()}, len(times))
    assert simulate(problem, {"evaluations": 25, "target": 2.01e-4})[0].status == "target"


@pytest.mark.slow
def test_a_front_of_two_fits():
    def function(x):
        return {"r": misses(x).tolist()}

    halves = {"f": "sum(r**2)", "g": "sum((r - 1)**2)"}
    result, _ = simulate(
        fit("", function, derived=halves, minimize=["f", "g"]), {"evaluations": 40}
    )
    lengths = np.sqrt([[design["outputs"][name] for name in "fg"] for design in result.front])
    # A shift of d by 1 trades one for the other, along a straight line in their roots.
    assert (lengths.sum(axis=1) < 1.02 * np.sqrt(40)).sum() >= 10


@pytest.mark.processes
def test_a_warm_start_brings_its_residuals():
    first = optimize(fit("max(r)"), {"evaluations": 25})
    result = optimize(fit("sum(r**2)"), {"evaluations": 14}, warm_start=first.run)
    assert result.objective < 1.01 * SQUARES


@pytest.mark.processes
def test_a_table_needs_no_column_for_what_is_derived():
    write("earlier.csv", "a,b,c,d,r[0],r[1]\n1,1,1,1,1,1\n2,1,1,1,2,1\n")
    problem = fit("sum(r**2)", lambda x: {"r": [x["a"], x["b"]]}, 2)
    result = optimize(problem, {"evaluations": 3}, warm_start="earlier.csv")
    assert result.history[0]["x.d"] == 1
    assert "no column" not in " ".join(result.notes)


def test_hundreds_of_limits_share_a_kernel_and_the_nearest_hold_the_answer():
    angles = np.linspace(0, 2 * np.pi, 300, endpoint=False)

    def function(x):
        reach = (x["a"] - 1) * np.cos(angles) + (x["b"] - 1) * np.sin(angles)
        return {"f": -x["a"] - x["b"] + (x["c"] - 2) ** 2, "g": np.exp(reach).tolist()}

    problem = mfray.Problem(
        variables={name: BOX[name] for name in "abc"},
        minimize="f",
        constraints={"g": {"max": np.e}},
        simulators={"model": mfray.Simulator(function, outputs=["f", "g[300]"], noisy=False)},
    )
    result, _ = simulate(problem, {"evaluations": 25, "target": -2 - np.sqrt(2) + 1e-3})
    assert result.status == "target"


@pytest.mark.ray
def test_the_command_fits_residuals_on_ray():
    write(
        "decay.py",
        """
        import math
        def misses(x):
            a, b = x["a"], x["b"]
            return {"r": [a * math.exp(-b * t) - 2 * math.exp(-0.3 * t) for t in range(9)]}
        """,
    )
    study = """
        [variables]
        a = { bounds = [0, 5], start = 1 }
        b = { bounds = [0, 2], start = 1 }
        [derived]
        error = "sum(r**2)"
        [objective]
        minimize = "error"
        [simulators.model]
        function = "decay.py:misses"
        outputs = ["r[9]"]
        [budget]
        evaluations = 40
        target = 1e-8
        """
    code, result = installed("run", write("study.toml", study), "--workers", 2, "--seed", 1)
    assert (code, result["status"]) == (0, "target")
    assert result["x"] == pytest.approx({"a": 2, "b": 0.3}, abs=1e-3)


def test_entries_of_a_vector_share_a_kernel_and_other_outputs_only_if_they_are_many():
    names = ["u[0]", "a", "u[1]", "b", "c"]
    assert [each.tolist() for each in leaf_groups(names, 3)] == [[0, 2], [1], [3], [4]]
    assert [each.tolist() for each in leaf_groups(names, 2)] == [[0, 2], [1, 3, 4]]


def test_a_limit_is_far_for_how_much_its_output_varies():
    values = np.array([[-1, -100, -1, 5], [-1.1, 100, -1, 5.1], [np.nan, 0, -1, 5]])
    assert far_from_limits(values, values[0], 2).tolist() == [2, 3]
    assert not len(far_from_limits(values, values[0], 3))


def test_an_exact_cheap_vector_joins_the_truth_and_a_row_with_a_gap_does_not():
    cheap = np.random.default_rng(0).random((6, 3))
    values = np.array([cheap, cheap])
    values[0, 4:], values[1, 5, 0] = np.nan, np.nan
    found, aliases = merged_vector(values, 0.35)
    assert aliases == {1: 0}
    assert found[0, :5] == pytest.approx(cheap[:5])
    assert np.isnan(found[0, 5]).all()
