"""Dataclasses to JSON and back, by their fields' types. It is how a search outlasts its process.

Every field is saved, and no other attribute. So whatever follows from the records, or ends with
the process, is a plain attribute that `__post_init__` sets.

Loading calls the constructor, and then sets the fields that it does not take. A field that was not
stored keeps its default, and one that is gone is ignored. Objects that were shared stay shared.
"""

import dataclasses
import functools
import types
import typing
from collections import deque
from collections.abc import Iterator, Sequence
from enum import Enum
from typing import Any, TypeVar

import numpy as np

from mfray.records import Point

T = TypeVar("T")
_PLAIN = (bool, int, float, str)


class Unreadable(Exception):
    """What is stored does not fit today's classes, or the run's records."""


def to_json(value: Any, given: Sequence[object] = ()) -> dict[str, Any]:
    """A dataclass as JSON. Fields that hold one of the `given` objects are left out."""
    writer = _Writer(given)
    return {"root": writer.write(value), "objects": writer.objects}


def from_json(
    kind: type[T], stored: Any, points: Sequence[Point] = (), given: Sequence[object] = ()
) -> T:
    """The reverse. A field that was left out gets the `given` object of its type."""
    try:
        found: T = _Reader(stored["objects"], points, given).read(kind, stored["root"])
    except (LookupError, TypeError, ValueError) as error:
        raise Unreadable(f"{type(error).__name__}: {error}") from error
    return found


class _Writer:
    def __init__(self, given: Sequence[object]) -> None:
        self._given = {id(each) for each in given}
        self._positions: dict[int, int] = {}
        self.objects: list[dict[str, Any]] = []  # which values refer to by position

    def write(self, value: Any) -> Any:
        match value:
            case Enum():
                return value.name
            case np.generic():
                return value.item()
            case None | bool() | int() | float() | str():
                return value
            case Point():
                return value.number
            case np.ndarray():
                return [value.dtype.name, list(value.shape), value.ravel().tolist()]
            case bytes():
                return value.hex()
            case dict():
                return [[self.write(key), self.write(each)] for key, each in value.items()]
            case list() | tuple() | deque():
                return [self.write(each) for each in value]
            case set():
                return sorted(self.write(each) for each in value)
        if id(value) not in self._positions:
            self.objects.append(self._table_of(value))
            self._positions[id(value)] = len(self.objects) - 1
        return self._positions[id(value)]

    def _table_of(self, value: Any) -> dict[str, Any]:
        table: dict[str, Any] = {"class": type(value).__name__}
        if isinstance(value, np.random.Generator):
            return table | {"state": value.bit_generator.state}
        if not dataclasses.is_dataclass(value):
            raise TypeError(f"a {type(value).__name__} cannot be saved: it is no dataclass")
        for field in dataclasses.fields(value):
            if id(content := getattr(value, field.name)) not in self._given:
                table[field.name.lstrip("_")] = self.write(content)
        return table


class _Reader:
    def __init__(
        self, objects: list[Any], points: Sequence[Point], given: Sequence[object]
    ) -> None:
        self._objects, self._points, self._given = objects, points, given
        self._built: dict[int, Any] = {}

    def read(self, hint: Any, stored: Any) -> Any:
        if stored is None:
            return None
        kinds = _alternatives(hint)
        if isinstance(stored, list):
            kinds = tuple(each for each in kinds if each not in _PLAIN) or kinds
        elif any(each in _PLAIN for each in kinds):
            return stored
        kind, parts = typing.get_origin(kinds[0]) or kinds[0], typing.get_args(kinds[0])
        if kind in (Any, typing.Literal):
            return stored
        if kind is Point:
            return self._points[stored - 1]
        if kind is np.ndarray:
            dtype, shape, values = stored
            return np.array(values, dtype=dtype).reshape(shape)
        if kind is bytes:
            return bytes.fromhex(stored)
        if kind is dict:
            return {self.read(parts[0], key): self.read(parts[1], each) for key, each in stored}
        if kind in (list, set, deque) or parts[1:] == (...,):
            return kind(self.read(parts[0], each) for each in stored)
        if kind is Sequence:
            return [self.read(parts[0], each) for each in stored]
        if kind is tuple:
            return tuple(self.read(*pair) for pair in zip(parts, stored, strict=True))
        if issubclass(kind, tuple):  # a named one
            return kind(*map(self.read, _hints(kind).values(), stored))
        if issubclass(kind, Enum):
            return kind[stored]
        if stored not in self._built:
            self._built[stored] = self._build(kinds, self._objects[stored])
        return self._built[stored]

    def _build(self, declared: tuple[type, ...], table: dict[str, Any]) -> Any:
        kind = {each.__name__: each for each in _with_subclasses(declared)}[table["class"]]
        if kind is np.random.Generator:
            rng = np.random.default_rng(0)
            rng.bit_generator.state = table["state"]
            return rng
        arguments: dict[str, Any] = {}
        others: dict[str, Any] = {}
        for field in dataclasses.fields(kind):
            hint, key = _hints(kind)[field.name], field.name.lstrip("_")
            values = arguments if field.init else others
            if key in table:
                values[field.name] = self.read(hint, table[key])
            elif given := [each for each in self._given if type(each) in _with_subclasses([hint])]:
                values[field.name] = given[0]
        built = kind(**arguments)
        for name, value in others.items():
            object.__setattr__(built, name, value)
        return built


@functools.cache
def _hints(kind: type) -> dict[str, Any]:
    return typing.get_type_hints(kind)


def _alternatives(hint: Any) -> tuple[Any, ...]:
    """The members of a union, less None."""
    if hasattr(hint, "__value__"):  # an alias, as NDArray is in later releases of NumPy
        return _alternatives(hint.__value__)
    if typing.get_origin(hint) in (typing.Union, types.UnionType):
        return tuple(each for each in typing.get_args(hint) if each is not types.NoneType)
    return (hint,)


def _with_subclasses(kinds: Sequence[Any]) -> Iterator[Any]:
    for kind in kinds:
        if isinstance(kind, type):
            yield kind
            yield from _with_subclasses(type.__subclasses__(kind))
