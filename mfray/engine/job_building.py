"""From an evaluation to what its simulator is told, and from the answer to the problem's names."""

import math
import secrets
import zlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from mfray.backends.specs import shape_of
from mfray.engine.left_folders import LeftFolders
from mfray.problem.problem import Problem
from mfray.records import Evaluation, Point, Stage, Value
from mfray.simulators.jobs import Job, Outcome


def usual_seed(problem: Problem, run_seed: int, x: Mapping[str, Value]) -> int:
    """The seed that is common to all points, but each sample of uncertain inputs has its own."""
    sample = "".join(f" {x[name]!r}" for name in problem.uncertain)
    return zlib.crc32(f"{run_seed}{sample}".encode()) % 2**31


def new_job_name(evaluation: int) -> str:
    """A name for a batch job, which no job of any run shares."""
    return f"mfray-{evaluation}-{secrets.token_hex(5)}"


def job_for(
    problem: Problem, evaluation: Evaluation, point: Point, folders: LeftFolders | None
) -> Job:
    """The job of an evaluation whose needs have answered."""
    stage = evaluation.stage
    simulator = problem.simulators[stage.simulator]
    x = {name: point.x[name] for name in problem.inputs_of(stage.simulator) if name != "seed"}
    given: dict[str, Any] = {k: v for case in simulator.cases.values() for k, v in case.items()}
    given |= {simulator.bare(n): v for n, v in _needed_outputs(problem, point, stage).items()}
    inactive = frozenset(problem.conditions.inactive(point.x))
    resources = problem.resources_of(stage)
    job = Job(evaluation.number, *stage, x, evaluation.seed, math.ceil(resources.cpus))
    job = replace(job, nodes=resources.nodes, given=given, inactive=inactive)
    if problem.fit and simulator.cases:
        job = replace(job, shape=shape_of(stage.simulator, problem))
    if folders is None:
        return job

    def left_by(one: Evaluation) -> Path:
        is_repeated = evaluation.is_repeat and one.is_repeat
        return folders.of_repeat(one) if is_repeated else folders.of(point, one.stage)

    brings = tuple(left_by(point.readings[need].evaluation) for need in problem.needs_of(stage))
    leaves = left_by(evaluation) if stage.simulator in problem.needed else None
    return replace(job, brings=brings, leaves=leaves)


def _needed_outputs(problem: Problem, point: Point, stage: Stage) -> dict[str, float | None]:
    return {
        name: point.readings[need].outputs.get(name)
        for need in problem.chain_of[stage]
        if need in point.readings  # a batch job may outlast the version of what it needed
        for name in problem.outputs_of[need.simulator]
    }


def in_problems_names(problem: Problem, point: Point, stage: Stage, outcome: Outcome) -> Outcome:
    """The outcome with its case in each name, and with the outputs that derive from it."""
    simulator = problem.simulators[stage.simulator]
    if outcome.status != "ok" or not (simulator.cases or problem.layout.derived):
        return outcome

    def named(values: dict[str, Any]) -> dict[str, Any]:
        return (
            {f"{k}@{simulator.case}": v for k, v in values.items()} if simulator.cases else values
        )

    outputs = named(outcome.outputs)
    known = point.x | _needed_outputs(problem, point, stage) | outputs
    outputs = outputs | problem.derived_values(stage.simulator, known)
    return replace(outcome, outputs=outputs, gradients=named(outcome.gradients))
