"""What restarts and early reports would save, and how far their values are from the true ones."""

from typing import Any

import numpy as np

from mfray.engine import costs
from mfray.engine.history import History
from mfray.engine.restarts import is_restarted
from mfray.interruption.controller import Controller
from mfray.records import Outputs, Point, Stage

_STEP = 0.05  # of each range, from the checked point to the neighbour that is restarted
_LEAST_SAMPLES = 5  # to say how many points a report would rule out


def restart_beside(controller: Controller, donor: Point) -> None:
    """Run a neighbour of this point from its files, and then from scratch."""
    problem, history = controller.problem, controller.history
    stages = [stage for stage in problem.restart_stages if history.restarts.can_run(stage)]
    if stages and donor.verified and (point := _neighbour(controller, donor)):
        for each in (stages, [problem.restart_stages[stage] for stage in stages]):
            controller.submit_stages(point, each)
            controller.wait_for(point)


def _neighbour(controller: Controller, donor: Point) -> Point | None:
    """With all variables moved a little, or else with one, as far as the expressions allow."""
    space = controller.space
    place, widths = space.encode(donor.x), space.sample_upper - space.sample_lower
    inward = np.where(place > space.middle, -1.0, 1.0)
    steps = inward * np.maximum(_STEP * widths, space.discrete)
    smooth = steps * ~space.unordered
    for step in (smooth, -smooth, *np.diag(steps), *np.diag(-steps)):
        x = donor.x | space.decode(space.snap(place + step))
        if (
            not controller.problem.excludes(x)
            and (point := controller.evaluator.point(x)) is not donor
        ):
            return point
    return None


def restarts_in(history: History) -> list[dict[str, Any]]:
    """For each simulator that has been restarted, over the points that also ran from scratch."""
    found = []
    for stage, last in history.problem.restart_stages.items():
        both = [
            (p.readings[stage], p.readings[last])
            for p in history.points
            if stage in p.readings and last in p.readings
        ]
        both = [(low, true) for low, true in both if is_restarted(low) and true.status == "ok"]
        answers = [(low, true) for low, true in both if not history.is_failure(low)]
        if not both:
            continue
        cost, whole = (costs.own_cost(history, each) for each in (stage, last))
        values = [
            (history.restarts.of_donor(low), low.outputs, true.outputs) for low, true in answers
        ]
        outputs = {
            name: _errors(name, values) for name in history.problem.outputs_of[stage.simulator]
        }
        failures = [low for low, _ in both if history.is_failure(low)]
        found.append(
            {
                "simulator": stage.simulator,
                "restarts": len(both),
                "failed": len(failures),
                "error": failures[0].error or "it gave no value" if failures else "",
                "cost": cost if answers else None,
                "cost_from_scratch": whole,
                "saving": whole / cost if answers and cost else None,
                "outputs": {name: each for name, each in outputs.items() if each},
                "fault": history.restarts.fault(stage),
            }
        )
    return found


def _errors(name: str, values: list[tuple[Outputs, Outputs, Outputs]]) -> dict[str, float | None]:
    """The point with the largest error, and the share of the true change that restarts make."""
    table = np.array([[each.get(name) for each in row] for row in values], dtype=float).reshape(
        -1, 3
    )
    if not len(table := table[np.isfinite(table).all(axis=1)]):
        return {}
    low, true = (table[:, 1:] - table[:, :1]).T
    donor, restarted, exact = table[np.abs(low - true).argmax()].tolist()
    return {
        "donor": donor,
        "restarted": restarted,
        "true_value": exact,
        "relative_error": (restarted - exact) / abs(exact) if exact else None,
        "share": float(low @ true / (true @ true)) if true.any() else None,
    }


def reports_in(history: History) -> list[dict[str, Any]]:
    """For each early report of a followed simulator."""
    problem, found = history.problem, []
    for last in problem.last_stages:
        simulator = problem.simulators[last.simulator]
        for level in range(simulator.first, simulator.last) if simulator.progress else ():
            stage = Stage(last.simulator, level)
            points = [
                point
                for point in history.points
                if all(
                    s in point.readings and point.readings[s].status == "ok" for s in (stage, last)
                )
            ]
            if points and (whole := costs.own_cost(history, last)):
                share = min(costs.own_cost(history, stage) / whole, 1.0)
                stopped = _ruled_out(history, points, stage, last)
                found.append(
                    {
                        "simulator": stage.simulator,
                        "fidelity": problem.fidelity_of(stage),
                        "cost_share": share,
                        "ruled_out": stopped,
                        "saving": None
                        if stopped is None
                        else 1 / max(1 - stopped * (1 - share), 1e-9),
                    }
                )
    return found


def _ruled_out(history: History, points: list[Point], stage: Stage, last: Stage) -> float | None:
    """The share of these points that a report shows to lose, even by its worst error among them."""
    problem, best = history.problem, history.best
    if len(points) < _LEAST_SAMPLES:
        return None
    is_out = np.zeros(len(points), dtype=bool)
    for name in problem.outputs_of[stage.simulator]:
        early, true = (
            np.array([point.readings[each].outputs.get(name) for point in points], dtype=float)
            for each in (stage, last)
        )
        if not len(errors := (true - early)[np.isfinite(true - early)]):
            continue
        least, most = early + errors.min(), early + errors.max()
        if limit := problem.constraints.get(name):
            is_out |= (most < limit.limits[0]) | (least > limit.limits[1])
        if problem.objectives == (name,) and best and best.feasible:
            is_out |= (least if problem.sign > 0 else -most) > best.objective
    return float(is_out.mean())
