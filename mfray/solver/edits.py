"""Keeping the answer true when a simulator is changed: its best point runs again."""

import math
import time
from collections.abc import Mapping
from typing import NoReturn

from mfray.backends.base import Backend
from mfray.engine.blow_ups import HUGE
from mfray.engine.evaluator import Evaluator
from mfray.engine.repeats import Repeat
from mfray.errors import BeginAgain
from mfray.records import Interruption, Point, Reading, Stage
from mfray.simulators.jobs import SimulatorSpec
from mfray.solver.outages import OutageCheck
from mfray.solver.repeat_plans import plan_after_edit, with_dependents, with_links
from mfray.solver.versions import Edits, Versions
from mfray.storage.journal import Journal
from mfray.study import steering

_LOOK_SECONDS = 0.5  # between two looks while no evaluation ends
_LOOK_SHARE = 0.01  # of the time, at most, goes to looking at files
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
        outages: OutageCheck,
    ) -> None:
        self._outages = outages
        self._evaluator, self._journal, self._backend = evaluator, journal, backend
        self._saved, declared = journal.get("versions", {}), evaluator.problem.layout.declared
        self._versions = Versions(specs, declared["simulators"], self._saved)
        self._unwatched = self._versions.unwatched
        self._looked_after = dict.fromkeys(
            declared["simulators"], evaluator.history.last_evaluation
        )
        self._evaluated: set[str] = set()  # those that have run whole since their last look
        self._next_look = self._next_idle_look = 0.0
        self._witness = self._best_number  # the best point that is surely of the known version
        if journal.open_jobs():
            self._record(self._versions.edits_beside_jobs())
        else:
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
        """Call it often. Raises `BeginAgain` if the answer needs a check."""
        if self.look() or self._evaluator.history.unconfirmed_answer():
            raise BeginAgain

    def look(self) -> bool:
        """Look at the files if that is due, and say whether they have been edited."""
        began, history, evaluated = time.monotonic(), self._evaluator.history, self._evaluated
        is_due = began >= self._next_look and (evaluated or began >= self._next_idle_look)
        if not (is_due or any(map(self._versions.is_new, evaluated))):
            return False
        edits, self._evaluated = self._versions.edits(evaluated), set()
        self._looked_after |= dict.fromkeys(evaluated, history.last_evaluation)
        is_edited = self._record(edits)
        self._next_look = began + (time.monotonic() - began) / _LOOK_SHARE
        self._next_idle_look = began + _LOOK_SECONDS
        if self._versions.is_unchanged and not history.unconfirmed_answer():
            self._witness = self._best_number
        return is_edited

    def finish(self) -> None:
        """Take a last look, since the method has ended."""
        self._versions.edits(self._evaluated)  # to learn from the last evaluations what they write
        self._evaluated = set()
        if self._record(self._versions.edits_at_end(jobs_go_on=bool(self._journal.open_jobs()))):
            raise BeginAgain

    def _record(self, edits: Edits) -> bool:
        """Say whether any simulator has a new version, and keep it."""
        history, problem = self._evaluator.history, self._evaluator.problem
        edits = {name: files for name, files in edits.items() if files}
        for name, files in edits.items():
            are_remarks = self._versions.are_remarks(name, files)
            self._versions.accept(name)
            if not (after := history.last_evaluation):
                continue
            steering.record_version(self._journal, name, files[:_FILES_NAMED], after)
            for edited in with_dependents(problem, [name]):
                history.findings.note_edit(edited, after, are_remarks=are_remarks)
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
        self._check_unwatched()
        until = history.last_evaluation  # all repeats after it are of the new version
        if names := history.findings.unchecked:
            witness = history.point(self._witness) if self._witness else history.best
            if not (plan := plan_after_edit(history, witness, names)):
                # Nothing to compare, and the edit may have mended what failed.
                self._outdate(names, until, "")
            for at, (point, stages) in enumerate(plan):
                if not at or self._evaluator.can_afford(stages):
                    self._check(point, stages, until)
            history.findings.unchecked, history.findings.commented = [], []
            history.findings.save(self._journal)
            self._versions.forget_changes()
            self._note_verdict(
                names, "Points that ran again gave the same results, so all are kept."
            )
        for point in history.unconfirmed_answer():
            if stages := history.unconfirmed(point):
                self._check(point, with_links(history, point, stages), until)

    def _check_unwatched(self) -> None:
        """Where no files tell whether a simulator has changed, its best point does."""
        evaluator, history = self._evaluator, self._evaluator.history
        problem, best, unwatched, self._unwatched = (
            history.problem,
            history.best,
            self._unwatched,
            [],
        )
        scattering = history.findings.noisy_simulators(problem)
        stages = [
            stage
            for stage in problem.last_stages
            if (name := problem.declared_name(stage.simulator)) in unwatched
            and name not in scattering
            and not problem.simulators[stage.simulator].noisy
        ]
        if best is None or not stages or history.unconfirmed(best):
            return
        if self._evaluator.can_afford(stages := with_links(history, best, stages)):
            until, repeat = history.last_evaluation, evaluator.repeat(best, stages, "repeat")
            evaluator.wait_for(repeat)
            if not self._new_failures(repeat) and (difference := self._difference(repeat)):
                names = list(dict.fromkeys(problem.declared_name(s.simulator) for s in stages))
                for name in names:
                    steering.record_version(self._journal, name, ["its results"], until)
                self._outdate(names, until, difference)

    def _check(self, point: Point, stages: list[Stage], until: int) -> None:
        history, repeat = self._evaluator.history, self._repeated(point, stages)
        if difference := self._difference(repeat):
            self._rule_out_outage(repeat)
            names = dict.fromkeys(history.problem.declared_name(each.simulator) for each in stages)
            self._outdate([*names, *history.findings.unchecked], until, difference)
        for stage in stages:
            name = history.problem.declared_name(stage.simulator)
            number = point.readings[stage].evaluation.number
            history.findings.confirmed.setdefault(name, []).append(number)
        history.findings.save(self._journal)

    def _repeated(self, point: Point, stages: list[Stage]) -> Repeat:
        self._evaluator.wait_for(repeat := self._evaluator.repeat(point, stages, "repeat"))
        return repeat

    def _new_failures(self, repeat: Repeat) -> list[Stage]:
        is_failure, before = self._evaluator.history.is_failure, repeat.point.readings
        pairs = repeat.readings.items()
        return [stage for stage, new in pairs if is_failure(new) and not is_failure(before[stage])]

    def _rule_out_outage(self, repeat: Repeat) -> None:
        """If the earliest point fails too, the edit has broken the simulator, or it is down."""
        history = self._evaluator.history
        if not (stages := self._new_failures(repeat)[:1]):
            return
        others = (
            p for p in history.points if p.verified and not p.presumed and p is not repeat.point
        )
        point = next((each for each in others if stages[0] in each.readings), None)
        if point is not None and not history.is_failure(point.readings[stages[0]]):
            second = self._repeated(point, with_links(history, point, stages))
            if failed := self._new_failures(second):
                readings = [*repeat.readings.values(), *second.readings.values()]
                self._outages.declare(point, failed[0], readings)

    def _difference(self, repeat: Repeat) -> str:
        """What a repeat has given that its point had not, in words, or nothing."""
        findings, problem = self._evaluator.history.findings, self._evaluator.problem
        for stage, reading in repeat.readings.items():
            has_worked = repeat.point.readings[stage].status == "ok"
            if has_worked and reading.status != "ok":
                return f"Point {repeat.point.number} now fails: {reading.error.rstrip('.')}."
            if reading.status == "ok" and not has_worked:
                return f"Point {repeat.point.number} no longer fails."
            before = repeat.point.readings[stage].outputs
            for name in before | reading.outputs:
                old, new = before.get(name), reading.outputs.get(name)
                scatter = findings.scatter.get(name)
                counts = name in problem.required[stage.simulator]
                margin = 0.0
                if scatter and not (counts and scatter.is_noise(problem.constraints.get(name))):
                    margin = scatter.margin
                if old is None or new is None:
                    is_same = old is new or (old is None and abs(new or 0) >= HUGE)  # a blow-up
                else:
                    is_same = math.isclose(old, new, rel_tol=1e-12, abs_tol=margin)
                if not is_same:
                    was, now = ("missing" if v is None else f"{v:.6g}" for v in (old, new))
                    return f"At point {repeat.point.number}, {name} was {was} and is now {now}."
        return ""

    def _outdate(self, names: list[str], until: int, difference: str) -> NoReturn:
        evaluator, history = self._evaluator, self._evaluator.history
        names = with_dependents(history.problem, names)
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
        self._note_verdict(names, f"{difference} {verdict}".strip())
        raise BeginAgain

    def _note_verdict(self, names: list[str], verdict: str) -> None:
        metadata = self._evaluator.metadata
        latest = {change["key"]: change for change in self._journal.get("changes", [])}
        for name in names:
            if change := latest.get(f"simulators.{name}.version"):
                topic, files = f"version.{name}.{change['new']}", ", ".join(change["files"])
                metadata.withdraw_note(topic)
                text = f"Simulator {name} changed after evaluation {change['after']} ({files})."
                metadata.note(topic, f"{text} {verdict}")
