"""Fanning out the choice of the next steps over sampler actors."""

import functools
import math
from collections import deque
from dataclasses import replace

from mfray.interruption.controller import Controller
from mfray.methods.mads.faces import Faces
from mfray.methods.memory import Remembering
from mfray.methods.search.cheap_moves import cheap_moves
from mfray.methods.search.data.dataset import Dataset, Sample
from mfray.methods.search.models.training import Training, is_hurried
from mfray.methods.search.plans import Anchor, StepRequest, Trial
from mfray.methods.search.region import Region
from mfray.methods.search.screening import Screening
from mfray.methods.search.steps import plan_steps
from mfray.methods.search.tuning import SEARCH
from mfray.records import Computed, Point


class Planning(Remembering):
    """The plans under way, and the screened steps (`anchors`) that wait to be mended."""

    remembered = "training anchors _matter _plans"

    def __init__(
        self,
        controller: Controller,
        dataset: Dataset,
        region: Region,
        screening: Screening,
        faces: Faces,
    ) -> None:
        self._controller, self._dataset, self._faces = controller, dataset, faces
        self._region, self._screening = region, screening
        self.training = Training(controller)
        self.anchors: deque[tuple[Point, Trial]] = deque()
        self._matter = set(range(dataset.failure_column + 1))
        self._running: dict[int, tuple[Point, Trial | None]] = {}  # the centre, and any anchor
        self._plans = self._due = 0

    @property
    def is_busy(self) -> bool:
        """Several workers go on with the last hyperparameters, so that a slow fit idles none."""
        waits = self._controller.evaluator.workers == 1 or not self.training.known
        return bool(self._running or (self.training.running and waits))

    def start(self, count: int) -> None:
        """Start the fits that are due, and then the plans for so many steps."""
        controller, centre, features = self._controller, self._region.centre, self._dataset.features
        if centre is None or self.is_busy or self._gives_way():
            return
        sample = self._dataset.sample(centre, self._region.radius)
        if not self.training.running:
            self.training.start(sample, self._matter)
        if self.is_busy:
            return
        anchors = [self.anchors.popleft() for _ in range(min(count, len(self.anchors)))]
        count -= len(anchors)
        request = self._request(centre, sample, count)
        parts = min(math.ceil(count / SEARCH.steps_per_sampler), SEARCH.most_actors)
        for part in range(parts):
            share = len(range(part, count, parts))
            self._send(replace(request, count=share, leads=not part), centre, None)
        for point, trial in anchors:
            step = features.encode(controller.locations.of(point)) - sample.centre
            self._send(replace(request, anchor=Anchor(step, trial.scope)), centre, trial)
        pause = SEARCH.hurried_pause * features.dimension
        self._due = controller.history.points_completed + math.ceil(pause)

    def _gives_way(self) -> bool:
        """Beside quick simulators, a plan takes as long as several points of the others."""
        controller = self._controller
        is_early = controller.history.points_completed < self._due
        return is_early and is_hurried(controller)

    def _request(self, centre: Point, sample: Sample, count: int) -> StepRequest:
        controller, region, features = self._controller, self._region, self._dataset.features
        incumbent = region.incumbent
        return StepRequest(
            features=features,
            sample=sample,
            hyperparameters=self.training.known,
            radius=region.radius,
            room=region.room * ~self._faces.pinned(centre)[features.ordered],
            counts=self._faces.counts | controller.dormant_columns,
            follow=region.follow,
            backoff=region.backoff.copy(),
            to_beat=incumbent.objective if incumbent and incumbent.feasible else math.inf,
            least_gain=region.least_gain,
            trust=region.trust if count == 1 else math.inf,
            pending=features.encode(controller.locations.of_all(controller.open_points)),
            cheap=self._screening.stages(),
            origin=controller.locations.of(centre).copy(),
            cheap_moves=cheap_moves(controller),
            seed=[controller.evaluator.seed, len(controller.history.points)],
        )

    def _send(self, request: StepRequest, centre: Point, trial: Trial | None) -> None:
        self._plans += 1
        work = functools.partial(plan_steps, replace(request, seed=[*request.seed, self._plans]))
        self._running[self._controller.evaluator.compute("sampler", work)] = centre, trial

    def finish(self, event: Computed) -> tuple[Point, Trial | None] | None:
        """If the event ends a plan: its centre, and the screened trial that it mends, if any."""
        self.training.finish(event)
        if event.error:
            cause = event.error.splitlines()[0]
            self._controller.evaluator.metadata.note("trainer", f"A fit was lost: {cause}")
        elif event.number in self._running and event.value.matter:
            self._matter = event.value.matter
        return self._running.pop(event.number, None)
