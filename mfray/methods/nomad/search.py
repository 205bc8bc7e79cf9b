"""NOMAD as a method: find a start that it can work from, then answer its blocks of points.

One NOMAD process is a *leg*. A resume starts the same leg again and answers it from the log, which
brings back its mesh and models without paying for anything.
"""

from dataclasses import asdict, dataclass

from mfray.engine.metadata import State
from mfray.errors import RunEnded, RunError
from mfray.interruption.controller import Controller
from mfray.interruption.policy import Intent
from mfray.methods.designs import StartDesigns
from mfray.methods.mads.leads import Leads
from mfray.methods.mads.quadratic_search import head_start
from mfray.methods.nomad.options import Nomad
from mfray.methods.nomad.phases import PHASES, Admission, Feasibility, Optimality, Phase
from mfray.methods.nomad.process import Answer, NomadProcess, parameter_lines
from mfray.records import Point

_STATE_VERSION = 1


@dataclass
class _Leg:
    number: int
    goal: str  # the name of its phase, under the key that run folders have
    start: int  # a point's number
    block: int
    cautious: bool  # without the n+1 poll, in which NOMAD 4.6 can crash on bounds and grids
    ending: str | None = None
    version: int = _STATE_VERSION


class NomadSearch:
    """One run of NOMAD as a method, in as many legs as it takes."""

    def __init__(self, options: Nomad, controller: Controller, state: State) -> None:
        self._options, self._controller, self._state = options, controller, state
        self._evaluator, self._history = controller.evaluator, controller.history
        self._space = controller.space
        self._log = state.log()
        self._legs = max((entry[0] for entry in self._log), default=0)

    def run(self) -> str:
        """Run legs until one ends the search, and return the closing message."""
        leg = self._stored_leg()
        if leg is None:
            start = self._find_start()
            if not self._space.dimension:
                raise RunEnded("exhausted", "Every variable is fixed: there is only one point.")
            leg = self._new_leg(start)
        while leg.ending is None:
            leg = self._run_leg(leg)
        return leg.ending

    def _stored_leg(self) -> _Leg | None:
        if not (stored := self._state.load_version(_STATE_VERSION)):
            return None
        leg = _Leg(**stored)
        self._legs = max(self._legs, leg.number)
        # Larger blocks would make NOMAD ask for other points, so more workers need a new leg.
        return leg if leg.ending or leg.block >= self._evaluator.workers else None

    def _new_leg(self, start: Point, *, cautious: bool = False) -> _Leg:
        policy, barrier = self._controller.policy, self._options.barrier
        phase: type[Phase] = Optimality
        if not Admission(policy, barrier, start).reached(start):
            phase = Admission
        elif barrier == "extreme" and not Feasibility(policy, barrier, start).reached(start):
            phase = Feasibility
        self._legs += 1
        cautious = cautious or bool(self._space.discrete.all())
        leg = _Leg(self._legs, phase.name, start.number, self._evaluator.most_workers, cautious)
        self._state.save(asdict(leg))
        return leg

    def _find_start(self) -> Point:
        """The best point known, after the study's start or else a Latin hypercube."""
        controller, start = self._controller, self._space.start
        if start is not None:
            controller.settle([controller.point_at(start)])
        head_start(controller)
        designs = StartDesigns(controller, Leads.begin(controller))
        while self._history.least_infeasible is None:
            controller.settle(designs.draw())
        return self._history.least_infeasible

    def _run_leg(self, leg: _Leg) -> _Leg:
        """Run it to its end, and return what follows: itself with an ending, or the next leg."""
        start = self._history.point(leg.start)
        phase = PHASES[leg.goal](self._controller.policy, self._options.barrier, start)
        answers: dict[int, Answer] = {p: answer for n, p, answer in self._log if n == leg.number}
        overturned = self._controller.policy.overturned
        seed = (self._evaluator.seed + leg.number - 1) % 100_000  # NOMAD's time grows with its seed
        ours: dict[str, object] = {"BB_MAX_BLOCK_SIZE": leg.block, "SEED": seed}
        if leg.cautious:
            ours["DIRECTION_TYPE"] = "ORTHO 2N"
        lines = parameter_lines(self._space, phase.output_types, ours, self._options.parameters)
        with NomadProcess(self._space.encode(start.x).tolist(), lines) as nomad:
            for block in nomad.blocks(meanwhile=lambda: self._controller.wait(0)):
                points = [self._controller.point_at(coordinates) for coordinates in block]
                new = [point for point in dict.fromkeys(points) if point.number not in answers]
                intent = Intent.VERIFY if isinstance(phase, Admission) else Intent.TRY
                self._controller.settle(new, intent)
                for point in filter(phase.reached, new):
                    return self._new_leg(point)
                if self._was_overruled(phase, answers):
                    return self._new_leg(self._history.best or start)
                for point in new:
                    answers[point.number] = phase.answer(point)
                    self._state.append([leg.number, point.number, answers[point.number]])
                self._controller.check_points_left()
                nomad.answer([answers[point.number] for point in points])
            if nomad.ending is None:
                return self._after_crash(leg, nomad.complaint())
        self._controller.settle(self._controller.audit(converged=True))
        if self._controller.policy.overturned > overturned or self._was_overruled(phase, answers):
            return self._new_leg(self._history.best or start)
        reason = nomad.ending.removeprefix("No termination (all).").strip()
        leg.ending = f"NOMAD stopped: {reason or 'it has no more points to try'}."
        self._state.save(asdict(leg))
        return leg

    def _was_overruled(self, phase: Phase, answers: dict[int, Answer]) -> bool:
        """Whether an audit has made the best point of one that NOMAD was told to reject."""
        best = self._history.best
        if best is None or not isinstance(phase, Optimality) or best.number not in answers:
            return False
        return best.feasible and answers[best.number] != phase.answer(best)

    def _after_crash(self, leg: _Leg, complaint: str) -> _Leg:
        """Go on from the best point, as long as each leg gets somewhere."""
        best = self._history.least_infeasible
        if best is None or (leg.cautious and best.number == leg.start):
            self._state.save(None)
            raise RunError(f"NOMAD broke off: {complaint or 'its process died'}. Try mfray resume.")
        text = "NOMAD broke off, and was started again from the best point."
        self._evaluator.metadata.note("nomad", text)
        return self._new_leg(best, cautious=True)
