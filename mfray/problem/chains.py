"""How simulators depend on each other and on the variables: `needs`, `inputs` and `cases`."""

import graphlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from mfray.errors import InputError, advice, shown, under_key
from mfray.problem.simulator import Simulator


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
    for name in in_order({n: each.needs for n, each in simulators.items()}, "simulators", "needs"):
        simulator = simulators[name]
        needs = {need: done[need] for need in simulator.needs}
        with under_key("simulators", name):
            changes = _fidelities(simulator, needs) | {"cases": _cases(simulator, needs)}
            own = _own_inputs(simulator, inputs, vectors)
        used = own.union(*(inputs if n.inputs is None else n.inputs for n in needs.values()))
        changes["inputs"] = tuple(n for n in inputs if n in used) if used < {*inputs} else None
        done[name] = simulator.model_copy(update=changes)
    return {name: done[name] for name in simulators}


def _own_inputs(
    simulator: Simulator, inputs: Sequence[str], vectors: Mapping[str, Sequence[str]]
) -> set[str]:
    seed = {"seed"} if simulator.noisy else set()
    if simulator.inputs is None:
        return set(inputs) - {"seed"} | seed
    own = {entry for name in simulator.inputs for entry in vectors.get(name, [name])}
    for name in sorted(own.difference(inputs)):
        hint = advice(name, [*vectors, *inputs])
        raise InputError(f"{shown(name)} is no variable. {hint}", ["inputs"])
    return own - {"seed"} | seed


def _fidelities(simulator: Simulator, needs: Mapping[str, Simulator]) -> dict[str, Any]:
    fidelities, changes = simulator.fidelities, dict[str, Any]()
    for name, need in needs.items():
        if need.progressive:
            raise InputError(f"{name} is progressive, and so cannot be needed.", ["needs"])
        if need.last and fidelities == (None,) and not simulator.progressive:
            fidelities = changes["fidelities"] = need.fidelities
            for key in ("costs", "timeout", "resources"):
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


def ancestors(simulators: Mapping[str, Simulator], name: str) -> list[str]:
    """All that a simulator needs, also through others: the nearest first."""
    found = list(simulators[name].needs)
    for each in found:
        found += [need for need in simulators[each].needs if need not in found]
    return found
