"""Studies and NOMAD parameters as people save them, their limits, and fuzzing."""

import random
import re
import warnings
from pathlib import Path

import pytest
from helpers import STUDY, write

import mfray
from mfray.errors import InputError, InputNote
from mfray.formats.study_file import read_study
from mfray.formats.toml_text import parse_toml
from mfray.problem.expressions import Expression
from mfray.problem.space import Space

pytestmark = pytest.mark.filterwarnings("ignore::mfray.errors.InputNote")

PARAMETERS = """\
DIMENSION 4 # at 20 °C
BB_EXE "$python3 bb.py $-v"
SURROGATE_EXE 'rough.exe'
EVAL_SURROGATE_COST 5
BB_OUTPUT_TYPE OBJ PB EB -
BB_INPUT_TYPE ( R I B R )
X0 ( -0.5 2 1 3 )
LOWER_BOUND * -10
UPPER_BOUND 0-1 10
GRANULARITY ( 0.25 2 - 0 )
FIXED_VARIABLE 3
MAX_BB_EVAL 100
MAX_TIME 60
SEED 3
DISPLAY_DEGREE 2
"""
SAMPLES = {"toml": STUDY + "target = -1.5 # at 20 °C\n", "txt": PARAMETERS}
SAVED = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "two boms": lambda text: ("\ufeff" + text).encode("utf-8-sig"),
    "notepad's unicode": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "windows-1252": lambda text: text.encode("cp1252"),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "converted twice": lambda text: text.replace("\n", "\r\r\n").encode() + b"\x1a",
    "smart quotes": lambda text: re.sub(r'"([^"]*)"', "\u201c\\1\u201d", text).encode(),
    "pasted": lambda text: re.sub(r"(?m)^(\w+) ", "\\1\u00a0", text).encode(),
    "minus signs": lambda text: re.sub(r" -(?=\d)", " \u2212", text).encode(),
}


@pytest.mark.parametrize("save", SAVED)
@pytest.mark.parametrize("suffix", SAMPLES)
def test_a_saved_file_equals_the_clean_one(suffix, save):
    path = Path(f"part.{suffix}")
    path.write_bytes(SAMPLES[suffix].encode())
    expected = mfray.load_study(path)
    path.write_bytes(SAVED[save](SAMPLES[suffix]))
    assert mfray.load_study(path) == expected


def test_typography_inside_strings_is_the_users_own():
    choice = "\u201csteel\u201d\u2212\u2019s"
    text = STUDY.replace('"steel"', f'"{choice}"').replace('"2h"', "\u201c2h\u201d")
    assert (
        mfray.load_study(write("a.toml", text)).problem.variables["material"].choices[0] == choice
    )


def test_typography_is_mended_beside_a_string_that_has_some():
    line = 'a = ["x\u2013y", \u201cz\u2013w\u201d,\u00a01e\u22125] # \u201cwhy'
    assert parse_toml(line) == {"a": ["x\u2013y", "z\u2013w", 1e-5]}


def test_dots_in_strings_and_comments_are_no_keys():
    numbers = " - ".join(["0.5"] * 200)
    assert parse_toml(f'a = "{numbers}" # {numbers} {"." * 200}') == {"a": numbers}


def test_a_guessed_encoding_is_noted():
    Path("a.toml").write_bytes(STUDY.replace("steel", "stål").encode("cp1252"))
    with pytest.warns(InputNote, match="line 7 .* Windows-1252.* save it as UTF-8"):
        assert mfray.load_study("a.toml").problem.variables["material"].choices[0] == "stål"


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("seed = 1,5", "decimals with a point"),
        ("seed = .5", "both sides"),
        ("seed = True", "lower case"),
        ("name = wing", "in quotes"),
        ('name = "C:\\Users"', "single quotes"),
        ("x = { bounds = [0, 1],", "one line"),
        ("```toml", "backticks"),
        ("// why", "with #"),
    ],
)
def test_habits_from_elsewhere_get_advice(line, hint):
    with pytest.raises(InputError, match=f"line 1.*{hint}"):
        mfray.load_study(write("a.toml", line + STUDY.replace("seed = 1", "")))


def with_variables(count):
    lines = "".join(f"v{index} = {{ bounds = [0, 1] }}\n" for index in range(count - 5))
    return STUDY.replace("[variables]\n", "[variables]\n" + lines)


def with_outputs(count):
    names = ["frequency", *(f"o{index}" for index in range(count - 5))]
    return STUDY.replace('["frequency"]', str(names))


def with_expression(text):
    return STUDY.replace("hole - 3 * thickness", text)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "limit", "words"),
    [
        (with_variables, 10_000, "variables: .*10000"),
        (with_outputs, 10_000, "10000 outputs"),
        (lambda n: with_expression("hole".ljust(n)), 20_000, "clearance.*20000"),
        (lambda n: with_expression("(" * n + "hole" + ")" * n), 100, "clearance.*100 deep"),
        (lambda n: with_expression("hole" + "+1" * n), 2000, "clearance.*2000"),
        (lambda n: with_expression("hole" + "**1" * n), 2000, "clearance.*2000"),
        (lambda n: STUDY.ljust(n, "#"), 10 * 2**20, "10 MB"),
    ],
)
def test_limits_hold_where_they_are_stated(study, limit, words):
    Path("a.toml").write_text(study(limit))
    assert mfray.load_study("a.toml").name == "a"
    Path("a.toml").write_text(study(limit + 1))
    with pytest.raises(InputError, match=words):
        mfray.load_study("a.toml")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a" + ".a" * 200_000 + " = 1", "20 deep"),
        ("a" + '."a"' * 200_000 + " = 1", "20 deep"),
        ("a = " + "[" * 100_000, "20 deep"),
        ("a = " + "[" * 30 + "]" * 30, "20 deep"),
        (STUDY.replace("seed = 1", "seed = 0x" + "f" * 9000), "seed: .*too large"),
        ("x" * 10**6 + " = 1", "unknown key"),
        ("PK\x03\x04\x14\x00\x06\x00\x08", "not plain text"),
        (PARAMETERS + "\n" * 100_000, "100000 lines"),
        ("DIMENSION 10000\n" + "LOWER_BOUND * 0\n" * 5000, "limit"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_monsters_get_a_short_refusal(text, words):
    Path("a.txt").write_text(text)
    with pytest.raises(InputError, match=words) as refusal:
        mfray.load_study("a.txt")
    assert len(str(refusal.value)) < 1000


ODD = [
    *["0", "-1", "1", "2.5", "1e308", "9e307", "-9e307", "1e-320", "1e19", "1e999", "9" * 400],
    *["inf", "-inf", "nan", "true", '""', '"inf"', "[]", "{}", "[[1]]", "[1, 2]", "{ a = 1 }"],
    *["1979-05-27", "07:32:00", '"\\u0000"', "*", "-", "0-99", "3-1", "I", "B", "OBJ", "$", "."],
    *"()[]{}\"'#=,\\\n\0\u201c\u00b2\u0663",
]
ARITHMETIC = [*"xy+-*/(),.e", "**", "pi", "sqrt(", "max(", "log(", "exp(", "1j", "not", "if", "_"]


def mutated(text, chance, odd=ODD):
    """A few words are replaced, dropped, doubled or swapped."""
    words = re.findall(r'"[^"\n]*"|[\w.+-]+|\s+|.', text)
    for _ in range(chance.choice([1, 1, 2, 3])):
        numbers = [at for at, word in enumerate(words) if word[-1:].isdigit()]
        at = chance.choice(numbers if numbers and chance.random() < 0.5 else range(len(words)))
        new = chance.choice(odd)
        words[at] = chance.choice([new, new, new, "", words[at] + new, chance.choice(words)])
    return "".join(words)


def fuzz_files(suffix, chance, rounds):
    """How many were read. Those must also survive being stored, and give a start."""
    path, read = Path(f"fuzzed.{suffix}"), 0
    for _ in range(rounds):
        content = bytearray(mutated(SAMPLES[suffix], chance).encode())
        if chance.random() < 0.1:
            content[chance.randrange(len(content))] = chance.randrange(256)
        path.write_bytes(content)
        settings = [mutated("budget.cost=3", chance)] * (chance.random() < 0.1)
        try:
            study = read_study(path, settings)
        except InputError as error:
            assert str(error).startswith(path.name)
            continue
        read += 1
        assert mfray.Study.from_table(study.as_table(), study.here).problem == study.problem
        with warnings.catch_warnings(action="error"):
            space = Space(study.problem)
            study.problem.excludes(space.decode(space.sample_upper))
            assert space.start is None or (space.lower <= space.start).all()
    return read


def fuzz_expressions(chance, rounds):
    read = 0
    for _ in range(rounds):
        text = mutated("max(x, 2) ** -1.5 / (y - 3) + exp(x * 1e2)", chance, ODD + ARITHMETIC * 3)
        try:
            expression = Expression(text, ["x", "y"])
        except InputError:
            continue
        read += 1
        x = {name: chance.choice([0, -1.5, 3, 0.1, 1e300, 1e-300]) for name in "xy"}
        if (outcome := expression.evaluate(x)) is not None:
            assert abs(outcome[0]) < float("inf") and 0 <= outcome[1] < float("inf")
    return read


@pytest.mark.slow
@pytest.mark.parametrize("suffix", SAMPLES)
def test_a_fuzzed_file_gives_a_study_or_our_error(suffix):
    assert 20 < fuzz_files(suffix, random.Random(0), 1000) < 900


def test_a_fuzzed_expression_gives_a_value_or_our_error():
    assert 200 < fuzz_expressions(random.Random(0), 5000) < 4500
