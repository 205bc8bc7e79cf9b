"""What a resume may change of a study, and the record of it."""

import time
from collections.abc import Collection, Iterator
from typing import Any

from mfray.errors import InputError, shown
from mfray.problem import schema
from mfray.problem.problem import Problem
from mfray.storage.journal import Journal
from mfray.study.stored_study import by_name
from mfray.study.study import Study

Change = tuple[tuple[str, ...], Any, Any]  # a key, and its old and new value
_SETTINGS = ("budget", "max_workers", "max_initial_failures", "keep_folders", "queues")
_SETTINGS_OF_SIMULATOR = (
    *("timeout", "grace", "retries", "retry_exit_codes", "resources", "max_parallel", "noisy"),
)
# These may change a simulator's results. A run finds out whether they have.
DEFINING_KEYS = (
    *("command", "function", "templates", "files", "env", "read", "results_file", "protocol"),
    *("state_variables", "analysis_components", "missing_above"),
    *("ok_exit_codes", "failed_if", "failed_unless", "progress"),
    *("restart_files", "restart_values"),
    *("fmu", "interface", "start_time", "stop_time", "step_size", "tolerance"),
    *("parameters", "signals"),
)
_GOALS = (
    "minimize",
    "maximize",
    "over_cases",
    "reference",
    "constraints",
    "reliability",
    "confidence",
)
# These leave every record true, but the methods must judge them anew.
_STEERING = ("method", "interruption", "derived", "fit", *_GOALS)
_STEERING_OF_VARIABLE = ("bounds", "start", "scale", "periodic", "values", "choices")


def changes_between(stored: Study, study: Study) -> list[Change]:
    """The differences. Raises `InputError` for one that would make the records untrue."""
    given, changes = study.replace(method=by_name(study.method, study.here)), []
    _check_formulas(stored.problem, study.problem)
    for key, old, new in _differences(stored, given, ()):
        key = key[1:] if key[0] == "problem" else key
        if key[0] == "fit":
            old, new = _in_brief(old), _in_brief(new)
        inner = key[2] if len(key) > 2 else None
        if key[0] == "simulators" and inner == "function" and callable(new):
            continue
        if key[0] == "simulators" and inner == "noisy" and old:
            text = "its records have many seeds, so it stays noisy. Begin a new run."
            raise InputError(text, key)
        if key[0] == "simulators" and inner == "restart_files" and not (old and new):
            text = "a resume may change it, but not add or remove it. Begin a new run with this one"
            raise InputError(f"{text} as its warm start.", key)
        of_simulator = (*_SETTINGS_OF_SIMULATOR, *DEFINING_KEYS)
        allowed = {"simulators": of_simulator, "variables": _STEERING_OF_VARIABLE}
        if key[0] not in (*_SETTINGS, *_STEERING) and inner not in allowed.get(key[0], ()):
            raise InputError(
                f"found {shown(new)}, but the run has {shown(old)}. A resume may change only "
                f"{', '.join(_SETTINGS)}, objective, constraints, derived, fit, method, "
                f"interruption, a variable's {', '.join(_STEERING_OF_VARIABLE)}, and a simulator's "
                f"{', '.join(_SETTINGS_OF_SIMULATOR)}, and how it is called and read. "
                "Any other change needs a new run.",
                key,
            )
        changes.append((("objective", *key) if key[0] in _GOALS[:4] else key, old, new))
    return changes


def _check_formulas(old: Problem, new: Problem) -> None:
    """Derived outputs and the misfit are worked out again from the records, where those allow."""
    for key, fitted in old.layout.fitted.items():
        if fitted.sets_size and key not in new.fit:
            text = "its measurements give the output its entries. Give it a large sigma instead."
            raise InputError(text, ["fit", key])
    for name, text in old.derived.items():
        owners = {old.simulator_of.get(each) for each in old.layout.members[name]}
        if new.derived.get(name) != text and owners & old.needed:
            text = "later simulators of the chain have been given its values. Add a new name."
            raise InputError(text, ["derived", name])


def _in_brief(value: Any) -> Any:
    """A record of what has changed need not hold thousands of measurements."""
    if isinstance(value, dict):
        return {key: _in_brief(each) for key, each in value.items()}
    return f"{len(value)} values" if isinstance(value, list) and len(value) > 3 else value


def keeping_noise(stored: Study, study: Study) -> Study:
    """The study, in which a simulator that the run has found noisy stays so unless it says."""
    old, new = (each.problem.layout.declared["simulators"] for each in (stored, study))
    names = [name for name in old.keys() & new if old[name].noisy and new[name].noisy is None]
    return _with_noisy(study, names) if names else study


def _with_noisy(study: Study, names: Collection[str]) -> Study:
    simulators = {
        name: simulator.model_copy(update={"noisy": True}) if name in names else simulator
        for name, simulator in study.problem.layout.declared["simulators"].items()
    }
    return study.replace(problem=study.problem.replace(simulators=simulators))


def declare_noisy(journal: Journal, study: Study, names: Collection[str]) -> Study:
    """Give these simulators `noisy = true` in a journal's study, and return this one with it."""
    if table := journal.get("study"):
        for name in names:
            table["simulators"][name]["noisy"] = True
        journal.put("study", table)
    record(journal, [(("simulators", name, "noisy"), None, True) for name in names])
    return _with_noisy(study, names)


def drop_stranded_starts(table: dict[str, Any], stored: dict[str, Any]) -> None:
    """Where a variable's range has changed and its start has not, the run has better points."""
    for name, old in stored["variables"].items():
        new = table["variables"].get(name) if isinstance(table["variables"], dict) else None
        if isinstance(new, dict) and new != old and new.get("start") == old.get("start"):
            new.pop("start", None)


def _fields(model: schema.Model) -> dict[str, Any]:
    declared = getattr(getattr(model, "layout", None), "declared", {})
    return {name: declared.get(name, getattr(model, name)) for name in type(model).model_fields}


def _differences(old: Any, new: Any, key: tuple[str, ...]) -> Iterator[Change]:
    if isinstance(old, schema.Model) and type(old) is type(new):
        old, new = _fields(old), _fields(new)
    if isinstance(old, dict) and isinstance(new, dict):
        if list(old) != list(new) and key[-1] not in _STEERING and "fit" not in key[:2]:
            yield key, list(old), list(new)
            return
        for name in old | new:
            yield from _differences(old.get(name), new.get(name), (*key, name))
    elif isinstance(old, schema.Model) and isinstance(new, schema.Model):
        yield key, type(old).__name__.lower(), type(new).__name__.lower()
    elif old != new:
        yield key, schema.plain(old), schema.plain(new)


def record(journal: Journal, changes: list[Change]) -> None:
    """Keep what has changed and when. After steering, every method's state begins anew."""
    when = {"time": time.time(), "after": journal.last_evaluation()}
    entries = [{"key": ".".join(key), "old": old, "new": new, **when} for key, old, new in changes]
    journal.put("changes", journal.get("changes", []) + entries)
    is_steered = any(key[0] in (*_STEERING, "objective", "variables") for key, _, _ in changes)
    if is_steered or any(
        key[0] == "simulators" and key[2:] == ("noisy",) and new for key, _, new in changes
    ):
        forget_searches(journal)
        journal.put("conclusions", {})


def record_version(journal: Journal, simulator: str, files: list[str], after: int) -> None:
    """Keep that a simulator has a new version after this evaluation, and what differs in it."""
    changes, key = journal.get("changes", []), f"simulators.{simulator}.version"
    old = 1 + sum(change["key"] == key for change in changes)
    entry = {"key": key, "old": old, "new": old + 1, "time": time.time(), "after": after}
    journal.put("changes", [*changes, entry | {"files": files}])


def forget_searches(journal: Journal) -> None:
    """Have every method and policy begin anew, from the records alone."""
    journal.put("generation", journal.get("generation", 0) + 1)
