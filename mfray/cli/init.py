"""mfray init"""

import argparse
import re
import shlex
from importlib import resources
from pathlib import Path
from typing import Any, TextIO

import tomli_w

from mfray.cli import flags
from mfray.cli.reply import Reply
from mfray.errors import InputError
from mfray.formats.study_file import translate_nomad

_FROM_NOMAD = """\
# Translated from NOMAD parameters. The variables and outputs may be renamed; keep their order.
# The blackbox runs in the folder that env --chdir names. If it can run beside itself there,
# raise max_workers, or remove it to use every CPU.
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of mfray init."""
    parser.add_argument("parameters", metavar="PARAMS", nargs="?", help="a NOMAD parameter file")
    parser.add_argument("--out", metavar="FILE", help="the study file to write")
    flags.add_callers_folder(parser)


def init(options: argparse.Namespace) -> Reply:
    """Write a starter study, or the translation of a NOMAD parameter file."""
    if options.parameters is None:
        study = Path(options.out or "study.toml")
        files = _starter(study)
    else:
        parameters = Path(options.parameters)
        study = Path(options.out or parameters.parent / f"{parameters.stem}.toml")
        table = translate_nomad(parameters, study.absolute().parent, options.callers_folder)
        files = {study: _FROM_NOMAD + _as_toml(table)}
    _write_new(files)
    names = [str(path) for path in files]

    def show(file: TextIO) -> None:
        print(f"Wrote {' and '.join(names)}. Next:", file=file)
        for command in ("check", "run"):
            print(f"  mfray {command} {shlex.quote(str(study))}", file=file)

    return Reply(lambda: {"study": str(study), "files": names}, show)


def _starter(study: Path) -> dict[Path, str]:
    simulator = study.parent / (re.sub(r"\W", "_", study.stem) + "_simulator.py")
    package = resources.files("mfray.cli")
    text = (package / "starter.toml").read_text("utf-8")
    code = (package / "starter_simulator.py").read_text("utf-8")
    return {study: text.replace("starter_simulator.py", simulator.name), simulator: code}


def _write_new(files: dict[Path, str]) -> None:
    """Write all the files or none, and none over an existing file."""
    written: list[Path] = []
    for path, text in files.items():
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("x", encoding="utf-8", errors="replace") as file:
                written.append(path)
                file.write(text)
        except OSError as error:
            for each in written:
                each.unlink()
            exists = isinstance(error, FileExistsError) and error.filename == str(path)
            cause = "it exists already" if exists else f"cannot write it: {error.strerror}"
            message = f"{cause}. Choose another name with --out."
            raise InputError(message, source=str(path)) from None


def _as_toml(table: dict[str, Any]) -> str:
    """The table as people write a study: a variable or a constraint on each line."""
    sections = {"": {key: value for key, value in table.items() if not isinstance(value, dict)}}
    for key, value in table.items():
        if key == "simulators":
            sections |= {f"\n[{key}.{name}]\n": keys for name, keys in value.items()}
        elif isinstance(value, dict) and value:
            sections[f"\n[{key}]\n"] = value
    return "".join(
        header + "".join(f"{key} = {_inline(value)}\n" for key, value in keys.items())
        for header, keys in sections.items()
    )


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_inline(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_inline, value)) + "]"
    return tomli_w.dumps({"value": value}).removeprefix("value = ").strip()
