"""`mfray.least_squares`: a calibration behind the signature of `scipy.optimize.least_squares`."""

import math
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from mfray.engine.history import replay
from mfray.errors import InputError, advice
from mfray.integrations.scipy import running
from mfray.integrations.scipy.convergence import FTOL, GTOL, XTOL, Linearised, Tolerances
from mfray.integrations.scipy.fit import ScipyFit
from mfray.integrations.scipy.residuals import RESIDUALS
from mfray.interactive.result import Result
from mfray.interactive.scipy_result import ScipyResult
from mfray.methods.options import MethodOptions
from mfray.methods.search.options import Auto
from mfray.numerics import Array
from mfray.problem import schema
from mfray.storage.folder import RunFolder

_OPTIONS = ("budget", "out", *running.PASSED_ON)
_STOPPED, _OUT_OF_BUDGET = -2, 0
_MESSAGES = {
    _STOPPED: running.STOPPED,
    GTOL: "Converged: the gradient is below `gtol`.",
    FTOL: "Converged: the cost can fall by less than `ftol`.",
    XTOL: "Converged: the step that is left is below `xtol`.",
}
_TEST_INTERVAL = 1.1  # times the evaluations so far, since each test reads them all


def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    jac: Any = "2-point",
    bounds: Any = (-math.inf, math.inf),
    method: MethodOptions | str = "trf",
    ftol: float | None = 1e-8,
    xtol: float | None = 1e-8,
    gtol: float | None = 1e-8,
    x_scale: Any = None,
    loss: str | Callable[[Array], Any] = "linear",
    f_scale: float = 1.0,
    diff_step: Any = None,
    tr_solver: str | None = None,
    tr_options: Mapping[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: Any = None,
    **options: Any,
) -> OptimizeResult:
    """Fit the residuals `fun(x, *args, **kwargs)`, as `scipy.optimize.least_squares` does.

    The result also has `calibration`, with the standard errors. `nfev` and `max_nfev` count every
    call, by default at most 500 per variable. `workers` above 1, or -1 for every CPU, evaluates
    side by side on Ray. The options are from `mfray.optimize`: `budget`, `seed`, `name`, `out`,
    `warm_start`, `address`, `backend`, `progress` and `max_initial_failures`.

    After its call at x0, `fun` runs in a child process, where an exception fails that point alone.
    """
    running.check_functions(fun, callback)
    options, workers = _options(options, max_nfev), running.number_of(workers)
    given = {"ftol": ftol, "xtol": xtol, "gtol": gtol}.items()
    tolerances = Tolerances(*(schema.checked(schema.NonNegative, v or 0, k) for k, v in given))
    schema.checked(Literal[0, 1, 2], verbose, "verbose")
    search = _method(method)
    running.warn_of_unused(method if method in ("lm", "dogbox") else None, {"jac": jac}, 3)
    _warn_of_settings(
        diff_step=diff_step,
        tr_solver=tr_solver,
        tr_options=tr_options or None,
        jac_sparsity=jac_sparsity,
    )
    settings = bounds, x_scale, loss, f_scale, options.get("warm_start")
    fit = ScipyFit(lambda x: fun(x, *args, **(kwargs or {})), x0, *settings)
    if not isinstance(method, str):  # it ends in its own way, which may be after restarts
        tolerances = Tolerances(0, 0, 0)
    watch = _Watcher(fit, tolerances, callback, is_verbose=verbose == 2)
    with warnings.catch_warnings():
        # Remarks on the data go with `calibration`, since many scripts fit no measurements.
        warnings.filterwarnings("ignore", category=UserWarning, module=running.__name__)
        with running.finished(fit.problem, search, workers, watch, options) as result:
            answer = ScipyResult.of(
                _answer(result, fit, tolerances, watch.status),
                result,
                keeps_folder="out" in options,
                sizes=fit.scaling.sizes,
            )
    for note in result.notes:
        if note not in (result.calibration or {}).get("remarks", ()):
            warnings.warn(note, stacklevel=2)
    if "out" in options:
        answer.run = result.run
    if verbose:
        print(
            f"{answer.message}\nEvaluations: {answer.nfev}. Cost: {answer.cost:.4e}, from "
            f"{fit.cost(fit.at_start):.4e}. First-order optimality: {answer.optimality:.2e}."
        )
    return answer


def _options(options: dict[str, Any], max_nfev: Any) -> dict[str, Any]:
    for key in options:
        if key not in _OPTIONS:
            raise TypeError(f"least_squares has no argument {key!r}. {advice(key, _OPTIONS)}")
    if max_nfev not in (None, math.inf):
        options = options | {"maxfev": schema.checked(schema.Count, max_nfev, "max_nfev")}
    return {key: value for key, value in options.items() if value is not None}


def _method(method: Any) -> Any:
    """Without restarts, since SciPy's methods end when they have converged."""
    if not isinstance(method, str):
        return method
    if method not in (names := ("trf", "dogbox", "lm", "auto")):
        raise InputError(f"found {method!r}. {advice(method, names)}", ["method"])
    return Auto(restart=False)


def _warn_of_settings(**settings: Any) -> None:
    if given := [name for name, value in settings.items() if value is not None]:
        text = f"mfray does not use the settings of SciPy's own steps ({', '.join(given)})."
        warnings.warn(text, OptimizeWarning, stacklevel=3)


class _Watcher:
    """Reports each gain, as SciPy does each iteration, and ends the run by SciPy's tolerances."""

    def __init__(
        self, fit: ScipyFit, tolerances: Tolerances, callback: Any, *, is_verbose: bool
    ) -> None:
        self._fit, self._tolerances, self._is_verbose = fit, tolerances, is_verbose
        self._tell = callback and running.watcher(callback, partial(_state, fit=fit))
        self._least, self._next_test = math.inf, len(fit.scaling.names) + 2
        self.status: int | None = None  # with which it has ended the run

    def __call__(self, result: Result) -> bool:
        if result.objective is not None and result.objective < self._least:
            self._least = result.objective
            if self._is_verbose:
                cost = _state(result, self._fit).cost
                print(f"Evaluation {result.evaluations:>5}: cost {cost:.4e}")
            if self._tell and self._tell(result):
                self.status = _STOPPED
        if self.status is None and result.evaluations >= self._next_test:
            self._next_test = int(_TEST_INTERVAL * result.evaluations) + 1
            linearised = _linearised(result, self._fit)
            if (met := linearised.status(self._tolerances)) and linearised.is_accurate(
                self._tolerances
            ):
                self.status = met
        return self.status is not None


def _state(result: Result, fit: ScipyFit) -> OptimizeResult:
    x, residuals, count = fit.scaling.start, fit.at_start, max(result.evaluations, 1)
    if result.x and result.outputs:
        x, residuals = fit.scaling.x_of(result.x), np.array(result.outputs[RESIDUALS][: fit.count])
    return OptimizeResult(x=x, cost=fit.cost(residuals), fun=residuals, nfev=count, nit=count)


def _linearised(result: Result, fit: ScipyFit) -> Linearised:
    with RunFolder.existing(result.run).reading() as journal:
        history = replay(journal, fit.problem)
    point = result.x or {name: each.start for name, each in fit.problem.variables.items()}
    return Linearised(fit, history, point, _state(result, fit).fun)


def _answer(
    result: Result, fit: ScipyFit, tolerances: Tolerances, status: int | None
) -> OptimizeResult:
    """`status` is the watcher's, if that has ended the run."""
    linearised, message = _linearised(result, fit), result.message
    if status is not None:
        message = _MESSAGES[status]
    elif result.status in ("stopped", "budget"):
        status = _STOPPED if result.status == "stopped" else _OUT_OF_BUDGET
    else:  # the search's own steps have shrunk to nothing
        status = linearised.status(tolerances) or XTOL
    return OptimizeResult(
        _state(result, fit),
        **linearised.fields,
        njev=0,
        status=status,
        message=message,
        success=status > 0,
        failed=result.failed,
        calibration=fit.in_terms_of_x(result.calibration),
    )
