"""What is told of a trial, checked."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mfray.backends.specs import spec_for
from mfray.engine.evaluator import Evaluator
from mfray.errors import InputError, SimulatorFailure, advice, shown
from mfray.records import Evaluation
from mfray.simulators.answers import from_value
from mfray.simulators.jobs import Outcome


def outcome_of(evaluator: Evaluator, evaluation: Evaluation, told: Any) -> Outcome:
    """From a trial's outputs, which must be all of its simulator's, or from None."""
    problem, (name, level) = evaluator.problem, evaluation.stage
    seconds, spec = max(evaluator.now - evaluation.started, 0), spec_for(name, problem)
    outcome = Outcome(evaluation.number, level, "failed", seconds, error="it was told as failed")
    if told is None:
        return outcome
    known = [
        *spec.outputs,
        *(n for n, entries in spec.vectors.items() if entries[0] in spec.outputs),
    ]
    try:
        for key in told.keys() - {*known} if isinstance(told, Mapping) else ():
            raise SimulatorFailure(
                f"{shown(key)} is no output of {spec.name}. {advice(key, known)}"
            )
        outputs = from_value(told, spec) if spec.outputs else {}
        if missing := [each for each in spec.outputs if each not in outputs]:
            raise SimulatorFailure(
                f"{', '.join(missing)} is missing. Give nan for one that is not known"
            )
    except SimulatorFailure as failure:
        raise InputError(f"trial {evaluation.number}: {str(failure).rstrip('.')}.") from None
    return replace(outcome, status="ok", outputs=outputs, error="")


def refuse_unless_equal(evaluator: Evaluator, id: Any, told: Any, allows_repeats: bool) -> None:
    """For an id that is not out: raise, unless it may repeat what is on record and does."""
    history = evaluator.history
    if not (isinstance(id, int | np.integer) and 0 < id <= history.last_evaluation):
        out = ", ".join(str(each.number) for each in evaluator.running[:30]) or "none"
        raise InputError(f"there is no trial {shown(id)}. Those that are out: {out}.")
    readings = (each for point in history.points for each in point.readings.values())
    if allows_repeats and (known := next((r for r in readings if r.evaluation.number == id), None)):
        outputs = outcome_of(evaluator, known.evaluation, told).outputs
        own = history.problem.simulators[known.stage.simulator]
        if (told is None) == (known.status != "ok") and outputs.items() <= {
            own.bare(n): v for n, v in known.outputs.items()
        }.items():
            return
    raise InputError(f"trial {id} has been told already. Its first result stands.")
