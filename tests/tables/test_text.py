"""The one decoder and the one grammar of numbers."""

import math

import pytest

from mfray.tables.text import decoded, number_in, numbers_by_mark


@pytest.mark.parametrize(
    "text",
    ["é", "20 °C", "1 µm\r\n", "PAR1 = größe", "a = größe\0", "x,kind\n1,café", "\x1b[1m20 °C"],
)
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16-le", "utf-16-be", "utf-32-be"])
def test_short_western_text_is_not_guessed_at(text, encoding):
    marked = "\ufeff" * encoding.endswith("e") + text
    assert decoded(marked.encode(encoding), "cp1252") == (marked, encoding)


@pytest.mark.parametrize(
    "content",
    [b"PAR1 = gr\xc3\xb6\xc3\x9fe\0", b"a = \xc3\xa9 \xe2\x82", b"1,2\n" * 100_000 + b"b\xe9"],
    ids=["like a binary format", "cut short", "an accent last"],
)
def test_bytes_are_kept_where_the_encoding_cannot_be_told(content):
    text, encoding = decoded(content)
    assert text.encode(encoding, "surrogateescape") == content
    assert text[:3] == content[:3].decode()


def test_an_accent_far_into_a_file_counts():
    text = "1,2\n" * 100_000 + "béton\n"
    assert decoded(text.encode("latin-1")) == (text, "iso8859-1")


@pytest.mark.parametrize("word", ["", "2024_01", "\u0663", "1e", "1,5", "0x10", "d3", "1-10"])
def test_words_that_are_no_numbers(word):
    assert number_in(word) is None


@pytest.mark.parametrize(("word", "value"), [("10-100", 1e-99), ("1Q24", 1e24)])
def test_only_a_program_means_these_as_numbers(word, value):
    assert number_in(word) == value
    assert number_in(word, is_typed=True) is None


def test_a_word_for_not_computed():
    assert math.isnan(number_in("-1.#IND00"))


@pytest.mark.parametrize(
    ("word", "values"),
    [
        ("1,234", {".": 1234, ",": 1.234}),
        ("1.234,5", {",": 1234.5}),
        ("12,34,567.5", {".": 1234567.5}),
        ("0,125", {",": 0.125}),
        ("1,5D2", {",": 150}),
        ("1,2,3", {}),
    ],
)
def test_decimal_marks(word, values):
    assert numbers_by_mark(word) == values
