"""What a run knows: points, evaluations and their readings."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

Value = bool | int | float | str
Outputs = dict[str, float | None]  # None is "not computed"
Gradients = dict[str, list[float]]  # by output, in the order of the variables
Status = Literal["ok", "failed", "timeout", "cancelled", "lost"]
OUTAGE = "it was out of service"  # begins the error of a failure that is taken for lost


class Stage(NamedTuple):
    """One simulator at one level, which is a position in its fidelities."""

    simulator: str
    level: int


class PriorPoint(NamedTuple):
    """What a warm start says of one stage at one point. With no stage, it only names the point."""

    values: tuple[Value, ...]  # of the problem's inputs
    stage: Stage | None
    outputs: dict[str, float]  # empty if the stage failed


@dataclass(frozen=True, slots=True)
class Evaluation:
    """One call of a simulator, for one point at one stage."""

    number: int
    point: int
    stage: Stage
    seed: int
    purpose: str  # such as "search" or "audit"; docs/run-folder.md lists them
    started: float
    donor: int | None = None  # the evaluation from whose files it, or one that it needs, started

    @property
    def is_repeat(self) -> bool:
        """Whether it checks on a simulator, at a point that has its reading already."""
        return self.purpose in ("repeat", "noise")


@dataclass(frozen=True, slots=True)
class Reading:
    """How an evaluation ended, or one report of a progressive one. A row of the export."""

    evaluation: Evaluation
    level: int
    status: Status
    final: bool
    outputs: Outputs
    cost: float
    seconds: float
    finished: float
    node: str = ""
    error: str = ""
    log: str = ""
    gradients: Gradients = field(default_factory=dict)
    sources: dict[str, str] = field(default_factory=dict)  # where `read` found each; not stored

    @property
    def stage(self) -> Stage:
        return Stage(self.evaluation.stage.simulator, self.level)


@dataclass(frozen=True, slots=True)
class Interruption:
    """Why a point was given up: which output, read at which level, ruled it out."""

    cause: Literal[
        "expression", "a_priori", "constraint", "objective", "failure", "screened", "obsolete"
    ]
    output: str
    level: int | None = None


@dataclass(eq=False, slots=True)
class Point:
    """A point and its readings.

    `values` has each expression, and each output from the highest level that computed it.
    """

    number: int
    x: dict[str, Value]
    values: Outputs
    readings: dict[Stage, Reading] = field(default_factory=dict)  # answers and final failures
    evaluations: int = 0
    interruption: Interruption | None = None
    verified: bool = False
    presumed: bool = False  # verified for the search, but not yet in dormant cases or from scratch
    failed: bool = False  # a last fidelity failed, or left out the objective or a constraint
    # Both are infinite until the point is verified. The objective is the minimised one.
    violation: float = math.inf
    objective: float = math.inf
    prior_outputs: Outputs | None = None  # a warm start's, if they have spared its evaluation

    @property
    def feasible(self) -> bool:
        return self.violation == 0

    @property
    def settled(self) -> bool:
        """Whether it is verified, failed or interrupted."""
        return self.verified or self.failed or self.interruption is not None

    @property
    def is_incomplete(self) -> bool:
        """Whether it has failed only by lacking outputs."""
        return self.failed and all(each.status == "ok" for each in self.readings.values())

    @property
    def is_finite_difference(self) -> bool:
        """Whether it was evaluated for a gradient, and so lies a hair from another point."""
        return any(each.evaluation.purpose == "gradient" for each in self.readings.values())


@dataclass(frozen=True)
class Computed:
    """The end of a side computation. `error` is set if it raised or its worker died."""

    number: int
    value: Any = None
    error: str = ""
