"""mfray's default search as an OpenMDAO driver."""

import os
from typing import Any

import numpy as np
from openmdao.core.analysis_error import AnalysisError
from openmdao.core.driver import Driver, RecordingDebugging

from mfray.external.optimizer import Optimizer
from mfray.integrations.openmdao.entries import Entries
from mfray.interactive.result import Result
from mfray.methods.search.options import Auto
from mfray.problem.budget import Budget
from mfray.problem.constraints import EQUALITY_TOLERANCE
from mfray.study.study import Study

__all__ = ["MfrayDriver"]

_RUNS_PER_VARIABLE = 100


class MfrayDriver(Driver):  # type: ignore[misc]
    """mfray's default search, for `problem.driver`. It needs no derivatives.

    The model runs in this process, one design at a time. An `AnalysisError` marks a place to keep
    away from. At the end the model runs once more at the best design, and is left there.
    `run_driver()` reports success if that design meets the constraints.

    Each argument is also an entry of `driver.options`.

    Args:
        maxiter: The most designs to run. By default 100 (n + 1), for n entries of design variables.
        restart: Whether to look for other optima until `maxiter`, and not to end at the first.
        equality_tolerance: How closely a scaled equality constraint must hold.
        seed: Another one gives another search.
        out: A new run folder, for `mfray report` and the other commands.
        warm_start: An earlier run's folder or `mfray_result`, or a table of results.
        disp: Whether to print the summary at the end.

    Attributes:
        mfray_result: The `Result` of the last run, which has the front of several objectives.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        kinds = ("inequality", "equality", "two_sided", "linear")
        for feature in (
            "optimization",
            "multiple_objectives",
            *(f"{k}_constraints" for k in kinds),
        ):
            self.supports[feature] = True
        self.supports["distributed_design_vars"] = False
        self.supports._read_only = True
        self.mfray_result: Result | None = None
        self._error = ""

    def _declare_options(self) -> None:
        declare, paths = self.options.declare, (str, os.PathLike)
        declare("maxiter", None, types=int, lower=1, allow_none=True, desc="Most designs to run.")
        declare("restart", False, types=bool, desc="Look for other optima until maxiter.")
        declare("equality_tolerance", EQUALITY_TOLERANCE, lower=0.0, desc="In scaled units.")
        declare("seed", 0, types=int, lower=0, desc="The seed of the search.")
        declare("out", None, types=paths, allow_none=True, desc="A new run folder.")
        declare("warm_start", None, allow_none=True, desc="An earlier run, or a table of results.")
        declare("disp", True, types=bool, desc="Print the summary at the end.")

    def _get_name(self) -> str:
        return "Mfray"

    def _get_recorder_metadata(self, case_name: str) -> dict[str, Any]:
        """A recorded case says whether its analysis has failed."""
        metadata: dict[str, Any] = super()._get_recorder_metadata(case_name)
        return metadata | {"success": int(not self._error), "msg": self._error}

    def run(self) -> bool:
        """Optimise the model. Returns whether that has failed, as OpenMDAO expects."""
        self.result.reset()
        self.mfray_result = None
        self._check_for_missing_objective()
        self._check_for_invalid_desvar_values()
        start = self.get_design_var_values(driver_scaling=False)
        entries = Entries(
            (self._designvars, start),
            (self._objs, self.get_objective_values(driver_scaling=False)),
            (self._cons, self.get_constraint_values(driver_scaling=False)),
            self.options["equality_tolerance"],
        )
        optimizer = self._optimizer_for(entries)
        self._search(optimizer, entries)
        result = self.mfray_result = optimizer.result()
        if result.x is None:
            self._set_design(start)
        has_run = result.x is not None and self._run_at(entries, result.x) is not None
        if self.options["disp"]:
            print(result)
        return not (result.success and has_run)

    def _search(self, optimizer: Optimizer, entries: Entries) -> None:
        """A model's solvers start from its last state, so it is left in that of the best design."""
        state = self._problem().model._outputs
        last_sound = best = state.asarray(copy=True)
        while trials := optimizer.ask():
            outputs = self._run_at(entries, trials[0].x)
            optimizer.tell(trials[0].id, outputs, failed=outputs is None)
            self.mfray_result = optimizer.result()
            has_diverged = np.isfinite(state.asarray()).sum() < np.isfinite(last_sound).sum()
            if self.mfray_result.x == trials[0].x:
                best = state.asarray(copy=True)
            if outputs is None or has_diverged:
                state.set_val(last_sound)
            else:
                last_sound = state.asarray(copy=True)
        state.set_val(best)

    def _set_design(self, values: dict[str, Any]) -> None:
        for name, value in values.items():
            self._set_design_var(name, value)

    def _optimizer_for(self, entries: Entries) -> Optimizer:
        options, count = self.options, len(entries.problem.variables)
        study = Study(
            problem=entries.problem,
            budget=Budget(evaluations=options["maxiter"] or _RUNS_PER_VARIABLE * (count + 1)),
            method=Auto(restart=options["restart"]),
            seed=options["seed"],
        )
        return Optimizer(study, out=options["out"], warm_start=options["warm_start"])

    def _run_at(self, entries: Entries, x: dict[str, Any]) -> dict[str, float] | None:
        """Run and record the model at a point. Returns its outputs, or None if it has failed."""
        self._set_design(entries.design_at(x))
        with RecordingDebugging(self._get_name(), self.iter_count, self):
            self.iter_count += 1
            self._error = ""
            try:
                self._run_solve_nonlinear()
            except AnalysisError as error:
                self._problem().model._clear_iprint()
                self._error = str(error) or "AnalysisError"
        if self._error:
            return None
        objectives = self.get_objective_values(driver_scaling=False)
        return entries.outputs_of(objectives, self.get_constraint_values(driver_scaling=False))
