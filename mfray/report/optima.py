"""The other local optima, beside the answer."""

from mfray.report.blocks import Block, Table, Text
from mfray.report.snapshot import Snapshot
from mfray.results.printing import number

_MOST_COLUMNS = 6


def blocks(run: Snapshot) -> list[Block]:
    """A table with a column for each of the best, if there are several."""
    if len(optima := run.result.optima or []) < 2:
        return []
    text = f"The search has found {len(optima)} local optima."
    text += " It refines the others only until they are clearly behind."
    if not all(each["verified"] for each in optima):
        text += " Those with a star have not run in every case."
    shown = optima[:_MOST_COLUMNS]
    titles = [f"{at}{'*' * (not each['verified'])}" for at, each in enumerate(shown, 1)]
    designs = [run.history.point(each["point"]).x for each in shown]
    rows = [
        [run.problem.objective, *(number(each["objective"]) for each in shown)],
        ["descents that ended there", *(each["descents"] for each in shown)],
        *(
            [name, *(number(x[name]) for x in designs)]
            for name in designs[0]
            if name not in run.problem.constants
        ),
    ]
    return [Text(text), Table(["optimum", "the answer", *titles[1:]], rows)]
