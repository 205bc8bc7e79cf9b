"""Noticing that a simulator's files or settings have changed, at a resume or in a live run."""

import json
from collections import Counter
from typing import Any

from mfray.problem.simulator import Simulator
from mfray.simulators.fingerprints import SimulatorFiles, digest_of
from mfray.simulators.jobs import SimulatorSpec
from mfray.study.steering import DEFINING_KEYS

_OWN_AFTER = 3  # a data file that changes in so many evaluations is the simulator's own log
_SETTINGS, _FUNCTION = "its settings", "its function"


class Version:
    """The digests of one simulator as its readings know it, and what has changed since.

    A simulator may write files beside the study itself. So a change of a file that is no code
    counts only when a whole evaluation has passed without another.
    """

    def __init__(self, spec: SimulatorSpec, simulator: Simulator, stored: dict[str, Any]) -> None:
        function = simulator.function if isinstance(simulator.function, str) else None
        self._files = SimulatorFiles(spec, function)
        settings = {k: v for k, v in simulator.as_table().items() if k in DEFINING_KEYS}
        self._fixed = {_SETTINGS: digest_of(json.dumps(settings, sort_keys=True).encode())}
        if isinstance(spec.function, bytes):
            self._fixed[_FUNCTION] = digest_of(spec.function)
        self._own: set[str] = set(stored.get("own", []))
        self._latest = self._digests()
        self._known: dict[str, str] = stored.get("digests", self._latest)
        if not (_FUNCTION in self._known and _FUNCTION in self._latest):  # then its file tells
            self._known = {k: v for k, v in self._known.items() if k != _FUNCTION}
            self._known |= {k: v for k, v in self._fixed.items() if k == _FUNCTION}
        self.is_certain = bool(stored) and self._files.is_complete
        self._changes: Counter[str] = Counter()
        self._evaluations = 0
        self.is_unchanged = True  # as of the last look

    @property
    def is_new(self) -> bool:
        """Whether too few evaluations have been watched to know the simulator's own files."""
        return self._evaluations < _OWN_AFTER

    def as_json(self) -> dict[str, Any]:
        """What the constructor takes as `stored`."""
        return {"digests": self._known, "own": sorted(self._own)}

    def _digests(self) -> dict[str, str]:
        digests = self._files.digests() | self._fixed
        return {name: digest for name, digest in digests.items() if name not in self._own}

    def edits_at_rest(self) -> list[str]:
        """All that has changed, while nothing has run."""
        return _differing(self._known, self._latest)

    def edits_of_code(self) -> list[str]:
        """The changes, if code or a template is among them."""
        changed = _differing(self._known, self._digests())
        self.is_unchanged = not changed
        return changed if any(map(self._files.is_code, changed)) else []

    def edits_after_evaluation(self) -> list[str]:
        """The changes that count, when an evaluation has begun and ended since the last call."""
        self._evaluations += 1
        if self._evaluations == _OWN_AFTER:
            self._adopt_new_files()
        before, self._latest = self._latest, self._digests()
        restless = {n for n in _differing(before, self._latest) if not self._files.is_code(n)}
        self._changes.update(restless)
        self._disown({name for name in restless if self._changes[name] >= _OWN_AFTER})
        changed = _differing(self._known, self._latest)
        self.is_unchanged = not changed
        return [name for name in changed if name not in restless]

    def edits_at_end(self) -> list[str]:
        """The changes, but for files that have changed in every evaluation."""
        self._adopt_new_files()
        self._latest = self._digests()
        for name, count in self._changes.items():
            if count >= self._evaluations and name in self._latest:
                self._known[name] = self._latest[name]
        return _differing(self._known, self._latest)

    def _adopt_new_files(self) -> None:
        """A file that it names and that has appeared while it ran is one that it writes."""
        before = self._files.digests()
        if not self.edits_of_code():
            self._files.search()
            self._disown({n for n in self._files.digests().keys() - before if n not in self._known})

    def _disown(self, names: set[str]) -> None:
        self._own |= names
        for name in names:
            self._known.pop(name, None)
            self._latest.pop(name, None)

    def accept(self) -> None:
        """Take the files as they are now for the known version."""
        self._files.search()
        self._known, self._latest = self._digests(), self._digests()

    def forgive(self) -> None:
        """After a check: a file that even that has left alone is not the simulator's own."""
        changed = _differing(self._known, self._digests())
        self._changes = Counter({name: self._changes[name] for name in changed})


def _differing(old: dict[str, str], new: dict[str, str]) -> list[str]:
    return sorted(name for name in old.keys() | new.keys() if old.get(name) != new.get(name))
