"""The charts of a fit: measured against fitted, the residuals, and the correlations."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, MaxNLocator, NullLocator

from mfray.numerics import Array
from mfray.report import drawing
from mfray.report.blocks import Chart
from mfray.report.curves import Curve
from mfray.results.printing import listed

_DECADES = 100  # the ratio of the largest to the smallest, from which an axis may be logarithmic
_CROWDED = 0.05  # of a linear axis: if a quarter of the values lie within it, it hides them
_MOST_BARS = 60  # more measurements get a band
_MOST_NAMES = 40
_MOST_FIGURES = 12  # parameters, up to which each correlation is written out
_USUAL = 2.0  # sigmas
_BAND: dict[str, Any] = {"color": drawing.GREY, "alpha": 0.25, "linewidth": 0}
_RESIDUAL = "residual (sigmas)"


def curves(shown: Sequence[Curve], columns: int) -> Chart:
    """A panel for each, with its residuals below it."""
    rows, height = -(-len(shown) // columns), 4.4 if columns == 1 else 3.1
    axes = drawing.panels(0.3 + height * rows, columns, 2 * rows, height_ratios=[5, 2] * rows)
    grid = np.array(axes, dtype=object).reshape(rows, 2, columns).swapaxes(1, 2).reshape(-1, 2)
    count = sum(len(each.places) for each in shown)
    for curve, (above, below) in zip(shown, grid, strict=False):
        _draw_curve(above, curve, count)
        _draw_residuals(below, curve, count)
        above.set_title(drawing.label(curve.key, 90 // columns))
        above.sharex(below)
        above.tick_params(labelbottom=False)
        below.set_xlabel(drawing.label(curve.at or "row", 48))
        if curve.at is None:
            below.xaxis.set_major_locator(MaxNLocator(12 // columns, integer=True))
        elif not _by_decades(below, "x", curve.places):
            below.xaxis.set_major_locator(MaxNLocator(3 + 9 // columns, steps=[1, 2, 5, 10]))
    for _, below in grid[::columns]:
        below.set_ylabel("residual\n(sigmas)")
    for unused in grid[len(shown) :].flat:
        unused.set_axis_off()
    return drawing.chart(axes, f"Measured and fitted {listed([each.key for each in shown])}")


def _draw_curve(axes: Axes, curve: Curve, count: int) -> None:
    """`count` is of the whole chart's measurements."""
    x, y, sigma = curve.places, curve.measured, curve.sigma
    among = count if len(x) > _MOST_BARS else 0
    is_dense = among > drawing.MOST_SHAPES
    if curve.is_sigma_given and len(x) > _MOST_BARS:
        places, low, high = _along(x, y - sigma, y + sigma)
        axes.fill_between(places, low, high, label="± sigma", rasterized=is_dense, **_BAND)
    elif curve.is_sigma_given:
        axes.vlines(x, y - sigma, y + sigma, drawing.GREY, linewidth=1, label="± sigma")
    drawing.dots(axes, x, y, drawing.INK, "measured", among)
    if np.isfinite(curve.fitted).any():
        look: dict[str, Any] = {"marker": "_" if len(x) <= 10 else "", "rasterized": is_dense}
        axes.plot(*_along(x, curve.fitted), color=drawing.ORANGE, label="fitted", **look)
    if not _by_decades(axes, "y", y, curve.fitted):
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))


def _along(places: Array, *values: Array) -> list[Array]:
    """In the order in which a line should join them: sweeps stay apart, and the rest is sorted."""
    steps = np.diff(places)
    signs = np.sign(steps[steps != 0])
    if (signs[1:] != signs[:-1]).sum() > len(places) / 3:
        order = np.argsort(places, kind="stable")
        return [each[order] for each in (places, *values)]
    is_back = steps * np.sign(signs.sum()) < -np.ptp(places) / 2  # to the next sweep's start
    return [np.insert(each, np.flatnonzero(is_back) + 1, np.nan) for each in (places, *values)]


def _draw_residuals(axes: Axes, curve: Curve, count: int) -> None:
    axes.axhspan(-_USUAL, _USUAL, **_BAND | {"alpha": 0.15})
    among = count if len(curve.places) > _MOST_BARS else 0
    drawing.dots(axes, curve.places, curve.residuals, drawing.BLUE, "", among)
    axes.set_ylim(_around_zero(curve.residuals))
    axes.yaxis.set_major_locator(MaxNLocator(4, symmetric=True, steps=[1, 2, 5, 10]))


def _around_zero(residuals: Array) -> tuple[float, float]:
    reach = 1.15 * np.abs(residuals[np.isfinite(residuals)]).max(initial=3)
    return -reach, reach


def _by_decades(axes: Axes, side: Literal["x", "y"], values: Array, *more: Array) -> bool:
    """Make an axis logarithmic if these values, of one sign or 0, crowd at a linear one's end."""
    values = values[np.isfinite(values)]
    sizes = np.abs(values[values != 0])
    if not len(sizes) or values.min() < 0 < values.max():
        return False
    if sizes.max() < _DECADES * sizes.min() or np.quantile(sizes, 0.25) > _CROWDED * sizes.max():
        return False
    every = np.concatenate([values, *more])
    sign = -1 if values.min() < 0 else 1
    least = np.nanmin(np.where(sign * every > sizes.min() / _DECADES, sign * every, np.nan))
    most = np.nanmax(sign * every)
    margin = (most / least) ** 0.05
    low, high = least / margin, most * margin
    if values.min() > 0:
        axes.set(**{f"{side}scale": "log"})
    else:  # linear from the smallest to 0
        getattr(axes, f"set_{side}scale")("symlog", linthresh=low)
    start = low if values.all() else -0.3 * low
    axes.set(**{f"{side}lim": sorted([sign * start, sign * high])})
    powers = np.arange(np.ceil(np.log10(low)), np.floor(np.log10(high)) + 1)
    ticks = [*(sign * 10.0 ** powers[:: -(-len(powers) // 5)]), *[0.0] * (not values.all())]
    axis = getattr(axes, f"{side}axis")
    axis.set_major_locator(FixedLocator(ticks))
    axis.set_major_formatter("{x:g}")  # matplotlib's own are math text
    axis.set_minor_locator(NullLocator())
    return True


def single_values(shown: Sequence[Curve]) -> Chart:
    """Of the entries with one measurement: fitted against measured, and each one's residual."""
    measured, fitted, residuals = (
        np.concatenate([getattr(each, name) for each in shown])
        for name in ("measured", "fitted", "residuals")
    )
    has_names = len(shown) <= _MOST_NAMES
    parity, by_name = axes = drawing.panels(max(3.4, 1 + 0.17 * len(shown) * has_names), 2)
    both = np.concatenate([measured, fitted[np.isfinite(fitted)]])
    parity.plot(*2 * [np.sort(both)], color=drawing.GREY, linewidth=0.8)
    sigma = np.array([each.sigma[0] if each.is_sigma_given else np.nan for each in shown])
    is_dense = len(shown) > drawing.MOST_SHAPES
    parity.hlines(fitted, measured - sigma, measured + sigma, drawing.GREY, rasterized=is_dense)
    drawing.dots(parity, measured, fitted, drawing.BLUE, "")
    _by_decades(parity, "x", measured, fitted)
    _by_decades(parity, "y", measured, fitted)
    parity.set(xlabel="measured", ylabel="fitted")
    rows = np.arange(1.0, len(shown) + 1)
    by_name.axvspan(-_USUAL, _USUAL, **_BAND | {"alpha": 0.15})
    drawing.dots(by_name, residuals, rows, drawing.BLUE, "")
    by_name.set(xlabel=_RESIDUAL, xlim=_around_zero(residuals), ylim=(len(shown) + 0.6, 0.4))
    # Of many, those are named that fit worst, as far as there is room.
    named: list[int] = []
    for at in np.argsort(-np.abs(np.nan_to_num(residuals))).tolist()[: None if has_names else 8]:
        if has_names or all(abs(at - other) > len(shown) / 20 for other in named):
            named.append(at)
    by_name.set_yticks(rows[named], [drawing.label(shown[at].key, 24) for at in named])
    return drawing.chart(axes, "Fitted against measured single values, and their residuals")


def correlations(table: Mapping[str, Mapping[str, float]]) -> Chart:
    """The matrix below its diagonal."""
    names, count = [drawing.label(name, 20) for name in table], len(table)
    matrix = np.array([[row[name] for name in table] for row in table.values()])
    matrix = np.ma.masked_where(np.triu(np.ones_like(matrix, dtype=bool)), matrix)[1:, :-1]
    (axes,) = drawing.panels(min(1.2 + 0.38 * count, 9.0))
    image = axes.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1, interpolation="none")
    every, size = -(-count // 64), 9 if count <= 30 else 7
    ticks = range(0, count - 1, every)
    is_upright = count <= _MOST_FIGURES and max(map(len, names)) <= (7 if count <= 3 else 4)
    axes.set_xticks(ticks, names[:-1:every], rotation=0 if is_upright else 90, fontsize=size)
    axes.set_yticks(ticks, names[1::every], fontsize=size)
    axes.grid(visible=False)
    if count > _MOST_FIGURES:
        axes.figure.colorbar(image, axes.inset_axes((0.9, 0.55, 0.03, 0.4)), label="correlation")
    for row, column in np.argwhere(~matrix.mask) if count <= _MOST_FIGURES else ():
        value = float(matrix[row, column])
        colour = "white" if abs(value) > 0.6 else drawing.INK
        text = f"{value:.3f}" if abs(value) > 0.99 else f"{value:.2f}"
        axes.text(column, row, text, ha="center", va="center", color=colour, fontsize=7.5)
    return drawing.chart([axes], "The correlations of the parameters")
