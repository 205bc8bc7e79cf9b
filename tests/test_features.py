"""Every method with every feature, and the default with every pair, as docs/choosing.md has it."""

import csv
import itertools
import re
import shutil

import numpy as np
import pytest
from helpers import ROOT, cli, exported, optimize, rows_of, write
from queue_kit import mock_site

import mfray
from mfray.backends.simulated import SimulatedBackend
from mfray.errors import InputError
from mfray.simulators.jobs import RESTART_FOLDER

pytestmark = [pytest.mark.clock, pytest.mark.filterwarnings("ignore")]
PAGE = (ROOT / "docs/choosing.md").read_text().partition("## What works with what")[2]
(_, *METHODS), _, *ROWS = (
    [re.sub(r"[`[]|\].*", "", cell).strip() for cell in line.split("|")[1:-1]]
    for line in re.search(r"(^\|.*\n)+", PAGE, re.M)[0].splitlines()
)
CELLS = {(m, row[0]): cell for row in ROWS for m, cell in zip(METHODS, row[1:], strict=True)}
# These are tried all at once, beside each method and each other feature.
BUNDLE = {"calibration", "periodic variables", "batch queues", "restarts"}
FEATURES = [row[0] for row in ROWS if row[0] not in {*BUNDLE, "FMUs"}]
BESIDE_THE_BUNDLE = [  # and uncertainty, with the method that the default then takes
    ["fidelities", "cases", "chains", "conditional variables", "warm start", "resume"],
    ["several objectives"],
    ["noise"],
]
REFUSED_PAIRS = [{"uncertainty", "several objectives"}, {"uncertainty", "ask and tell"}]
BEST = 0.005  # at x = 0.35 and y = 0.65


def solve(x, fidelity=2, seed=0):
    noise = 1e-3 * np.random.default_rng(seed).normal() * x.get("loudness", 0)
    extra = x["z"] if "z" in x else 0.05**0.5 * ("kind" in x)
    turned = 0.15 * np.sin(np.pi * (x.get("turn", 0.1) - 0.1)) ** 2
    residuals = [x["x"] - 0.3, x["y"] - 0.6, extra, turned, 0.002**0.5 * (fidelity == 1), 0.0]
    f = sum(each**2 for each in residuals)
    g = x.get("meshed", x["x"]) + x["y"] + x.get("slack", 0) + x.get("u", 0)
    return {"f": f + noise, "h": x["x"], "g": g + noise, "r": [each + noise for each in residuals]}


class Clock(SimulatedBackend):
    def __init__(self, problem, jobs):
        super().__init__(problem)
        self.jobs = jobs

    def start(self, job):
        if job.leaves:
            write(job.leaves / RESTART_FOLDER / "state", "")
        self.jobs.append(job)
        super().start(job)


def problem_with(features, objective):
    def has(feature, keys):
        return keys if feature in features else {}

    is_external = "ask and tell" in features
    names = ["f", "h", "g", *["r[6]"] * ("calibration" in features)]
    runs = {"external": True} if is_external else {"function": solve}
    cases = {"cases": {"light": {"slack": 0.2}, "heavy": {"slack": 0.0}}}
    model = runs | {"outputs": names, "costs": [1]} | has("noise", {"noisy": True})
    model |= has("fidelities", {"fidelities": [1, 2], "costs": [0.1, 1]})
    model |= has("cases", cases) | has("chains", {"needs": ["mesh"]})
    model |= has("batch queues", {"resources": {"queue": "big"}})
    model |= has("restarts", {"restart_files": ["state"], "restart_cost": 0.3})
    fit = {"r@heavy" if "cases" in features else "r": mfray.Measurements([0] * 6, sigma=1)}
    mesh = ({"external": True} if is_external else {"function": meshed}) | {"inputs": ["x"]}
    conditional = {
        "kind": {"choices": ["a", "b"], "start": "b"},
        "z": {"bounds": [-1, 1], "start": 0.2, "when": {"kind": "b"}},
    }
    return mfray.Problem(
        variables={name: mfray.Real(0, 1, start=0.7) for name in "xy"}
        | has("conditional variables", conditional)
        | has("periodic variables", {"turn": mfray.Real(0, 1, start=0.7, periodic=True)})
        | has("noise", {"loudness": {"fixed": 1.0}}),
        minimize=[objective, "h"] if "several objectives" in features else objective,
        constraints={"g": {"min": 1}},
        simulators=has("chains", {"mesh": mesh | {"outputs": ["meshed"], "costs": [0.5]}})
        | {"model": model},
        fit=has("calibration", fit),
        queues=has("batch queues", {"big": mfray.Queue(scheduler="slurm", max_jobs=2)}),
        uncertain=has("uncertainty", {"u": {"distribution": "norm", "scale": 1e-3}}),
        **has("uncertainty", {"reliability": 0.9}),
    )


def answer(x, fidelity=2, seed=0):
    return [solve(x, fidelity, seed)[name] for name in "fhg"]


def meshed(x):
    return x["x"]


def run(method, features, monkeypatch, jobs):
    features = {*features, *["uncertainty"] * (method == "chance")}
    names_case = "cases" in features and (method == "trust-region" or "uncertainty" in features)
    objective = "misfit" if "calibration" in features else "f@heavy" if names_case else "f"
    problem = problem_with(features, objective)
    cost = 30 * (1 + ("cases" in features) + ("chains" in features) / 2)
    cost *= (1 + 2 * ("noise" in features)) * (1 + ("conditional variables" in features) / 2)
    cost *= {"sweep": 3, "nomad": 3, "trust-region": 2}.get(method, 1)
    if features >= BUNDLE and not features.isdisjoint({"noise", "several objectives"}):
        cost /= 2  # their plans are slow on a model of each residual
    chosen = mfray.Sweep(samples=60) if method == "sweep" else method
    study = mfray.Study(problem=problem, method=chosen, budget={"cost": cost}, seed=2)
    if "ask and tell" in features:
        return asked(study, features)
    monkeypatch.setattr("mfray.run.launching.SerialBackend", lambda _: Clock(problem, jobs))
    monkeypatch.setattr("mfray.solver.loop.QueueBackend", lambda local, *_: local)
    keys = {"backend": "serial", "out": "run"} | warm_start(problem, features)
    budget = {"cost": cost}
    if method != "sweep" and features.isdisjoint({"noise", "uncertainty", "several objectives"}):
        budget["target"] = BEST + 0.009
    if "resume" not in features:
        return mfray.optimize(study, budget, **keys)
    mfray.optimize(study, {"cost": cost / 3}, **keys)
    return mfray.resume("run", budget, backend="serial")


def warm_start(problem, features):
    rows = [{"x": x, "y": y, "z": 0.1, "kind": "b", "u": 0} for x in (0.3, 0.6) for y in (0.5, 0.8)]
    rows = [{n: v for n, v in (x | {"turn": 0.2}).items() if n in problem.inputs} for x in rows]
    rows = [x | dict(zip("fhg", answer(x), strict=True)) for x in rows]
    for x in rows if problem.fit else ():
        x |= {f"r[{at}]": each for at, each in enumerate(solve(x)["r"])}
    with open("earlier.csv", "w") as file:
        (writer := csv.DictWriter(file, rows[0])).writeheader()
        writer.writerows(rows)
    return {"warm_start": "earlier.csv"} if "warm start" in features else {}


def reply_to(trial, problem):
    outputs = solve(trial.x, trial.fidelity, trial.seed or 0)
    return {name: outputs[name] for name in ("fhgr" if problem.fit else "fhg")}


def asked(study, features):
    optimizer = mfray.Optimizer(study, out="run", **warm_start(study.problem, features))
    while trials := optimizer.ask(2):
        optimizer = mfray.Optimizer.open("run") if "resume" in features else optimizer
        optimizer.tell_all(
            {
                t.id: meshed(t.x) if t.simulator == "mesh" else reply_to(t, study.problem)
                for t in trials
            }
        )
    return optimizer.result()


def check(method, features, is_served, monkeypatch):
    if not is_served:
        with pytest.raises(InputError, match=r"Use |use |Remove|Name "):
            run(method, features, monkeypatch, [])
        return
    with mock_site(monkeypatch):  # whose programs need only be on PATH
        result = run(method, features, monkeypatch, jobs := [])
    assert result.success or ("noise" in features and "too small to tell" in result.message)
    assert len(exported("run")) >= result.evaluations
    assert cli("status", "run")[0] == 0
    designs = [each["x"] for each in result.front or ()] or [result.x]
    if method == "sweep":
        assert result.status == "exhausted" and result.points >= 55
    elif "several objectives" in features:
        assert len(designs) >= 2 and min(x["x"] for x in designs) < 0.15
        assert min(answer(x)[0] for x in designs) < BEST + 0.04
    else:
        f, _, g = answer(result.x)
        assert f < BEST + 0.01 and g >= 1 - 1e-9
    return result, jobs


@pytest.mark.slow
@pytest.mark.parametrize(("method", "feature"), [*itertools.product(METHODS, FEATURES)])
def test_a_method_with_a_feature(method, feature, monkeypatch):
    check(method, {feature}, CELLS[method, feature] == "yes", monkeypatch)


@pytest.mark.slow
@pytest.mark.parametrize("pair", [*itertools.combinations(FEATURES, 2)], ids=" and ".join)
def test_the_default_with_two_features(pair, monkeypatch):
    check("auto", pair, set(pair) not in REFUSED_PAIRS, monkeypatch)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_method_with_the_bundle(method, monkeypatch):
    assert {CELLS[method, feature] for feature in BUNDLE} <= {"yes", "unused"}
    result, jobs = check(method, BUNDLE, True, monkeypatch)
    assert all(job.name for job in jobs)
    assert any(job.donor for job in jobs) == (CELLS[method, "restarts"] == "yes")
    assert bool(result.calibration) == (method != "chance")


@pytest.mark.slow
@pytest.mark.parametrize("others", BESIDE_THE_BUNDLE, ids=" and ".join)
def test_the_default_with_the_bundle_and_other_features(others, monkeypatch):
    check("auto", {*others, *BUNDLE}, True, monkeypatch)


def test_ask_and_tell_takes_those_of_the_bundle_that_need_no_simulator(monkeypatch):
    check("auto", {"ask and tell", "calibration", "periodic variables"}, True, monkeypatch)
    for feature in ("batch queues", "restarts"):
        with pytest.raises(InputError, match="someone else runs it"):
            problem_with({"ask and tell", feature}, "f")


@pytest.fixture(scope="module")
def decay_fmu(tmp_path_factory):
    if not shutil.which("cc"):
        pytest.skip("a C compiler must be installed")
    fmu_kit, folder = pytest.importorskip("fmu_kit"), tmp_path_factory.mktemp("fmu")
    fmu_kit.pack(folder / "decay.fmu", 2, fmu_kit.compiled(2, folder))
    return folder / "decay.fmu"


@pytest.mark.slow
@pytest.mark.processes
@pytest.mark.parametrize("method", METHODS)
def test_a_method_with_an_fmu(method, decay_fmu):
    """The mixed studies combine FMUs with the other features."""
    assert CELLS[method, "FMUs"] == "yes"
    scatter = {"uncertain": {"u": {"distribution": "norm", "scale": 1e-9}}, "reliability": 0.9}
    problem = mfray.Problem(
        variables={"plant.k": mfray.Real(0.1, 2, start=0.5)},
        minimize="x[1]",
        constraints={"x[1]": {"max": 1}},
        simulators={"plant": mfray.Simulator(fmu=decay_fmu, outputs=["x[1]"], step_size=1)},
        **scatter if method == "chance" else {},
    )
    chosen = mfray.Sweep(samples=4) if method == "sweep" else method
    rows = rows_of(
        optimize(problem, {"evaluations": 8 if method == "chance" else 5}, method=chosen)
    )
    assert len({row["x.plant.k"] for row in rows}) > 1
    for row in rows:
        assert row["y.x[1]"] == pytest.approx(np.exp(-2 * row["x.plant.k"]), abs=1e-7)
