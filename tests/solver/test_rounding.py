"""Number formats that round: the run searches and records what the simulator sees."""

import random

import bar
import pytest
from helpers import cli, exported, write
from pytest import approx

import mfray
from mfray.problem.written import rounded, written


def command(spec):
    return f'command = ["sh", "bar.sh", "{{t:{spec}}}"]\n'


@pytest.mark.slow
@pytest.mark.processes
@pytest.mark.parametrize("method", ["auto", "mads", "nomad", "trust-region"])
@pytest.mark.parametrize(("spec", "best"), [(".1f", 2.1), (".2E", 2.06), ("6.4f", 2.0577)])
def test_the_answer_is_a_value_that_the_simulator_saw(spec, best, method):
    bar.study(command(spec), limit=243, evaluations=80)
    bar.script()
    code, result = bar.run("--set", f"method.name={method}")
    assert code == 0 and not result["notes"] and 500 / result["x"]["t"] <= 243
    assert result["x"]["t"] == approx(best, abs=0 if method == "auto" else 0.1)
    assert [float(row["x.t"]) for row in exported("run")] == bar.calls()
    assert len(bar.calls()) - len(set(bar.calls())) == 1  # the repeat that looks for noise


@pytest.mark.slow
@pytest.mark.processes
@pytest.mark.parametrize(
    "variable", ["{ bounds = [2.04, 7.96], start = 5.03 }", "{ bounds = [2.25, 8], step = 0.25 }"]
)
def test_bounds_steps_starts_and_warm_starts_are_rounded_too(variable):
    bar.study('command = ["sh", "bar.sh"]\ntemplates = ["bar.sh"]')
    write("bar/bar.sh", "set -- {t:.1f}\n" + bar.script().read_text())
    write("rows.csv", "t,mass,stress\n3.25,3.2,156\n")
    result = bar.run("--set", f"variables.t={variable}", "--warm-start", "rows.csv")[1]
    assert result["x"]["t"] == (2.2 if "step" in variable else 2.1)
    assert bar.calls()[0] == 3.2 and [float(row["x.t"]) for row in exported("run")] == bar.calls()
    assert bar.resume(30)[1]["x"] == result["x"]


@pytest.mark.processes
def test_a_format_that_an_edit_brings_in_takes_effect():
    bar.study('command = ["sh", "bar.sh"]\ntemplates = ["bar.sh"]', limit=243)
    text = bar.script().read_text()
    write("bar/bar.sh", "set -- {t}\n" + text)
    assert bar.run()[1]["x"]["t"] == approx(500 / 243, abs=0.01)
    write("bar/bar.sh", "set -- {t:.1f}\n" + text)
    assert bar.resume(50)[1]["x"]["t"] == 2.1


def test_a_format_that_leaves_no_choice_within_the_bounds_is_refused():
    bar.study(command(".1f"))
    bar.script()
    code, result = bar.run("--set", "variables.t={ bounds = [1.04, 1.16] }")
    assert code == 2 and "Give more digits" in result["message"]


@pytest.mark.parametrize("formats", [[".1f"], [".2e"], ["8"], [".3g", ".1f"], [".0f", "10.1E"]])
def test_written_bounds_are_the_nearest_inside_and_values_are_written_exactly(formats):
    draws = random.Random(0)
    for _ in range(100):
        lower = draws.uniform(-500, 500)
        upper = lower + draws.uniform(40, 900)
        low, high = written("t", mfray.Real(lower, upper), formats).bounds
        assert lower <= low < high <= upper
        for value in (rounded(draws.uniform(lower, upper), formats), low, high):
            assert all(rounded(value, [spec]) == value for spec in formats)
            assert low <= value <= high or not lower <= value <= upper


@pytest.mark.processes
def test_a_sweep_holds_an_equality_in_the_values_as_they_are_written():
    text = """
        variables.s = { bounds = [0, 1], size = 4 }
        constraints.whole = { expression = "sum(s)", equals = 1 }
        method = { name = "sweep", samples = 20 }
        simulators.mix = { command = ["sh", "-c", "echo $1", "mix", "{s:.2f}"], outputs = ["f"] }
    """
    assert cli("run", write("study.toml", text), "--out", "run", "--backend", "serial")[0] == 0
    shares = [[float(row[f"x.s[{at}]"]) for at in range(4)] for row in exported("run")]
    assert [*map(sum, shares)] == approx([1] * 20)
    assert all(share == round(share, 2) for row in shares for share in row)
