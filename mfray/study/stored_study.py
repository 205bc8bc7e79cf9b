"""A study as its run keeps it: without code."""

import glob
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mfray.errors import InputError, under_key
from mfray.methods.base import Method
from mfray.storage.folder import RunFolder
from mfray.storage.job_paths import find_study
from mfray.storage.journal import Journal
from mfray.study import migrations
from mfray.study.study import Study

# Lambdas and closures cannot be stored, but this process can still resume its own runs.
_functions_by_run: dict[Path, dict[str, Callable[..., Any]]] = {}
_methods_by_run: dict[Path, Method] = {}


def remember_functions(study: Study, run: Path) -> None:
    """Keep the study's code in this process, for `with_functions` to find at a resume."""
    simulators = study.problem.layout.declared["simulators"].items()
    functions = {name: each.function for name, each in simulators if callable(each.function)}
    _functions_by_run[run.resolve()] = functions
    _methods_by_run[run.resolve()] = study.method


def table_of(study: Study) -> dict[str, Any]:
    """The study's tables as they are stored, with a reference in place of each piece of code."""
    table = study.replace(method=by_name(study.method, study.here)).as_table()
    for simulator in table["simulators"].values():
        if callable(simulator.get("function")):
            simulator["function"] = _reference_to(simulator["function"], study.here)
    return migrations.with_version(table)


def with_functions(study: Study, run: Path) -> Study:
    """A stored study with its code back: as this process remembers it, or by reference."""
    table = study.as_table()
    remembered = _functions_by_run.get(run.resolve(), {})
    for name, simulator in table["simulators"].items():
        if isinstance(reference := simulator.get("function"), str):
            known = remembered.get(name)
            is_known = known and _reference_to(known, study.here) == reference
            function = known if is_known else _resolve(reference)
            if function is None:
                text = f"{reference} was given in Python, and a run folder stores no code."
                remedy = "Go on from Python: mfray.resume(path, problem=problem)."
                raise InputError(f"{text} {remedy}", ["simulators", name, "function"])
            simulator["function"] = function
    return Study.from_table(table, study.here).replace(method=_with_objects(study, run))


def check_queued_functions(study: Study) -> None:
    """Refuse a function that a batch job could not import. Its task is stored, and has no code."""
    for stage in study.problem.queued_stages:
        if callable(function := study.problem.simulators[stage.simulator].function):
            source, _, name = _reference_to(function, study.here).rpartition(":")
            if source == "__main__" or name.startswith("<"):
                raise InputError(
                    "a batch job imports its function. Define it at the top of a module other "
                    "than the script that you run.",
                    ["simulators", study.problem.declared_name(stage.simulator), "function"],
                )


def by_name(method: Method, here: Path) -> Method:
    """The method with a reference in place of each piece of code."""
    return method.with_code(lambda c: c if isinstance(c, str) else _reference_to(c, here))


def _with_objects(study: Study, run: Path) -> Method:
    def resolve(each: Any) -> Any:
        if isinstance(each, str) and (each := _resolve(each)) is None:
            remedy = "Go on from Python: mfray.resume(path, method=method)."
            raise InputError(f"it was given in Python, and a run folder stores no code. {remedy}")
        return each

    remembered = _methods_by_run.get(run.resolve())
    if remembered is not None and by_name(remembered, study.here) == study.method:
        return remembered
    with under_key("method"):
        return study.method.with_code(resolve)


def _reference_to(function: Callable[..., Any], here: Path) -> str:
    """How the journal names a callable. Angle brackets mark one that has no importable name."""
    module_name = getattr(function, "__module__", None) or "python"
    name = getattr(function, "__qualname__", type(function).__name__)
    module = sys.modules.get(module_name)
    if getattr(module, name, None) is not function:
        return f"{module_name}:<{name}>"
    file = getattr(module, "__file__", None) or ""
    in_package = getattr(module, "__package__", None)
    is_lone_file = module_name != "__main__" and not in_package and file.endswith(".py")
    if is_lone_file and Path(file).is_relative_to(here):  # so that the folder may move
        file = str(Path(file).relative_to(here))
    return f"{file if is_lone_file else module_name}:{name}"


def _resolve(reference: str) -> str | Callable[..., Any] | None:
    """What a stored reference stands for in this process, if anything."""
    source, _, name = reference.rpartition(":")
    if source == "__main__":  # importing a script would run it, so it must be this one
        function: Callable[..., Any] | None = getattr(sys.modules["__main__"], name, None)
        return function if getattr(function, "__module__", None) == "__main__" else None
    return None if name.startswith("<") else reference


def named_files(study: Study) -> list[str]:
    """The files and folders that the simulators name by a path from the study's folder."""
    names: set[str] = set()
    for simulator in study.problem.simulators.values():
        if isinstance(simulator.function, str):
            names.add(simulator.function.rpartition(":")[0])
        names.update(simulator.fmu_files)
        for source in (*simulator.templates, *simulator.files):
            names.update([source, *glob.glob(source, root_dir=study.here, recursive=True)])
        for argument in simulator.command or ():
            _, placeholder, rest = argument.partition("{here}/")
            if placeholder or os.path.isfile(study.here / argument):
                names.add(rest or argument)
    return sorted(n for n in names if not os.path.isabs(n) and os.path.exists(study.here / n))


def description(folder: RunFolder, study: Study) -> dict[str, Any]:
    """What the journal keeps of a study."""
    here = [str(study.here), os.path.relpath(study.here, folder.path)]
    return {"study": table_of(study), "here": here, "files": named_files(study)[:20]}


def load(folder: RunFolder, journal: Journal) -> Study:
    """The study that a journal keeps, with `here` where its files are found."""
    absolute, relative = journal.get("here")
    beside = os.path.normpath(folder.path / relative)
    here = find_study(absolute, beside, journal.get("files", []))
    return Study.from_table(migrations.current_table(journal), here)
