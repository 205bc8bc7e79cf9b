"""NOMAD's cache file: where a run without X0 starts, and where it leaves its points."""

import math
import os
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from mfray.formats.saved_text import plain
from mfray.problem.placeholders import spelled
from mfray.problem.problem import Problem
from mfray.records import Point, Value
from mfray.tables.text import decoded, number_in

_ANSWER = re.compile(r"^\s*\(([^()]*)\)\s*(?:BB_)?EVAL_OK\s*\(([^()]*)\)", re.M)
INEQUALITIES = ("PB", "CSTR", "EB", "PEB", "F", "RPB")


def answers_in(path: Path) -> list[tuple[list[float], list[float]]]:
    """The values and the outputs of each point at which the blackbox has answered."""
    pairs = _ANSWER.findall(plain(decoded(path.read_bytes(), has_no_nul=True)[0]))
    return [(_numbers(values), _numbers(outputs)) for values, outputs in pairs]


def _numbers(text: str) -> list[float]:
    return [math.nan if (value := number_in(word)) is None else value for word in text.split()]


def best_point(
    path: Path, kinds: Sequence[str], is_allowed: Callable[[list[float]], bool]
) -> list[float] | None:
    """The best feasible point of those allowed, or else the least infeasible."""
    ranked = []
    for values, outputs in answers_in(path):
        if len(outputs) == len(kinds) and is_allowed(values):
            pairs = list(zip(kinds, outputs, strict=True))
            excesses = [0 if value <= 0 else value for kind, value in pairs if kind in INEQUALITIES]
            excesses += [value for kind, value in pairs if kind == "EQPB"]
            rank = round(math.hypot(*excesses), 6), outputs[kinds.index("OBJ")]
            if sum(map(abs, rank)) < 1e20:
                ranked.append((rank, values))
    return min(ranked)[1] if ranked else None


def add_points(path: Path, problem: Problem, points: Iterable[Point]) -> None:
    """Append the verified points that the file lacks. It is made if it does not exist."""
    is_new = not path.exists() or not path.stat().st_size
    known: set[tuple[Value, ...]] = set() if is_new else {tuple(x) for x, _ in answers_in(path)}
    lines = [f"CACHE_HITS 0\nBB_OUTPUT_TYPE {' '.join(_kinds(problem))}"] if is_new else []
    for point in points:
        x = tuple(point.x[name] for name in problem.variables)  # NOMAD knows of no seed
        if point.verified and x not in known:
            known.add(x)
            outputs = (point.values.get(name) for name in problem.simulator_of)
            answer = " ".join("NaN" if value is None else spelled(value) for value in outputs)
            values = " ".join(map(spelled, x))
            lines.append(f"( {values} ) BB_EVAL_OK ( {answer} ) SURROGATE_EVAL_NOT_STARTED ( )")
    with path.open("a+b") as file:
        if not is_new:
            file.seek(-1, os.SEEK_END)
            if file.read(1) != b"\n":
                file.write(b"\n")
        file.write("".join(f"{line}\n" for line in lines).encode())


def _kinds(problem: Problem) -> Iterable[str]:
    for name in problem.simulator_of:
        if (limit := problem.constraints.get(name)) is None:
            yield "OBJ" if name in problem.objectives else "EXTRA_O"
        else:
            yield "EQPB" if limit.equals is not None else "PB" if limit.relaxable else "EB"
