"""Records as the study now reads them, after a resume has changed its formulas or measurements.

The journal keeps each reading as it came. A fitted output's entries then belong to the places that
were measured at that time, and derived outputs to the formulas of that time.
"""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from mfray.problem.fit import Fitted
from mfray.problem.problem import Problem
from mfray.records import Evaluation, Outputs, Point, Reading, Stage
from mfray.storage.journal import Journal

_KEY = "earlier_places"


@dataclass(frozen=True)
class Places:
    """Where each entry of an output lies: at its `at`, or else in a table of so many `rows`."""

    entries: list[str]
    at: list[float]
    rows: int | None

    @classmethod
    def of(cls, fitted: Fitted) -> "Places":
        series = fitted.measurements.series
        return cls([*fitted.entries], [*series.places], series.rows if series.at is None else None)

    def sources_in(self, earlier: "Places") -> dict[str, str | None]:
        """For each entry, the earlier one at the same place."""
        known = (
            dict(zip(earlier.at, earlier.entries, strict=True)) if self.rows == earlier.rows else {}
        )
        return {entry: known.get(at) for entry, at in zip(self.entries, self.at, strict=True)}

    def guessed_from(self, earlier: "Places", outputs: Outputs) -> Outputs:
        """Between the earlier places, and level beyond them."""
        pairs = zip(earlier.at, map(outputs.get, earlier.entries), strict=True)
        if not (known := sorted((at, value) for at, value in pairs if value is not None)):
            return {}
        at, values = np.transpose(known)
        return dict(zip(self.entries, np.interp(self.at, at, values).tolist(), strict=True))


def places_of(problem: Problem) -> dict[str, Places]:
    """By key of `fit`, those of the outputs that have their entries from the measurements."""
    fitted = problem.layout.fitted.items()
    return {key: Places.of(each) for key, each in fitted if each.sets_size}


def keep_places(journal: Journal, earlier: Problem, problem: Problem) -> None:
    """If the measured places change, keep those that the readings so far are of."""
    if (places := places_of(earlier)) != places_of(problem):
        entry = {
            "readings": sum(1 for _ in journal.readings()),
            "evaluation": journal.last_evaluation(),
            "places": {key: asdict(each) for key, each in places.items()},
        }
        journal.append(_KEY, entry)


class Rereading:
    """It does nothing unless it `is_needed`."""

    def __init__(self, journal: Journal, problem: Problem) -> None:
        self._problem, self._now = problem, places_of(problem)
        keys = (each["key"].partition(".")[0] for each in journal.get("changes", []))
        self.is_needed = not {"fit", "derived"}.isdisjoint(keys)
        self._earlier: list[dict[str, Any]] = journal.entries(_KEY) if self.is_needed else []
        self._is_external = bool(journal.get("external"))
        for each in self._earlier:
            each["places"] = {key: Places(**own) for key, own in each["places"].items()}

    def _before(self, earlier: dict[str, Any], key: str) -> Places:
        """An output that was not fitted was one number, or none."""
        places: Places = earlier["places"].get(key, Places([key], [0], 1))
        return places

    def lacking_places(self) -> dict[str, set[range]]:
        """By plain simulator, its evaluations that lack a place which is now measured."""
        problem, found, first = self._problem, dict[str, set[range]](), 1
        for earlier in self._earlier:
            numbers, first = range(first, earlier["evaluation"] + 1), earlier["evaluation"] + 1
            for key, places in self._now.items():
                if None in places.sources_in(self._before(earlier, key)).values():
                    owner = Stage(problem.simulator_of[places.entries[0]], 0)
                    for stage, chain in problem.chain_of.items():
                        if owner in (stage, *chain):
                            found.setdefault(stage.simulator, set()).add(numbers)
        return found

    def began_earlier(self, evaluation: Evaluation) -> bool:
        """Whether it began before the places last changed."""
        return self._at_start_of(evaluation) is not None

    def _at_start_of(self, evaluation: Evaluation) -> dict[str, Any] | None:
        return next((e for e in self._earlier if evaluation.number <= e["evaluation"]), None)

    def _answered_for(self, position: float, reading: Reading) -> dict[str, Any] | None:
        """A trial is told at the places of the day. A job keeps those that it began with."""
        if self._is_external:
            return next((each for each in self._earlier if position < each["readings"]), None)
        return self._at_start_of(reading.evaluation)

    def of(self, position: float, reading: Reading, point: Point, *, guesses: bool) -> Reading:
        """The reading at this position in the journal, which is infinite for a new one.

        With `guesses`, an outdated one gets rough values at the new places, to serve as prior data.
        """
        if not self.is_needed or reading.status != "ok":
            return reading
        problem, name, outputs = self._problem, reading.stage.simulator, dict(reading.outputs)
        earlier = self._answered_for(position, reading)
        for key, places in self._now.items():
            if earlier and problem.simulator_of[places.entries[0]] == name:
                before = self._before(earlier, key)
                guessed = places.guessed_from(before, reading.outputs) if guesses else {}
                for entry, source in places.sources_in(before).items():
                    outputs[entry] = reading.outputs.get(source) if source else guessed.get(entry)
        own = problem.simulators[name].outputs
        outputs = {output: outputs[output] for output in own if output in outputs}
        known: dict[str, Any] = dict(point.x)
        for need in problem.chain_of[reading.stage]:
            known |= point.readings[need].outputs if need in point.readings else {}
        outputs |= problem.derived_values(name, known | outputs)
        return replace(reading, outputs=outputs, gradients={} if earlier else reading.gradients)
