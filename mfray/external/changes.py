"""A trial as it was tested, which may be at other values, or in another case or fidelity."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from mfray.engine.evaluator import Evaluator
from mfray.engine.history import History
from mfray.engine.job_building import job_for
from mfray.errors import InputError, advice, shown, under_key
from mfray.external.answers import Answer
from mfray.external.cells import Cell
from mfray.problem.problem import Problem
from mfray.records import Evaluation, Stage, Value


@dataclass(frozen=True)
class Change:
    """A variable, the fidelity or the case of a trial, as it was asked for and as it was tested."""

    id: int
    name: str
    asked: Value | None  # None for a variable that was inactive
    tested: Value | None


def as_tested(evaluator: Evaluator, asked: Evaluation, answer: Answer) -> Evaluation:
    """The evaluation that the answer speaks of. Raises `InputError` if the study has none such."""
    problem, history = evaluator.problem, evaluator.history
    if not (answer.x or answer.labels):
        return asked
    stage = _stage(problem, asked.stage, answer)
    known = [*problem.variables, *problem.given_to(stage.simulator)]
    for name in () if answer.where else answer.x.keys() - {*known}:
        raise InputError(f"{shown(name)} is none of its inputs. {advice(name, known)}")
    point = history.point(asked.point)
    if (x := _values(problem, stage, point.x, answer.x)) != point.x:
        point = evaluator.point(x)
    tested = replace(asked, point=point.number, stage=stage)
    _check_needs(history, asked, tested, answer.x)
    return tested


def changes_between(history: History, asked: Evaluation, tested: Evaluation) -> list[Change]:
    """What differs between the two."""
    problem = history.problem
    before, after = (problem.conditions.active(history.point(e.point).x) for e in (asked, tested))
    pairs: list[tuple[str, Value | None, Value | None]]
    pairs = [(name, before.get(name), value) for name, value in after.items()]
    pairs.append(("fidelity", problem.fidelity_of(asked.stage), problem.fidelity_of(tested.stage)))
    cases = [problem.simulators[each.stage.simulator].case for each in (asked, tested)]
    pairs.append(("case", cases[0], cases[1]))
    return [Change(asked.number, name, old, new) for name, old, new in pairs if old != new]


def point_given(problem: Problem, cells: Mapping[str, Cell]) -> dict[str, Value]:
    """The point that has these values, and was not asked for."""
    x = {
        name: each.fixed if each.fixed is not None else each.value_at(0)
        for name, each in problem.variables.items()
    }
    x = _values(problem, problem.last_stages[0], x, cells)
    needed = problem.conditions.active(x).keys() - problem.constants.keys()
    for name in sorted(needed - cells.keys()):
        raise InputError("missing. Give a value for each variable.", [name])
    return x


def _stage(problem: Problem, asked: Stage, answer: Answer) -> Stage:
    declared, level = problem.declared_name(asked.simulator), asked.level
    if (cell := answer.labels.get("simulator")) and not cell.shows(declared):
        raise InputError(f"it is a trial of {declared}, and not of {shown(cell.text)}.")
    if cell := answer.labels.get("fidelity"):
        if (fidelity := problem.fidelity_of(asked)) is None:
            raise InputError(f"found the fidelity {shown(cell.text)}, but {declared} has none.")
        fidelities = [f for f in problem.simulators[asked.simulator].fidelities if f is not None]
        with under_key("fidelity"):
            level = fidelities.index(cell.label(fidelities, fidelity))
    return Stage(_in_case(problem, asked.simulator, answer), level)


def _in_case(problem: Problem, asked: str, answer: Answer) -> str:
    """The simulator in the case that a `case` column names, or else whose values were used."""
    declared, own = problem.declared_name(asked), problem.simulators[asked].case
    if own is None:
        return asked
    cases = problem.layout.declared["simulators"][declared].cases
    changed = {
        name: cell
        for name, value in cases[own].items()
        if (cell := answer.x.get(name)) and not cell.shows(value)
    }
    with under_key("case"):
        named = cell.label([*cases], own) if (cell := answer.labels.get("case")) else own
    if named == own and not changed:
        return asked
    if named == own:
        used = {name: changed.get(name, Cell.of(value)) for name, value in cases[own].items()}
        fitting = [c for c in cases if all(used[n].shows(value) for n, value in cases[c].items())]
    else:
        fits = all(cell.shows(cases[named][name]) for name, cell in changed.items())
        fitting = [named] if fits else []
    if len(fitting) != 1:
        values = ", ".join(f"{name} = {cell.text}" for name, cell in changed.items())
        if fitting:
            raise InputError(f"several cases have {values}. Name one in a column case.")
        raise InputError(f"with {values} it is none of the cases of {declared}.")
    return f"{declared}@{fitting[0]}"


def _values(
    problem: Problem, stage: Stage, asked: Mapping[str, Value], cells: Mapping[str, Cell]
) -> dict[str, Value]:
    """The point that was tested. An inactive variable's cell may hold anything."""
    x, errors, conditions = dict(asked), {}, problem.conditions
    was_inactive = conditions.inactive(asked)
    for name in problem.inputs_of(stage.simulator):
        try:
            if name in cells:
                x[name] = cells[name].value(problem.variables[name], asked[name])
            elif name in was_inactive:
                raise InputError("missing. The changed values make it active.")
        except InputError as error:
            errors[name] = error.under(name)
    inactive = conditions.inactive(x)
    for name in (name for name in errors if name not in inactive):
        raise errors[name]
    if x == asked or (x := conditions.canonical(x)) == asked:
        return x
    for name in (name for name, each in problem.variables.items() if not each.allows(x[name])):
        raise InputError(f"it can no longer be {shown(x[name])}, since the study changed.", [name])
    return x


def _check_needs(
    history: History, asked: Evaluation, tested: Evaluation, cells: Mapping[str, Cell]
) -> None:
    """A result counts only if it came from the outputs that the run has for those it needs."""
    problem, point = history.problem, history.point(tested.point)
    for need in problem.chain_of[tested.stage]:
        if need not in point.readings or point.readings[need].status != "ok":
            raise InputError(
                f"it has been changed, but it needs {need.simulator}, of which the run has no "
                "result for that. Change only what the simulators before it do not depend on."
            )
    if not problem.chain_of[tested.stage]:
        return
    before = job_for(problem, asked, history.point(asked.point), None).given
    case_values = {
        n for each in problem.simulators[tested.stage.simulator].cases.values() for n in each
    }
    for name, value in job_for(problem, tested, point, None).given.items():
        if name in case_values or value is None:
            continue
        if not (cell := cells.get(name, Cell.of(before[name]))).shows(value):
            raise InputError(f"found {cell.text}, but its simulator gave {value}.", [name])
