"""Optuna's samplers, with constraints."""

import functools
from collections.abc import Callable

import numpy as np

from benchmarks.harness.traces import Ledger
from benchmarks.peers.process import Peer
from benchmarks.problems.base import TestProblem


def _suggest(trial, test: TestProblem, index: int, name: str) -> float:
    low, high = test.lower[index], test.upper[index]
    if index in test.choices:
        return trial.suggest_categorical(name, range(round(low), round(high) + 1))
    if index in test.integers:
        return trial.suggest_int(name, round(low), round(high))
    return trial.suggest_float(name, low, high)


def with_optuna(sampler: str | Callable, ledger: Ledger, seed: int) -> None:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    test, names = ledger.test, [f"x{index}" for index in range(len(ledger.test.start))]
    kind = sampler if callable(sampler) else getattr(optuna.samplers, sampler)
    study = optuna.create_study(sampler=kind(seed=seed))
    start = (round(at) if i in test.integers else at for i, at in enumerate(test.start))
    study.enqueue_trial(dict(zip(names, start, strict=True)))
    limits = test.outputs[1:]
    while not ledger.is_closed:
        trial = study.ask()
        x = [_suggest(trial, test, index, name) for index, name in enumerate(names)]
        if not np.isfinite(values := ledger(*x)).all():
            study.tell(trial, state=optuna.trial.TrialState.FAIL)
            continue
        for name, excess in zip(limits, test.excess(values), strict=True):
            trial.set_constraint(name, float(excess) - test.tolerance)
        study.tell(trial, values[0])


TPE = Peer("TPE", functools.partial(with_optuna, "TPESampler"))
GP = Peer("GP", functools.partial(with_optuna, "GPSampler"))
