"""A command's restart files, from the folder of one evaluation to whole runs."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest
from helpers import cli, cli_json, optimize, rows_of, write
from iterative_kit import (
    OPTIMUM,
    assert_verified,
    followed,
    problem_with,
    restarted,
    solver,
    write_solver,
    write_study,
)

import mfray
from mfray.engine import donors
from mfray.errors import InputError
from mfray.simulators.jobs import RESTART_FOLDER
from mfray.simulators.restart_files import RestartFiles, unpack
from mfray.storage.folder import RunFolder

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TARGET = {"cost": 30, "target": OPTIMUM + 0.005}


def files_in(folder):
    return sorted(
        str(each.relative_to(folder)) for each in Path(folder).rglob("*") if each.is_file()
    )


def test_only_what_a_solver_wrote_or_still_needs_is_handed_on():
    for name in ("280/U", "grid.bin", "state.bin", "deck.inp"):
        write(f"{RESTART_FOLDER}/{name}", "the donor's")
    for name in ("mesh.bin", "state.bin", "deck.inp"):
        write(name, "this design's")
    inherited = unpack(Path(), protected={"deck.inp"})
    assert Path("state.bin").read_text() == "the donor's"
    assert Path("deck.inp").read_text() == "this design's"
    files = RestartFiles(Path(), ["[1-9]*", "*.bin"], inherited)
    write("295/U", "new")
    write("state.bin", "written anew")
    files.pack()
    assert files_in(RESTART_FOLDER) == ["295/U", "grid.bin", "state.bin"]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"restart_files": ["../state"]}, "inside the evaluation's folder"),
        ({"restart_files": "state"}, "a list"),
        ({"restart_values": ["NO"]}, "two values"),
        ({"restart_files": None, "restart_cost": 0.1}, "restart_cost: it needs restart_files"),
        ({"costs": None}, "restart_cost: it needs costs"),
        ({"external": True, "command": None}, "someone else runs it"),
        ({"read": None, "outputs": ["f", "g"], "progressive": True}, "it needs progress"),
        ({"command": ["solver", "{fidelity}"]}, "no fidelities"),
    ],
)
def test_a_bad_key_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        problem_with(solver(**keys))


@pytest.mark.processes
def test_a_run_restarts_and_its_record_says_from_where():
    write_solver()
    result = optimize(problem_with(), TARGET)
    rows = rows_of(result)
    assert result.status == "target" and len(restarted(rows)) > len(rows) / 2
    assert_verified(result, rows)
    assert {row["fidelity"] for row in rows} == {None}
    scratch = {row["evaluation"] for row in rows if not row["restarted_from"]}
    assert {row["restarted_from"] for row in restarted(rows)} <= scratch
    assert not [*Path(result.run, "evaluations").rglob(RESTART_FOLDER)]
    assert cli("report", result.run)[0] == cli("status", result.run)[0] == 0

    last = restarted(rows)[-1]
    line = cli_json("show", result.run, last["evaluation"])[1]["repeat"] + " && tail -1 history.csv"
    scratch_folder = os.environ | {"TMPDIR": str(Path.cwd())}
    again = subprocess.check_output(["sh", "-c", line], text=True, env=scratch_folder)
    assert float(again.split(",")[1]) == last["y.f"]

    write("export.csv", cli("export", result.run)[1])
    for source in (result.run, "export.csv"):
        warm = optimize(problem_with(), {"evaluations": 1}, warm_start=source)
        with RunFolder(warm.run).reading() as journal:
            assert len(journal.entries("warm_start")) == len(scratch)


@pytest.mark.processes
@pytest.mark.parametrize("habit", ["crashes", "idles"])
def test_a_failed_restart_is_no_verdict_and_a_donors_history_no_answer(habit):
    write_solver()
    write(habit, "")
    result = optimize(problem_with(), TARGET)
    rows = rows_of(result)
    assert result.status == "target"
    assert_verified(result, rows)
    assert [row["y.f"] for row in restarted(rows)] == [None] * 3
    verified = {row["point"] for row in rows if row["y.f"] is not None}
    assert verified == {row["point"] for row in rows}


@pytest.mark.processes
def test_the_folders_are_bounded_and_may_be_deleted(monkeypatch):
    monkeypatch.setattr(donors, "MOST_KEPT", 3)
    write_solver(tolerance=1e-13)
    result = optimize(problem_with(), {"evaluations": 22})
    kept = [*Path(result.run, "restarts").iterdir()]
    assert len(kept) == 3
    assert all(len(files_in(folder)) == 2 for folder in kept)  # a state and the history
    monkeypatch.setattr(donors, "MOST_BYTES", 1)

    def delete(result):
        if result.evaluations == 25:
            shutil.rmtree(Path(result.run, "restarts"), ignore_errors=True)

    result = mfray.resume(result.run, budget={"evaluations": 34}, backend="serial", callback=delete)
    rows = rows_of(result)
    assert rows[22]["restarted_from"] and restarted(rows[26:])
    assert {row["status"] for row in rows} == {"ok"}
    assert len([*Path(result.run, "restarts").iterdir()]) == 1
    assert_verified(result, rows)


@pytest.mark.processes
def test_a_stopped_run_names_no_restarted_answer_and_an_edit_retires_its_donors():
    write_solver()
    result = optimize(problem_with(), TARGET, callback=lambda result: result.evaluations >= 7)
    assert result.status == "stopped"
    assert_verified(result, before := rows_of(result))
    write_solver(shift=-0.5)
    budget = {"cost": 40, "target": TARGET["target"] - 0.5}
    result = mfray.resume(result.run, budget=budget, backend="serial")
    after = rows_of(result)[len(before) :]
    assert result.status == "target"
    assert_verified(result, after)
    assert min(row["restarted_from"] for row in restarted(after)) > before[-1]["evaluation"]


@pytest.mark.processes
def test_restarts_get_another_chance_once_their_files_are_mended():
    write_solver()
    write_study(solver(restart_files=["history.csv"]), budget={"cost": 8})
    flags = ["--backend", "serial", "--quiet"]
    assert (
        "3 of 3 have failed" in cli_json("run", "study.toml", "--out", "run", *flags)[1]["notes"][0]
    )
    before, mend = len(rows_of("run")), "simulators.flow.restart_files="
    assert cli("resume", "run", "--set", f"{mend}[]", *flags)[0] == 2
    settings = ["--set", f"{mend}['[1-9]*']", "--set", "budget.cost=17"]
    notes = cli_json("resume", "run", *settings, *flags)[1]["notes"]
    assert not any("given up" in note for note in notes)
    assert {row["status"] for row in restarted(rows_of("run")[before:])} == {"ok"}


@pytest.mark.processes
def test_a_donor_has_the_same_case_and_fidelity():
    write_solver()
    keys = solver(
        cases={"light": {"load": -0.5}, "heavy": {"load": 0}},
        fidelities=["coarse", "fine"],
        costs=[0.5, 1],
        env={"MESH": "{fidelity}"},
    )
    result = optimize(problem_with(keys), TARGET | {"cost": 60})
    rows = {row["evaluation"]: row for row in rows_of(result)}
    assert result.status == "target"
    assert {row["case"] for row in restarted(rows.values())} == {"light", "heavy"}
    for row in restarted(rows.values()):
        donor = rows[row["restarted_from"]]
        assert (donor["case"], donor["fidelity"], row["fidelity"]) == (row["case"], "fine", "fine")
    own = [r for r in rows.values() if r["x.x"] == result.x["x"] and not r["restarted_from"]]
    assert {row["case"] for row in own if row["fidelity"] == "fine"} == {"light", "heavy"}


@pytest.mark.processes
def test_what_needs_a_restart_counts_as_restarted():
    write_solver()
    mesh = {"command": ["touch", "mesh"], "costs": [0.01], "noisy": False}
    reading = {"command": ["sh", "-c", "test -e mesh && tail -1 history.csv | cut -d, -f2,3"]}
    post = reading | {"needs": ["flow"], "outputs": ["f", "g"], "costs": [0.01], "noisy": False}
    problem = problem_with(solver(read=None, needs=["mesh"]), others={"mesh": mesh, "post": post})
    result = optimize(problem, TARGET)
    rows = rows_of(result)
    assert result.status == "target" and result.cost < 8
    assert_verified(result, rows)
    by_name = {
        n: [r["restarted_from"] for r in rows if r["simulator"] == n] for n in problem.simulators
    }
    assert by_name["post"] == by_name["flow"] and any(by_name["flow"])
    assert len(by_name["mesh"]) == len({row["point"] for row in rows})


@pytest.mark.processes
def test_a_followed_solver_is_restarted_too():
    write_solver()
    result = optimize(problem_with(followed(restart_files=["[1-9]*"])), TARGET)
    rows = rows_of(result)
    assert result.status == "target"
    assert_verified(result, rows)
    assert [row["fidelity"] for row in rows[:4]] == [5, 16, "end", "end"]
    assert {row["fidelity"] for row in restarted(rows)} == {"end"}


def relaxing(x):
    """A restart makes 0.8 of the way."""
    goal = [x["x"] * 2 + x["y"], x["x"] - x["y"], x["y"] ** 2]
    state = Path("state")
    if state.exists():
        goal = [
            to + 0.2 * (float(each) - to)
            for each, to in zip(state.read_text().split(), goal, strict=True)
        ]
    state.write_text(" ".join(map(repr, goal)))
    return {"f": goal}


@pytest.mark.processes
def test_the_errors_of_a_fit_rest_on_runs_from_scratch():
    def fit(**keys):
        simulator = mfray.Simulator(relaxing, outputs=["f"], costs=[1], noisy=False, **keys)
        problem = mfray.Problem(
            variables={name: mfray.Real(0, 1, start=0.2) for name in "xy"},
            fit={"f": mfray.Measurements([1.5, 0, 0.25], sigma=0.01)},
            simulators={"model": simulator},
        )
        return optimize(problem, {"cost": 22})

    result = fit(restart_files=["state"], restart_cost=0.1)
    assert restarted(rows_of(result))
    found = result.calibration["parameters"]
    assert [found[name]["value"] for name in "xy"] == pytest.approx([0.5, 0.5], abs=1e-3)
    # The Jacobian is [[2, 1], [1, -1], [0, 1]], so its normal matrix is [[5, 1], [1, 3]].
    expected = [0.01 * (3 / 14) ** 0.5, 0.01 * (5 / 14) ** 0.5]
    assert [found[name]["error"] for name in "xy"] == pytest.approx(expected, rel=0.05)


@pytest.mark.processes
def test_patterns_that_match_nothing_are_pointed_out():
    write_solver()
    result = optimize(problem_with(solver(restart_files=["fields"])), {"evaluations": 3})
    assert not restarted(rows_of(result))
    assert "The restart_files of flow match nothing" in result.notes[0]


def test_ask_and_tell_never_hands_out_a_restart():
    simulator = mfray.Simulator(relaxing, outputs=["f", "g"], restart_files=["state"])
    optimizer = mfray.Optimizer(problem_with(simulator), {"evaluations": 8}, seed=1)
    for _ in range(6):
        (trial,) = optimizer.ask()
        assert trial.fidelity is None
        optimizer.tell(trial.id, {"f": (trial.x["x"] - 0.5) ** 2, "g": trial.x["y"] - 1})
