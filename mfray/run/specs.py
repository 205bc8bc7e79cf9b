"""From the simulators of a study to specs that any process can follow."""

import os
import sys
from dataclasses import replace
from pathlib import Path

import cloudpickle

from mfray.backends.specs import spec_for
from mfray.errors import InputError, nearest, under_key
from mfray.problem.simulator import Simulator
from mfray.simulators.jobs import SimulatorSpec
from mfray.study.command_validation import CommandValidator
from mfray.study.study import Study


def specs_for(study: Study, *, local: bool) -> dict[str, SimulatorSpec]:
    """Each simulator's checked spec. If `local`, it has this process's environment, not Ray's."""
    specs, paths = {}, tuple(os.path.abspath(entry) for entry in sys.path)
    environment = dict(os.environ) if local else None
    for name, simulator in study.problem.simulators.items():
        with under_key("simulators", simulator.bare(name), "function"):
            function = _portable(simulator, study.here)
        spec = spec_for(name, study.problem, study.here)
        specs[name] = replace(spec, function=function, import_path=paths, environment=environment)
        with under_key("simulators", spec.name):
            CommandValidator(study.problem, name, specs[name]).validate()
    _validate_fmus(study)
    return specs


def _validate_fmus(study: Study) -> None:
    problem = study.problem
    if not (names := [name for name, simulator in problem.simulators.items() if simulator.fmu]):
        return
    with under_key("simulators", problem.declared_name(names[0])):
        from mfray.study.fmu_validation import FmuValidator  # refuses if FMPy is missing

    validator = FmuValidator(problem, study.here)
    for name in names:
        with under_key("simulators", problem.declared_name(name)):
            validator.validate(name)


def _portable(simulator: Simulator, here: Path) -> str | bytes | None:
    function = simulator.function
    if callable(function):
        try:
            return bytes(cloudpickle.dumps(function))
        except Exception as error:
            remedy = "Open files, locks and connections inside the function."
            raise InputError(f"it cannot be sent to a child process: {error}. {remedy}") from None
    source = (function or "").rpartition(":")[0]
    if source.endswith(".py") and not (here / source).is_file():
        match = nearest(source, (path.name for path in here.glob("*.py")))
        hint = f"Did you mean {match}?" if match else "Give its path from the study's folder."
        raise InputError(f"there is no file {source} in {here}. {hint}")
    return function
