"""A process that makes many calls replays the journal once, and gets the same trials for it."""

import pytest
from helpers import problem_of

import mfray
from mfray import Optimizer
from mfray.engine import evaluator

LIMIT = {"g": {"max": 0}}
GRID = {name: mfray.Integer(0, 20) for name in "xy"}
PROBLEMS = {
    "plain": problem_of(None, ["f", "g"], None, LIMIT, external=True, costs=[1]),
    "grid": problem_of(None, ["f", "g"], GRID, LIMIT, external=True, costs=[1]),
    "fidelities": problem_of(
        None, ["f", "g"], None, LIMIT, external=True, fidelities=[1, 2], costs=[0.1, 1]
    ),
    "front": problem_of(None, ["f", "g"], external=True, costs=[1]).replace(minimize=["f", "g"]),
}


def answer(trial):
    x, y = trial.x["x"], trial.x["y"]
    outputs = {"f": x + y + 0.01 * (trial.fidelity == 1), "g": 0.2 - x * y}
    return None if trial.id % 7 == 0 else outputs


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_one_optimizer_asks_what_a_new_one_for_each_call_would(name):
    def asked(optimizer):
        found = []
        for _ in range(12):
            found += (trials := optimizer().ask(2))
            optimizer().tell_all({trial.id: answer(trial) for trial in trials})
        return found

    lasting = Optimizer(PROBLEMS[name], seed=1)
    Optimizer(PROBLEMS[name], seed=1, out="run")
    assert asked(lambda: lasting) == asked(lambda: Optimizer.open("run"))


def test_the_journal_is_replayed_only_after_another_has_written(monkeypatch):
    optimizer, replays, replay = Optimizer(PROBLEMS["plain"], out="run"), [], evaluator.replay
    first, second, third = optimizer.ask(3)
    optimizer.tell(first.id, {"f": 3, "g": 0})
    monkeypatch.setattr(evaluator, "replay", lambda *given: replays.append(1) or replay(*given))
    optimizer.ask(), optimizer.tell(second.id, {"f": 2, "g": 0})
    assert not replays
    Optimizer.open("run").tell(third.id, {"f": 1, "g": 0})
    assert len(optimizer.pending()) == 1 and optimizer.result().objective == 1
