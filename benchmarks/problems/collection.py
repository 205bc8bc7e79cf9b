"""The scoreboard's problems, as they are or made harder.

Names in capitals are S2MPJ's, through OptiProfiler, drawn at random from those of a group's size
that no other benchmark here uses. The rest are in written.py. Every third is held out
from tuning. An infinite bound is put ten times max(1, |start|) from the start.
"""

import functools
import itertools
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from benchmarks.problems import fidelities
from benchmarks.problems.base import TestProblem
from benchmarks.problems.written import WRITTEN

TOLERANCE = 1e-6  # by which any solver may miss a constraint
GRID = 32  # the steps of an integer variable across its range
COSTS = {"multi-fidelity": fidelities.COSTS, "one cheap fidelity": {2: 0.1, 3: 1.0}}  # by group
_NOISE = 1e-3  # of each output's spread around the start
_CRASH_RATE = 0.1


@dataclass(frozen=True)
class Entry:
    group: str
    kind: str
    source: str
    held_out: bool

    @property
    def name(self) -> str:
        return f"{self.source}-{self.kind}"

    @property
    def labels(self) -> tuple[str, ...]:
        """What `--only` can name it by."""
        return self.name, self.group, self.kind, self.source


_LISTS = [  # a group, its kinds in turn, and its sources
    ("smooth", "plain", "BIGGSC4 STANCMIN TWOBARS AVGASA HS86 HUBFIT HS36 HS33 HS20 LUKVLI14"),
    ("smooth", "plain", "CAMEL6 LEVYMONT8 CSFI1 HONG HS68"),
    ("rough", "kinks", "POLAK6 MADSEN CB2 WOMFLET MINMAXBD POLAK1"),
    ("rough", "noise", "DGOSPEC HS108 HS45 HS31 HS95 LUKVLI13"),
    ("rough", "crashes", "HS44 HS30 QINGB HS101 HS268 HS103"),
    ("mixed-integer", "integer", "ZY2 MATRIX2 ZECEVIC4 HS66 SYNTHES1 HS38 HART6 HS15 SVANBERG"),
    ("mixed-integer", "integer", "HS72 HS21MOD DEVGLA2B"),
    ("multi-fidelity", "honest biased", "HS35I ZECEVIC3 HS97 MISTAKE HS84 LUKVLI11 ROSEPETAL"),
    ("multi-fidelity", "honest biased", "AVGASB HS57"),
    ("multi-fidelity", "useless deceptive", "CRESC4 LUKVLI12 JANNSON4"),
    ("large", "plain", "polygon broyden_chain hanging_chain ellipsoids heat_plate van_der_pol"),
    ("large", "plain", "soap_film tower stepped_beam"),
    ("many constraints", "plain", "cam HS118 EXPFITA ten_bars HALDMADS HS85"),
    ("hard", "yes-or-no", "compressor welded_beam shaft"),
    ("hard", "region", "pressure_vessel trid broyden"),
    ("hard", "basins", "shekel wells styblinski_tang"),
    ("one cheap fidelity", "honest", "HS71 side_impact HS70 MADSSCHJ HS75 posynomials"),
]


def _entries() -> Iterator[Entry]:
    is_third = itertools.cycle([False, False, True])
    for group, kinds, sources in _LISTS:
        for source, kind in zip(sources.split(), itertools.cycle(kinds.split())):
            yield Entry(group, kind, source, next(is_third))


ENTRIES = {entry.name: entry for entry in _entries()}
GROUPS = list(dict.fromkeys(entry.group for entry in ENTRIES.values()))


def reach_of(start: np.ndarray) -> np.ndarray:
    """How far from the start an infinite bound is put."""
    return 10 * np.maximum(1, np.abs(start))


@functools.cache
def plain(source: str) -> TestProblem:
    if source in WRITTEN:
        return replace(WRITTEN[source], tolerance=TOLERANCE)
    from optiprofiler.problem_libs.s2mpj import s2mpj_load

    given = s2mpj_load(source)
    start = np.clip(given.x0, given.xl, given.xu)
    reach = reach_of(start)
    lower = np.where(np.isfinite(given.xl), given.xl, start - reach)
    upper = np.where(np.isfinite(given.xu), given.xu, start + reach)

    def function(*values: float) -> list[float]:
        x = np.array(values, dtype=float)
        with np.errstate(all="ignore"):
            limits = [given.cub(x), given.aub @ x - given.bub]
            limits += [given.ceq(x), given.aeq @ x - given.beq]
            return [given.fun(x), *np.concatenate(limits).tolist()]

    box = (each.tolist() for each in (lower, upper, start))
    equalities = given.m_nonlinear_eq + given.m_linear_eq
    return TestProblem(source, function, *box, np.nan, False, equalities, tolerance=TOLERANCE)


def on_grid(test: TestProblem) -> TestProblem:
    """Every second variable is an integer, which picks one of evenly spaced values."""
    lower, width = np.array(test.lower), np.subtract(test.upper, test.lower)
    whole = np.arange(len(lower)) % 2 == 0

    def function(*x: float) -> list[float]:
        return test.function(*np.where(whole, lower + width * np.array(x) / GRID, x))

    return replace(
        test,
        function=function,
        lower=np.where(whole, 0, lower).tolist(),
        upper=np.where(whole, GRID, test.upper).tolist(),
        start=np.where(whole, np.round(GRID * (test.start - lower) / width), test.start).tolist(),
        integers=tuple(np.flatnonzero(whole).tolist()),
    )


def bound_of(test: TestProblem) -> tuple[int, np.ndarray]:
    """The variable that lies above a minimax problem's pieces, and each output's slope in it."""
    start = np.array(test.start)
    moved = np.array([test.function(*(start + step)) for step in np.eye(len(start))])
    slopes = moved - test.function(*start)
    return int(slopes[:, 0].argmax()), slopes[slopes[:, 0].argmax()]


def with_wide_bound(test: TestProblem) -> TestProblem:
    margin = 100 * (np.arange(len(test.start)) == bound_of(test)[0])
    return replace(test, lower=list(test.lower - margin), upper=list(test.upper + margin))


def _without_bound(test: TestProblem) -> TestProblem:
    """The largest piece itself is the objective."""
    bound, slopes = bound_of(test)
    pieces, others = np.flatnonzero(slopes < 0), np.flatnonzero(slopes == 0)

    def function(*x: float) -> list[float]:
        values = np.array(test.function(*np.insert(x, bound, 0.0)))
        return [(values[pieces] / -slopes[pieces]).max(), *values[others]]

    lower, upper, start = (
        np.delete(each, bound).tolist() for each in (test.lower, test.upper, test.start)
    )
    return replace(test, function=function, lower=lower, upper=upper, start=start)


def _chance(x: tuple[float, ...]) -> np.random.Generator:
    """Arbitrary, but the same at the same point, as a solver's tolerance or a mesher is."""
    return np.random.default_rng(zlib.crc32(np.array(x, dtype=float).tobytes()))


def _noisy(test: TestProblem) -> Callable[..., list[float]]:
    width = np.subtract(test.upper, test.lower)
    nearby = test.start + 0.05 * width * np.random.default_rng(0).uniform(-1, 1, (50, len(width)))
    values = [test.function(*x) for x in np.clip(nearby, test.lower, test.upper)]
    sizes = _NOISE * np.median(np.abs(values - np.median(values, axis=0)), axis=0)
    return lambda *x: list(test.function(*x) + sizes * _chance(x).uniform(-1, 1, len(sizes)))


def _crashing(test: TestProblem, best: list[float]) -> Callable[..., list[float]]:
    """At random, and everywhere beyond a plane just behind the optimum, seen from the start."""
    width = np.subtract(test.upper, test.lower)
    away = (np.array(best) - test.start) / width
    away /= np.linalg.norm(away)

    def function(*x: float) -> list[float]:
        values, is_start = test.function(*x), np.allclose(x, test.start, rtol=1e-12, atol=1e-12)
        is_beyond = away @ ((np.array(x) - best) / width) > 0.01
        crashes = is_beyond or (_chance(x).random() < _CRASH_RATE and not is_start)
        return [np.nan] * len(values) if crashes else values

    return function


def _yes_or_no(test: TestProblem) -> Callable[..., list[float]]:
    def function(*x: float) -> list[float]:
        objective, *limits = test.function(*x)
        return [objective, *(float(each > TOLERANCE) for each in limits)]

    return function


def _with_hidden_limit(test: TestProblem) -> Callable[..., list[float]]:
    """The last constraint is not reported: where it is broken, the simulator crashes."""

    def function(*x: float) -> list[float]:
        *values, hidden = test.function(*x)
        return [np.nan] * len(values) if hidden > TOLERANCE else values

    return function


def smooth_form(entry: Entry) -> TestProblem:
    """What the optimum is computed from."""
    test = plain(entry.source)
    if entry.kind == "kinks":
        return with_wide_bound(test)
    return on_grid(test) if entry.kind == "integer" else test


def posed(entry: Entry, best: list[float]) -> TestProblem:
    """What a solver gets, at the last fidelity. `best` is the smooth form's optimum."""
    test = replace(smooth_form(entry), name=entry.name, held_out=entry.held_out)
    if entry.kind == "kinks":
        return _without_bound(test)
    if entry.kind == "noise":
        return replace(test, function=_noisy(test))
    if entry.kind == "crashes":
        return replace(test, function=_crashing(test, best))
    if entry.kind == "yes-or-no":
        return replace(test, function=_yes_or_no(test))
    if entry.kind == "region":
        return replace(test, function=_with_hidden_limit(test))
    return test
