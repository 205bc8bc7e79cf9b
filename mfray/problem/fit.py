"""From measurements to the `misfit`: the derived output that a calibration minimises."""

import math
import statistics
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mfray.errors import InputError
from mfray.problem.expressions import Expression
from mfray.problem.measurements import Loss, Measurements
from mfray.problem.operations import (
    OPERATORS,
    REDUCERS,
    SOFT_NORM,
    Entry,
    Instruction,
    Numbers,
    Program,
    Reduction,
    Vector,
)

MISFIT = "misfit"
# Of a residual z, in sigmas. They are SciPy's, but for `absolute`.
_LOSSES: dict[Loss, str] = {
    "squares": "z**2",
    "soft_l1": "2 * (hypot(1, z) - 1)",
    "absolute": "abs(z)",
    "huber": "z**2 - max(abs(z) - 1, 0)**2",
    "cauchy": "log(1 + z**2)",
    "arctan": "atan(z**2)",
}
# Of an output's size: the least sigma that is estimated beside others. Without one, an output
# that the simulator can match exactly would get all the weight.
_LEAST_SIGMA = 1e-4


@dataclass(frozen=True)
class Fitted:
    """An entry of `fit`. `entries` are the plain outputs, one for each measurement."""

    key: str
    output: str  # without its case
    entries: tuple[str, ...]
    measurements: Measurements
    sets_size: bool  # else the output has declared its entries, or is derived


@dataclass(frozen=True)
class Group:
    """Measurements with one loss, whose sigma is known or else one multiple of `scales`."""

    keys: tuple[str, ...]
    entries: tuple[str, ...]
    values: tuple[float, ...]
    scales: tuple[float, ...]
    loss: Loss
    is_known: bool

    @property
    def least_sigma(self) -> float:
        """In units of the scales."""
        return _LEAST_SIGMA * _size(v / s for v, s in zip(self.values, self.scales, strict=True))

    @property
    def residuals(self) -> tuple[Instruction, ...]:
        """The instructions for the vector of them, over their scales."""
        differences = Vector(self.entries), Numbers(self.values), OPERATORS["Sub"]
        return *differences, Numbers(self.scales), OPERATORS["Div"]


def groups_of(fitted: Sequence[Fitted], parameters: int) -> list[Group]:
    """One for each entry of `fit` with a sigma, and one for each output without, in all cases.

    An output with no more measurements than there are parameters can be matched exactly, and so
    cannot show its own sigma. Such outputs share one, in proportion to their sizes.
    """
    count = sum(len(each.entries) for each in fitted)
    if count < parameters:
        raise InputError(
            f"found {count} measurement{'s' * (count > 1)} for {parameters} parameters, too few "
            "to fix them. Add measurements, or give some variables a fixed value."
        )
    known = [_group([[each]]) for each in fitted if each.measurements.series.sigma]
    by_loss: dict[Loss, dict[str, list[Fitted]]] = {}
    for each in fitted:
        if not each.measurements.series.sigma:
            by_loss.setdefault(each.measurements.loss, {}).setdefault(each.output, []).append(each)
    estimated = [
        _group(pool)
        for outputs in by_loss.values()
        for pool in _pools(outputs.values(), parameters)
    ]
    for group in estimated if len(known + estimated) > 1 else ():
        if len(group.values) <= parameters:
            text = f"missing, and {len(group.values)} measurements are too few to estimate it."
            raise InputError(f"{text} Give sigma or relative.", [group.keys[0], "sigma"])
    return known + estimated


def _pools(outputs: Iterable[list[Fitted]], parameters: int) -> list[list[list[Fitted]]]:
    """The outputs that share a sigma, from those with the fewest measurements on."""
    pools, count = list[list[list[Fitted]]](), math.inf
    for output in sorted(outputs, key=_count):
        if count > parameters and (not pools or _count(output) > parameters):
            pools.append([])
            count = 0
        pools[-1].append(output)
        count += _count(output)
    return pools


def _count(output: Iterable[Fitted]) -> int:
    return sum(len(each.entries) for each in output)


def _size(values: Iterable[float]) -> float:
    return math.sqrt(statistics.fmean(value * value for value in values)) or 1.0


def _group(outputs: list[list[Fitted]]) -> Group:
    parts, scales = [each for output in outputs for each in output], list[float]()
    for output in outputs:
        size = _size(value for each in output for value in each.measurements.series.values)
        for each in output:
            own = [size if len(outputs) > 1 else 1.0] * len(each.entries)
            scales += each.measurements.series.sigma or own
    return Group(
        keys=tuple(each.key for each in parts),
        entries=tuple(entry for each in parts for entry in each.entries),
        values=tuple(value for each in parts for value in each.measurements.series.values),
        scales=tuple(scales),
        loss=parts[0].measurements.loss,
        is_known=bool(parts[0].measurements.series.sigma),
    )


def misfit(groups: Sequence[Group]) -> Entry:
    """The sum of the losses. With unknown sigmas, -2 log likelihood at their best values."""
    terms: list[Program] = []
    for group in groups:
        if group.is_known or group.loss != "soft_l1":
            losses = _formula(_LOSSES[group.loss], z=group.residuals, width=len(group.values))
            total = Reduction(REDUCERS["sum"], [losses])
        else:
            total = Reduction(SOFT_NORM, [Program(group.residuals, len(group.values))])
        if group.is_known or len(groups) == 1:
            terms.append(Program((total,), 0))
            continue
        count, least = float(len(group.values)), group.least_sigma
        variance = "total / n" if group.loss == "squares" else "(total / n)**2"
        parts: dict[str, Any] = {"total": (total,), "n": (count,), "least": (least,)}
        terms.append(_formula(f"n * log(1 + {variance} / least**2)", **parts))
    return Entry(Program((Reduction(REDUCERS["sum"], terms),), 0), 0)


def _formula(text: str, width: int = 0, **parts: Sequence[Instruction]) -> Program:
    """The program of a text in which each name stands for other instructions."""
    instructions = Expression(text, parts).program.instructions
    spliced = (parts[each] if isinstance(each, str) else (each,) for each in instructions)
    return Program(tuple(each for part in spliced for each in part), width)


def sizes_of(
    name: str, cases: Sequence[str], fit: Mapping[str, Measurements]
) -> dict[str | None, int] | None:
    """By case, the entries of an output that its measurements give a size. 0 is one number.

    A case without measurements has the output only where its size cannot depend on them.
    """
    keys: dict[str | None, str] = {case: f"{name}@{case}" for case in cases} or {None: name}
    series = {case: fit[key].series for case, key in keys.items() if key in fit}
    if not series:
        return None
    sizes = {case: len(each.values) for case, each in series.items()}
    if any(each.at is not None for each in series.values()) or len({*sizes.values()}) > 1:
        return sizes
    (size,) = {*sizes.values()}
    is_one_number = all(each.rows == 1 for each in series.values())
    return dict.fromkeys(keys, 0 if is_one_number else size)


def fitted_to(
    key: str, measurements: Measurements, entries: tuple[str, ...], *, sets_size: bool
) -> Fitted:
    """An output with these entries needs one for each measurement, or for each row of them."""
    series = measurements.series
    if len(entries) == series.rows:
        entries = tuple(entries[position] for position in series.positions)
    elif len(entries) != len(series.values):
        size = f"{len(entries)} entries" if len(entries) > 1 else "one value"
        found = f"found {len(series.values)} measurements, but {key} has {size}."
        raise InputError(f"{found} It needs one for each measurement.")
    return Fitted(key, key.partition("@")[0], entries, measurements, sets_size)
