"""Following the outputs that are there, to where the missing ones may exist too."""

import numpy as np

from mfray.interruption.controller import Controller
from mfray.methods.mads.barrier import SaturationLevels
from mfray.methods.mads.descent import Descent
from mfray.methods.mads.faces import Faces
from mfray.methods.mads.options import Mads
from mfray.methods.mads.starts import InitialPoints, first_mesh
from mfray.methods.mads.tuning import MADS
from mfray.records import Computed, Point


class Leads:
    """Rounds of MADS on incomplete answers, while no point has all its outputs.

    They may lead away from those that do, so the caller's samples go on between the rounds.
    """

    def __init__(self, controller: Controller) -> None:
        self._controller, self._history = controller, controller.history
        self._mesh, self._seen, self._end = first_mesh(controller.space), 0, self._history.lead

    def follow(self) -> Point | None:
        """Go one round, if it is due. Returns a verified point, once there is one."""
        controller, history = self._controller, self._history
        spent = history.points_completed - self._seen
        if history.best or not history.lead or spent <= controller.space.dimension:
            return None
        if history.lead is not self._end:
            self._mesh = first_mesh(controller.space)
        if self._mesh.size >= MADS.lead_end:
            self._descend(history.lead, history.points_completed + MADS.lead_share * spent)
        self._seen, self._end = history.points_completed, history.lead
        return history.best

    def _descend(self, start: Point, until: float) -> None:
        controller, history = self._controller, self._history
        cutoff, events = controller.policy.method_cutoff, list[Point | Computed]()
        descent = Descent(
            Mads(search="quadratic"),
            controller,
            self._mesh,
            InitialPoints(controller, [start]),
            (SaturationLevels(controller.policy.outputs), Faces(controller)),
            np.random.default_rng([controller.evaluator.seed, len(history.points)]),
            follows_leads=True,
        )
        descent.barrier.offer(start)
        while not history.best and history.points_completed < until:
            events += descent.step()
            if descent.has_changed() and descent.mesh.size < MADS.lead_end:
                break
        self._mesh, controller.policy.method_cutoff = descent.mesh, cutoff
        controller.defer(events)  # some are for the caller's own points
