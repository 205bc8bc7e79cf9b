"""Reading what a simulator returned or printed."""

import itertools
import reprlib
from collections.abc import Iterable, Mapping
from typing import Any

from mfray.errors import SimulatorFailure, shown
from mfray.records import Gradients, Outputs
from mfray.simulators.jobs import Reply, SimulatorSpec
from mfray.simulators.printouts import Printout
from mfray.tables.text import ANSWER_LIMIT, decoded, is_missing, number_in

_COUNTED = 10**6  # entries of a sequence that is too long, or endless


def returned(value: Any, spec: SimulatorSpec) -> Reply:
    """The reply in what a function gave: values, or with `gradients` a pair of both."""
    if not spec.gradient_length:
        return Reply(from_value(value, spec), {})
    if not (isinstance(value, tuple | list) and len(value) == 2 and isinstance(value[1], Mapping)):
        raise SimulatorFailure(
            f"the answer is {reprlib.repr(value)}, but with gradients = true it must be a pair: "
            "the values, and a dict from output name to gradient"
        )
    return Reply(from_value(value[0], spec), checked_gradients(value[1], spec))


def printed(outputs: Outputs, text: str, spec: SimulatorSpec) -> Reply:
    """The reply with the gradients that a command's JSON object has under "gradients", if any."""
    if not spec.gradient_length:
        return Reply(outputs, {})
    document = Printout(text).json_object()
    if not isinstance(gradients := (document or {}).get("gradients"), Mapping):
        raise SimulatorFailure(
            'with gradients = true the answer must be a JSON object with a key "gradients", '
            "from output name to a list of numbers"
        )
    return Reply(outputs, checked_gradients(gradients, spec))


def checked_gradients(given: Mapping[str, Any], spec: SimulatorSpec) -> Gradients:
    """The gradients by output. One that is left out or not finite is "not computed"."""
    gradients, length = {}, spec.gradient_length
    for name, measured in spec.fitted.items():
        if f"{name}[{measured.rows - 1}]" in given:  # numbered by row, as the values then are
            by_row = [given.get(f"{name}[{row}]") for row in range(measured.rows)]
            given = {**given, **(measured.by_entry(by_row) or {})}
    for name in spec.outputs:
        if (gradient := given.get(name)) is None:
            continue
        items = _items(gradient)
        if len(items) != length:
            raise SimulatorFailure(
                f"the gradient of {name} has {len(items)} entries, expected {length}: "
                "one per variable, fixed ones too"
            )
        values = (_output(f"the gradient of {name}", item, spec) for item in items)
        if len(known := [value for value in values if value is not None]) == length:
            gradients[name] = known
    return gradients


def _items(value: Any) -> list[Any]:
    is_sequence = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
    if is_sequence and getattr(value, "ndim", 1) > 0:
        return list(itertools.islice(value, _COUNTED))
    return [value]


def from_value(value: Any, spec: SimulatorSpec) -> Outputs:
    """The outputs in a dict by name, a sequence in their order, or one number."""
    names = spec.outputs
    if spec.fitted and not names:  # a case without measurements
        return {}
    if spec.fitted and not (value is None or isinstance(value, Mapping | str | bytes | set)):
        value = _by_name(_items(value), spec)
    if isinstance(value, Mapping):
        value = _with_entries(_with_fitted(value, spec), spec)
        entries = {name: value[name] for name in names if name in value}
        if not entries:
            raise SimulatorFailure(
                f"the answer has the keys {shown(list(map(str, value)))}, "
                f"but none of the outputs {', '.join(names)}"
            )
    elif value is None or isinstance(value, str | bytes | set):
        raise SimulatorFailure(f"the answer is {reprlib.repr(value)}, expected {expected(spec)}")
    else:
        items = _items(value)
        if spec.vectors and len(items) != len(names):
            items = [entry for item in items for entry in _items(item)]
        if len(items) != len(names):
            raise SimulatorFailure(f"the answer has {len(items)} values, expected {expected(spec)}")
        entries = dict(zip(names, items, strict=True))
    return {name: _output(name, item, spec) for name, item in entries.items()}


def _rows_of(spec: SimulatorSpec) -> list[tuple[str, ...]]:
    """The names in a flat answer: with an entry for each gap too, if there are any, and without."""
    with_gaps: list[str] = []
    for name in spec.declared if spec.fitted else ():
        measured = spec.fitted.get(name)
        if measured and measured.rows > len(measured.outputs):
            with_gaps += (f"{name}[{row}]" for row in range(measured.rows))
        else:
            with_gaps += measured.outputs if measured else spec.vectors.get(name, [name])
    if len(with_gaps) > len(spec.outputs):
        return [tuple(with_gaps), spec.outputs]
    return [spec.outputs]


def _by_name(items: list[Any], spec: SimulatorSpec) -> Mapping[str, Any]:
    """A sequence with an item for each declared output, or with all their entries in a row."""
    parts = [_items(item) for item in items]
    flat = [entry for part in parts for entry in part]
    if len(items) == len(spec.declared) and any(len(part) != 1 for part in parts):
        return dict(zip(spec.declared, items, strict=True))
    if len(spec.declared) == 1:
        return {spec.declared[0]: flat}
    for names in _rows_of(spec):
        if len(flat) == len(names):
            return dict(zip(names, flat, strict=True))
    if len(items) == len(spec.declared):
        return dict(zip(spec.declared, items, strict=True))
    raise SimulatorFailure(f"the answer has {len(flat)} values, expected {expected(spec)}")


def _with_fitted(values: Mapping[str, Any], spec: SimulatorSpec) -> Mapping[str, Any]:
    """The values with an entry for each measurement, in the place of lists and of numbered rows."""
    for name, measured in spec.fitted.items():
        numbered = (f"{name}[{row}]" for row in itertools.count())
        items = [values[key] for key in itertools.takewhile(values.__contains__, numbered)]
        if name in values:
            items = [None] * len(measured.outputs) if values[name] is None else _items(values[name])
        elif not items:
            continue
        if (entries := measured.by_entry(items)) is None:
            found = f"{len(items)} value{'s' * (len(items) != 1)}"
            raise SimulatorFailure(f"{name} has {found}, but {measured.lengths}")
        values = {key: each for key, each in values.items() if key != name} | entries
    return values


def _last_row(printout: Printout, spec: SimulatorSpec) -> dict[str, float] | None:
    return next(filter(None, map(printout.last_row, _rows_of(spec))), None)


def _with_entries(values: Mapping[str, Any], spec: SimulatorSpec) -> Mapping[str, Any]:
    for name in spec.vectors.keys() & values.keys():
        entries = spec.vectors[name]
        items = [None] * len(entries) if values[name] is None else _items(values[name])
        if len(items) != len(entries) and entries[0] in spec.outputs:
            raise SimulatorFailure(f"{name} has {len(items)} entries, expected {len(entries)}")
        values = {**dict(zip(entries, items, strict=False)), **values}
    return values


def from_bytes(content: bytes | bytearray, spec: SimulatorSpec, *, is_cut: bool = False) -> Reply:
    """The reply in what a command wrote. `is_cut` says that this is only the end of it."""
    if not is_cut:
        text = decoded(content)[0]
        return printed(from_text(text, spec), text, spec)
    text = decoded(content.partition(b"\n")[2])[0]  # the first line lacks its beginning
    try:
        outputs = from_text(text, spec)
        if absent := [name for name in spec.outputs if name not in outputs]:
            raise SimulatorFailure(f"the answer has no {', '.join(absent)}")
        return printed(outputs, text, spec)
    except SimulatorFailure as failure:
        raise SimulatorFailure(
            f"{failure}. It wrote more than {ANSWER_LIMIT}, and an answer must lie within the "
            f"last {ANSWER_LIMIT}"
        ) from None


def from_text(text: str, spec: SimulatorSpec) -> Outputs:
    """The outputs on the last non-empty line, in a closing JSON object, or in `name = value`."""
    printout, names = Printout(text), _rows_of(spec)[0]
    # One more than there may be shows an answer that is too long.
    names += tuple(f"{name}[{each.rows}]" for name, each in spec.fitted.items() if each.key)
    if not printout.lines:
        raise SimulatorFailure(f"the answer is empty, expected {expected(spec)}")
    if (row := _last_row(printout, spec)) is not None:
        return from_value(row, spec)
    document = printout.json_object()
    if document is not None and document.keys() & {*names, *spec.vectors}:
        return from_value(document, spec)
    if named := printout.named_values(names):
        return from_value(named, spec)
    if document is not None:
        return from_value(document, spec)
    raise SimulatorFailure(
        f"cannot read the answer: its last line is {printout.describe_last_line()}; expected "
        f'{expected(spec)} there, or "name = value" lines, or a JSON object'
    )


def from_report(line: str, spec: SimulatorSpec) -> Outputs | None:
    """The outputs in one line of a progressive command, or None if the line is only its log."""
    printout = Printout(line)
    if printout.lines and (row := _last_row(printout, spec)) is not None:
        return from_value(row, spec)
    document = printout.json_object() or {}
    return from_value(document, spec) if document.keys() & {*spec.outputs, *spec.vectors} else None


def expected(spec: SimulatorSpec) -> str:
    """What an answer must hold, in words for a message."""
    count = len(spec.outputs)
    if fitted := {name: each for name, each in spec.fitted.items() if each.outputs}:
        names = (name for name in spec.declared if name in fitted or name not in spec.fitted)
        lengths = "; ".join(each.lengths for each in fitted.values())
        return f"{count} number{'s' * (count > 1)} ({', '.join(names)}: {lengths})"
    return f"{count} number{'s' * (count > 1)} ({', '.join(spec.outputs[:30])})"


def _output(name: str, item: Any, spec: SimulatorSpec) -> float | None:
    if item is None:
        return None
    try:
        if getattr(item, "size", None) == 1 and hasattr(item, "item"):
            # `item` would give a masked value as 0, or as whatever lies under the mask.
            if hasattr(item, "mask") and not callable(item.mask) and item.mask.any():
                return None
            if str(getattr(item, "dtype", "")).startswith(("datetime", "timedelta")):
                raise TypeError  # it would be a count of nanoseconds
            item = item.item()
        value = number_in(item.strip()) if isinstance(item, str) else float(item)
    except OverflowError:
        return None
    except (TypeError, ValueError):
        value = None
    if value is None:
        raise SimulatorFailure(f"{name} is {reprlib.repr(item)}, expected a number")
    return None if is_missing(value, spec.missing_above) else value
