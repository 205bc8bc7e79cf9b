"""What a search is after: the part of it that knows which points are better."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from mfray.methods.search.data.level import Vantage
from mfray.methods.search.data.sample import Sample
from mfray.methods.search.metric import Metric
from mfray.methods.search.plans import Trial
from mfray.numerics.models.local_process import Hyperparameters
from mfray.records import Point


class PlanJob(NamedTuple):
    """Work for a sampler, and what takes in its result. That is None if the work is lost."""

    work: Callable[[], Any]
    adopt: Callable[[Any], None]


class Goal(ABC):
    """Says where to plan, turns plans into trials, and judges what comes of those.

    It is a dataclass, and is saved with the run.
    """

    mends_steps: ClassVar[bool]  # whether it follows up a step that has only been screened

    @property
    def metric(self) -> Metric:
        """It says which points are near."""
        return Metric()

    @property
    def vantage(self) -> Vantage:
        """What its models see."""
        return Vantage()

    @property
    @abstractmethod
    def radius(self) -> float:
        """Of the region that the next steps stay in, as a share of each range."""

    @property
    def is_resting(self) -> bool:
        """Whether it wants no points for now."""
        return False

    @abstractmethod
    def next_centre(self) -> Point | None:
        """The verified point around which to plan, or None if no plan is due."""

    def columns_that_matter(self, sample: Sample) -> set[int]:
        """The outputs whose models are trained first."""
        return set(sample.readings)

    @abstractmethod
    def plan(
        self, centre: Point, sample: Sample, known: dict[int, Hyperparameters], count: int
    ) -> list[PlanJob]:
        """The work that leads to so many trials."""

    def owns(self, point: Point) -> bool:
        """Whether it has submitted this open point itself, and not as a trial."""
        return False

    @abstractmethod
    def on_known(self) -> None:
        """A trial has led to a point that is known or under way."""

    @abstractmethod
    def on_submit(self, point: Point) -> None:
        """A trial is about to be submitted at this point."""

    @abstractmethod
    def learn(self, point: Point, trial: Trial | None, *, is_own: bool, is_screened: bool) -> float:
        """Take in any point of the run that has come back, and return its gain."""
