"""Dakota's parameters and results files."""

from dataclasses import replace
from pathlib import Path

import pytest
from calls import call_once, spec_of
from helpers import optimize, problem_of, write

import mfray
from mfray.errors import InputError, SimulatorFailure
from mfray.simulators import dakota
from mfray.simulators.jobs import DakotaOptions, SimulatorSpec

SPEC = SimulatorSpec(("f", "g"), (None,), (None,), ".", dakota=DakotaOptions(derivatives=(0, 2)))
WITH_GRADIENTS = replace(SPEC, gradient_length=3)


@pytest.mark.processes
def test_the_parameters_file_and_the_drivers_call():
    write("helper", "#!/bin/sh\necho 1 f > $DAKOTA_RESULTS_FILE").chmod(0o755)
    write("driver", '#!/bin/sh\necho "$@"; helper').chmod(0o755)
    outcome = call_once(
        ["driver", "-m", "{fidelity}"],
        x={"ribs": 4, "x": 0.1 + 0.2, "kind": "cast iron", "length": 120.0, "y": -0.5},
        level=1,
        keep="kept",
        variables={
            "ribs": mfray.Integer(1, 9),
            "x": mfray.Real(0, 1),
            "kind": mfray.Choice(["cast iron", "steel"]),
            "length": mfray.Real(fixed=120),
            "y": mfray.Real(-1, 1),
        },
        protocol="dakota",
        fidelities=[8, 32],
        state_variables={"mesh": "{fidelity}", "stream": "{seed}"},
        analysis_components=["mesh{fidelity:03d}.exo"],
    )
    assert outcome.outputs == {"f": 1}
    assert outcome.log == "-m 32 params.in results.out"
    lines = Path("kept/params.in").read_text().splitlines()
    assert {line.rindex(" ") for line in lines} == {43}
    assert [line.strip() for line in lines] == [
        "7 variables",
        "4 ribs",
        "3.0000000000000004e-01 x",
        "cast iron kind",
        "1.200000000000000e+02 length",
        "-5.000000000000000e-01 y",
        "32 mesh",
        "7 stream",
        "1 functions",
        "1 ASV_1:f",
        "2 derivative_variables",
        "2 DVV_1:x",
        "5 DVV_2:y",
        "1 analysis_components",
        "mesh032.exo AC_1:driver",
        "12 eval_id",
        "0 metadata",
    ]


@pytest.mark.processes
def test_a_command_may_place_the_two_files_itself():
    script = 'echo $# > "$1"; test "$2" = params.in'
    assert call_once(["sh", "-c", script, "sh", "{results}"], protocol="dakota").outputs == {"f": 2}


@pytest.mark.parametrize(
    "text",
    [
        "1000 -2.5",
        "  1.0000000000000000E+03 f\n -2.5000000000000000E+00 g\n",
        "\ufeff1.0D+03 obj_fn\r\n-2.5 u[1]\r\n",
        "1000 f\n-2.5",
        "-2.5 g\n1000 f",
        "1000 f\n7 other\n-2.5 g",
        "1000 f -2.5 g [ 1 2 ] [ 3 4 ] [[ 1 0 0 1 ]]",
        '{"functions": {"g": -2.5, "f": 1000}, "fail": false}',
    ],
)
def test_forms_of_results(text):
    assert dakota.results(text, SPEC)[:2] == ({"f": 1000, "g": -2.5}, {})


@pytest.mark.parametrize(
    "text",
    [
        "1 f\n2 g\n[ 3 4 ]\n[ 5\n 6 ]\n[[ 1 0\n 0 1 ]]\n0.3 seconds",
        "1 2[3 4][5 6]",
        "2 g\n1 f\n[5 6]\n[3 4]",
        "1\n2\n[3 0 4]\n[5 0 6]",
        '{"functions": {"f": 1, "g": 2}, "gradients": {"f": [3, 4], "g": [5, 6]}}',
    ],
)
def test_forms_of_gradients(text):
    reply = dakota.results(text, WITH_GRADIENTS)
    assert reply[:2] == ({"f": 1, "g": 2}, {"f": [3, 0, 4], "g": [5, 0, 6]})


def test_results_that_were_not_computed():
    reply = dakota.results("1 f\n-nan g\n[ 3 4 ]\n[ Inf 1 ]", WITH_GRADIENTS)
    assert reply[:2] == ({"f": 1, "g": None}, {"f": [3, 0, 4]})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("FAIL", "reported a failure"),
        ("\n Failed to mesh\n1 2", "reported a failure.*to mesh"),
        ('{"fail": "true"}', "reported a failure"),
        ("", "has 0 values"),
        ("1 2 3 [1 2] [3 4]", "has 3 values"),
        ("f 1\ng 2", '"f" where a number must be'),
        ("1 2,5\n3", '"2,5" where a number must be'),
        ("1 g\n2 other", "label g in the place of f"),
        ("1 2", "has 0 gradients"),
        ("1 2 [1 2] [3 4", "a ] is missing"),
        ("1 2 [1 2] [3]", "gradient of g has 1 entries, expected 2"),
        ("1 2 [1 2] [3 x]", "gradient of g is 'x'"),
        ('{"functions": {"f": 1}}', "has no g"),
    ],
)
def test_results_that_fail(text, cause):
    with pytest.raises(SimulatorFailure, match=cause):
        dakota.results(text, WITH_GRADIENTS)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"variables": {"a b": mfray.Real(0, 1)}}, "cannot be a label"),
        ({"outputs": ["f", "1e3"]}, "cannot be a label"),
        ({"variables": {"a": mfray.Choice(["b", "c\nd"])}}, "cannot carry"),
        ({"state_variables": {"x": 1}}, "a variable has this name"),
        ({"state_variables": {"mesh": "{fidelity}"}}, "no fidelities"),
        ({"fidelities": [1, 2]}, "not told which fidelity"),
        ({"progressive": True}, "cannot be progressive"),
        ({"protocol": "plain", "analysis_components": ["a"]}, "needs protocol"),
        ({"protocol": "Dakota"}, 'Did you mean "dakota"'),
    ],
)
def test_a_study_that_dakotas_files_cannot_carry(keys, cause):
    with pytest.raises(InputError, match=cause):
        spec_of(["driver"], **{"protocol": "dakota"} | keys)


@pytest.mark.processes
def test_a_drivers_gradients_steer_the_trust_region():
    script = """
    awk '$2 == "x" { x = $1 } $2 == "y" { y = $1 } $2 == "ASV_1:f" { asv = $1 } END {
        printf "%.17g f\\n", (x - 0.3)^2 + 2 * (y - 0.6)^2
        if (asv == 3) printf "[ %.17g %.17g ]\\n", 2 * (x - 0.3), 4 * (y - 0.6)
    }' "$1" > "$2"
    """
    write("driver.sh", script)
    free = mfray.Real(0, 1, start=0.9)
    variables = {"x": free, "length": mfray.Real(fixed=2), "y": free}
    evaluations = {}
    for gradients in (False, True):
        keys = {"variables": variables, "protocol": "dakota", "gradients": gradients}
        problem = problem_of(["sh", "driver.sh"], **keys)
        result = optimize(problem, {"evaluations": 60, "target": 1e-9}, method="trust-region")
        assert result.status == "target"
        evaluations[gradients] = result.evaluations
    assert 2 * evaluations[True] < evaluations[False]


@pytest.mark.processes
def test_a_state_variable_may_be_the_only_place_of_the_fidelity():
    keys = {"protocol": "dakota", "fidelities": [8, 32], "state_variables": {"mesh": "{fidelity}"}}
    assert call_once(["sh", "-c", 'grep mesh "$0" > "$1"'], level=1, **keys).outputs == {"f": 32}


@pytest.mark.processes
@pytest.mark.parametrize(
    ("script", "keys", "error"),
    [
        ("#!/bin/sh\necho 1 > $2; exit 1", {}, ""),
        ("echo 1 > $2", {}, ""),
        ("#!/bin/sh\necho 1 > $2; exit 255", {}, "exit code 255"),
        ("#!/bin/sh\necho 1 > $2; kill -SEGV $$", {}, "signal 11"),
        ("#!/bin/sh\nexit 1", {}, "exit code 1, and cannot read results.out"),
        ("#!/bin/sh\necho 1 > $2; exit 1", {"ok_exit_codes": [0]}, "exit code 1"),
    ],
)
def test_a_driver_fails_only_where_dakota_would_say_so(script, keys, error):
    write("driver", script).chmod(0o755)
    outcome = call_once(["driver"], protocol="dakota", **keys)
    assert outcome.outputs == ({} if error else {"f": 1})
    assert error in outcome.error
