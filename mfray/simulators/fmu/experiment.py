"""One simulation of an FMU: its interface, its span of time, and its steps."""

import math
from dataclasses import dataclass

from mfray.errors import SimulatorFailure
from mfray.simulators.fmu.model import Model
from mfray.simulators.fmu.signals import TIME
from mfray.simulators.jobs import Rule, SimulatorSpec

_STEPS = 500  # for an FMU that needs equal steps, and does not say of what size


@dataclass(frozen=True)
class Experiment:
    """What FMPy is asked for. With None, the FMU's own default stands."""

    is_co_simulation: bool
    start: float
    stop: float
    end: float  # later than `stop`, where equal steps do not lead there
    step: float | None
    tolerance: float | None
    stops: tuple[float, ...]  # the measured times at which the simulation halts


def is_read_over_time(rule: Rule) -> bool:
    """Whether its output is a fitted one, whose places are times."""
    return rule.take == "all" and rule.against in (None, TIME)


def experiment_for(spec: SimulatorSpec, model: Model, level: int) -> Experiment:
    """That of the spec's case, at a level. Raises `SimulatorFailure`."""
    options, default = spec.fmu, model.description.defaultExperiment
    assert options is not None
    interface = options.interface or next(iter(model.interfaces), "co-simulation")
    if interface not in model.interfaces:
        has = " and ".join(model.interfaces) or "scheduled execution"
        raise SimulatorFailure(f"{model.path.name} is for {has}, and not for {interface}")

    def own(key: str) -> float | None:
        value = getattr(default, key, None)
        return None if value is None else float(value)

    over_time = [rule.measured for rule in spec.rules if rule.measured and is_read_over_time(rule)]
    times = sorted({time for measured in over_time for time in measured.places})
    start = (own("startTime") or 0.0) if options.start_time is None else options.start_time
    stop = options.stop_time
    if stop is None:
        needs_own = len(over_time) < len(spec.rules) or not times
        ends = [*times[-1:], own("stopTime") if needs_own else None]
        stop = max((each for each in ends if each is not None), default=None)
    if stop is None:
        raise SimulatorFailure(f"{model.path.name} has no stop time of its own. Give stop_time")
    if stop < start:
        raise SimulatorFailure(f"it would stop at {stop:g}, before it starts at {start:g}")
    for time in (time for time in times if not start <= time <= stop):
        raise SimulatorFailure(
            f"there is a measurement at time {time:.9g}, and it runs from {start:.9g} to "
            f"{stop:.9g}. Change {'start_time' if time < start else 'stop_time'}"
        )
    step, end = options.step_sizes[level], stop
    if is_co_simulation := interface == "co-simulation":
        abilities = model.description.coSimulation
        internal = abilities.fixedInternalStepSize and float(abilities.fixedInternalStepSize)
        if not abilities.canHandleVariableCommunicationStepSize:
            step = step or own("stepSize") or internal or (stop - start) / _STEPS or 1.0
            end = start + math.ceil(round((stop - start) / step, 9)) * step
        if internal or not abilities.canHandleVariableCommunicationStepSize:
            times = []  # between its steps it has no values of its own
    tolerance = options.tolerances[level]
    return Experiment(is_co_simulation, start, stop, end, step, tolerance, tuple(times))
