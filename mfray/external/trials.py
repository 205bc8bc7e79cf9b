"""A trial: an evaluation as it is handed out."""

import hashlib
from dataclasses import dataclass, field
from typing import Any

from mfray.backends.specs import spec_for
from mfray.engine.history import History
from mfray.engine.job_building import job_for
from mfray.records import Evaluation, Value

_LETTERS = "bcdfghjklmnpqrstvwxz"  # which no spreadsheet takes for a number, a date or a word
_TICKET_LENGTH = 7


@dataclass(frozen=True)
class Trial:
    """An evaluation to make.

    Attributes:
        id: Its number, for `Optimizer.tell`.
        x: The active variables, the values of its case, and the outputs of simulators it needs.
        simulator: Which simulator to run.
        fidelity: At which fidelity, or None if the simulator has none.
        seed: For a noisy simulator. Trials that share a seed should share their noise.
        ticket: A code by which `mfray tell` knows that a table's row belongs to this run.
        at: In a calibration, the measured places of each fitted output.
    """

    id: int
    x: dict[str, Any]
    simulator: str
    fidelity: Value | None
    seed: int | None = None
    ticket: str = field(default="", repr=False, compare=False)
    at: dict[str, list[float]] = field(default_factory=dict, repr=False)


def trial_of(history: History, evaluation: Evaluation) -> Trial:
    """The trial of an evaluation whose needs have answered."""
    problem, stage = history.problem, evaluation.stage
    job = job_for(problem, evaluation, history.point(evaluation.point), None)
    spec = spec_for(stage.simulator, problem)
    x = spec.values_for(job, active_only=True)
    name, fidelity = problem.declared_name(stage.simulator), problem.fidelity_of(stage)
    seed = evaluation.seed if problem.simulators[stage.simulator].noisy else None
    return Trial(evaluation.number, x, name, fidelity, seed, ticket_of(evaluation), spec.at)


def ticket_of(evaluation: Evaluation) -> str:
    """A code that tells this trial from any other run's, even with the same study and seed."""
    digest = hashlib.sha256(f"{evaluation.number} {evaluation.started!r}".encode()).digest()
    return "".join(_LETTERS[byte % len(_LETTERS)] for byte in digest[:_TICKET_LENGTH])
