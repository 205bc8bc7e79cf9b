"""`failed_if`, `failed_unless` and `retry_exit_codes`."""

import sys
import time
from contextlib import closing
from pathlib import Path

import pytest
from calls import call_once, spec_of
from helpers import write

import mfray
from mfray.errors import InputError
from mfray.simulators.jobs import TRY_LATER, Job
from mfray.simulators.runner import Runner

FATAL, CONVERGED = {"pattern": "FATAL"}, {"pattern": "^converged$"}
IN_LOG = {"file": "log"}


def run(script, **keys):
    write("solver.sh", script)
    return call_once(["sh", "solver.sh"], **keys)


def outcomes_of(spec, jobs):
    """All outcomes of so many jobs of one supervisor."""
    outcomes = []
    with closing(Runner(spec)) as runner:
        for number in range(jobs):
            runner.start(Job(number, "model", 0, {"x": number, "y": 0}, seed=7))
            while not outcomes or outcomes[-1].number != number or not outcomes[-1].final:
                assert runner.poll(120)
                outcomes.append(runner.receive())
    return outcomes


@pytest.mark.processes
@pytest.mark.parametrize("rest", ["echo 1", "sleep 600"])
@pytest.mark.parametrize(
    ("script", "keys", "where"),
    [
        ("echo step; echo a FATAL one", {}, "standard output, line 2: a FATAL one"),
        ("printf FAT >&2; sleep 0.3; printf AL >&2", {}, "standard error, line 1: FATAL"),
        ("echo step > log; sleep 0.3; echo FATAL >> log", IN_LOG, "log, line 2: FATAL"),
    ],
)
def test_failed_if_ends_the_evaluation(script, keys, where, rest):
    outcome = run(f"{script}; {rest}", failed_if=[{"pattern": "NaN"}, FATAL | keys])
    assert (outcome.status, outcome.error) == ("failed", f"failed_if 'FATAL' matched {where}")


@pytest.mark.processes
def test_patterns_are_found_anywhere_in_a_long_output():
    script = "seq 500000; echo {}; seq 900000; echo 1"
    assert "line 500001: FATAL" in run(script.format("FATAL"), failed_if=FATAL).error
    assert run(script.format("converged"), failed_unless=CONVERGED).outputs == {"f": 1}


@pytest.mark.processes
def test_the_rest_of_a_line_may_undo_a_match():
    script = "printf error; sleep 0.5; echo ' estimate'; echo 1"
    assert run(script, failed_if={"pattern": "error(?! estimate)"}).status == "ok"


@pytest.mark.processes
def test_failed_unless():
    assert run("echo converged >&2; echo 1", failed_unless=CONVERGED).status == "ok"
    outcome = run("echo not converged; echo 1", failed_unless=CONVERGED)
    assert outcome.status == "failed" and outcome.outputs == {}
    assert outcome.error == "failed_unless '^converged$' matched nothing in its output"
    both = [CONVERGED, CONVERGED | IN_LOG]
    assert "what it wrote to log" in run("echo converged; echo 1", failed_unless=both).error
    assert "exit code 3" in run("exit 3", failed_unless=CONVERGED).error


@pytest.mark.processes
@pytest.mark.parametrize("script", ["true", "echo step >> log"])
def test_what_a_file_held_before_counts_for_neither(script):
    write("log", "FATAL\nconverged\n")
    script += "; sleep 0.3; echo 1"
    assert run(script, files=["log"], failed_if=FATAL | IN_LOG).status == "ok"
    assert run(script, files=["log"], failed_unless=CONVERGED | IN_LOG).status == "failed"


@pytest.mark.processes
def test_each_call_of_a_function_is_judged_by_its_own_output():
    def model(x):
        print(["FATAL", "converged", "step", "FATAL", "converged"][x["x"]])
        if x["x"] == 3:
            time.sleep(600)
        return 1

    outcomes = outcomes_of(spec_of(model, failed_if=FATAL, failed_unless=CONVERGED), 5)
    errors = [each.error.partition(" ")[0] for each in outcomes]
    assert errors == ["failed_if", "", "failed_unless", "failed_if", ""]


@pytest.mark.processes
@pytest.mark.parametrize(
    ("script", "statuses"),
    [
        ("echo 1; echo 2; echo converged", ["ok", "ok"]),
        ("echo 1; echo 2", ["ok", "failed"]),
        ("echo FATAL; echo 1; echo 2; echo converged", ["failed"]),
        ("echo 1; echo 2; sleep 600", ["ok", "timeout"]),
    ],
)
def test_a_progressive_command(script, statuses):
    write("solver.sh", script)
    keys = {"failed_if": FATAL, "failed_unless": CONVERGED, "fidelities": [1, 2]}
    timeout = [60, 0.5 if "sleep" in script else 60]
    spec = spec_of(["sh", "solver.sh"], progressive=True, timeout=timeout, **keys)
    assert [each.status for each in outcomes_of(spec, 1)] == statuses


@pytest.mark.processes
@pytest.mark.parametrize("keys", [{}, {"protocol": "dakota"}, {"failed_if": FATAL}])
def test_a_command_asks_to_be_tried_later(keys):
    script = "echo 1 > results.out; echo FATAL: no licence; sleep 0.4; exit 75"
    outcome = run(script, retry_exit_codes=[75], **keys)
    assert (outcome.status, outcome.error) == ("lost", f"{TRY_LATER}, with exit code 75")
    assert "no licence" in outcome.log
    assert run("echo FATAL; exit 74", retry_exit_codes=[75], **keys).status == "failed"


@pytest.mark.processes
def test_a_function_asks_to_be_tried_later():
    spec = spec_of(lambda x: sys.exit(75 + x["x"]), retry_exit_codes=[75])
    assert [each.status for each in outcomes_of(spec, 2)] == ["lost", "failed"]


@pytest.mark.processes
def test_a_failing_solver_gets_its_grace():
    script = f"trap 'touch {Path.cwd()}/returned; exit' TERM; sleep 600 & echo FATAL; wait"
    assert run(script, failed_if=FATAL, grace=60).status == "failed"
    assert Path("returned").exists()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"failed_if": "FATAL"}, "failed_if: found 'FATAL', expected a table such as"),
        ({"failed_if": {"pattern": "("}}, "is no regular expression"),
        ({"failed_if": {"pattern": "FATAL|"}}, "matches where nothing is written"),
        ({"failed_if": {"file": "log"}}, "failed_if.pattern: missing"),
        ({"failed_unless": [FATAL, {"patern": "a"}]}, "unknown key"),
        ({"failed_unless": FATAL | {"file": "../log"}}, "inside the evaluation's folder"),
        ({"failed_if": FATAL | IN_LOG, "command": None, "function": len}, "only a command"),
        ({"failed_if": FATAL, "command": None, "external": True}, "someone else runs it"),
        ({"retry_exit_codes": [0]}, "at least 1"),
        ({"retry_exit_codes": [256]}, "at most 255"),
        ({"retry_exit_codes": [3], "ok_exit_codes": [0, 3]}, "3 is also in ok_exit_codes"),
    ],
)
def test_bad_keys_are_refused(keys, words):
    with pytest.raises(InputError) as error:
        mfray.Simulator(**{"command": ["solver"], "outputs": ["f"]} | keys)
    assert words in str(error.value).replace('"', "'")


def test_the_keys_survive_being_stored():
    simulator = mfray.Simulator(["solver"], failed_if=FATAL | IN_LOG, retry_exit_codes=[75])
    assert mfray.Simulator(**simulator.as_table()) == simulator
