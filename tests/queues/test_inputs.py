"""Which of the differences that a job has found in its files count as an undone edit."""

import time
from pathlib import Path

import pytest
from helpers import write

from mfray.queues.inputs import Inputs, edited_files
from mfray.simulators.jobs import Entry, SimulatorSpec


@pytest.fixture
def spec():
    write("library/steel.txt", "210")
    write("study/status.txt", "idle")
    write("study/parts/rib.txt", "1")
    write("study/model.sh", "cat ../library/steel.txt; echo busy > status.txt")
    here, files = str(Path("study").absolute()), (Entry("parts"),)
    return SimulatorSpec(("f",), (None,), (None,), here, ("model.sh",), files=files)


def replace(path, text):
    """With a new inode, since two writes may get the same time."""
    Path(path).rename(write(f"{path}.{time.monotonic_ns()}", ""))
    write(path, text)


def test_a_file_of_which_a_node_has_its_own_copy_is_no_edit(spec):
    expected = (inputs := Inputs(spec)).expected()
    (name,) = (each for each in expected if each.endswith("steel.txt"))
    assert inputs.undone([name], expected) == []


def test_an_edit_counts_from_when_it_is_undone_also_for_a_job_made_meanwhile(spec):
    inputs = Inputs(spec)
    replace("library/steel.txt", "70")
    edited = edited_files(spec, expected := inputs.expected())
    assert len(edited) == 1 and inputs.undone(edited, expected) == []
    replace("library/steel.txt", "210")
    assert inputs.undone(edited, expected) == edited


def test_a_file_that_was_in_a_listed_folder_for_a_while_is_an_edit(spec):
    expected = (inputs := Inputs(spec)).expected()
    added = write("study/parts/web.txt", "2")
    edited = edited_files(spec, expected)
    added.unlink()
    assert inputs.undone(edited, expected) == ["parts/web.txt"]


def test_a_file_that_changes_during_job_after_job_is_the_simulators_own(spec):
    inputs, found = Inputs(spec), []
    for _ in range(4):
        created, expected = time.time(), inputs.expected()
        replace("study/status.txt", "busy")
        edited = edited_files(spec, expected)
        replace("study/status.txt", "idle")
        inputs.note_end(created)
        found.append(inputs.undone(edited, expected))
    assert found == [["status.txt"], ["status.txt"], [], []]
