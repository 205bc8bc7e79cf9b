"""What mfray check and mfray pilot say of restarts and early reports."""

import pytest
from helpers import cli, cli_json, optimize, write
from iterative_kit import followed, problem_with, restarted, solver, write_solver, write_study

pytestmark = pytest.mark.processes
SERIAL = ("--backend", "serial", "--quiet")


def test_check_restarts_a_neighbour_and_runs_it_from_scratch():
    write_solver(tolerance=0.02)
    code, report = cli_json("check", write_study(solver()), *SERIAL)
    (found,) = report["restarts"]
    assert (code, found["saving"], report["noise"]) == (0, 10, {"flow": "deterministic"})
    assert [call["fidelity"] for call in report["simulators"]["flow"]] == [None]
    # From scratch it halves its error nine times. The restart does so three times, from there.
    first, second = (1 + (x - 0.7) ** 2 + 2 * (x - 0.6) ** 2 for x in (0.2, 0.25))
    donor, true = (goal + (9 - goal) / 2**9 for goal in (first, second))
    restart = second + (donor - second) / 2**3
    assert found["outputs"]["f"] == pytest.approx(
        {
            "donor": donor,
            "restarted": restart,
            "true_value": true,
            "relative_error": restart / true - 1,
            "share": (restart - donor) / (true - donor),
        }
    )


def test_check_says_so_if_restarts_crash_and_what_a_stop_saves():
    write_solver()
    write("crashes", "")
    code, text = cli("check", write_study(followed(restart_files=["[1-9]*"])), *SERIAL)
    words = " ".join(text.split())
    assert code == 0
    assert "Restarts of flow have failed at 1 of 1 points that work from scratch" in words
    assert "flow 5 90%" in words and "flow 16 70%" in words


def test_pilot_measures_both_over_its_samples_and_a_resume_goes_on():
    write_solver(tolerance=1e-6)
    keys = followed(restart_files=["[1-9]*"], restart_cost=0.2)
    study = write_study(keys, interruption={"policy": "hierarchical", "samples": 5})
    code, report = cli_json("pilot", study, "--out", "run", *SERIAL)
    (found,) = report["restarts"]
    assert (code, found["failed"], found["saving"]) == (0, 0, 5)
    assert found["restarts"] >= 4
    assert found["outputs"]["f"]["share"] == pytest.approx(1, abs=1e-3)
    assert report["simulators"]["flow"]["fidelities"] == [5, 16, "end"]
    late = report["following"][1]
    assert (late["fidelity"], late["cost_share"]) == (16, 0.3)
    assert late["ruled_out"] == pytest.approx(5 / 6)  # all but the best
    assert late["saving"] == pytest.approx(6 / (1 + 5 * 0.3))
    assert cli_json("resume", "run", *SERIAL)[1]["status"] == "target"


def test_a_stopped_run_tells_restarted_designs_from_verified_ones():
    write_solver()
    result = optimize(problem_with(), {"cost": 30}, callback=lambda now: now.evaluations >= 12)
    assert "from scratch" in str(result)
    assert "a resume is likely to help" in result.outlook
    last = [row for row in restarted(result.history) if row["status"] == "ok"][-1]
    text = cli("show", result.run, last["evaluation"])[1]
    assert f"from the files of evaluation {last['restarted_from']}." in text
    assert "has not run from scratch" in text


def test_a_pilot_of_one_fidelity_compares_none():
    write_solver()
    study = write_study(
        solver(restart_files=None), interruption={"policy": "hierarchical", "samples": 5}
    )
    text = cli("pilot", study, *SERIAL)[1]
    assert "the study has only one" in text and "A call of flow costs 1." in text
    assert "agrees at" not in text and "a-priori" not in text
