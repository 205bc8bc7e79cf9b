import itertools
import os
import re
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from calls import call_once

from mfray.errors import SimulatorFailure
from mfray.simulators import answers
from mfray.simulators.jobs import SimulatorSpec
from mfray.tables.text import MAX_ANSWER_BYTES

SPEC = SimulatorSpec(outputs=("f", "g"), fidelities=(None,), timeouts=(None,), here=".")


@pytest.mark.parametrize(
    "text",
    [
        "1000 -2.5",
        "Solver v1.2 (c) 1987\r\nWARNING: 3 4\r\n 1.0D+03\t-2.5d0 \r\n\r\n",
        "\ufeff1e3, -2.5",
        "[1000.0, -2.5]",
        "g = -2.5 mm\nf = 7\nf=1000\niterations = 12\ndone",
        "f = 1000\ng = -2.5\n12",
        'banner\n{"g": -2.5, "f": 1000, "other": "x"}',
        '{"step": 1}\n{\n  "f": 1000,\n  "g": -2.5,\n  "more": [\n{"f": 1}\n]\n}\nbye',
        "\x1b[1;32m1000\x1b[0m \N{MINUS SIGN}2.5\x00\n\x1a",
        "10%\r50%\r100%\r1000 -2.5",
        "1000,-2.5,",
        '"1000","-2.5"',
        "1000;-2,5",
        "1000,0\t-2,5",
        "g,f\n-2.5,1000",
        'G;"note; long";F\r\n-2,5;"a; b";1000\r\n;;\r\n',
        "# time G F\n3 -2.5 1000",
        "[1] 1000.0   -2.5",
        "1000\n-2.5\n",
        "iteration\n7\n[ 1.0e+03\n -2.5e+00]",
        "[np.float64(1000.0), np.float64(-2.5)]",
        "{'f': np.float64(1000.0), 'g': -2.5}",
        " F =   1000.00000000000\n G =  -2.5000000000000000",
        "F = 3\nf = 1000\ng = -2,5;",
        "f=1000,g=-2.5",
        "f = 1000 kg, g = -2.5 mm",
        "f=1000 g=-2.5\nmax g = 7",
        "f: 1000 kg\ng: -2.5\nf: 3 warnings were given",
    ],
)
def test_forms_of_one_answer(text):
    assert answers.from_text(text, SPEC) == {"f": 1000, "g": -2.5}


@pytest.mark.parametrize(
    "word",
    [
        *["nan", "-NaN", "inf", "-Infinity", "*****", "N/A", "1e20", "-1e+30", "1.0+100", "1e99"],
        *["9.999E+99", "1.00000002e20", "3.40282347E+38", "-3.4e38", "1.79769e+308", "1e300"],
    ],
)
def test_not_computed(word):
    assert answers.from_text(f"1 {word}", SPEC) == {"f": 1, "g": None}


@pytest.mark.parametrize("value", [2.4e20, 1.0001e20, -1e21, 6.022e23, 1e25, 2e30, 1e150])
def test_a_huge_number_counts_unless_a_threshold_is_declared(value):
    assert answers.from_text(f"1 {value}", SPEC)["g"] == value
    assert answers.from_text(f"1 {value}", replace(SPEC, missing_above=1e20))["g"] is None


def test_a_declared_threshold_replaces_the_stand_ins():
    assert answers.from_text("1e20 1e40", replace(SPEC, missing_above=1e40)) == {
        "f": 1e20,
        "g": None,
    }


@pytest.mark.parametrize(
    "text", ["", "1", "1 2 3", "1 2\nAborted", "1,5 2,5", '{"h": 1}', '{"f": "a"}']
)
def test_unreadable_answers_fail(text):
    with pytest.raises(SimulatorFailure):
        answers.from_text(text, SPEC)


def test_the_last_line_outranks_a_log_that_names_the_output():
    one = SimulatorSpec(outputs=("f",), fidelities=(None,), timeouts=(None,), here=".")
    assert answers.from_text("f = 100 (initial guess)\nsolving\n1.25", one) == {"f": 1.25}


def test_what_functions_return():
    for value in [(1, 2), np.array([1, 2]), {"g": np.array([2.0]), "f": True}]:
        assert answers.from_value(value, SPEC) == {"f": 1, "g": 2}
    for value in [None, 1.0, "1 2", [1, 2, 3], [1, 2j], [1, [2, 3]]]:
        with pytest.raises(SimulatorFailure):
            answers.from_value(value, SPEC)


def test_a_progressive_log_is_not_a_report():
    reports = [answers.from_report(line, SPEC) for line in ["step 1 2", "7", '{"t": 1}', "1 2"]]
    assert reports == [None, None, None, {"f": 1, "g": 2}]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("f = 1,234\ng = 1", "decimals or thousands"),
        ("f = 1 234.5\ng = 1", "expected one number"),
        ("f = 1.5 E+03\ng = 1", "expected one number"),
        ("f = 7\ng = 1\nf = diverged", "diverged"),
        ("f = 7\ng =", "expected one number"),
        ("1,5 2,5", "decimal points"),
        ("1,234\t5", "decimal points"),
        ('"1,234.5"', "cannot read"),
        ("g,time\n-2.5,3", "names only some"),
        ("iterations\n12\n1000", "which has 1 numbers"),
    ],
)
def test_a_doubtful_answer_is_not_guessed(text, cause):
    with pytest.raises(SimulatorFailure, match=cause):
        answers.from_text(text, SPEC)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32", "latin-1"])
def test_encodings_of_an_answer(encoding):
    spec = replace(SPEC, outputs=("f", "durée"))
    content = "f = 1\r\ndurée = 2\r\n".encode(encoding)
    assert answers.from_bytes(content, spec).outputs == {"f": 1, "durée": 2}


def test_an_empty_cell_under_a_header_is_not_computed():
    assert answers.from_text("f,g\n1,", SPEC) == {"f": 1, "g": None}


def test_an_endless_sequence_is_refused():
    with pytest.raises(SimulatorFailure, match="values, expected 2"):
        answers.from_value(itertools.count(), SPEC)


@pytest.mark.processes
@pytest.mark.parametrize("where", ["", ' > "$0"'])
def test_an_answer_must_lie_within_the_limit(where):
    def call(script):
        command = ["sh", "-c", f"( {script} ){where}", *(["{results}"] if where else [])]
        return call_once(command, outputs=["f", "g"])

    flood = f"yes $(seq -s + 99) | head -c {MAX_ANSWER_BYTES}; echo"
    assert call(f"{flood}; echo 1 2").outputs == {"f": 1, "g": 2}
    assert "within the last 4 MB" in call(f"echo f = 1; {flood}; echo g = 2").error
    spaces = f"head -c {MAX_ANSWER_BYTES} /dev/zero | tr '\\0' ' '"
    assert "within the last 4 MB" in call(f"printf 3; {spaces}; echo 1 2").error


@pytest.mark.processes
def test_results_that_are_a_pipe_do_not_hang():
    assert "no plain file" in call_once(["mkfifo", "{results}"]).error


def flooding_function(x):
    for stream in (sys.stdout, sys.stderr):
        for _ in range(128):
            stream.write("x" * 2**20)
    return peak_megabytes_of(os.getppid())


def peak_megabytes_of(pid):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1024


@pytest.mark.processes
@pytest.mark.parametrize("kind", ["command", "progressive", "function"])
def test_a_flood_of_output_does_not_fill_the_supervisor(kind):
    """A quarter of a gigabyte with no newline. The answer is the supervisor's peak memory in MB."""
    flood = "head -c 128M /dev/zero"
    peak = "awk '/VmHWM/ { print $2 / 1024 }' /proc/$PPID/status"
    command = ["sh", "-c", f"{flood}; {flood} >&2; echo; {peak}"]
    source = flooding_function if kind == "function" else command
    outcome = call_once(source, progressive=kind == "progressive")
    assert outcome.outputs["f"] < 100
    assert len(outcome.log) < 1000


@pytest.mark.parametrize(
    "answer",
    [
        [1.0, np.ma.masked_invalid([np.nan]).max()],
        np.ma.array([1.0, 5.0], mask=[False, True]),
        {"f": 1.0, "g": np.ma.array([5.0], mask=[True])},
    ],
)
def test_a_masked_value_is_missing(answer):
    spec = SimulatorSpec(("f", "g"), (None,), (None,), ".")
    assert answers.from_value(answer, spec) == {"f": 1, "g": None}


@pytest.mark.parametrize("value", [np.complex128(1j), np.timedelta64(5, "ns"), np.array([1, 2])])
def test_what_is_no_number_never_becomes_one(value):
    with pytest.raises(SimulatorFailure, match="expected a number"):
        answers.from_value({"f": value}, SimulatorSpec(("f",), (None,), (None,), "."))
