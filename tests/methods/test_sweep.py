"""Designs that are evaluated as they are."""

import itertools
from collections import Counter

import numpy as np
import pytest
from helpers import (
    cli,
    cli_json,
    exported,
    installed,
    optimize,
    problem_of,
    searched_rows,
    simulate,
    write,
)
from scipy import stats

import mfray
from mfray.errors import InputError

STUDY = """
seed = 1
variables = { x = { bounds = [0, 1] }, y = { bounds = [0, 1] } }
simulators.model = { function = "swept.py:model", outputs = ["f"] }
method = { name = "sweep", samples = 12 }
"""
MODEL = "def model(x):\n    return (x['x'] - 0.3) ** 2 + (x['y'] - 0.6) ** 2\n"


def swept(variables=None, constraints=None, **options):
    problem = problem_of(lambda x: 1.0, variables=variables, constraints=constraints, noisy=False)
    result, history = simulate(problem, {"evaluations": 999}, 3, method=mfray.Sweep(**options))
    return result, [point.x for point in history.points if point.verified]


@pytest.mark.clock
@pytest.mark.parametrize("design", ["lhs", "sobol"])
def test_a_drawn_design_has_one_point_in_each_stratum(design):
    variables = {
        "x": mfray.Real(0, 16),
        "r": mfray.Real(1, 2**16, scale="log"),
        "n": mfray.Integer(1, 4),
    }
    _, rows = swept(variables, design=design, samples=16)
    assert sorted(int(x["x"]) for x in rows) == [*range(16)]
    assert sorted(int(x["r"]).bit_length() for x in rows) == [*range(1, 17)]
    assert Counter(x["n"] for x in rows) == dict.fromkeys(range(1, 5), 4)


@pytest.mark.clock
def test_a_grid_has_its_levels_every_choice_and_nothing_that_an_expression_excludes():
    variables = {"x": mfray.Real(0, 1), "n": mfray.Integer(1, 2), "c": mfray.Choice([*"abc"])}
    limits = {"small": {"expression": "x * n", "max": 1.5}}
    result, rows = swept(variables, limits, design="grid", levels={"x": 3})
    wanted = [x for x in itertools.product([0, 0.5, 1], [1, 2], "abc") if x[0] * x[1] < 2]
    assert sorted(tuple(x.values()) for x in rows) == wanted
    assert "15 points, beside 3 that expressions exclude" in result.message


def shares(count, lower=0, upper=1, **keys):
    return {"s": mfray.Real(lower, upper, size=count, **keys)}


def within(variables, limits, **options):
    """A sweep's result and its points as an array, under limits that are keyed by expression."""
    named = {f"c{at}": {"expression": text, **limits[text]} for at, text in enumerate(limits)}
    result, rows = swept(variables, named, **options)
    assert result.evaluations == len(rows)
    return result, np.array([[*x.values()] for x in rows])


def is_like(sample, other):
    """Kolmogorov and Smirnov's test, against another sample or a distribution function."""
    return stats.kstest(sample, other).pvalue > 0.001


@pytest.mark.slow
@pytest.mark.clock
@pytest.mark.parametrize("design", ["lhs", "sobol"])
@pytest.mark.parametrize(("count", "total"), [(2, 1), (6, 1), (12, 1), (3, 1e-5)])
def test_shares_fill_their_simplex_as_dirichlets_do(design, count, total):
    result, s = within(shares(count), {"sum(s)": {"max": total}}, design=design, samples=200)
    sums = s.sum(axis=1) / total
    assert result.success and len(s) == 200 and sums.max() < 1
    assert sums.mean() == pytest.approx(count / (count + 1), rel=0.1 / count)
    assert is_like(sums, stats.beta(count, 1).cdf)
    assert all(is_like(each / total, stats.beta(1, count).cdf) for each in s.T)


@pytest.mark.clock
@pytest.mark.parametrize("design", ["lhs", "sobol"])
@pytest.mark.parametrize(
    "limits",
    [
        {"sum(s)": {"equals": 1}},
        {"sum(s) - 1": {"equals": 0, "tolerance": 0}, "mean(s)": {"equals": 0.25}},
        {"sum(s)": {"max": 1}, "-sum(s)": {"max": -1}},
    ],
)
def test_shares_that_make_a_whole_cover_their_face(design, limits):
    result, s = within(shares(4), limits, design=design, samples=200)
    assert result.success and len(s) == 200
    assert s.sum(axis=1) == pytest.approx(1, abs=1e-6)
    assert all(is_like(each, stats.beta(1, 3).cdf) for each in s.T)


@pytest.mark.clock
def test_a_curved_region_with_integers_and_a_log_scale_is_filled_as_by_rejection():
    variables = {
        "x": mfray.Real(-1, 1),
        "n": mfray.Integer(1, 30),
        "r": mfray.Real(0.01, 100, scale="log"),
        "free": mfray.Real(0, 300),
    }
    limits = {"abs(n * x ** 2 - r)": {"max": 0.02}, "n * sqrt(r)": {"min": 12}}
    _, found = within(variables, limits, samples=300)
    rng, size = np.random.default_rng(0), 10**6
    x, n, r = rng.uniform(-1, 1, size), rng.integers(1, 31, size), 100 ** rng.uniform(-1, 1, size)
    is_inside = (abs(n * x**2 - r) <= 0.02) & (n * np.sqrt(r) >= 12)
    assert 500 < is_inside.sum() < size / 300
    assert all(map(is_like, found.T, (x[is_inside], n[is_inside], r[is_inside])))
    assert sorted(found[:, 3].astype(int)) == [*range(300)]


@pytest.mark.clock
def test_two_equalities_hold_together_all_round_their_circle():
    limits = {"hypot(s)": {"equals": 0.7}, "s[1] + s[2]": {"equals": 0}}
    _, s = within(shares(3, -1, 1), limits, samples=100)
    assert np.linalg.norm(s, axis=1) == pytest.approx([0.7] * 100, abs=1e-6)
    assert s[:, 1] == pytest.approx(-s[:, 2], abs=1e-6)
    assert is_like(np.arctan2(s[:, 0], s[:, 1] * 2**0.5), stats.uniform(-np.pi, 2 * np.pi).cdf)


@pytest.mark.clock
def test_islands_get_points_by_their_volumes():
    limits = {"min(2 ** (1 / 3) * hypot(s - 0.5), hypot(s + 0.5))": {"max": 0.01}}
    _, s = within(shares(3, -1, 1), limits, samples=200)
    assert (s[:, 0] > 0).mean() == pytest.approx(1 / 3, abs=0.07)


@pytest.mark.clock
def test_an_inactive_share_counts_as_its_start():
    third = mfray.Real(0, 1, start=0, when={"k": 1})
    variables = shares(2) | {"third": third, "k": mfray.Choice(0, 1)}
    _, x = within(variables, {"sum(s) + third": {"equals": 1}}, samples=200)
    assert x[:, :3].sum(axis=1) == pytest.approx([1] * 200, abs=1e-6)
    assert x[:, 3].mean() == pytest.approx(1 / 3, abs=0.07)  # a triangle of 1/2 beside a line of 1


@pytest.mark.clock
def test_a_region_with_fewer_points_than_samples_gives_them_all():
    limits = {"sum(s) - 0.3": {"equals": 0, "tolerance": 0}}
    result, s = within(shares(4, step=0.1), limits, samples=50)
    wanted = [each for each in itertools.product(range(4), repeat=4) if sum(each) == 3]
    assert sorted(map(tuple, (10 * s).round())) == wanted
    assert "20 points. It found no others" in result.message


@pytest.mark.clock
@pytest.mark.parametrize(("count", "limit", "points"), [(6, "max", 210), (4, "equals", 35)])
def test_a_grid_of_shares_is_the_simplex_lattice(count, limit, points):
    _, s = within(shares(count), {"sum(s)": {limit: 1}}, design="grid")
    assert len(s) == points and {*s.flat} == {0, 0.25, 0.5, 0.75, 1}
    assert s.sum(axis=1).mean() == pytest.approx(1 if limit == "equals" else 6 / 7)


@pytest.mark.clock
@pytest.mark.parametrize("limit", [{"max": 0.01}, {"equals": 0.01}])
def test_a_grid_that_would_miss_a_ball_or_a_sphere_is_laid_over_it(limit):
    variables = shares(3) | {"k": mfray.Choice(1, 2)}
    _, x = within(variables, {"hypot(s - 0.4)": limit}, design="grid")
    offsets = (x[x[:, 3] == 1, :3] - 0.4) / 0.01
    radii = np.linalg.norm(offsets, axis=1)
    assert len(x) == 2 * len(offsets) and 25 < len(offsets) <= 125
    assert len(np.unique(offsets.round(1) > 0, axis=0)) == 8 and np.ptp(offsets, axis=0).min() > 0.9
    assert radii.max() < 1.0001 and (
        radii.min() > 0.9999 if "equals" in limit else radii.min() < 0.2
    )


@pytest.mark.clock
@pytest.mark.parametrize("design", ["lhs", "sobol", "grid"])
@pytest.mark.parametrize(
    "limits", [{"sum(s)": {"equals": 2.5}}, {"s[0] - s[1]": {"min": 0.6}, "s[0]": {"max": 0.5}}]
)
def test_a_sweep_of_an_empty_region_runs_nothing_and_is_no_success(design, limits):
    result, _ = within(shares(2), limits, design=design)
    assert not result.success and not result.evaluations
    assert "no point that meets the expressions (c0" in result.message


@pytest.mark.clock
@pytest.mark.parametrize("design", ["lhs", "grid"])
def test_a_sweep_without_free_variables_has_one_point(design):
    _, x = within({"x": {"fixed": 1}}, {"x": {"max": 2}}, design=design)
    assert x.tolist() == [[1]]


@pytest.mark.processes
def test_the_rows_of_a_table_that_break_an_equality_are_left_out():
    write("rows.csv", "x,y\n0.25,0.75\n0.5,0.25\n")
    problem = problem_of(
        lambda x: x["y"], constraints={"c": {"expression": "x + y", "equals": 1}}, noisy=False
    )
    result = optimize(problem, None, method=mfray.Sweep(design="rows.csv"))
    assert [row["x.x"] for row in exported(result.run)] == ["0.25"]
    assert "beside 1 that expressions exclude (c)" in result.message


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"design": "grid", "samples": 4}, "method.samples"),
        ({"design": "grid", "levels": 2000}, "the limit is"),
        ({"design": "grid", "levels": {"z": 2}}, "method.levels.z"),
        ({"design": "sobel"}, "sobel"),
    ],
)
def test_a_wrong_design_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        optimize(problem_of(lambda x: 1.0), None, method=mfray.Sweep(**options))


@pytest.mark.processes
def test_a_table_is_evaluated_row_by_row():
    write("rows.csv", "y;x\n0,5;0,25\n1;0\n0,5;0,25\n")
    result = optimize(
        problem_of(lambda x: x["x"] + x["y"], noisy=False),
        None,
        method=mfray.Sweep(design="rows.csv"),
    )
    assert [float(row["y.f"]) for row in exported(result.run)] == [0.75, 1]


@pytest.mark.processes
def test_it_needs_no_objective_resumes_and_goes_on_as_an_optimisation():
    write("swept.py", MODEL)
    serial = ["--backend", "serial"]
    whole = cli_json("run", write("s.toml", STUDY), "--out", "whole", *serial)
    assert whole[0] == 0 and whole[1]["x"] is None and cli("report", "whole")[0] == 0
    cli("run", "s.toml", "--out", "run", "--set", "budget.evaluations=5", *serial)
    cli("resume", "run", "--set", "budget.evaluations=20", *serial)
    assert [row["x.x"] for row in exported("run")] == [row["x.x"] for row in exported("whole")]
    result = cli_json(
        "resume", "run", "--set", "method.name=auto", "--set", "objective.minimize=f", *serial
    )[1]
    assert result["evaluations"] == 20 and result["objective"] < 1e-5


@pytest.mark.slow
@pytest.mark.ray
def test_a_nomad_file_with_lh_eval_runs_on_ray():
    write("bb.sh", "#!/bin/sh\ncut -d' ' -f1 $1\n").chmod(0o755)
    lines = "DIMENSION 2\nBB_EXE bb.sh\nBB_OUTPUT_TYPE OBJ\n"
    lines += "LOWER_BOUND * 0\nUPPER_BOUND * 8\nLH_EVAL 8\n"
    code, result = installed("run", write("param.txt", lines), "--workers", 2)
    assert code == 0
    assert sorted(int(row["y.obj"]) for row in searched_rows(result["run"], repeats=1)) == [
        *range(8)
    ]
