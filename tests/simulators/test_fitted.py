"""Answers for outputs with measurements."""

import math
import sys
from contextlib import closing

import numpy as np
import pytest

import mfray
from mfray.backends.serial import SerialBackend
from mfray.backends.specs import shape_of, spec_for
from mfray.errors import InputError, SimulatorFailure
from mfray.run.specs import specs_for
from mfray.simulators import answers, host
from mfray.simulators.jobs import Job

CASES = {"hot": {"T": 2}, "cold": {"T": 1}, "idle": {"T": 0}}
BY_CASE = {
    "v@hot": {"values": [1, 2, 3], "at": [1, 2, 3], "sigma": 1},
    "v@cold": {"values": [1, math.nan, 3], "at": [4, 5, 6], "sigma": 1},
}
WITH_GAP = {"v": {"values": [1, math.nan, 3], "at": [4, 5, 6]}}


def curve(x, at):
    return [x["k"] * x.get("T", 1) * time for time in at["v"]], 7


def problem_with(fit, source=curve, outputs=("v", "m"), others=(), **keys):
    simulators = {"s": mfray.Simulator(source, outputs=outputs, **keys), **dict(others)}
    return mfray.Problem(variables={"k": {"bounds": [0, 2]}}, fit=fit, simulators=simulators)


@pytest.mark.parametrize(
    "answer",
    [
        {"v": [1, 3], "m": 7},
        {"v": np.array([1, 2, 3]), "m": 7},
        {"v[0]": 1, "v[1]": 2, "v[2]": 3, "m": 7},
        ([1, 3], 7),
        ([1, 2, 3], 7),
        [1, 3, 7],
        [1, 2, 3, 7],
        "1 3 7",
        "starting\n1 2 3 7",
        '{"v": [1, 2, 3], "m": 7}',
        "v[0] = 1\nv[1] = 2\nv[2] = 3\nm = 7",
    ],
)
def test_an_answer_has_a_value_for_each_measurement_or_each_row(answer):
    read = answers.from_text if isinstance(answer, str) else answers.from_value
    assert read(answer, spec_for("s", problem_with(WITH_GAP))) == {"v[0]": 1, "v[1]": 3, "m": 7}


@pytest.mark.parametrize(
    ("answer", "found"),
    [
        ({"v": [1], "m": 7}, "v has 1 value,"),
        (([1, 2, 3, 4], 7), "v has 4 values"),
        (([], 7), "v has 0 values"),
        ([1, 2, 3, 4, 7], "has 5 values"),
        ("1 7", "has 2 numbers"),
        ("v[0] = 1\nm = 7", "v has 1 value,"),
        ("v[0] = 1\nv[1] = 1\nv[2] = 1\nv[3] = 1\nm = 7", "v has 4 values"),
    ],
)
def test_any_other_length_fails(answer, found):
    read = answers.from_text if isinstance(answer, str) else answers.from_value
    with pytest.raises(SimulatorFailure, match=f"{found}.*fit.v has 2 measurements in 3 rows"):
        read(answer, spec_for("s", problem_with(WITH_GAP)))


@pytest.mark.parametrize("answer", [2, [2], [[2]], {"v": [2]}, np.array([2.0])])
def test_a_list_of_one_stands_for_a_plain_number(answer):
    spec = spec_for("s", problem_with({"v": {"values": 1.5}}, outputs=["v"]))
    assert answers.from_value(answer, spec) == {"v": 2}


def test_a_declared_size_keeps_its_entries_for_the_gaps():
    spec = spec_for("s", problem_with(WITH_GAP, outputs=["v[3]"]))
    assert answers.from_value([1, 3], spec) == {"v[0]": 1, "v[1]": None, "v[2]": 3}


def test_gradients_are_numbered_as_the_values_are():
    spec = spec_for("s", problem_with(WITH_GAP, outputs=["v"], gradients=True))
    reply = answers.returned(([1, 2, 3], {"v[0]": [4], "v[1]": [5], "v[2]": [6]}), spec)
    assert reply.gradients == {"v[0]": [4], "v[1]": [6]}


def test_without_measurements_a_default_of_at_stands():
    problem = problem_with({"m": {"values": 1}}, others={"t": {"external": True, "outputs": ["u"]}})
    caller = host.Caller(lambda x, at=5: at, spec_for("t", problem))
    assert next(caller.answers(Job(1, "t", 0, {"k": 1}, 0))).outputs == {"u": 5}


def test_a_generator_gets_the_places_of_its_case():
    def reports(x, at):
        yield from ({"v": [share * time for time in at["v"]]} for share in (0.5, 1))

    problem = problem_with(
        BY_CASE, reports, ["v"], cases=CASES, fidelities=[1, 2], progressive=True
    )
    caller = host.Caller(reports, spec_for("s@hot", problem))
    for case, outputs in (("cold", {"v[0]": 4, "v[1]": 6}), ("idle", {})):
        job = Job(1, f"s@{case}", 0, {"k": 1}, 0, shape=shape_of(f"s@{case}", problem))
        assert [*caller.answers(job)][1].outputs == outputs


SCRIPT = "import sys; print(*{'2': [2, 4, 6], '1': [4, 5, 6], '0': []}[sys.argv[1]], 7)"


@pytest.mark.processes
@pytest.mark.parametrize("source", [curve, [sys.executable, "-c", SCRIPT, "{T}"]])
def test_cases_of_different_sizes_share_a_supervisor(source):
    problem = problem_with(BY_CASE, source, cases=CASES)
    study, found = mfray.Study(problem=problem, budget={"evaluations": 1}), {}
    with closing(SerialBackend(specs_for(study, local=True))) as backend:
        for case in ("idle", "hot", "cold"):
            shape = shape_of(f"s@{case}", problem)
            backend.start(Job(1, f"s@{case}", 0, {"k": 1}, 0, given=CASES[case], shape=shape))
            found[case] = backend.wait(60)[0].outputs
    assert found == {
        "idle": {"m": 7},
        "hot": {"v[0]": 2, "v[1]": 4, "v[2]": 6, "m": 7},
        "cold": {"v[0]": 4, "v[1]": 6, "m": 7},
    }


def test_a_trial_has_its_places_and_a_chain_gets_the_vector_of_its_case():
    after = {"external": True, "needs": ["s"], "outputs": ["n"]}
    fit = BY_CASE | {f"n@{case}": {"values": 1, "sigma": 1} for case in ("hot", "cold")}
    cases = {case: CASES[case] for case in ("hot", "cold")}
    problem = problem_with(fit, None, external=True, cases=cases, others={"after": after})
    optimizer, seen = mfray.Optimizer(problem, seed=1), set()
    for _ in range(4):
        (trial,) = optimizer.ask()
        if trial.simulator == "after":
            seen.add((trial.x["T"], len(trial.x["v"])))
            optimizer.tell(trial.id, [1])
            continue
        seen.add((trial.x["T"], *trial.at["v"]))
        with pytest.raises(InputError, match=r'v has 1 value, but fit."v@\w+" has'):
            optimizer.tell(trial.id, {"v": [1], "m": 7})
        optimizer.tell(trial.id, {"v": [1, 2, 3], "m": 7})
    assert seen == {(2, 1, 2, 3), (1, 4, 6), (2, 3), (1, 2)}
