"""Evaluations that gave no answer, or only part of one, grouped by cause."""

import re
from collections import defaultdict
from collections.abc import Iterator

from mfray.records import Reading
from mfray.report.blocks import Block, Listing, Section, Table, Text, counted, shortened
from mfray.report.snapshot import Snapshot
from mfray.results.printing import listed, number, without_codes

_MOST_CAUSES = 20
_LONGEST_CAUSE, _LONGEST_LOG, _MOST_INPUTS = 240, 3000, 50
# What differs between two failures of one cause. Exit codes and signals tell causes apart.
_PARTICULARS = re.compile(
    r"(?P<kept>(?:exit code|signal) \d+)|(?<![\w.])/[^\s'\"]+|0x[0-9a-fA-F]+"
    r"|[-+]?\d+\.?\d*(?:[eEdD][-+]?\d+)?"
)


def section(run: Snapshot) -> Section:
    """The section with each cause of failure and its first case."""
    groups: defaultdict[tuple[str, str], dict[int, Reading]] = defaultdict(dict)
    for reading in run.readings:
        if cause := _cause(reading, run):
            pattern = _PARTICULARS.sub(lambda match: match["kept"] or "#", cause)
            key = reading.stage.simulator, cause if reading.status == "ok" else pattern
            groups[key].setdefault(reading.evaluation.number, reading)
    if not groups:
        return Section("Failures", [Text("No evaluation failed.")])
    causes = sorted((list(group.values()) for group in groups.values()), key=len, reverse=True)
    total = len({number for group in groups.values() for number in group})
    words = (
        f"{counted(total, 'evaluation')} gave no answer or only part of one, "
        f"for {counted(len(causes), 'cause')}. Each is shown by its first case."
    )
    if len(causes) > _MOST_CAUSES:
        words += f" These are the {_MOST_CAUSES} most frequent, and mfray export lists every case."
    shown = causes[:_MOST_CAUSES]
    header = ["cause", "seen by", "evaluations", "first"]
    rows = []
    for group in shown:
        seen_by = listed([run.name_of(stage) for stage in sorted({each.stage for each in group})])
        rows.append([_cause(group[0], run), seen_by, f"{len(group):,}", group[0].evaluation.number])
    blocks: list[Block] = [Text(words), Table(header, rows, words=["seen by"])]
    return Section("Failures", blocks + [_example(group[0], run) for group in shown])


def _cause(reading: Reading, run: Snapshot) -> str:
    if reading.status == "cancelled":
        return ""
    if reading.status == "ok":
        required = run.problem.required[reading.stage.simulator]
        missing = [name for name in required if reading.outputs.get(name) is None]
        return f"not computed: {listed(missing)}" if missing else ""
    cause = without_codes(reading.error).strip().partition("\n")[0] or "no cause was recorded"
    last_words = without_codes(reading.log).strip().rpartition("\n")[2].strip()
    if " ended with " in cause and last_words:
        cause += f": {last_words}"  # an exit code alone says little
    prefix = "" if reading.status == "failed" else f"{reading.status}: "
    return shortened(prefix + cause, _LONGEST_CAUSE)


def _example(reading: Reading, run: Snapshot) -> Listing:
    title = f"Evaluation {reading.evaluation.number}: {shortened(_cause(reading, run), 90)}"
    return Listing(title, "\n\n".join(_details(reading, run)))


def _details(reading: Reading, run: Snapshot) -> Iterator[str]:
    x = run.history.point(reading.evaluation.point).x
    inputs = listed([f"{name} = {number(value, 10)}" for name, value in x.items()], _MOST_INPUTS)
    yield f"{run.name_of(reading.stage)}, with {inputs}"
    if reading.error:
        yield shortened(without_codes(reading.error), _LONGEST_LOG)
    if log := without_codes(reading.log).strip():
        yield f"The end of its output:\n{log[-_LONGEST_LOG:]}"
    yield f"For more: mfray show RUN {reading.evaluation.number}"
