"""Renames that lie, logs that are cut short, and what kills leave behind."""

import errno
import json
import os
import shutil
from pathlib import Path

import pytest
from helpers import FIXTURES, cli, cli_json, exported, write

from mfray.backends import workspace
from mfray.errors import InputError
from mfray.results.saved import read_result, save_result
from mfray.storage import database, drafts
from mfray.storage import journal as journal_module
from mfray.storage.folder import RunFolder
from mfray.storage.recovery import recovered


def stored(name="mads"):
    return RunFolder(shutil.copytree(FIXTURES / "format-2" / name / "run", "run"))


def as_a_kill_leaves(folder, name="killed"):
    return RunFolder(shutil.copytree(folder.path, name))


def counted(folder):
    with folder.reading() as journal:
        return journal.entries("counted")


def count(journal, numbers):
    for number in numbers:
        journal.append("counted", number)
        journal.flush_to_disk()


def break_renames(monkeypatch, *, succeed):
    def replace(source, target, real=os.replace):
        if succeed:
            real(source, target)
        raise OSError(errno.ENOENT, "No such file or directory")

    monkeypatch.setattr(os, "replace", replace)
    monkeypatch.setattr(os, "rename", replace)


@pytest.mark.parametrize("succeed", [True, False])
@pytest.mark.parametrize("is_seen", [True, False])
def test_no_commit_is_lost_whatever_a_rename_of_the_journal_reports(monkeypatch, succeed, is_seen):
    monkeypatch.setattr(journal_module, "_LEAST_LOG_BYTES", 300)
    monkeypatch.setattr(journal_module, "_LOG_SHARE", 0)
    with (folder := stored()).writing() as journal:
        break_renames(monkeypatch, succeed=succeed)
        if not is_seen:  # as with attributes that NFS has cached
            monkeypatch.setattr(os.path, "samestat", lambda *_: False)
        count(journal, range(50))
        assert counted(as_a_kill_leaves(folder)) == [*range(50)]
    assert counted(folder) == [*range(50)]


def test_a_writer_opens_and_saves_its_result_though_each_rename_reports_an_error(monkeypatch):
    result = read_result(folder := stored())
    folder.result_path.unlink()
    break_renames(monkeypatch, succeed=True)
    with folder.writing() as journal:
        count(journal, [1])
        save_result(folder, result)
    assert counted(folder) == [1]
    assert sorted(os.listdir("run")) == ["journal.sqlite", "result.json"]


def test_ctrl_c_just_after_the_rename_leaves_the_log_that_the_journal_names(monkeypatch):
    def sync(path):
        if path.is_dir():
            raise KeyboardInterrupt

    rows = exported((folder := stored()).name)
    monkeypatch.setattr(database, "_sync", sync)
    with pytest.raises(KeyboardInterrupt), folder.writing():
        pass
    assert exported("run") == rows


def test_a_draft_that_has_vanished_is_not_taken_for_renamed(monkeypatch):
    def replace(source, _):
        os.unlink(source)
        raise FileNotFoundError

    monkeypatch.setattr(os, "replace", replace)
    with pytest.raises(FileNotFoundError):
        drafts.write_text(write("result.json", "old"), "new")


def test_kept_and_left_folders_arrive_though_their_renames_report_errors(monkeypatch):
    space = workspace.Workspace()
    monkeypatch.setattr(space, "_path", Path("scratch"))
    write("scratch/7/mesh", "new"), write("chains/mesher/stale", "old")
    break_renames(monkeypatch, succeed=True)
    workspace.leave(space.folder(7), Path("chains/mesher"))
    space.release(7, Path("evaluations/7"))
    files = {str(path) for path in Path().rglob("*") if path.is_file()}
    assert files == {"chains/mesher/mesh", "evaluations/7/mesh"}


@pytest.mark.slow
@pytest.mark.parametrize("cut", ["at a line", "in a line", "to nothing", "to zeros"])
def test_a_log_that_has_lost_synced_commits_says_so(cut):
    with (folder := stored()).writing() as journal:
        count(journal, range(20))
        killed = as_a_kill_leaves(folder)
    content = (log := next(killed.path.glob("*.log"))).read_bytes()
    first = b"".join(content.splitlines(keepends=True)[:11])
    left = {"at a line": first, "in a line": first[:-9], "to nothing": b""}
    log.write_bytes(left.get(cut, first.ljust(len(content), b"\0")))
    for command in ("status", "export", "resume"):
        code, refusal = cli_json(command, "killed")
        assert code == 2 and "its log is cut short" in refusal["message"]
    assert len(exported("killed-recovered")) == len(exported("run"))
    with pytest.raises(InputError, match="cut short"), killed.writing():
        pass


def test_a_power_cut_may_take_what_was_not_synced():
    with (folder := stored()).writing() as journal:
        count(journal, range(5))
        journal.append("counted", 5), journal.commit()
        killed = as_a_kill_leaves(folder)
    os.truncate(log := next(killed.path.glob("*.log")), log.stat().st_size - 10)
    assert counted(killed) == [*range(5)]


def test_recovery_keeps_what_the_records_are_judged_by():
    kept = {"versions": [{"after": 3}], "findings": {"repeated": ["model"]}, "generation": 2}
    with (folder := stored()).writing() as journal:
        for key, value in kept.items():
            journal.put(key, value)
        journal.commit()
    with recovered(folder.journal_path) as journal:
        assert {key: journal.get(key) for key in kept} == kept


def test_the_next_command_that_writes_removes_the_drafts_of_a_kill():
    stored("external")
    left = ["result.draft", "run.draft", "journal.0123abcd.draft", ".report-999999999.draft"]
    left += ["chains/mesher-point3-ab.draft/mesh", "evaluations/4.draft/log"]
    others = ["paper.draft", f".report-{os.getpid()}.draft"]
    for name in (*left, *others):
        write(f"run/{name}", "half")
    assert cli("ask", "run", "--pending")[0] == 0
    assert sorted(path.name for path in Path("run").rglob("*.draft")) == sorted(others)
    assert json.loads(Path("run/result.json").read_text())["evaluations"]
