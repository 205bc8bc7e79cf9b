"""What is told of a trial, and its outputs, checked."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from mfray.backends.specs import spec_for
from mfray.engine.evaluator import Evaluator
from mfray.errors import InputError, SimulatorFailure, advice, shown
from mfray.external.cells import Cell
from mfray.formats.tables import statuses
from mfray.problem.problem import Problem
from mfray.records import Evaluation, Stage
from mfray.simulators.answers import from_value
from mfray.simulators.jobs import Outcome

ABANDONED = "abandoned"  # in place of a failure: the trial was never made


@dataclass(frozen=True)
class Answer:
    """A trial's outputs, or None and the word for its failure, and what is said of its inputs."""

    outputs: Any
    failure: str = "failed"
    x: Mapping[str, Cell] = field(default_factory=dict)  # by plain name
    labels: Mapping[str, Cell] = field(default_factory=dict)  # simulator, fidelity, case, ticket
    cells: Mapping[str, Cell] = field(default_factory=dict)  # a table's outputs, as they stood
    where: str = ""  # in a table


def outcome_of(evaluator: Evaluator, evaluation: Evaluation, answer: Answer) -> Outcome:
    """How the evaluation ended."""
    seconds = max(evaluator.now - evaluation.started, 0)
    outcome = Outcome(evaluation.number, evaluation.stage.level, "ok", seconds)
    if answer.outputs is not None:
        return replace(outcome, outputs=outputs_in(evaluator.problem, evaluation.stage, answer))
    if answer.failure == ABANDONED:
        return replace(outcome, status="lost", seconds=0.0, error="it was abandoned")
    outcome = replace(outcome, status="failed", error=f"it was told as {answer.failure}")
    return replace(outcome, status="timeout") if answer.failure in statuses.TIMED_OUT else outcome


def outputs_in(problem: Problem, stage: Stage, answer: Answer) -> dict[str, float | None]:
    """The outputs of an answer that is no failure. They must be all of its simulator's."""
    spec, given = spec_for(stage.simulator, problem), answer.outputs
    vectors = (name for name, entries in spec.vectors.items() if entries[0] in spec.outputs)
    known = [*spec.outputs, *vectors, *spec.fitted]
    known += (f"{name}[{row}]" for name, each in spec.fitted.items() for row in range(each.rows))
    for key in given.keys() - {*known} if isinstance(given, Mapping) else ():
        raise InputError(f"{shown(key)} is no output of {spec.name}. {advice(key, known)}")
    try:
        outputs = from_value(given, spec) if spec.outputs else {}
    except SimulatorFailure as failure:
        raise InputError(f"{str(failure).rstrip('.')}.") from None
    if missing := [each for each in spec.outputs if each not in outputs]:
        raise InputError(f"{', '.join(missing)} is missing. Give nan for one that is not known.")
    return outputs
