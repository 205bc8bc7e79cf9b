"""What the answers of a dry run say about the set-up."""

import contextlib
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mfray.backends.specs import spec_for
from mfray.engine.history import History
from mfray.errors import SimulatorFailure
from mfray.preflight.dry_run import POINTS_DRAWN, SEED_OFFSETS, key_of
from mfray.problem.fit import MISFIT
from mfray.problem.placeholders import unknown_in
from mfray.problem.problem import Problem
from mfray.records import Point, Reading, Stage
from mfray.results.printing import at_fidelity
from mfray.simulators import decks

_RELATIVE_PATH = re.compile(r"(?<![\w./-])[\w.][\w./-]*\w")


def _not_computed(missing_above: float | None) -> str:
    huge = "a stand-in such as 1e20" if missing_above is None else "beyond missing_above"
    return f"NaN, infinite or {huge}"


def measured_vectors(problem: Problem) -> dict[str, str]:
    """For each entry of a fitted vector, in any case, that vector. They are too many to list."""
    vectors, fitted = problem.layout.vectors, {f.output for f in problem.layout.fitted.values()}
    names = (name for name in vectors if name.partition("@")[0] in fitted)
    return {entry: name for name in names for entry in vectors[name]}


def unknown_placeholders(problem: Problem) -> Iterator[str]:
    """A warning for each name in braces that a command or its `env` gets as it is."""
    firsts = {problem.declared_name(name): name for name in reversed(problem.simulators)}
    for declared, name in reversed(firsts.items()):
        simulator, known = problem.simulators[name], problem.placeholders_of(name)
        for key, texts in (("command", simulator.command or ()), ("env", simulator.env.values())):
            for braces in unknown_in(texts, known):
                yield (
                    f"{declared}: {braces} in its {key} is no placeholder, and is passed on as it "
                    f"is. The placeholders are {', '.join(dict.fromkeys(known[:20]))}."
                )


class SetupFindings:
    """The findings in the history of `call_each_once`. `faults` would keep a run from working."""

    def __init__(self, history: History, here: Path, sources: dict[str, Any]) -> None:
        self._problem = problem = history.problem
        self._here, self._sources = here, sources
        self.faults: list[str] = []
        self.warnings: list[str] = []
        self.simulators: dict[str, list[dict[str, Any]]] = {}
        self.noise: dict[str, str] = {}
        self.disagreements: list[dict[str, Any]] = []
        self.point = max(history.points, key=lambda point: len(point.readings), default=None)
        if self.point is None:
            self.faults.append(
                f"None of {POINTS_DRAWN} points meets the constraints with an expression, so "
                "nothing was called. Give a start that does."
            )
            return
        if any(stage not in self.point.readings for stage in problem.stages):
            barred = ", ".join(problem.unrelaxable_violations(self.point.values))
            self.faults.append(
                f"None of {len(history.points)} points meets the a-priori constraints ({barred}), "
                "so nothing dearer was called. Give a start that does."
            )
        elif (first := history.points[0]) is not self.point:
            barred = ", ".join(problem.unrelaxable_violations(first.values))
            text = f"The first point violates {barred} a priori, so the check took another."
            self.warnings.append(text)
        for name in problem.simulators:
            self._check_simulator(name, self.point)
        if not self.faults:
            self._check_noise(self.point, history.points[self.point.number :][: len(SEED_OFFSETS)])

    @property
    def fit(self) -> dict[str, Any] | None:
        """The misfit at the point, and how far each fitted output is from its measurements."""
        if not (self.point and self._problem.fit):
            return None
        values, outputs = self.point.values, {}
        for key, fitted in self._problem.layout.fitted.items():
            measured = fitted.measurements.series.values
            read = [value for each in fitted.entries if (value := values.get(each)) is not None]
            is_whole = len(read) == len(measured)
            outputs[key] = {
                "measurements": len(measured),
                "measured": [min(measured), max(measured)],
                "simulated": [min(read), max(read)] if read else None,
                "rms_residual": math.dist(read, measured) / len(read) ** 0.5 if is_whole else None,
            }
        return {MISFIT: values.get(MISFIT), "outputs": outputs}

    def _check_noise(self, point: Point, repeats: list[Point]) -> None:
        for name, simulator in self._problem.simulators.items():
            stage = Stage(name, simulator.first_repeatable)
            readings = [each.readings.get(stage) for each in (point, *repeats)]
            if len(readings) < 3 or not all(readings):
                continue
            first, same, other = (each.outputs for each in filter(None, readings))
            if not first:  # a link of a chain that only leaves files
                continue
            kind = "random" if same != first else "seeded" if other != first else "deterministic"
            kind = kind if same and other else "unreliable"
            self.noise[self._problem.declared_name(stage.simulator)] = kind

    def _check_simulator(self, name: str, point: Point) -> None:
        simulator, readings = self._problem.simulators[name], {}
        calls, outputs = self.simulators.setdefault(name, []), self._problem.outputs_of[name]
        spec = spec_for(name, self._problem)
        for level, fidelity in enumerate(simulator.fidelities):
            reading = point.readings.get(Stage(name, level))
            if reading is None or reading.stage != (name, level):  # it has failed before that
                continue
            self._check_reading(reading)
            sources = dict(self._sources.get(key_of(reading), {}))
            patterns = [
                {
                    "key": each.key.partition("[")[0],
                    "pattern": each.pattern,
                    "file": each.file,
                    "match": sources.pop(each.key, None),
                }
                for each in (*spec.failed_if, *spec.failed_unless)
            ]
            call = {
                "fidelity": fidelity,
                **{key: getattr(reading, key) for key in ("status", "seconds", "cost", "node")},
                "outputs": {each: reading.outputs.get(each) for each in outputs},
                "sources": sources,
                "patterns": patterns,
                "error": reading.error,
                "log": reading.log,
            }
            calls.append(call)
            if reading.status == "ok":
                readings[level] = reading
        if truth := readings.pop(simulator.last, None):
            for reading in readings.values():
                self._compare(reading, truth)
            if (
                any(value is not None for value in truth.outputs.values())
                and readings
                and all(each.outputs == truth.outputs for each in readings.values())
            ):
                question = "Does it use the fidelity?"
                if simulator.progress:
                    mark = simulator.fidelities[simulator.first]
                    question = f"Does its progress rise to {mark} before it ends?"
                self.warnings.append(f"{name} gives the same numbers at every fidelity. {question}")

    def _check_reading(self, reading: Reading) -> None:
        problem, name = self._problem, reading.stage.simulator
        simulator = problem.simulators[name]
        call = name + at_fidelity(problem.fidelity_of(reading.stage))
        if reading.status != "ok":
            self.faults.append(f"{call} failed: {reading.error.rstrip('.')}.")
            if unlisted := self._unlisted_file(reading):
                self.warnings.append(
                    f"The output of {call} names {unlisted}, which is beside the study. "
                    "A command runs in a fresh folder: list what it reads under files."
                )
            return
        is_last = reading.level == simulator.last
        if reading.error:
            self.warnings.append(f"{call}: {reading.error}.")
        required, vector_of = {*problem.required[name]}, measured_vectors(problem)
        required.update(entry for each in problem.layout.fitted.values() for entry in each.entries)
        lacking: set[str] = set()
        for output in problem.outputs_of[name]:
            is_required = output in required
            if reading.outputs.get(output) is None:
                if output in vector_of and not is_required:  # such as an entry for a gap
                    continue
                if (vector := vector_of.get(output, output)) in lacking:
                    continue
                lacking.add(vector)
                why = "not found" if reading.error else _not_computed(simulator.missing_above)
                why = "undefined" if output in problem.layout.derived else why
                entries = problem.layout.vectors.get(vector, ())
                more = sum(reading.outputs.get(each) is None for each in entries) - 1
                others = f", nor {more} more of its {len(entries)} entries" if more > 0 else ""
                what = vector if entries and more + 1 == len(entries) else output + others
                text = f"{call} gave no {what}: it is "
                text += f"{why}." if output in reading.outputs else "not in the answer."
                (self.faults if is_last and is_required else self.warnings).append(text)
            elif (
                simulator.gradients
                and is_required
                and output in {*simulator.outputs} - {*reading.gradients}
            ):
                self.warnings.append(f"{call} gave no gradient of {output}.")

    def _unlisted_file(self, reading: Reading) -> str | None:
        """A file of the study's that a failed command speaks of, and has not been given."""
        simulator = self._problem.simulators[reading.stage.simulator]
        if not simulator.command:
            return None
        given = {os.path.normpath(word) for word in simulator.command}
        spec = spec_for(reading.stage.simulator, self._problem)
        for entries in (spec.templates, spec.files):
            with contextlib.suppress(SimulatorFailure):  # which the call has reported
                given.update(decks.listed(entries, str(self._here)))
        names = (os.path.normpath(each) for each in _RELATIVE_PATH.findall(reading.log))
        return next((n for n in names if n not in given and os.path.isfile(self._here / n)), None)

    def _compare(self, reading: Reading, truth: Reading) -> None:
        vector_of, worst = measured_vectors(self._problem), dict[str, tuple[float, str]]()
        for output, vector in vector_of.items():
            value, true = reading.outputs.get(output), truth.outputs.get(output)
            if value is not None and true is not None:
                worst[vector] = max(worst.get(vector, (0, output)), (abs(value - true), output))
        for output, value in reading.outputs.items():
            if output in vector_of and output != worst.get(vector_of[output], (0, ""))[1]:
                continue
            true = truth.outputs.get(output)
            if value is None or true is None or math.isclose(value, true, rel_tol=1e-9):
                continue
            limit = self._problem.constraints.get(output)
            holds = [limit is None or limit.excess(each) <= 0 for each in (value, true)]
            relative = (value - true) / abs(true) if true else math.inf
            disagreement = {
                "simulator": reading.stage.simulator,
                "output": output,
                "fidelity": self._problem.fidelity_of(reading.stage),
                "value": value,
                "true_value": true,
                "relative_error": relative if math.isfinite(relative) else None,
                "changes_feasibility": holds[0] != holds[1],
            }
            self.disagreements.append(disagreement)
