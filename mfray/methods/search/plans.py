"""What the search asks of a sampler, and what it gets back."""

from dataclasses import dataclass, field, replace
from typing import Self

from mfray.methods.search.cheap_moves import CheapMoves
from mfray.methods.search.data.features import Features
from mfray.methods.search.data.sample import Sample
from mfray.methods.search.metric import Metric
from mfray.methods.search.rules import Rules
from mfray.numerics import Array, Mask
from mfray.numerics.models.local_process import Hyperparameters
from mfray.records import Point, Stage


@dataclass(frozen=True)
class Anchor:
    """A screened step, which the next one corrects within `scope`."""

    step: Array
    scope: float


@dataclass(frozen=True)
class StepRequest:
    """All that a sampler needs for `count` steps."""

    rules: Rules
    features: Features
    sample: Sample
    hyperparameters: dict[int, Hyperparameters]
    radius: float
    extents: Array  # (2, k): each ordered variable's share of it, down and up
    counts: Mask  # the outputs that are constant on this face of the box, and so need no model
    follow: float  # how far continuous variables may follow a discrete move
    to_beat: float  # the best feasible objective
    least_gain: float
    trust: float  # it explores if the uncertainty is more than this many gains
    pending: Array  # (k, d): the features of the points under way
    cheap: list[Stage]
    seed: list[int]
    count: int = 1
    leads: bool = True  # whether the models' own best step is among them
    company: int = 0  # the steps from this centre that are under way
    anchor: Anchor | None = None
    held: Mask | None = None  # variables of the space that stay exactly at `origin`
    origin: Array | None = None
    cheap_moves: CheapMoves | None = None


@dataclass(frozen=True)
class Step:
    """A proposed place. `explained` is the share of its risk that each cheap stage would settle."""

    place: Array
    length: float
    explores: bool
    is_discrete: bool
    explained: dict[Stage, float]
    roughness: float = 0.0  # of the merit, as a share of the predicted gain
    gain_share: float = 1.0  # its own predicted gain, over the plan's


@dataclass(frozen=True)
class Plan:
    """Steps, and what the best one says in the outputs' own units."""

    steps: list[Step]
    gain: float  # in the merit function, as predicted
    uncertainty: float  # the standard error of the merit's change over one radius
    weights: Array  # of each constraint's violation, in the merit function
    matter: set[int] = field(default_factory=set)  # the columns that bear on the step
    metric: Metric | None = None  # if it has learnt a better one


@dataclass(frozen=True)
class Trial:
    """A step on its way, with what was expected of it."""

    step: Step
    origin: Point
    gain: float
    radius: float
    scope: float  # of the box around the screened step before it

    def to_verify(self) -> Self:
        """The same, with nothing more to learn from cheap stages."""
        return replace(self, step=replace(self.step, explained={}))
