"""The run folder: making one, finding one, and opening its journal."""

import contextlib
import errno
import json
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Literal, Self

from mfray.errors import InputError
from mfray.storage import database, drafts
from mfray.storage.commit_log import Damaged
from mfray.storage.job_paths import refuse_job_copy
from mfray.storage.journal import Journal, JournalEditor, JournalWriter, StorageError
from mfray.storage.lease import Lease, LeaseTaken, is_held
from mfray.storage.recovery import recovered

_OWN_FILE = re.compile(r"(run|journal)\.(\w+\.)?(lease|draft|log)")
_OWN_DRAFT = re.compile(r"(run|journal|result|live)\.(\w+\.)?draft")


class RunFolder:
    """The folder of one run. `name` is the path as the user gave it, and `path` is absolute."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.name = os.fspath(path)
        self.path = Path(path).absolute()
        self.journal_path = self.path / "journal.sqlite"
        self.result_path = self.path / "result.json"
        self.live_path = self.path / "live.json"  # what the live page shows
        self.stop_path = self.path / "stop"  # a request to a live run
        self.chains_path = self.path / "chains"  # the files that simulators leave for others
        self.restarts_path = self.path / "restarts"  # the files from which other designs start
        self.evaluations_path = self.path / "evaluations"  # their kept folders, by number
        self.jobs_path = self.path / "jobs"  # a folder for each batch job that is under way

    @classmethod
    def existing(cls, path: str | os.PathLike[str]) -> Self:
        """The folder at this path, which must hold a run."""
        folder = cls(path)
        if not folder.journal_path.is_file():
            found = "it has no journal.sqlite" if folder.path.exists() else "it does not exist"
            text = f"this is no run folder: {found}. Give one that mfray run made."
            raise InputError(text, source=folder.name)
        return folder

    @classmethod
    def fresh(cls, out: str | os.PathLike[str] | None, study_name: str) -> Self:
        """An empty folder: `out`, or else the next runs/NAME-NNN."""
        refuse_job_copy(out)
        try:
            folder = cls(cls._claim_numbered(study_name) if out is None else out)
            folder.path.mkdir(parents=True, exist_ok=True)
            names = {entry.name for entry in folder.path.iterdir()}
        except OSError as error:
            text = f"cannot make a run folder here: {error.strerror}. Choose another with --out."
            raise InputError(text, source=os.fspath(out or "runs")) from None
        if folder.journal_path.name in names:
            text = "it holds a run. Go on with mfray resume, or choose another folder with --out."
            raise InputError(text, source=folder.name)
        if not all(map(_OWN_FILE.fullmatch, names)):
            raise InputError("it is not empty. Choose another with --out.", source=folder.name)
        return folder

    @staticmethod
    def _claim_numbered(study_name: str) -> Path:
        runs, stem = Path("runs"), re.sub(r"[^\w.+-]+", "_", study_name).lstrip(".")[:60] or "run"
        runs.mkdir(exist_ok=True)
        matches = (re.fullmatch(rf"{re.escape(stem)}-(\d+)", each.name) for each in runs.iterdir())
        number = max((int(match[1]) for match in matches if match), default=0)
        while True:
            number += 1
            path = runs / f"{stem}-{number:03d}"
            with contextlib.suppress(FileExistsError):
                path.mkdir()
                return path

    def discard(self) -> None:
        """Remove a run that was refused before its first evaluation."""
        for path in self.path.iterdir():
            if _OWN_FILE.fullmatch(path.name) or path == self.journal_path:
                path.unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            self.path.rmdir()

    @contextlib.contextmanager
    def _leased(self, role: str, patience: float) -> Iterator[Lease]:
        with contextlib.ExitStack() as stack:
            try:
                lease = stack.enter_context(Lease(self.path, role, patience))
            except LeaseTaken as holder:
                raise self.taken(str(holder)) from None
            except OSError as error:
                is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
                remedy = "Make room, and try again" if is_full else "Give another folder with --out"
                text = f"cannot write here: {error.strerror}. {remedy}."
                raise InputError(text, source=self.name) from None
            yield lease

    def taken(self, holder: str = "another process") -> InputError:
        """The error for a run that is live."""
        which = f" ({holder})" * (holder != "another process")
        text = f"another process is running it{which}. Stop that one first, or see mfray status."
        return InputError(text, source=self.name)

    def live(self) -> contextlib.AbstractContextManager[Lease]:
        """The lease that the process that the user started holds, for as long as the run goes."""
        return self._leased("run", patience=0.3)

    @contextlib.contextmanager
    def held_alone(self) -> Iterator[None]:
        """Both leases, so that neither a launch nor the solver of a killed one is at work."""
        with self.live(), self._leased("journal", patience=60):
            yield

    def ask_to_stop(self, how: Literal["now", "finish", "detach"]) -> None:
        """Leave a request for the live run. Raises `OSError`."""
        self.stop_path.write_text(how)

    @contextlib.contextmanager
    def reading(self, *, recovers: bool = False) -> Iterator[Journal]:
        """A copy of the journal. Nothing in the folder is written, or locked.

        If it is damaged, `recovers` gives what can be read of it. Else that goes to a new folder.
        """
        with self._reporting_damage():
            try:
                journal: Journal | None = Journal(database.load(self.journal_path))
            except OSError as error:
                text = f"cannot open the journal: {error.strerror or error}."
                raise InputError(text, source=self.name) from None
            except Damaged:
                if not (journal := recovered(self.journal_path) if recovers else None):
                    raise
            assert journal is not None
            with journal:
                yield journal

    def writing(self) -> contextlib.AbstractContextManager[Journal]:
        """The journal, open to its one writer."""
        return self._held(JournalWriter)

    def editing(self) -> contextlib.AbstractContextManager[Journal]:
        """As `writing`, but nothing is written before `flush_to_disk`, and then all at once."""
        return self._held(JournalEditor)

    @contextlib.contextmanager
    def _held(self, opened: Callable[[Path, Lease], Journal]) -> Iterator[Journal]:
        # The solver of a killed run may outlive it by a few seconds.
        with self._leased("journal", patience=60) as lease:
            self._remove_drafts()
            with self._reporting_damage():
                journal = opened(self.journal_path, lease)
            with journal:
                yield journal

    def _remove_drafts(self) -> None:
        """Those that kills have left. They go first, since they may be what fills the disk."""
        left = [each for each in self.path.glob("*.draft") if _OWN_DRAFT.fullmatch(each.name)]
        for folder in (self.chains_path, self.restarts_path, self.evaluations_path):
            left += folder.glob("*.draft")
        for draft in left:
            drafts.remove(draft)
        drafts.remove_dead_reports(self.path)

    @contextlib.contextmanager
    def _reporting_damage(self) -> Iterator[None]:
        try:
            yield
        except Damaged as damage:
            cause = str(damage)
        except json.JSONDecodeError:
            cause = "some of its records are garbled"
        else:
            return
        text = f"the journal is damaged: {cause}. {self._recover()}"
        raise InputError(text, source=self.name) from None

    def _recover(self) -> str:
        """Save what can be read into a folder beside this one, and say what came of it."""
        name = os.path.normpath(self.name)
        name = str(self.path.resolve()) if os.path.basename(name) in (".", "..") else name
        copy = RunFolder(f"{name}-recovered")
        if (journal := recovered(self.journal_path)) is None:
            rest = " Its answer is still in result.json." * self.result_path.is_file()
            return f"Its study is lost, and so nothing of it can be saved.{rest}"
        try:
            with journal:
                if not copy.journal_path.exists():
                    journal.copy_to(RunFolder.fresh(copy.name, "").journal_path)
        except (InputError, OSError, StorageError):
            return "mfray resume with --out saves what can be read into a new folder."
        return f"What could be read is saved in {copy.name}, and mfray resume goes on with that."

    @property
    def is_live(self) -> bool:
        return is_held(self.path, "run")
