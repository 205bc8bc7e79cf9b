"""The arguments of SciPy's `least_squares` as a calibration, and its figures in SciPy's terms."""

import copy
import json
import os
import re
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from scipy.optimize import Bounds

from mfray.engine.history import History
from mfray.errors import InputError, under_key
from mfray.integrations.scipy.functions import numbers_in
from mfray.integrations.scipy.problem import bounds_of, one_each, start_of
from mfray.integrations.scipy.residuals import RESIDUALS, ROOTS, Loss, ResidualFunction, Scaling
from mfray.methods.calibration.surroundings import Surveyor
from mfray.numerics import Array
from mfray.numerics.models.slopes import slopes_from
from mfray.problem import schema
from mfray.problem.measurements import Measurements
from mfray.problem.problem import Problem
from mfray.problem.simulator import Simulator
from mfray.problem.variables import Real
from mfray.results.result import result_in
from mfray.results.saved import read_result
from mfray.storage.folder import RunFolder

_SMALL = 0.1  # the search's first steps suit any start above it
_UNIT_IN_NAME = re.compile(r"_(times|over)_1e\d+")
_SCALED_NAME = re.compile(r"(?:x\.)?x(\d+)(?:_(times|over)_1e(\d+))?")


def _huber(z: Array) -> list[Array]:
    far = np.maximum(z, 1)
    return [np.where(z > 1, 2 * far**0.5 - 1, z), far**-0.5, np.where(z > 1, -0.5 * far**-1.5, 0)]


_LOSSES: dict[str, Callable[[Array], list[Array]]] = {
    "linear": lambda z: [z, np.ones_like(z), np.zeros_like(z)],
    "soft_l1": lambda z: [2 * z / ((1 + z) ** 0.5 + 1), (1 + z) ** -0.5, -0.5 * (1 + z) ** -1.5],
    "huber": _huber,
    "cauchy": lambda z: [np.log1p(z), 1 / (1 + z), -((1 + z) ** -2.0)],
    "arctan": lambda z: [np.arctan(z), 1 / (1 + z**2), -2 * z / (1 + z**2) ** 2],
}


class ScipyFit:
    """`problem` fits the residuals to measurements of 0. Making it calls the function once."""

    def __init__(
        self,
        function: Callable[[Array], Any],
        x0: Any,
        bounds: Any,
        x_scale: Any,
        loss: Any,
        f_scale: Any,
        warm_start: Any = None,
    ) -> None:
        self.scaling = scaling = _scaling(start_of(x0), bounds, x_scale, _powers_in(warm_start))
        is_own = callable(loss)
        rho = loss if is_own else _LOSSES[schema.checked(Literal[*_LOSSES], loss, "loss")]
        self.loss = Loss(rho, schema.checked(schema.Positive, f_scale, "f_scale"))
        # Only a call tells how many residuals there are. Its answer then serves for the start.
        self.at_start = _first_residuals(function(scaling.start.copy()))
        self.count = self.at_start.size
        if (shape := self.loss.at(self.at_start).shape) != (3, self.count):
            text = f"it gave the shape {shape}, expected (3, {self.count}): rho and 2 derivatives."
            raise InputError(text, ["loss"])
        size = max(self.count, scaling.start.size)  # a fit needs as many as it has parameters
        outputs = [RESIDUALS, ROOTS] if is_own else [RESIDUALS]
        if size > (most := (schema.MAX_ENTRIES - 1) // len(outputs)):
            raise InputError(f"found {size} residuals, and the limit is {most}.", ["fun"])
        robust = {} if is_own or loss == "linear" else {"loss": loss, "sigma": self.loss.scale}
        own_loss = self.loss if is_own else None
        simulator = Simulator(
            ResidualFunction(function, scaling, self.at_start, size, own_loss),
            outputs=[f"{name}[{size}]" for name in outputs],
            noisy=False,
        )
        scaled = np.array([scaling.lower, scaling.upper, scaling.start]) / scaling.sizes
        self.problem = Problem(
            variables={
                name: Real(bounds=(low, high), start=start)
                for name, (low, high, start) in zip(scaling.names, scaled.T.tolist(), strict=True)
            },
            fit={outputs[-1]: Measurements([0.0] * size, **robust)},
            simulators={"residuals": simulator},
        )

    def cost(self, residuals: Array) -> float:
        """SciPy's objective."""
        return float(0.5 * self.loss.scale**2 * self.loss.at(residuals)[0].sum())

    def jacobian(self, history: History, point: dict[str, Any]) -> Array:
        """Of the residuals by x, from the points around. NaN along a variable that none moves."""
        surveyor, entries = Surveyor(history), self.problem.layout.vectors[RESIDUALS][: self.count]
        around, place = surveyor.around(point), surveyor.space.encode(point)
        units = surveyor.features.ranges(place) * surveyor.features.slopes(place)
        units *= surveyor.space.slopes(place) * self.scaling.sizes
        # In x itself: the search's logarithms would bend even a linear function.
        places = np.reshape([self.scaling.x_of(each.x) for each in around.points], (-1, len(point)))
        steps = (places - self.scaling.x_of(point)) / units
        values = np.array([[*map(each.values.get, entries)] for each in around.points], dtype=float)
        with np.errstate(all="ignore"):
            slopes = slopes_from(steps, values, self.count) if around.points else None
        return slopes.jacobian / units if slopes else np.full((self.count, len(point)), np.nan)

    def in_terms_of_x(self, calibration: dict[str, Any] | None) -> dict[str, Any] | None:
        """None with fewer residuals than variables, where the added zeros would count as data."""
        if calibration is None or self.count < self.scaling.start.size:
            return None
        found = copy.deepcopy(calibration)
        for each, size in zip(found["parameters"].values(), self.scaling.sizes, strict=True):
            each.update({key: value * size for key, value in each.items() if value is not None})
        return dict(json.loads(_UNIT_IN_NAME.sub("", json.dumps(found))))


def _first_residuals(returned: Any) -> Array:
    if returned is None or np.ndim(returned) > 1 or not np.size(returned):
        found = "None" if returned is None else f"the shape {np.shape(returned)}"
        raise InputError(f"it gave {found}, expected residuals in one dimension.", ["fun"])
    residuals = numbers_in(returned)
    for index in np.flatnonzero(~np.isfinite(residuals)):
        raise InputError(f"residual {index} is not a finite real number at x0.", ["fun"])
    return residuals


def _powers_in(warm_start: Any) -> dict[int, int]:
    """By variable, the power of ten that an earlier run has in its name. Its rows are in those."""
    if isinstance(warm_start, str | os.PathLike) and os.path.isdir(warm_start):
        warm_start = read_result(RunFolder.existing(warm_start))
    result = result_in(warm_start)
    names = (result.x or ()) if result else getattr(warm_start, "columns", ())
    found = filter(None, (_SCALED_NAME.fullmatch(str(name)) for name in names))
    return {int(m[1]): int(m[3] or 0) * (-1 if m[2] == "times" else 1) for m in found}


def _scaling(start: Array, bounds: Any, x_scale: Any, earlier: dict[int, int]) -> Scaling:
    """Along an open side the search takes max(1, |start|) for the scale, so 1 has to suit."""
    with under_key("bounds"):
        lower, upper = _bounds(bounds, start)
    for index in np.flatnonzero((start < lower) | (start > upper)):
        text = f"{start[index]} is outside its bounds, {lower[index]} to {upper[index]}."
        raise InputError(text, ["x0", int(index)])
    is_small = (start != 0) & (np.abs(start) < _SMALL)
    powers = np.floor(np.log10(np.where(is_small, np.abs(start), 1)))
    if x_scale is not None and not (isinstance(x_scale, str) and x_scale == "jac"):
        given = one_each(x_scale, start.size, "variable", "x_scale")
        if not (np.isfinite(given) & (given > 0)).all():
            raise schema.refuse(given.tolist(), 'numbers above 0, or "jac"', "x_scale")
        # 1 for all is what SciPy assumes, and says nothing of the sizes.
        powers = powers if (given == 1).all() else np.round(np.log10(given))
    powers = np.where(np.isinf(upper - lower), np.clip(powers, -300, 300), 0).astype(int)
    powers = np.array([earlier.get(index, power) for index, power in enumerate(powers)])
    units = [f"_{'over' if p > 0 else 'times'}_1e{abs(p)}" if p else "" for p in powers]
    names = [f"x{index}{unit}" for index, unit in enumerate(units)]
    return Scaling(names, 10.0**powers, start, lower, upper)


def _bounds(bounds: Any, start: Array) -> tuple[Array, Array]:
    if bounds is not None and not isinstance(bounds, Bounds):
        if not schema.is_list(bounds) or len(bounds) != 2:
            raise schema.refuse(bounds, "Bounds, or a pair (lower, upper)")
        bounds = Bounds(*(one_each(end, start.size, "variable") for end in bounds))
    lower, upper = bounds_of(bounds, start)
    for index in np.flatnonzero(lower == upper):
        raise InputError(f"both are {lower[index]}, expected lower below upper.", [int(index)])
    return lower, upper
