"""What becomes of points and warm starts when a resume changes a variable's range."""

import pytest
from helpers import cli_json, exported, write

pytestmark = pytest.mark.processes
STUDY = """
seed = 1
[variables]
opt = { choices = ["sgd", "adam"], start = "adam" }
rate = { bounds = [0.0, 1.0], start = 0.5 }
momentum = { bounds = [0.0, 0.99], start = 0.1, when = { opt = "sgd" } }
[objective]
minimize = "loss"
[simulators.train]
function = "model.py:train"
outputs = ["loss"]
[budget]
evaluations = 25
"""
MODEL = """
def train(x):
    return (x["rate"] - 0.2) ** 2 + (2 - x["momentum"] if x["opt"] == "sgd" else 0)
"""


def run(*words):
    write("model.py", MODEL)
    return cli_json("run", write("study.toml", STUDY), "--out", "run", "--backend=serial", *words)[
        1
    ]


def resume(*settings):
    words = (f"--set={each}" for each in settings)
    return cli_json("resume", "run", "--backend", "serial", *words)[1]


def test_the_range_of_an_inactive_variable_does_not_drop_the_best_design():
    first = run()
    assert first["x"]["opt"] == "adam"
    assert resume("variables.momentum.bounds=[0.8, 0.99]")["x"] == first["x"]
    resume("budget.evaluations=40")
    designs = [(row["x.opt"], float(row["x.rate"])) for row in exported("run")[2:]]
    assert designs.count(("adam", first["x"]["rate"])) == 1


def test_a_warm_starts_row_outside_the_new_range_is_not_the_answer():
    write("rows.csv", "opt,rate,momentum,loss\nadam,0.2,,0\nadam,0.25,,0.0025\nadam,0.3,,0.01\n")
    run("--warm-start", "rows.csv")
    result = resume("variables.rate.bounds=[0.4, 1]", "budget.evaluations=45")
    assert result["x"]["rate"] == pytest.approx(0.4) and result["x"]["rate"] >= 0.4


def test_what_an_excluded_design_has_paid_for_still_serves_those_that_share_it():
    shared = '[simulators.fit]\nfunction = "model.py:fit"\ninputs = ["rate"]\noutputs = ["gap"]\n'
    study = STUDY.replace(
        "[budget]", f"{shared}noisy = false\n[constraints]\ngap = {{ max = 1 }}\n[budget]"
    )
    write("model.py", f"{MODEL}\ndef fit(x):\n    return x['rate']\n")
    words = ["--out", "run", "--backend=serial", "--set=budget.evaluations=2"]
    cli_json("run", write("study.toml", study), *words)
    resume('variables.opt={ choices = ["sgd"], start = "sgd" }', "budget.evaluations=12")
    rows = [row for row in exported("run") if float(row["x.rate"]) == 0.5]
    assert ("train", "sgd") in {(row["simulator"], row["x.opt"]) for row in rows}
    assert [row["simulator"] for row in rows if row["x.opt"] == "sgd"].count("fit") == 0
