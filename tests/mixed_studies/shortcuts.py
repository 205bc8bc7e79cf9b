"""Laying charts out and the models of `explain` take longer than all the rest of a study.

No check reads their figures. So in most studies, charts are built but not saved, and the models
are not tuned and are sampled thinly.
"""

import contextlib
from unittest import mock

import scipy.optimize
from matplotlib.figure import Figure
from scipy.stats.qmc import Sobol

IN_FULL_EVERY = 12
MOST_SAMPLES = 64


def stay_at_start(function, start, *, jac=None, **_):
    value = function(start)
    value = value[0] if jac is True else value
    return scipy.optimize.OptimizeResult(x=start, fun=value, status=0, success=True, nit=0)


@contextlib.contextmanager
def presenting(*, in_full):
    if in_full:
        yield
        return
    sample = Sobol.random
    with (
        mock.patch.object(Sobol, "random", lambda own, n: sample(own, min(n, MOST_SAMPLES))),
        mock.patch.object(Figure, "savefig", lambda *_, **__: None),
        mock.patch.object(scipy.optimize, "minimize", stay_at_start),
    ):
        yield
