"""Bringing a simulator's `templates` and `files` into the folder of one evaluation."""

import glob
import os
import shutil
import stat
from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from mfray.errors import SimulatorFailure, nearest
from mfray.problem.placeholders import fill
from mfray.simulators.jobs import Entry
from mfray.tables.text import decoded

MAX_FILES = 100_000
MAX_TEMPLATE_BYTES = 256 * 2**20


@dataclass(frozen=True)
class Template:
    """A file with placeholders, whose other bytes are written back as they are."""

    path: Path
    text: str
    encoding: str

    @classmethod
    def read(cls, path: Path) -> "Template":
        """The template in a file."""
        if path.stat().st_size > MAX_TEMPLATE_BYTES:
            raise SimulatorFailure(
                f"{path.name} is larger than {MAX_TEMPLATE_BYTES // 2**20} MB, the limit for a "
                "template. Move the part without placeholders to a file under files"
            )
        return cls.of(path, path.read_bytes())

    @classmethod
    def of(cls, path: Path, content: bytes) -> "Template":
        """The template with these bytes, which its text must give back."""
        template = cls(path, *decoded(content))
        if template.encoded(template.text) != content:
            raise SimulatorFailure(
                f"{path.name} begins as {template.encoding.upper()}, but is damaged or cut short. "
                "Save it again, as UTF-8"
            )
        return template

    def filled(self, values: Mapping[str, object]) -> bytes:
        """The file's bytes, with `values` for its placeholders."""
        return self.encoded(fill(self.text, values))

    def encoded(self, text: str) -> bytes:
        """The text in this template's encoding."""
        try:
            return text.encode(self.encoding, "surrogateescape")
        except UnicodeEncodeError as error:
            raise SimulatorFailure(
                f"{self.path.name} is not UTF-8, and cannot hold the character "
                f"{error.object[error.start]!r}. Save it as UTF-8"
            ) from None


def listed(entries: tuple[Entry, ...], here: str) -> dict[str, Path]:
    """Each file and folder that the entries bring, by its place in the evaluation's folder."""
    places: dict[str, Path] = {}
    for entry in entries:
        for top, source in _matches(entry, here):
            for place, path in _walk(top, source, ()):
                earlier = places.setdefault(place, path)
                if earlier != path and not (earlier.is_dir() and path.is_dir()):
                    raise SimulatorFailure(f"{earlier} and {path} would both become {place}")
                if len(places) > MAX_FILES:
                    raise SimulatorFailure(
                        f"{entry.source} brings more than {MAX_FILES:,} files, the limit. "
                        "Let the simulator read them in place, under {here}"
                    )
    return places


def _matches(entry: Entry, here: str) -> Iterator[tuple[str, Path]]:
    is_pattern = not os.path.exists(os.path.join(here, entry.source))
    names = [entry.source]
    if is_pattern:
        found = sorted(glob.glob(entry.source, root_dir=here, recursive=True))
        names = [n for n in found if os.path.exists(Path(here, n)) and not _is_in_run(here, n)]
    if not names:
        path = Path(here, entry.source)
        match = nearest(path.name, glob.glob("*", root_dir=path.parent))
        hint = f". Did you mean {os.path.join(os.path.dirname(entry.source), match or '')}?"
        raise SimulatorFailure(f"there is no {entry.source} in {here}{hint if match else ''}")
    if not is_pattern and not any(_walk("", Path(here, entry.source), ())):
        text = f"{entry.source} is a run folder or a special file, and is not copied"
        raise SimulatorFailure(text)
    for name in names:
        place, base = os.path.normpath(name), os.path.basename(os.path.abspath(Path(here, name)))
        if entry.target is None:
            is_outside = os.path.isabs(place) or place.split(os.sep)[0] == os.pardir
            place = base if is_outside else place
        elif is_pattern or os.path.basename(entry.target) in ("", os.curdir):
            place = os.path.join(entry.target, base)
        else:
            place = entry.target
        yield os.path.normpath(place), Path(here, name)


def _is_run(path: Path) -> bool:
    """Runs lie beside the study and keep evaluations' folders, which "*" must not bring again."""
    return os.path.isfile(path / "journal.sqlite")


def _is_in_run(here: str, name: str) -> bool:
    return any(_is_run(Path(here, parent)) for parent in Path(name).parents[:-1])


def _walk(place: str, path: Path, above: tuple[Path, ...]) -> Iterator[tuple[str, Path]]:
    if path.is_file():
        yield place, path
    elif path.is_dir() and not _is_run(path) and (real := path.resolve()) not in above:
        yield place, path
        for child in sorted(path.iterdir()):
            inner = os.path.normpath(os.path.join(place, child.name))
            yield from _walk(inner, child, (*above, real))


class Deck:
    """The files that one evaluation gets. All are copies, so the originals come to no harm."""

    def __init__(self, templates: Mapping[str, Path], files: Mapping[str, Path]) -> None:
        self.sources = {**files, **templates}
        self.templates = {
            place: Template.read(path) for place, path in templates.items() if path.is_file()
        }

    def write(self, folder: Path, values: Mapping[str, object], skip: Container[object]) -> None:
        """Fill the templates and copy the files into `folder`, except to the places in `skip`."""
        for place, source in self.sources.items():
            if place in skip:
                continue
            target = folder / place
            if source.is_dir():
                target.mkdir(parents=True, exist_ok=True)
                continue
            target.parent.mkdir(parents=True, exist_ok=True)
            if place in self.templates:
                target.write_bytes(self.templates[place].filled(values))
            else:
                shutil.copy2(source, target)
            target.chmod(stat.S_IMODE(source.stat().st_mode) | stat.S_IWUSR)
