"""The simulator that BB_EXE and SURROGATE_EXE describe.

A blackbox finds its data files in the folder that it runs in. `env` enters that folder without a
shell, and can also split a fidelity into the words of a command.
"""

import os
import re
import shlex
import shutil
from pathlib import Path
from typing import Any

from mfray.errors import shown
from mfray.formats.nomad.syntax import Line

_MAX_LENGTH = 10_000
_SHELL_SYNTAX = re.compile(r"^(?:\d?[<>]|[|&;])|;$|`|\$\(")
_ENVIRONMENT = re.compile(r"\$(?:(\w+)|\{(\w+)\})", re.A)


def command_keys(programs: list[Line], folder: Path, here: Path, workdir: Path) -> dict[str, Any]:
    """The simulator's `command`, and its `fidelities` if there is a surrogate.

    `programs` are cheapest first. `folder` is the problem's, and `here` the study's.
    """
    commands = [_words(line, folder, workdir) for line in programs]
    way = os.path.relpath(workdir.resolve(), here.resolve())
    enter = ["env", "--chdir={here}" + ("" if way == "." else f"/{way}")]
    joined = [shlex.join(words).replace("\\", "\\\\") for words in commands]
    if len(commands) > 1:
        if commands[0] == commands[1]:
            raise programs[0].error("it is the same command as BB_EXE. Remove it.")
        return {"command": [*enter, "--split-string={fidelity}", "{input}"], "fidelities": joined}
    # A word that names a file beside the study becomes absolute, and env takes a=b for a variable.
    if way != "." or "=" in str(here):
        return {"command": [*enter, f"--split-string={joined[0]}", "{input}"]}
    return {"command": [*enter, *commands[0], "{input}"]}


def _words(line: Line, folder: Path, workdir: Path) -> list[str]:
    if len(line.rest) > _MAX_LENGTH:
        raise line.error(f"it is longer than {_MAX_LENGTH} characters, which is the limit.")
    given = line.words
    if len(given) == 1 and not os.path.isfile(folder / given[0]):
        try:
            given = shlex.split(given[0])
        except ValueError as error:
            raise line.error(f"cannot split {shown(given[0])}: {error}.") from None
    words = [_word(line, word, folder, is_program=not at) for at, word in enumerate(given)]
    if (way := os.path.relpath(folder.resolve(), workdir.resolve())) != ".":
        words = [
            os.path.join(way, word.removeprefix("./"))
            if "/" in word and raw[0] != "$" and os.path.exists(folder / word)
            else word
            for raw, word in zip(given, words, strict=True)
        ]
    if not any(words):
        raise line.refuse("a program")
    return list(filter(None, words))


def _word(line: Line, given: str, folder: Path, *, is_program: bool) -> str:
    """Without a leading $, a word names a file in the problem's folder."""
    word = given.removeprefix("$")
    if _SHELL_SYNTAX.search(word) or word in ("(", ")"):
        remedy = "Put the steps in a script and name that."
        raise line.error(f"found {shown(given)}, but a command runs without a shell. {remedy}")
    head = re.match(r"\$([A-Z][A-Z0-9_]*)/", given)
    if head and not os.path.isdir(folder / head[1]):
        word = given  # as in $PROJECT_HOME/bin/program, where the $ has to serve twice

    def expanded(match: re.Match[str]) -> str:
        if (name := match[1] or match[2]) not in os.environ:
            raise line.error(f"the environment has no variable {name}. Set it, or write the path.")
        return os.environ[name]

    if given.startswith("$"):
        return os.path.expanduser(_ENVIRONMENT.sub(expanded, word))
    is_local = os.path.isfile(folder / word) or (is_program and not shutil.which(word))
    return f"./{word}" if is_local and word and "/" not in word else word
