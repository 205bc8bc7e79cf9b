"""What `predict` returns."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, SupportsIndex, overload

import numpy as np

from mfray.errors import advice, shown
from mfray.results.printing import AnyPrinter, Printable, number
from mfray.results.rows import Rows

if TYPE_CHECKING:
    import pandas

_FIGURES = ("mean", "error", "low", "high")
_MOST_ROWS = 60  # that are printed


class Estimate(dict[str, Any]):
    """One output's figures, as keys and as attributes. Those of a vector are lists.

    A figure is None where the run has too little data for it.
    """

    @property
    def mean(self) -> Any:
        """The predicted value at the last fidelity. Under noise, the mean over seeds."""
        return self["mean"]

    @property
    def error(self) -> Any:
        """One standard error: `mean` ± 1.96 `error` holds the band from `low` to `high`."""
        return self["error"]

    @property
    def low(self) -> Any:
        """The lower end of the band that should hold 95 % of fresh evaluations."""
        return self["low"]

    @property
    def high(self) -> Any:
        """The upper end of that band."""
        return self["high"]


@dataclass(frozen=True, repr=False, eq=False)
class Prediction(Printable, Mapping[str, Estimate]):
    """The `Estimate` of each output at one design, as in `prediction["mass"].mean`.

    Attributes:
        x: The design.
        outputs: The estimates by output.
        far: Whether the design is far from any data, so that the figures are guesses.
        may_fail: Whether a simulator has failed at or beside the design.
        evaluated: Whether the run has evaluated this very design.
        notes: Such remarks as sentences, and why any figure is missing.
    """

    x: dict[str, Any]
    outputs: dict[str, Estimate]
    far: bool
    may_fail: bool
    evaluated: bool
    notes: list[str]

    def __getitem__(self, output: str) -> Estimate:
        if output not in self.outputs:
            raise KeyError(f"{shown(output)} is not among the outputs. {advice(output, self)}")
        return self.outputs[output]

    def __iter__(self) -> Iterator[str]:
        return iter(self.outputs)

    def __len__(self) -> int:
        return len(self.outputs)

    def as_json(self) -> dict[str, Any]:
        """The attributes as plain data."""
        return asdict(self)

    def to_dataframe(self) -> "pandas.DataFrame":
        """One row, as `Predictions.to_dataframe` has it."""
        return Predictions([self]).to_dataframe()

    def entries(self) -> dict[str, list[Any]]:
        """The four figures of each output, with each entry of a vector on its own."""
        by_figure = [_flat({n: each[figure] for n, each in self.items()}) for figure in _FIGURES]
        return {name: [each[name] for each in by_figure] for name in by_figure[0]}

    def print_to(self, printer: AnyPrinter) -> None:
        """Print a table of the outputs, and the notes."""
        entries, rows = self.entries(), []
        for name, (mean, error, low, high) in [*entries.items()][:_MOST_ROWS]:
            band = f"{number(low)} to {number(high)}" if error else None
            rows.append([name, mean, number(error, 3), band])
        printer.table(["output", "mean", "error", "95 % band"], rows)
        if len(entries) > len(rows):
            printer.line(f"... and {len(entries) - len(rows):,} more.")
        for note in self.notes:
            printer.line(note, style="yellow")


class Predictions(Printable, list[Prediction]):
    """A `Prediction` for each row of a table.

    An output's name gives its figures in all rows as arrays, as in `predictions["mass"].mean`.
    There, NaN stands for None.
    """

    def __init__(self, rows: Iterable[Prediction] = (), labels: Any = None) -> None:
        super().__init__(rows)
        self._labels = labels  # the index of the DataFrame that the designs came from

    @overload
    def __getitem__(self, key: SupportsIndex) -> Prediction: ...
    @overload
    def __getitem__(self, key: slice) -> list[Prediction]: ...
    @overload
    def __getitem__(self, key: str) -> Estimate: ...

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return super().__getitem__(key)
        return Estimate({f: np.array([each[key][f] for each in self], float) for f in _FIGURES})

    @property
    def far(self) -> np.ndarray[Any, np.dtype[np.bool_]]:
        """For each row, whether it is far from any data."""
        return np.array([each.far for each in self], dtype=bool)

    @property
    def may_fail(self) -> np.ndarray[Any, np.dtype[np.bool_]]:
        """For each row, whether a simulator has failed at or beside it."""
        return np.array([each.may_fail for each in self], dtype=bool)

    def as_json(self) -> dict[str, Any]:
        """The predictions as plain data."""
        return {"predictions": [each.as_json() for each in self]}

    def rows(self) -> Rows:
        """A table with `x.NAME`, then `mean.NAME`, `error.NAME`, `low.NAME` and `high.NAME`."""
        rows = []
        for each in self:
            row = {f"x.{name}": value for name, value in _flat(each.x).items()}
            for name, figures in each.entries().items():
                row |= {f"{f}.{name}": v for f, v in zip(_FIGURES, figures, strict=True)}
            rows.append(row | {"far": each.far, "may_fail": each.may_fail})
        titles = dict.fromkeys(title for row in rows for title in row)
        columns = sorted(titles, key=lambda title: not title.startswith("x."))
        return Rows(columns, ([*map(row.get, columns)] for row in rows))

    def to_dataframe(self) -> "pandas.DataFrame":
        """`rows` as a DataFrame, with the index of the designs' own. It needs `mfray[pandas]`."""
        frame = self.rows().to_dataframe()
        # An output without any figure would be a column of objects.
        frame = frame.astype(dict.fromkeys(frame.columns[frame.isna().all()], float))
        return frame if self._labels is None else frame.set_axis(self._labels)

    def print_to(self, printer: AnyPrinter) -> None:
        """Print the first and last rows."""
        self.rows().print_to(printer)


def _flat(values: Mapping[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in values.items():
        if isinstance(value, list):
            stem, at, case = name.partition("@")
            flat |= {f"{stem}[{index}]{at}{case}": each for index, each in enumerate(value)}
        else:
            flat[name] = value
    return flat
