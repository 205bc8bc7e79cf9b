"""A simulator that is changed at a resume, or in a live run."""

import os
from pathlib import Path

import bar
import pytest
from helpers import cli, cli_json, exported, lines_in, optimize, write
from pytest import approx

import mfray
from mfray.simulators import fingerprints
from mfray.simulators.jobs import Entry, SimulatorSpec

pytestmark = pytest.mark.processes
COMMAND = 'command = ["sh", "bar.sh", "{t}"]\n'
FUNCTION = """
import os
{imports}

def bar(x):
    with open(os.environ["CALLS"], "a") as log:
        print(x["t"], file=log)
    return x["t"], {load} / x["t"]
"""


def in_script(load):
    bar.study(COMMAND)
    bar.script(load)


def in_template(load):
    bar.study(COMMAND + 'templates = ["deck"]')
    bar.script("$(head -n 1 deck)")
    write("bar/deck", f"{load}\n{{t}}\n")


def in_a_folder_of_files(load):
    bar.study(COMMAND + 'files = ["case"]')
    bar.script("$(cat case/*/*)")
    write("bar/case/constant/load", str(load))


def in_a_file_that_the_script_names(load):
    bar.study(COMMAND)
    bar.script('$(cat "$(dirname "$0")/loads/main.txt")')
    write("bar/loads/main.txt", str(load))


def in_function(load):
    bar.study('function = "model.py:bar"')
    write("bar/model.py", FUNCTION.format(imports="", load=load))


def in_an_imported_module(load):
    bar.study('function = "model.py:bar"')
    write("bar/model.py", FUNCTION.format(imports="from parts import loads", load="loads.MAIN"))
    write("bar/parts/__init__.py", "")
    write("bar/parts/loads.py", f"MAIN = {load}")


def in_a_file_that_the_function_opens(load):
    bar.study('function = "model.py:bar"')
    write("bar/model.py", FUNCTION.format(imports="", load="float(open('the load.txt').read())"))
    write("bar/the load.txt", str(load))


def in_a_library_elsewhere(load):
    bar.study(COMMAND)
    bar.script(f"$(cat {write('models/load.lib', str(load)).absolute()})")


def in_a_folder_that_the_command_names(load):
    bar.study('command = ["sh", "bar.sh", "{t}", "{here}/settings"]')
    bar.script("$(cat $2/load.txt)")
    write("bar/settings/load.txt", str(load))


def in_a_file_whose_path_the_function_joins(load):
    bar.study('function = "model.py:bar"')
    opened = "float(open(os.path.join('data', 'load.txt')).read())"
    write("bar/model.py", FUNCTION.format(imports="", load=opened))
    write("bar/data/load.txt", str(load))


PLACES = [
    *(in_a_library_elsewhere, in_a_folder_that_the_command_names),
    in_a_file_whose_path_the_function_joins,
    *(in_script, in_template, in_a_folder_of_files, in_a_file_that_the_script_names),
    *(in_function, in_an_imported_module, in_a_file_that_the_function_opens),
]


@pytest.mark.slow
@pytest.mark.parametrize("put_load", PLACES)
def test_a_changed_load_moves_the_answer(put_load):
    put_load(500)
    assert bar.run()[1]["x"]["t"] == approx(2, abs=0.01)
    put_load(1000)
    code, result = bar.resume(55)
    assert code == 0 and result["x"]["t"] == approx(4, abs=0.01)
    assert result["outputs"]["stress"] == approx(1000 / result["x"]["t"])
    (note,) = (each for each in result["notes"] if "changed after evaluation 25" in each)
    assert "stress was 250 and is now 500" in note.replace("249.999", "250")
    assert [row["version"] for row in exported("run")] == ["1"] * 25 + ["2"] * 30
    assert cli_json("status", "run")[1] == result
    if put_load is in_script:  # these read only the records, wherever the edit was
        for words in (["report"], ["explain"], ["show", 3], ["show", 26]):
            assert cli(words[0], "run", *words[1:])[0] == 0


@pytest.mark.slow
@pytest.mark.parametrize("put_load", [in_script, in_function, in_a_file_that_the_function_opens])
def test_an_edit_in_a_live_run_moves_the_answer(put_load):
    put_load(500)

    def edit(result):
        if result.evaluations >= 12 and not Path("edited").exists():
            Path("edited").touch()
            put_load(1000)

    result = optimize(mfray.load_study("bar/study.toml"), {"evaluations": 150}, callback=edit)
    assert result.success and result.x["t"] == approx(4, abs=0.01)
    assert result.outputs["stress"] == approx(1000 / result.x["t"])


def test_a_corrected_comment_costs_two_calls_and_the_search_goes_on_as_it_would_have():
    in_script(500)
    best = bar.run()[1]["x"]["t"]
    assert bar.resume(30, "--out", "unedited")[0] == 0
    unedited = bar.calls()[25:]
    bar.script(500, before="# a remark")
    code, result = bar.resume(32)
    assert code == 0 and bar.calls()[30] == best and bar.calls()[32:] == unedited
    assert "the same results" in result["notes"][0]


@pytest.mark.parametrize(
    "words",
    [
        ["--set", 'objective.minimize=["mass", "stress"]'],
        ["--set", "simulators.bar.cases={a={n=1}, b={n=2}, c={n=3}, d={n=4}, e={n=5}}"],
    ],
    ids=["front", "cases"],
)
def test_a_comment_costs_at_most_three_calls_whatever_the_answer_is_made_of(words):
    in_script(500)
    first = bar.run(*words)[1]
    bar.script(500, before="# a remark")
    code, result = bar.resume(28)
    assert (
        code == 0 and result["verified"] and len(result["front"] or ()) >= len(first["front"] or ())
    )


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["900", "crash"])
def test_an_edit_that_mends_only_the_points_beyond_the_best_is_found(fault):
    bar.study(COMMAND, evaluations=60)
    bar.script(f"$(awk -v t=$1 'BEGIN {{ print (t < 3 ? \"{fault}\" : 500) }}')")
    if fault == "crash":
        bar.script(before="awk -v t=$1 'BEGIN { exit t < 3 }' || exit 1")
    assert bar.run("--set", "variables.t.step=0.5")[1]["x"]["t"] == 3
    bar.script(500)
    assert bar.resume()[1]["x"]["t"] == 2


def test_an_edit_that_breaks_the_simulator_is_waited_out_and_loses_nothing():
    in_script(500)
    first = bar.run()[1]
    bar.script(before='[ $(wc -l < "$CALLS") -gt 29 ] || exit 1')
    code, result = bar.resume(27)
    assert code == 0 and result["x"] == first["x"] and result["failed"] == 0
    assert any("out of service" in note for note in result["notes"])


def test_an_edit_after_which_only_the_best_point_crashes_is_no_outage():
    in_script(500)
    bar.run()
    bar.script(1000, before="awk -v t=$1 'BEGIN { exit t < 3 }' || exit 1")
    assert bar.resume(60)[1]["x"]["t"] == approx(4, abs=0.01)


@pytest.mark.parametrize("name", ["errors.log", "errors.txt"])
def test_a_log_that_is_written_only_now_and_then_costs_one_check_at_most(name):
    bar.study(COMMAND + "noisy = false", evaluations=40)
    note = f'echo "$1" >> "$(dirname "$0")/{name}"'
    bar.script(before=f"awk -v t=$1 'BEGIN {{ exit t < 2 }}' || {note}")
    write(f"bar/{name}", "earlier\n")
    assert bar.run()[0] == 0 and len(lines_in(f"bar/{name}")) > 3
    assert len(set(bar.calls())) >= (40 if name.endswith("log") else 37)


def test_a_comment_in_python_and_a_touched_file_cost_nothing():
    in_an_imported_module(500)
    bar.run()
    write("bar/parts/loads.py", "# newtons\nMAIN  =  500")
    os.utime("bar/model.py")
    code, result = bar.resume()
    assert code == 0 and not result["notes"] and len(bar.calls()) == 25


def test_without_budget_to_check_an_edit_the_answer_is_not_verified():
    in_script(500)
    first = bar.run()[1]
    bar.script(1000)
    code, result = bar.resume()
    assert code == 1 and not result["verified"] and result["x"] == first["x"]
    assert "has been changed" in result["message"] and len(bar.calls()) == 25
    assert bar.resume(55)[1]["x"]["t"] == approx(4, abs=0.01)


def test_a_resume_may_change_the_command():
    bar.study('command = ["sh", "bar.sh", "{t}", "500"]')
    bar.script("$2")
    bar.run()
    code, result = bar.resume(55, "--set", 'simulators.bar.command=["sh", "bar.sh", "{t}", "750"]')
    assert code == 0 and result["x"]["t"] == approx(3, abs=0.01)


@pytest.mark.slow
def test_an_edit_of_a_case_that_does_not_govern_is_found():
    bar.study(
        'command = ["sh", "bar.sh", "{t}", "{row}"]\nfiles = ["loads"]\n'
        "cases = { a = { row = 1 }, b = { row = 2 }, c = { row = 3 }, d = { row = 4 } }",
        evaluations=60,
    )
    bar.script('$(sed -n "$2p" loads)')
    write("bar/loads", "500\n300\n200\n100\n")
    assert bar.run()[1]["x"]["t"] == approx(2, abs=0.01)
    write("bar/loads", "500\n300\n200\n1000\n")
    code, result = bar.resume(160)
    assert code == 0 and result["x"]["t"] == approx(4, abs=0.01)


def test_an_edit_of_a_mesher_without_outputs_is_found_and_its_old_files_are_not_used():
    mesher = '[simulators.mesh]\ncommand = ["sh", "mesh.sh"]\ninputs = []'
    bar.study(f'{COMMAND}needs = ["mesh"]\n{mesher}')
    bar.script("$(cat mesh)")
    write("bar/mesh.sh", "echo 500 > mesh")
    assert bar.run()[1]["x"]["t"] == approx(2, abs=0.01)
    write("bar/mesh.sh", "echo 1000 > mesh")
    code, result = bar.resume(60)
    assert code == 0 and result["x"]["t"] == approx(4, abs=0.01)
    assert all(cli("show", "run", number)[0] == 0 for number in (2, 4, 10, 27, 40))


def test_an_older_point_that_steering_makes_the_answer_runs_again():
    in_script(500)
    bar.run()
    bar.script("$(awk -v t=$1 'BEGIN { print (t > 2.5 ? 1000 : 500) }')")
    assert "the same results" in bar.resume(27)[1]["notes"][0]
    code, result = bar.resume(60, "--set", "constraints.stress.max=160")
    assert code == 0 and result["x"]["t"] == approx(6.25, abs=0.01)


def test_a_mended_simulator_gets_its_start_again():
    bar.study(COMMAND)
    bar.script(before="exit 1")
    assert bar.run()[0] == 3
    failed = len(bar.calls())
    bar.script()
    code, result = bar.resume(45)
    assert code == 0 and bar.calls()[failed] == 5 and result["x"]["t"] == approx(2, abs=0.01)


@pytest.mark.parametrize("exists", [False, True])
def test_a_log_that_the_simulator_keeps_beside_the_study_is_no_edit(exists):
    bar.study(COMMAND + "noisy = false")
    bar.script(before='echo "$1" >> "$(dirname "$0")/history.txt"')
    if exists:
        write("bar/history.txt", "earlier\n")
    bar.run()
    code, result = bar.resume(30)
    assert code == 0 and not result["notes"] and len(set(bar.calls())) == 30


def test_a_log_that_two_simulators_name_is_no_edit_of_the_one_that_seldom_runs():
    mesher = '[simulators.mesh]\ncommand = ["sh", "mesh.sh", "{here}/history.txt"]\ninputs = []'
    bar.study(f'{COMMAND}noisy = false\nneeds = ["mesh"]\n{mesher}', evaluations=3)
    bar.script(before='echo "$1" >> "$(dirname "$0")/history.txt"')
    write("bar/mesh.sh", 'echo mesh >> "$1"')
    write("bar/history.txt", "earlier\n")
    assert bar.run()[0] == 0
    for budget in (4, 12):
        code, result = bar.resume(budget)
        assert code == 0 and not result["notes"] and len(set(bar.calls())) == budget - 1


def test_a_function_in_no_file_has_its_best_point_run_again():
    load, calls = write("load", "500").absolute(), Path("calls").absolute()

    def function(x):
        with calls.open("a") as log:
            print(x["t"], file=log)
        return x["t"], float(load.read_text()) / x["t"]

    problem = mfray.Problem(
        variables={"t": mfray.Real(1, 8, start=5)},
        minimize="mass",
        constraints={"stress": {"max": 250}},
        simulators={"bar": mfray.Simulator(function, outputs=["mass", "stress"])},
    )
    Path("elsewhere").mkdir()
    first = optimize(
        mfray.Study(problem=problem, budget={"cost": 9}, here="elsewhere"), {"evaluations": 25}
    )
    mfray.resume(first.run, {"evaluations": 26}, backend="serial")
    assert lines_in(calls)[25:] == [str(first.x["t"])]
    load.write_text("1000")
    with pytest.warns(UserWarning, match="stress was"):
        result = mfray.resume(first.run, {"evaluations": 60}, backend="serial")
    assert result.success and result.x["t"] == approx(4, abs=0.01)


def test_a_file_is_read_only_when_it_has_been_touched_and_a_huge_one_never(monkeypatch):
    write("small", "1")
    with open("mesh", "wb") as file:
        file.truncate(2**30)
    files = (Entry("small"), Entry("mesh"))
    spec = SimulatorSpec(("f",), (None,), (None,), os.getcwd(), ("./absent",), files=files)
    read, read_bytes = [], Path.read_bytes
    monkeypatch.setattr(Path, "read_bytes", lambda path: read.append(path.name) or read_bytes(path))
    watched = fingerprints.SimulatorFiles(spec, None)
    first = watched.digests()
    assert watched.digests() == first and read == ["small"]
    os.utime("mesh", (0, 0))
    assert watched.digests()["mesh"] != first["mesh"] and read == ["small"]


def test_a_repeat_that_agreed_stays_when_a_later_one_shows_the_edit():
    study = """
        variables.t = { bounds = [1, 8] }
        objective.minimize = "mass"
        simulators.bar = { function = "model.py:bar", outputs = ["mass"], noisy = false }
        method = { name = "sweep", design = "grid", levels = 4 }
    """
    write("study.toml", study)
    write("model.py", "def bar(x): return x['t'] / (x['t'] < 8)")
    cli("run", "study.toml", "--out", "run", "--backend", "serial")
    write("model.py", "def bar(x): return x['t']")
    _, result = cli_json("resume", "run", "--backend", "serial")
    assert "no longer fails" in " ".join(result["notes"]) and result["objective"] == 1
    rerun = [float(row["x.t"]) for row in exported("run") if row["version"] == "2"]
    assert len(rerun) == len({*rerun}) == 4
