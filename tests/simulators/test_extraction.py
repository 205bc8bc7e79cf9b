"""The rules of `read`, on files as solvers write them."""

import re
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from mfray.errors import SimulatorFailure
from mfray.simulators import extraction, searching
from mfray.simulators.brought import OwnFiles
from mfray.simulators.jobs import Rule

LOG = "step 1\ngain = 3\ngain = 1.5D+01 dB\nstep 2\n\x1b[1mgain\x1b[0m = 9\ngain = 4\n"
GAIN = r"^gain\s*=\s*(\S+)"


def read(content, take="last", size=1, **rule):
    Path("out").write_bytes(content if isinstance(content, bytes) else content.encode())
    rules = (Rule("y", tuple(f"y{at}" for at in range(size)), take, "out", **rule),)
    reply = extraction.extracted(rules, OwnFiles(Path(), set()), Path(), None)
    return [*reply.outputs.values()], reply.error or reply.sources["y"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "latin-1"])
@pytest.mark.parametrize("end", ["\n", "\r\n"])
@pytest.mark.parametrize(
    ("take", "value"), [("last", 4), ("first", 3), ("min", 3), ("max", 15), ("mean", 7.75)]
)
def test_each_take_however_the_file_is_saved(encoding, end, take, value):
    content = ("20 °C\n" + LOG).replace("\n", end).encode(encoding)
    assert read(content, take, pattern=GAIN + "(?: dB)?$")[0] == [value]


def test_after_and_all_and_the_line_that_is_shown():
    assert read(LOG, "first", pattern=GAIN, after="^step") == ([9], "out, line 5: gain = 9")
    assert read(LOG, "all", 2, pattern=GAIN, after="^step")[0] == [9, 4]


@pytest.mark.parametrize(
    ("content", "rule", "words"),
    [
        (LOG, {"pattern": "loss (.*)"}, "y: the pattern 'loss (.*)' matched nothing in out"),
        (LOG, {"pattern": GAIN, "after": "end"}, "y: after = 'end' matched nothing in out"),
        (LOG + "gain = failed", {"pattern": GAIN}, "found no number at line 7: gain = failed"),
        (LOG, {"pattern": GAIN, "take": "all", "size": 3}, "found 4 values, where 3 are declared"),
        ("a,b\n1,2", {"column": "c"}, "the column 'c' matched nothing"),
        ('{"a": 1}', {"key": "a.b"}, "the key 'a.b' matched nothing"),
        ("done", {"key": "a"}, "there is no JSON object in out"),
    ],
)
def test_a_miss_says_what_missed_where(content, rule, words):
    values, error = read(content, **rule)
    assert set(values) == {None} and words in error
    assert set(read(content, **rule, missing=0.5)[0]) == {0.5}


@pytest.mark.parametrize(
    "table",
    [
        "alpha,CL,CD\n0,0.25,1\n4,1.5,2\n8,1.25,3\n",
        '\ufeff"alpha", "CL", "CD"\r\n0, 0.25, 1\r\n4, 1.5, 2\r\n8, 1.25, 3\r\n',
        "alpha;CL;CD\n0;0,25;1\n4;1,5;2\n8;1,25;3\n",
        "# Run 7 of many\n# alpha\tCL\tCD\n0\t0.25\t1\n4\t1.5\t2\n8\t1.25\t3\n",
        "Polar 9 for a wing\n alpha  cl  cd\n -----  --  --\n 0  .25  1\n 4  1.5  2\n 8  1.25  3\n",
    ],
)
@pytest.mark.parametrize("column", ["CL", 2, -2])
def test_a_column(table, column):
    assert read(table, "all", 3, column=column)[0] == [0.25, 1.5, 1.25]
    assert read(table, "max", column=column)[0] == [1.5]


def test_a_key():
    content = 'log\n{"summary": {"m.kg": 2, "runs": [{"f": 1}, {"f": NaN}], "s": [1, 5]}}\nbye'
    assert read(content, key="summary.m.kg")[0] == [2]
    assert read(content, key="summary.runs[0].f")[0] == [1]
    assert read(content, key="summary.runs.1.f")[0] == [None]
    assert read(content, "max", key="summary.s")[0] == [5]


def test_windows_find_what_one_search_of_the_whole_text_finds(monkeypatch):
    monkeypatch.setattr(searching, "WINDOW", 300)
    monkeypatch.setattr(searching, "LONGEST_MATCH", 60)
    rng, pattern = np.random.default_rng(0), r"^node\n\s*(\d+)$"
    for _ in range(30):
        lines = rng.choice(["node", " 17", "3", "", "mark", "x" * 40], 400).tolist()
        text = "\n".join(["mark", *lines, "node", "5"])
        for after, rest in [(None, text), ("mark", text.rpartition("mark")[2])]:
            found = [float(each) for each in re.findall(pattern, rest, re.M)]
            assert read(text, "all", len(found), pattern=pattern, after=after)[0] == found
        assert f"line {text.count(chr(10)) + 1}: 5" in read(text, pattern=pattern)[1]


def test_memory_does_not_grow_with_the_file():
    Path("out").write_text(("x" * 99 + "\n") * 300_000 + "gain = 2\n")
    tracemalloc.start()
    reply = extraction.extracted(
        (Rule("y", ("y",), "last", "out", GAIN),), OwnFiles(Path(), set()), Path(), None
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert reply.outputs == {"y": 2} and peak < 10e6


def test_a_pattern_that_backtracks_is_stopped(monkeypatch):
    monkeypatch.setattr(searching, "_PATTERN_SECONDS", 0.1)
    with pytest.raises(SimulatorFailure, match="backtracks"):
        read("a" * 60, pattern="((?:a+)+)b")
