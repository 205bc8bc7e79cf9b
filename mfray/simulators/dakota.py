"""Dakota's standard parameters file, and its results file."""

import json
import os
import re
from collections.abc import Mapping
from typing import Any

from mfray.errors import SimulatorFailure, shown
from mfray.problem.placeholders import fill, spelled
from mfray.simulators import answers
from mfray.simulators.jobs import Job, Reply, SimulatorSpec
from mfray.tables.text import number_in, visible

PARAMETERS_FILE, RESULTS_FILE = "params.in", "results.out"
_VALUE, _GRADIENT = 1, 2  # bits of the active set vector
_TOKEN = re.compile(r"\[\[|\]\]|\[|\]|[^\s\[\]]+")


def parameters(spec: SimulatorSpec, job: Job, values: Mapping[str, object]) -> str:
    """The text of the parameters file for a job. `values` fill its placeholders."""
    options = spec.dakota
    assert options is not None and spec.command
    names, driver = list(job.x), "_".join(os.path.basename(fill(spec.command[0], values)).split())
    request = _VALUE | _GRADIENT if spec.gradient_length else _VALUE
    variables = [(_written(value), name) for name, value in (job.x | job.given).items()]
    variables += [(fill(text, values), label) for label, text in options.state_variables]
    functions = [(request, f"ASV_{i}:{name}") for i, name in enumerate(spec.outputs, 1)]
    derivatives = [(at + 1, f"DVV_{i}:{names[at]}") for i, at in enumerate(options.derivatives, 1)]
    texts = enumerate(options.analysis_components, 1)
    components = [(fill(text, values), f"AC_{i}:{driver}") for i, text in texts]
    rows: list[tuple[object, str]] = [(len(variables), "variables"), *variables]
    rows += [(len(functions), "functions"), *functions]
    rows += [(len(derivatives), "derivative_variables"), *derivatives]
    rows += [(len(components), "analysis_components"), *components]
    rows += [(job.number, "eval_id"), (0, "metadata")]
    return "".join(f"{'':21}{value:>22} {label}\n" for value, label in rows)


def _written(value: object) -> str:
    """Dakota's 16 digits, and a 17th where the number needs it."""
    if not isinstance(value, float):
        return spelled(value)
    return text if float(text := f"{value:.15e}") == value else f"{value:.16e}"


def results(text: str, spec: SimulatorSpec) -> Reply:
    """The reply in a results file, in the standard format or in JSON."""
    text = visible(text).strip()
    if text[:4].lower() == "fail":
        raise SimulatorFailure(f"the driver reported a failure: {shown(text)}")
    values, gradients = (_from_json if text.startswith("{") else _from_standard)(text, spec)
    outputs = answers.from_value(values, spec)
    if not spec.gradient_length:
        return Reply(outputs, {})
    full = {name: _for_all_variables(name, gradients.get(name), spec) for name in spec.outputs}
    return Reply(outputs, answers.checked_gradients(full, spec))


def _from_json(text: str, spec: SimulatorSpec) -> tuple[Mapping[str, Any], Mapping[str, Any]]:
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise SimulatorFailure(f"{RESULTS_FILE} is not valid JSON: {error}") from None
    if document.get("fail") in (True, "true"):
        raise SimulatorFailure("the driver reported a failure")
    values, gradients = document.get("functions"), document.get("gradients")
    for name in spec.outputs:
        if not isinstance(values, dict) or name not in values:
            raise SimulatorFailure(f'{RESULTS_FILE} has no {name} under "functions"')
    return values, gradients if isinstance(gradients, dict) else {}


def _from_standard(text: str, spec: SimulatorSpec) -> tuple[Mapping[str, Any], Mapping[str, Any]]:
    # A label may hold a bracket, as in u[1], but cannot begin with one.
    bracket = re.search(r"(?:^|\s)[-+.\deE]*+(\[)", text)
    split = bracket.start(1) if bracket else len(text)
    values: list[float] = []
    labels: dict[int, str] = {}
    for word in text[:split].split():
        if (number := number_in(word)) is not None:
            values.append(number)
        elif values and len(values) - 1 not in labels and not re.match(r"[-+]?\d+,\d", word):
            labels[len(values) - 1] = word
        else:
            raise SimulatorFailure(f"{RESULTS_FILE} has {shown(word)} where a number must be")
    names = _names(labels, len(values), spec)
    vectors = _vectors(text[split:]) if spec.gradient_length else []
    if spec.gradient_length and len(vectors) != len(names):
        raise SimulatorFailure(
            f"{RESULTS_FILE} has {len(vectors)} gradients in square brackets, and the active set "
            f"vector asked for {len(names)}"
        )
    return dict(zip(names, values, strict=True)), dict(zip(names, vectors, strict=False))


def _names(labels: Mapping[int, str], count: int, spec: SimulatorSpec) -> list[str]:
    """What each value is. Labels decide if they name all outputs, and else the order does."""
    outputs, found = spec.outputs, [labels.get(index, "") for index in range(count)]
    known = set(outputs)
    if sorted(label for label in found if label in known) == sorted(outputs):
        return found
    if count != len(outputs):
        text = f"{RESULTS_FILE} has {count} values, expected {answers.expected(spec)}"
        raise SimulatorFailure(text)
    for label, output in zip(found, outputs, strict=True):
        if label in known and label != output:
            raise SimulatorFailure(
                f"{RESULTS_FILE} has the label {label} in the place of {output}. List the outputs "
                "in the driver's order, or name them all as it labels them"
            )
    return list(outputs)


def _vectors(text: str) -> list[list[str]]:
    """The gradients. Hessians and metadata come after them, and are not used."""
    vectors: list[list[str]] = []
    is_open = False
    for token in _TOKEN.findall(text):
        if is_open and token == "]":
            is_open = False
        elif is_open:
            vectors[-1].append(token)
        elif token == "[":
            vectors.append([])
            is_open = True
        else:
            break
    if is_open:
        raise SimulatorFailure(f"{RESULTS_FILE} ends inside a gradient: a ] is missing")
    return vectors


def _for_all_variables(name: str, vector: Any, spec: SimulatorSpec) -> list[Any]:
    """A driver differentiates by the derivative variables, or without looking by all."""
    assert spec.dakota is not None
    positions, length = spec.dakota.derivatives, spec.gradient_length
    if not isinstance(vector, list):
        raise SimulatorFailure(f"{RESULTS_FILE} has no gradient of {name}")
    if len(vector) == length:
        return vector
    if len(vector) != len(positions):
        raise SimulatorFailure(
            f"the gradient of {name} has {len(vector)} entries, expected {len(positions)}: "
            "one per derivative variable"
        )
    given = dict(zip(positions, vector, strict=True))
    return [given.get(index, 0.0) for index in range(length)]
