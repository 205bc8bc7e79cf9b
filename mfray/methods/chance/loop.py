"""The run: a first design, rounds that trainers plan while simulators work, and the answer."""

import math
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, NoReturn

import numpy as np

from mfray.engine import costs
from mfray.engine.metadata import State
from mfray.errors import RunEnded, RunError
from mfray.interruption.controller import Controller
from mfray.interruption.prior_validation import validate_prior_results
from mfray.interruption.sampling import draw
from mfray.methods import designs
from mfray.methods.chance import prior_data, verification
from mfray.methods.chance.joint_space import JointSpace
from mfray.methods.chance.models import Call
from mfray.methods.chance.options import Chance
from mfray.methods.chance.planning import Plan, Planning, aim
from mfray.methods.chance.training_data import gather
from mfray.methods.chance.tuning import CHANCE
from mfray.numerics import Array
from mfray.numerics.sampling import latin_hypercube
from mfray.records import Computed, Interruption, Point, Stage

_STATE_VERSION = 1


class ChanceRun:
    """One run of the chance method: it submits the calls that trainers plan, and then verifies."""

    def __init__(self, options: Chance, controller: Controller, state: State) -> None:
        self._options, self._controller, self._state = options, controller, state
        self._evaluator, problem = controller.evaluator, controller.problem
        self._joint, self._stored = (
            JointSpace(problem, controller.space),
            state.load_version(_STATE_VERSION),
        )
        if self._evaluator.budget.cost is None and self._evaluator.budget.time is None:
            self._joint.cheap = {}  # every evaluation counts alike
        if self._stored.get("cheap", []) != sorted(self._joint.cheap):  # other hyperparameters
            self._stored.pop("memory", None)
        self._stored["cheap"] = sorted(self._joint.cheap)
        self._stages = {stage.simulator: stage for stage in problem.last_stages}
        self._needed = [name for name in self._stages if problem.required[name]]
        self._pending: dict[Point, list[Call]] = {}
        self._rounds: deque[list[Call]] = deque()
        self._planning: int | None = None
        self._lost = self._plans_on_target = 0
        self._is_warm = False  # prior data is in the models

    def run(self) -> NoReturn:
        """Run until the budget ends or the target is reached. It has no test of convergence."""
        budget, design = self._evaluator.budget.as_table(), self._design
        if self._stored.get("verifying_under") != budget:
            is_verified = design is not None and design["reliability"]["source"] == "simulator"
            if is_verified and not self._can_verify_after(self._needed):
                raise RunEnded("budget", "The budget has no room for another round of verify.")
            ending = self._search()
            stream = len(self._controller.history.points)
            words = [ending.status, ending.message]
            self._save(verifying_under=budget, ending=words, stream=stream)
        if self._options.verify and self._design:
            self._verify(self._design, self._options.verify)
        raise RunEnded(*self._stored["ending"])

    def _search(self) -> RunEnded:
        """Search until there is a final recommendation, and say why it ended."""
        try:
            validate_prior_results(self._controller)
            prior_data.drop_outliers(self._controller, self._joint)
            self._is_warm = bool(self._controller.prior.usable().any())
            while True:
                ending = self._explore()
                self._recommend(lambda planning: self._controller.compute("trainer", planning))
                if ending.status != "target" or self._plans_on_target:
                    return ending
        except RunEnded as ended:
            if ended.status == "budget":
                self._evaluator.drain()
                self._recommend(lambda planning: planning())
                if self._options.verify:
                    verification.note_shortfall(self._evaluator.metadata, 0, self._options.verify)
            raise

    def _recommend(self, carry_out: Callable[[Planning], Plan]) -> None:
        """Publish the final design: from the run's own values, if prior data gives none backed."""
        if planning := self._planning_for(0, self._is_warm):
            self._adopt(carry_out(planning))
        if self._is_warm and not self._design and (planning := self._planning_for(0)):
            self._publish(carry_out(planning).design)

    @property
    def _design(self) -> dict[str, Any] | None:
        return self._evaluator.metadata.conclusions.get("design")

    def _save(self, **changes: Any) -> None:
        self._stored |= changes | {"version": _STATE_VERSION}
        self._state.save(self._stored)

    def _explore(self) -> RunEnded:
        evaluator = self._evaluator
        self._save(verifying_under=None)
        if "leaders" not in self._stored:
            # Rows of prior data stand in for as much of the first design.
            rows = int(np.isfinite(self._controller.prior.trusted).sum(axis=0).min())
            self._rounds += self._first_design(0)[rows:]
        # A model of a few points is easily sure of itself, so it must keep its word for a while.
        while self._plans_on_target < CHANCE.plans_on_target * len(self._joint.problem.inputs):
            while self._rounds and evaluator.idle_workers > 0 and self._can_afford(self._rounds[0]):
                self._submit(self._rounds.popleft())
            if self._rounds and not self._pending and not self._can_afford(self._rounds[0]):
                return RunEnded("budget", "Budget reached, with its last part spent on verify.")
            # With one worker it waits for the answer, so that runs repeat. Else it plans ahead.
            workers = evaluator.workers
            wanted = evaluator.idle_workers + (-(-workers // 4) if workers > 1 else 0)
            wanted -= sum(map(len, self._rounds))
            if wanted > 0 and self._planning is None and not (workers == 1 and self._pending):
                if planning := self._planning_for(min(wanted, CHANCE.most_calls), self._is_warm):
                    self._planning = evaluator.compute("trainer", planning)
                elif not (self._pending or self._rounds):
                    self._rounds += self._first_design(len(self._controller.history.points))
            for event in self._controller.wait():
                self._on_event(event)
        for point in self._pending:
            self._controller.drop(point)
        return RunEnded("target", f"Target of {evaluator.budget.target:g} reached.")

    def _first_design(self, stream: int) -> list[list[Call]]:
        """A Latin hypercube in the joint space, which begins at the start if there is one."""
        controller, joint, space = self._controller, self._joint, self._joint.space
        inputs = space.dimension + len(controller.problem.uncertain)
        if "initial" not in self._stored:
            evaluations, cost, _ = self._usage(self._needed)
            share = self._evaluator.budget.share_used(evaluations, cost, 0)
            wanted = max(CHANCE.first_per_input * inputs, CHANCE.least_first)
            usual = int(min(wanted, 1 / (3 * share + 1e-9)))
            self._save(initial=self._options.initial or max(usual, 3))
        size = self._stored["initial"]
        rows, box = np.zeros((0, space.dimension)), (space.sample_lower, space.sample_upper)
        if space.start is not None:
            rows = joint.allowed(space.start[None])
        for attempt in range(5):
            count, name = (size - len(rows)) << 3 * attempt, f"first {stream} {attempt}"
            drawn = draw(controller, *box, count, name) if space.dimension else [[]] * count
            allowed = joint.allowed(np.reshape(drawn, (len(drawn), space.dimension)))
            rows = np.vstack([rows, allowed])[:size]
            if len(rows) == size:
                break
        if not len(rows):
            rows = self._last_resort()
        zeros = np.zeros(inputs - space.dimension)
        shares = latin_hypercube(zeros, zeros + 1, zeros > 0, size, [self._evaluator.seed, stream])
        pairs = zip(np.resize(rows, (size, space.dimension)), joint.samples_at(shares), strict=True)
        true = max(math.ceil(CHANCE.true_share * size), CHANCE.least_values)
        return [
            [Call(name, *pair, is_cheap=True) for name in joint.cheap]
            + [Call(name, *pair) for name in self._needed if at < true or name not in joint.cheap]
            for at, pair in enumerate(pairs)
        ]

    def _last_resort(self) -> Array:
        """One design that the expressions allow. Else the nearest miss goes on record."""
        joint = self._joint
        design = designs.least_excluded(joint.problem, joint.space)
        if len(allowed := joint.allowed(design[None])):
            return allowed
        point = self._evaluator.point(joint.inputs(design, self._round_at(design)[0].sample))
        violated = joint.problem.violated(point.values, joint.problem.constraints)
        self._evaluator.interrupt(point, Interruption("expression", violated[0]))
        raise RunEnded("exhausted", "Found no design that the expressions allow. Give a start.")

    def _submit(self, calls: list[Call]) -> None:
        for call in calls:
            point = self._evaluator.point(self._joint.inputs(call.design, call.sample))
            self._pending.setdefault(point, []).append(call)
            self._controller.submit_stages(point, [self._stage_of(call)])

    def _stage_of(self, call: Call) -> Stage:
        return (self._joint.cheap if call.is_cheap else self._stages)[call.simulator]

    def _on_event(self, event: Point | Computed) -> None:
        if isinstance(event, Point):
            if not self._controller.is_open(event):
                self._pending.pop(event, None)
        elif event.number == self._planning:
            self._planning, self._lost = None, self._lost + 1 if event.error else 0
            if self._lost >= CHANCE.lost_plans:
                raise RunError(f"A trainer failed {self._lost} times: {event.error}")
            if not event.error:
                self._adopt(event.value)

    def _planning_for(self, count: int, with_prior_data: bool = False) -> Planning | None:
        history, joint = self._controller.history, self._joint
        if (training := gather(self._controller, joint, with_prior_data)) is None:
            return None
        leaders, stages = self._stored.get("leaders", []), self._stages
        pending = ((point, call) for point, calls in self._pending.items() for call in calls)
        running = [call for point, call in pending if self._stage_of(call) not in point.readings]
        return Planning(
            joint,
            training,
            [*running, *(call for calls in self._rounds for call in calls)],
            {name: costs.expected_cost(history, stages[name]) or 1e-9 for name in self._needed},
            self._options.variant,
            aim(joint.problem, self._options.verify),
            count,
            np.reshape(leaders, (len(leaders), joint.space.dimension)),
            self._stored.get("memory", {}),
            [self._evaluator.seed, len(history.points), len(self._rounds)],
            {name: self._price(stage) for name, stage in joint.cheap.items()},
        )

    def _price(self, stage: Stage) -> float:
        """As a share of its last fidelity. Under a limit on evaluations, none is cheap."""
        history, budget = self._controller.history, self._evaluator.budget
        cost, full = (
            costs.expected_cost(history, s) for s in (stage, self._stages[stage.simulator])
        )
        if history.usage[stage].failures > history.usage[stage].answers or not full:
            return 1.0
        return max(
            cost / full, budget.share_used(1, cost, 0) / (budget.share_used(1, full, 0) or 1)
        )

    def _adopt(self, plan: Plan) -> None:
        self._rounds += plan.rounds
        leader = plan.leaders[0]
        if self._is_warm and not prior_data.is_backed(self._controller, self._joint, leader):
            # It may rest on a wrong row, so the simulators go there before it can be the answer.
            self._rounds.appendleft(self._round_at(leader))
            self._plans_on_target = 0
        else:
            self._publish(plan.design)
            self._plans_on_target = (self._plans_on_target + 1) * self._is_on_target(plan.design)
        self._evaluator.metadata.conclude("choice", plan.account)
        self._save(memory=plan.memory, leaders=plan.leaders.tolist())

    def _publish(self, design: dict[str, Any]) -> None:
        """Record the recommendation, and log it so that the report shows how it came about."""
        evaluator, reliability = self._evaluator, design["reliability"]
        evaluator.metadata.conclude("design", design)
        entry = {
            "cost": evaluator.history.cost,
            "seconds": evaluator.seconds,
            "objective": design["means"][evaluator.problem.objective],
            "weakest": design["weakest"],
            **{key: reliability[key] for key in ("estimate", "low", "high", "source")},
        }
        self._state.append(entry)

    def _round_at(self, design: Array) -> list[Call]:
        seed = [self._evaluator.seed, len(self._controller.history.points), len(self._rounds)]
        shares = np.random.default_rng(seed).random((1, len(self._joint.problem.uncertain)))
        return [Call(name, design, self._joint.samples_at(shares)[0]) for name in self._needed]

    def _is_on_target(self, design: dict[str, Any]) -> bool:
        problem, target = self._joint.problem, self._evaluator.budget.target
        if target is None or not design["is_confident"]:
            return False
        shortfall = problem.sign * (design["means"][problem.objective] - target)
        return bool(shortfall + 2 * design["objective_error"] <= 0)

    def _usage(self, simulators: Iterable[str]) -> Array:
        """The evaluations, cost and wall time that calling these at one point adds."""
        history, problem = self._controller.history, self._joint.problem
        stages = {self._stages[name] for name in simulators}
        stages.update(Stage(name, 0) for name in problem.screens)

        def seats(stage: Stage) -> int:
            workers = self._evaluator.workers
            return min(problem.simulators[stage.simulator].max_parallel or workers, workers)

        seconds = sum((history.usage[stage].mean_seconds or 0) / seats(stage) for stage in stages)
        cost = sum(costs.expected_cost(history, stage) for stage in stages)
        margins = [1, 1 if problem.has_declared_costs else CHANCE.margin, CHANCE.margin]
        return np.asarray(np.multiply([len(stages), cost, seconds], margins))

    def _can_afford(self, calls: list[Call]) -> bool:
        """Whether they fit. Running calls count twice, so a no is final only when none is left."""
        unpaid = [*calls, *(call for each in self._pending.values() for call in each)]
        return self._can_verify_after(call.simulator for call in unpaid)

    def _can_verify_after(self, simulators: Iterable[str]) -> bool:
        """Whether the budget holds verify after one call of each simulator."""
        if not self._options.verify:
            return True
        evaluator, history = self._evaluator, self._controller.history
        budget, wanted = evaluator.budget, self._options.verify * self._usage(self._needed)
        is_measured = not self._joint.problem.has_declared_costs
        most = [np.inf, (is_measured and budget.cost) or np.inf, budget.time or np.inf]
        reserve = np.minimum(wanted, CHANCE.most_reserved * np.array(most))
        used = [history.evaluations, history.cost, CHANCE.last_fit * evaluator.seconds]
        total = used + reserve + sum(self._usage([name]) for name in simulators)
        return bool(budget.share_used(*total) <= 1 + 1e-9)

    def _verify(self, design: dict[str, Any], count: int) -> None:
        controller, stream = self._controller, self._stored["stream"]
        points = verification.fresh_points(controller, self._joint, design, count, stream)
        try:
            for point in points:
                controller.submit_stages(point, [self._stages[name] for name in self._needed])
            while controller.open_points:
                controller.wait()
        except RunEnded as ended:
            if ended.status != "budget":
                raise
        self._publish(verification.verified(controller, self._joint, design, points))
