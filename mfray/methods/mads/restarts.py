"""MADS as a method: one descent after another, until the budget ends."""

import contextlib

import numpy as np

from mfray.engine.history import rank
from mfray.engine.metadata import State
from mfray.errors import RunEnded, RunError
from mfray.interruption.controller import Controller
from mfray.methods.designs import StartDesigns
from mfray.methods.governing_cases import GoverningCases
from mfray.methods.mads.barrier import SaturationLevels
from mfray.methods.mads.descent import Descent
from mfray.methods.mads.faces import Faces
from mfray.methods.mads.leads import Leads
from mfray.methods.mads.options import Mads
from mfray.methods.mads.starts import FailedStart, InitialPoints, first_mesh, restart_point
from mfray.methods.mads.tuning import MADS
from mfray.methods.memory import Remembering
from mfray.numerics.mesh import Mesh
from mfray.records import Point

_STATE_VERSION = 1


class MadsRun(Remembering):
    """A run of MADS: its descents, the restarts between them, and its stored state."""

    remembered = "_ends _restarts"
    _convergence = "Converged: the poll fails on the finest mesh."

    def __init__(self, options: Mads, controller: Controller, state: State) -> None:
        self._options, self._controller, self._state = options, controller, state
        self._history, self._space = controller.history, controller.space
        self._stored = state.load_version(_STATE_VERSION)
        self._rng = np.random.default_rng([controller.evaluator.seed, len(self._history.points)])
        self._ends = [self._history.point(number) for number in self._stored.get("ends", [])]
        self._restarts: int = self._stored.get("restarts", 0)
        self._cases = GoverningCases(controller)
        self._faces, self._leads = Faces(controller), Leads(controller)

    def run(self) -> str:
        """Return the message of convergence, or go on until `RunEnded` is raised."""
        if not self._space.dimension:
            self._controller.settle([self._controller.point_at([])])
            raise RunEnded("exhausted", "Every variable is fixed: there is only one point.")
        mesh, initial_points = self._resume() or (first_mesh(self._space), self._first_points())
        if self._cases.has_woken:  # a stop came before that check had ended
            mesh = first_mesh(self._space)
            initial_points = InitialPoints(self._controller, self._cases.finish())
        evidence, idle = (SaturationLevels(self._controller.policy.outputs), self._faces), 0
        while idle < MADS.idle_descents:
            paid = self._history.last_evaluation
            descent = Descent(
                self._options, self._controller, mesh, initial_points, evidence, self._rng
            )
            with contextlib.suppress(FailedStart):
                self._descend(descent)
            restart = self._cases.finish()
            mesh, end = first_mesh(self._space), descent.barrier.incumbent
            if restart:
                initial_points = InitialPoints(self._controller, restart)
                continue
            if found := self._leads.follow():
                start = found
            elif end is not None and descent.barrier.is_stranded and self._options.restart:
                start = self._restart(end, may_stay_near=False)
            elif end is not None and descent.audit():
                # A cheap output lied: the mesh may have closed in on a limit that is not there.
                assert descent.barrier.incumbent is not None
                mesh, start = mesh.refined(MADS.reopened_halvings), descent.barrier.incumbent
            elif not self._options.restart:
                return self._convergence
            else:
                start = self._restart(end)
            initial_points = InitialPoints(self._controller, [start])
            idle = idle + 1 if self._history.last_evaluation == paid and not start.verified else 0
        if self._history.best and self._history.best.feasible:
            raise RunError(
                "The search found no further point that the expressions allow, so its best may be "
                "no optimum. Try fewer variables, from which the others follow."
            )
        raise RunEnded("exhausted", "Found no further point to try.")

    def _descend(self, descent: Descent) -> None:
        while True:
            descent.step()
            if self._cases.review() or (descent.has_changed() and self._is_over(descent)):
                return

    def _first_points(self) -> InitialPoints:
        start = self._space.start
        given = [] if start is None else [self._controller.point_at(start)]
        given += filter(None, [self._history.best])
        if self._controller.prior.rows:
            given.reverse()
        return self._with_designs(given)

    def _with_designs(self, given: list[Point]) -> InitialPoints:
        designs = StartDesigns(self._controller, self._leads.follow)
        return InitialPoints(self._controller, given, designs)

    def _resume(self) -> tuple[Mesh, InitialPoints] | None:
        if not self._stored:
            return None
        # What a kill left half done, or done but not yet reported, comes in before anything new.
        points = self._history.points
        recent = [point for point in points[self._stored["heard"] :] if point.verified]
        unsettled = [
            p for p in points if p.evaluations and not (p.settled or p.is_finite_difference)
        ]
        given = [self._history.point(self._stored["centre"]), *recent, *unsettled]
        mesh = first_mesh(self._space).refined(-np.array(self._stored["exponents"]))
        return mesh, self._with_designs(given)

    def _restart(self, end: Point | None, *, may_stay_near: bool = True) -> Point:
        self._ends = [*self._ends, *filter(None, [end])][-MADS.ends_kept :]
        self._restarts += 1
        stays_near = may_stay_near and self._restarts % MADS.nearby_every == 0
        near = self._history.best if stays_near else None
        # Where a violation is flat, ever fewer restarts see whether it changes on the bounds.
        is_probe = not may_stay_near and self._restarts.bit_count() == 1
        faces = self._faces if is_probe or self._faces.counts.any() else None
        return restart_point(self._controller, self._rng, self._ends, near, faces)

    def _save(self, mesh: Mesh, centre: Point) -> None:
        unreported = (point.number for point in self._controller.open_points)
        place = {"centre": centre.number, "exponents": mesh.exponents.tolist()}
        reported = min(unreported, default=len(self._history.points) + 1) - 1
        past = {
            "heard": reported,
            "restarts": self._restarts,
            "ends": [p.number for p in self._ends],
        }
        self._state.save({"version": _STATE_VERSION, **place, **past})

    def _is_local_optimum(self, point: Point) -> bool:
        """Whether that is known by other means, so that fine polls can be spared."""
        return False

    def _is_behind(self, point: Point | None) -> bool:
        best = self._history.best
        return point is not best and not (point and best and rank(point) < rank(best))

    def _is_over(self, descent: Descent) -> bool:
        mesh, centre, best = descent.mesh, descent.barrier.incumbent, self._history.best
        if centre is None:
            return False
        self._save(mesh, centre)
        is_counted = self._faces.is_overfull(centre)  # flat too, but its search knows the way
        if self._options.restart and descent.barrier.is_stranded and not is_counted:
            # Only the user's own start is worth a poll.
            return mesh.size < 1 or self._restarts > 0 or self._space.start is None
        is_behind = best is not None and best.feasible and self._is_behind(centre)
        if is_behind and centre.feasible and self._ends:
            locations = self._controller.locations
            gaps = np.abs((locations.of_all(self._ends) - locations.of(centre)) / mesh.unit)
            if gaps.max(axis=1).min() < MADS.same_basin:
                return True
        is_done = is_behind or self._is_local_optimum(centre)
        finest = MADS.coarse_end if is_done else self._options.min_frame * MADS.units_per_range
        # A discrete variable is done once its neighbours have been polled, at a frame below 1.
        return bool(np.where(mesh.discrete, mesh.frame < 0.5, 2.0**mesh.exponents < finest).all())
