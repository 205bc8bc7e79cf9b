"""The [variables] that a NOMAD parameter file describes. They are named x0, x1, ..."""

import math
import os
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

from mfray.errors import InputError, shown
from mfray.formats.nomad.cache import answers_in, best_point
from mfray.formats.nomad.syntax import Line, Lines
from mfray.problem.schema import MAX_ENTRIES
from mfray.problem.variables import NO_BOUND

# Every line may name every variable, so this bounds the work.
_MAX_VALUES = 200_000


class _Given(NamedTuple):
    value: float
    line: Line


class NomadVariables:
    """The types, bounds, steps, starts and fixed values that a parameter file gives."""

    def __init__(self, lines: Lines, folder: Path, cache: Path | None, kinds: list[str]) -> None:
        self._folder, self._entries_read, self._kinds = folder, 0, kinds
        self.has_more_starts = self.starts_from_cache = False
        self._dimension = _dimension(lines)
        self._types: dict[int, str] = {}
        for line in lines.all("BB_INPUT_TYPE"):
            self._types |= self._input_types(line)
        self._lower = self._vector(lines.all("LOWER_BOUND"))
        self._upper = self._vector(lines.all("UPPER_BOUND"))
        self._steps = self._vector(lines.all("GRANULARITY"))
        self._periodic = {
            index: line
            for line in lines.all("PERIODIC_VARIABLE")
            for word in line.words
            if word not in "()"
            for index in line.indices(word, self._dimension)
        }
        starts, fixed = lines.all("X0"), lines.all("FIXED_VARIABLE")
        self._fixed = self._vector([line for line in fixed if not _names_indices(line)])
        self._no_start = f", and {cache.name} has no point to start from" if cache else ""
        if len(starts) == 1 and _is_cache(folder / starts[0].words[0]):
            cache, starts = folder / starts[0].words[0], []
        self._start = self._first_start(starts) or self._start_in(cache)
        self._fixed |= self._fixed_at_start(list(filter(_names_indices, fixed)))

    def table(self) -> dict[str, dict[str, Any]]:
        """The study's [variables], each checked against its bounds and step."""
        return {f"x{index}": self._variable(index) for index in range(self._dimension)}

    def _count_values(self, line: Line, entries: int) -> None:
        self._entries_read += entries
        if self._entries_read > _MAX_VALUES:
            raise line.error(f"the file sets more than {_MAX_VALUES} values, which is the limit.")

    def _input_types(self, line: Line) -> dict[int, str]:
        def read(word: str) -> str:
            if word.upper() in ("C", "CAT"):
                remedy = "Write I, or use choices = [...] in a study file."
                raise line.error(f"a categorical variable is not supported here. {remedy}")
            if word.upper() not in ("R", "I", "B"):
                raise line.error(f"found {shown(word)}, expected R, I or B.")
            return word.upper()

        words = line.words
        if all(word.isalpha() for word in words):
            words = ["(", *words, ")"]
        types = line.entries(words, self._dimension, read)
        self._count_values(line, len(types))
        return types

    def _values(self, line: Line, words: list[str]) -> dict[int, _Given]:
        if len(words) == 1 and not words[0].startswith("*"):
            first, *others = line.points_in_file(words[0], self._folder, self._dimension)
            if others and line.keyword != "X0":
                raise line.error(f"{shown(words[0])} has more than {self._dimension} values.")
            self._count_values(line, self._dimension * len(others))
            self.has_more_starts |= bool(others)
            words = ["(", *first, ")"]
        values = line.entries(words, self._dimension, line.real)
        self._count_values(line, len(values))
        given = {index: value for index, value in values.items() if value is not None}
        return {at: _Given(value, line) for at, value in given.items() if math.isfinite(value)}

    def _vector(self, lines: list[Line]) -> dict[int, _Given]:
        vector: dict[int, _Given] = {}
        for line in lines:
            vector |= self._values(line, line.words)
        return vector

    def _first_start(self, lines: list[Line]) -> dict[int, _Given]:
        start: dict[int, _Given] = {}
        for line in lines:
            words, is_first = line.words, True
            # `X0 1 * 0.5` and `X0 1 ( ... )` are about the second starting point.
            has_number = len(words) == 3 or (len(words) > 3 and words[1] in ("(", "["))
            if has_number and words[0].isdecimal():
                words, is_first = words[1:], not words[0].strip("0")
            values = self._values(line, words)
            is_whole = len(words) != 2
            if is_first and not (is_whole and len(start) == self._dimension):
                start |= values
            else:
                self.has_more_starts = True
        if lines and (missing := sorted(set(range(self._dimension)) - start.keys())):
            raise lines[0].error(f"variable {missing[0]} has no value.")
        return start

    def _start_in(self, cache: Path | None) -> dict[int, _Given]:
        """As NOMAD does without X0. The file may hold points of other bounds and fixed values."""
        if cache is None or not cache.is_file():
            return {}
        ends = [self._bounds(index, self._step(index)) for index in range(self._dimension)]
        ends = [
            (self._fixed[at].value,) * 2 if at in self._fixed else e for at, e in enumerate(ends)
        ]

        def is_allowed(values: list[float]) -> bool:
            pairs = zip(values, ends, strict=False)
            return len(values) == len(ends) and all(low <= v <= high for v, (low, high) in pairs)

        line, start = Line(0, "CACHE_FILE", ""), {}
        try:
            best = best_point(cache, self._kinds, is_allowed)
        except OSError as error:
            raise InputError(
                f"cannot read the cache file {cache.name}: {error.strerror}."
            ) from None
        for index, value in enumerate(best or ()):
            step = self._step(index)
            start[index] = _Given(
                float(round(Fraction(value) / step) * step) if step else value, line
            )
        self.starts_from_cache = bool(start)
        return start

    def _fixed_at_start(self, lines: list[Line]) -> dict[int, _Given]:
        fixed: dict[int, _Given] = {}
        for line in lines:
            if not self._start:
                text = f"it fixes variables at X0, and there is none{self._no_start}."
                raise line.error(f"{text} Add X0, or a value.")
            indices = line.indices(line.words[0], self._dimension)
            self._count_values(line, len(indices))
            fixed |= {index: _Given(self._start[index].value, line) for index in indices}
        return fixed

    def _step(self, index: int) -> Fraction:
        """Exact, so that 0.3 is a multiple of 0.1. Zero is continuous."""
        kind, given = self._types.get(index, "R"), self._steps.get(index)
        if given is None or kind == "B":
            return Fraction(kind != "R")
        if not 0 <= given.value < NO_BOUND or (kind == "I" and not given.value.is_integer()):
            wanted = "a whole number" if kind == "I" else "a number"
            text = f"found {given.value:g} for variable {index}, expected {wanted} of at least 0."
            raise given.line.error(text)
        return max(Fraction(str(given.value)), Fraction(kind == "I"))

    def _bounds(self, index: int, step: Fraction) -> tuple[float, float]:
        """NOMAD's grid has the multiples of the step, and ours begins at the lower bound."""
        if self._types.get(index) == "B":
            return 0.0, 1.0
        low, high = self._lower.get(index), self._upper.get(index)
        lower = low.value if low and low.value > -NO_BOUND else -math.inf
        upper = high.value if high and high.value < NO_BOUND else math.inf
        if step and math.isfinite(lower):
            lower = float(math.ceil(Fraction(str(lower)) / step) * step)
        if step and math.isfinite(upper):
            upper = float(math.floor(Fraction(str(upper)) / step) * step)
        if low and high and lower > upper:
            what = f"multiple of {float(step):g}" if low.value <= high.value else "value"
            raise high.line.error(
                f"variable {index} has no {what} from its lower bound, {low.value:g}, up to "
                f"{high.value:g}."
            )
        return lower, upper

    def _variable(self, index: int) -> dict[str, Any]:
        is_whole, step = self._types.get(index, "R") != "R", self._step(index)
        lower, upper = self._bounds(index, step)
        start, fixed = self._start.get(index), self._fixed.get(index)
        if start and fixed and start.value != fixed.value:
            text = f"variable {index} is fixed at {fixed.value}, but X0 has {start.value}."
            raise fixed.line.error(f"{text} Make them the same.")
        if given := fixed or start:
            found = f"found {given.value} for variable {index}, expected"
            steps = Fraction(str(given.value)) / step if step else Fraction(0)
            if abs(steps - round(steps)) > 1e-9:
                wanted = "a whole number" if step == 1 else f"a multiple of {float(step):g}"
                raise given.line.error(f"{found} {wanted}.")
            value = float(round(steps) * step) if step else given.value
            if not lower <= value <= upper:
                raise given.line.error(f"{found} a value within its bounds, {lower} to {upper}.")
        elif math.isinf(upper - lower):
            raise InputError(
                f"X0 is missing, and variable {index} lacks a bound{self._no_start}. Give X0, or "
                "both LOWER_BOUND and UPPER_BOUND."
            )

        def typed(number: float) -> float:
            return int(number) if is_whole and abs(number) < 2**53 else number

        keys: dict[str, Any] = {"type": "integer"} if is_whole else {}
        if fixed or lower == upper:
            return keys | {"fixed": typed(value if fixed else lower)}
        keys["bounds"] = [typed(lower), typed(upper)]
        if step != is_whole:
            keys["step"] = typed(float(step))
        if line := self._periodic.get(index):
            if math.isinf(upper - lower):
                raise line.error(f"variable {index} needs both a LOWER_BOUND and an UPPER_BOUND.")
            keys["periodic"] = True
        return keys | ({"start": typed(value)} if start else {})


def _names_indices(line: Line) -> bool:
    return len(line.words) == 1 and line.words[0].strip("0123456789-") in ("", "*")


def _is_cache(path: Path) -> bool:
    try:
        return os.path.isfile(path) and bool(answers_in(path))
    except OSError:
        return False


def _dimension(lines: Lines) -> int:
    if (line := lines.one("DIMENSION")) is None:
        raise InputError("DIMENSION is missing. Give the number of variables.")
    if (dimension := line.count()) is None or dimension > MAX_ENTRIES:
        raise line.refuse(f"a number of variables from 1 to {MAX_ENTRIES}, which is the limit")
    return dimension
