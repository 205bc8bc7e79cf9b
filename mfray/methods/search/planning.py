"""For one objective: sharing out the choice of the next steps among sampler actors."""

import functools
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from mfray.interruption.controller import Controller
from mfray.methods.mads.faces import Faces
from mfray.methods.search.cheap_moves import cheap_moves
from mfray.methods.search.data.dataset import Dataset
from mfray.methods.search.data.level import Level
from mfray.methods.search.data.sample import Sample
from mfray.methods.search.models.training import is_hurried
from mfray.methods.search.plans import Anchor, Plan, StepRequest, Trial
from mfray.methods.search.region import Region
from mfray.methods.search.screening import Screening
from mfray.methods.search.steps import plan_steps
from mfray.methods.search.tuning import SEARCH
from mfray.numerics.models.local_process import Hyperparameters
from mfray.records import Point

Work = Callable[[], Plan]


@dataclass(eq=False)
class Planning:
    """Makes the requests for new steps, and for screened ones that wait to be mended."""

    _controller: Controller
    _dataset: Dataset
    _region: Region
    _screening: Screening
    _faces: Faces
    _level: Level
    _anchors: deque[tuple[Point, Trial]] = field(default_factory=deque)  # the screened steps
    _plans: int = 0
    _due: int = 0  # the count of completed points from which a hurried search plans again

    def mend(self, point: Point, trial: Trial) -> None:
        """Have the next plan correct a screened step, within the trial's scope."""
        self._anchors.append((point, trial))

    @property
    def gives_way(self) -> bool:
        """Beside quick simulators, a plan takes as long as several points of the others."""
        controller = self._controller
        is_early = controller.history.points_completed < self._due
        return is_early and is_hurried(controller)

    def share_out(
        self,
        centre: Point,
        sample: Sample,
        known: dict[int, Hyperparameters],
        count: int,
        company: int,
    ) -> list[tuple[Work, Trial | None]]:
        """The work for so many steps, each with the screened trial that it mends, if any."""
        controller, features = self._controller, self._dataset.features
        anchors = [self._anchors.popleft() for _ in range(min(count, len(self._anchors)))]
        count -= len(anchors)
        request = replace(self._request(centre, sample, known, count), company=company)
        parts = min(math.ceil(count / SEARCH.steps_per_sampler), SEARCH.most_actors)
        jobs: list[tuple[Work, Trial | None]] = []
        for part in range(parts):
            share = len(range(part, count, parts))
            jobs.append((self._work(replace(request, count=share, leads=not part)), None))
        for point, trial in anchors:
            step = features.steps(sample.centre, features.encode(controller.locations.of(point)))
            jobs.append((self._work(replace(request, anchor=Anchor(step, trial.scope))), trial))
        pause = SEARCH.hurried_pause * features.dimension
        self._due = controller.history.points_completed + math.ceil(pause)
        return jobs

    def _request(
        self, centre: Point, sample: Sample, known: dict[int, Hyperparameters], count: int
    ) -> StepRequest:
        controller, region, features = self._controller, self._region, self._dataset.features
        rules = self._dataset.rules
        return StepRequest(
            rules=rules,
            features=features,
            sample=sample,
            hyperparameters=known,
            radius=region.radius,
            extents=region.extents * ~self._faces.pinned(centre)[features.ordered],
            counts=self._faces.counts | controller.dormant_columns,
            follow=region.follow if rules.following else 0.0,
            to_beat=self._to_beat(centre),
            least_gain=region.least_gain,
            trust=region.trust if count == 1 and rules.exploring else math.inf,
            pending=features.encode(controller.locations.of_all(controller.open_points)),
            cheap=self._screening.stages(),
            origin=controller.locations.of(centre).copy(),
            cheap_moves=cheap_moves(controller) if rules.cheap_moves else None,
            seed=[controller.evaluator.seed, len(controller.history.points)],
        )

    def _to_beat(self, centre: Point) -> float:
        """The descent's best feasible objective. Without one, another that is behind the centre's.

        That is the run's best, or if nothing is feasible yet, its first.
        """
        seen, incumbent = self._level.seen, self._region.incumbent
        if incumbent and seen(incumbent).feasible:
            return seen(incumbent).objective
        history = self._controller.history
        if self._level.stages or (other := history.best) is None:
            return math.inf
        if not other.feasible:
            other = next((each for each in history.points if each.verified), other)
        return other.objective if other.objective > centre.objective else math.inf

    def _work(self, request: StepRequest) -> Work:
        self._plans += 1
        return functools.partial(plan_steps, replace(request, seed=[*request.seed, self._plans]))
