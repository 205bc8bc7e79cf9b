"""The result that Python callers get, with all that can be asked of the run behind it.

The models and the charts load SciPy and matplotlib, so each is imported where it is first used.
"""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mfray.errors import InputError
from mfray.results import result as summaries
from mfray.results.rows import Rows, read_front
from mfray.results.saved import read_history

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

    from mfray.explain.predicting.prediction import Prediction, Predictions
    from mfray.explain.predicting.predictor import Predictor
    from mfray.report.explanation import Explained
    from mfray.report.snapshot import Snapshot


class PredictionWarning(UserWarning):
    """A prediction is far from any data, lacks figures, or is of a design that may not run."""

    def __init__(self, message: str) -> None:
        super().__init__(message)


class Result(summaries.Result):
    """Where a run stands, and what can be learnt from its evaluations.

    It prints as the summary of `mfray status`, and its attributes are the keys of that command's
    JSON. The methods call no simulator. They read the run's records when they first need them.

    Attributes:
        success: Whether there is an answer that meets every constraint.
        status: Why the run has ended, such as `"converged"` or `"budget"`, or `"running"`.
        message: The same in words, with the reason for any lack of success.
        x: The best design, by variable. A vector is a list. None if there is no design.
        objective: Its objective. None with several objectives.
        outputs: All its outputs.
        constraints: For each constraint its `value`, `limit` and `margin`.
        front: With several objectives, the designs that no other beats.
        calibration: With measurements, the parameters' errors and correlations.
        evaluations: The number of simulator calls.
        cost: What they have cost in all.
        run: The run folder, or `""` if the run has none.
    """

    def predict(self, x: Any, outputs: Sequence[str] | None = None) -> "Prediction | Predictions":
        """Estimate the outputs at the last fidelity, with their errors, from the run's evaluations.

        Args:
            x: One design, as a dict from variables to values, or as a list of values in the
                variables' order. Or a table of designs: a DataFrame, a list of such dicts or
                lists, or a dict in which some values are lists. Fixed and inactive variables may
                be left out. So may uncertain inputs, which are then averaged over.
            outputs: The outputs to predict. By default all.

        Returns:
            For one design a `Prediction`, and for a table `Predictions`. Either gives an output's
            `mean`, `error`, `low` and `high` by its name, and has `far`.

        Raises:
            ValueError: If a value is missing or impossible, or the run has too few evaluations.

        Warns:
            PredictionWarning: If a design is far from any data, or beside one that has failed.

        Examples:
            >>> stress = result.predict(result.x | {"thickness": 3.0})["stress"]
            >>> stress.mean, stress.error
        """
        from mfray.explain.predicting.designs import designs_in
        from mfray.explain.predicting.prediction import Predictions
        from mfray.explain.predicting.predictor import notes_on

        designs = designs_in(x, self._predictor.problem)
        found = self._predictor.at([designs] if isinstance(designs, dict) else designs, outputs)
        if notes := notes_on(found):
            warnings.warn(" ".join(notes), PredictionWarning, stacklevel=2)
        if isinstance(designs, dict):
            return found[0]
        # pandas joins by index, so another one would pair predictions with the wrong rows.
        return Predictions(found, x.index) if hasattr(x, "to_dict") else found

    def explain(self) -> "Explained":
        """Find which variables matter to each output, and what each active limit costs.

        Returns:
            What `mfray explain` prints. Its attributes are the keys of that command's JSON, such
            as `importance`, `sensitivity`, `multipliers` and `slices`.
        """
        from mfray.report.explanation import Explained

        return Explained.of(self._snapshot)

    def plot(self, kind: str | None = None, output: str | None = None) -> "Figure":
        """Draw one of the report's charts.

        Args:
            kind: `"progress"`, `"front"`, `"hypervolume"`, `"fit"`, `"correlations"`, `"slices"`,
                `"reliability"`, `"steps"`, `"cost"`, `"interruptions"`, `"fidelities"` or
                `"timeline"`. By default the front or the fit if there is one, and else progress.
            output: For `"slices"`, `"fit"` and `"fidelities"`, the output to show.

        Returns:
            A matplotlib figure. A notebook shows it; elsewhere call its `savefig` or `show`.

        Raises:
            ValueError: If the run has no such chart. The message says why.
        """
        from mfray.report.plots import figure_of

        return figure_of(self._snapshot, kind, output)

    def report(self, path: str | os.PathLike[str] | None = None) -> Path:
        """Write the report, which is one HTML file that needs no network.

        Args:
            path: A file or a folder. By default `report.html` in the run folder. An existing file
                is replaced only if its name ends in `.html` or `.htm`.

        Returns:
            The file's path.
        """
        from mfray.report.writing import path_for, write_report

        if path is None:
            path = self.folder("Give the report a path").name
        write_report(self._snapshot, file := path_for(path))
        return file

    def to_dataframe(self, *, front: bool = False) -> "pandas.DataFrame":
        """Give the evaluations as a DataFrame, with the columns of `mfray export`.

        Variables are titled `x.NAME`, and outputs `y.NAME`. It needs `mfray[pandas]`.

        Args:
            front: Give the designs of the front instead, as `mfray export --front` does.
        """
        if not front:
            return self.history.to_dataframe()
        if self.front is None:
            raise InputError("the run has one objective, and so no front.", ["front"])
        with self.records() as folder:
            return Rows(*read_front(folder)).to_dataframe()

    @cached_property
    def _predictor(self) -> "Predictor":
        from mfray.explain.predicting.predictor import Predictor

        with self.records() as folder:
            return Predictor(read_history(folder))

    @cached_property
    def _snapshot(self) -> "Snapshot":
        from mfray.report.snapshot import Snapshot

        with self.records() as folder:
            found = Snapshot.of(folder)
        return replace(found, result=replace(found.result, run=self.run))
