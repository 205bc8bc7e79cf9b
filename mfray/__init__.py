"""Interruptible multi-fidelity optimisation of expensive simulators, on Ray."""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.2.0"

if TYPE_CHECKING:  # `as` marks a name as exported
    from mfray.api import open_run as open_run
    from mfray.api import optimize as optimize
    from mfray.api import resume as resume
    from mfray.external.optimizer import Optimizer as Optimizer
    from mfray.formats.study_file import load_study as load_study
    from mfray.integrations.scipy.least_squares import least_squares as least_squares
    from mfray.integrations.scipy.minimize import minimize as minimize
    from mfray.interactive.result import PredictionWarning as PredictionWarning
    from mfray.interactive.result import Result as Result
    from mfray.interruption.options import Adaptive as Adaptive
    from mfray.interruption.options import Hierarchical as Hierarchical
    from mfray.methods.chance.options import Chance as Chance
    from mfray.methods.mads.options import Mads as Mads
    from mfray.methods.nomad.options import Nomad as Nomad
    from mfray.methods.search.options import Auto as Auto
    from mfray.methods.sweep.options import Sweep as Sweep
    from mfray.methods.trust_region.options import TrustRegion as TrustRegion
    from mfray.problem.budget import Budget as Budget
    from mfray.problem.constraints import Constraint as Constraint
    from mfray.problem.measurements import Measurements as Measurements
    from mfray.problem.problem import Problem as Problem
    from mfray.problem.queue import Queue as Queue
    from mfray.problem.simulator import Simulator as Simulator
    from mfray.problem.variables import Choice as Choice
    from mfray.problem.variables import Integer as Integer
    from mfray.problem.variables import Real as Real
    from mfray.study.study import Study as Study
else:
    # Loaded on first use: every child process imports this package, and must start quickly.
    _EXPORTS = {
        "api": ["open_run", "optimize", "resume"],
        "external.optimizer": ["Optimizer"],
        "formats.study_file": ["load_study"],
        "integrations.scipy.minimize": ["minimize"],
        "integrations.scipy.least_squares": ["least_squares"],
        "interactive.result": ["PredictionWarning", "Result"],
        "interruption.options": ["Adaptive", "Hierarchical"],
        "methods.search.options": ["Auto"],
        "methods.chance.options": ["Chance"],
        "methods.mads.options": ["Mads"],
        "methods.nomad.options": ["Nomad"],
        "methods.sweep.options": ["Sweep"],
        "methods.trust_region.options": ["TrustRegion"],
        "problem.budget": ["Budget"],
        "problem.constraints": ["Constraint"],
        "problem.measurements": ["Measurements"],
        "problem.problem": ["Problem"],
        "problem.queue": ["Queue"],
        "problem.simulator": ["Simulator"],
        "problem.variables": ["Choice", "Integer", "Real"],
        "study.study": ["Study"],
    }
    _MODULES = {name: module for module, names in _EXPORTS.items() for name in names}
    __all__ = sorted(_MODULES)

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'mfray' has no attribute {name!r}")
        return getattr(import_module(f"mfray.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
