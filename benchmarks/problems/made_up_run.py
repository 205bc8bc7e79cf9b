"""A large run that is written straight into a journal.

It has 64 workers on 4 nodes, 10 variables, 30 outputs at 3 fidelities, and failures whose messages
all differ.
"""

import heapq
import random
from pathlib import Path

import mfray
from mfray.records import Evaluation, Interruption, Point, Reading, Stage
from mfray.results.saved import read_result
from mfray.storage.folder import RunFolder
from mfray.storage.journal import Journal
from mfray.study import stored_study

WORKERS, COSTS, ERRORS = 64, (0.05, 0.3, 1.0), (1.0, 0.3, 0.0)
VARIABLES = [f"x{index}" for index in range(10)]
LIMITED = [f"g{index}" for index in range(29)]


def make_run(path: Path, evaluations: int) -> None:
    simulator = mfray.Simulator(
        ["model", "{fidelity}"], outputs=["f", *LIMITED], fidelities=[8, 32, 128], costs=COSTS
    )
    problem = mfray.Problem(
        variables={name: mfray.Real(0, 1) for name in VARIABLES},
        minimize="f",
        constraints={name: mfray.Constraint(max=2) for name in LIMITED},
        simulators={"model": simulator},
    )
    study = mfray.Study(
        problem=problem, method="mads", budget={"evaluations": evaluations}, seed=1, name="large"
    )
    folder = RunFolder.fresh(path, study.name)
    Journal.create(folder.journal_path, stored_study.description(folder, study))
    with folder.writing() as journal:
        journal.put("seconds", _fill(journal, evaluations))
        journal.put("ending", ["budget", f"Evaluation budget of {evaluations} reached."])
        journal.commit()
    result = read_result(folder)
    with folder.writing() as journal:  # as a run leaves it
        journal.put("result", result.as_json())
        journal.commit()


def _fill(journal: Journal, evaluations: int) -> float:
    """Returns the seconds that the run took."""
    chance, began = random.Random(1), 1.8e9
    free = [(began, worker) for worker in range(WORKERS)]
    readings: list[Reading] = []
    points = 0
    while len(readings) < evaluations:
        points += 1
        point = Point(points, {name: chance.random() for name in VARIABLES}, {})
        journal.add_point(point)
        truth = {name: chance.gauss(0, 1) for name in LIMITED}
        truth["f"] = 1 + 9 * 0.01 ** (len(readings) / evaluations) * chance.uniform(1, 2)
        now, worker = heapq.heappop(free)
        for level in range(min(3, evaluations - len(readings))):
            evaluation = Evaluation(
                len(readings) + 1, points, Stage("model", level), 1, "search", now
            )
            journal.add_evaluation(evaluation)
            readings.append(reading := _reading(evaluation, truth, f"node-{worker % 4}", chance))
            now = reading.finished
            if reading.status != "ok":
                break
            if level < 2 and chance.random() < 0.4:
                point.interruption = Interruption("constraint", chance.choice(LIMITED), level)
                journal.set_interruption(point)
                break
        heapq.heappush(free, (now + chance.random(), worker))
    for reading in sorted(readings, key=lambda each: each.finished):
        journal.add_reading(reading)
    return max(free)[0] - began


def _reading(
    evaluation: Evaluation, truth: dict[str, float], node: str, chance: random.Random
) -> Reading:
    level = evaluation.stage.level
    (status,) = chance.choices(["ok", "cancelled", "failed"], [90, 6, 4])
    seconds = 60 * COSTS[level] * chance.uniform(0.5, 1.5)
    outputs, error, log = {}, "", ""
    if status == "ok":
        outputs = {name: value + chance.gauss(0, ERRORS[level]) for name, value in truth.items()}
    elif status == "failed":
        error = f"ValueError: no convergence in {''.join(chance.choices('abcdefgh', k=8))}"
        log = "".join(f"residual {chance.random()}\n" for _ in range(70))
    finished = evaluation.started + seconds
    return Reading(
        evaluation, level, status, True, outputs, COSTS[level], seconds, finished, node, error, log
    )
