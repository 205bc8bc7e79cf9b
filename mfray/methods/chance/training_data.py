"""Reading a run's points for the models."""

import numpy as np

from mfray.interruption.controller import Controller
from mfray.methods.chance.joint_space import JointSpace
from mfray.methods.chance.models import Column, TrainingData
from mfray.methods.chance.tuning import CHANCE
from mfray.numerics import Array, Mask


def gather(controller: Controller, joint: JointSpace, with_prior: bool) -> TrainingData | None:
    """The data, prior data first if `with_prior`. None while an output has too few values."""
    problem, outputs, metadata = controller.problem, joint.outputs, controller.evaluator.metadata
    points = [point for point in controller.history.points if point.readings]
    values = np.array([outputs.exact(point) for point in points]).reshape(-1, len(outputs.names))
    prior = controller.prior
    rows = np.flatnonzero(prior.usable() & with_prior)
    coarse = [point for point in points if any(s in point.readings for s in joint.cheap.values())]
    cheap = np.full((len(coarse), len(outputs.names)), np.nan)
    for row, point in zip(cheap, coarse, strict=True):
        for stage in filter(point.readings.__contains__, joint.cheap.values()):
            row[outputs.columns_of[stage.simulator]] = outputs.read(point, stage)
    is_cheap = np.arange(len(rows) + len(points) + len(coarse)) >= len(rows) + len(points)
    values = np.vstack([prior.trusted[rows], values, cheap])
    columns = {}
    for at in [0, *(outputs.names.index(name, 1) for name in joint.constraints)]:
        name, own = outputs.names[at], values[:, at]
        if (penalties := _penalties(own)).any():
            text = f"{name} = {own[penalties][0]:g} is taken for a failure. See missing_above."
            metadata.note(f"penalty.{name}", text)
            own[penalties] = np.nan
        if np.isfinite(own[~is_cheap]).sum() < CHANCE.least_values:
            return None
        excess = outputs.excess(values)[:, at]
        held = own[excess <= 0]
        is_flat = at > 0 and len(held) >= CHANCE.least_values and np.ptp(held) == 0
        if is_flat and (excess > 0).any():
            text = f"{name} has one value wherever it holds. A signed margin would teach far more."
            metadata.note(f"flat.{name}", text)
        column = Column(problem.simulator_of[name], name, at == 0, bool(is_flat))
        columns[column] = np.where(excess <= 0, -1, np.sign(excess)) if is_flat else own
    for stage in problem.last_stages:
        called = [stage in point.readings for point in points]
        was_called = np.array([False] * len(rows) + called + [False] * len(coarse))
        failed = was_called & np.isnan(values[:, outputs.columns_of[stage.simulator]]).any(axis=1)
        if failed.any():
            column = Column(stage.simulator, None, is_yes_or_no=True)
            columns[column] = np.where(was_called, 2.0 * failed - 1, np.nan)
    points += coarse
    inputs = [*(prior.rows[row].x for row in rows), *(point.x for point in points)]
    samples = np.array([[x[name] for name in problem.uncertain] for x in inputs])
    designs = np.vstack([prior.places[rows], controller.locations.of_all(points)])
    return TrainingData(designs, samples, columns, is_cheap.astype(float))


def _penalties(values: Array) -> Mask:
    """Huge values far from all the others, which a simulator gives in place of failing."""
    sizes = np.unique(np.abs(values[np.isfinite(values) & (values != 0)]))
    jumps = (sizes[1:] > CHANCE.penalty_gap * sizes[:-1]) & (sizes[1:] >= CHANCE.least_penalty)
    jumps[: CHANCE.least_values - 1] = False
    return np.asarray(np.abs(values) >= sizes[1:][jumps].min(initial=np.inf))
