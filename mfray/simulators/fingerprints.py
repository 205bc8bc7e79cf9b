"""The files that a simulator's results depend on, and a digest of each."""

import ast
import contextlib
import glob
import hashlib
import os
import re
import shutil
import stat
import warnings
from collections.abc import Iterable, Iterator
from fnmatch import fnmatch
from pathlib import Path

from mfray.errors import SimulatorFailure
from mfray.problem.placeholders import fill
from mfray.simulators.decks import listed
from mfray.simulators.jobs import SimulatorSpec
from mfray.simulators.mentions import Mentions, files_of_module

_HASHED_BYTES = 2**26  # a larger file is known by its size and time
_TEXT_BYTES = 2**22  # in a larger file, comments are not told from the rest
_MOST_FOUND = 200
OWN_AFTER = 3  # evaluations, each of which has changed a file: then the simulator writes it
_REMARK = re.compile(rb"^[ \t]*(?:[#*!%;]|//|\$\s).*|\s(?:[#!]\s|//).*", re.MULTILINE)


class SimulatorFiles:
    """A simulator's files by their paths from the study's folder.

    Those are its templates and `files`, its program or function, its queue's setup, and each file
    that one of these names: a module that it imports, a deck that it includes, a table it opens.
    """

    def __init__(self, spec: SimulatorSpec, function: str | None) -> None:
        self._spec, self._here, self._function = spec, Path(spec.here), function
        self._digests: dict[str, tuple[tuple[int, ...], str]] = {}
        self._grown: set[str] = set()
        self.search()

    def search(self) -> None:
        """Find the files anew."""
        mentions = Mentions(self._here)
        setups = (self._here / name for name in self._spec.setups)
        self._code = self._named([*self._programs(), *self._listed("templates"), *setups])
        self._found = self._code | self._named(self._mentioned_in_call(mentions))
        unread = list(self._found.values())
        for path in unread:
            for name, other in self._named(mentions.in_file(path)).items():
                if name not in self._found and len(self._found) < len(self._code) + _MOST_FOUND:
                    self._found[name] = other
                    unread.append(other)

    @property
    def is_complete(self) -> bool:
        """Whether they say all: not so for a function that is in no file, such as a lambda."""
        return bool(self._spec.command) or any(self._programs())

    def is_code(self, name: str) -> bool:
        """Whether it is a file that the simulator would never write itself."""
        return name in self._code or name.endswith(".py")

    def digests(self) -> dict[str, str]:
        """Of each file that exists. A file is read only if it has been touched."""
        files = self._found | self._named([*self._listed("templates"), *self._listed("files")])
        digests = {name: self._digest(name, path) for name, path in files.items()}
        return {name: digest for name, digest in digests.items() if digest}

    def is_declared(self, name: str) -> bool:
        """Whether the study lists it, and has not only been found to name it."""
        return name not in self._found or name in self._code

    def is_listed(self, name: str) -> bool:
        """Whether `templates` or `files` would take it in, even if it does not exist now."""
        sources = (os.path.normpath(e.source) for e in (*self._spec.templates, *self._spec.files))
        patterns = [source.removeprefix(f"{self._here}/") for source in sources]
        return any(fnmatch(name, each) or fnmatch(name, f"{each}/*") for each in patterns)

    def has_grown(self, name: str) -> bool:
        """Whether its last change has only added to its end."""
        return name in self._grown

    def _digest(self, name: str, path: Path) -> str:
        try:
            status = path.stat()
            stamp = status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino
            if name not in self._digests or self._digests[name][0] != stamp:
                self._read(name, path, stamp, is_plain=stat.S_ISREG(status.st_mode))
        except OSError:
            return ""
        is_flag = not status.st_size and not self.is_declared(name)  # such as a lock
        return "" if is_flag else self._digests[name][1]

    def _read(self, name: str, path: Path, stamp: tuple[int, ...], *, is_plain: bool) -> None:
        size, modified = stamp[:2]
        self._grown.discard(name)
        if not is_plain or size > _HASHED_BYTES:
            self._digests[name] = stamp, f"{size} {modified}" if is_plain else ""
            return
        content = path.read_bytes()
        if earlier := self._digests.get(name):
            length, digest = earlier[0][0], earlier[1].partition("/")[0]
            if length < size and digest_of(content[:length]) == digest:
                self._grown.add(name)
        if path.suffix == ".py":
            self._digests[name] = stamp, digest_of(_as_code(content))
        elif size > _TEXT_BYTES or b"\0" in content:
            self._digests[name] = stamp, digest_of(content)
        else:
            essence = digest_of(_without_remarks(content))
            self._digests[name] = stamp, f"{digest_of(content)}/{essence}"

    def _named(self, paths: Iterable[Path]) -> dict[str, Path]:
        return {os.path.normpath(path).removeprefix(f"{self._here}/"): path for path in paths}

    def _listed(self, key: str) -> Iterator[Path]:
        with contextlib.suppress(SimulatorFailure, OSError):  # which its evaluations will report
            for path in listed(getattr(self._spec, key), self._spec.here).values():
                if "__pycache__" not in path.parts:
                    yield path

    def _programs(self) -> Iterator[Path]:
        spec = self._spec
        if spec.fmu:
            yield from (self._here / name for name in spec.fmu.files)
            return
        if spec.command:
            search_path = (spec.environment or os.environ).get("PATH")
            for program in self._filled(spec.command[0]):
                if os.path.isfile(self._here / program):
                    yield self._here / program
                elif found := shutil.which(program, path=search_path):
                    yield Path(found)
            return
        source, _, name = (self._function or "").rpartition(":")
        if source.endswith(".py"):
            yield self._here / source
        elif source != "__main__" and not name.startswith("<"):
            roots = (spec.here, *spec.import_path)
            yield from next(
                filter(None, (files_of_module(Path(root), source) for root in roots)), []
            )

    def _filled(self, text: str) -> set[str]:
        spec = self._spec
        return {fill(text, {"here": spec.here, "fidelity": each}) for each in spec.fidelities}

    def _mentioned_in_call(self, mentions: Mentions) -> Iterator[Path]:
        spec = self._spec
        if isinstance(spec.function, bytes) and not self.is_complete:
            yield from mentions.in_call(spec.function.decode("latin-1"))
        components = spec.dakota.analysis_components if spec.dakota else ()
        for argument in (*(spec.command or ()), *spec.env.values(), *components):
            for text in self._filled(argument):
                if os.path.isfile(self._here / text):
                    yield self._here / text
                yield from mentions.in_call(text)
            if pattern := argument.partition("{here}/")[2]:
                pattern = re.sub(r"\{[^{}]*\}", "*", glob.escape(pattern))
                matches = sorted(glob.glob(pattern, root_dir=self._here))[:_MOST_FOUND]
                yield from filter(os.path.isfile, (self._here / each for each in matches))


def _without_remarks(content: bytes) -> bytes:
    """A deck or script without what most formats take for comments, and without its layout."""
    return b" ".join(_REMARK.sub(b"", content).split())


def _as_code(source: bytes) -> bytes:
    """Python without its comments and layout."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.dump(ast.parse(source)).encode()
    except (SyntaxError, ValueError, RecursionError):
        return source


def digest_of(content: bytes) -> str:
    """A short text that differs for other content."""
    return hashlib.sha256(content).hexdigest()[:16]


def differ_in_remarks_alone(old: str, new: str) -> bool:
    """Whether two digests are of texts whose differences all look like comments or layout."""
    return "/" in old and old.partition("/")[2] == new.partition("/")[2]
