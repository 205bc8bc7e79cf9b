"""SciPy's solvers, with tolerances so tight that they do not stop short of a target."""

import functools
import warnings

import numpy as np
from scipy import optimize

from benchmarks.harness.traces import Ledger
from benchmarks.peers.process import Peer
from benchmarks.peers.scaled import Scaled
from benchmarks.problems.composite import CHEBYSHEV
from benchmarks.problems.optima import in_unit_box

_COBYQA = {"initial_tr_radius": 0.2, "final_tr_radius": 1e-9}
_HASTY = _COBYQA | {"final_tr_radius": 1e-3}


def _scipy(method: str, options: dict, ledger: Ledger, seed: int) -> None:
    """With the variables scaled to the unit box. None of the methods uses a seed."""
    sizes = ledger.test.sizes

    def function(*x: float) -> np.ndarray:
        values = np.array(ledger(*x))
        # SLSQP needs outputs near one, and cannot take NaN.
        return np.nan_to_num(values / sizes, nan=1e3) if method == "SLSQP" else values

    with warnings.catch_warnings(action="ignore"):
        optimize.minimize(**in_unit_box(ledger.test, function), method=method, options=options)


def _peer(method: str, options: dict) -> Peer:
    return Peer(method, functools.partial(_scipy, method, options), one_seed=True)


def _restarted(ledger: Ledger, seed: int) -> None:
    """From a random point of the box each time that it converges."""
    arguments, rng = in_unit_box(ledger.test, ledger), np.random.default_rng(seed)
    while True:
        with warnings.catch_warnings(action="ignore"):
            optimize.minimize(**arguments, method="COBYQA", options=_COBYQA)
        arguments["x0"] = rng.random(len(ledger.test.start))


def _hastily_restarted(ledger: Ledger, seed: int) -> None:
    """For finding a basin: it leaves the last digits, and its models never meet NaN."""
    start, rng = ledger.test.unit_start, np.random.default_rng(seed)
    around = rng.normal(start, 0.2, (4, len(start))).clip(0, 1)
    scaled = Scaled(ledger, np.vstack([start, around]))
    while True:
        with warnings.catch_warnings(action="ignore"):
            optimize.minimize(
                lambda unit: scaled(unit)[0],
                start,
                bounds=[(0, 1)] * len(start),
                constraints={"type": "ineq", "fun": lambda unit: -scaled(unit)[1:]},
                method="COBYQA",
                options=_HASTY,
            )
        start = rng.random(len(start))


def _with_bound_variable(ledger: Ledger, seed: int) -> None:
    """Minimises t with every piece below t, in the problem's own units, from t = the maximum.

    The ledger credits each point with its true maximum. A move of t alone costs no call.
    """
    test = ledger.test

    @functools.cache
    def pieces(*x: float) -> np.ndarray:
        vector = np.array(ledger(*x)[1:])
        return np.r_[vector, -vector] if test.expression == CHEBYSHEV else vector

    with warnings.catch_warnings(action="ignore"):
        optimize.minimize(
            lambda z: z[-1],
            [*test.start, pieces(*test.start).max()],
            bounds=optimize.Bounds([*test.lower, -np.inf], [*test.upper, np.inf]),
            constraints={"type": "ineq", "fun": lambda z: z[-1] - pieces(*z[:-1])},
            method="COBYQA",
            options={"final_tr_radius": 1e-9},
        )


COBYQA = _peer("COBYQA", _COBYQA)
COBYLA = _peer("COBYLA", {"rhobeg": 0.2, "tol": 1e-9, "maxiter": 10_000})
SLSQP = _peer("SLSQP", {"ftol": 1e-12, "maxiter": 1000})
RESTARTED_COBYQA = Peer("COBYQA", _restarted)
HASTY_COBYQA = Peer("COBYQA", _hastily_restarted)
MINIMAX_COBYQA = Peer("COBYQA", _with_bound_variable, one_seed=True)
