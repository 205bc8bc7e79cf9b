"""What a run writes down beside its records: warnings, conclusions, state and a warm start."""

from typing import Any

from mfray.records import PriorPoint, Stage
from mfray.storage.journal import Journal


class State:
    """What a method or a policy keeps for a resume: one JSON value, and a log that only grows."""

    def __init__(self, journal: Journal, owner: str) -> None:
        self._journal = journal
        generation = journal.get("generation")  # of the study, which steering changes
        self._key = f"state.{owner}" + f".{generation}" * bool(generation)

    def load(self) -> Any:
        """The stored value, or None."""
        return self._journal.get(self._key)

    def load_version(self, version: int) -> dict[str, Any]:
        """The stored table, or an empty one if it has another version: then start warm."""
        stored = self.load() or {}
        return stored if stored.get("version") == version else {}

    def save(self, value: Any) -> None:
        """Replace the stored value."""
        self._journal.put(self._key, value)

    def log(self) -> list[Any]:
        """The log's entries, oldest first."""
        return self._journal.entries(self._key)

    def append(self, value: Any) -> None:
        """Add an entry to the log."""
        self._journal.append(self._key, value)


class RunMetadata:
    """A run's notes, conclusions, states and prior data, written through to its journal."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self.notes: dict[str, str] = journal.get("notes", {})
        self.changes: list[dict[str, Any]] = journal.get("changes", [])
        self.is_steered = bool(journal.get("generation"))
        self.conclusions: dict[str, Any] = journal.get("conclusions", {})

    def state(self, owner: str) -> State:
        """The state that this method or policy keeps."""
        return State(self._journal, owner)

    def prior_points(self) -> list[PriorPoint]:
        """The rows of all warm starts, oldest first."""
        return [
            PriorPoint(tuple(values), stage and Stage(*stage), outputs)
            for values, stage, outputs in self._journal.entries("warm_start")
        ]

    def add_prior_point(self, prior_point: PriorPoint) -> None:
        """Store a row of a warm start."""
        self._journal.append("warm_start", prior_point)

    def note(self, topic: str, text: str) -> None:
        """Tell the user something, once per topic."""
        if topic not in self.notes:
            self.notes[topic] = text
            self._journal.put("notes", self.notes)

    def withdraw_note(self, topic: str) -> None:
        """Remove the note on this topic, if there is one."""
        if self.notes.pop(topic, None):
            self._journal.put("notes", self.notes)

    def note_lost_fit(self, error: str) -> None:
        """Warn that a search goes on without a side computation."""
        self.note("trainer", f"A fit was lost: {error.splitlines()[0]}")

    def conclude(self, topic: str, value: Any) -> None:
        """Keep a part of the result that the records alone cannot give."""
        self.conclusions[topic] = value
        self._journal.put("conclusions", self.conclusions)
