"""Where a simulator's outputs, and its signs of failure, are in what it writes."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, model_validator

from mfray.errors import InputError, shown, under_key
from mfray.problem import schema
from mfray.problem.schema import ListOf, Model, Nested


def _pattern(value: Any) -> str:
    try:
        return re.compile(schema.text(value)).pattern
    except (re.error, RecursionError, OverflowError) as error:
        raise InputError(f"{shown(value)} is no regular expression: {error}.") from None


def _check_one_group(pattern: str, key: str) -> None:
    with under_key(key):
        if (groups := re.compile(_pattern(pattern)).groups) != 1:
            remedy = "Put ( ) around the number, and write any other group as (?: )."
            raise InputError(f"found {groups} groups, expected one. {remedy}")


def _column(value: Any) -> str | int:
    if isinstance(value, str):
        return schema.text(value)
    if not (number := schema.checked(schema.Whole, value)):
        raise schema.refuse(value, "a column's name, or its number, counted from 1")
    return int(number)


class Read(Model):
    """Where an output is in a command's own files, or without `file` in its standard output."""

    file: schema.InnerPath | None = None
    pattern: Annotated[str, PlainValidator(_pattern)] | None = None
    column: Annotated[str | int, PlainValidator(_column)] | None = None
    key: schema.Text | None = None
    against: Annotated[str | int, PlainValidator(_column)] | None = None
    take: Literal["last", "first", "min", "max", "mean", "all"] | None = None
    after: Annotated[str, PlainValidator(_pattern)] | None = None
    missing: schema.Number | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        ways = [key for key in ("pattern", "column", "key") if getattr(self, key) is not None]
        if len(ways) != 1:
            found = " and ".join(ways) or "none"
            raise InputError(f"give one of pattern, column and key, found {found}.")
        if self.pattern:
            _check_one_group(self.pattern, "pattern")
        if self.against is not None:
            self._check_curve()
        return self

    def _check_curve(self) -> None:
        if self.pattern:
            if not isinstance(self.against, str):
                raise schema.refuse(self.against, "a pattern, since the values have one", "against")
            _check_one_group(self.against, "against")
        if self.key and not isinstance(self.against, str):
            raise schema.refuse(self.against, "the key of a list", "against")
        if self.take not in (None, "all"):
            raise InputError("a curve is read at the measured places. Remove it.", ["take"])


class Pattern(Model):
    """Text to look for in a command's `file`, or else in standard output and standard error."""

    pattern: Annotated[str, PlainValidator(_pattern)] = Field(description="a regular expression")
    file: schema.InnerPath | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if re.search(self.pattern, ""):
            text = f"{shown(self.pattern)} matches where nothing is written. Give words to find."
            raise InputError(text, ["pattern"])
        return self


def _patterns(value: Any) -> Any:
    if isinstance(value, str):
        raise schema.refuse(value, "a table such as { pattern = 'FATAL' }, or a list of them")
    if schema.is_list(value):
        return schema.checked(ListOf[Nested[Pattern]], value)
    return (schema.checked(Nested[Pattern], value),)


Patterns = Annotated[tuple[Pattern, ...], PlainValidator(_patterns)]
