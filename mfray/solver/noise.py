"""Finding out, with one repeat, whether a simulator that does not say so is noisy."""

from collections.abc import Mapping

from mfray.engine.evaluator import Evaluator
from mfray.engine.findings import Scatter
from mfray.engine.repeats import Repeat
from mfray.engine.restarts import is_restarted
from mfray.errors import BeginAgain
from mfray.problem.problem import Problem
from mfray.records import Outputs, Point, Stage
from mfray.solver.repeat_plans import in_governing_cases
from mfray.storage.journal import Journal

_ATTEMPTS = 3  # of a repeat that fails
_LATEST_SHARE = 0.1  # of the budget. By then the repeat is made, wherever the search has got to
_PLAINLY_NOISE = 1e-3  # of a value. Less is judged only once every variable has been moved


class NoiseCheck:
    """Runs each such simulator again with another seed, after the first steps of the search.

    Not at the start, since an output may be flat or quiet far from its limit. And not at a cheap
    fidelity, which may be a formula where the last one is a random simulation.
    """

    def __init__(self, evaluator: Evaluator, journal: Journal, *, is_early: bool) -> None:
        """Unless `is_early`, it waits for the method's end, and takes no budget from it."""
        self._evaluator, self._journal, self._is_early = evaluator, journal, is_early
        self._most_attempts = _ATTEMPTS
        self._differences: dict[str, tuple[float, float]] | None = None  # each with its value
        self.begin()

    def begin(self) -> None:
        """Take up the evaluator's present history."""
        evaluator, problem = self._evaluator, self._evaluator.problem
        self._repeat: Repeat | None = None
        self._attempts_left = self._most_attempts  # earlier ones may have fallen into an outage
        self._unchecked = _unchecked(problem, evaluator.history.findings.repeated)
        evaluator.kept_back = len(self._unchecked) if self._is_early and self._attempts_left else 0

    def give_up(self) -> None:
        """Make no repeat in this launch."""
        self._most_attempts = self._attempts_left = 0

    def review(self) -> None:
        """Go on with the check. Raises `BeginAgain` when it has found any scatter."""
        if self._unchecked and self._is_early:
            self._advance(is_last_chance=False)

    def finish(self, *, may_call: bool) -> None:
        """See the check out, since the method has ended."""
        if not may_call:
            self._attempts_left = 0
        while self._unchecked:
            if self._repeat is not None and may_call:
                self._evaluator.wait_for(self._repeat)
            if self._repeat is not None and not self._repeat.is_done:
                self._repeat = None
            self._advance(is_last_chance=True)
            if self._repeat is None:
                return

    def warning(self) -> str | None:
        """What to say at the end, if an answer has not been tried for noise."""
        if not (self._most_attempts and self._unchecked and self._evaluator.history.best):
            return None
        names = " or ".join(self._unchecked)
        return f"No repeat has yet shown whether {names} is noisy. A resume can still do that."

    def _advance(self, *, is_last_chance: bool) -> None:
        if self._repeat is not None and self._repeat.is_done:
            repeat, self._repeat = self._repeat, None
            if not any(map(self._evaluator.history.is_failure, repeat.readings.values())):
                self._differences = self._measure(repeat)
        if self._differences is not None:
            self._conclude(self._differences, is_last_chance=is_last_chance)
        elif self._repeat is None and self._attempts_left:
            self._start(is_last_chance=is_last_chance)

    def _start(self, *, is_last_chance: bool) -> None:
        evaluator, history = self._evaluator, self._evaluator.history
        lasts = (history.usage[stage] for stage in history.problem.last_stages)
        calls = max(each.answers + each.failures for each in lasts)
        has_moved = calls > 2 * (len(history.problem.variables) + 1)
        is_due = has_moved or is_last_chance or evaluator.share_used >= _LATEST_SHARE
        if history.best is None or not is_due:
            return
        points = evaluator.points_in_repeat("noise") or [history.best, *history.points[::-1]]
        choices = ((point, self._finest_at(point)) for point in points)
        point, stages = max(
            ((point, stages) for point, stages in choices if stages),
            key=lambda pair: sum(stage.level for stage in pair[1]),
            default=(history.best, []),
        )
        evaluator.kept_back = 0
        if stages and (evaluator.points_in_repeat("noise") or evaluator.can_afford(stages)):
            self._attempts_left -= 1
            self._repeat = evaluator.repeat(point, stages, "noise")
        else:
            self._attempts_left = 0

    def _finest_at(self, point: Point) -> list[Stage]:
        """For each unchecked simulator its highest full answer here. Nothing if one has none."""
        history, problem = self._evaluator.history, self._evaluator.problem
        full = [
            stage
            for stage, reading in point.readings.items()
            if reading.status == "ok"
            and stage not in problem.restart_stages
            and stage.level >= problem.simulators[stage.simulator].first_repeatable
            and not is_restarted(reading)  # which another donor would move too
            and all(reading.outputs.get(n) is not None for n in problem.required[stage.simulator])
        ]
        finest = {
            stage.simulator: stage
            for stage in sorted(full, key=lambda each: _preference(problem, each))
        }
        chosen = in_governing_cases(problem, point, [*finest.values()])
        has_all = chosen.keys() >= set(self._unchecked) and point not in history.outside
        return [chosen[name] for name in self._unchecked] if has_all else []

    def _measure(self, repeat: Repeat) -> dict[str, tuple[float, float]]:
        """How far each output has moved. One case stands for all, and composites follow."""
        problem, best = self._evaluator.problem, self._evaluator.history.best
        moves: dict[str, tuple[float, float]] = {}
        for stage, reading in repeat.readings.items():
            before, simulator = repeat.point.readings[stage].outputs, problem.simulators[stage[0]]
            declared = problem.declared_name(stage.simulator)
            cases = [s.case for n, s in problem.simulators.items() if s.bare(n) == declared]
            for name, old in before.items():
                if old is not None and (new := reading.outputs.get(name)) != old:
                    move = max(abs(old), 1.0) if new is None else new - old
                    for case in cases:
                        moves[f"{simulator.bare(name)}@{case}" if case else name] = move, old
        if moves and best is not None:
            known: Outputs = {n: best.values.get(n) for n in problem.simulator_of}
            moved = {n: v + moves[n][0] for n, v in known.items() if v is not None and n in moves}
            for name, new in problem.derived_values(None, best.x | known | moved).items():
                if (old := best.values.get(name)) is not None and new is not None and new != old:
                    moves[name] = new - old, old
        return moves

    def _conclude(self, moves: Mapping[str, tuple[float, float]], *, is_last_chance: bool) -> None:
        history, problem = self._evaluator.history, self._evaluator.problem
        scatter, designs = {}, {}
        for name, (move, value) in moves.items():
            others = [v for point in history.points if (v := point.values.get(name)) is not None]
            spread = max(others, default=0.0) - min(others, default=0.0)
            scatter[name] = Scatter(min(abs(move), 1e300), value, min(spread, 1e300))
            designs[name] = len(others)
        counting = (name for name in (*problem.objectives, *problem.constraints) if name in scatter)
        loud = {n: scatter[n] for n in counting if scatter[n].is_noise(problem.constraints.get(n))}
        is_plain = any(s.difference > _PLAINLY_NOISE * abs(s.value) > 0 for s in loud.values())
        # A slight scatter is judged against the spread, which takes some designs to show.
        is_early = any(designs[name] < len(problem.variables) + 2 for name in loud)
        if is_early and not (is_plain or is_last_chance):
            return
        findings = history.findings
        findings.repeated += self._unchecked
        findings.scatter |= scatter
        findings.save(self._journal)
        self._unchecked, self._differences = [], None
        if any(name in scatter for name in (*problem.objectives, *problem.constraints)):
            raise BeginAgain


def _preference(problem: Problem, stage: Stage) -> int:
    """A progressive simulator's reports all come from one run, so its first will do."""
    return -stage.level if problem.simulators[stage.simulator].progressive else stage.level


def _unchecked(problem: Problem, repeated: list[str]) -> list[str]:
    """The simulators that may be noisy and bear on the answer. Uncertain inputs allow for noise."""
    if problem.uncertain:
        return []
    bearing = [stage for stage in problem.last_stages if problem.required[stage.simulator]]
    undeclared = [stage for stage in bearing if problem.simulators[stage.simulator].noisy is None]
    stages = [each for stage in undeclared for each in (*problem.chain_of[stage], stage)]
    names = (
        stage.simulator for stage in stages if problem.simulators[stage.simulator].noisy is None
    )
    declared = dict.fromkeys(map(problem.declared_name, names))
    return [name for name in declared if name not in repeated] if problem.objectives else []
