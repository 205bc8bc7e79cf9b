"""Noticing that a simulator's files or settings have changed, at a resume or in a live run."""

import json
import re
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any

from mfray.problem.simulator import Simulator
from mfray.simulators.fingerprints import (
    OWN_AFTER,
    SimulatorFiles,
    differ_in_remarks_alone,
    digest_of,
)
from mfray.simulators.jobs import SimulatorSpec
from mfray.study.steering import DEFINING_KEYS

Edits = dict[str, list[str]]  # by simulator, what has changed
_LOG = re.compile(r"\.(?:log|out|err)$|(?<![a-z])logs?(?![a-z])", re.IGNORECASE)
_SETTINGS, _FUNCTION = "its settings", "its function"


class _Version:
    """One simulator's digests: `known` to its readings, and `latest` after its last evaluation."""

    def __init__(
        self, spec: SimulatorSpec, simulator: Simulator, stored: dict[str, str] | None
    ) -> None:
        function = simulator.function if isinstance(simulator.function, str) else None
        self.files = SimulatorFiles(spec, function)
        settings = {k: v for k, v in simulator.as_table().items() if k in DEFINING_KEYS}
        self._fixed = {_SETTINGS: digest_of(json.dumps(settings, sort_keys=True).encode())}
        if isinstance(spec.function, bytes):
            self._fixed[_FUNCTION] = digest_of(spec.function)
        self.latest = self.digests()
        self.known = dict(self.latest if stored is None else stored)
        if _FUNCTION not in self.known.keys() & self.latest:  # one launch has loaded it from a file
            self.known.pop(_FUNCTION, None)
            self.known |= {name: self.latest[name] for name in self.latest.keys() & {_FUNCTION}}
        self.evaluations = 0
        self.changes: Counter[str] = Counter()  # in how many evaluations each data file has changed
        self.logs: set[str] = set()  # the data files that each evaluation so far has appended to
        self.harmless: set[str] = set()  # those that have grown before, and changed no result

    def digests(self) -> dict[str, str]:
        """As the files are now."""
        return self.files.digests() | self._fixed


class Versions:
    """The simulators' versions, by their declared names.

    A simulator may write files beside the study itself, such as a log. So a change of a file that
    is no code counts only when a whole evaluation has passed without another.
    """

    def __init__(
        self,
        specs: Mapping[str, SimulatorSpec],
        simulators: Mapping[str, Simulator],
        stored: dict[str, Any],
    ) -> None:
        digests = stored.get("digests", {})
        self._versions = {
            name: _Version(spec, simulators[name], digests.get(name))
            for name, spec in {spec.name: spec for spec in specs.values()}.items()
        }
        self._own: set[str] = set(stored.get("own", []))  # the files that simulators write
        if stored.get("is_live"):  # a kill has come before the last look
            for version in self._versions.values():
                new = version.latest.keys() - version.known.keys()
                if not any(map(version.files.is_code, _differing(version.known, version.latest))):
                    self._own |= {name for name in new if not version.files.is_declared(name)}
        self._is_live = True
        self.unwatched = [  # whose digests cannot show that nothing has changed
            name
            for name, version in self._versions.items()
            if name not in digests or not version.files.is_complete
        ]
        self.is_unchanged = True  # as of the last look

    def as_json(self) -> dict[str, Any]:
        """What the constructor takes as `stored`."""
        digests = {name: dict(version.known) for name, version in self._versions.items()}
        return {"digests": digests, "own": sorted(self._ignored), "is_live": self._is_live}

    @property
    def _ignored(self) -> set[str]:
        return self._own.union(*(version.logs for version in self._versions.values()))

    def _changed(self, version: _Version, now: dict[str, str]) -> list[str]:
        return sorted(_differing(version.known, now) - self._ignored)

    def is_new(self, name: str) -> bool:
        """Whether too few of its evaluations have been watched to know its own files."""
        return name in self._versions and self._versions[name].evaluations < OWN_AFTER

    def edits_at_rest(self) -> Edits:
        """All that has changed since the last launch."""
        return {name: self._changed(each, each.latest) for name, each in self._versions.items()}

    def edits_beside_jobs(self) -> Edits:
        """As `edits_at_rest`, where batch jobs have gone on, and may have written files.

        Changes to files that are only named somewhere are judged later, as in a live run.
        """
        edits = {}
        for name, version in self._versions.items():
            files, changed = version.files, self._changed(version, version.latest)
            if any(files.is_declared(each) or files.is_code(each) for each in changed):
                edits[name] = changed
            else:
                self._own |= {f for f in changed if f not in version.known or _LOG.search(f)}
        return edits

    def edits(self, evaluated: Collection[str]) -> Edits:
        """Those that count by now. Each of `evaluated` has run whole since it was last named."""
        names, self._is_live = self._versions.keys() & evaluated, True
        restless = {name: self._after_evaluation(self._versions[name]) for name in names}
        edits, self.is_unchanged = {}, True
        for name, version in self._versions.items():
            changed = self._changed(version, version.latest if name in names else version.digests())
            self.is_unchanged &= not changed
            is_settled = name in names and not restless[name].issuperset(changed)
            edits[name] = changed if is_settled or any(map(version.files.is_code, changed)) else []
        return edits

    def _after_evaluation(self, version: _Version) -> set[str]:
        """The data files that have changed meanwhile."""
        version.evaluations += 1
        before, version.latest = version.latest, version.digests()
        restless = {n for n in _differing(before, version.latest) if not version.files.is_code(n)}
        grown = {name for name in restless if version.files.has_grown(name)}
        version.logs = grown if version.evaluations == 1 else version.logs & grown
        version.changes.update(restless)
        self._own |= self._grown_logs(version)
        self._own |= {name for name in restless if version.changes[name] >= OWN_AFTER}
        if version.evaluations <= OWN_AFTER:
            self._adopt_new_files(version)
        return restless

    @staticmethod
    def _grown_logs(version: _Version) -> set[str]:
        """A log may be written only now and then. One that is not named so has a check first."""
        files = version.files
        grown = filter(files.has_grown, _differing(version.known, version.latest))
        found = (name for name in grown if not (files.is_declared(name) or files.is_code(name)))
        return {name for name in found if _LOG.search(name) or name in version.harmless}

    def _adopt_new_files(self, version: _Version) -> None:
        """A file that a simulator names, and that has appeared while it ran, is its own."""
        before = version.digests()
        if not any(map(version.files.is_code, self._changed(version, before))):
            version.files.search()
            self._own |= version.digests().keys() - before.keys() - version.known.keys()

    def edits_at_end(self, *, jobs_go_on: bool) -> Edits:
        """The changes, but for files that have changed in every evaluation of a simulator."""
        self._is_live = False
        for version in self._versions.values():
            self._adopt_new_files(version)
            version.latest = version.digests()
            self._own |= self._grown_logs(version)
            for name, count in version.changes.items():
                if count >= version.evaluations and name in version.latest:
                    version.known[name] = version.latest[name]
        return self.edits_beside_jobs() if jobs_go_on else self.edits_at_rest()

    def are_remarks(self, name: str, files: list[str]) -> bool:
        """Whether all that has changed in these files of a simulator looks like comments."""
        known, now = self._versions[name].known, self._versions[name].digests()
        return all(differ_in_remarks_alone(known.get(f, ""), now.get(f, "")) for f in files)

    def accept(self, name: str) -> None:
        """Take a simulator's files as they are now for its known version."""
        version = self._versions[name]
        version.files.search()
        version.known, version.latest = version.digests(), version.digests()

    def forget_changes(self) -> None:
        """After a check: a file that even that has left alone is no simulator's own."""
        for version in self._versions.values():
            changed = _differing(version.known, version.digests())
            version.harmless |= set(filter(version.files.has_grown, version.changes))
            version.changes = Counter({name: version.changes[name] for name in changed})


def _differing(old: dict[str, str], new: dict[str, str]) -> set[str]:
    return {name for name in old.keys() | new.keys() if old.get(name) != new.get(name)}
