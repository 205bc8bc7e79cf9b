"""The descents of MADS: where each begins, and when it ends."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from mfray.engine.history import rank
from mfray.errors import RunEnded, RunError
from mfray.interruption.controller import Controller
from mfray.methods.designs import StartDesigns
from mfray.methods.free_points import polls_should_rest
from mfray.methods.mads.barrier import SaturationLevels
from mfray.methods.mads.descent import Descent
from mfray.methods.mads.faces import Faces
from mfray.methods.mads.leads import Leads
from mfray.methods.mads.options import Mads
from mfray.methods.mads.starts import InitialPoints, first_mesh, restart_point
from mfray.methods.mads.tuning import MADS
from mfray.methods.run_loop import Descents
from mfray.records import Point


@dataclass(eq=False)
class MadsDescents(Descents):
    """The `current` descent, and what outlasts it."""

    _controller: Controller
    _options: Mads
    _rng: np.random.Generator
    _faces: Faces
    _saturation: SaturationLevels
    _leads: Leads
    current: Descent = field(init=False)
    ends: list[Point] = field(default_factory=list)  # of earlier descents
    _restarts: int = 0
    _paid: int = 0  # the last evaluation before the current descent
    _idle: int = 0  # descents in a row without an evaluation

    def __post_init__(self) -> None:
        self._history, self._space = self._controller.history, self._controller.space

    @classmethod
    def begin(cls, controller: Controller, options: Mads) -> Self:
        """The first descent is from the study's start, or from the best point on record."""
        history, start = controller.history, controller.space.start
        rng = np.random.default_rng([controller.evaluator.seed, len(history.points)])
        saturation, leads = SaturationLevels(controller.policy.outputs), Leads.begin(controller)
        descents = cls(controller, options, rng, Faces.on_record(controller), saturation, leads)
        given = [] if start is None else [controller.point_at(start)]
        given += filter(None, [history.best])
        if controller.prior.rows:
            given.reverse()
        descents._begin(InitialPoints.of(controller, given, StartDesigns(controller, leads)))
        return descents

    def _begin(self, initial_points: InitialPoints, halvings: int = 0) -> None:
        mesh, evidence = first_mesh(self._space).refined(halvings), (self._saturation, self._faces)
        self._paid = self._history.last_evaluation
        self.current = Descent.begin(
            self._options, self._controller, mesh, initial_points, evidence, self._rng
        )

    def begin_at(self, points: list[Point]) -> None:
        self._begin(InitialPoints.of(self._controller, points))

    def step(self) -> None:
        self.current.finish_drawing()
        self.current.step()

    def restart(self) -> str | None:
        return None if self.follow_up() else self.begin_elsewhere()

    def follow_up(self, is_foreign: Callable[[Point], bool] | None = None) -> bool:
        """Begin the descent that the last one calls for, if any. Foreign points are left alone."""
        descent, halvings = self.current, 0
        end = descent.barrier.incumbent
        if found := self._leads.follow():
            start = found
        elif end is not None and self._is_stranded() and not descent.is_auditing:
            start = self._start_elsewhere(may_stay_near=False)
        elif end is not None and descent.audit(is_foreign or (lambda _: False)):
            # A cheap output lied: the mesh may have closed in on a limit that is not there.
            assert descent.barrier.incumbent is not None
            start, halvings = descent.barrier.incumbent, MADS.reopened_halvings
        else:
            return False
        self._begin_again(start, halvings)
        return True

    def begin_elsewhere(self) -> str | None:
        """Begin a descent at a new place, or without restarts return the message of convergence."""
        if not self._options.restart:
            return "Converged: the poll fails on the finest mesh."
        self._begin_again(self._start_elsewhere())
        return None

    def _begin_again(self, start: Point, halvings: int = 0) -> None:
        is_idle = self._history.last_evaluation == self._paid and not start.readings
        self._idle = self._idle + 1 if is_idle else 0
        if self._idle >= MADS.idle_descents:
            raise self._dead_end()
        self._begin(InitialPoints.of(self._controller, [start]), halvings)

    def _is_stranded(self) -> bool:
        return self.current.barrier.is_stranded and self._options.restart

    def _dead_end(self) -> Exception:
        if self._history.best and self._history.best.feasible:
            return RunError(
                "The search found no further point that the expressions allow, so its best may be "
                "no optimum. Try fewer variables, from which the others follow."
            )
        return RunEnded("exhausted", "Found no further point to try.")

    def _start_elsewhere(self, *, may_stay_near: bool = True) -> Point:
        end = self.current.barrier.incumbent
        self.ends = [*self.ends, *filter(None, [end])][-MADS.ends_kept :]
        self._restarts += 1
        stays_near = may_stay_near and self._restarts % MADS.nearby_every == 0
        near = self._history.best if stays_near else None
        # Where a violation is flat, ever fewer restarts see whether it changes on the bounds.
        is_probe = not may_stay_near and self._restarts.bit_count() == 1
        faces = self._faces if is_probe or self._faces.counts.any() else None
        return restart_point(self._controller, self._rng, self.ends, near, faces)

    @property
    def _is_behind(self) -> bool:
        point, best = self.current.barrier.incumbent, self._history.best
        return point is not best and not (point and best and rank(point) < rank(best))

    def is_over(self, *, is_local_optimum: bool = False) -> bool:
        """With `is_local_optimum`, that is known by other means, and fine polls are spared."""
        if self._options.restart and polls_should_rest(self._controller):
            return True
        if not (self.current.has_changed() or is_local_optimum):
            return False
        # The answer itself must withstand coarse polls too: it may be a saddle.
        if is_local_optimum and self._is_behind and self._options.restart:
            return True
        mesh, centre, best = self.current.mesh, self.current.barrier.incumbent, self._history.best
        if centre is None:
            return False
        is_counted = self._faces.is_overfull(centre)  # flat too, but its search knows the way
        if self._is_stranded() and not is_counted:
            # Only the user's own start is worth a poll.
            return mesh.size < 1 or self._restarts > 0 or self._space.start is None
        is_behind = best is not None and best.feasible and self._is_behind
        if is_behind and centre.feasible and self.ends:
            locations = self._controller.locations
            gaps = np.abs(
                self._space.steps(locations.of(centre), locations.of_all(self.ends)) / mesh.unit
            )
            if gaps.max(axis=1).min() < MADS.same_basin:
                return True
        is_done = is_behind or is_local_optimum
        finest = MADS.coarse_end if is_done else self._options.min_frame * MADS.units_per_range
        # A discrete variable is done once its neighbours have been polled, at a frame below 1.
        return bool(np.where(mesh.discrete, mesh.frame < 0.5, 2.0**mesh.exponents < finest).all())
