"""Text and numbers as programs and people write them, for every file that mfray reads."""

import math
import re
import unicodedata

MAX_ANSWER_BYTES = 4 * 2**20
ANSWER_LIMIT = f"{MAX_ANSWER_BYTES // 2**20} MB"

_UNICODE, _UNMARKED = ("utf-8", "utf-16", "utf-32"), ("utf-16-le", "utf-16-be")
_EVERY_BYTE = "iso8859-1"  # Latin-1, which has a character for each
# Colours and other terminal codes, byte-order marks, C's string ends and DOS's end of file.
_INVISIBLE = re.compile(r"\x1b\[[0-?]*+[ -/]*+[@-~]|\x1b\(B|[\ufeff\x00\x1a]")
# Fortran writes D or Q for E, and drops the letter from a three-digit exponent.
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])(?:[dq]|(?=[+-]\d{3}$))", re.I)
_TYPED_EXPONENT = re.compile(r"(?<=[\d.])d", re.I)
_NOT_COMPUTED = re.compile(r"[+-]?(?:nan\(\w*\)|1\.#[a-z]+\d*)|\*{3,}|n/?a|none|null", re.I)
# By decimal mark, a number whose digits are grouped in threes or as in India.
_GROUPED = {
    mark: re.compile(
        rf"[+-]?[1-9](?:\d{{0,2}}(?:[{group}' ]\d{{3}})+|\d?(?:[{group}]\d\d)+[{group}]\d{{3}})"
        rf"(?:[{mark}]\d*)?"
    )
    for mark, group in (".,", ",.")
}
# What programs write for "no value", also as single precision holds it or prints its largest.
_STAND_INS = frozenset(
    [1e20, 1e30, 1e99, 1e100]
    + [float(f"9.{'9' * digits}e99") for digits in range(1, 16)]
    + [
        float(f"{single:.{digits}e}")
        for single in (1.0000000200408773e20, 1.0000000150474662e30, 3.4028234663852886e38)
        for digits in range(1, 17)
    ]
)
_LARGEST_DOUBLES = 1e300  # and above, however they were rounded in print


def is_missing(value: float, missing_above: float | None) -> bool:
    """Whether an output means "not computed". Without a threshold, only a stand-in does."""
    if missing_above is not None:
        return not abs(value) < missing_above
    return not abs(value) < _LARGEST_DOUBLES or abs(value) in _STAND_INS


def decoded(
    content: bytes | bytearray, code_page: str = _EVERY_BYTE, *, has_no_nul: bool = False
) -> tuple[str, str]:
    """The text and its encoding, which is one of Unicode's or `code_page`.

    With the default, Latin-1, the text encodes to the same bytes again, byte-order mark included,
    unless it is damaged UTF-16 or UTF-32. UTF-16 needs that mark, unless the text `has_no_nul`, so
    that zero bytes can only be UTF-16's.
    """
    if content.isascii() and 0 not in content:  # spares a supervisor 0.1 s of loading chardet
        return content.decode(), "utf-8"
    import chardet

    # One code page only: a few accents are too little to tell several apart by statistics.
    candidates = (*_UNICODE, *(_UNMARKED if has_no_nul else ()), code_page)
    found = chardet.detect(
        content,
        max_bytes=len(content),
        include_encodings=candidates,
        no_match_encoding=code_page,
        compat_names=False,
    )
    encoding = found["encoding"] or code_page  # None is for bytes that are no text
    if encoding in ("utf-16", "utf-32"):  # these codecs would forget the byte order
        encoding += "-le" if content[0] == 0xFF else "-be"
    # A file may end in the middle of a character.
    errors = "surrogateescape" if encoding == "utf-8" else "replace"
    return content.decode(encoding, errors), encoding


def visible(text: str) -> str:
    """The text without terminal codes and invisible marks, and with plain minus signs."""
    return _INVISIBLE.sub("", text).replace("\N{MINUS SIGN}", "-")


def folded(text: str) -> str:
    """The text without differences that nobody means: letter case, spacing and Unicode forms."""
    return " ".join(unicodedata.normalize("NFKC", text).replace("\u200b", "").casefold().split())


def number_in(word: str, *, is_typed: bool = False) -> float | None:
    """What `float` reads, with Fortran's exponents. NaN is "not computed", and None no number.

    Where a person may have typed the word, 10-100 and 1Q24 are no numbers.
    """
    if _NOT_COMPUTED.fullmatch(word):
        return math.nan
    if "_" in word or not word.isascii():  # as in the label 2024_01, which float would take
        return None
    try:
        return float((_TYPED_EXPONENT if is_typed else _FORTRAN_EXPONENT).sub("e", word))
    except ValueError:
        return None


def numbers_by_mark(word: str) -> dict[str, float]:
    """The word's number under each decimal mark that reads it: 1,234 has two, 1,234.5 one."""
    found = {}
    for mark, group in (".,", ",."):
        bare = re.sub(f"[{group}' ]", "", word) if _GROUPED[mark].fullmatch(word) else word
        number = None if group in bare else number_in(bare.replace(mark, "."), is_typed=True)
        if number is not None:
            found[mark] = number
    return found
