"""What SciPy's signatures share: the run, its budget, the workers and the callback."""

import contextlib
import inspect
import math
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from mfray.api import Callback, optimize
from mfray.errors import RunError, under_key
from mfray.interactive.result import Result
from mfray.problem import schema
from mfray.problem.budget import Budget
from mfray.problem.problem import Problem

_EVALUATIONS_PER_VARIABLE = 500
LIMITS_ON_EVALUATIONS = ("maxfev", "maxfun", "maxiter")
PASSED_ON = ("seed", "name", "max_initial_failures", "address", "backend", "warm_start", "progress")
STOPPED = "`callback` raised `StopIteration` or returned True."


def check_functions(fun: Any, callback: Any) -> None:
    """Refuse what cannot be called."""
    if not callable(fun):
        raise schema.refuse(fun, "a function", "fun")
    if callback is not None and not callable(callback):
        raise schema.refuse(callback, "a function", "callback")


def number_of(workers: Any) -> Any:
    """None for a map-like function, with which SciPy would take its finite differences."""
    if callable(workers) and workers is not map:
        text = "workers is not used. For evaluations side by side, give their number."
        warnings.warn(text, OptimizeWarning, stacklevel=3)
    return None if callable(workers) else workers


def warn_of_unused(method: str | None, derivatives: Mapping[str, Any], stacklevel: int) -> None:
    """Of one of SciPy's methods, and of the derivatives that a script gives."""
    if method:
        text = f"{method} is a method of SciPy. mfray uses its own instead."
        warnings.warn(text, OptimizeWarning, stacklevel=stacklevel)
    for name, value in derivatives.items():
        if value is True or callable(value):
            text = f"mfray does not use derivatives ({name})."
            warnings.warn(text, RuntimeWarning, stacklevel=stacklevel)


@contextlib.contextmanager
def finished(
    problem: Problem, method: Any, workers: Any, watch: Callback | None, options: dict[str, Any]
) -> Iterator[Result]:
    """The result of a run. Without the option `out`, its folder lasts as long as this context."""
    is_parallel = workers not in (None, 1) or "address" in options
    how: dict[str, Any] = {"backend": "ray" if is_parallel else "serial", "seed": 0}
    with contextlib.ExitStack() as stack:
        out = options.get("out") or stack.enter_context(
            tempfile.TemporaryDirectory(prefix="mfray-")
        )
        result = optimize(
            problem,
            _budget(options, len(problem.variables)),
            method=method,
            workers=None if workers == -1 else workers,
            out=out,
            callback=watch,
            **how | {key: options[key] for key in PASSED_ON if key in options},
        )
        if result.status == "error":
            raise RunError(result.message)
        yield result


def _budget(options: dict[str, Any], variables: int) -> Budget:
    """An iteration is one evaluation, as in COBYLA."""
    budget = options.get("budget", {})
    with under_key("budget"):
        keys = budget.as_table() if isinstance(budget, Budget) else schema.table(budget)
    limits = [key for key in LIMITS_ON_EVALUATIONS if options.get(key, math.inf) != math.inf]
    counts = [schema.checked(schema.Count, options[key], key) for key in limits]
    if counts:
        keys["evaluations"] = min(*counts, keys.get("evaluations", math.inf))
    elif not keys.keys() - {"target"}:
        keys["evaluations"] = _EVALUATIONS_PER_VARIABLE * variables
    with under_key("budget"):
        return Budget(**keys)


def watcher(
    callback: Callable[..., Any], state_of: Callable[[Result], OptimizeResult], scipys: str = ""
) -> Callable[[Result], bool]:
    """SciPy tells a callback's form by its parameters, and by the name of its own method."""
    try:
        parameters = inspect.signature(callback).parameters
    except ValueError:  # some compiled functions have no signature
        parameters = inspect.Signature().parameters
    positional = [each for each in parameters.values() if each.kind <= each.POSITIONAL_OR_KEYWORD]
    # Another second parameter with a default is the callback's own, as in lambda x, log=log.
    takes_state = any(
        each.default is each.empty or each.name == "state" or scipys == "trust-constr"
        for each in positional[1:2]
    )

    def watch(result: Result) -> bool:
        if result.x is None:
            return False
        state = state_of(result)
        try:
            if set(parameters) == {"intermediate_result"}:
                returned = callback(intermediate_result=state)
            elif takes_state:
                returned = callback(state.x.copy(), state)
            else:
                returned = callback(state.x.copy())
        except StopIteration:
            return True
        return returned is True or returned is np.True_

    return watch
