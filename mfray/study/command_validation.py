"""Checking a command's placeholders, templates and files against the problem, before it runs."""

import contextlib
import math
import os
import sys
from collections.abc import Collection, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

from mfray.backends.specs import spec_for
from mfray.errors import InputError, SimulatorFailure, nearest, shown
from mfray.problem.placeholders import fill, formatted, placeholders_in, spelled, uses_in
from mfray.problem.problem import Problem
from mfray.problem.simulator_checks import unlisted_input
from mfray.problem.variables import Choice
from mfray.problem.written import rounded
from mfray.simulators.decks import listed
from mfray.simulators.invocation import Invocation, failing_to
from mfray.simulators.jobs import SimulatorSpec
from mfray.study.study import Study
from mfray.tables.text import number_in

_SHARES = (0.0, 1.0, 0.5**0.5, 1 / math.pi, 1 / math.e)  # of a range: its ends, and awkward values
_MOST_FILES, _MOST_READ = 100, 2**20  # in which to look for placeholders that are never filled


@contextlib.contextmanager
def refused_under(key: str, file: str = "") -> Iterator[None]:
    """What would fail an evaluation is, this early, an error in the study."""
    try:
        with failing_to("read it"):
            yield
    except SimulatorFailure as failure:
        text = f"in {file}, {failure}" if file else str(failure)
        raise InputError(text if text.endswith("?") else f"{text}.", [key]) from None


class CommandValidator:
    """The checks of one simulator's command. A function passes: it gets everything as it is."""

    def __init__(self, problem: Problem, simulator: str, spec: SimulatorSpec) -> None:
        self._problem, self._simulator, self._spec = problem, simulator, spec
        for key, entries in (("files", spec.files), ("templates", spec.templates)):
            with refused_under(key):
                for path in listed(entries, spec.here).values():
                    if path.is_file():
                        path.open("rb").close()
        with refused_under("templates"):
            self._invocation = Invocation(spec)
        self._names = set(problem.placeholders_of(simulator))
        # Each with its key in the study, and the template that it is, if any.
        self._texts = texts = [("command", "", argument) for argument in spec.command or ()]
        templates = self._invocation.deck.templates.items()
        texts += [("templates", place, template.text) for place, template in templates]
        texts += [("env", "", text) for text in spec.env.values()]
        if fmu := spec.fmu:
            texts += [("fmu", "", fmu.file), ("signals", "", fmu.signals or "")]
            texts += [("parameters", "", text) for text in fmu.parameters.values()]
        if options := spec.dakota:
            texts += [("state_variables", "", text) for _, text in options.state_variables]
            texts += [("analysis_components", "", text) for text in options.analysis_components]
        self._uses = [
            (key, file, *use) for key, file, text in texts for use in uses_in(text, self._names)
        ]

    def passes(self, name: str) -> bool:
        """Whether the simulator is told this variable's value. For an FMU, by a placeholder."""
        is_function = not (self._spec.command or self._spec.fmu)
        if is_function or (self._invocation.input_file and name != "seed"):
            return name in self._names
        return any(name in self._spec.vectors.get(used, [used]) for _, _, used, _ in self._uses)

    def unfilled_decks(self, name: str) -> Iterator[str]:
        """The files that the command names or gets as they are, and that have this placeholder."""
        return (place for place, names in self._unfilled.items() if name in names)

    @cached_property
    def _unfilled(self) -> dict[str, set[str]]:
        spec, found = self._spec, {}
        paths = {word: Path(spec.here, word) for word in spec.command or ()}
        for place, path in [*(paths | listed(spec.files, spec.here)).items()][:_MOST_FILES]:
            if os.path.isfile(path):
                with contextlib.suppress(OSError), path.open(encoding="latin-1") as file:
                    found[place] = {name for name, _ in uses_in(file.read(_MOST_READ), self._names)}
        return found

    def validate(self) -> None:
        """Raise `InputError` for whatever would fail the command's evaluations."""
        if not self._spec.command:
            return
        self._check_fidelity()
        self._check_own_files()
        for key, file, text in self._texts:
            for name in sorted(placeholders_in([text]) - self._names):
                if fault := unlisted_input(name, self._problem.layout):
                    raise InputError(f"in {file}, {fault}" if file else fault, [key])
        for key, file, name, format_spec in self._uses:
            with refused_under(key, file):
                self._check_use(file, name, format_spec)
        if self._spec.dakota:
            self._check_dakota()

    def _check_fidelity(self) -> None:
        spec = self._spec
        keys = [key for key, _, name, _ in self._uses if name == "fidelity"]
        if keys and spec.listed_fidelities == (None,):
            raise InputError("found {fidelity}, but no fidelities. List them.", keys[:1])
        needs = self._problem.simulators[self._simulator].needs
        if not keys and len(spec.listed_fidelities) > 1 and not (spec.progressive or needs):
            remedy = "Put {fidelity} in the command or in a template."
            if spec.dakota:
                remedy = (
                    "Put {fidelity} in the command, or give it the driver's own label, as in "
                    'state_variables = { mesh = "{fidelity}" }.'
                )
            raise InputError(f"it is not told which fidelity to run. {remedy}", ["command"])

    def _check_own_files(self) -> None:
        spec, invocation = self._spec, self._invocation
        if spec.progressive and not spec.progress and invocation.results_file:
            text = "found {results}, but a progressive command reports on standard output."
            raise InputError(text, ["templates"])
        for own in filter(None, (invocation.input_file, invocation.results_file)):
            is_named = any(os.path.normpath(to or source) == own for source, to in spec.files)
            if is_named or own in invocation.deck.templates:
                text = f"{own} is the name of the command's own input or results file. Rename it."
                raise InputError(text, ["files" if is_named else "templates"])

    def _check_use(self, file: str, name: str, format_spec: str) -> None:
        written: dict[str, object] = {}
        values, are_all = self.samples(name)
        for value in values:
            text = formatted(name, format_spec, value)
            if file:
                self._invocation.deck.templates[file].encoded(text)
            other = written.setdefault(text, value)
            if other != value and (are_all or value == values[1]):  # the two ends of a range
                raise SimulatorFailure(
                    f"{{{name}:{format_spec}}} writes both {shown(other)} and {shown(value)} as "
                    f"{shown(text)}. Give more digits"
                )
        if name == "input" and not self._spec.dakota:
            for variable, choice in self._strings():
                if choice.split() != [choice]:
                    raise SimulatorFailure(
                        f"{{input}} separates values by spaces, so it cannot carry "
                        f"{shown(choice)}. Rename that choice, or use {{{variable}}}"
                    )

    def _strings(self) -> Iterator[tuple[str, str]]:
        for name, variable in self._problem.variables.items():
            if isinstance(variable, Choice):
                yield from ((name, spelled(choice)) for choice in variable.values)

    def _check_dakota(self) -> None:
        spec, inputs = self._spec, self._problem.inputs
        assert spec.dakota is not None
        states = dict(spec.dakota.state_variables)
        for label in states.keys() & inputs:
            raise InputError("a variable has this name already.", ["state_variables", label])
        for label in (*inputs, *states, *spec.outputs):
            if label.split() != [label] or (label in spec.outputs and number_in(label) is not None):
                raise InputError(
                    f"{shown(label)} cannot be a label in Dakota's files: it must be one word, "
                    "and not read as a number. Rename it.",
                    ["protocol"],
                )
        texts = [choice for _, choice in self._strings()]
        for text in (*states.values(), *spec.dakota.analysis_components):
            texts += [fill(text, {"fidelity": each}).strip() for each in spec.fidelities]
        for text in texts:
            if text.strip().splitlines() != [text]:
                raise InputError(
                    f"Dakota's parameters file cannot carry {shown(text)}: a value is one line, "
                    "with no space at its ends. Change it.",
                    ["protocol"],
                )

    def samples(self, name: str) -> tuple[list[object], bool]:
        """Values that a placeholder may take, and whether those are all. A range's ends lead."""
        problem, spec = self._problem, self._spec
        if name in spec.vectors:
            return self.samples(spec.vectors[name][0])
        if name in problem.given_to(self._simulator):
            cases = problem.simulators[self._simulator].cases.values()
            return [next((each[name] for each in cases if name in each), 1.0)], True
        if name in problem.uncertain:
            return problem.uncertain[name].quantiles([0.01, 0.99, *_SHARES[2:]]).tolist(), False
        if name not in problem.variables:
            if name == "fidelity":
                return list(spec.listed_fidelities), True
            if name == "restarted":
                return list(spec.restart_values), True
            others = {"here": spec.here, "python": sys.executable, "seed": 2**31 - 1}
            others |= {"cpus": 1, "ranks": 1}
            return [others.get(name, name)], True
        variable = problem.variables[name]
        if isinstance(variable, Choice):
            return list(variable.values), True
        if variable.fixed is not None:
            return [variable.fixed], True
        lower, upper = variable.coordinate_bounds
        if variable.start is not None:
            start = variable.coordinate_of(variable.start)
            radius = max(1.0, abs(start))
            lower = lower if math.isfinite(lower) else start - radius
            upper = upper if math.isfinite(upper) else start + radius
        places = [lower * (1 - share) + upper * share for share in _SHARES]
        if variable.discrete:
            places.append(min(lower + 1, upper))
        return [variable.value_at(place) for place in places], False

    def warnings(self) -> Iterator[str]:
        """What is allowed in the command and its templates, but probably not meant."""
        for key, file, text in self._texts:
            if key == "command":  # where a near miss is refused
                continue
            for word in sorted(placeholders_in([text]) - self._names)[:1000]:
                if word.strip().isidentifier() and (
                    match := nearest(word.strip(), self._names, 0.8)
                ):
                    yield f"{{{word}}} in {file or key} stays as it is. Did you mean {{{match}}}?"
        if self._spec.templates and not any(key == "templates" for key, *_ in self._uses):
            yield "its templates have no placeholder."

    def rounding_formats(self) -> Iterator[tuple[str, str]]:
        """Each variable that the simulator gets rounded, with the format that does it."""
        for _, _, used, format_spec in self._uses:
            for name in self._spec.vectors.get(used, [used]) if format_spec else ():
                variable = self._problem.variables.get(name)
                if variable is not None and not isinstance(variable, Choice):
                    values: list[Any] = [*(variable.values or self.samples(name)[0])]
                    if any(rounded(value, [format_spec]) != value for value in values):
                        yield name, format_spec


def rounding_formats(study: Study) -> dict[str, list[str]]:
    """By variable, the formats in the study's commands and templates that round it."""
    problem, found = study.problem, dict[str, list[str]]()
    # A value that switches other variables on is a label, and stays as it is listed.
    labels = {name for variable in problem.variables.values() for name in variable.when}
    for check in _validators(study).values():
        for name, format_spec in check.rounding_formats():
            if name not in labels and format_spec not in found.setdefault(name, []):
                found[name].append(format_spec)
    return found


def _validators(study: Study) -> dict[str, CommandValidator]:
    """One for each simulator as it is declared."""
    problem = study.problem
    names = {problem.declared_name(name): name for name in problem.simulators}
    return {
        declared: CommandValidator(problem, name, spec_for(name, problem, study.here))
        for declared, name in names.items()
    }


def warnings_about(study: Study, found_noisy: Collection[str] = ()) -> list[str]:
    """What is allowed in the study's commands and templates, but probably not meant."""
    problem, checks = study.problem, _validators(study)
    warnings = [f"{name}: {text}" for name, check in checks.items() for text in check.warnings()]
    for name, check in checks.items():
        is_declared = problem.layout.declared["simulators"][name].noisy and name not in found_noisy
        if is_declared and not check.passes("seed"):
            warnings.append(f"{name} is noisy, and is not told {{seed}}. It must draw its own.")
    fmus = (name for name, simulator in problem.simulators.items() if simulator.fmu)
    given_to_fmus = {each for name in fmus for each in problem.inputs_of(name)}
    for name in (*problem.variables, *problem.uncertain):
        is_constant = name in problem.variables and problem.variables[name].fixed is not None
        is_derived = any(name in each.variables for each in problem.layout.derived.values())
        # What an FMU gets and nothing uses has been refused.
        is_passed = name in given_to_fmus or any(check.passes(name) for check in checks.values())
        if not (is_constant or is_derived or is_passed):
            decks = (deck for check in checks.values() for deck in check.unfilled_decks(name))
            hint = (
                f" {deck} has it: list that file under templates."
                if (deck := next(decks, ""))
                else ""
            )
            warnings.append(
                f"{name} reaches no simulator: no command or template has {{{name}}}.{hint}"
            )
    return warnings
