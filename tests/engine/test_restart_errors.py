"""Which errors of restarts leave them worth asking for, as a cheap fidelity."""

import pytest

from benchmarks.problems.iterative import Duct
from mfray.engine.history import History
from mfray.records import Evaluation, Reading, Stage

RESTART, SCRATCH = Stage("duct", 0), Stage("duct", 1)
CHANGES = [50, 20, 1, 0.5]  # from the donor's values, which shrink near an optimum


def add(history, point, stage, value, donor=None):
    evaluation = Evaluation(history.last_evaluation + 1, point.number, stage, 0, "search", 0, donor)
    history.add_evaluation(evaluation)
    outputs = {"loss": value, "port": value}
    history.add_reading(Reading(evaluation, stage.level, "ok", True, outputs, 1, 1, 0))


@pytest.mark.parametrize(
    ("errors", "is_of_use"),
    [([0.5, 0.6, 0.5, 0.55], True), ([0.5, -0.6, 0.5, -0.55], False)],
    ids=["an offset", "scatter"],
)
def test_an_error_as_large_as_the_steps_is_borne_if_it_is_constant(errors, is_of_use):
    history = History(Duct(size=1).problem())
    history.restarts.with_donors = {"duct"}
    add(history, history.add_point({"x0": 0.0}), SCRATCH, 0.0)
    for change, error in zip(CHANGES, errors, strict=True):
        point = history.add_point({"x0": change / 100})
        add(history, point, RESTART, -change + error, donor=1)
        add(history, point, SCRATCH, -change)
    assert not history.restarts.fault(RESTART)
    assert history.restarts.can_run(RESTART) == is_of_use
