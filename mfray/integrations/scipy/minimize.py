"""`mfray.minimize`: mfray behind the signature of `scipy.optimize.minimize`."""

import math
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from mfray.errors import InputError
from mfray.integrations.scipy import running
from mfray.integrations.scipy.problem import ScipyProblem
from mfray.interactive.result import Result
from mfray.interactive.scipy_result import ScipyResult
from mfray.methods.mads.options import Mads
from mfray.methods.options import MethodOptions
from mfray.methods.search.options import Auto
from mfray.numerics import Array
from mfray.problem import schema

_OWN_OPTIONS = ("budget", "method", "catol", "noisy", "disp", "out")
_SCIPY_METHODS = (
    *("nelder-mead", "powell", "cg", "bfgs", "newton-cg", "l-bfgs-b", "tnc", "cobyla", "cobyqa"),
    *("slsqp", "trust-constr", "dogleg", "trust-ncg", "trust-exact", "trust-krylov"),
)
_CONVERGED, _OUT_OF_BUDGET, _INFEASIBLE, _STOPPED = 0, 1, 2, 99


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: MethodOptions | str | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    *,
    integrality: Any = None,
    workers: int | None = None,
    **more_options: Any,
) -> OptimizeResult:
    """Minimise `fun(x, *args)`, with the arguments and the result of `scipy.optimize.minimize`.

    It also serves as that function's `method`. `integrality` marks integer variables. `workers`
    above 1, or -1 for every CPU, evaluates side by side on Ray. The options are `maxfev` (or
    `maxiter`; by default 500 per variable), `catol`, `noisy`, `disp`, and from `mfray.optimize`:
    `budget`, `method`, `seed`, `name`, `out`, `warm_start`, `address`, `backend`, `progress` and
    `max_initial_failures`. A run folder is kept only with `out`.

    `fun` runs in a child process, so it cannot change the caller's variables. An exception fails
    that point alone, unless all the first points fail, which raises a `RuntimeError`.
    """
    given = {**(options or {}), **more_options}
    tol, integrality = given.pop("tol", tol), given.pop("integrality", integrality)
    workers = given.pop("workers", workers)
    workers = running.number_of(workers)
    given = {key: value for key, value in given.items() if value is not None}
    running.check_functions(fun, callback)
    _warn_of_unused(given, method, {"jac": jac, "hess": hess, "hessp": hessp})
    args = args if isinstance(args, tuple) else (args,)

    def objective(x: Array) -> Any:
        return fun(x, *args)[0] if jac is True else fun(x, *args)

    tolerance = schema.checked(schema.NonNegative | None, given.get("catol"), "catol")
    scipys = method.lower() if isinstance(method, str) else ""
    method = _method(given.get("method", method), tol)
    noisy = schema.checked(schema.Flag | None, given.get("noisy"), "noisy")
    translation = ScipyProblem(objective, x0, bounds, constraints, integrality, tolerance, noisy)
    state = partial(_state, translation=translation)
    watch = callback and running.watcher(callback, state, scipys)
    with running.finished(translation.problem, method, workers, watch, given) as result:
        answer = ScipyResult.of(_answer(result, translation), result, keeps_folder="out" in given)
    is_cut_short = result.status == "budget" and result.evaluations == given.get("maxiter")
    if is_cut_short and scipys != "cobyla":
        text = (
            f"maxiter = {result.evaluations} has ended the run: mfray counts each evaluation as an "
            "iteration. To limit the evaluations, give maxfev in its place."
        )
        warnings.warn(text, OptimizeWarning, stacklevel=2)
    if "out" in given:
        answer.run = result.run
    if given.get("disp"):
        print(f"{answer.message}\nObjective: {answer.fun}\nEvaluations: {answer.nfev}")
    return answer


def _warn_of_unused(options: dict[str, Any], method: Any, derivatives: dict[str, Any]) -> None:
    known = (*running.LIMITS_ON_EVALUATIONS, *running.PASSED_ON, *_OWN_OPTIONS)
    if unknown := [str(key) for key in options if key not in known]:
        text = f"Unknown solver options: {', '.join(unknown)}. mfray knows {', '.join(known)}."
        warnings.warn(text, OptimizeWarning, stacklevel=3)
    running.warn_of_unused(method if _is_scipys(method) else None, derivatives, stacklevel=4)


def _is_scipys(method: Any) -> bool:
    return isinstance(method, str) and method.lower() in _SCIPY_METHODS


def _method(method: Any, tol: float | None) -> Any:
    """By default without restarts, since SciPy's methods end when they have converged."""
    if method not in (None, "auto", "mads") and not _is_scipys(method):
        if tol is not None:
            raise InputError("it applies to the default method. Use your method's own.", ["tol"])
        return method
    if tol is None:
        return Mads(restart=False) if method == "mads" else Auto(restart=False)
    share = schema.checked(schema.NonNegative, tol, "tol")
    return Mads(restart=False, min_frame=min(max(share, 1e-14), 0.1))


def _state(result: Result, translation: ScipyProblem) -> OptimizeResult:
    problem, violations = translation.problem, [0.0]
    for name, limit in problem.constraints.items():
        exact = limit.model_copy(update={"tolerance": 0.0})
        violations.append(exact.excess(result.constraints[name]["value"]))
    x = translation.start if result.x is None else [result.x[name] for name in problem.variables]
    fun, count = math.nan if result.objective is None else result.objective, result.evaluations
    return OptimizeResult(
        x=np.array(x, float), fun=fun, maxcv=max(violations), nfev=count, nit=count
    )


def _answer(result: Result, translation: ScipyProblem) -> OptimizeResult:
    status, message = _CONVERGED, result.message
    if result.status == "stopped":
        status, message = _STOPPED, running.STOPPED
    elif not result.success:
        status = _INFEASIBLE
    elif result.status == "budget":
        status = _OUT_OF_BUDGET
    ending = {"success": status == _CONVERGED, "status": status, "message": message}
    return OptimizeResult(_state(result, translation), **ending, failed=result.failed)
