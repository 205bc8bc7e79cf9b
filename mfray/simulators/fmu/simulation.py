"""Simulating an unpacked FMU with FMPy, and taking the outputs from its trajectories."""

import contextlib
import io
import math
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import fmpy
import numpy as np
from numpy.typing import NDArray

from mfray.errors import SimulatorFailure
from mfray.simulators import curves
from mfray.simulators.fmu.experiment import Experiment
from mfray.simulators.fmu.model import Model
from mfray.simulators.fmu.signals import TIME, Signals, with_stops
from mfray.simulators.jobs import Reply, Rule, SimulatorSpec
from mfray.tables.text import is_missing

_STATUSES = ("ok", "warning", "discard", "error", "fatal", "pending")
Trajectories = dict[str, NDArray[np.float64]]


@contextlib.contextmanager
def _without_warnings_of_inputs() -> Iterator[None]:
    """FMPy warns of each input that has no signal, although it has a start value."""
    printed = io.StringIO()
    try:
        with contextlib.redirect_stdout(printed):
            yield
    finally:
        lines = printed.getvalue().splitlines(keepends=True)
        sys.stdout.writelines(each for each in lines if "Warning: missing input" not in each)


def simulate(
    folder: Path,
    model: Model,
    experiment: Experiment,
    start_values: Mapping[str, Any],
    signals: Signals,
    names: set[str],
) -> Trajectories:
    """The time and these variables at each step. Raises `SimulatorFailure`."""
    scalars = [model.readable(name) for name in names - {TIME}]
    complaints: list[str] = []
    reached, stdout = experiment.start, sys.stdout

    def log(*arguments: Any) -> None:
        status, _, message = arguments[-3:]  # FMI 2 has one more before these than FMI 3
        text = (message or b"").decode(errors="replace").strip()
        print(f"[{_STATUSES[status]}] {text}", file=stdout)
        if status:
            complaints[:] = [text]

    def step_finished(time: float, _: object) -> bool:
        nonlocal reached
        is_stuck = experiment.is_co_simulation and time <= reached
        reached = time
        return not is_stuck  # FMPy would try a discarded step again for ever

    def failure(text: str) -> SimulatorFailure:
        said = "".join(f". It says: {each[:300]}" for each in complaints)
        return SimulatorFailure(f"the FMU {text.rstrip('.')}{said}")

    table = with_stops(signals, experiment.stops, model)
    try:
        with _without_warnings_of_inputs():
            result = fmpy.simulate_fmu(
                str(folder),
                model_description=model.description,
                fmi_type="CoSimulation" if experiment.is_co_simulation else "ModelExchange",
                start_time=experiment.start,
                stop_time=experiment.end,
                output_interval=experiment.step,
                relative_tolerance=experiment.tolerance,
                start_values=dict(start_values),
                input=table if len(table) else None,
                output=[each.variable.name for each in scalars],
                logger=log,
                step_finished=step_finished,
            )
    except Exception as error:  # FMPy raises plain ones
        raise failure(f"failed after time {reached:.6g}: {error}") from None
    times = np.array(result[TIME], float)
    if times[-1] < experiment.end and not math.isclose(times[-1], experiment.end):
        raise failure(f"ended at time {times[-1]:.6g}, before its stop time {experiment.stop:g}")
    trajectories = {TIME: times}
    for name, variable, element in scalars:
        columns = np.array(result[variable.name], float).reshape(len(times), -1)
        trajectories[name] = columns[:, element or 0]
    return trajectories


def names_read(spec: SimulatorSpec) -> set[str]:
    """The FMU's variables that the outputs are taken from."""
    return {str(name) for rule in spec.rules for name in (rule.column, rule.against) if name}


def reply_from(trajectories: Trajectories, spec: SimulatorSpec, model: Model, stop: float) -> Reply:
    """The outputs. One whose curve does not reach its places is a miss."""
    outputs: dict[str, float | None] = {}
    sources, misses = {}, []
    for rule in spec.rules:
        try:
            values, sources[rule.name] = _taken(rule, trajectories, model, stop)
        except curves.OffCurve as off:
            misses.append(f"{rule.name}: {off}")
            values = [math.nan] * len(rule.outputs)
        for name, value in zip(rule.outputs, values, strict=True):
            outputs[name] = None if is_missing(value, spec.missing_above) else value
    return Reply(outputs, {}, "; ".join(misses), sources)


def _taken(
    rule: Rule, trajectories: Trajectories, model: Model, stop: float
) -> tuple[list[float], str]:
    """Its values, and where they are from."""
    name, against = str(rule.column), str(rule.against or TIME)
    times, values = trajectories[TIME], trajectories[name]
    is_held = name != TIME and not model.scalars[name].is_continuous

    def at(places: list[float], against: str) -> list[float]:
        if is_held and against == TIME:
            late = np.add(places, 1e-9 * np.abs(places))  # FMPy takes such times for equal
            return [*map(float, values[np.searchsorted(times, late, "right") - 1])]
        rows = map(curves.Row, trajectories[against].tolist(), values.tolist())
        return curves.values_at(places, rows, against)

    if rule.take == "all" and rule.measured:
        source = f"the FMU's {name}, at the measured values of {against}"
        return rule.measured.in_order(at(rule.measured.places, against)), source
    if times[-1] > stop and not math.isclose(times[-1], stop):
        values = np.append(values[times < stop], at([stop], TIME))
        times = np.append(times[times < stop], stop)
    if rule.take == "mean" and times[-1] > times[0]:
        heights = values[:-1] if is_held else (values[:-1] + values[1:]) / 2
        value = np.average(heights, weights=np.diff(times))
    else:
        picks = {"first": values[0], "min": values.min(), "max": values.max()}
        value = picks.get(rule.take, values[-1])
    span = f"{len(times)} values from time {times[0]:g} to {stop:g}"
    return [float(value)], f"the FMU's {name} (the {rule.take} of {span})"
