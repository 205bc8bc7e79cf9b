"""Dataclasses to JSON and back."""

import json
import math
from collections import deque
from dataclasses import dataclass, field, make_dataclass
from enum import Enum

import numpy as np
import pytest

from mfray.engine.serialiser import Unreadable, from_json, to_json
from mfray.numerics import Array, Mask
from mfray.records import Point, Stage

POINTS = [Point(number, {}, {}) for number in (1, 2)]


class Colour(Enum):
    RED = 1


class Context:
    pass


@dataclass(eq=False)
class Part:
    count: int = 0


@dataclass(eq=False)
class OtherPart(Part):
    name: str = ""


@dataclass(eq=False)
class Whole:
    _context: Context
    parts: list[Part]
    by_point: dict[Point, tuple[Stage, Colour]]
    waiting: deque[Array]
    keys: set[bytes]
    scale: Array | float
    rng: np.random.Generator | None
    mask: Mask = field(init=False)

    def __post_init__(self):
        self.mask = np.zeros(2, dtype=bool)
        self.derived = len(self.parts)


def through_json(value, kind, before=(), after=()):
    return from_json(kind, json.loads(json.dumps(to_json(value, before))), POINTS, after)


@pytest.mark.parametrize("scale", [math.inf, np.array([0.1, math.nan])])
def test_every_field_comes_back_with_its_type_and_shared_objects_stay_shared(scale):
    old, new, shared, rng = Context(), Context(), OtherPart(3, "x"), np.random.default_rng(1)
    by_point = {POINTS[1]: (Stage("model", 1), Colour.RED)}
    whole = Whole(
        old, [shared, Part(), shared], by_point, deque([np.zeros((0, 3))]), {b"\0"}, scale, rng
    )
    whole.mask[1] = True
    rng.random()
    loaded = through_json(whole, Whole, [old], [new])
    assert loaded._context is new and loaded.derived == 3
    assert loaded.parts[0] is loaded.parts[2] and loaded.parts[0].name == "x"
    assert loaded.by_point == by_point and loaded.by_point[POINTS[1]][0].level == 1
    assert loaded.waiting.popleft().shape == (0, 3) and loaded.keys == {b"\0"}
    assert loaded.mask.dtype == bool and loaded.mask.tolist() == [False, True]
    np.testing.assert_array_equal(loaded.scale, scale)
    assert loaded.rng.random() == rng.random()


def test_a_new_field_keeps_its_default_and_one_that_is_gone_is_ignored():
    later = make_dataclass("OtherPart", [("count", int), ("added", float, field(default=0.5))])
    assert vars(through_json(OtherPart(3, "x"), later)) == {"count": 3, "added": 0.5}


@pytest.mark.parametrize("stored", [None, {"version": 1, "centre": 4}, to_json(Part())])
def test_what_does_not_fit_is_unreadable(stored):
    with pytest.raises(Unreadable):
        from_json(OtherPart, stored)


def test_a_point_that_the_records_lack_is_unreadable():
    kind = make_dataclass("Centre", [("point", Point)])
    with pytest.raises(Unreadable):
        through_json(kind(Point(3, {}, {})), kind)


def test_an_object_that_cannot_be_saved_is_named():
    with pytest.raises(TypeError, match="Context cannot be saved"):
        to_json(Part(Context()))
