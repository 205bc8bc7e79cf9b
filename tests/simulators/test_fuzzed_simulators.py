"""Mangled answers, Dakota results and templates give a value or our own error, and no other."""

import math
import random
from collections import Counter
from dataclasses import replace
from pathlib import Path

import pytest

from mfray.errors import SimulatorFailure
from mfray.problem.placeholders import formatted
from mfray.simulators import answers, dakota
from mfray.simulators.decks import Template
from mfray.simulators.jobs import DakotaOptions, SimulatorSpec
from mfray.tables.text import decoded

ROUNDS = 3000
PLAIN = SimulatorSpec(("f", "g"), (None,), (None,), ".", dakota=DakotaOptions(derivatives=(0, 2)))
WITH_GRADIENTS = replace(PLAIN, gradient_length=3)
PIECES = [
    *(bytes([byte]) for byte in b"{}[]()=:,;.+-#%*\"'\\ \t\r\n\0\xff019eDfgs<>^"),
    *(
        b"nan",
        b"1e999",
        b"null",
        b"fail",
        b"\\ud800",
        b"\xff\xfe",
        b"\x1b[1m",
        b"\xd9\xa3",
        b"[1] ",
    ),
    *(b"9" * 5000, b"[" * 3000, b'{"f":' * 3000, b"[[1]]", b"{}", b"np.float64("),
]
ANSWERS = [
    b"banner\n1.0D+03 -2.5\n",
    b"f = 1 kg, g = 2\nf: 3\n",
    b"f;g\n1,5;2\n",
    b"{'f': 1.0, 'g': 2}",
    b'{"f": 1, "g": "2", "gradients": {"f": [1, 2, 3], "g": [4, 5, 6]}}',
]
RESULTS = [
    b"1.5 f\n2 g\n[ 1 2 ]\n[ 3 4 ]\n[[ 1 2 3 4 ]]\n",
    b'{"functions": {"f": 1, "g": 2}, "gradients": {"f": [1, 2], "g": [3, 4]}}',
]


def mangled(seeds, rounds):
    chance = random.Random(1)
    for _ in range(rounds):
        content = bytearray(chance.choice(seeds))
        for _ in range(chance.randint(1, 4)):
            at = chance.randint(0, len(content))
            piece = chance.choice([b"", chance.choice(PIECES), chance.choice(seeds)[at:]])
            content[at : at + chance.choice([0, 0, 1, 3])] = piece
        yield bytes(content)


def read_answer(content, spec):
    return answers.from_bytes(content, spec, is_cut=len(content) % 7 == 0)


def read_report(content, spec):
    line = content.decode(errors="replace").splitlines()[-1:] or [""]
    if (outputs := answers.from_report(line[0], spec)) is None:
        raise SimulatorFailure("only its log")
    return answers.printed(outputs, line[0], spec)


def read_results(content, spec):
    return dakota.results(content.decode(errors="replace"), spec)


@pytest.mark.parametrize("spec", [PLAIN, WITH_GRADIENTS])
@pytest.mark.parametrize(
    ("read", "seeds"), [(read_answer, ANSWERS), (read_report, ANSWERS), (read_results, RESULTS)]
)
def test_mangled_answers(read, seeds, spec):
    seen = Counter()
    for content in mangled(seeds, ROUNDS):
        try:
            outputs, gradients, *_ = read(content, spec)
        except SimulatorFailure as failure:
            seen["failed"] += 1
            assert len(str(failure)) < 1000
        else:
            seen["read"] += 1
            assert outputs.keys() | gradients.keys() <= {"f", "g"}
            assert all(value is None or math.isfinite(value) for value in outputs.values())
            assert all(len(each) == 3 and math.isfinite(sum(each)) for each in gradients.values())
    assert min(seen["read"], seen["failed"]) > ROUNDS / 50


def test_mangled_templates():
    seeds = [b"*GRID {f:8.3f}{g:5d}\r\n{s:>10s} {f:12} {other}\n", "{f:+.2e} é".encode("utf-16")]
    seen = Counter()
    for content in mangled(seeds, ROUNDS):
        try:
            template = Template.of(Path("deck"), content)
        except SimulatorFailure as failure:
            assert "is damaged or cut short" in str(failure)
            with pytest.raises(UnicodeDecodeError):
                content.decode(decoded(content)[1])
            seen["damaged"] += 1
            continue
        assert template.filled({}) == content
        try:
            seen["changed"] += template.filled({"f": -0.1, "g": 12, "s": "钢"}) != content
        except SimulatorFailure:
            seen["failed"] += 1
    assert min(seen["changed"], seen["failed"], seen["damaged"]) > ROUNDS / 50


def test_a_bare_width_is_filled_with_digits():
    chance = random.Random(1)
    for _ in range(ROUNDS):
        value, width = (
            chance.uniform(-10, 10) * 10 ** chance.randint(-40, 40),
            chance.randint(8, 26),
        )
        text = formatted("x", str(width), value)
        assert len(text) == width
        assert "." in text
        assert float(text) == pytest.approx(value, rel=10.0 ** (7 - width), abs=0)
