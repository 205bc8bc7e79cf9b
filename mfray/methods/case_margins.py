"""How near each case is to governing, by the readings that a point has."""

import math
from collections import defaultdict
from collections.abc import Iterable

from mfray.engine.history import History
from mfray.records import Point, Stage

Ranking = list[tuple[float, str]]  # excesses with their simulators, the worst first


class CaseMargins:
    """Ranks the cases for each declared constraint, and for an objective over cases.

    A case's excess is how far it is outside the limit. For the objective it is never positive:
    it is measured from the worst case.
    """

    def __init__(self, history: History) -> None:
        self._history, self._problem = history, history.problem

    def worst(self, point: Point) -> set[str]:
        """The worst case for each constraint, and for the objective."""
        return {ranking[0][1] for ranking in self._rankings(point) if ranking}

    def violated(self, point: Point, most: int) -> set[str]:
        """The `most` worst cases for each constraint that they violate, and for the objective."""
        rankings, count = self._rankings(point), len(self._problem.layout.families)
        limits = (each for ranking in rankings[:count] for each in ranking[:most])
        found = {name for excess, name in limits if excess > 0}
        for ranking in rankings[count:]:
            for _, name in ranking[:most]:
                if name not in self._history.dormant:  # which sets the objective's limit
                    break
                found.add(name)
        return found

    def failed(self, point: Point) -> set[str]:
        """The cases that have run, and left out an output that is needed."""
        return {
            stage.simulator
            for stage in self._problem.last_stages
            if (reading := point.readings.get(stage))
            and any(reading.outputs.get(n) is None for n in self._problem.required[stage.simulator])
        }

    def rank(self, point: Point) -> tuple[float, float]:
        """The violation and the objective so far. Further cases can only make them worse."""
        problem = self._problem
        known = [name for name in problem.constraints if name not in problem.simulator_of]
        known += self._truths(point, problem.constraints)
        objective = problem.sign * (point.values.get(problem.objective) or 0.0)
        if problem.over_cases == "worst" and (parts := problem.layout.parts.get(problem.objective)):
            values = self._truths(point, parts).values()
            objective = max((problem.sign * value for value in values), default=-math.inf)
        return problem.violation(point.values, known), objective

    def likeliest_first(self, points: Iterable[Point]) -> dict[str, int]:
        """Each case's turn in a check: those violated at these points, and then the nearest."""
        keys: dict[str, tuple[bool, int]] = {}
        for point in points:
            for ranking in self._rankings(point):
                for place, (excess, name) in enumerate(ranking):
                    key = excess <= 0, place
                    keys[name] = min(keys.get(name, key), key)
        return {name: turn for turn, name in enumerate(sorted(keys, key=keys.__getitem__))}

    def governing(self, points: list[Point], reach: float) -> set[str]:
        """The worst cases at the verified points, where a limit is within `reach` ranges."""
        found = set[str]()
        for rankings in zip(*(self._rankings(p) for p in points if p.verified), strict=True):
            worst = [ranking[0] for ranking in rankings if ranking]
            if worst and _is_within([excess for excess, _ in worst], reach):
                found |= {name for _, name in worst}
        return found

    def active(self, points: list[Point], most: int, slack: float) -> set[str]:
        """The cases among the `most` worst that came within `slack` of their range of a limit."""
        found = set[str]()
        for rankings in zip(*map(self._rankings, points), strict=True):
            excesses = defaultdict[str, list[float]](list)
            for ranking in rankings:
                for excess, name in ranking[:most]:
                    excesses[name].append(excess)
            found |= {name for name, seen in excesses.items() if _is_within(seen, slack)}
        return found

    def _rankings(self, point: Point) -> list[Ranking]:
        """One for each declared constraint, and then one for each objective over cases."""
        problem, rankings = self._problem, list[Ranking]()
        for members in problem.layout.families.values():
            values = self._truths(point, members)
            excesses = {n: problem.constraints[n].excess(value) for n, value in values.items()}
            rankings.append(self._ranking(excesses, rankings))
        for objective, parts in problem.layout.parts.items():
            sign = problem.signs[objective]
            values = {name: sign * value for name, value in self._truths(point, parts).items()}
            worst = max(values.values(), default=0.0)
            rankings.append(self._ranking({n: v - worst for n, v in values.items()}, rankings))
        return rankings

    def _ranking(self, excesses: dict[str, float], earlier: list[Ranking]) -> Ranking:
        """From the outputs' excesses. A case with several outputs counts by its worst.

        An output such as a mass is the same in every case. So one case stands for all that are
        equal: if possible one that is awake, and that leads an earlier ranking.
        """
        cases: dict[str, float] = {}
        for output, excess in excesses.items():
            name = self._problem.simulator_of[output]
            cases[name] = max(cases.get(name, excess), excess)
        dormant, leaders = self._history.dormant, {each[0][1] for each in earlier if each}
        by_excess: dict[float, str] = {}
        for name in sorted(cases, key=lambda name: (name in dormant, name not in leaders)):
            by_excess.setdefault(cases[name], name)
        return sorted(by_excess.items(), reverse=True)

    def _truths(self, point: Point, outputs: Iterable[str]) -> dict[str, float]:
        """Those of the outputs that a last fidelity has computed."""
        found = {}
        for output in outputs:
            if (owner := self._problem.simulator_of.get(output)) is not None:
                reading = point.readings.get(Stage(owner, self._problem.simulators[owner].last))
                if reading and (value := reading.outputs.get(output)) is not None:
                    found[output] = value
        return found


def _is_within(excesses: list[float], ranges: float) -> bool:
    """Whether the largest is at most so many of their ranges from zero, or above it."""
    return max(excesses) + ranges * (max(excesses) - min(excesses)) >= 0
