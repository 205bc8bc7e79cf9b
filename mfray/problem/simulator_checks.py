"""Checking a simulator against the rest of its problem, as far as that needs no file."""

from collections.abc import Collection

from mfray.errors import InputError, advice, nearest, shown, under_key
from mfray.problem.layout import Layout
from mfray.problem.placeholders import placeholders_in
from mfray.problem.simulator import Simulator


def check_queues(simulator: Simulator, queues: Collection[str]) -> None:
    """Refuse a queue that the problem does not describe."""
    for level in range(simulator.last + 1):
        if (name := simulator.resources_at(level).queue) and name not in queues:
            hint = advice(name, queues) if queues else "Describe it under queues."
            raise InputError(f"there is no queue {shown(name)}. {hint}", ["resources"])


def check_read_rules(simulator: Simulator, declared: Collection[str], layout: Layout) -> None:
    """Refuse a rule that does not suit its output. `declared` has one name for each vector."""
    outputs = {*map(simulator.bare, simulator.outputs), *declared}
    for name in outputs.intersection(layout.vectors) if simulator.fmu else ():
        with under_key("outputs"):
            _check_curve(name, layout)
    for name, rule in simulator.read.items():
        is_vector = name in layout.vectors
        if name not in outputs:
            hint = advice(name, sorted(outputs))
            raise InputError(f"it has no such output. {hint}", ["read", name])
        if rule.against is not None:
            with under_key("read", name, "against"):
                _check_curve(name, layout)
        if rule.take == "all" and not is_vector:
            text = f'"all" needs a vector. Give its size under outputs, as in "{name}[3]".'
            raise InputError(text, ["read", name, "take"])
        if is_vector and rule.take not in (None, "all"):
            raise InputError(f'{name} is a vector. Use "all".', ["read", name, "take"])


def _check_curve(output: str, layout: Layout) -> None:
    """An output can be read as a curve only if all its measurements have their places."""
    fitted = [each for each in layout.fitted.values() if each.output == output]
    if not fitted:
        remedy = "Give it measurements with at under fit, or remove this."
        raise InputError(f"a curve is read at measured places, and {output} has none. {remedy}")
    for each in fitted:
        if each.measurements.series.at is None:
            remedy = "Add it there: a column, or a list beside values."
            text = f"a curve is read at measured places, and {shown(each.key)} has no at"
            raise InputError(f"{text} under fit. {remedy}")


def check_command(simulator: Simulator, known: Collection[str], layout: Layout) -> None:
    """`known` are its placeholders. `CommandValidator` checks its templates, before a run."""
    used = placeholders_in(simulator.command or ())
    for name in used.difference(known):
        if fault := unlisted_input(name, layout):
            raise InputError(fault)
        # Other braces, as in an awk program, are the user's own text.
        is_launchers = name == "rank"  # as in the names of an MPI program's files
        if name.isidentifier() and not is_launchers and (match := nearest(name, known, 0.8)):
            raise InputError(f"{{{name}}} is no placeholder. Did you mean {{{match}}}?")
    if simulator.progressive and simulator.progress is None and "results" in used:
        text = "found {results}, but a progressive command reports on standard output."
        raise InputError(f"{text} Remove it.")
    if "fidelity" in used and simulator.listed_fidelities == (None,):
        raise InputError("found {fidelity}, but no fidelities. List them, cheapest first.")
    writes_files = simulator.templates or simulator.protocol == "dakota"  # which may hold it
    used |= placeholders_in(simulator.env.values())
    gets_fidelity = simulator.progressive or writes_files or simulator.needs or "fidelity" in used
    if simulator.command and len(simulator.listed_fidelities) > 1 and not gets_fidelity:
        raise InputError("the command is not told which fidelity to run. Pass it {fidelity}.")
    for name in layout.variables.keys() & known if "input" in used else ():
        for choice in layout.variables[name].values:
            if str(choice).split() != [str(choice)]:
                raise InputError(
                    f"{{input}} separates values by spaces, so it cannot carry {shown(choice)}. "
                    f"Rename that choice, or pass {{{name}}} and the other variables instead."
                )


def unlisted_input(name: str, layout: Layout) -> str:
    """What to say of a name in braces that is no placeholder, if it is an input of the problem."""
    if name in layout.inputs or name in layout.declared["variables"]:
        return f"found {{{name}}}, which is not among its inputs. List it there."
    return ""
