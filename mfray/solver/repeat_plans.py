"""Which points and stages to run again, to see what an edit has changed."""

from collections.abc import Collection, Iterator

from mfray.engine.history import History
from mfray.problem.problem import Problem
from mfray.records import Point, Stage

_MOST_CALLS = 3


def plan_after_edit(
    history: History, best: Point | None, edited: Collection[str]
) -> list[tuple[Point, list[Stage]]]:
    """The best point in one case, and then whatever three calls leave room for.

    That is the points that keep the search from doing better, and the cheapest fidelity.
    """
    plan: list[tuple[Point, list[Stage]]] = []
    calls = 0
    lasts = [stage for stage in history.problem.last_stages if _is_of(history, stage, edited)]
    cheapest = (Stage(name, history.problem.simulators[name].first_repeatable) for name, _ in lasts)
    firsts = [stage for stage in cheapest if stage not in lasts]
    if best is None or not best.verified:
        best = history.best or _latest_answered(history, lasts) or _latest_answered(history, firsts)
    if best is None:
        return []
    candidates = [(point, lasts) for point in (best, *_obstacles(history, best))]
    candidates.append((best, firsts))
    for point, stages in candidates:
        read = [s for s in stages if s in point.readings and point.readings[s].stage == s]
        governing = in_governing_cases(history.problem, point, read)
        found = with_links(history, point, list(governing.values()))
        if found and (not plan or calls + len(found) <= _MOST_CALLS):
            plan.append((point, found))
            calls += len(found)
    return plan


def _latest_answered(history: History, stages: list[Stage]) -> Point | None:
    for point in reversed(history.points):
        if any(s in point.readings and point.readings[s].status == "ok" for s in stages):
            return point
    return None


def _obstacles(history: History, best: Point) -> Iterator[Point]:
    """The least infeasible of the points with a better objective, and the latest that failed."""
    better = [p for p in history.points if p.verified and p.objective < best.objective]
    if better and not history.problem.is_sampled:
        yield min(better, key=lambda point: (point.feasible, point.violation))
    if failed := [point for point in history.points if point.failed and point is not best]:
        yield failed[-1]


def in_governing_cases(problem: Problem, point: Point, stages: list[Stage]) -> dict[str, Stage]:
    """For each simulator its cheapest of these stages, in the case that is nearest to a limit.

    The end of a chain chooses for its links.
    """

    def order(stage: Stage) -> tuple[int, int, float]:
        outputs, limits = point.readings[stage].outputs, problem.constraints
        excesses = (limits[n].excess(v) for n, v in outputs.items() if n in limits)
        return stage.level, -len(problem.chain_of[stage]), -max(excesses, default=0.0)

    chosen, given = dict[str, Stage](), set(stages)
    for stage in sorted(stages, key=order):
        for each in (stage, *problem.chain_of[stage]):
            if each in given:
                chosen.setdefault(problem.declared_name(each.simulator), each)
    return chosen


def _is_of(history: History, stage: Stage, names: Collection[str]) -> bool:
    return history.problem.declared_name(stage.simulator) in names


def with_links(history: History, point: Point, stages: list[Stage]) -> list[Stage]:
    """With the links of their chains that have been edited, and for a link all that it feeds.

    A link without outputs shows a change only in what is built on it.
    """
    problem, findings = history.problem, history.findings
    edited, found = {*findings.edited_after, *findings.unchecked}, list(stages)
    for stage in stages:
        users = [s for s in point.readings if stage in problem.chain_of[s]]
        users = [s for s in users if s not in problem.restart_stages]
        if not set(users).intersection(stages):
            found += users
    needs = [need for stage in found for need in problem.chain_of[stage]]
    found += [need for need in needs if _is_of(history, need, edited)]
    return [stage for stage in dict.fromkeys(found) if stage in point.readings]


def with_dependents(problem: Problem, names: list[str]) -> list[str]:
    """These simulators, and those that need them."""
    found = dict.fromkeys(names)
    for stage in problem.last_stages:
        if any(problem.declared_name(need.simulator) in names for need in problem.chain_of[stage]):
            found[problem.declared_name(stage.simulator)] = None
    return list(found)
