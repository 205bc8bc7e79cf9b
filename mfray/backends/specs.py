"""From a simulator of a problem to the spec from which any process can run it."""

from pathlib import Path
from typing import Any

from mfray.problem.placeholders import spelled
from mfray.problem.problem import Problem
from mfray.problem.simulator import Pattern, Read, Simulator
from mfray.simulators.jobs import DakotaOptions, Entry, FailurePattern, Rule, SimulatorSpec


def spec_for(name: str, problem: Problem, here: Path = Path()) -> SimulatorSpec:
    """A simulator's spec for a study in `here`, without its function and environment."""
    simulator, vectors = problem.simulators[name], problem.layout.vectors
    return SimulatorSpec(
        name=simulator.bare(name),
        outputs=tuple(map(simulator.bare, simulator.outputs)),
        has_folder=problem.has_folder(name),
        vectors=vectors,
        rules=tuple(_rule(key, each, vectors.get(key)) for key, each in simulator.read.items()),
        env=simulator.env,
        grace=simulator.grace,
        fidelities=simulator.fidelities,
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
    )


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


def _rule(name: str, read: Read, entries: tuple[str, ...] | None) -> Rule:
    keys: dict[str, Any] = dict(read, take=read.take or ("all" if entries else "last"))
    return Rule(name, entries or (name,), **keys)


def _dakota(name: str, problem: Problem) -> DakotaOptions:
    simulator = problem.simulators[name]
    variables = enumerate(filter(None, map(problem.variables.get, problem.inputs_of(name))))
    continuous = tuple(at for at, each in variables if each.fixed is None and not each.discrete)
    states = tuple((label, spelled(value)) for label, value in simulator.state_variables.items())
    return DakotaOptions(continuous, states, simulator.analysis_components)
