"""Running the replications that confirm a design."""

from collections import deque
from collections.abc import Callable
from itertools import zip_longest

from mfray.interruption.controller import Controller
from mfray.methods.search.noisy.allowance import Allowance
from mfray.methods.search.noisy.crashes import has_failed
from mfray.methods.search.noisy.replications import CONFIRMATION, confirmations, design_of
from mfray.methods.search.noisy.rounds import new_points
from mfray.methods.search.noisy.tuning import NOISE
from mfray.records import Point, Value


def run_fresh(
    controller: Controller,
    allowance: Allowance,
    designs: list[dict[str, Value]],
    runs: int,
    gives_up: Callable[[], bool],
) -> None:
    """Give each design so many more runs. After each that fails, `gives_up` may end it early."""
    waiting, stages = _in_turn(controller, designs, runs), controller.problem.last_stages
    while True:
        # No more are open than can run, so that a crash's retry does not queue behind the rest.
        while waiting and len(controller.open_points) < controller.evaluator.most_workers:
            if not allowance.holds_retries():
                break
            controller.submit_stages(waiting.popleft(), stages, CONFIRMATION)
        if not controller.has_open_points:
            return
        events = controller.wait()
        if any(isinstance(each, Point) and has_failed(each) for each in events) and gives_up():
            waiting.clear()


def _in_turn(controller: Controller, designs: list[dict[str, Value]], runs: int) -> deque[Point]:
    """One run of each design after another. Those that a stop left undone come first."""
    begun = confirmations(controller.history)[-1]
    fresh = [begun.get(design_of(controller.problem, x), []) for x in designs]
    undone = [[point for point in row if not point.settled] for row in fresh]
    runs = max(runs - max(map(len, undone)), NOISE.least_confirming - min(map(len, fresh)))
    columns = *zip_longest(*undone), *zip_longest(*new_points(controller, designs, runs))
    return deque(point for column in columns for point in column if point)
