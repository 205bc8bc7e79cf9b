"""How `outputs` is written: "u[17]" is a vector of 17, and "'u[17]'" one output of that name."""

import re
from collections import Counter
from collections.abc import Collection, Container

from mfray.errors import InputError, shown

_VECTOR = re.compile(r"([^\[\]]+)\[(\d{1,9})\]")
_QUOTED = re.compile(rf"'{_VECTOR.pattern}'")


def name_and_size(declared: str) -> tuple[str, int | None]:
    """The name that an entry of `outputs` declares, and its size if it is a vector."""
    if match := _VECTOR.fullmatch(declared):
        return match[1], int(match[2])
    return declared[1:-1] if _QUOTED.fullmatch(declared) else declared, None


def as_one_output(name: str) -> str:
    """The entry of `outputs` that declares one number with exactly this name."""
    return f"'{name}'" if _VECTOR.fullmatch(name) else name


def declared_outputs(outputs: Collection[str], taken: Container[str]) -> list[tuple[str, int]]:
    """Each name with its size, or 0. `taken` are the names that already mean something."""
    found = {each: name_and_size(each) for each in outputs}
    counts = Counter(name for name, _ in found.values())
    for each, (name, size) in found.items():
        if size == 0:
            raise InputError(f"found a vector without entries. {not_a_label(each)}")
        if size and (counts[name] > 1 or name in taken):
            raise InputError(f"{shown(name)} is declared more than once. {not_a_label(each)}")
    return [(name, size or 0) for name, size in found.values()]


def not_a_label(declared: str) -> str:
    """What to tell someone who seems to mean one output by a vector's declaration."""
    name, size = name_and_size(declared)
    return (
        f"Under outputs, {shown(declared)} declares a vector of {size} entries, counted from 0. "
        f"Declare {name} once, with its size. For one output of this name, write "
        f"{shown(as_one_output(declared))} there."
    )
