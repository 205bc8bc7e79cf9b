"""The base of everything a study says: pydantic models whose errors read as advice."""

import functools
import itertools
import math
import numbers
import os
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import Annotated, Any, TypeVar, cast

import pydantic
from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, ValidationError

from mfray.errors import InputError, advice, shown
from mfray.records import Value

T = TypeVar("T")
MAX_ENTRIES = 10_000  # of any one list or table
_NO_VECTORS_KEY = (
    'this key is gone: "u[17]" under outputs always declares a vector of 17. Remove the key, and '
    "put a plain name with brackets in a second pair of quotes, as in \"'u[17]'\"."
)
# What to ask for, by the type of pydantic's error and with the fields of its context.
_EXPECTED = {
    "bool_type": "true or false",
    "greater_than": "a number above {gt:g}",
    "greater_than_equal": "a number of at least {ge:g}",
    "less_than_equal": "a number of at most {le:g}",
    "too_short": "at least one entry",
    "model_type": "a table of keys and values",
}


class Model(pydantic.BaseModel):
    """A frozen table of a study, which raises `InputError` with the path to a bad key."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", defer_build=True)

    def __init__(self, /, **keys: Any) -> None:
        refuse_unknown(keys, type(self).model_fields)
        try:
            super().__init__(**keys)
        except ValidationError as error:
            raise _translate(error, type(self)) from None

    def as_table(self) -> dict[str, Any]:
        """The keys that were given, in the plain form that a study file has."""
        given = (key for key in type(self).model_fields if key in self.model_fields_set)
        return {key: plain(value) for key in given if (value := getattr(self, key)) is not None}


def plain(value: Any) -> Any:
    """The value in the lists, tables and scalars that JSON and TOML can hold."""
    if hasattr(type(value), "as_table"):
        return value.as_table()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and math.isinf(value):
        return str(value)
    return value


def _translate(error: ValidationError, model: type[Model] = Model) -> InputError:
    first = error.errors()[0]
    kind, key, found, context = first["type"], first["loc"], first["input"], first.get("ctx", {})
    if isinstance(cause := context.get("error"), InputError):
        return cause.under(*key)
    if kind == "missing":
        return InputError(f"missing. Give {model.model_fields[str(key[0])].description}.", key)
    if kind == "literal_error":
        words = re.findall(r"'(.+?)'", context["expected"])
        return InputError(f"found {shown(found)}. {advice(found, words)}", key)
    if kind == "too_long":
        return too_many("entries").under(*key)
    wanted = _EXPECTED.get(kind, "").format(**context)
    return refuse(found, wanted or first["msg"].removeprefix("Input should be "), *key)


_adapter = functools.cache(pydantic.TypeAdapter)


def checked(kind: Any, value: Any, *key: str | int) -> Any:
    """The value as a model's field of type `kind` would hold it. An error names `key`."""
    try:
        return _adapter(kind).validate_python(value)
    except ValidationError as error:
        raise _translate(error).under(*key) from None


def refuse(found: Any, wanted: str, *key: str | int) -> InputError:
    """The error for a value that is not what was wanted."""
    return InputError(f"found {shown(found)}, expected {wanted}.", key)


def too_many(what: str) -> InputError:
    """The error for a count above `MAX_ENTRIES`."""
    return InputError(f"found more than {MAX_ENTRIES} {what}, which is the limit.")


def refuse_unknown(keys: Iterable[str], known: Collection[str]) -> None:
    """Raise `InputError`, with the nearest spelling, for the first key that is not known."""
    for key in keys:
        if key == "vectors" and "outputs" in known:
            raise InputError(_NO_VECTORS_KEY, [key])
        if key not in known:
            raise InputError(f"unknown key. {advice(key, known)}", [key])


def is_list(value: Any) -> bool:
    """Whether the value stands for a list, as an array, a range or a generator does."""
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping | Model)


def is_reference(value: Any) -> bool:
    """Whether the value names a piece of code, as "file.py:name" and "module:name" do."""
    return isinstance(value, str) and all(value.rpartition(":"))


def real(value: Any) -> Any:
    """The value, if it is a finite real. Pydantic's strict float takes NumPy's booleans too."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise refuse(value, "a number")
    if not -1e308 < cast(float, value) < 1e308:  # also refuses NaN
        raise refuse(value, "a finite number")
    return value


def _whole(value: Any) -> int:
    if float(real(value)) != int(value):
        raise refuse(value, "a whole number")
    return int(value)


def text(value: Any) -> str:
    """A string that is not blank. Pydantic's patterns would refuse a path that is not UTF-8."""
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise refuse(value, "some text in quotes")
    return str(value)


def path_text(value: Any) -> str:
    """A path as text, whether it is given as a string or as a `Path`."""
    return text(os.fspath(value) if isinstance(value, os.PathLike) else value)


def _inner_path(value: Any) -> str:
    path = path_text(value)
    if os.path.isabs(path) or os.pardir in path.split(os.sep):
        raise refuse(path, "a place inside the evaluation's folder")
    return path


def scalar(value: Any) -> Value:
    """A choice or a fidelity, kept as written but for NumPy's types."""
    if isinstance(value, bool):
        return value
    if isinstance(value, str) and "\0" not in value:
        return str(value)
    if not isinstance(value, numbers.Real):
        raise refuse(value, "a number or a string")
    return int(real(value)) if isinstance(value, numbers.Integral) else float(real(value))


def table(value: Any) -> dict[str, Any]:
    """A mapping of names as a dict. Its size is checked before any entry is."""
    if not isinstance(value, Mapping) or not all(isinstance(key, str) for key in value):
        raise refuse(value, _EXPECTED["model_type"])
    if len(value) > MAX_ENTRIES:
        raise too_many("entries")
    return dict(value)


def _entries(value: Any) -> list[Any]:
    if not is_list(value):
        raise refuse(value, "a list in square brackets")
    return list(itertools.islice(value, MAX_ENTRIES + 1))  # a generator may never end


def _distinct(items: tuple[T, ...]) -> tuple[T, ...]:
    for item, count in Counter(items).most_common(1):
        if count > 1:
            raise InputError(f"{shown(item)} is listed twice. List each entry once.")
    return items


def _with_units(units: Mapping[str, float], wanted: str) -> BeforeValidator:
    def convert(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        match = re.fullmatch(r"(\d{1,20}(?:\.\d*)?|\.\d+)\s*([a-z]*)", value.lower().strip())
        if not match or match[2] not in units or float(match[1]) == 0:
            raise refuse(value, wanted)
        return float(match[1]) * units[match[2]]

    return BeforeValidator(convert)


Flag = pydantic.StrictBool
Number = Annotated[float, BeforeValidator(real)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Whole = Annotated[int, BeforeValidator(_whole)]
Natural = Annotated[Whole, Field(ge=0)]
Count = Annotated[Whole, Field(ge=1)]
Text = Annotated[str, PlainValidator(text)]
PathText = Annotated[str, PlainValidator(path_text)]
InnerPath = Annotated[str, PlainValidator(_inner_path)]  # within an evaluation's folder
Scalar = Annotated[Value, PlainValidator(scalar)]

ListOf = Annotated[tuple[T, ...], Field(max_length=MAX_ENTRIES), BeforeValidator(_entries)]
NonEmpty = Annotated[ListOf[T], Field(min_length=1)]
Distinct = Annotated[NonEmpty[T], AfterValidator(_distinct)]
Unique = Annotated[ListOf[T], AfterValidator(_distinct)]  # and maybe empty
TableOf = Annotated[dict[str, T], BeforeValidator(table)]
# A model, or its table. Pydantic calls a model's own `__init__` only for a dict.
Nested = Annotated[T, BeforeValidator(lambda v: v if isinstance(v, Model) else table(v))]

_SECONDS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_POWERS = {"k": 1, "m": 2, "g": 3, "t": 4}
_BYTES = {"": 1.0, "b": 1.0} | {f"{prefix}b": 1000.0**power for prefix, power in _POWERS.items()}
_BYTES |= {f"{prefix}ib": 1024.0**power for prefix, power in _POWERS.items()}
Seconds = Annotated[
    Positive, _with_units(_SECONDS, 'seconds above 0, or a duration such as "90s", "30m" or "2h"')
]
Bytes = Annotated[Positive, _with_units(_BYTES, 'bytes, or a size such as "500MB" or "4GB"')]
