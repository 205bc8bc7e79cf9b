"""How `outputs` is written: "u[17]" is a vector of 17, and "'u[17]'" one output of that name."""

import re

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
