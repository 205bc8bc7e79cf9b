"""NIST's 27 nonlinear regressions, read from the .dat files of its Statistical Reference Datasets.

The bounds come from the hull of both starts and the certified value. If these share a sign, they go
from a twentieth of the smallest to five times the largest. If not, the hull is widened by two of
its widths below and four above. Both are lopsided, so that the box is not centred on the answer.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy import exp, pi

from benchmarks.problems.fitted import Data, FittedProblem


def _saturation(b, x):
    return b[0] * (1 - exp(-b[1] * x))


def _chwirut(b, x):
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _decays(b, x):
    return sum(height * exp(-rate * x) for height, rate in b.reshape(-1, 2))


def _gauss(b, x):
    peaks = (height * exp(-(((x - at) / width) ** 2)) for height, at, width in b[2:].reshape(-1, 3))
    return _decays(b[:2], x) + sum(peaks)


def _rational(b, x):
    above, below = np.split(b, [len(b) // 2 + 1])
    return np.polyval(above[::-1], x) / np.polyval([*below[::-1], 1], x)


def _enso(b, x):
    cycles = (12, *b[1:3]), b[3:6], b[6:9]
    return b[0] + sum(c * np.cos(2 * pi * x / t) + s * np.sin(2 * pi * x / t) for t, c, s in cycles)


FORMULAS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Gauss3": _gauss,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos1": _decays,
    "Lanczos2": _decays,
    "Lanczos3": _decays,
    "MGH09": lambda b, x: b[0] * x * (x + b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x1, x2: b[0] - b[1] * x1 * exp(-b[2] * x2),  # of log(y)
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - np.arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _rational,
}
# Terms that can change places, as positions of parameters. The first of each tells them apart.
_TERMS = {
    _decays: [(1, 0), (3, 2), (5, 4)],
    _gauss: [(3, 2, 4), (6, 5, 7)],
    _enso: [(3, 4, 5), (6, 7, 8)],
    FORMULAS["MGH17"]: [(3, 1), (4, 2)],
}


@dataclass(frozen=True)
class Regression:
    test: FittedProblem  # its optimum is the certified sum of squares
    values: np.ndarray  # certified, as are the standard errors
    errors: np.ndarray

    def order_of(self, x: np.ndarray) -> np.ndarray:
        """The positions in `x` that put its like terms in the order of the certified ones."""
        order, terms = np.arange(len(x)), _TERMS.get(FORMULAS[self.test.name], [])
        ours, theirs = (sorted(terms, key=lambda term: at[term[0]]) for at in (x, self.values))
        for own, certified in zip(ours, theirs, strict=True):
            order[list(certified)] = own
        return order


def _bounds(hull: np.ndarray) -> tuple[float, float]:
    low, high = float(hull.min()), float(hull.max())
    if low > 0:
        return low / 20, high * 5
    if high < 0:
        return low * 5, high / 20
    return low - 2 * (high - low), high + 4 * (high - low)


def regression(folder: Path, name: str, start: int) -> Regression:
    """`start` is 1 or 2."""
    text = (folder / f"{name}.dat").read_text()
    rows = np.loadtxt(re.findall(r"^ *b\d+ *=(.*)$", text, re.MULTILINE))
    least = float(re.search(r"Residual Sum of Squares: *(\S+)", text)[1])
    y, *x = np.loadtxt(text.rpartition("\nData:")[2].splitlines()[1:]).T
    data = Data({"y": np.log(y) if name == "Nelson" else y})
    function = data.scored(lambda b: {"y": FORMULAS[name](b, *x)})
    box = *zip(*map(_bounds, rows[:, :3]), strict=True), rows[:, start - 1].tolist()
    test = FittedProblem(name, function, *box, least, held_out=False, data=data)
    return Regression(test, rows[:, 2], rows[:, 3])
