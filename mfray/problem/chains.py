"""How simulators depend on each other and on the variables: `needs`, `inputs` and `cases`."""

import graphlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

from mfray.errors import InputError, advice, shown, under_key
from mfray.problem.expansion import Expansion
from mfray.problem.simulator import PER_FIDELITY, Simulator

T = TypeVar("T")


def in_order(needs: Mapping[str, Iterable[str]], table: str, key: str) -> list[str]:
    """The names, each after those that it needs. A cycle is refused under TABLE.NAME.KEY."""
    try:
        return list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        text = f"found a cycle: {' needs '.join(cycle)}. Remove one of these."
        raise InputError(text, [table, cycle[0], key]) from None


def linked(
    simulators: Mapping[str, Simulator], inputs: Sequence[str], vectors: Mapping[str, Sequence[str]]
) -> dict[str, Simulator]:
    """The simulators with all that they take over from those that they need.

    That is their inputs, their cases, and their fidelities if it lists none. `inputs` is None
    for a simulator that depends on all.
    """
    for name, simulator in simulators.items():
        for need in simulator.needs:
            if need not in simulators:
                text = f"{shown(need)} is no simulator. {advice(need, simulators)}"
                raise InputError(text, ["simulators", name, "needs"])
    done: dict[str, Simulator] = {}
    positions, size = {name: at for at, name in enumerate(inputs)}, Expansion()
    for name in in_order({n: each.needs for n, each in simulators.items()}, "simulators", "needs"):
        simulator = simulators[name]
        needs = {need: done[need] for need in simulator.needs}
        with under_key("simulators", name):
            changes = _fidelities(simulator, needs) | {"cases": _cases(simulator, needs)}
            changes["inputs"] = _inputs(simulator, needs, positions, vectors)
            done[name] = simulator.model_copy(update=changes)
            size.add_simulator(name, done[name])
    return {name: done[name] for name in simulators}


def with_restart_levels(simulators: Mapping[str, Simulator]) -> dict[str, Simulator]:
    """With a level for restarts in those that have `restart_files`, and in all that need them."""
    done = {}
    for name, simulator in simulators.items():
        chain = [name, *ancestors(lambda each: simulators[each].needs, name)]
        restarted = [each for each in chain if simulators[each].restart_files]
        if restarted and simulator.progressive and simulator.progress is None:
            text = f"{restarted[0]}, which it needs, is restarted. Give progress, or remove this."
            raise InputError(text, ["simulators", name, "progressive"])
        done[name] = simulator.with_restart_level() if restarted else simulator
    return done


def _inputs(
    simulator: Simulator,
    needs: Mapping[str, Simulator],
    positions: Mapping[str, int],
    vectors: Mapping[str, Sequence[str]],
) -> tuple[str, ...] | None:
    """Its own and those of its needs, in the order of `positions`. None stands for all."""
    if simulator.inputs is None and (simulator.noisy or "seed" not in positions):
        return None
    given = positions if simulator.inputs is None else simulator.inputs
    used = {entry for name in given for entry in vectors.get(name, [name])}
    for name in sorted(used.difference(positions)):
        hint = advice(name, [*vectors, *positions])
        raise InputError(f"{shown(name)} is no variable. {hint}", ["inputs"])
    used.discard("seed")
    if simulator.noisy:
        used.add("seed")
    for need in needs.values():
        if need.inputs is None:
            return None
        used.update(need.inputs)
    return tuple(sorted(used, key=positions.__getitem__)) if len(used) < len(positions) else None


def _fidelities(simulator: Simulator, needs: Mapping[str, Simulator]) -> dict[str, Any]:
    fidelities, changes = simulator.fidelities, dict[str, Any]()
    for name, need in needs.items():
        if need.progressive:
            raise InputError(f"{name} is progressive, and so cannot be needed.", ["needs"])
        if need.last and fidelities == (None,) and not simulator.progressive:
            fidelities = changes["fidelities"] = need.fidelities
            for key in PER_FIDELITY:
                if isinstance(values := getattr(simulator, key), tuple):
                    changes[key] = values * len(fidelities)
        if need.last and not simulator.progressive and len(fidelities) != len(need.fidelities):
            raise InputError(
                f"found {len(fidelities)}, and {name}, which it needs, has {len(need.fidelities)}. "
                "Give as many, or none.",
                ["fidelities"],
            )
    return changes


def _cases(simulator: Simulator, needs: Mapping[str, Simulator]) -> dict[str, Any]:
    cases = simulator.cases
    for name, need in needs.items():
        if need.cases and cases and cases.keys() != need.cases.keys():
            text = f"they differ from those of {name}, which it needs. Give the same, or none."
            raise InputError(text, ["cases"])
        cases = {case: values | cases.get(case, {}) for case, values in need.cases.items()} or cases
    return cases


def ancestors(needs_of: Callable[[T], Iterable[T]], start: T) -> list[T]:
    """All that a simulator or a stage needs, also through others: the nearest first."""
    found = list(needs_of(start))
    seen = set(found)
    for each in found:
        for need in needs_of(each):
            if need not in seen:
                seen.add(need)
                found.append(need)
    return found
