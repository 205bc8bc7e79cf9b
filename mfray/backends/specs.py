"""From a simulator of a problem to the spec from which any process can run it."""

from pathlib import Path
from typing import Any

from mfray.problem.placeholders import placeholders_in, spelled
from mfray.problem.problem import Problem
from mfray.problem.read_rules import Pattern, Read
from mfray.problem.simulator import Simulator
from mfray.simulators import mpi
from mfray.simulators.jobs import (
    DakotaOptions,
    Entry,
    FailurePattern,
    FmuOptions,
    Rule,
    Shape,
    SimulatorSpec,
)
from mfray.simulators.measured import Measured


def spec_for(name: str, problem: Problem, here: Path = Path()) -> SimulatorSpec:
    """A simulator's spec for a study in `here`, without its function and environment."""
    simulator = problem.simulators[name]
    return SimulatorSpec(
        name=simulator.bare(name),
        **shape_of(name, problem)._asdict(),
        declared=problem.declared_outputs(name),
        has_folder=problem.has_folder(name),
        env=simulator.env,
        grace=simulator.grace,
        fidelities=tuple(map(simulator.listed_fidelity, range(simulator.last + 1))),
        timeouts=tuple(map(simulator.timeout_at, range(simulator.last + 1))),
        here=str(here),
        command=simulator.command,
        progressive=simulator.progressive,
        gradient_length=len(problem.variables) if simulator.gradients else 0,
        ok_exit_codes=_ok_exit_codes(simulator),
        retry_exit_codes=simulator.retry_exit_codes,
        failed_if=_patterns("failed_if", simulator.failed_if),
        failed_unless=_patterns("failed_unless", simulator.failed_unless),
        results_file=simulator.results_file,
        missing_above=simulator.missing_above,
        templates=_entries(simulator.templates),
        files=_entries(simulator.files),
        dakota=_dakota(name, problem) if simulator.protocol == "dakota" else None,
        fmu=_fmu(name, problem),
        starts_ranks=_starts_ranks(name, problem),
        setups=_setups(simulator, problem),
        progress=_rule("progress", simulator.progress, None, None) if simulator.progress else None,
        restart_files=simulator.restart_files,
        restart_values=simulator.restart_values,
        restart_level=simulator.restart_level,
    )


def _setups(simulator: Simulator, problem: Problem) -> tuple[str, ...]:
    names = (simulator.resources_at(level).queue for level in range(simulator.last + 1))
    return tuple(dict.fromkeys(filter(None, (problem.queues[n].setup for n in names if n))))


def _starts_ranks(name: str, problem: Problem) -> bool:
    simulator = problem.simulators[name]
    if simulator.command is None:
        return False
    used = placeholders_in([*simulator.command, *simulator.env.values()])
    # A variable or an output of the user's may be called ranks too.
    users = {*problem.inputs_of(name), *problem.given_to(name), *problem.vectors_of(name)}
    return mpi.starts_ranks(simulator.command, used - users)


def shape_of(name: str, problem: Problem) -> Shape:
    """A simulator's outputs in its own case."""
    simulator, vectors = problem.simulators[name], problem.vectors_of(name)
    fitted = {output: _measured(output, name, problem) for output in problem.fitted_outputs(name)}
    own_names = problem.declared_outputs(name) if simulator.fmu else ()
    reads = {output: Read(column=output) for output in own_names} | simulator.read
    rules = (
        _rule(output, read, vectors.get(output), fitted.get(output))
        for output, read in reads.items()
        if output not in fitted or fitted[output].outputs
    )
    return Shape(tuple(map(simulator.bare, simulator.outputs)), vectors, tuple(rules), fitted)


def _measured(output: str, name: str, problem: Problem) -> Measured:
    simulator, layout = problem.simulators[name], problem.layout
    key = f"{output}@{simulator.case}" if simulator.cases else output
    outputs = tuple(map(simulator.bare, layout.members.get(key, ())))
    if key not in layout.fitted:
        return Measured(outputs)
    entries = tuple(map(simulator.bare, layout.fitted[key].entries))
    series = layout.fitted[key].measurements.series
    return Measured(outputs, key, entries, series.at, series.positions, series.rows)


def _ok_exit_codes(simulator: Simulator) -> tuple[int, ...]:
    """Dakota heeds only a signal or 255, so drivers may well end with their last command's code."""
    is_dakotas = (
        simulator.protocol == "dakota" and "ok_exit_codes" not in simulator.model_fields_set
    )
    return tuple(range(255)) if is_dakotas else simulator.ok_exit_codes


def _patterns(key: str, given: tuple[Pattern, ...]) -> tuple[FailurePattern, ...]:
    numbered = enumerate(given)
    return tuple(FailurePattern(f"{key}[{at}]", each.pattern, each.file) for at, each in numbered)


def _entries(given: tuple[str, ...] | dict[str, str]) -> tuple[Entry, ...]:
    if isinstance(given, dict):
        return tuple(Entry(source, target) for source, target in given.items())
    return tuple(map(Entry, given))


def _rule(
    name: str, read: Read, entries: tuple[str, ...] | None, measured: Measured | None
) -> Rule:
    keys: dict[str, Any] = dict(read, take=read.take or ("all" if entries else "last"))
    return Rule(name, entries or (name,), measured=measured, **keys)


def _fmu(name: str, problem: Problem) -> FmuOptions | None:
    simulator, declared = problem.simulators[name], problem.declared_name(name)
    if simulator.fmu is None:
        return None

    def by_level(given: float | tuple[float, ...] | None) -> tuple[float | None, ...]:
        return given if isinstance(given, tuple) else (given,) * len(simulator.fidelities)

    cases = (each for own, each in problem.simulators.items() if each.bare(own) == declared)
    return FmuOptions(
        file=simulator.fmu,
        signals=simulator.signals,
        files=tuple(dict.fromkeys(file for case in cases for file in case.fmu_files)),
        interface=simulator.interface,
        start_time=simulator.start_time,
        stop_time=simulator.stop_time,
        step_sizes=by_level(simulator.step_size),
        tolerances=by_level(simulator.tolerance),
        parameters=simulator.parameters,
    )


def _dakota(name: str, problem: Problem) -> DakotaOptions:
    simulator = problem.simulators[name]
    variables = enumerate(filter(None, map(problem.variables.get, problem.inputs_of(name))))
    continuous = tuple(at for at, each in variables if each.fixed is None and not each.discrete)
    states = tuple((label, spelled(value)) for label, value in simulator.state_variables.items())
    return DakotaOptions(continuous, states, simulator.analysis_components)
