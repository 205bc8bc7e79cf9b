"""mfray tell"""

import argparse
from dataclasses import asdict
from pathlib import Path
from typing import Any

from mfray.cli import flags
from mfray.cli.reply import Reply
from mfray.errors import InputError, shown
from mfray.external import sheets
from mfray.external.answers import ABANDONED, Answer
from mfray.external.cells import Cell, cells_of
from mfray.external.changes import Change
from mfray.external.optimizer import Optimizer
from mfray.problem.problem import Problem
from mfray.results.progress_line import describe_best

_LONGEST_ID = 18  # digits


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of mfray tell."""
    flags.add_run_folder(parser)
    parser.add_argument(
        "trial", metavar="ID_OR_TABLE", help="a trial's id, or the table of ask, filled in"
    )
    parser.add_argument(
        "outputs", metavar="NAME=VALUE", nargs="*", help="each output of that trial"
    )
    parser.add_argument("--failed", action="store_true", help="the trial gave no result")
    parser.add_argument(
        "--abandon", action="store_true", help="give the trial up, at no cost and with no verdict"
    )


def tell(options: argparse.Namespace) -> Reply:
    """Record one trial's outputs, or those in a table."""
    optimizer = Optimizer.open(options.run)
    problem = optimizer.study.problem
    has_answer = options.outputs or options.failed or options.abandon
    is_table = not (has_answer or options.trial.isdecimal())
    try:
        if is_table:
            answers = sheets.answers_in(Path(options.trial), problem)
        else:
            answers = {_id(options.trial): _answer(options, problem)}
        receipt = optimizer.record(answers, allows_repeats=is_table)
    except InputError as error:
        source = error.source or (options.trial if is_table else options.run)
        raise InputError(f"{error.text} Nothing was recorded.", error.key, source) from None
    result, count = optimizer.result(), receipt.count
    done = f"Recorded {count} result{'' if count == 1 else 's'}"
    if abandoned := ", ".join(map(str, receipt.abandoned)):
        done = f"Abandoned {abandoned}. {done}" if count else f"Abandoned {abandoned}"
    line = f"{done}: {describe_best(result)}. {result.message}"
    text = "\n".join([*map(_in_words, receipt.changes), line])
    facts = {"told": count, "changed": [*map(asdict, receipt.changes)]}
    facts["abandoned"] = receipt.abandoned
    return Reply(lambda: result.as_json() | facts, lambda file: print(text, file=file))


def _in_words(change: Change) -> str:
    tested = f"Trial {change.id} is recorded at {change.name} = {shown(change.tested)}"
    if change.asked is None:
        return f"{tested}."
    return f"{tested}, and not at the {shown(change.asked)} that was asked for."


def _id(word: str) -> int:
    if not word.isdecimal():
        raise InputError(f"found {shown(word)}, expected a trial's number.")
    if len(word) > _LONGEST_ID:
        raise InputError(f"there is no trial with an id of {len(word):,} digits.")
    return int(word)


def _answer(options: argparse.Namespace, problem: Problem) -> Answer:
    """From the words NAME=VALUE for outputs, and x.NAME=VALUE and fidelity=VALUE for changes."""
    if options.abandon:
        if options.outputs or options.failed:
            raise InputError("--abandon takes only a trial's number: no values, and no --failed.")
        return Answer(None, ABANDONED)
    values: dict[str, Any] = {}
    for name, sign, value in (word.rpartition("=") for word in options.outputs):
        if not sign or name in values:
            raise InputError(
                f"found {shown(name + sign + value)}, expected NAME=VALUE, each name once."
            )
        values[name] = value.strip("[]").split(",") if value.startswith("[") else value
    labels = {"fidelity": Cell(str(values.pop("fidelity")))} if "fidelity" in values else {}
    inputs = [n for n in values if n.startswith("x.") and n not in problem.layout.members]
    x = cells_of(problem, {name[2:]: values.pop(name) for name in inputs})
    if options.failed == bool(values):
        raise InputError(
            "give a trial's number, and then NAME=VALUE for each output, or --failed or --abandon."
        )
    return Answer(values or None, x=x, labels=labels)
