"""What to keep in mind when reading a calibration's figures, in plain words."""

from collections.abc import Iterator, Sequence
from typing import Any

from scipy import special

from mfray.methods.calibration.precision import ROUGH
from mfray.records import Point
from mfray.results.fit_figures import SETTLED, can_fall_much, interval_of, lacks_sigma
from mfray.results.printing import listed, number

UNLIKELY = 1e-3  # the chance of a false alarm, for each output and test


def remarks_on(
    calibration: dict[str, Any], optima: Sequence[Point], *, is_noisy: bool
) -> Iterator[str]:
    """A sentence or two for each thing that limits what the errors and intervals mean."""
    error, distance = calibration["jacobian_error"], calibration["distance"]
    if error is None and len(calibration["held"]) < len(calibration["parameters"]):
        if lacks_sigma(calibration):
            yield "The parameters use up every measurement, so errors need a sigma that is given."
        else:
            noise = ", or the simulator's noise hides the slopes there" if is_noisy else ""
            yield f"No standard errors yet: too few designs have run around the best fit{noise}."
        return
    if calibration["is_blocked"]:
        yield (
            f"The fit is held back by failures: a better one seems to lie about {distance:.2g} "
            "standard errors away, where the simulator fails. The values are those at the edge of "
            "where it works, and their intervals mean little."
        )
    elif distance and distance > SETTLED:
        yield (
            f"The fit has not settled: it is about {distance:.2g} standard errors from the least "
            "misfit nearby, so its values and intervals will still move."
        )
    if can_fall_much(calibration):
        return  # the rest would be about the search, and not about the data
    if error is not None:
        yield from _on_parameters(calibration)
        yield from _on_rival_fits(calibration, optima)
    for key, output in calibration["outputs"].items():
        yield from _on_residuals(key, output)


def _on_rival_fits(calibration: dict[str, Any], optima: Sequence[Point]) -> Iterator[str]:
    """On other optima that lie outside the intervals, and that the data cannot rule out."""
    if not optima:
        return
    least, parameters = optima[0].objective, calibration["parameters"]
    # A lone output's misfit may be in its own unit. Any other counts as chi squared does.
    is_alone = len({key.partition("@")[0] for key in calibration["outputs"]}) == 1
    unit = least / calibration["chi_square"] if is_alone and calibration["chi_square"] else 1.0
    most = least + unit * special.chdtri(1, 1 - calibration["confidence"])
    rivals = [each.x for each in optima[1:] if each.objective <= most]
    names = [
        name
        for name, each in parameters.items()
        if each["error"] is not None and any(_is_outside(x[name], each) for x in rivals)
    ]
    if names:
        yield (
            f"Another fit is as good within the measurements' errors, and has {listed(names)} "
            "outside the intervals: see the local optima. The intervals describe this fit alone. "
            "Narrow the bounds to the one that you mean, or add other measurements."
        )


def _is_outside(value: Any, parameter: dict[str, Any]) -> bool:
    low, high = interval_of(parameter)
    return not low <= value <= high


def _on_parameters(calibration: dict[str, Any]) -> Iterator[str]:
    is_rough = calibration["jacobian_error"] > ROUGH
    caveat = " Or the slopes are too rough to tell, and more budget may." if is_rough else ""
    combined = {name for each in calibration["combinations"] for name in each}
    if alone := [name for name in calibration["undetermined"] if name not in combined]:
        yield (
            f"The data cannot fix {listed(alone)}: any value in a wide range fits about as well. "
            f"Hold {'it' if len(alone) == 1 else 'them'} fixed, or add other measurements.{caveat}"
        )
    for names in calibration["combinations"]:
        yield (
            f"The data cannot fix {listed(names)} separately, only in combination: one makes up "
            f"for another. Hold one fixed, or add other measurements.{caveat}"
        )
    if names := calibration["unprofiled"]:
        yield (
            f"The interval of {listed(names)} is wide, and may reach further on one side: the "
            "simulator has no answer near its ends. More budget helps, unless it fails there."
        )
    if names := calibration["on_bounds"]:
        yield (
            f"On a bound: {listed(names)}. The data may want a value beyond it, and the errors "
            "are those that there would be without the bound."
        )
    if names := calibration["active_constraints"]:
        yield f"At a limit: {listed(names)}. The errors are those that there would be without it."
    if is_rough and not calibration["undetermined"]:
        yield (
            "The errors are rough: the slopes behind them are known to "
            f"{min(calibration['jacobian_error'], 1):.0%} only. More budget helps, unless the "
            "simulator jitters."
        )


def _on_residuals(key: str, output: dict[str, Any]) -> Iterator[str]:
    size, count = output["size"], output["measurements"]
    if output["exceeds_sigma"]:
        yield (
            f"The residuals of {key} are {size:.3g} times as large as sigma allows. The model "
            "cannot match the data, the fit is a local one, or sigma is too small. The intervals "
            "are then too narrow, and mean little."
        )
    if output["outliers"] and output["loss"] == "squares":
        places = [number(each) for each in output["outliers"]]
        some = "an outlier" if len(places) == 1 else f"{len(places)} outliers"
        yield (
            f"{key} has {some}, at {listed(places)}. Under squares, an outlier pulls the whole "
            'fit. Check the measurements there and their sigma, or give loss = "soft_l1".'
        )
    is_negligible = output["is_exact"] or size < 0.3
    correlation = output["autocorrelation"]
    if not is_negligible and special.ndtr(-correlation * count**0.5) < UNLIKELY:
        yield (
            f"The residuals of {key} follow a pattern: neighbours are correlated by "
            f"{correlation:.2f}. The model misses something, or the measurements' errors are not "
            "independent. The intervals are then too narrow, and mean little."
        )
