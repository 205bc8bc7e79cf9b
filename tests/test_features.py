"""Every method with every feature, and the default with every pair, as docs/choosing.md has it."""

import csv
import itertools
import re

import numpy as np
import pytest
from helpers import ROOT, cli, exported

import mfray
from mfray.backends.simulated import SimulatedBackend
from mfray.errors import InputError

pytestmark = [pytest.mark.clock, pytest.mark.filterwarnings("ignore")]
PAGE = (ROOT / "docs/choosing.md").read_text().partition("## What works with what")[2]
(_, *METHODS), _, *ROWS = (
    [re.sub(r"[`[]|\].*", "", cell).strip() for cell in line.split("|")[1:-1]]
    for line in re.search(r"(^\|.*\n)+", PAGE, re.M)[0].splitlines()
)
CELLS = {
    (m, row[0]): cell == "yes" for row in ROWS for m, cell in zip(METHODS, row[1:], strict=True)
}
FEATURES = [row[0] for row in ROWS]
REFUSED_PAIRS = [{"uncertainty", "several objectives"}, {"uncertainty", "ask and tell"}]
BEST = 0.005  # at x = 0.35 and y = 0.65


def solve(x, fidelity=2, seed=0):
    noise = 1e-3 * np.random.default_rng(seed).normal() * x.get("loudness", 0)
    extra = x["z"] ** 2 if "z" in x else 0.05 * ("kind" in x)
    f = (x["x"] - 0.3) ** 2 + (x["y"] - 0.6) ** 2 + extra + 0.002 * (fidelity == 1)
    g = x.get("meshed", x["x"]) + x["y"] + x.get("slack", 0) + x.get("u", 0)
    return {"f": f + noise, "h": x["x"], "g": g + noise}


class Clock(SimulatedBackend):
    def start(self, job):
        if job.leaves:
            job.leaves.mkdir(parents=True, exist_ok=True)
        super().start(job)


def problem_with(features, objective):
    def has(feature, keys):
        return keys if feature in features else {}

    is_external = "ask and tell" in features
    names = ["f", "h", "g"]
    runs = {"external": True} if is_external else {"function": answer}
    cases = {"cases": {"light": {"slack": 0.2}, "heavy": {"slack": 0.0}}}
    model = runs | {"outputs": names, "costs": [1]} | has("noise", {"noisy": True})
    model |= has("fidelities", {"fidelities": [1, 2], "costs": [0.1, 1]})
    model |= has("cases", cases) | has("chains", {"needs": ["mesh"]})
    mesh = ({"external": True} if is_external else {"function": meshed}) | {"inputs": ["x"]}
    conditional = {
        "kind": {"choices": ["a", "b"], "start": "b"},
        "z": {"bounds": [-1, 1], "start": 0.2, "when": {"kind": "b"}},
    }
    return mfray.Problem(
        variables={name: mfray.Real(0, 1, start=0.7) for name in "xy"}
        | has("conditional variables", conditional)
        | has("noise", {"loudness": {"fixed": 1.0}}),
        minimize=[objective, "h"] if "several objectives" in features else objective,
        constraints={"g": {"min": 1}},
        simulators=has("chains", {"mesh": mesh | {"outputs": ["meshed"], "costs": [0.5]}})
        | {"model": model},
        uncertain=has("uncertainty", {"u": {"distribution": "norm", "scale": 1e-3}}),
        **has("uncertainty", {"reliability": 0.9}),
    )


def answer(x, fidelity=2, seed=0):
    return [*solve(x, fidelity, seed).values()]


def meshed(x):
    return x["x"]


def run(method, features, monkeypatch):
    features = {*features, *["uncertainty"] * (method == "chance")}
    names_case = "cases" in features and (method == "trust-region" or "uncertainty" in features)
    problem = problem_with(features, "f@heavy" if names_case else "f")
    cost = 30 * (1 + ("cases" in features) + ("chains" in features) / 2)
    cost *= (1 + 2 * ("noise" in features)) * (1 + ("conditional variables" in features) / 2)
    cost *= {"sweep": 3, "nomad": 3, "trust-region": 2}.get(method, 1)
    chosen = mfray.Sweep(samples=60) if method == "sweep" else method
    study = mfray.Study(problem=problem, method=chosen, budget={"cost": cost}, seed=2)
    if "ask and tell" in features:
        return asked(study, features)
    monkeypatch.setattr("mfray.run.launching.SerialBackend", lambda _: Clock(problem))
    keys = {"backend": "serial", "out": "run"} | warm_start(problem, features)
    if "resume" not in features:
        return mfray.optimize(study, **keys)
    mfray.optimize(study, {"cost": cost / 3}, **keys)
    return mfray.resume("run", {"cost": cost}, backend="serial")


def warm_start(problem, features):
    rows = [{"x": x, "y": y, "z": 0.1, "kind": "b", "u": 0} for x in (0.3, 0.6) for y in (0.5, 0.8)]
    rows = [{name: x[name] for name in x if name in problem.inputs} for x in rows]
    rows = [x | dict(zip("fhg", answer(x), strict=True)) for x in rows]
    with open("earlier.csv", "w") as file:
        (writer := csv.DictWriter(file, rows[0])).writeheader()
        writer.writerows(rows)
    return {"warm_start": "earlier.csv"} if "warm start" in features else {}


def asked(study, features):
    optimizer = mfray.Optimizer(study, out="run", **warm_start(study.problem, features))
    while trials := optimizer.ask(2):
        optimizer = mfray.Optimizer.open("run") if "resume" in features else optimizer
        optimizer.tell_all(
            {
                t.id: meshed(t.x) if t.simulator == "mesh" else answer(t.x, t.fidelity, t.seed or 0)
                for t in trials
            }
        )
    return optimizer.result()


def check(method, features, is_served, monkeypatch):
    if not is_served:
        with pytest.raises(InputError, match=r"Use |use |Remove|Name "):
            run(method, features, monkeypatch)
        return
    result = run(method, features, monkeypatch)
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


@pytest.mark.slow
@pytest.mark.parametrize(("method", "feature"), [*CELLS])
def test_a_method_with_a_feature(method, feature, monkeypatch):
    check(method, {feature}, CELLS[method, feature], monkeypatch)


@pytest.mark.slow
@pytest.mark.parametrize("pair", [*itertools.combinations(FEATURES, 2)], ids=" and ".join)
def test_the_default_with_two_features(pair, monkeypatch):
    check("auto", pair, set(pair) not in REFUSED_PAIRS, monkeypatch)
