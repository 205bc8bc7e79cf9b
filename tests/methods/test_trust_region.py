"""Runs of the trust-region method."""

import itertools
import math
import zlib

import numpy as np
import pytest
from helpers import cli, cli_json, optimize, problem_of, rows_of, simulate, write
from scipy import optimize as scipy_optimize

import mfray
from mfray.numerics.subproblems import merits


def hyperbola(x, fidelity=1):
    """With g >= 0.25 the least f is sqrt(2), and each unit of that limit costs 2 sqrt(2)."""
    error = (1 - fidelity) * (0.3 + 0.2 * x["x"] * math.sin(x["y"]))
    return (x["x"] + 2 * x["y"]) * (1 + error), x["x"] * x["y"] + error / 4


def on_hyperbola(function=hyperbola, start=1.2, limits=None, **simulator):
    variables = {name: mfray.Real(0, 2, start=start) for name in "xy"}
    return problem_of(function, ["f", "g"], variables, limits or {"g": {"min": 0.25}}, **simulator)


def solve(problem, evaluations=2000, workers=1, **options):
    return simulate(
        problem, {"evaluations": evaluations}, workers, method=mfray.TrustRegion(**options)
    )


def assert_solved(result, optimum=2**0.5, gap=1e-4):
    assert result.status == "converged", result.message
    assert result.success is True, result.message
    assert result.objective == pytest.approx(optimum, abs=gap)


def coarse_copy(centre, points):
    assert centre in points
    return lambda x: dict(zip("fg", hyperbola(x, 0.5), strict=True))


SEQUENTIAL_LINEAR = {"subproblem_objective": "original", "subproblem_constraints": "linearized"}
CORRECTIONS = [
    {"correction": kind, "correction_order": order, "hessian": hessian}
    for kind in ("additive", "multiplicative", "combined")
    for order, hessian in [(1, "quasi-newton"), (2, "quasi-newton"), (2, "finite-difference")]
]


@pytest.mark.slow
@pytest.mark.clock
@pytest.mark.parametrize(
    "surrogate", ["taylor", "tana", "linear", "quadratic", "kriging", "hierarchy", coarse_copy]
)
def test_every_surrogate_with_every_correction(surrogate):
    problem = on_hyperbola(fidelities=[0.5, 1], costs=[0.01, 1])
    for options in [*CORRECTIONS[:: 8 if surrogate == "kriging" else 1], {"correction": "global"}]:
        assert_solved(solve(problem, 4000, surrogate=surrogate, **options)[0])


@pytest.mark.clock
@pytest.mark.parametrize("surrogate", ["linear", "quadratic"])
@pytest.mark.parametrize("built_in", [False, True])
def test_global_fits_need_no_gradients_on_the_way(surrogate, built_in):
    assert_solved(
        solve(on_hyperbola(), surrogate=surrogate, correction_order=0, built_in_match=built_in)[0]
    )


@pytest.mark.slow
@pytest.mark.clock
@pytest.mark.parametrize("limits", ["original", "linearized", "none"])
@pytest.mark.parametrize("objective", ["original", "lagrangian", "augmented-lagrangian"])
def test_every_formulation_converges_or_says_that_it_has_not(objective, limits):
    keys = {"subproblem_objective": objective, "subproblem_constraints": limits}
    if (objective, limits) == ("original", "none"):
        with pytest.raises(ValueError, match=r"subproblem_constraints.*augmented-lagrangian"):
            optimize(on_hyperbola(), {"evaluations": 9}, method=mfray.TrustRegion(**keys))
        return
    choices = [list(merits.MERITS)[1:], ["ratio", "filter"], ["homotopy", "none"]]
    for merit, acceptance, relaxation in itertools.product(*choices):
        options = keys | {
            "merit": merit,
            "acceptance": acceptance,
            "relaxation": relaxation,
            "radius": 0.05,
        }
        result, _ = solve(
            on_hyperbola(start=0.1),
            40 if limits == "linearized" and objective != "augmented-lagrangian" else 150,
            **options,
        )
        if (
            objective != "lagrangian" and keys != SEQUENTIAL_LINEAR
        ) or result.status == "converged":
            assert_solved(result, gap=1e-3)


@pytest.mark.clock
@pytest.mark.parametrize("limit", [{"min": 0.25}, {"min": 0.25, "max": 0.3}, {"equals": 0.25}])
@pytest.mark.parametrize("sign", [1, -1], ids=["minimize", "maximize"])
def test_multipliers_say_what_a_limit_costs(limit, sign):
    problem = mfray.Problem(
        variables={
            "x": mfray.Real(0, 2, start=1),
            "fixed": {"fixed": 1},
            "y": mfray.Real(0, 9, start=1),
        },
        constraints={"g": limit, "idle": {"expression": "x + y", "max": 5}},
        simulators={
            "model": mfray.Simulator(
                lambda x: np.multiply(hyperbola(x), [sign, 1]), outputs=["f", "g"]
            )
        },
        **{"minimize" if sign > 0 else "maximize": "f"},
    )
    result, _ = solve(problem)
    assert_solved(result, sign * 2**0.5)
    assert result.multipliers == pytest.approx({"g": sign * 2 * 2**0.5, "idle": 0}, rel=1e-2)


@pytest.mark.clock
@pytest.mark.parametrize(
    "options", [{}, {"surrogate": "quadratic"}, {"surrogate": "taylor"}], ids=str
)
@pytest.mark.parametrize("limit", [{"expression": "x * y"}, {"a_priori": True}], ids=str)
@pytest.mark.parametrize("start", [0.1, 1.2, None])
def test_no_costlier_call_where_a_hard_limit_is_violated(start, limit, options):
    def function(x, fidelity):
        return hyperbola(x, fidelity)[0], x["x"] * x["y"]

    name = "g" if "a_priori" in limit else "product"
    problem = on_hyperbola(function, start, {name: {"min": 0.25, **limit}}, fidelities=[0.5, 1])
    result, history = solve(problem, **options)
    assert_solved(result)
    outside = [point for point in history.points if point.x["x"] * point.x["y"] < 0.25 - 1e-15]
    assert all(point.evaluations <= (name == "g") for point in outside)


@pytest.mark.clock
def test_the_hierarchy_saves_fine_runs_and_moves_up_past_a_misleading_level():
    def function(x, fidelity):
        a, b, c = x.values()
        return (
            100 * (b - a * a) ** 2
            + (1 - a) ** 2
            + c * c
            + (300 * math.sin(9 * a + 7 * b) if fidelity == 0 else (2 - fidelity) * 0.1 * a * b)
        )

    variables = {name: mfray.Real(-2, 2, start=-1) for name in "abc"}
    problem = problem_of(function, variables=variables, fidelities=[0, 1, 2], costs=[1e-3, 2e-3, 1])
    (ladder, _), (alone, _) = (solve(problem, 9000, surrogate=each) for each in (None, "taylor"))
    assert_solved(ladder, 0)
    assert all(level["evaluations"] for level in ladder.simulators["model"])
    assert ladder.cost < 0.6 * alone.cost


@pytest.mark.clock
def test_spare_workers_try_smaller_radii_and_the_losers_are_cancelled():
    study = {"method": "trust-region", "spread": 1.0}
    result, _ = simulate(on_hyperbola(costs=[1]), {"evaluations": 300}, workers=4, **study)
    assert_solved(result)
    assert result.cancelled > 0


@pytest.mark.clock
def test_a_crash_at_a_candidate_shrinks_the_region():
    result, _ = solve(
        on_hyperbola(lambda x: np.add(hyperbola(x), 0 * math.sqrt(x["y"] - 0.3))), radius=0.5
    )
    assert_solved(result)
    assert result.failed > 0


def chance(x):
    return zlib.crc32(repr(x).encode()) / 2**32


@pytest.mark.clock
@pytest.mark.parametrize(
    ("function", "word"),
    [
        (lambda x: np.add(hyperbola(x), 0.01 * chance(x)), "Noise"),
        (lambda x: (round(x["x"] + x["y"], 2), 1), "mads"),
        (lambda x: (abs(x["x"] - 2 * x["y"]) + (x["x"] - 0.5) ** 2 / 9, 1), "mads"),
        (lambda x: (x["x"] + x["y"], 1 + math.sqrt(x["x"] + 2 * x["y"] - 2)), "fails"),
    ],
    ids=["noise", "steps", "kink", "cliff"],
)
def test_what_defeats_it_is_never_called_convergence(function, word):
    result, _ = solve(on_hyperbola(function))
    assert result.status == "exhausted" or result.objective < 1e-4
    assert result.status == "converged" or (word in result.message and "mads" in result.message)


@pytest.mark.clock
def test_outputs_printed_with_few_digits_get_wider_differences():
    result, _ = solve(on_hyperbola(lambda x: [float(f"{value:.6g}") for value in hyperbola(x)]))
    assert_solved(result, gap=1e-3)


@pytest.mark.processes
def test_given_gradients_replace_differences_and_survive_a_resume():
    write(
        "model.py",
        """
        import json, sys
        def run(x):
            a, b = x["x"], x["y"]
            return (a + 2 * b, a * b), {"f": [1, 0, 2], "g": [b, 0, a]}
        if __name__ == "__main__":
            (f, g), gradients = run({"x": float(sys.argv[1]), "y": float(sys.argv[2])})
            print(json.dumps({"f": f, "g": g, "gradients": gradients}))
        """,
    )
    for name, source in [
        ("a", 'function = "model.py:run"'),
        ("b", 'command = "{python} model.py {x} {y}"'),
    ]:
        write(
            "study.toml",
            f"""
            variables.x = {{ bounds = [0, 2], start = 1.2 }}
            variables.length.fixed = 3
            variables.y = {{ bounds = [0, 3], start = 1.2 }}
            objective.minimize = "f"
            constraints.g.min = 0.25
            simulators.model = {{ {source}, outputs = ["f", "g"], gradients = true }}
            method.name = "trust-region"
            budget.evaluations = 40
            """,
        )
        _, whole = cli_json("run", "study.toml", "--backend", "serial")
        cli(
            "run",
            "study.toml",
            "--backend",
            "serial",
            "--out",
            name,
            "--set",
            "budget.evaluations=3",
        )
        _, resumed = cli_json(
            "resume", name, "--backend", "serial", "--set", "budget.evaluations=40"
        )
        assert whole["status"] == "converged"
        assert whole["objective"] == pytest.approx(2**0.5)
        assert resumed["evaluations"] == whole["evaluations"] < 14
        assert "objective per unit of limit" in cli("status", name)[1]


@pytest.mark.processes
def test_a_resume_of_the_hierarchy_repeats_nothing():
    problem = on_hyperbola(fidelities=[0.5, 1], costs=[0.01, 1], noisy=False)
    whole = optimize(problem, {"cost": 60}, method="trust-region")
    first = optimize(problem, {"evaluations": whole.evaluations // 2}, method="trust-region")
    result = mfray.resume(first.run, {"cost": 60}, backend="serial")
    assert_solved(result)
    assert result.cost <= whole.cost + 4
    assert len({(row["point"], row["fidelity"]) for row in rows_of(result)}) == result.evaluations


@pytest.mark.parametrize(
    ("variable", "options", "words"),
    [
        (mfray.Integer(1, 5), {}, r"x is not continuous.*mads"),
        (mfray.Choice([1, 2]), {}, r"x is not continuous"),
        (mfray.Real(0, 1), {"surrogate": "hierarchy"}, r"no simulator has a cheaper fidelity"),
        (mfray.Real(0, 1), {"correction_order": 0}, r"correction_order.*constant"),
        (mfray.Real(0, 1), {"surrogate": "gone.py:build"}, r"method.surrogate: cannot load"),
    ],
)
def test_refusals(variable, options, words):
    with pytest.raises(ValueError, match=words):
        optimize(
            problem_of(len, variables={"x": variable}),
            {"evaluations": 9},
            method=mfray.TrustRegion(**options),
        )


@pytest.mark.processes
def test_wrong_gradients_and_a_broken_model_name_their_cause():
    with pytest.warns(UserWarning, match="has 1 entries, expected 2"):
        optimize(
            problem_of(lambda x: (1, {"f": [1]}), gradients=True),
            {"evaluations": 3},
            method="trust-region",
        )
    result, _ = solve(on_hyperbola(), surrogate=lambda centre, points: 1 / 0)
    assert result.status == "error"
    assert "ZeroDivisionError" in result.message


def bowl(x):
    return (x["x"] - 0.3) ** 2 + (x["y"] - 0.6) ** 2


@pytest.mark.clock
@pytest.mark.parametrize(
    ("function", "variables", "optimum"),
    [
        (lambda x: x["x"] ** -3 + x["x"], {"x": (0.01, 10, 0.01)}, 4 / 3**0.75),
        (lambda x: math.exp(x["x"]) - x["x"], {"x": (-30, 30, 25)}, 1),
        (
            lambda x: scipy_optimize.rosen([*x.values()]),
            {"x": (-100, 100, -50), "y": (-100, 100, 80)},
            0,
        ),
        (
            lambda x: bowl(x | {"x": round(200 * x["x"]) / 200}),
            {"x": (0, 1, 0.5), "y": (0, 1, 0.5)},
            0,
        ),
        (
            lambda x: round(bowl(x), 4) + 0 * math.sqrt(0.5 - x["x"]),
            {"x": (0, 1, 0.5), "y": (0, 1, 0.5)},
            0,
        ),
        (lambda x: (x["x"] - 1e11 - 0.3) ** 2, {"x": (1e11, 1e11 + 1, 1e11 + 0.5)}, 0),
    ],
    ids=["pole", "exponential", "valley", "meshed", "rounded beside a crash", "offset"],
)
def test_steep_starts_and_rounding_do_not_end_it_early(function, variables, optimum):
    variables = {
        name: mfray.Real(low, high, start=at) for name, (low, high, at) in variables.items()
    }
    result, _ = solve(problem_of(function, variables=variables))
    assert result.status != "budget"
    assert result.objective == pytest.approx(optimum, abs=1e-3)


@pytest.mark.clock
@pytest.mark.parametrize("function", [lambda x: -x["x"], lambda x: -math.log(x["x"])])
def test_an_unbounded_objective_is_no_convergence(function):
    result, _ = solve(problem_of(function, variables={"x": mfray.Real(0.5, None, start=1)}))
    assert result.status == "exhausted"
    assert "without end" in result.message


@pytest.mark.clock
def test_redundant_equalities_and_a_rounded_violation():
    limits = {"a": {"equals": 0.6}, "b": {"equals": 1.2}, "c": {"equals": 0}}
    problem = problem_of(
        lambda x: (bowl(x), s := x["x"] + x["y"], 2 * s, 0), ["f", "a", "b", "c"], None, limits
    )
    assert_solved(solve(problem)[0], 0.045)
    problem = problem_of(
        lambda x: (bowl(x), round(x["x"] + x["y"], 3)), ["f", "g"], None, {"g": {"max": 0.6}}
    )
    result, _ = solve(problem, 300)
    assert result.status != "budget"
    assert result.objective == pytest.approx(0.045, abs=2e-3)


@pytest.mark.clock
def test_a_settled_subproblem_stops_calling_the_cheap_fidelity():
    def function(x, fidelity):
        return bowl(x) + 0.1 * (1 - fidelity) * x["x"] ** 2, x["x"] + x["y"]

    result, _ = solve(
        problem_of(function, ["f", "g"], None, {"g": {"max": 0.6}}, fidelities=[0, 1])
    )
    assert_solved(result, 0.045)
    assert result.evaluations < 100


@pytest.mark.clock
def test_space_mapping_pays_where_the_cheap_fidelity_is_shifted():
    def model(x, fidelity):
        a, b = x["x"] - 0.05 * (fidelity < 1), x["y"] + 0.04 * (fidelity < 1)
        return (a - 0.3) ** 2 + (b - 0.6) ** 2, a, b

    limits = {"a": {"max": 2}, "b": {"max": 2}}
    problem = problem_of(model, ["f", "a", "b"], None, limits, fidelities=[0.1, 1], costs=[0.01, 1])
    objectives = [
        simulate(
            problem, {"cost": 8}, method=mfray.TrustRegion(correction=kind, correction_order=0)
        )[0].objective
        for kind in ("space-mapping", "additive")
    ]
    assert objectives[0] < objectives[1] / 10
