"""A run folder's result, which can be read while the run goes on."""

import json
from dataclasses import fields, replace

from mfray.engine.history import History, replay
from mfray.engine.metadata import RunMetadata
from mfray.errors import STOPPED
from mfray.queues.book import listing
from mfray.results.from_records import summarise
from mfray.results.result import Result
from mfray.storage import drafts
from mfray.storage.folder import RunFolder
from mfray.study.stored_study import load

_QUICK_TO_READ = 5000  # evaluations
RUNNING = ("running", "The run is going on.")


def save_result(folder: RunFolder, result: Result) -> None:
    """Write result.json, which appears whole or not at all."""
    drafts.write_text(folder.result_path, json.dumps(result.as_json(), indent=2) + "\n")


def read_result(folder: RunFolder, *, abandoned: bool = False) -> Result:
    """A run's result. With `abandoned`, the caller holds the run, and no solver works on it."""
    result = _from_journal(folder, abandoned)
    return replace(result, jobs=jobs) if (jobs := listing(folder.jobs_path)) else result


def read_history(folder: RunFolder) -> History:
    """A run's points and readings."""
    with folder.reading() as journal:
        return replay(journal, load(folder, journal).problem)


def _from_journal(folder: RunFolder, abandoned: bool) -> Result:
    live = folder.is_live and not abandoned
    with folder.reading() as journal:
        stored, ending = journal.get("result"), journal.get("ending")
        # The stored result saves reading every record. An older release's may lack fields.
        is_current = stored is not None and stored.keys() == {f.name for f in fields(Result)}
        if is_current and (ending is None) == live:
            return Result(**stored | {"run": folder.name})
        if is_current and ending is None and stored["evaluations"] > _QUICK_TO_READ:
            message = f"{STOPPED} These figures may lack its last second."
            return Result(**stored | {"run": folder.name, "status": "stopped", "message": message})
        study = load(folder, journal)
        history = replay(journal, study.problem)
        for reading in [] if live else journal.unfinished():
            history.add_reading(reading)
        state = RUNNING if live else ending or ("stopped", STOPPED)
        seconds = journal.get("seconds", 0.0)
        return summarise(study, history, RunMetadata(journal), state, seconds, folder.name)
