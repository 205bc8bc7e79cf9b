"""Keeping the answer true when a simulator is changed: its best point runs again."""

import math
import time
from collections.abc import Mapping

from mfray.backends.base import Backend
from mfray.engine.evaluator import Evaluator
from mfray.engine.repeats import Repeat
from mfray.errors import BeginAgain
from mfray.problem.problem import Problem
from mfray.records import Interruption, Point, Reading, Stage
from mfray.simulators.jobs import SimulatorSpec
from mfray.solver.versions import Edits, Versions
from mfray.storage.journal import Journal
from mfray.study import steering

_LOOK_SECONDS = 0.5  # between two looks while no evaluation ends
_LOOK_SHARE = 0.01  # of the time, at most, goes to looking at files
_MOST_CALLS = 3  # a cheap fidelity is checked too, while that leaves no more than these
_FILES_NAMED = 5


class EditCheck:
    """Watches the simulators' files. If results differ after an edit, earlier ones are outdated.

    If they do not, the search goes on with all that it knows. But a point counts as the answer
    only when each of its readings has been made or confirmed since the edit.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        journal: Journal,
        backend: Backend,
        specs: Mapping[str, SimulatorSpec],
    ) -> None:
        self._evaluator, self._journal, self._backend = evaluator, journal, backend
        self._saved, declared = journal.get("versions", {}), evaluator.problem.layout.declared
        self._versions = Versions(specs, declared["simulators"], self._saved)
        self._doubtful = self._versions.doubtful
        self._looked_after = dict.fromkeys(
            declared["simulators"], evaluator.history.last_evaluation
        )
        self._evaluated: set[str] = set()  # those that have run whole since their last look
        self._next_look = self._next_idle_look = 0.0
        self._witness = self._best_number  # the best point that is surely of the known version
        self._record(self._versions.edits_at_rest())

    @property
    def _best_number(self) -> int | None:
        best = self._evaluator.history.best
        return None if best is None else best.number

    def see(self, reading: Reading) -> None:
        """Take account of a reading that the history has."""
        name = self._evaluator.problem.declared_name(reading.stage.simulator)
        if reading.final and reading.evaluation.number > self._looked_after[name]:
            self._evaluated.add(name)

    def review(self) -> None:
        """Look at the files now and then. Raises `BeginAgain` if the answer needs a check."""
        began, history, evaluated = time.monotonic(), self._evaluator.history, self._evaluated
        is_due = began >= self._next_look and (evaluated or began >= self._next_idle_look)
        if is_due or any(map(self._versions.is_new, evaluated)):
            edits, self._evaluated = self._versions.edits(evaluated), set()
            self._looked_after |= dict.fromkeys(evaluated, history.last_evaluation)
            is_edited = self._record(edits)
            self._next_look = began + (time.monotonic() - began) / _LOOK_SHARE
            self._next_idle_look = began + _LOOK_SECONDS
            if is_edited:
                raise BeginAgain
            if self._versions.is_unchanged:
                self._witness = self._best_number
        if history.unconfirmed_answer():
            raise BeginAgain

    def finish(self) -> None:
        """Take a last look, since the method has ended."""
        if self._record(self._versions.edits_at_end()):
            raise BeginAgain

    def _record(self, edits: Edits) -> bool:
        """Say whether any simulator has a new version, and keep it."""
        history, problem = self._evaluator.history, self._evaluator.problem
        edits = {name: files for name, files in edits.items() if files}
        for name, files in edits.items():
            self._versions.accept(name)
            if history.last_evaluation:
                steering.record_version(
                    self._journal, name, files[:_FILES_NAMED], history.last_evaluation
                )
                for edited in _with_dependents(problem, [name]):
                    history.findings.edited_after[edited] = history.last_evaluation
                    history.findings.confirmed.pop(edited, None)
        if edits:
            history.findings.save(self._journal)
            self._backend.reload()
        if (versions := self._versions.as_json()) != self._saved:
            self._journal.put("versions", versions)
            self._saved = versions
        return bool(edits)

    def confirm(self) -> None:
        """Run what is needed to trust the records, while no method runs. Raises `BeginAgain`."""
        history = self._evaluator.history
        findings, best = history.findings, history.best
        self._check_doubtful()
        if best is None:  # nothing to lose, and the edit may have mended what failed
            is_open = (
                findings.outdated_until.get(n, 0) < at for n, at in findings.edited_after.items()
            )
            if any(is_open):
                self._outdate(list(findings.edited_after), history.last_evaluation, "")
            return
        witness = history.point(self._witness) if self._witness else best
        points = [witness, *history.unconfirmed_answer()]
        for point in points:
            if stages := history.unconfirmed(point) if point.verified else []:
                self._check(point, self._widened(point, stages, with_cheapest=point is witness))
        if findings.edited_after:
            self._versions.forget_changes()

    def _check_doubtful(self) -> None:
        """Where no files tell whether a simulator has changed, its best point does."""
        evaluator, history = self._evaluator, self._evaluator.history
        problem, best, doubtful, self._doubtful = history.problem, history.best, self._doubtful, []
        scattering = history.findings.noisy_simulators(problem)
        stages = [
            stage
            for stage in problem.last_stages
            if (name := problem.declared_name(stage.simulator)) in doubtful
            and name not in scattering
            and not problem.simulators[stage.simulator].noisy
        ]
        if best is None or not stages or history.unconfirmed(best):
            return
        stages = self._widened(best, stages, with_cheapest=False)
        budget = evaluator.budget.evaluations or math.inf
        if history.evaluations + len(stages) <= budget and evaluator.can_afford(stages):
            until, repeat = history.last_evaluation, evaluator.repeat(best, stages, "repeat")
            evaluator.wait_for(repeat)
            if not repeat.has_failed and (difference := self._difference(repeat)):
                names = list(dict.fromkeys(problem.declared_name(s.simulator) for s in stages))
                for name in names:
                    steering.record_version(self._journal, name, ["its results"], until)
                self._outdate(names, until, difference)

    def _widened(self, point: Point, stages: list[Stage], *, with_cheapest: bool) -> list[Stage]:
        """With all that builds on them, and all that they build on and that has been edited."""
        problem, edited = self._evaluator.problem, self._evaluator.history.findings.edited_after

        def with_needs(own: list[Stage]) -> list[Stage]:
            needs = (need for stage in own for need in problem.chain_of[stage])
            changed = [need for need in needs if problem.declared_name(need.simulator) in edited]
            return list(dict.fromkeys([*own, *changed]))

        chains = (
            (s, {s, *problem.chain_of[s]}) for s in problem.last_stages if s in point.readings
        )
        found = with_needs([stage for stage, chain in chains if chain.intersection(stages)])
        cheap = [Stage(stage.simulator, 0) for stage in found if stage.level and with_cheapest]
        answered = [s for s in cheap if s in point.readings and point.readings[s].status == "ok"]
        both = with_needs(found + answered)
        return both if len(both) <= _MOST_CALLS else found

    def _check(self, point: Point, stages: list[Stage]) -> None:
        evaluator, history = self._evaluator, self._evaluator.history
        until, repeat = history.last_evaluation, evaluator.repeat(point, stages, "repeat")
        evaluator.wait_for(repeat)
        names = list(dict.fromkeys(history.problem.declared_name(s.simulator) for s in stages))
        if difference := self._difference(repeat):
            self._outdate(names, until, difference)
        for stage in stages:
            name = history.problem.declared_name(stage.simulator)
            number = point.readings[stage].evaluation.number
            history.findings.confirmed.setdefault(name, []).append(number)
        history.findings.save(self._journal)
        self._tell(names, "Its best point gives the same results, so all earlier ones are kept.")

    def _difference(self, repeat: Repeat) -> str:
        """What a repeat has given that its point had not, in words, or nothing."""
        findings, problem = self._evaluator.history.findings, self._evaluator.problem
        for stage, reading in repeat.readings.items():
            if reading.status != "ok":
                return f"Point {repeat.point.number} now fails: {reading.error.rstrip('.')}."
            before = repeat.point.readings[stage].outputs
            for name in before | reading.outputs:
                old, new = before.get(name), reading.outputs.get(name)
                scatter = findings.scatter.get(name)
                counts = name in problem.required[stage.simulator]
                margin = 0.0
                if scatter and not (counts and scatter.is_noise(problem.constraints.get(name))):
                    margin = scatter.margin
                if old is None or new is None:
                    is_same = old is new
                else:
                    is_same = math.isclose(old, new, rel_tol=1e-12, abs_tol=margin)
                if not is_same:
                    was, now = ("missing" if v is None else f"{v:.6g}" for v in (old, new))
                    return f"At point {repeat.point.number}, {name} was {was} and is now {now}."
        return ""

    def _outdate(self, names: list[str], until: int, difference: str) -> None:
        evaluator, history = self._evaluator, self._evaluator.history
        names = _with_dependents(history.problem, names)
        history.findings.outdate(names, until, history.problem)
        history.findings.save(self._journal)
        for point in history.points:
            declared = {history.problem.declared_name(stage.simulator) for stage in point.readings}
            # A resumed search finishes the points that have some readings and are not settled.
            is_left = bool(declared.difference(names)) and point not in history.outside
            why = Interruption("obsolete", history.problem.objective) if is_left else None
            evaluator.interrupt(point, why)
        steering.forget_searches(self._journal)
        self._journal.put("conclusions", {})
        self._witness = None
        verdict = "Earlier results stay on record, and serve only as a warm start."
        self._tell(names, f"{difference} {verdict}".strip())
        raise BeginAgain

    def _tell(self, names: list[str], verdict: str) -> None:
        metadata = self._evaluator.metadata
        latest = {change["key"]: change for change in self._journal.get("changes", [])}
        for name in names:
            if change := latest.get(f"simulators.{name}.version"):
                topic, files = f"version.{name}.{change['new']}", ", ".join(change["files"])
                metadata.withdraw_note(topic)
                text = f"Simulator {name} changed after evaluation {change['after']} ({files})."
                metadata.note(topic, f"{text} {verdict}")


def _with_dependents(problem: Problem, names: list[str]) -> list[str]:
    """These simulators, and those that need them."""
    found = dict.fromkeys(names)
    for stage in problem.last_stages:
        if any(problem.declared_name(need.simulator) in names for need in problem.chain_of[stage]):
            found[problem.declared_name(stage.simulator)] = None
    return list(found)
