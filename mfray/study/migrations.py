"""From a study as an earlier release stored it to today's tables, with the same meaning.

Records are never migrated, so every output keeps its name.
"""

from collections import Counter
from collections.abc import Collection
from typing import Any

from mfray.errors import InputError
from mfray.problem.output_names import as_one_output, name_and_size
from mfray.storage.journal import Journal

_VERSION = 3  # of the stored tables. Versions 1 and 2 did not say theirs.


def with_version(table: dict[str, Any]) -> dict[str, Any]:
    """A study's tables as they are stored."""
    return {"version": _VERSION, **table}


def current_table(journal: Journal) -> dict[str, Any]:
    """The tables of a journal's study, as a study file of today would have them."""
    table: dict[str, Any] = journal.get("study")
    version = table.pop("version", 2 if journal.get("vectors") else 1)
    if version > _VERSION:
        raise InputError("a newer release of mfray has stored this run's study. Upgrade mfray.")
    if version < 3:
        _quote_labels(table, has_vectors=version == 2)
    return table


def _quote_labels(table: dict[str, Any], *, has_vectors: bool) -> None:
    """In version 1, u[17] was a plain name. In version 2 it was a vector where it could be one."""
    named = set(table.get("constraints", ()))
    for goal in ("minimize", "maximize"):
        names = table.get("objective", {}).get(goal, [])
        named.update([names] if isinstance(names, str) else names)
    for simulator in table["simulators"].values():
        given = simulator.get("outputs") or list(simulator.get("read", ()))
        may_have_vectors = simulator.pop("vectors", True) and has_vectors
        vectors = _vectors_of_version_2(given, named) if may_have_vectors else set()
        outputs = [each if each in vectors else as_one_output(each) for each in given]
        if outputs != given:
            simulator["outputs"] = outputs


def _vectors_of_version_2(outputs: list[str], named: Collection[str]) -> set[str]:
    """All but u[0], one that is named, one beside another u, and u[1] unless u is named."""
    declared = {each: name_and_size(each) for each in outputs if each not in named}
    counts = Counter(name_and_size(each)[0] for each in outputs)
    return {
        each
        for each, (name, size) in declared.items()
        if size and counts[name] == 1 and (size > 1 or name in named)
    }
