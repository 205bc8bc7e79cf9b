"""Laying charts out and tuning the models of `explain` take longer than all the rest of a study.

No check reads their figures, so most studies skip both. All other code of the commands runs.
"""

import contextlib
from unittest import mock

import scipy.optimize
from matplotlib.figure import Figure

IN_FULL_EVERY = 12


def stay_at_start(function, start, *, jac=None, **_):
    value = function(start)
    value = value[0] if jac is True else value
    return scipy.optimize.OptimizeResult(x=start, fun=value, status=0, success=True, nit=0)


@contextlib.contextmanager
def presenting(seed):
    if seed % IN_FULL_EVERY == 0:
        yield
        return
    with (
        mock.patch.object(Figure, "savefig", lambda *_, **__: None),
        mock.patch.object(scipy.optimize, "minimize", stay_at_start),
    ):
        yield
