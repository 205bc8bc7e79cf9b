"""Designs that are evaluated as they are."""

import itertools
from collections import Counter

import pytest
from helpers import cli, cli_json, exported, installed, optimize, problem_of, simulate, write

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
    problem = problem_of(lambda x: 1.0, variables=variables, constraints=constraints)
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
        problem_of(lambda x: x["x"] + x["y"]), None, method=mfray.Sweep(design="rows.csv")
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


@pytest.mark.ray
def test_a_nomad_file_with_lh_eval_runs_on_ray():
    write("bb.sh", "#!/bin/sh\ncut -d' ' -f1 $1\n").chmod(0o755)
    lines = "DIMENSION 2\nBB_EXE bb.sh\nBB_OUTPUT_TYPE OBJ\n"
    lines += "LOWER_BOUND * 0\nUPPER_BOUND * 8\nLH_EVAL 8\n"
    code, result = installed("run", write("param.txt", lines), "--workers", 2)
    assert code == 0 and sorted(int(float(row["y.obj"])) for row in exported(result["run"])) == [
        *range(8)
    ]
