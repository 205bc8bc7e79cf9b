"""The look that all charts share, and their way into the page."""

import base64
import contextlib
import io
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from mfray.numerics import Array
from mfray.problem.problem import Problem
from mfray.records import Stage
from mfray.report.blocks import Chart

BLUE, GREEN, ORANGE, RED = "#1f62a8", "#2a8563", "#e08a00", "#c62f3e"
GREY, INK = "#9aa3ad", "#27313b"
_HUES = (BLUE, GREEN, "#7651a8", "#14808f", "#7a6248", "#a8478a")
MOST_BARS = 16
MOST_SHAPES = 400  # more are drawn as pixels, so that a chart's size does not grow with the run
_MOST_DOTS = 20_000
_LARGEST = 1e150  # an axis overflows beyond it
_WIDTH = 10.0
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a dollar in a user's name is a dollar
    "svg.fonttype": "none",
    "svg.hashsalt": "mfray",
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial"],
    "font.size": 9,
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.formatter.offset_threshold": 6,
    "axes.formatter.limits": (-4, 7),
    "grid.color": "#e9ecef",
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "legend.frameon": False,
}


@contextlib.contextmanager
def house_style() -> Iterator[None]:
    """The charts' style, in place of a matplotlibrc that might send every label through TeX."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser's fonts draw the text
        yield


class PageFigure(Figure):
    """A figure that pyplot does not track, so that none piles up. It shows all the same."""

    def _repr_png_(self) -> bytes:
        with house_style():
            self.savefig(file := io.BytesIO(), format="png")
        return file.getvalue()

    def show(self, warn: bool = True) -> None:
        """Hand it to pyplot, and open its window."""
        from matplotlib import pyplot

        adopted: Any = lambda *_, **__: self  # noqa: E731
        pyplot.figure(FigureClass=adopted)
        pyplot.show()


def panels(height: float, columns: int = 1, rows: int = 1, **options: Any) -> list[Axes]:
    """The axes of a new figure as wide as the page, row by row. `height` is in inches."""
    figure = PageFigure(figsize=(_WIDTH, height), layout="constrained")
    return list(figure.subplots(rows, columns, squeeze=False, **options).flat)


def chart(axes: Sequence[Axes], description: str, keys: Mapping[str, Any] | None = None) -> Chart:
    """The figure as an image. Its legend has `keys`, or else every labelled artist."""
    figure = axes[0].figure
    assert isinstance(figure, Figure)
    if keys is None:
        found = (each.get_legend_handles_labels() for each in axes)
        keys = {name: key for pair in found for key, name in zip(*pair, strict=True)}
    if keys:
        columns = max(1, 130 // (max(map(len, keys)) + 8))
        figure.set_figheight(figure.get_figheight() + 0.2 * ((len(keys) - 1) // columns))
        handles = list(keys.values())
        legend = figure.legend(handles, list(keys), loc="outside lower center", ncols=columns)
        for line in legend.get_lines():
            line.set(markersize=6, alpha=1)
    figure.savefig(file := io.BytesIO(), format="svg", dpi=150, metadata={"Date": None})
    image = base64.b64encode(file.getvalue()).decode()
    return Chart(f"data:image/svg+xml;base64,{image}", description, figure)


def label(name: object, most: int = 36) -> str:
    """A user's name, short enough to leave room for the chart, and with nothing that XML bans."""
    text = "".join(c if c.isprintable() else " " for c in str(name))
    if len(text) > most:  # its end tells a fidelity or a numbered name from the next
        text = f"{text[: most // 2]}…{text[1 - most // 2 :]}"
    return f" {text}" if text.startswith("_") else text  # which a legend would leave out


def plottable(values: Iterable[float | None]) -> Array:
    """The values as an array, with NaN for those that are missing or too large for an axis."""
    array = np.array(list(values), dtype=float)
    return np.where(np.abs(array) < _LARGEST, array, np.nan)


def dots(axes: Axes, x: Array, y: Array, colour: str, name: str, among: int = 0) -> None:
    """Draw a scatter, thinned if it is huge. `among` is how many dots the panel gets in all."""
    if len(x):
        every, many = -(-len(x) // _MOST_DOTS), max(len(x), among) > MOST_SHAPES
        size, alpha = (2.5, 0.6) if many else (4 if max(len(x), among) > 40 else 5.5, 0.85)
        look: dict[str, Any] = {"markersize": size, "markeredgewidth": 0, "alpha": alpha}
        axes.plot(x[::every], y[::every], "o", color=colour, label=name, rasterized=many, **look)


def usual_range(values: Array) -> tuple[float, float] | None:
    """The range of all values but those so far out that they would squeeze the rest into a line."""
    values = values[np.isfinite(values)]
    if not len(values):
        return None
    low = np.quantile(values, 0.15, method="higher")
    high = np.quantile(values, 0.85, method="lower")
    if high > low:
        middle = (low + high) / 2
        values = values[np.abs(values - middle) <= max(6 * (high - low), 5 * abs(middle))]
    return float(values.min()), float(values.max())


def padded(low: float, high: float) -> tuple[float, float]:
    """The limits of an axis that shows this range with a margin."""
    margin = max(0.06 * (high - low), 1e-12 * abs(high)) if high > low else 0.05 * abs(high) or 1.0
    return low - margin, high + margin


def logarithmic(axes: Axes) -> None:
    """Make the y axis logarithmic, with plain numbers, since matplotlib's own are math text."""
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    low, high = axes.get_ylim()
    few = FuncFormatter(lambda value, _: f"{value:g}" if f"{value:e}"[0] in "1235" else "")
    axes.yaxis.set_minor_formatter(few if high < 30 * low else NullFormatter())


def whole_ticks() -> MaxNLocator:
    """A locator of ticks at whole numbers."""
    return MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10])


def shade(hue: str, level: int, last: int) -> str:
    """A hue at this level: cheaper fidelities are paler."""
    white = 0.66 * (1 - level / last) if last else 0.0
    red, green, blue = (part + white * (1 - part) for part in to_rgb(hue))
    return to_hex((red, green, blue))


def colours_of(problem: Problem) -> dict[Stage, str]:
    """Each stage's colour: its simulator's hue, in its level's shade."""
    return {
        Stage(name, level): shade(_HUES[at % len(_HUES)], level, simulator.last)
        for at, (name, simulator) in enumerate(problem.simulators.items())
        for level in range(simulator.last + 1)
    }


def bars(names: Sequence[str], parts: Iterable[tuple[str, str, Array]], unit: str) -> Axes:
    """One bar per name, from top to bottom, stacked from parts: a name, a colour and lengths."""
    (axes,) = panels(1.0 + 0.3 * len(names))
    reached = np.zeros(len(names))
    for name, colour, lengths in parts:
        if lengths.any():
            axes.barh(range(len(names)), lengths, 0.68, reached, color=colour, label=name)
            reached = reached + lengths
    axes.set_yticks(range(len(names)), names)
    axes.set(xlabel=unit, ylim=(len(names) - 0.4, -0.6), xlim=(0, 1.03 * reached.max()))
    axes.grid(visible=False, axis="y")
    return axes


def contrasting(level: int, last: int) -> str:
    """The colour of a cheap level's dots, which lie among those of the other levels."""
    distinct = (ORANGE, *_HUES[:3])
    if last <= len(distinct):
        return distinct[level]
    return to_hex(matplotlib.colormaps["plasma"](0.85 * (1 - level / (last - 1))))
