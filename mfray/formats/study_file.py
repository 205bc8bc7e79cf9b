"""Reading a study from TOML or from NOMAD parameters, and changing its keys with `--set`."""

import contextlib
import copy
import os
import re
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mfray.errors import InputError, InputNote, nearest, shown
from mfray.formats.nomad.parameters import NomadParameters
from mfray.formats.nomad.syntax import is_nomad
from mfray.formats.saved_text import read_text
from mfray.formats.toml_text import MAX_DEPTH, parse_toml
from mfray.study.study import SELECTORS, Study


def load_study(path: str | os.PathLike[str], *, callers_folder: bool = False) -> Study:
    """Read and check a study file, or a NOMAD parameter file.

    With `callers_folder`, the latter's blackbox runs in the current folder, as under NOMAD.
    Raises a `ValueError` that names the file and the key or line. Warns of what it ignores.
    """
    return read_study(Path(path), [], callers_folder)


def read_study(path: Path, settings: Iterable[str], callers_folder: bool = False) -> Study:
    """The study in a file of either kind, with each `KEY=VALUE` of `settings` applied."""
    try:
        here, text = path.absolute().parent, _text_of(path)
        if not text.strip():
            raise InputError("it is empty. mfray init writes a study to start from.")
        try:
            table = parse_toml(text)
        except InputError:
            if not is_nomad(text):
                raise
        else:
            if callers_folder:
                raise InputError("--callers-folder is for NOMAD parameter files. Use files here.")
            return Study.from_table(with_settings({"name": path.stem} | table, settings), here)
        return Study.from_table(_from_nomad(path, text, settings, here, callers_folder), here)
    except InputError as error:
        raise error.in_source(str(path)) from None


def translate_nomad(path: Path, here: Path, callers_folder: bool) -> dict[str, Any]:
    """The checked tables of the study that equals a NOMAD parameter file, to be kept in `here`."""
    try:
        if not is_nomad(text := _text_of(path)):
            raise InputError("this is no NOMAD parameter file, with lines such as DIMENSION 5.")
        table = _from_nomad(path, text, [], here, callers_folder)
        Study.from_table(table, here)
        return table
    except InputError as error:
        raise error.in_source(str(path)) from None


def _from_nomad(
    path: Path, text: str, settings: Iterable[str], here: Path, callers_folder: bool
) -> dict[str, Any]:
    folder = path.absolute().parent
    parameters = NomadParameters(text, folder, here, Path.cwd() if callers_folder else folder)
    if not callers_folder and (hint := _folder_hint(folder)):
        parameters.remarks.append(hint)
    table = with_settings({"name": path.stem} | parameters.table, settings)
    table = parameters.with_default_budget(table)
    if parameters.remarks:
        warnings.warn(InputNote(f"{path}: {' '.join(parameters.remarks)}"), stacklevel=4)
    return table


def failure_hint(path: Path, callers_folder: bool) -> str:
    """What to try if the simulator of this study, which has been read, fails everywhere."""
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(InputError):
        if not callers_folder and is_nomad(_text_of(path)):
            return _folder_hint(path.absolute().parent)
    return ""


def _folder_hint(folder: Path) -> str:
    if folder.samefile(os.curdir):
        return ""
    return (
        "The blackbox runs in the parameter file's folder. If it needs files of the current one, "
        "where NOMAD would run it, give --callers-folder."
    )


def _text_of(path: Path) -> str:
    try:
        return read_text(path)
    except IsADirectoryError:
        hint = "To go on with this run, use mfray resume." if any(path.glob("journal.*")) else ""
        raise InputError(f"this is a folder, expected a study file. {hint}".strip()) from None
    except OSError as error:
        beside = (each.name for kind in ("*.toml", "*.txt") for each in path.parent.glob(kind))
        match = nearest(path.name, beside) if isinstance(error, FileNotFoundError) else None
        hint = f" Did you mean {match}?" if match and match != path.name else ""
        raise InputError(f"cannot read it: {error.strerror}.{hint}") from None


def with_settings(table: dict[str, Any], settings: Iterable[str]) -> dict[str, Any]:
    """A copy of the table with each `KEY=VALUE` applied."""
    table = copy.deepcopy(table)
    changes = [_parse_setting(setting) for setting in settings]
    for key, value in changes:
        # The options in the file belong to the method or policy in the file.
        if len(key) == 2 and key[0] in SELECTORS and key[1] == SELECTORS[key[0]][0]:
            old = table.get(key[0])
            if not isinstance(old, dict) or old.get(key[1], SELECTORS[key[0]][2]) != value:
                table[key[0]] = {}
        if key in (["objective", "minimize"], ["objective", "maximize"]):  # it replaces both
            old = table["objective"] if isinstance(table.get("objective"), dict) else {}
            table["objective"] = {k: v for k, v in old.items() if k not in ("minimize", "maximize")}
    for key, value in changes:
        inner = table
        for depth, part in enumerate(key[:-1], 1):
            inner = inner.setdefault(part, {})
            if not isinstance(inner, dict):
                text = f"found {shown(inner)}, which --set cannot put keys in."
                raise InputError(text, key[:depth])
        inner[key[-1]] = value
        if value == {} and len(key) == 2 and key[0] == "constraints":
            del inner[key[-1]]
    return table


def _parse_setting(setting: str) -> tuple[list[str], Any]:
    match = re.fullmatch(r"""((?:[^="']|"[^"]*"|'[^']*')+)=(.*)""", setting, re.DOTALL)
    parts = re.findall(r""""([^"]*)"|'([^']*)'|([^."']+)""", match[1].strip()) if match else []
    if not match or not 0 < len(parts) <= MAX_DEPTH:
        raise InputError(f"found --set {setting:.200}, expected KEY=VALUE, as in budget.cost=300.")
    try:
        value = parse_toml(f"value = {match[2]}")["value"]
    except InputError:
        value = match[2].strip()  # a string needs no quotes
    return ["".join(part) for part in parts], value
