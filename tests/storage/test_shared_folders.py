"""Run folders where file locks are local or missing, and journals that are damaged."""

import json
import os
import shutil
import signal
import subprocess
import threading
import time
from pathlib import Path

import pytest
from helpers import FIXTURES, MFRAY, cli, cli_json, exported, installed, lines_in, until, write

from mfray.errors import InputError, RunError
from mfray.storage import journal as journal_module
from mfray.storage import lease
from mfray.storage.folder import RunFolder

STUDY = """
seed = 1
variables.x = { bounds = [0, 1], start = 0.9 }
objective.minimize = "f"
method = { name = "mads", search = "none" }
simulators.model = { function = "model.py:run", noisy = false, outputs = ["f"] }
budget.evaluations = 12
"""
MODEL = """
import os, time
def run(x):
    print(x["x"], file=open("calls", "a"), flush=True)
    while os.path.exists("hold") and len(open("calls").readlines()) > 5:
        time.sleep(0.02)
    return (x["x"] - 0.3) ** 2
"""
OTHER_MACHINE = """
import errno, fcntl, socket
def flock(*_):
    raise OSError(errno.ENOSYS, "Function not implemented")
fcntl.flock, socket.gethostname = flock, lambda: "elsewhere"
"""
SERIAL = ("--backend", "serial", "--quiet")


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


def fixture(name, version=2):
    return shutil.copytree(FIXTURES / f"format-{version}" / name, "old") + "/run"


@pytest.fixture
def elsewhere(monkeypatch):
    """A run on another machine, without file locks, that hangs in its sixth evaluation."""
    monkeypatch.setattr(lease, "EXPIRY_SECONDS", 2.5)
    monkeypatch.setattr(lease, "_WATCHED_RENEWALS", 2.5)
    write("study.toml", STUDY), write("model.py", MODEL), write("hold", "")
    site = write("site/sitecustomize.py", OTHER_MACHINE).parent.absolute()
    command = [*MFRAY, "run", "study.toml", "--out", "run", *SERIAL, "--json"]
    environment = os.environ | {"PYTHONPATH": str(site)}
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) as process:
        try:
            until(lambda: len(lines_in("calls")) == 6)
            yield process
        finally:
            process.kill()


@pytest.mark.processes
def test_a_live_run_on_another_machine_is_read_and_not_written(elsewhere):
    names = set(contents("run"))
    assert cli_json("status", "run")[1]["status"] == "running"
    assert len(exported("run")) == 5
    for flags in ([], ["--out", "copy"]):
        code, refusal = cli_json("resume", "run", *SERIAL, *flags)
        assert code == 2
        assert "another process is running it" in refusal["message"]
    assert set(contents("run")) == names
    Path("hold").unlink()
    assert json.loads(elsewhere.communicate()[0])["evaluations"] == 12
    assert sorted(os.listdir("run")) == ["journal.sqlite", "result.json"]


@pytest.mark.slow
@pytest.mark.processes
def test_a_run_whose_machine_died_resumes_with_nothing_paid_twice(elsewhere):
    elsewhere.kill(), elsewhere.wait(), Path("hold").unlink()
    before = contents("run")
    until(lambda: cli_json("status", "run")[1]["status"] == "stopped")
    assert contents("run") == before
    assert cli_json("resume", "run", *SERIAL)[1]["evaluations"] == 12
    calls = lines_in("calls")
    assert len(calls) == 13  # the one that was lost runs again
    assert len(set(calls[:5] + calls[6:])) == 12


@pytest.mark.slow
@pytest.mark.processes
def test_a_writer_that_was_taken_for_dead_stops_and_changes_nothing(elsewhere):
    elsewhere.send_signal(signal.SIGSTOP)
    Path("hold").unlink()
    assert cli_json("resume", "run", *SERIAL)[1]["evaluations"] == 12
    after = contents("run")
    elsewhere.send_signal(signal.SIGCONT)
    assert "taken it over" in json.loads(elsewhere.communicate()[0])["message"]
    assert contents("run") == after


@pytest.mark.parametrize("skew", [-3600, 3600])
def test_a_wrong_clock_does_not_make_a_live_run_dead(monkeypatch, skew):
    monkeypatch.setattr(lease, "RENEWAL_SECONDS", 0.2)
    with lease.Lease(Path(), "run", patience=0):
        monkeypatch.setattr(lease, "_machine", lambda: {"host": "another"})
        monkeypatch.setattr(lease.time, "time", lambda now=time.time: now() + skew)
        assert lease.is_held(Path(), "run")


def test_of_many_claimants_one_at_a_time_holds_the_lease():
    holders, most = [], []

    def claim():
        with lease.Lease(Path(), "run", patience=30):
            holders.append(1), time.sleep(0.01), most.append(len(holders)), holders.pop()

    threads = [threading.Thread(target=claim) for _ in range(8)]
    [each.start() for each in threads], [each.join() for each in threads]
    assert most == [1] * 8


def test_a_claimant_that_gives_way_and_comes_back_is_not_taken_for_dead(monkeypatch):
    rival, live_holder = lease.Lease(Path(), "run", patience=0), lease._live_holder
    rival._claim()

    def while_the_rival_is_away(path, **keys):
        path.unlink()
        holder = live_holder(path, **keys)
        rival._claim()
        return holder

    monkeypatch.setattr(lease, "_live_holder", while_the_rival_is_away)
    with pytest.raises(lease.LeaseTaken), lease.Lease(Path(), "run", patience=0):
        pass
    rival.check(afresh=True)


def test_a_holder_that_wakes_finds_its_lease_gone_before_the_next_renewal(monkeypatch):
    monkeypatch.setattr(lease, "RENEWAL_SECONDS", 0.01)
    monkeypatch.setattr(lease.Lease, "_keep_renewing", lambda _: None)
    with lease.Lease(Path(), "run", patience=0) as held:
        next(Path().glob("*.lease")).unlink()
        time.sleep(0.02)
        with pytest.raises(RunError, match="taken it over"):
            held.check()


def test_a_copy_of_a_live_folder_is_not_live():
    folder = RunFolder(fixture("mads"))
    with folder.live():
        assert folder.is_live
        assert not RunFolder(shutil.copytree(folder.path, "copy")).is_live


def test_readers_see_whole_commits_while_the_log_is_folded(monkeypatch):
    monkeypatch.setattr(journal_module, "_LEAST_LOG_BYTES", 0)
    monkeypatch.setattr(journal_module, "_LOG_SHARE", 0.001)
    folder, seen = RunFolder(fixture("mads")), []

    def count():
        with folder.writing() as journal:
            for number in range(150):
                journal.append("counted", number), journal.put("count", number + 1)
                journal.flush_to_disk()

    (writer := threading.Thread(target=count)).start()
    while writer.is_alive():
        with folder.reading() as journal:
            seen.append(journal.get("count", 0))
            assert journal.entries("counted") == list(range(seen[-1]))
    assert seen == sorted(seen)
    assert len(set(seen)) > 2


def test_a_writer_whose_lease_is_gone_replaces_nothing():
    folder = RunFolder(fixture("mads"))
    with folder.writing() as journal:
        next(folder.path.glob("*.lease")).unlink()
        before = folder.journal_path.read_bytes()
        journal.put("late", 1)
        with pytest.raises(RunError, match="taken it over"):
            until(journal.commit, seconds=10)
    assert folder.journal_path.read_bytes() == before


@pytest.mark.processes
@pytest.mark.parametrize("version", [1, 2])
def test_a_killed_run_of_every_format_is_read_unchanged_and_resumes(version):
    run = fixture("killed", version)
    before, expected = contents(run), json.loads(Path("old/status.json").read_text())
    status = cli_json("status", run)[1]
    assert {key: status[key] for key in expected} == expected | {"run": run}
    assert cli("export", run)[1] == Path("old/export.csv").read_text()
    assert contents(run) == before
    total = expected["evaluations"] + 5
    cli("resume", run, *SERIAL, "--set", f"budget.evaluations={total}")
    assert cli("export", run)[1].startswith(Path("old/export.csv").read_text())
    assert cli_json("status", run)[1]["evaluations"] == total


def test_a_torn_end_of_the_log_is_no_damage_but_a_hole_is():
    run = fixture("killed")
    log, rows = next(Path(run).glob("*.log")), exported(run)
    content = log.read_bytes()
    log.write_bytes(content + b'[["readings",[nu')
    assert exported(run) == rows
    log.write_bytes(content[:3000] + bytes(20) + content[3020:])
    assert "damaged" in cli_json("status", run)[1]["message"]
    assert len(exported(f"{run}-recovered")) >= len(rows) - 3


@pytest.mark.slow
@pytest.mark.processes
@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("lost", [1, 100, 5000])
def test_what_a_truncated_journal_holds_goes_to_a_new_folder(version, lost):
    run = fixture("auto", version)
    rows, journal = exported(run), Path(run, "journal.sqlite")
    os.truncate(journal, journal.stat().st_size - lost)
    before = contents(run)
    for command in ("status", "export", "report", "resume"):
        code, refusal = cli_json(command, run)
        assert code == 2
        assert "damaged" in refusal["message"] and f"{run}-recovered" in refusal["message"]
    kept = [row | {"point": 0} for row in exported(f"{run}-recovered") if row["status"] != "lost"]
    assert len(kept) >= len(rows) - (2 if lost <= 100 else 60)
    assert all(row in [each | {"point": 0} for each in rows] for row in kept)
    more = cli_json("resume", run, "--out", "new", *SERIAL, "--set", "budget.evaluations=115")[1]
    assert more["evaluations"] == 115
    assert "damaged" in " ".join(more["notes"])
    assert contents(run) == before


@pytest.mark.parametrize("left", [0, 50, 4096])
def test_a_journal_that_has_lost_its_study_says_so(left):
    os.truncate(Path(run := fixture("auto"), "journal.sqlite"), left)
    with pytest.raises(InputError, match=r"damaged.*nothing of it can be saved.*result\.json"):
        RunFolder(run).reading().__enter__()


@pytest.mark.processes
def test_a_read_only_run_resumes_in_a_copy():
    run = fixture("mads")
    before, words = contents(run), ["resume", run, *SERIAL, "--set", "budget.evaluations=62"]
    Path(run).chmod(0o555)
    # Root may write anywhere, unless it gives that up.
    modest = ["setpriv", "--bounding-set=-dac_override"] * (os.geteuid() == 0)

    def resume(*flags):
        return subprocess.run([*modest, *MFRAY, *words, *flags], capture_output=True, text=True)

    assert "--out" in resume().stderr
    assert resume("--out", "copy").returncode == 0
    assert installed("status", "copy")[1]["evaluations"] == 62
    assert contents(run) == before


@pytest.mark.processes
@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
@pytest.mark.parametrize("words", [["export"], ["status"], ["status", "--json"]])
def test_output_that_cannot_be_written_gets_one_line(words):
    with open("/dev/full", "w") as full:
        command = [*MFRAY, *words, fixture("auto")]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 3
    assert done.stderr == "mfray: cannot write the output: No space left on device.\n"
