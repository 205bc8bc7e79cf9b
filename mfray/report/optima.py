"""The other local optima, beside the answer."""

from mfray.report.blocks import Block, Table, Text
from mfray.report.snapshot import Snapshot
from mfray.results.optima import count_in_words
from mfray.results.printing import number

_MOST_COLUMNS = 6


def blocks(run: Snapshot) -> list[Block]:
    """A table with a column for each of the best, if there are several."""
    if len(optima := run.result.optima or []) < 2:
        return []
    text = f"{count_in_words(optima)} The others are refined only until they are clearly behind."
    shown = optima[:_MOST_COLUMNS]
    titles = [f"{at}{'*' * (not each['verified'])}" for at, each in enumerate(shown, 1)]
    designs = [run.problem.conditions.active(run.history.point(e["point"]).x) for e in shown]
    rows = [
        [run.problem.objective, *(number(each["objective"]) for each in shown)],
        ["descents that ended there", *(each["descents"] for each in shown)],
        *(
            [name, *(number(x.get(name)) for x in designs)]
            for name in run.problem.variables
            if name not in run.problem.constants and any(name in x for x in designs)
        ),
    ]
    return [Text(text), Table(["optimum", "the answer", *titles[1:]], rows)]
