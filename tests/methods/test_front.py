"""Several objectives: the search, and the front in every form."""

import csv
import io
import itertools
import re
from pathlib import Path

import moocore
import numpy as np
import pytest
from helpers import chromium, cli, cli_json, optimize, problem_of, simulate, write

import mfray
from mfray import Choice, Integer, Problem, Real, Simulator

pytestmark = pytest.mark.clock
# f = x and g = 1 - sqrt(x) at y = 0, with x of at least 0.04.
WHOLE = 1.1 * 1.06 - (0.96 - 2 / 3 * (1 - 0.04**1.5))


def curve(x, fidelity=1, units=1):
    f, g = x["x"], 1 - x["x"] ** 0.5 + x["y"] * (1 + x["x"])
    error = 0.02 * np.sin(3 * x["x"]) * (fidelity < 1)
    return {"f": f * units + error, "g": -g + error, "c": f - x["y"]}


def trade_off(function=curve, simulator=None, **keys):
    return Problem(
        variables={"x": Real(0, 1), "y": Real(0, 1)},
        constraints={"c": {"min": 0.04}},
        simulators={"model": Simulator(function, outputs=["f", "g", "c"], **simulator or {})},
        **{"minimize": "f", "maximize": "g"} | keys,
    )


def values_of(result, units=1):
    return np.array(
        [[each["outputs"]["f"] / units, -each["outputs"]["g"]] for each in result.front]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "workers", "units", "evaluations"),
    [
        ("auto", 1, 1, 25),
        ("auto", 6, 1e-9, 36),
        ("mads", 1, 1e7, 60),
        (mfray.Mads(search="none"), 3, 1, 250),
    ],
)
def test_it_covers_the_true_front_whatever_the_units(method, workers, units, evaluations):
    problem = trade_off(lambda x: curve(x, units=units))
    result, history = simulate(problem, {"evaluations": evaluations}, workers, 0.3, method=method)
    values = values_of(result, units)
    assert 0.95 * WHOLE < moocore.hypervolume(values, ref=1.1) <= WHOLE
    feasible = [[p.values["f"] / units, -p.values["g"]] for p in history.points if p.feasible]
    assert sorted(moocore.filter_dominated(np.array(feasible)).tolist()) == values.tolist()
    assert result.objective is None and {"x": result.x, "outputs": result.outputs} in result.front
    assert 0.15 < result.x["x"] < 0.65


def test_dominated_points_stop_at_a_cheap_fidelity_and_the_front_is_verified():
    problem = trade_off(simulator={"fidelities": [0.1, 1], "costs": [0.02, 1]})
    result, _ = simulate(problem, {"cost": 30}, method=mfray.Mads(search="none"))
    assert any(each["cause"] == "objective" for each in result.interruptions)
    assert all(each["outputs"] == curve(each["x"]) for each in result.front)
    plain, _ = simulate(problem, {"cost": 30}, method=mfray.Mads(search="none"), interruption="off")
    assert len(result.front) > len(plain.front)


def test_a_reference_keeps_the_search_where_it_matters():
    result, _ = simulate(trade_off(reference={"f": 0.3}), {"evaluations": 25})
    assert len(result.front) > 12 and values_of(result)[:, 0].max() <= 0.3
    result, _ = simulate(trade_off(reference={"f": -1}), {"evaluations": 6})
    assert result.front and "No design is within" in result.notes[0]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "mads"])
def test_a_grid_with_choices_crashes_and_cases_gives_the_front_that_enumeration_does(method):
    def model(x):
        assert x["n"] != 3
        return (
            x["n"] * {"a": 1, "b": 1.7}[x["k"]],
            x["load"] / x["n"] / {"a": 1, "b": 1.5}[x["k"]],
            x["n"] % 2,
        )

    simulator = Simulator(
        model, outputs=["f", "g", "h"], cases={"p": {"load": 1}, "q": {"load": 2}}
    )
    variables = {"n": Integer(1, 6), "k": Choice("a", "b")}
    problem = Problem(variables=variables, minimize=["f", "g", "h"], simulators={"m": simulator})
    result, _ = simulate(problem, {"evaluations": 99}, method=method)
    every = [
        model({"n": n, "k": k, "load": 2}) for n, k in itertools.product([1, 2, 4, 5, 6], "ab")
    ]
    found = [[each["outputs"][name] for name in "fgh"] for each in result.front]
    assert result.status == "exhausted"
    assert found == sorted(moocore.filter_dominated(np.array(every)).tolist())


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"method": "nomad"}, 'serves one objective. Use name = "auto" or "mads"'),
        ({"method": "trust-region"}, "serves one objective"),
        ({"method": mfray.Mads(barrier="extreme")}, "method.barrier: it has no effect"),
        ({"budget": {"cost": 9, "target": 1}}, "budget.target: several objectives"),
    ],
)
def test_what_cannot_serve_a_front_says_so(keys, words):
    with pytest.raises(ValueError, match=words):
        optimize(trade_off(), **{"budget": {"cost": 9}} | keys)


@pytest.mark.processes
def test_a_nomad_file_with_two_objectives_resumes_exports_and_starts_another_run():
    write("bb.sh", "#!/bin/sh\nawk '{ print $1, (1 - $1) ^ 2 + $2, 0.1 - $1 }' $1").chmod(0o755)
    lines = ["DIMENSION 2", "BB_EXE bb.sh", "BB_OUTPUT_TYPE OBJ OBJ PB", "LOWER_BOUND * 0"]
    write(
        "p.txt",
        "\n".join([*lines, "UPPER_BOUND * 1", "MAX_BB_EVAL 10", "DMULTIMADS_OPTIMIZATION yes"]),
    )
    first = cli_json("run", "p.txt", "--out", "run", "--backend", "serial")[1]
    code, result = cli_json(
        "resume", "run", "--set", "budget.evaluations=16", "--backend", "serial"
    )
    assert code == 0 and len(result["front"]) > len(first["front"])
    assert cli_json("status", "run")[1]["front"] == result["front"] == mfray.open_run("run").front
    rows = list(csv.DictReader(io.StringIO(cli("export", "run", "--front")[1])))
    assert [float(row["y.obj2"]) for row in rows] == [
        each["outputs"]["obj2"] for each in result["front"]
    ]
    assert all(word in cli("status", "run")[1] for word in ("least obj1", "least obj2", "balanced"))
    warm = cli_json("run", "p.txt", "--warm-start", "run", "--backend", "serial")[1]
    assert len(warm["front"]) > len(first["front"])


CLICK = """<script>addEventListener("load", () => {
  document.querySelector(".picker a").dispatchEvent(new MouseEvent("click", {bubbles: true}));
  setTimeout(() => document.body.textContent = "SEEN" + [...document.querySelectorAll(".design")]
    .filter(each => each.offsetHeight).map(each => each.innerText).join("ANOTHER"), 50);
})</script>"""


@pytest.mark.slow
@pytest.mark.processes
@pytest.mark.parametrize("minimize", [["f"], ["f", "c"]])
def test_picking_a_design_in_a_browser_shows_it_with_its_margins(minimize):
    result = optimize(trade_off(minimize=minimize), {"evaluations": 10})
    cli("report", result.run, "--out", "page.html")
    page = re.sub(r"<meta http-equiv.*?>", CLICK, Path("page.html").read_text(), count=1)
    assert ("<polyline" in page) == (len(minimize) == 2)
    shown = chromium(write("page.html", page), "--virtual-time-budget=2000", "--dump-dom")
    seen, first = shown.rpartition("SEEN")[2], result.front[0]
    assert "ANOTHER" not in seen and f"{first['x']['x']:.10g}" in seen
    assert f"{first['outputs']['c'] - 0.04:.3g}" in seen


def test_a_run_ends_when_shared_readings_rule_out_every_further_point():
    def plies(x):
        return {"f": abs(x["n"] - 2), "g": abs(x["n"] - 3)}

    problem = Problem(
        variables={"n": Integer(1, 5, start=5), "x": Real(0, 1)},
        minimize=["f", "g"],
        constraints={"c": {"max": 2}},
        simulators={
            "layup": Simulator(plies, outputs=["f", "g"], inputs=["n"], costs=[0.1]),
            "frame": Simulator(lambda x: x["x"], outputs=["c"], costs=[1]),
        },
    )
    result, history = simulate(problem, {"evaluations": 500})
    assert result.status == "exhausted" and result.evaluations < 100
    assert {point.x["n"] for point in history.front.points} == {2, 3}


@pytest.mark.slow
@pytest.mark.clock
@pytest.mark.parametrize(("method", "workers"), [("auto", 1), ("auto", 6), ("mads", 1)])
def test_cases_go_dormant_and_each_design_of_the_front_passes_them_all(method, workers):
    """The first and the last case govern, and the worst one sets the second objective."""
    angles = np.linspace(0, np.pi / 2, 16)

    def model(x):
        a, b, angle = x["x"], x["y"], x["angle"]
        g = 0.2 - a * np.cos(angle) - b * np.sin(angle) - 0.5 * np.sin(2 * angle)
        return a, b + 0.01 * angle + (1 - a) ** 2, g

    cases = {f"c{at}": {"angle": angle} for at, angle in enumerate(angles.tolist())}
    problem = problem_of(model, ["f", "h", "g"], None, {"g": {"max": 0}}, cases=cases, noisy=False)
    problem = problem.replace(minimize=["f", "h"])
    result, history = simulate(problem, {"evaluations": 200}, workers, 0.3, method=method)
    assert history.dormant and any(point.presumed for point in history.points)
    assert len(result.front) >= 5
    for design in result.front:
        _, h, g = np.max([model(design["x"] | case) for case in cases.values()], axis=0)
        assert g <= 0 and design["outputs"]["h"] == h
