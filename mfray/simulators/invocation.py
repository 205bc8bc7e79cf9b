"""How a command is called: its arguments, the files that it is given, and where it answers."""

import contextlib
import os
import stat
from collections.abc import Iterator
from pathlib import Path

from mfray.errors import SimulatorFailure
from mfray.problem.placeholders import fill, formatted, placeholders_in, spelled, uses_in
from mfray.simulators import answers, dakota, mpi, restart_files
from mfray.simulators.decks import Deck, listed
from mfray.simulators.environment import has_ranks, placeholder_values
from mfray.simulators.jobs import Job, Reply, SimulatorSpec
from mfray.tables.text import ANSWER_LIMIT, MAX_ANSWER_BYTES, decoded

LOGS = ("stdout.log", "stderr.log")


@contextlib.contextmanager
def failing_to(what: str) -> Iterator[None]:
    """Turn an `OSError`, such as a full disk, into a failure of the evaluation alone."""
    try:
        yield
    except OSError as error:
        where = f" ({error.filename})" if error.filename else ""
        raise SimulatorFailure(f"cannot {what}: {error.strerror or error}{where}") from None


class Invocation:
    """One call of a command, from the study's folder as it is now, on this machine."""

    def __init__(self, spec: SimulatorSpec) -> None:
        self._spec = spec
        self._command = spec.command or ()
        with failing_to("read its templates and files"):
            self.deck = Deck(listed(spec.templates, spec.here), listed(spec.files, spec.here))
        self._in_command = placeholders_in(self._command)
        self._input, self._results = "input.txt", "results.txt"
        used = self._in_command | placeholders_in(t.text for t in self.deck.templates.values())
        if spec.dakota:
            self._input, self._results = dakota.PARAMETERS_FILE, dakota.RESULTS_FILE
            used |= {"input", "results"}
        if spec.results_file:
            self._results, used = os.path.normpath(spec.results_file), used | {"results"}
        self.input_file = self._input if "input" in used else None
        self.results_file = self._results if "results" in used else None
        self.has_hostfile = "hostfile" in used | placeholders_in(spec.env.values())

    def values(self, job: Job, folder: Path) -> dict[str, object]:
        """The value of each placeholder."""
        files = {"input": str(folder / self._input), "results": str(folder / self._results)}
        return placeholder_values(self._spec, job) | files

    def arguments(self, job: Job, folder: Path) -> list[str]:
        """The command's words, with placeholders filled and files found."""
        values = self.values(job, folder)
        arguments = [word for each in self._command for word in self._words(each, values, folder)]
        if os.sep not in arguments[0] and os.path.isfile(self.deck.sources.get(arguments[0], "")):
            arguments[0] = os.path.join(os.curdir, arguments[0])
        if self._spec.dakota:
            # Without their folder, as drivers expect when they write "../$2".
            files = {"input": self._input, "results": self._results}
            arguments += [file for name, file in files.items() if name not in self._in_command]
        return arguments

    def _words(self, argument: str, values: dict[str, object], folder: Path) -> list[str]:
        """One, unless the argument is a vector's placeholder alone."""
        if uses := uses_in(argument, values):
            (name, spec), is_alone = uses[0], argument[1:-1] == ":".join(filter(None, uses[0]))
            if is_alone and isinstance(entries := values[name], list):
                return [formatted(name, spec, entry) for entry in entries]
            return [fill(argument, values)]
        was_left = folder.is_absolute() and os.path.isfile(folder / argument)  # by one it needs
        if was_left or os.path.normpath(argument) in self.deck.sources:
            return [argument]
        beside_study = os.path.join(self._spec.here, argument)
        return [beside_study if os.path.isfile(beside_study) else argument]

    def environment(self, search_path: str, folder: Path) -> dict[str, str]:
        """The variables that Dakota sets for a driver, or none for another command."""
        if not self._spec.dakota:
            return {}
        return {
            "PATH": os.pathsep.join([str(folder), self._spec.here, search_path]),
            "DAKOTA_PARAMETERS_FILE": self._input,
            "DAKOTA_RESULTS_FILE": self._results,
        }

    def input_text(self, job: Job, folder: Path) -> str:
        """The content of the input file."""
        if self._spec.dakota:
            return dakota.parameters(self._spec, job, self.values(job, folder))
        return " ".join(map(spelled, job.x.values())) + "\n"

    def prepare(self, job: Job, folder: Path) -> set[str]:
        """Write the deck and the input file into its folder. Returns the files of its donor."""
        with failing_to("write its files"):
            # A pattern may match the results of a call by hand, which would pass for the answer.
            own = (self.input_file, self.results_file)
            for name in filter(None, (*own, *LOGS)):  # those of a simulator that it needs
                (folder / name).unlink(missing_ok=True)
            self.deck.write(folder, self.values(job, folder), skip=own)
            if self.input_file:
                text = self.input_text(job, folder)
                (folder / self.input_file).write_text(text, "utf-8", "surrogateescape")
            if self.has_hostfile or has_ranks(self._spec, job):
                (folder / mpi.HOSTFILE).write_text(mpi.hostfile_text(job))
            # A donor's files take the place of an initial guess, but never of this design's own.
            return restart_files.unpack(folder, {*self.deck.templates, *own, *LOGS, mpi.HOSTFILE})

    def answer_in(self, folder: Path, spec: SimulatorSpec) -> Reply:
        """The reply in the results file, with this spec's outputs."""
        path = folder / self._results
        with failing_to(
            f"read {self._results if spec.dakota or spec.results_file else '{results}'}"
        ):
            if not stat.S_ISREG((status := path.stat()).st_mode):  # a pipe would never open
                raise OSError("it is no plain file")
            skipped = max(status.st_size - MAX_ANSWER_BYTES, 0)
            if skipped and spec.dakota:
                raise OSError(f"it is larger than {ANSWER_LIMIT}, the limit for an answer")
            with path.open("rb") as file:
                file.seek(skipped)
                content = file.read(MAX_ANSWER_BYTES)
        if spec.dakota:
            return dakota.results(decoded(content)[0], spec)
        return answers.from_bytes(content, spec, is_cut=skipped > 0)
