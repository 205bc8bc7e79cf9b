"""mfray ask and mfray tell"""

import argparse
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

from mfray.cli.launching import changed, settings_from
from mfray.cli.progress import describe_best
from mfray.cli.reply import Reply
from mfray.errors import InputError, shown
from mfray.external import sheets
from mfray.external.optimizer import Answers, Optimizer
from mfray.formats.study_file import read_study
from mfray.formats.tables.export import write_csv
from mfray.storage.folder import RunFolder


def ask(options: argparse.Namespace) -> Reply:
    """Give new trials of a run, which a study begins, or with --pending those that are out."""
    path = Path(options.study)
    if path.is_dir():
        if options.out or options.warm_start:
            raise InputError("a run folder takes no --out or --warm-start.")
        optimizer = Optimizer.open(path)
        if settings_from(options):
            optimizer.change(changed(options, optimizer.study))
    else:
        if options.out and RunFolder(options.out).journal_path.exists():
            raise InputError(
                f"it holds a run. Go on with mfray ask {options.out}.", source=options.out
            )
        study = read_study(path, settings_from(options))
        out = options.out or RunFolder.fresh(None, study.name).name
        optimizer = Optimizer(study, out=out, warm_start=options.warm_start)
        print(f"mfray: the run is in {optimizer.result().run}", file=sys.stderr)
    trials = optimizer.pending() if options.pending else optimizer.ask(options.n)
    if len(trials) < options.n and not options.pending:
        print(
            f"mfray: only {len(trials)} trials are left. {optimizer.result().message}",
            file=sys.stderr,
        )
    table = sheets.as_rows(optimizer.study.problem, trials)
    return Reply(lambda: {"trials": [*map(asdict, trials)]}, lambda file: write_csv(file, *table))


def tell(options: argparse.Namespace) -> Reply:
    """Record one trial's outputs, or those in a table."""
    optimizer = Optimizer.open(options.run)
    is_table = not (options.outputs or options.failed or options.trial.isdecimal())
    try:
        answers = (
            sheets.answers_in(Path(options.trial), optimizer.study.problem)
            if is_table
            else _one(options)
        )
        count = optimizer.tell_all(answers, allows_repeats=is_table)
    except InputError as error:
        text = f"{error.text} Nothing was recorded."
        raise InputError(text, source=options.trial if is_table else options.run) from None
    result = optimizer.result()
    line = f"Recorded {count} result{'s' * (count != 1)}: {describe_best(result)}. {result.message}"
    return Reply(lambda: result.as_json() | {"told": count}, lambda file: print(line, file=file))


def _one(options: argparse.Namespace) -> Answers:
    if not options.trial.isdecimal() or options.failed == bool(options.outputs):
        raise InputError("give a trial's number, and then NAME=VALUE for each output, or --failed.")
    outputs: dict[str, Any] = {}
    for name, sign, value in (word.rpartition("=") for word in options.outputs):
        if not sign or name in outputs:
            raise InputError(
                f"found {shown(name + sign + value)}, expected NAME=VALUE, each name once."
            )
        outputs[name] = value.strip("[]").split(",") if value.startswith("[") else value
    return {int(options.trial): outputs or None}
