"""The interruption papers' fidelity controller (algorithm 3.1), and its forerunner.

One rule serves both: a point stops once its trusted violation exceeds the incumbent's. With a
feasible incumbent that is any violation, as in algorithm 3.1.
"""

import math
from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from mfray.engine import costs
from mfray.engine.history import History
from mfray.interruption import pilot
from mfray.interruption.controller import Controller
from mfray.interruption.options import Hierarchical
from mfray.interruption.pilot_results import PilotResults, estimate
from mfray.interruption.policy import Cutoff, Decision, Intent, Policy
from mfray.interruption.prior_validation import validate_prior_results
from mfray.interruption.tuning import PILOT
from mfray.numerics import Array
from mfray.numerics.subproblems.assignment import MAX_EXACT_CONSTRAINTS
from mfray.records import Interruption, Point, Stage


def prepare(options: Hierarchical, controller: Controller) -> Policy:
    """The hierarchical policy, after the Latin hypercube study if there is anything to study."""
    validate_prior_results(controller)
    problem = controller.problem
    has_fidelities = len(problem.stages) - len(problem.restart_stages) > len(problem.simulators)
    pilot_results = None
    if has_fidelities or options.samples or controller.evaluator.metadata.state("findings").load():
        pilot_results = study(options, controller)
    return HierarchicalPolicy(controller.evaluator.history, pilot_results)


def study(options: Hierarchical, controller: Controller) -> PilotResults | None:
    """Run the Latin hypercube study, once per run. None if it cannot show anything."""
    evaluator = controller.evaluator
    state = evaluator.metadata.state("findings")
    if (stored := state.load()) is not None:
        return PilotResults.from_json(stored) if stored else None
    validate_prior_results(controller)
    sampling = pilot.Pilot(options, controller)
    is_spared = sampling.take_prior_samples()
    going_on = "No fidelity is trusted, so points are not interrupted at a cheap one."
    if not (is_spared or sampling.affordable):
        least = f"a Latin hypercube study of {PILOT.min_samples} samples"
        text = f"The budget is too small for {least}. {going_on} Raise the budget."
        evaluator.metadata.note("pilot", text)
        return None  # nothing is stored, so a resume with more budget runs it
    evaluator.metadata.withdraw_note("pilot")
    if not is_spared:
        sampling.run()
    pilot_results = None
    if len(sampling.samples) >= min(PILOT.min_samples, options.samples or math.inf):
        pilot_results = estimate(evaluator.problem, sampling.samples, options.epsilon)
    else:
        evaluator.metadata.note(
            "pilot",
            f"Too few samples: of {sampling.drawn} drawn, {len(sampling.samples)} were "
            f"distinct and satisfied the a-priori constraints. {going_on} "
            "Raise interruption.samples, or change interruption.radius or the start.",
        )
    if pilot_results and not all(found.exact for found in pilot_results.simulators.values()):
        evaluator.metadata.note(
            "assignment",
            f"With more than {MAX_EXACT_CONSTRAINTS} constraints in one simulator, a heuristic "
            "assigned them to fidelities. The assignment may not be the cheapest.",
        )
    state.save(asdict(pilot_results) if pilot_results else {})
    return pilot_results


class HierarchicalPolicy(Policy):
    """The policy that judges each constraint at the fidelity that the pilot assigned to it.

    Without pilot results, only last fidelities are trusted, and simulators run cheapest first.
    """

    def __init__(self, history: History, pilot_results: PilotResults | None) -> None:
        super().__init__(history)
        problem = self.problem
        owners = {n: owner for n, owner in problem.simulator_of.items() if n in problem.constraints}
        self._trusted_from = {n: problem.simulators[owner].last for n, owner in owners.items()}
        self._planned: list[Stage] = []
        self._objective_is_cheap = False
        if pilot_results is not None:
            self._planned = [stage for stage, _, _ in pilot_results.sequence(problem)]
            for found in pilot_results.simulators.values():
                self._trusted_from |= {name: c.level for name, c in found.constraints.items()}
                self._objective_is_cheap |= found.objective_depends_on_fidelity is False

    def decide(self, point: Point, intent: Intent) -> Decision:
        cutoff = self.cutoff
        if why := self._too_infeasible(point, cutoff):
            return why
        for stage in self._planned:
            if stage not in point.readings:
                return [stage]
        if why := self._cannot_win(point, cutoff):
            return why
        # It would be the new incumbent, and an incumbent is always verified.
        left = (stage for stage in self.problem.last_stages if stage not in point.readings)
        return [min(left, key=self._run_order)]

    def estimate(self, points: Sequence[Point]) -> tuple[Array, Array]:
        """The latest values of each point, even an interrupted one, as in the papers."""
        vector, exact = self.outputs.vector, self.outputs.exact
        values = np.array([exact(p) if p.failed else vector(p.values) for p in points])
        return values, np.zeros(values.shape)

    def _too_infeasible(self, point: Point, cutoff: Cutoff) -> Interruption | None:
        problem = self.problem
        trusted = {n: point.values[n] for n, c in problem.constraints.items() if c.expression}
        levels = {}
        for stage in sorted(point.readings.keys() - problem.restart_stages.keys()):
            for name in problem.required[stage.simulator]:
                if stage.level >= self._trusted_from.get(name, math.inf):
                    trusted[name] = point.readings[stage].outputs.get(name)
                    levels[name] = stage.level
        # An equality expression alone must not end a point: the solver needs values to follow it.
        values = self.outputs.vector(trusted)
        excess = np.nan_to_num(np.maximum(self.outputs.excess(values), 0)) / cutoff.scales
        violation = math.inf if None in trusted.values() else math.hypot(*excess)
        if not levels or violation <= cutoff.violation:
            return None
        worst = max(trusted, key=lambda name: problem.constraints[name].excess(trusted[name]))
        return Interruption("constraint", worst, levels.get(worst))

    def _cannot_win(self, point: Point, cutoff: Cutoff) -> Interruption | None:
        problem = self.problem
        value = point.values.get(problem.objective)
        listed = point.readings.keys() - problem.restart_stages.keys()
        source = problem.simulator_of.get(problem.objective) if self._objective_is_cheap else None
        if source is None or value is None or problem.sign * value < cutoff.objective:
            return None
        levels = [stage.level for stage in listed if stage.simulator == source]
        return Interruption("objective", problem.objective, max(levels)) if levels else None

    def _run_order(self, stage: Stage) -> tuple[bool, float]:
        """Simulators that can rule the point out go first, and of those the cheapest."""
        has_constraints = bool(self._trusted_from.keys() & self.problem.required[stage.simulator])
        return not has_constraints, costs.expected_cost(self.history, stage)
