"""A search's short-term memory as JSON, so that it outlasts the process between two asks."""

import contextlib
import dataclasses
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from mfray.errors import Paused
from mfray.interruption.controller import Controller
from mfray.interruption.policy import Intent
from mfray.records import Point, Stage

_VERSION = 2
_CONTAINERS: dict[str, Any] = {each.__name__: each for each in (list, tuple, set, deque)}


class Remembering:
    """An object whose `remembered` attributes are saved. Others are rebuilt from the records."""

    remembered = ""  # their names, with spaces between

    def take_up(self) -> None:
        """Rebuild what follows from them, once they are restored."""


class Memory:
    """Empty except under ask and tell. `kinds` are the dataclasses that may be in it."""

    def __init__(self, controller: Controller, kinds: list[type]) -> None:
        self._controller, self._kinds = controller, {kind.__name__: kind for kind in kinds}
        self._state = controller.evaluator.metadata.state("memory")
        self._stored = self._state.load_version(_VERSION)

    @property
    def is_stored(self) -> bool:
        return bool(self._stored)

    @contextlib.contextmanager
    def between_asks(self, *parts: Remembering) -> Iterator[None]:
        """Restore the parts and the open points, and save them if the search has to pause."""
        controller, points = self._controller, self._controller.history.points
        if stored := self._stored:
            self._stored = {}
            self._state.save({})
            for part, packed in zip(parts, stored["parts"], strict=True):
                self._restore(part, packed)
                part.take_up()
            controller.reopen(self._unpacked(stored["open"]))
            for point in points[stored["points"] :]:  # given by the user, or asked for to fill up
                controller.submit(point)
        try:
            yield
        except Paused:
            packed = {
                "parts": [*map(self._packed, parts)],
                "open": self._packed(controller.open_trials()),
            }
            self._state.save({"version": _VERSION, "points": len(points), **packed})
            raise

    def _packed(self, value: Any) -> Any:
        """A value as JSON, in which a list is a kind and its content."""
        match value:
            case Remembering():
                return {
                    name: self._packed(getattr(value, name)) for name in value.remembered.split()
                }
            case _ if dataclasses.is_dataclass(value) and type(value).__name__ in (
                "Region",
                "Training",
            ):
                names = (f.name for f in dataclasses.fields(value))
                context = ("_outputs", "_controller")
                return {n: self._packed(getattr(value, n)) for n in names if n not in context}
            case Point():
                return ["point", value.number]
            case Stage():
                return ["stage", [*value]]
            case Intent():
                return ["intent", int(value)]
            case np.ndarray():
                return ["array", value.tolist()]
            case np.generic():
                return value.item()
            case dict():
                return ["dict", [self._packed(pair) for pair in value.items()]]
            case list() | tuple() | set() | deque():
                return [type(value).__name__, [*map(self._packed, value)]]
        if dataclasses.is_dataclass(value):
            fields = (getattr(value, field.name) for field in dataclasses.fields(value))
            return [type(value).__name__, [*map(self._packed, fields)]]
        return value

    def _unpacked(self, packed: Any) -> Any:
        if not isinstance(packed, list):
            return packed
        kind, content = packed
        plain: dict[str, Any] = {
            "point": self._controller.history.point,
            "intent": Intent,
            "array": np.array,
        }
        if kind in plain:
            return plain[kind](content)
        items = [*map(self._unpacked, content)]
        if kind in _CONTAINERS or kind == "dict":
            return _CONTAINERS.get(kind, dict)(items)
        return Stage(*items) if kind == "stage" else self._kinds[kind](*items)

    def _restore(self, target: Remembering, packed: dict[str, Any]) -> None:
        for name, value in packed.items():
            if isinstance(value, dict):
                self._restore(getattr(target, name), value)
            else:
                setattr(target, name, self._unpacked(value))
