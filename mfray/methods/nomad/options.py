"""The options of method.name = `nomad`, and their checks."""

import importlib.util
from typing import Annotated, Any

from pydantic import PlainValidator

from mfray.errors import InputError
from mfray.methods.base import BarrierName, Method
from mfray.problem import schema
from mfray.problem.problem import Problem
from mfray.problem.space import Space

_SET_BY_THE_STUDY = {
    "DIMENSION": "[variables]",
    "X0": "start in [variables]",
    "LOWER_BOUND": "bounds in [variables]",
    "UPPER_BOUND": "bounds in [variables]",
    "BB_INPUT_TYPE": "type in [variables]",
    "GRANULARITY": "step in [variables]",
    "FIXED_VARIABLE": "fixed in [variables]",
    "BB_OUTPUT_TYPE": "[objective], [constraints] and method.barrier",
    "BB_EXE": "[simulators]",
    "SURROGATE_EXE": "a cheaper fidelity in [simulators]",
    "NB_THREADS_PARALLEL_EVAL": "--workers",
}


def _parameter_line(value: Any) -> str:
    line = schema.text(value).strip()
    if not (line.isascii() and line.isprintable()) or len(line.split()) < 2:
        raise schema.refuse(value, 'one line of ASCII, such as "DIRECTION_TYPE ORTHO 2N"')
    keyword = line.split()[0].upper()
    if keyword in _SET_BY_THE_STUDY:
        raise InputError(f"mfray sets {keyword} itself. Use {_SET_BY_THE_STUDY[keyword]}.")
    return line


class Nomad(Method):
    """NOMAD's MADS. `parameters` are further lines of a NOMAD parameter file."""

    barrier: BarrierName = "progressive"
    parameters: schema.ListOf[Annotated[str, PlainValidator(_parameter_line)]] = ()

    @property
    def seeks_other_optima(self) -> bool:
        return False

    def space(self, problem: Problem) -> Space:
        """As the study has it, since `parameters` may speak of its coordinates."""
        return Space(problem)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if not importlib.util.find_spec("PyNomad"):
            text = "nomad is unavailable: its package PyNomadBBO is not installed, and has no build"
            raise InputError(f'{text} for ARM Linux. Use name = "mads" or "auto".', ["name"])
        if self.parameters:
            from mfray.methods.nomad.process import check_parameters

            check_parameters(problem, self.parameters)
