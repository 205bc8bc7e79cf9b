"""Following the outputs that are there, to where the missing ones may exist too."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from mfray.interruption.controller import Controller
from mfray.interruption.policy import Cutoff
from mfray.methods.designs import StartSearch
from mfray.methods.mads.barrier import SaturationLevels
from mfray.methods.mads.descent import Descent
from mfray.methods.mads.faces import Faces
from mfray.methods.mads.options import Mads
from mfray.methods.mads.starts import InitialPoints, first_mesh
from mfray.methods.mads.tuning import MADS
from mfray.numerics.mesh import Mesh
from mfray.records import Computed, Point


@dataclass(eq=False)
class _Round:
    descent: Descent
    until: float  # a count of completed points
    cutoff: Cutoff | None  # the caller's
    points: list[Point] = field(default_factory=list)  # that have settled meanwhile


@dataclass(eq=False)
class Leads(StartSearch):
    """Rounds of MADS on incomplete answers, while no point has all its outputs.

    They may lead away from those that do, so the caller's samples go on between the rounds.
    """

    _controller: Controller
    _mesh: Mesh
    _end: Point | None  # of the last round
    _seen: int = 0  # the points that were completed by then
    _round: _Round | None = None

    @classmethod
    def begin(cls, controller: Controller) -> Self:
        """Before any round."""
        return cls(controller, first_mesh(controller.space), controller.history.lead)

    @property
    def is_under_way(self) -> bool:
        return self._round is not None

    def follow(self) -> Point | None:
        controller, history = self._controller, self._controller.history
        if self._round is None:
            spent = history.points_completed - self._seen
            if history.best or not history.lead or spent <= controller.space.dimension:
                return None
            if history.lead is not self._end:
                self._mesh = first_mesh(controller.space)
            if self._mesh.size >= MADS.lead_end:
                self._begin_round(history.lead, history.points_completed + MADS.lead_share * spent)
        if self._round is not None:
            self._finish_round(self._round)
        self._seen, self._end, self._round = history.points_completed, history.lead, None
        return history.best

    def _begin_round(self, start: Point, until: float) -> None:
        controller = self._controller
        cutoff = controller.policy.method_cutoff
        descent = Descent.begin(
            Mads(search="quadratic"),
            controller,
            self._mesh,
            InitialPoints.of(controller, [start]),
            (SaturationLevels(controller.policy.outputs), Faces.on_record(controller)),
            np.random.default_rng([controller.evaluator.seed, len(controller.history.points)]),
            follows_leads=True,
        )
        descent.barrier.offer(start)
        self._round = _Round(descent, until, cutoff)

    def _finish_round(self, current: _Round) -> None:
        controller, history, descent = self._controller, self._controller.history, current.descent
        computed = []
        while controller.has_events or not (
            history.best or history.points_completed >= current.until
        ):
            events = descent.step()
            current.points += [each for each in events if isinstance(each, Point)]
            computed += [each for each in events if isinstance(each, Computed)]
            if descent.has_changed() and descent.mesh.size < MADS.lead_end:
                break
        self._mesh, controller.policy.method_cutoff = descent.mesh, current.cutoff
        controller.defer([*current.points, *computed])  # some are the caller's own
