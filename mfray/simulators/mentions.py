"""The files that a command, a script or a deck names: modules, included decks and tables.

No language is parsed. Any word that is the name of a file counts, so some are found needlessly.
"""

import contextlib
import functools
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

_SEARCHED_BYTES = 2**18  # a larger file is data, and names no others
_MOST_FOLDERS = 50
_SYSTEM = ("/dev/", "/proc/", "/sys/", "/bin/", "/usr/bin/", "/etc/")
_WORD = re.compile(r"[\w.+/-]+")
_QUOTED = re.compile(r"[\"']([\w.+/ -]+)[\"']")
_IMPORT = re.compile(r"(?:from\s+[\w.]+\s+)?(?:__)?import(?:__|_module)?\b\s*(?:\([^)]*\)|.*)")


class Mentions:
    """One search from the study's folder, `here`.

    Once a folder has been named, names in it count too, as in `join("data", "loads.txt")`.
    """

    def __init__(self, here: Path) -> None:
        self._here = here
        self._folders: list[Path] = []
        self._stems_in = functools.cache(_stems_in)

    def in_call(self, text: str) -> Iterator[Path]:
        """In an argument or a pickled function, where any word may be a module."""
        return self._in(text, self._here, imports=text)

    def in_file(self, path: Path) -> Iterator[Path]:
        """In a file, unless it is large or no text."""
        with contextlib.suppress(OSError):
            if not os.path.isfile(path) or path.stat().st_size > _SEARCHED_BYTES:
                return
            if "\0" in (text := path.read_text("utf-8", "replace")):
                return
            is_python = path.suffix == ".py" or "python" in text.partition("\n")[0]
            # Beside an installed script lie other programs, whose names are common words.
            folder = path.parent if is_python or path.is_relative_to(self._here) else self._here
            imports = " ".join(_IMPORT.findall(text)) if is_python else ""
            yield from self._in(text, folder, imports)

    def _in(self, text: str, folder: Path, imports: str) -> Iterator[Path]:
        text = re.sub(r"(?:\$\w+|\{here\})/", " ", text.replace(f"{self._here}/", " "))
        words, modules = (
            sorted({*_WORD.findall(text), *_QUOTED.findall(text)}),
            set(_WORD.findall(imports)),
        )
        for word in words:
            if word.startswith("/") and not word.startswith(_SYSTEM) and os.path.isfile(word):
                yield Path(word)
        roots = list(dict.fromkeys([self._here, folder, *self._folders]))
        by_stem = defaultdict(list)
        for word in words:
            by_stem[_stem_of(word.strip("/"))].append(word)
        for root in roots:
            stems = by_stem.keys() & self._stems_in(root)
            possible = sorted(word for stem in stems for word in by_stem[stem])
            for word in (each.strip("/") for each in possible):
                if os.path.isfile(root / word):
                    yield root / word
                    continue
                files = files_of_module(root, word.lstrip(".")) if word in modules else []
                yield from files
                packages = [each.parent for each in files if each.name == "__init__.py"]
                for each in filter(_may_hold_inputs, [root / word, *packages]):
                    if each not in roots and len(self._folders) < _MOST_FOLDERS:
                        self._folders.append(each)
                        roots.append(each)


def files_of_module(root: Path, dotted: str) -> list[Path]:
    """The files that importing this name from a folder may run."""
    files: list[Path] = []
    for part in dotted.split(".") if dotted.replace(".", "_").isidentifier() else ():
        files += filter(os.path.isfile, [root / f"{part}.py", root / part / "__init__.py"])
        root /= part
    return files


def _stem_of(word: str) -> str:
    return os.pardir if word.startswith("../") else re.split(r"[./]", word.lstrip("./"))[0]


def _stems_in(root: Path) -> set[str]:
    """How a path from this folder can begin: like something in it, or by leading out of it."""
    with contextlib.suppress(OSError):
        return {os.pardir, *(name.partition(".")[0] for name in os.listdir(root))} - {""}
    return set()


def _may_hold_inputs(path: Path) -> bool:
    return os.path.isdir(path) and not os.path.isfile(path / "journal.sqlite")
