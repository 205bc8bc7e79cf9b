"""Bringing a journal's records in line with the study as it now runs."""

import contextlib
from collections.abc import Callable
from dataclasses import replace

from mfray.engine.findings import Findings
from mfray.engine.history import replay
from mfray.engine.job_building import usual_seed
from mfray.errors import InputError
from mfray.problem.written import as_seen
from mfray.records import Point, Value
from mfray.storage.journal import Journal
from mfray.study import steering
from mfray.study.command_validation import rounding_formats
from mfray.study.study import Study

X = dict[str, Value]


def take_back_failures(journal: Journal, study: Study) -> None:
    """Have each evaluation that has failed so far run again. Its record and its cost stay."""
    replace(Findings.of(journal), retried_until=journal.last_evaluation()).save(journal)
    history = replay(journal, study.problem)
    for reading in history.taken_back:
        point = history.point(reading.evaluation.point)
        if point.interruption and point.interruption.cause == "failure":
            journal.set_interruption(replace(point, interruption=None))
    if history.taken_back and not study.problem.is_sampled:
        steering.forget_searches(journal)


def add_seeds(journal: Journal, study: Study) -> None:
    """Once a simulator is noisy, each point is one run, and so names the seed that it had."""
    problem, seed = study.problem, study.seed or 0
    if "seed" in problem.inputs and any("seed" not in x for x, _ in journal.points()):
        _rewrite_points(journal, lambda x: x | {"seed": usual_seed(problem, seed, x)})


def note_formats(journal: Journal, study: Study) -> None:
    """Keep the formats that round the study's variables, as its files now have them."""
    findings = Findings.of(journal)
    with contextlib.suppress(InputError):  # a file is broken, as its evaluations will report
        noted = replace(findings, formats=rounding_formats(study))
        if noted == findings:
            return
        variables = noted.applied_to(study.problem).variables
        noted.save(journal)
        if not journal.get("versions"):  # a run of format 2 has recorded the values unrounded
            _rewrite_points(journal, lambda x: as_seen(variables, x))
        if journal.last_evaluation():
            steering.forget_searches(journal)


def _rewrite_points(journal: Journal, change: Callable[[X], X]) -> None:
    for number, (x, why) in enumerate(list(journal.points()), 1):
        point = Point(number, change(x), {}, interruption=why)
        journal.add_point(point)
        journal.set_interruption(point)
