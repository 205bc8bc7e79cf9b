"""Names in braces, as in `--cells {fidelity}` or `{thickness:8.3f}`."""

import re
from collections.abc import Container, Iterable, Iterator, Mapping

from mfray.errors import SimulatorFailure, shown

_BRACES = re.compile(r"\{([^{}]++)\}")
_LIKE_A_PLACEHOLDER = re.compile(r"(?<!\$)\{([^\W\d][\w.-]*+(?:\[\d+\])?(?::[\w.<>+#-]+)?)\}")
# After a colon, other text is the user's own, as in YAML's {x: 1} or a shell's ${x:=1 2}.
_MEANT_AS_FORMAT = re.compile(r"[^\s'\"$]+| [\d.]+[defgEFG]")
_FORMAT = re.compile(
    r"(?P<layout>[<>^]?(?P<sign>[-+ ]?)#?0?)(?P<width>[1-9]\d{0,2})?"
    r"(?:\.(?P<precision>\d{1,2}))?(?P<kind>[defgsEFG]?)",
    re.ASCII,
)


def _interpretations(content: str) -> Iterator[tuple[str, str]]:
    """The name and the format that braces may stand for. A name can have a colon itself."""
    yield content, ""
    name, _, spec = content.rpartition(":")
    if name and _MEANT_AS_FORMAT.fullmatch(spec):
        yield name, spec


def _meaning(content: str, names: Container[str]) -> tuple[str, str] | None:
    return next((pair for pair in _interpretations(content) if pair[0] in names), None)


def placeholders_in(texts: Iterable[str]) -> set[str]:
    """Every name that the braces in these texts may stand for."""
    contents = {content for text in texts for content in _BRACES.findall(text)}
    return {name for content in contents for name, _ in _interpretations(content)}


def uses_in(text: str, names: Container[str]) -> list[tuple[str, str]]:
    """Each name and format that `fill` would replace, once."""
    contents = dict.fromkeys(_BRACES.findall(text))
    return [use for content in contents if (use := _meaning(content, names))]


def unknown_in(texts: Iterable[str], names: Container[str]) -> list[str]:
    """The braces that look like placeholders and name nothing. A shell's ${HOME} is not one."""
    contents = (content for text in texts for content in _LIKE_A_PLACEHOLDER.findall(text))
    return [f"{{{each}}}" for each in dict.fromkeys(contents) if not _meaning(each, names)]


def fill(text: str, values: Mapping[str, object]) -> str:
    """The text with its placeholders replaced. Braces that name nothing, or in a value, stay."""

    def replacement(match: re.Match[str]) -> str:
        use = _meaning(match[1], values)
        return match[0] if use is None else formatted(*use, values[use[0]])

    return _BRACES.sub(replacement, text)


def spelled(value: object) -> str:
    """A value as a simulator reads it: floats at full precision, integers without a point."""
    return str(value).lower() if isinstance(value, bool) else str(value)


def formatted(name: str, spec: str, value: object) -> str:
    """A value in its format, but never wider, since that would shift the columns after it."""
    if isinstance(value, list):  # fields with a width need nothing between them
        has_width = (parts := _FORMAT.fullmatch(spec)) and parts["width"]
        return ("" if has_width else " ").join(formatted(name, spec, each) for each in value)
    if value is None and name != "fidelity":
        raise SimulatorFailure(f"it needs {{{name}}}, which was not computed")
    if not spec:
        return spelled(value)
    placeholder, parts = f"{{{name}:{spec}}}", _FORMAT.fullmatch(spec)
    if parts is None:
        remedy = "Write one as in Python, such as 8.3f, 12.5E or 5d"
        raise SimulatorFailure(f"{placeholder} has no valid format. {remedy}")
    width = int(parts["width"] or 0)
    value = spelled(value) if isinstance(value, bool) else value
    try:
        if isinstance(value, str) and parts["precision"]:
            raise ValueError  # Python would cut the text short
        text = format(value, spec)
    except (ValueError, OverflowError):
        hint = "10s" if isinstance(value, str) else "8.3f" if parts["kind"] != "d" else ".0f"
        cause = f"{placeholder} cannot write {shown(value)}. Use a format such as {hint}"
        raise SimulatorFailure(cause) from None
    if isinstance(value, float) and width and not (parts["kind"] or parts["precision"]):
        text = _fitted(value, width, parts["layout"], parts["sign"])
    if width and len(text) > width:
        raise SimulatorFailure(
            f"{placeholder} writes {shown(value)} as {shown(text)}, which is wider than its "
            f"{width} columns. Widen the field, give fewer digits, or narrow the range"
        )
    return text


def _fitted(value: float, width: int, layout: str, sign: str) -> str:
    """As near as the width allows. With a point, or Fortran would imply one."""
    specs = [f"#.{digits}{kind}" for digits in range(min(width, 24)) for kind in "fE"]
    fitting = [spec for spec in specs if len(format(value, sign + spec)) <= width]
    # A small number must not turn into zero.
    usable = [spec for spec in fitting if float(format(value, spec)) or not value] or ["#.0E"]
    best = min(usable, key=lambda spec: abs(float(format(value, spec)) - value))
    zero = "0" if layout.endswith("0") else ""
    return format(value, f"{layout.rstrip('#0')}#{zero}{width}{best[1:]}")
