"""The search for a front as a run: a design, and then models and polls until the budget ends."""

from typing import NoReturn

import numpy as np

from mfray.engine.metadata import State
from mfray.errors import RunEnded
from mfray.interruption.controller import Controller
from mfray.interruption.policy import Intent
from mfray.interruption.sampling import draw
from mfray.methods.designs import StartDesigns
from mfray.methods.mads.leads import Leads
from mfray.methods.memory import Memory
from mfray.methods.scheduler import Scheduler
from mfray.methods.search.data.dataset import Dataset
from mfray.methods.search.front.free_points import free_rounds
from mfray.methods.search.front.gaps import Gaps
from mfray.methods.search.front.poll import FrontPoll
from mfray.methods.search.front.search import FrontSearch
from mfray.methods.search.front.steps import FrontStep
from mfray.methods.search.front.tuning import FRONT
from mfray.methods.search.screening import Screening
from mfray.numerics.hypervolume import Frame
from mfray.numerics.models.local_process import Hyperparameters
from mfray.records import Interruption, Point

_STATE_VERSION = 1


def find_front(controller: Controller, state: State, patience: float | None) -> NoReturn:
    """`patience` is the models' head start over the polls. With None, there are no models."""
    history, space = controller.history, controller.space
    if not space.dimension:
        controller.settle([controller.point_at([])])
        raise RunEnded("exhausted", "Every variable is fixed: there is only one point.")
    stored = state.load_version(_STATE_VERSION)
    if not stored:
        _design(controller, screens=patience is not None)
    designs = StartDesigns(controller, Leads(controller).follow)
    while history.best is None:
        controller.settle(designs.draw())
    memory = Memory(controller, [Hyperparameters, FrontStep, Frame])
    for point in () if memory.is_stored else history.points:
        if point.evaluations and not point.settled:
            controller.submit(point)
    rng = np.random.default_rng([controller.evaluator.seed, len(history.points)])
    gaps, dataset = Gaps(history), Dataset(controller, FRONT.sample_factor)
    dataset.begin_descent([])
    search, poll = FrontSearch(controller, dataset, gaps, rng), FrontPoll(controller, gaps, rng)
    search.patience, search.radius = patience or 0.0, stored.get("radius", search.radius)
    scheduler = Scheduler(controller, [poll] if patience is None else [search, poll])
    with memory.between_asks(scheduler, search, poll):
        while True:
            state.save({"version": _STATE_VERSION, "radius": search.radius})
            scheduler.step()
            controller.check_points_left()
            if not controller.has_open_points and free_rounds(controller) > FRONT.free_tries:
                raise RunEnded("exhausted", "What has run rules out every further point it found.")


def _design(controller: Controller, *, screens: bool) -> None:
    """The start and a Latin hypercube, which is larger where a cheap stage can take it."""
    space, screening = controller.space, Screening(controller)
    start = space.snap(space.middle) if space.start is None else space.start
    controller.submit(first := controller.point_at(start), Intent.VERIFY)
    known = controller.prior.usable().sum() + controller.history.points_completed
    cheap = screening.for_design() if screens else ()
    wanted = (space.dimension + 1) * (1 + 2 * bool(cheap and screening.is_design_free)) - known
    wanted = max(wanted, controller.affordable_points(0.1, controller.evaluator.workers) - 1)
    state = controller.evaluator.metadata.state("design")
    if (numbers := state.load()) is None:
        box = space.sample_lower, space.sample_upper
        rows = draw(controller, *box, wanted, "front") if wanted > 0 else []
        state.save(numbers := [controller.point_at(row).number for row in rows])
    points = [point for point in map(controller.history.point, numbers) if point is not first]
    for point in points:
        if cheap:
            controller.submit_stages(point, cheap)
        else:
            controller.submit(point, screening.intent(explores=True))
    while _is_awaited(controller, points):
        controller.wait()
    for point in points:
        if not (point.settled or controller.is_open(point)):
            controller.evaluator.interrupt(
                point, Interruption("screened", controller.problem.objective)
            )


def _is_awaited(controller: Controller, design: list[Point]) -> bool:
    """Stragglers come in later, as events. Other points stand in for trials that are never told."""
    history = controller.history
    if history.best is None:
        return controller.has_open_points
    is_replaced = controller.evaluator.is_external and history.points_completed > len(design)
    return (
        sum(map(controller.is_open, design)) > FRONT.design_left * len(design) and not is_replaced
    )
