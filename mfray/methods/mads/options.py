"""The options of method.name = `mads`, and their checks."""

from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator

from mfray.errors import InputError
from mfray.methods.base import BarrierName, Method
from mfray.problem import schema
from mfray.problem.problem import Problem
from mfray.problem.space import Space

_POLLS_AT_ONCE = 16  # past this, more workers gain little


def _regressor(value: Any) -> Any:
    is_regressor = all(hasattr(value, each) for each in ("fit", "predict", "get_params"))
    if not (is_regressor or schema.is_reference(value)):
        wanted = 'a scikit-learn regressor, or its name as in "sklearn.svm:SVR" or "file.py:name"'
        raise schema.refuse(value, wanted)
    return value


_Regressors = schema.ListOf[Annotated[Any, PlainValidator(_regressor)]]


class Mads(Method):
    """mfray's own asynchronous MADS.

    It has converged when the poll fails at `min_frame`, a share of each variable's range. With
    `restart` it then starts again elsewhere, and keeps the best. `subproblem`, `uncertainty`,
    `exploration` (lambda) and `models` (further regressors) shape the ensemble search.
    """

    code_key = "models"
    finds_fronts = True

    search: Literal["auto", "ensemble", "quadratic", "kriging", "none"] = "auto"
    subproblem: Literal["SP1", "SP2", "SP3", "SP4", "SP5", "SP6", "SP7", "SP8"] = "SP1"
    uncertainty: Literal["smooth", "nonsmooth"] = "smooth"
    exploration: schema.NonNegative = 0.0
    models: _Regressors = ()
    barrier: BarrierName = "progressive"
    restart: schema.Flag = True
    min_frame: schema.Number = Field(default=1e-7, ge=1e-14, le=0.1)

    @property
    def seeks_other_optima(self) -> bool:
        return self.restart

    def check(self, problem: Problem) -> None:
        super().check(problem)
        schema.checked(_Regressors, self.models, "models")  # again, once references are loaded
        for key in sorted(self.model_fields_set - {"search"}) if problem.has_front else ():
            if getattr(self, key) != type(self).model_fields[key].default:
                raise InputError("it has no effect with several objectives. Remove it.", [key])
        if problem.has_front and self.search not in ("auto", "none"):
            raise InputError('with several objectives, use "auto" or "none".', ["search"])
        if self.models and self.search not in ("auto", "ensemble"):
            text = 'they join the ensemble. Use search = "ensemble" or "auto".'
            raise InputError(text, ["models"])

    def space(self, problem: Problem) -> Space:
        return Space(
            problem, guesses_scale=True, guesses_order=True, keeps_equalities=True, wraps=True
        )

    def useful_workers(self, problem: Problem) -> int:
        return _POLLS_AT_ONCE * super().useful_workers(problem)
