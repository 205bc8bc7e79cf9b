"""mfray predict"""

import argparse
import re
import sys
from pathlib import Path
from typing import Any, TextIO

from mfray.cli import flags
from mfray.cli.reply import Reply
from mfray.errors import InputError, shown
from mfray.explain.predicting.designs import designs_in, designs_in_file
from mfray.explain.predicting.prediction import Predictions
from mfray.explain.predicting.predictor import Predictor, notes_on
from mfray.formats.tables.export import write_csv
from mfray.problem.problem import Problem
from mfray.results.printing import Printer
from mfray.results.saved import read_history, read_result
from mfray.storage.folder import RunFolder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of mfray predict."""
    flags.add_run_folder(parser)
    add = parser.add_argument
    pairs = add("values", nargs="+", default=[], metavar="NAME=VALUE", help="a vector is t=1,2,3")
    pairs.required = False  # with nargs="*", argparse would refuse them after a flag
    add("--from-best", action="store_true", help="take the other variables from the run's answer")
    add("--table", metavar="FILE", help="a CSV file or workbook with a design in each row")
    add("--output", action="append", metavar="NAME", help="only this output; may be repeated")


def predict(options: argparse.Namespace) -> Reply:
    """Give each output's mean and error at a design, or as CSV at a table of them."""
    folder = RunFolder.existing(options.run)
    if options.table and (options.values or options.from_best):
        raise InputError("--table has the designs, so it takes no NAME=VALUE and no --from-best.")
    if not (options.table or options.values or options.from_best):
        raise InputError("give a design as NAME=VALUE for each variable, or a --table of them.")
    predictor = Predictor(read_history(folder))
    if options.table:
        designs = designs_in_file(Path(options.table), predictor.problem)
        return _table(predictor.at(designs, options.output))
    x = _values(options.values, predictor.problem)
    if options.from_best:
        if (best := read_result(folder).x) is None:
            raise InputError("it names no best design. Give each variable.", source=folder.name)
        x = best | x
    design = designs_in(x, predictor.problem)
    assert isinstance(design, dict)
    (found,) = predictor.at([design], options.output)
    return Reply(found.as_json, lambda file: found.print_to(Printer(file)))


def _values(words: list[str], problem: Problem) -> dict[str, Any]:
    x: dict[str, Any] = {}
    for word in words:
        name, is_pair, text = word.partition("=")
        if not is_pair:
            raise InputError(
                f"found {shown(word)}, expected NAME=VALUE. A file goes after --table."
            )
        if name in x:
            raise InputError("it is given twice.", [name])
        is_vector = name in problem.layout.vectors
        x[name] = re.split(r"\s*,\s*|\s+", text.strip("[] ")) if is_vector else text
    return x


def _table(found: Predictions) -> Reply:
    for note in notes_on(found):
        print(f"mfray: warning: {note}", file=sys.stderr)

    def show(file: TextIO) -> None:
        rows = found.rows()
        write_csv(file, rows.columns, ([*row.values()] for row in rows))

    return Reply(found.as_json, show)
