"""Other optimisers. Each runs at the last fidelity, from the same start."""

import contextlib
import functools
import multiprocessing
import os
import signal
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection

import numpy as np
from optima import in_unit_box
from scipy import optimize
from traces import Ledger, Trace


class _Reporting(Ledger):
    """Sends the trace to the parent after each evaluation, and ends the process once closed."""

    def __init__(self, ledger: Ledger, parent: Connection) -> None:
        super().__init__(ledger.test, ledger.budget, ledger.target)
        self._parent = parent

    def __call__(self, *given: float) -> list[float]:
        values = super().__call__(*given)
        self._parent.send(self.trace)
        if self.is_closed:
            os._exit(0)
        return values


def _child(run: Callable, ledger: Ledger, seed: int, seconds: float) -> None:
    signal.setitimer(signal.ITIMER_PROF, seconds)  # its signal ends native code too
    run(ledger, seed)


def _apart(run: Callable, ledger: Ledger, seed: int, seconds: float = 0) -> Trace:
    """In a process of its own, with `seconds` of CPU unless 0. That or a crash ends its trace."""
    ours, theirs = multiprocessing.Pipe(duplex=False)
    arguments = run, _Reporting(ledger, theirs), seed, seconds
    process, trace = multiprocessing.Process(target=_child, args=arguments), Trace()
    process.start()
    theirs.close()
    with contextlib.suppress(EOFError, OSError):
        while True:
            trace = ours.recv()
    process.join()
    if process.exitcode:
        trace.cut = seconds if process.exitcode == -signal.SIGPROF else "crash"
    return trace


def _nomad(ledger: Ledger, seed: int) -> None:
    import PyNomad

    test = ledger.test

    def evaluate(point) -> int:
        values = ledger(*(point.get_coord(index) for index in range(point.size())))
        if np.isnan(values).any():
            return 0
        point.setBBO(" ".join(map(repr, values)).encode())
        return 1

    inequalities = len(test.outputs) - 1 - test.equalities
    lines = ["BB_OUTPUT_TYPE OBJ" + " PB" * inequalities + " EQPB" * test.equalities]
    lines += ["DISPLAY_DEGREE 0", f"MAX_BB_EVAL {ledger.budget}", f"SEED {seed}"]
    if test.integers:
        kinds = ("I" if index in test.integers else "R" for index in range(len(test.start)))
        lines.append(f"BB_INPUT_TYPE ( {' '.join(kinds)} )")
    PyNomad.optimize(evaluate, list(test.start), test.lower, test.upper, lines)


def _sizes(ledger: Ledger) -> np.ndarray:
    return np.maximum(np.abs(ledger.test.function(*ledger.test.start)), 1)


def _scipy(method: str, options: dict, ledger: Ledger, seed: int) -> None:
    """With the variables scaled to the unit box. None of the methods uses a seed."""
    sizes = _sizes(ledger)

    def function(*x: float) -> np.ndarray:
        values = np.array(ledger(*x))
        # SLSQP needs outputs near one, and cannot take NaN.
        return np.nan_to_num(values / sizes, nan=1e3) if method == "SLSQP" else values

    with warnings.catch_warnings(action="ignore"):
        optimize.minimize(**in_unit_box(ledger.test, function), method=method, options=options)


def _egor(ledger: Ledger, seed: int) -> None:
    """Its cookbook's recipes for active constraints, for many variables and for crashes."""
    import egobox as egx

    test, sizes, count = ledger.test, _sizes(ledger), len(ledger.test.start)
    whole, lower = np.isin(range(count), test.integers), np.array(test.lower)
    spans = np.subtract(test.upper, lower)
    units = np.where(whole, 1, spans)
    variables = [
        egx.XSpec(egx.XType.INT if is_whole else egx.XType.FLOAT, [0, span])
        for is_whole, span in zip(whole, spans / units, strict=True)
    ]
    kinds = [egx.CstrSpec.leq] * (len(sizes) - 1 - test.equalities)
    kinds += [egx.CstrSpec.eq] * test.equalities
    limits = [kind(0, test.tolerance / size) for kind, size in zip(kinds, sizes[1:], strict=True)]
    design = egx.lhs(variables, max(count, 4), seed)  # with the start, as many as its default
    egor = egx.Egor(
        variables,
        x_doe=np.vstack([(test.start - lower) / units, design]),
        cstr_specs=limits or None,
        gp_config=egx.GpConfig(
            corr_spec=egx.CorrelationSpec.MATERN52, kpls_dim=5 if count > 15 else None
        ),
        infill_optimizer=egx.InfillOptimizer.SLSQP,
        cstr_infill=bool(limits),
        trego=egx.TregoConfig(beta=0.8),
        # With a trust region and no constraints, egobox 1.0 panics under VIABILITY.
        failsafe_strategy=getattr(egx.FailsafeStrategy, "VIABILITY" if limits else "IMPUTATION"),
    )
    egor.minimize(
        lambda points: np.array([ledger(*(lower + units * x)) for x in points]) / sizes,
        max_iters=ledger.budget,
        seed=seed,
    )


def with_optuna(sampler: str | Callable, ledger: Ledger, seed: int) -> None:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    test, names = ledger.test, [f"x{index}" for index in range(len(ledger.test.start))]
    box = list(enumerate(zip(names, test.lower, test.upper, strict=True)))
    kind = sampler if callable(sampler) else getattr(optuna.samplers, sampler)
    study = optuna.create_study(sampler=kind(seed=seed))
    start = (round(at) if i in test.integers else at for i, at in enumerate(test.start))
    study.enqueue_trial(dict(zip(names, start, strict=True)))
    limits = test.outputs[1:]
    while not ledger.is_closed:
        trial = study.ask()
        x = [
            trial.suggest_int(name, round(low), round(high))
            if index in test.integers
            else trial.suggest_float(name, low, high)
            for index, (name, low, high) in box
        ]
        if not np.isfinite(values := ledger(*x)).all():
            study.tell(trial, state=optuna.trial.TrialState.FAIL)
            continue
        for name, excess in zip(limits, test.excess(values), strict=True):
            trial.set_constraint(name, float(excess) - test.tolerance)
        study.tell(trial, values[0])


# SciPy's get stopping tolerances tight enough that they do not end short of the target.
_RUNS = {
    "NOMAD": _nomad,
    "COBYQA": functools.partial(
        _scipy, "COBYQA", {"initial_tr_radius": 0.2, "final_tr_radius": 1e-9}
    ),
    "COBYLA": functools.partial(_scipy, "COBYLA", {"rhobeg": 0.2, "tol": 1e-9, "maxiter": 10_000}),
    "SLSQP": functools.partial(_scipy, "SLSQP", {"ftol": 1e-12, "maxiter": 1000}),
    "egobox": _egor,
    "TPE": functools.partial(with_optuna, "TPESampler"),
    "GP": functools.partial(with_optuna, "GPSampler"),
}
PEERS = {name: functools.partial(_apart, run) for name, run in _RUNS.items()}
ONE_SEED = ("COBYQA", "COBYLA", "SLSQP", "egobox")  # SciPy's use none, and egobox is slow
run_nomad = PEERS["NOMAD"]
