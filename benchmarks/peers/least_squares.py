"""DFO-LS and SciPy's `least_squares` on a fitted problem, within its bounds.

Each also runs in the logarithms of the parameters that span decades, as a practised user would
pose them, since mfray infers such scales itself. Neither uses random numbers.
"""

import functools
import warnings
from collections.abc import Callable

import dfols
import numpy as np
from scipy import optimize

from benchmarks.harness.traces import Ledger
from benchmarks.peers.process import Peer

DECADES = 1.5  # of a range that is taken in logarithms


def residuals_of(ledger: Ledger) -> Callable[[np.ndarray], np.ndarray]:
    """Neither peer can take a failure, so one gets twice the first point's residuals."""
    first = None

    def residuals(x: np.ndarray) -> np.ndarray:
        nonlocal first
        values = ledger(*x)
        found = ledger.test.data.residuals(values)
        first = found if first is None else first
        return found if np.isfinite(values[0]) else 2 * first

    return residuals


def scipy_fit(residuals: Callable, start, bounds, diff_step: float) -> optimize.OptimizeResult:
    """The tolerances are too tight to stop it early. The caller keeps the budget."""
    tight = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14, "max_nfev": 10**6}
    with warnings.catch_warnings(action="ignore"):
        return optimize.least_squares(
            residuals, start, bounds=bounds, x_scale="jac", diff_step=diff_step, **tight
        )


def _dfols_fit(residuals: Callable, start, bounds, _: float) -> None:

    dfols.solve(
        residuals, start, bounds=bounds, scaling_within_bounds=True, maxfun=10**6, rhoend=1e-12
    )


def _solve(fit: Callable, in_logs: bool, ledger: Ledger, seed: int) -> None:
    test, residuals = ledger.test, residuals_of(ledger)
    lower, upper, start = np.array([test.lower, test.upper, test.start])
    is_log = in_logs & (lower > 0) & (upper >= 10**DECADES * lower)
    unit = np.where(is_log, lower / np.e, 1)  # logarithms from 1 up suit a relative step
    low, high, at = (np.log(x / unit, where=is_log, out=x.copy()) for x in (lower, upper, start))
    fit(
        lambda z: residuals(unit * np.exp(z, where=is_log, out=z.copy())),
        at,
        (low, high),
        test.diff_step,
    )


PEERS = tuple(
    Peer(name + "-log" * in_logs, functools.partial(_solve, fit, in_logs))
    for in_logs in (False, True)
    for name, fit in (("DFO-LS", _dfols_fit), ("SciPy", scipy_fit))
)
