"""Results that need only be made once: optima and the peers' traces."""

import json
from collections.abc import Callable
from pathlib import Path

from benchmarks.harness.pool import gather
from benchmarks.harness.traces import Trace

STORED = Path(__file__).parents[1] / "stored"


class Store(dict):
    """A JSON file with a line for each key, written as the results come in.

    A name is that of a file in benchmarks/stored. With None, nothing is written.
    """

    def __init__(self, where: str | Path | None) -> None:
        self._path = STORED / f"{where}.json" if isinstance(where, str) else where
        super().__init__(self._read())

    def _read(self) -> dict:
        return json.loads(self._path.read_text()) if self._path and self._path.exists() else {}

    def put(self, key: str, value: object) -> None:
        self.update(self._read() | {key: value})  # another run may share the file
        if self._path:
            lines = (f'"{k}":{json.dumps(self[k], separators=(",", ":"))}' for k in sorted(self))
            self._path.parent.mkdir(parents=True, exist_ok=True)
            draft = self._path.with_suffix(".draft")
            draft.write_text("{\n" + ",\n".join(lines) + "\n}\n")
            draft.replace(self._path)

    def get_or_make(self, key: str, make: Callable[[], object]):
        if key not in self:
            self.put(key, make())
        return self[key]


def stored_traces(
    store: Store, calls: dict[str, Callable[[], Trace]], jobs: int
) -> dict[str, Trace]:
    """By key. Only the calls that the store lacks are made."""
    for key, trace in gather({key: calls[key] for key in calls if key not in store}, jobs):
        store.put(key, {name: value for name, value in vars(trace).items() if value})
    return {key: Trace(**store[key]) for key in calls}
