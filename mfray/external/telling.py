"""Recording answers: all are checked before the first is written."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mfray.engine.evaluator import Evaluator
from mfray.engine.history import Work
from mfray.errors import InputError, shown
from mfray.external.answers import Answer, outcome_of
from mfray.external.changes import Change, as_tested, changes_between
from mfray.external.controller import note_change
from mfray.external.trials import ticket_of
from mfray.records import Evaluation, Interruption, Outputs, Point, Reading
from mfray.simulators.jobs import Outcome
from mfray.storage.journal import Journal


@dataclass(frozen=True)
class Receipt:
    """How many results were new, and where they are recorded otherwise than they were asked for."""

    count: int
    changes: list[Change]
    abandoned: list[int]  # the trials that were given up, which are no results


@dataclass(frozen=True)
class _Result:
    asked: Evaluation
    tested: Evaluation
    outcome: Outcome
    answer: Answer


def _checked_id(evaluator: Evaluator, id: Any) -> int:
    """The id, if a trial has it."""
    is_number = isinstance(id, int | float | np.number)  # a data frame's row has only floats
    if not (is_number and 0 < id <= evaluator.history.last_evaluation and id % 1 == 0):
        out = ", ".join(str(each.number) for each in evaluator.running[:30]) or "none"
        raise InputError(f"there is no trial {shown(id)}. Those that are out: {out}.")
    return int(id)


def _told_already(id: int, known: Reading | None) -> InputError:
    """The error for a second result."""
    if known and known.status == "lost":
        text = "If the search still wants its design, it asks for that under a new id."
        return InputError(f"trial {id} has been abandoned. {text}")
    return InputError(f"trial {id} has been told already. Its first result stands.")


class Telling:
    """One call's answers. `reopen` makes an evaluator from the journal as it then is."""

    def __init__(self, journal: Journal, reopen: Callable[[], Evaluator]) -> None:
        self._journal, self._reopen = journal, reopen
        self.evaluator = reopen()

    def record(self, answers: Mapping[int, Answer], *, allows_repeats: bool) -> Receipt:
        """Record all, or raise `InputError` before any commit."""
        known_points = len(self.evaluator.history.points)
        results, history = self._new_results(answers, allows_repeats), self.evaluator.history
        changes = [c for r in results for c in changes_between(history, r.asked, r.tested)]
        self._refuse_if_foreign(results, changes)
        self._refuse_second_results(results)
        results = self._with_points_moved(results, history.points[known_points:])
        history, tested_points = self.evaluator.history, {each.tested.point for each in results}
        for each in results:
            point = history.point(each.asked.point)
            if point.number not in tested_points and not point.settled:
                self.evaluator.interrupt(point, Interruption("obsolete", history.problem.objective))
        for at, batch in enumerate(self._in_batches(results)):
            changed = [each for each in batch if each.tested != each.asked]
            for each in changed:
                note_change(self._journal, each.asked)
                self._journal.add_evaluation(each.tested)
            if changed or at:
                self.evaluator = self._reopen()
            self.evaluator.record([each.outcome for each in batch])
        abandoned = [each.asked.number for each in results if each.outcome.status == "lost"]
        return Receipt(len(results) - len(abandoned), changes, abandoned)

    def _with_points_moved(self, results: list[_Result], new: list[Point]) -> list[_Result]:
        """Where only the values have changed, the tested point takes the asked one's number.

        The search knows its points by number, so it takes the result for that of its own step.
        Otherwise none of its steps would ever come back from a lab that changes each one a little.
        """
        if not new or self.evaluator.problem.is_noisy:
            return results
        history, moved = self.evaluator.history, []
        uses = Counter(each.point for each in self._journal.evaluations())
        uses.update(each.tested.point for each in results)
        for each in results:
            asked, tested = history.point(each.asked.point), history.point(each.tested.point)
            is_alone = uses[asked.number] == uses[tested.number] == 1
            if tested in new and is_alone and each.tested.stage == each.asked.stage:
                why = Interruption("obsolete", history.problem.objective)
                left = replace(tested, x=asked.x, interruption=why)
                self._journal.add_point(replace(asked, x=tested.x))
                self._journal.add_point(left)
                self._journal.set_interruption(left)
                note_change(self._journal, replace(each.asked, point=left.number))
                each = replace(each, tested=each.asked)
            moved.append(each)
        if any(old is not each for old, each in zip(results, moved, strict=True)):
            self.evaluator = self._reopen()
        return moved

    def _new_results(self, answers: Mapping[int, Answer], allows_repeats: bool) -> list[_Result]:
        evaluator, results = self.evaluator, []
        out = {each.number: each for each in evaluator.running}
        readings = () if answers.keys() <= out.keys() else self._journal.readings()
        ended = {each.evaluation.number: each for each in readings}
        for given, answer in answers.items():
            id = _checked_id(evaluator, given)
            if id not in out and not (allows_repeats and id in ended):
                raise _told_already(id, ended.get(id))
            result = self._result(out.get(id) or ended[id].evaluation, answer)
            if id in out:
                results.append(result)
            elif not self._repeats(result, ended[id]):
                raise _told_already(id, ended.get(id))
        return results

    def _result(self, asked: Evaluation, answer: Answer) -> _Result:
        try:
            ticket = answer.labels.get("ticket")
            if ticket and not ticket.shows(ticket_of(asked)):
                raise InputError(
                    f"its ticket is {ticket_of(asked)}, and not {shown(ticket.text)}. So this is "
                    "another run's table, or its rows have been mixed up."
                )
            tested = as_tested(self.evaluator, asked, answer)
            return _Result(asked, tested, outcome_of(self.evaluator, tested, answer), answer)
        except InputError as error:
            parts = answer.where, f"trial {asked.number}", str(error)
            raise InputError(": ".join(filter(None, parts))) from None

    def _repeats(self, result: _Result, known: Reading) -> bool:
        if result.tested != result.asked or (result.outcome.status == "ok") != (
            known.status == "ok"
        ):
            return False
        return _agrees(result, self._outputs(known))

    def _outputs(self, reading: Reading) -> Outputs:
        simulator = self.evaluator.problem.simulators[reading.stage.simulator]
        return {simulator.bare(name): value for name, value in reading.outputs.items()}

    def _work(self, result: _Result) -> Work:
        history = self.evaluator.history
        return history.work(history.point(result.tested.point), result.tested.stage)

    def _refuse_if_foreign(self, results: list[_Result], changes: list[Change]) -> None:
        """Without tickets, only the values show whose table it is."""
        unmarked = {
            each.asked.number: len(each.answer.x.keys() - self.evaluator.problem.constants.keys())
            for each in results
            if each.answer.where and "ticket" not in each.answer.labels
        }
        variables = self.evaluator.problem.variables
        changed = [each.id for each in changes if each.id in unmarked and each.name in variables]
        if len(set(changed)) > 1 and 2 * len(changed) > sum(unmarked.values()):
            raise InputError(
                "most of its values differ from those that were asked for, so it may be another "
                "run's table. If not, add the column ticket, which mfray ask RUN --pending prints."
            )

    def _refuse_second_results(self, results: list[_Result]) -> None:
        """A change may lead to values that another trial has."""
        first: dict[Work, tuple[int, Outputs]] = {}
        for each in (each for each in results if each.outcome.status == "ok"):
            known = self.evaluator.history.point(each.tested.point).readings.get(each.tested.stage)
            if known and known.status == "ok":
                other, outputs = known.evaluation.number, self._outputs(known)
            else:
                own = each.asked.number, each.outcome.outputs
                other, outputs = first.setdefault(self._work(each), own)
            if not _agrees(each, outputs):
                raise InputError(
                    f"trial {each.asked.number} has the values of trial {other}, but another "
                    "result. A point has one result, so tell the later trial as failed."
                )

    def _in_batches(self, results: list[_Result]) -> list[list[_Result]]:
        """An evaluator runs no work twice at once, so twins go into different batches."""
        batches: defaultdict[int, list[_Result]] = defaultdict(list)
        seen: Counter[Work] = Counter()
        for each in results:
            batches[seen[work := self._work(each)]].append(each)
            seen[work] += 1
        return [*batches.values()]


def _agrees(result: _Result, known: Outputs) -> bool:
    cells = result.answer.cells
    return all(
        value == known.get(name) or (name in cells and cells[name].shows(known.get(name)))
        for name, value in result.outcome.outputs.items()
    )
