"""The Latin hypercube study: sample points evaluated at every fidelity of every simulator."""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from mfray.engine import costs
from mfray.interruption.controller import Controller
from mfray.interruption.options import Hierarchical
from mfray.interruption.policy import Intent
from mfray.interruption.prior_results import PriorRow
from mfray.interruption.prior_validation import confirms
from mfray.interruption.sampling import draw
from mfray.interruption.tuning import PILOT
from mfray.numerics.sampling import centred_box
from mfray.records import Evaluation, Point, Reading


class Pilot:
    """The sampling of the study. Without `samples`, it draws designs until its share is spent."""

    def __init__(self, options: Hierarchical, controller: Controller) -> None:
        self._options = options
        self._controller = controller
        self._evaluator = controller.evaluator
        self._problem, self._history = controller.problem, controller.history
        self._space = controller.space
        warm = controller.prior.start
        self._centre = self._space.start if warm is None else self._space.encode(warm.x)
        self._start = None if self._centre is None else controller.point_at(self._centre)
        self._in_flight: list[Point] = []
        self._awaiting_proof: list[Point] = []
        self._restarting: set[Point] = set()  # of those in flight
        self.drawn = 0
        self.samples: list[Point] = []  # complete, and past the a-priori constraints

    @property
    def affordable(self) -> bool:
        """Whether the study was asked for, has begun, or can pay for its fewest samples."""
        if self._options.samples or self._evaluator.metadata.state("pilot").load():
            return True
        needed = self._evaluator.share_used + PILOT.min_samples * self._declared_share()
        return needed <= PILOT.share_for_minimum + 1e-9

    def take_prior_samples(self) -> bool:
        """Adopt a study that a warm start holds, as from `mfray pilot`. Says whether there is one.

        Only its opening rows count. After the first gap, a policy has chosen which points got
        every fidelity, and those would hide the cheap ones' false alarms.
        """
        stages = [s for s in self._problem.stages if s not in self._problem.restart_stages]
        rows = []
        for row in self._controller.prior.rows:
            if not any(map(self._problem.unrelaxable_violations, row.outputs.values())):
                if len(row.outputs) < len(stages):
                    break
                rows.append(row)
        enough = max(int(self._default_size() * PILOT.prior_share), PILOT.min_samples)
        needed = self._options.samples or enough
        if len(rows) < needed or not all(confirms(self._controller, stage) for stage in stages):
            return False
        self.samples, self.drawn = [*map(self._as_sample, rows)], len(rows)
        return True

    def _as_sample(self, row: PriorRow) -> Point:
        """A point outside the history, at the costs that this run has measured."""
        sample = Point(0, row.x, {})
        for stage, outputs in row.outputs.items():
            usage = self._history.usage[stage]
            cost, paid = usage.cost / usage.evaluations, Evaluation(0, 0, stage, 0, "pilot", 0)
            sample.readings[stage] = Reading(paid, stage.level, "ok", True, {**outputs}, cost, 0, 0)
        return sample

    def run(self) -> None:
        """Evaluate the start and the designs at every stage, and fill `samples`."""
        # The start goes first, and to the last fidelity: a wrong plan must not reject it.
        if self._start is not None:
            self._submit(self._start)
            self._controller.wait(0)
        seen = {self._start}
        for point in self._candidates():
            is_paid = point.evaluations > 0  # before a resume
            while not is_paid and self._in_flight and not self._may_add():
                self._step()
            if not (is_paid or self._may_add()):
                break
            if point not in seen:
                seen.add(point)
                self._submit(point)
        while self._in_flight or self._awaiting_proof:
            self._in_flight += self._awaiting_proof
            self._awaiting_proof = []
            self._step(finishing=True)
        self.samples.sort(key=lambda point: point.number)

    def _candidates(self) -> Iterator[Point]:
        state = self._evaluator.metadata.state("pilot")
        size = state.load() or self._options.samples or self._default_size()
        state.save(size)  # a resume with another budget must draw the same design
        design, designs = 0, 1 if self._options.samples else PILOT.max_designs
        while self._space.dimension and design < designs:
            centred = self._centred
            rows = deque(self._draw(design, size * 2**design))
            self.drawn += size * 2**design - len(rows)
            while rows and centred == self._centred:
                yield self._controller.point_at(rows.popleft())
                self.drawn += 1
            design += centred == self._centred

    @property
    def _centred(self) -> bool:
        """Around a start that crashes or is not admitted, the samples would do the same."""
        start = self._start
        return start is not None and not start.failed and self._admitted(start)

    def _draw(self, design: int, size: int) -> list[list[float]]:
        space, centre = self._space, self._centre
        lower, upper = space.sample_lower, space.sample_upper
        if self._centred and centre is not None:
            near_lower, near_upper = centred_box(lower, upper, centre, self._options.radius)
            lower = np.where(space.unordered, lower, near_lower)
            upper = np.where(space.unordered, upper, near_upper)
        return draw(self._controller, lower, upper, size, stream=f"pilot {design}")

    def _declared_share(self) -> float:
        """The share of the budget that one sample takes, as far as is known beforehand."""
        problem, history = self._problem, self._history
        calls = [stage for stage in problem.stages if problem.start_of(stage) == stage]
        cost = sum(costs.declared_cost(history, stage) for stage in calls)
        return self._evaluator.budget.share_used(len(calls), cost, 0)

    def _default_size(self) -> int:
        budget = self._evaluator.budget
        is_known = budget.time is None and (budget.cost is None or self._problem.has_declared_costs)
        size = PILOT.max_samples if is_known else PILOT.blind_samples
        if share := self._declared_share():
            size = min(size, math.floor(PILOT.budget_share / share) - (self._start is not None))
        return max(size, PILOT.min_samples)

    def _may_add(self) -> bool:
        under_way = len(self._in_flight)
        if under_way > self._evaluator.workers:  # one in reserve, so that no worker waits
            return False
        if self._options.samples is not None:
            return True
        used, budget = self._evaluator.share_used, self._evaluator.budget
        undeclared_cost = 0 if self._problem.has_declared_costs else self._history.cost
        measured = budget.share_used(0, undeclared_cost, self._evaluator.seconds)
        each = max(self._declared_share(), measured / len(self.samples) if self.samples else 0)
        count = len(self.samples) + under_way
        limit = PILOT.share_for_minimum if 0 < count < PILOT.min_samples else PILOT.budget_share
        if count == 0:  # nothing admitted yet, and trying costs little
            return used < limit
        return count < PILOT.max_samples and used + (under_way + 1) * each <= limit + 1e-9

    def _admitted(self, point: Point) -> bool:
        return not self._problem.unrelaxable_violations(point.values)

    def _submit(self, point: Point) -> None:
        """Restarts go first, or the point would be its own donor."""
        stages = [*filter(self._history.restarts.can_run, self._problem.restart_stages)]
        if stages:
            self._controller.submit_stages(point, stages, "pilot")
            self._restarting.add(point)
        else:
            self._controller.submit(point, Intent.VERIFY, "pilot")
        self._in_flight.append(point)
        self._collect()

    def _step(self, *, finishing: bool = False) -> None:
        self._collect(finishing=finishing)
        if self._in_flight:
            self._controller.wait()
            self._collect(finishing=finishing)

    def _collect(self, *, finishing: bool = False) -> None:
        """Ask for the other fidelities of settled points, and put complete ones aside."""
        # Until something has worked they wait, so that a broken set-up wastes little.
        proven = finishing or self._history.best is not None
        points, self._in_flight = self._in_flight, []
        if proven:
            points, self._awaiting_proof = points + self._awaiting_proof, []
        for point in points:
            if point in self._restarting and not self._controller.is_open(point):
                self._restarting.remove(point)
                self._controller.submit(point, Intent.VERIFY, "pilot")
            missing = [stage for stage in self._problem.stages if stage not in point.readings]
            if self._controller.is_open(point):
                self._in_flight.append(point)
            elif not self._admitted(point):
                self._evaluator.withdraw(point)
            elif not missing:
                self.samples.append(point)
            elif not proven:
                self._awaiting_proof.append(point)
            else:
                self._in_flight.append(point)
                for stage in missing:
                    self._evaluator.request(point, stage, "pilot")
