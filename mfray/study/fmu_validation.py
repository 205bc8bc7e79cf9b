"""Checking a simulator against its FMU, before it runs."""

import functools
import re
from pathlib import Path
from typing import Any

from mfray.backends.specs import spec_for
from mfray.errors import InputError, SimulatorFailure, under_key
from mfray.problem.placeholders import fill, uses_in
from mfray.problem.problem import Problem
from mfray.study.command_validation import CommandValidator, refused_under

try:
    from mfray.simulators.fmu import signals
    from mfray.simulators.fmu.experiment import experiment_for
    from mfray.simulators.fmu.model import Model
except ModuleNotFoundError as error:
    _TEXT = f"an FMU needs FMPy ({error}). Install it with: pip install 'mfray[fmu]'"
    raise InputError(_TEXT, ["fmu"]) from None


class FmuValidator:
    """The checks of a study's FMUs. Each file is read once."""

    def __init__(self, problem: Problem, here: Path) -> None:
        self._problem, self._here = problem, here
        self._model = functools.cache(Model)
        self._is_used = functools.cache(self._is_used_elsewhere)

    def models_of(self, name: str) -> list[Model]:
        """A simulator's FMU at each level."""
        simulator = self._problem.simulators[name]
        paths = [self._here / each for each in simulator.filled(simulator.fmu)]
        for path in (path for path in paths if not path.is_file()):
            raise InputError(f"there is no file {path.name} in {path.parent}.", ["fmu"])
        with refused_under("fmu"):
            return [*map(self._model, paths)]

    def validate(self, name: str) -> None:
        """Raise `InputError` for whatever would fail all evaluations of a simulator's case."""
        simulator = self._problem.simulators[name]
        spec = spec_for(name, self._problem, self._here)
        commands = CommandValidator(self._problem, name, spec)
        for level, model in enumerate(self.models_of(name)):
            for rule in spec.rules:
                key = ("read", rule.name) if rule.name in simulator.read else ("outputs",)
                with under_key(*key[:-1]), refused_under(key[-1]):
                    for each in {str(rule.column), str(rule.against or "time")} - {"time"}:
                        model.readable(each)
            with refused_under("fmu"):
                if spec.outputs or not spec.fitted:
                    experiment_for(spec, model, level)
            values = self._check_values(name, model, commands)
            if simulator.signals:
                with refused_under("signals"):
                    path = self._here / simulator.filled(simulator.signals)[level]
                    for both in signals.read(path, model).keys() & values:
                        text = f"{both} has a column in {path.name}, and a value in the study"
                        raise SimulatorFailure(f"{text}. Remove one of them")

    def _check_values(self, name: str, model: Model, commands: CommandValidator) -> set[str]:
        """Try the values that it may be given, and return their names."""
        problem, simulator = self._problem, self._problem.simulators[name]
        vectors = problem.layout.vectors
        vector_of = {entry: vector for vector, entries in vectors.items() for entry in entries}
        case_values = {key for case in simulator.cases.values() for key in case}
        inputs, names = problem.inputs_of(name), set(simulator.parameters)
        for entry in (*inputs, *problem.given_to(name)):
            own = vector_of.get(entry, entry)
            if entry == "seed" or not (model.takes(own) or entry in (*inputs, *case_values)):
                continue
            if not model.takes(own) and self._is_used(own, entry):
                continue
            if own in simulator.parameters:
                raise InputError("the study sets it already. Remove it.", ["parameters", own])
            names.add(own)
            with refused_under("fmu"):
                for sample in commands.samples(entry)[0]:
                    value = sample if own == entry else [sample] * len(vectors[own])
                    model.start_values({own: value})
        known = problem.placeholders_of(name)
        for key, text in simulator.parameters.items():
            with under_key("parameters"), refused_under(key):
                used = {each: commands.samples(each)[0] for each, _ in uses_in(text, known)}
                for at in range(max(map(len, used.values()), default=1)):
                    values = {each: own[at % len(own)] for each, own in used.items()}
                    model.start_values({key: fill(text, values)})
        return names

    def _is_used_elsewhere(self, name: str, entry: str) -> bool:
        """Whether a formula, a condition or any simulator uses a variable or a case's value."""
        problem, declared = self._problem, self._problem.layout.declared
        formulas = [*declared["derived"].values()]
        formulas += filter(None, (each.expression for each in declared["constraints"].values()))
        word = re.compile(rf"(?<![\w.]){re.escape(name)}(?![\w.])")
        if any(map(word.search, formulas)) or any(
            name in v.when for v in problem.variables.values()
        ):
            return True
        for other in {problem.declared_name(each): each for each in problem.simulators}.values():
            simulator = problem.simulators[other]
            if entry not in (*problem.inputs_of(other), *problem.given_to(other)):
                continue
            if CommandValidator(problem, other, spec_for(other, problem, self._here)).passes(entry):
                return True
            if simulator.fmu and any(each.takes(name) for each in self.models_of(other)):
                return True
        return False

    def summaries(self) -> dict[str, dict[str, Any]]:
        """By declared simulator, what its last fidelity's FMU offers."""
        problem = self._problem
        names = {problem.declared_name(n): n for n, each in problem.simulators.items() if each.fmu}
        return {declared: _summary(self.models_of(name)[-1]) for declared, name in names.items()}


def _summary(model: Model) -> dict[str, Any]:
    def listed(*causalities: str) -> list[dict[str, Any]]:
        return [
            {
                "name": name,
                "type": each.variable.type,
                "start": each.start if each.variable.start else None,
                "unit": each.variable.unit or getattr(each.variable.declaredType, "unit", None),
                "description": each.variable.description,
            }
            for name, each in model.scalars.items()
            if each.variable.causality in causalities
        ]

    return {
        "file": model.path.name,
        "fmi_version": model.description.fmiVersion,
        "interfaces": model.interfaces,
        "parameters": listed("parameter"),
        "inputs": listed("input"),
        "outputs": listed("output"),
    }
