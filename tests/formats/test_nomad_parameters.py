"""NOMAD parameter files as studies, and `mfray init`."""

import math
import re
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import cli, cli_json, lines_in, searched_rows, write

import mfray
from mfray import Integer, Real
from mfray.errors import InputError, InputNote
from mfray.formats.study_file import read_study

pytestmark = pytest.mark.filterwarnings("ignore::mfray.errors.InputNote")

INF = math.inf
LINES = {
    "DIMENSION": "3",
    "BB_EXE": "bb.exe",
    "BB_OUTPUT_TYPE": "OBJ PB",
    "X0": "( 1 2 3 )",
    "MAX_BB_EVAL": "40",
}
# It reads its target from the current folder, and logs each call there.
BLACKBOX = """
import sys
x = [float(word) for word in open(sys.argv[-1]).read().split()]
target = float(open("target.dat").read())
print(*sys.argv[1:-1], *x, file=open("calls.log", "a"))
print(sum((each - target) ** 2 for each in x) + ("rough" in sys.argv), 1 - x[0])
"""


def parameters(more="", folder=".", **changes):
    lines = [f"{key} {value}" for key, value in (LINES | changes).items() if value is not None]
    return write(Path(folder, "param.txt"), "\n".join([*lines, more]))


def study_of(more="", **changes):
    return mfray.load_study(parameters(more, **changes))


def variables_of(more="", **changes):
    return list(study_of(more, **changes).problem.variables.values())


def with_blackbox(folder, more="", **changes):
    write(Path(folder, "bb.py"), BLACKBOX)
    write(Path(folder, "target.dat"), "0")
    return parameters(more, folder, **{"BB_EXE": f'"${sys.executable} $-S bb.py"'} | changes)


def test_a_file_and_python_say_the_same():
    text = """
        # a comment
        dimension 4   # and another
        Bb_Exe '$python3 $-u bb.py '
        bb_output_type eb OBJ cstr - PB extra_o CNT_EVAL
        BB_INPUT_TYPE (R I b R)
        X0\t(0.5 3 1 -2.5E0)
        LOWER_BOUND [ 0 1 - -inf ]
        UPPER_BOUND ( 1 - - +INF )#no space
        MAX_BB_EVAL 100
        MAX_EVAL 80
        MAX_TIME 3600
        SEED 7
        NB_THREADS_PARALLEL_EVAL 4
    """
    write("bb.py", "")
    study = mfray.load_study(write("wing.nomad", text))
    assert study.name == "wing"
    assert study.seed == 7
    assert study.max_workers == 4
    assert study.budget == mfray.Budget(evaluations=80, time=3600)
    assert study.problem == mfray.Problem(
        variables={
            "x0": Real(0, 1, start=0.5),
            "x1": Integer(1, INF, start=3, type="integer"),
            "x2": Integer(0, 1, start=1, type="integer"),
            "x3": Real(-INF, INF, start=-2.5),
        },
        minimize="obj",
        constraints={"c1": {"max": 0, "a_priori": True}, "c2": {"max": 0}, "c3": {"max": 0}},
        simulators={
            "blackbox": mfray.Simulator(
                ["env", "--chdir={here}", "python3", "-u", "./bb.py", "{input}"],
                outputs=["c1", "obj", "c2", "extra1", "c3", "extra2", "counted1"],
                missing_above=1e20,
            )
        },
    )


@pytest.mark.parametrize(
    "lines",
    [
        "LOWER_BOUND ( -5 -5 0 )\nUPPER_BOUND ( 8 - 8 )",
        "LOWER_BOUND 0-1 -5\nLOWER_BOUND 2 0\nUPPER_BOUND 0 8\nUPPER_BOUND 2 8.0",
        "LOWER_BOUND * -5\nLOWER_BOUND 2 0\nUPPER_BOUND (8 1e20 8)",
        "LOWER_BOUND low.txt\nUPPER_BOUND(8 inf 8)",
    ],
)
def test_the_ways_to_give_a_vector(lines):
    write("low.txt", "-5\n-5\n0\n")
    assert [each.bounds for each in variables_of(lines)] == [(-5, 8), (-5, INF), (0, 8)]


@pytest.mark.parametrize(
    ("x0", "has_more"),
    [
        ("* 2\nX0 0 1", False),
        ("0 1\nX0 1-2 2", False),
        ("0 ( 1 2 2 )", False),
        ('"my start.txt"', False),
        ("starts.txt", True),
        ("( 1 2 2 )\nX0 ( 5 5 5 )", True),
        ("1 * 9\nX0 * 2\nX0 0 0 1\nX0 1 0 -5", True),
    ],
)
def test_the_ways_to_give_a_start(x0, has_more):
    write("my start.txt", "1 2\n2")
    write("starts.txt", "1 2 2\n7 7 7\n")
    with pytest.warns(InputNote) as notes:
        assert [each.start for each in variables_of(X0=x0)] == [1, 2, 2]
    assert ("only the first" in str(notes[0].message)) == has_more


@pytest.mark.parametrize("types", ["* I", "*i", "I I I", "0-1 I\nBB_INPUT_TYPE 2 I"])
def test_the_ways_to_give_types(types):
    assert {type(each) for each in variables_of(f"BB_INPUT_TYPE {types}")} == {Integer}


def test_a_granular_variable_takes_multiples_whatever_its_bounds():
    tenths, evens, free = variables_of(
        "GRANULARITY ( 0.1 2 0 )\nBB_INPUT_TYPE ( R I R )\n"
        "LOWER_BOUND ( 0.25 -3.5 0 )\nUPPER_BOUND ( 0.7 5 4 )",
        X0="( 0.3 2 3 )",
    )

    def values(variable):
        return [variable.value_at(k) for k in range(int(variable.coordinate_bounds[1]) + 1)]

    assert values(tenths) == [0.3, 0.4, 0.5, 0.6, 0.7]
    assert values(evens) == [-2, 0, 2, 4]
    assert not free.discrete


@pytest.mark.parametrize("fixed", ["1-2", "( - 2 3 )", "1\nFIXED_VARIABLE 2 3.0"])
def test_the_ways_to_fix_variables(fixed):
    assert [each.fixed for each in variables_of(f"FIXED_VARIABLE {fixed}")] == [None, 2, 3]


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ("bb.exe", ["./bb.exe"]),
        ('"my bb.exe"', ["./my bb.exe"]),
        ("'$mpirun $-np $4 bin/bb.exe'", ["mpirun", "-np", "4", "bin/bb.exe"]),
        ('"$../../bin/code $2 $-prec=0.1" # why', ["../../bin/code", "2", "-prec=0.1"]),
        ("\"$nice 'my bb.exe' $#1\"", ["nice", "./my bb.exe", "#1"]),
        ("$CODE_HOME/bin/code $8", ["/opt/code/bin/code", "8"]),
        ('"$$CODE_HOME/code"', ["/opt/code/code"]),
    ],
)
def test_the_words_of_a_command(given, words, monkeypatch):
    monkeypatch.setenv("CODE_HOME", "/opt/code")
    write("my bb.exe", "")
    assert list(study_of(BB_EXE=given).problem.simulators["blackbox"].command[2:-1]) == words


@pytest.mark.parametrize(
    ("lines", "budget"),
    [
        ("MAX_BB_EVAL +INF\nMAX_TIME 60", {"time": 60}),
        ("MAX_BLOCK_EVAL 20\nBB_MAX_BLOCK_SIZE 4", {"evaluations": 80}),
        ("F_TARGET -2.5", {"evaluations": 3000, "target": -2.5}),
        ("MAX_BB_EVAL 9\nSURROGATE_EXE rough.exe", {"cost": 9}),
    ],
)
def test_budgets(lines, budget):
    assert study_of(lines, MAX_BB_EVAL=None).budget == mfray.Budget(**budget)


def test_without_a_budget_it_ends_when_converged_unless_one_is_set():
    path = parameters(MAX_BB_EVAL=None)
    assert read_study(path, []).method == mfray.Mads(restart=False)
    study = read_study(path, ["budget.time=1h"])
    assert study.budget == mfray.Budget(time=3600)
    assert study.as_table()["method"] == {"name": "auto"}


@pytest.mark.parametrize(("line", "seed"), [("", 0), ("SEED 0", 0), ("SEED -1", None)])
def test_seeds(line, seed):
    assert study_of(line).seed == seed


@pytest.mark.parametrize(
    ("more", "changes", "words"),
    [
        ("use_ibex yes", {}, ["line 6", "USE_IBEX", "not supported"]),
        ("PERIODIC_VARIABLE 7", {}, ["line 6", "PERIODIC_VARIABLE", "7"]),
        ("STOP_IF_PHASE_ONE_SOLUTION yes", {}, ["line 6", "PHASE_ONE", "not supported"]),
        ("H_MIN 0.1", {}, ["line 6", "H_MIN", "tolerance"]),
        ("LOWER_BOND * 0", {}, ["line 6", "Did you mean LOWER_BOUND"]),
        ("DIMENSION 3", {}, ["line 6", "line 1"]),
        ("LOWER_BOUND ( 0 0 )", {}, ["line 6", "2 values", "DIMENSION is 3"]),
        ("LOWER_BOUND 1-3 0", {}, ["line 6", "0 to 2"]),
        ("LOWER_BOUND * 0,5", {}, ["line 6", "with a point"]),
        ("LOWER_BOUND * 2", {}, ["line 4", "X0", "variable 0", "bounds"]),
        ("LOWER_BOUND * 0\nUPPER_BOUND * -1", {}, ["line 7", "variable 0"]),
        ("LOWER_BOUND", {}, ["line 6", "no value"]),
        ("GRANULARITY * 2", {}, ["line 4", "multiple of 2"]),
        ("GRANULARITY * -1", {}, ["line 6", "at least 0"]),
        ("BB_INPUT_TYPE ( R C R )", {}, ["line 6", "categorical"]),
        ("FIXED_VARIABLE 0 5", {}, ["line 6", "X0 has 1"]),
        ("", {"BB_OUTPUT_TYPE": "OBJ " * 6}, ["line 3", "expected 1 to 5"]),
        ("", {"BB_OUTPUT_TYPE": "OBJ PG"}, ["line 3", '"PG"']),
        ("", {"BB_EXE": '"bb.exe $| $tail"'}, ["line 2", "without a shell"]),
        ("", {"BB_EXE": '"bb.exe'}, ["line 2", "never closed"]),
        ("", {"BB_EXE": "$NO_SUCH_HOME/bb"}, ["line 2", "NO_SUCH_HOME"]),
        ("", {"BB_EXE": None}, ["BB_EXE is missing"]),
        ("", {"DIMENSION": None}, ["DIMENSION is missing"]),
        ("", {"DIMENSION": "1000000000"}, ["line 1", "10000"]),
        ("", {"X0": "start.txt"}, ["line 4", "start.txt"]),
        ("", {"X0": "0-1 1"}, ["line 4", "variable 2"]),
        ("", {"X0": None}, ["X0 is missing"]),
        ("", {"MAX_BB_EVAL": "0"}, ["line 5", "from 1"]),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(more, changes, words):
    path = parameters(more, **changes)
    for command in ("run", "init"):
        code, answer = cli_json(command, path)
        assert code == 2
        for word in ["param.txt", *words]:
            assert word in answer["message"]
    assert [each.name for each in Path().iterdir()] == ["param.txt"]


def test_what_is_switched_off_changes_nothing():
    off = "USE_IBEX no\nBB_REDIRECTION yes\nREJECT_UNKNOWN_PARAMETERS no\nMY_OWN 1"
    assert study_of(off) == study_of()


def test_a_mistyped_study_is_not_taken_for_nomads():
    with pytest.raises(InputError, match="not valid TOML"):
        mfray.load_study(write("study.txt", "max_workers 4\n[variables]\n"))


@pytest.mark.slow
@pytest.mark.processes
@pytest.mark.parametrize("folder", ["Résumé (v2); $HOME", "load=3"])
def test_it_runs_in_its_folder_with_one_note(folder, capsys):
    more = "DISPLAY_DEGREE 2\nDISPLAY_STATS BBE ( SOL ) it's\nDIRECTION_TYPE ORTHO 2N\n"
    path = with_blackbox(folder, more + "GRANULARITY * 0.5\nFIXED_VARIABLE 2", BB_EXE="bb.py")
    write(Path(folder, "bb.py"), f"#!{sys.executable} -S{BLACKBOX}").chmod(0o755)
    code, answer = cli_json("run", path, "--backend", "serial", "--quiet")
    assert code == 0
    assert answer["x"] == {"x0": 1, "x1": 0, "x2": 3}
    assert answer["objective"] == 10
    assert lines_in(Path(folder, "calls.log"))[0] == "1.0 2.0 3.0"
    [note] = capsys.readouterr().err.splitlines()
    assert note.startswith("mfray: note: ")
    assert "(DISPLAY_DEGREE, DISPLAY_STATS)" in note and "DIRECTION_TYPE" in note


@pytest.mark.processes
def test_a_surrogate_is_the_cheaper_fidelity():
    surrogate = f"SURROGATE_EXE \"${sys.executable} $-S bb.py $rough $'a b'\"\n"
    path = with_blackbox("case", surrogate + "EVAL_SURROGATE_COST 10", MAX_BB_EVAL=10)
    code, answer = cli_json("run", path, "--backend", "serial", "--quiet")
    rough, true = answer["simulators"]["blackbox"]
    calls = lines_in("case/calls.log")
    assert code == 0
    assert 0 < rough["evaluations"] == sum(call.startswith("rough a b ") for call in calls)
    assert rough["cost"] == pytest.approx(rough["evaluations"] / 10)
    assert true["evaluations"] <= answer["cost"] <= 10
    assert answer["objective"] == pytest.approx(sum(each**2 for each in answer["x"].values()))


def test_the_surrogate_alone_can_be_optimised():
    more = "SURROGATE_EXE rough.exe\nEVAL_SURROGATE_OPTIMIZATION yes\n"
    study = study_of(more + "MAX_SURROGATE_EVAL_OPTIMIZATION 7", BB_EXE=None)
    assert study == study_of(BB_EXE="rough.exe", MAX_BB_EVAL=7)


@pytest.mark.processes
def test_an_infeasible_start_is_left_under_an_extreme_barrier():
    changes = {"BB_OUTPUT_TYPE": "OBJ EB", "X0": "( -6 2 3 )", "MAX_BB_EVAL": 500}
    path = with_blackbox(".", "STOP_IF_FEASIBLE yes", **changes)
    code, answer = cli_json("run", path, "--backend", "serial", "--quiet")
    assert code == 0
    assert answer["status"] == "target"
    assert [row["x.x0"] >= 1 for row in searched_rows(answer["run"], 1)][-2:] == [False, True]


@pytest.mark.parametrize(
    "more",
    [
        "BB_INPUT_TYPE ( R I R )\nGRANULARITY 0 1e-7\nLOWER_BOUND * -1\nFIXED_VARIABLE 2",
        "SURROGATE_EXE '$nice $\"it\\s\" rough.exe'\nEVAL_SURROGATE_COST 3\nSEED -1",
        "MIN_MESH_SIZE * 1e-9\nSTOP_IF_FEASIBLE yes",
    ],
)
def test_init_writes_the_equal_study(more):
    path = parameters(more, "case")
    assert cli_json("init", path) == (0, {"study": "case/param.toml", "files": ["case/param.toml"]})
    assert mfray.load_study("case/param.toml") == mfray.load_study(path)


@pytest.mark.processes
def test_a_study_written_elsewhere_still_finds_its_blackbox():
    assert cli("init", with_blackbox("case", MAX_BB_EVAL=2), "--out", "new/deep/wing.toml")[0] == 0
    assert cli_json("run", "new/deep/wing.toml", "--backend", "serial")[0] == 0
    assert len(lines_in("case/calls.log")) == 2


@pytest.mark.processes
def test_the_starter_runs():
    assert "mfray run 'my beam.toml'" in cli("init", "--out", "my beam.toml")[1]
    flags = ["--backend", "serial", "--set", "budget.evaluations=20"]
    code, answer = cli_json("run", "my beam.toml", *flags)
    assert code == 0
    assert answer["failed"] == 0
    assert answer["objective"] < 7.85e-6 * 40 * 120 * 1000  # the start's mass


@pytest.mark.parametrize(
    ("existing", "words"),
    [("study.toml", []), ("study_simulator.py", []), ("param.toml", ["param.txt"])],
)
def test_init_overwrites_nothing(existing, words):
    parameters()
    write(existing, "mine")
    code, answer = cli_json("init", *words)
    assert code == 2 and f"{existing}: it exists already" in answer["message"]
    assert {each.name for each in Path().iterdir()} == {"param.txt", existing}
    assert Path(existing).read_text() == "mine"


@pytest.mark.processes
def test_every_keyword_of_the_installed_nomad_is_known():
    pytest.importorskip("PyNomad")
    listing = [sys.executable, "-c", "import PyNomad; PyNomad.help('all')"]
    names = re.findall(r"^([A-Z]\w+) \{", subprocess.check_output(listing, text=True), re.M)
    assert len(names) > 150
    for name in set(names) - set(LINES):
        try:
            study_of(f"{name} 1")
        except InputError as error:
            assert "unknown keyword" not in str(error)


def test_the_output_types_of_nomad_4_6():
    constraints = study_of(
        "ADS_OPTIMIZATION yes", BB_OUTPUT_TYPE="OBJ-R EQPB RPB"
    ).problem.constraints
    assert [limit.describe() for limit in constraints.values()] == ["= 0", "<= 0"]


CACHE = """CACHE_HITS 3
BB_OUTPUT_TYPE OBJ PB
(  9  9  9 ) BB_EVAL_FAILED (  ) SURROGATE_EVAL_NOT_STARTED ( )
(  0  0  0 ) BB_EVAL_OK ( 0 1 ) SURROGATE_EVAL_NOT_STARTED ( )
(  1  1  7 ) BB_EVAL_OK ( 51 0 ) SURROGATE_EVAL_NOT_STARTED ( )
(  2  3  4 ) BB_EVAL_OK ( 29 -1 ) SURROGATE_EVAL_OK ( 1 1 )
(  1  1  1 ) BB_EVAL_OK ( NaN -1 ) SURROGATE_EVAL_NOT_STARTED ( )"""


@pytest.mark.parametrize(
    ("more", "x0", "start"),
    [
        ("CACHE_FILE cache.txt", None, [2, 3, 4]),
        ("", "cache.txt", [2, 3, 4]),
        ("CACHE_FILE cache.txt", "( 5 5 5 )", [5, 5, 5]),
        ("CACHE_FILE cache.txt\nFIXED_VARIABLE 1-2", None, [2, 3, 4]),
        ("CACHE_FILE cache.txt\nFIXED_VARIABLE ( - 1 - )", None, [1, 1, 7]),
        ("CACHE_FILE cache.txt\nUPPER_BOUND * 0.5", None, [0, 0, 0]),
    ],
)
def test_a_start_from_the_cache_file(more, x0, start):
    write("cache.txt", CACHE)
    assert [v.start if v.fixed is None else v.fixed for v in variables_of(more, X0=x0)] == start


@pytest.mark.processes
def test_a_run_leaves_its_points_in_the_cache_file_for_the_next():
    with pytest.raises(InputError, match=r"cache\.txt has no point"):
        study_of("CACHE_FILE cache.txt", X0=None)
    write("cache.txt", CACHE.partition("\n(  0")[0])
    path = with_blackbox(".", "CACHE_FILE cache.txt", MAX_BB_EVAL="8")
    result = cli_json("run", path, "--backend", "serial")[1]
    cli("resume", result["run"], "--backend", "serial")
    assert len(lines_in("cache.txt")) == 3 + 7  # one call has looked for noise
    starts = [each.start for each in variables_of("CACHE_FILE cache.txt", X0=None)]
    assert starts == list(result["x"].values())


@pytest.mark.processes
def test_a_blackbox_may_write_its_own_output_file():
    write("bb.sh", '#!/bin/sh\necho 7 7; echo 2 -1 > "$1.output"').chmod(0o755)
    path = parameters("BB_REDIRECTION no", BB_EXE="bb.sh", MAX_BB_EVAL="1")
    assert cli_json("run", path, "--backend", "serial")[1]["outputs"] == {"obj": 2, "c1": -1}


@pytest.mark.processes
@pytest.mark.parametrize("command", ["run", "check"])
def test_a_blackbox_that_needs_the_callers_folder(command):
    path = with_blackbox("problem", MAX_BB_EVAL="3")
    Path("problem/target.dat").rename("target.dat")
    code, failed = cli_json(command, path, "--backend", "serial")
    assert code == 3
    assert "--callers-folder" in failed["message"]
    assert cli_json(command, path, "--backend", "serial", "--callers-folder")[0] == 0
    assert lines_in("calls.log")
