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
from mfray.external.answers import Answer
from mfray.external.cells import Cell, cells_of
from mfray.external.changes import Change
from mfray.external.optimizer import Optimizer
from mfray.external.trials import Trial
from mfray.formats.study_file import read_study
from mfray.formats.tables.export import write_csv
from mfray.problem.problem import Problem
from mfray.storage.folder import RunFolder

_LONGEST_ID = 18  # digits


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
    return Reply(lambda: {"trials": [*map(_as_json, trials)]}, lambda file: write_csv(file, *table))


def _as_json(trial: Trial) -> dict[str, Any]:
    found: dict[str, Any] = {
        "id": trial.id,
        "x": trial.x,
        "simulator": trial.simulator,
        "fidelity": trial.fidelity,
    }
    found |= {"at": trial.at} if trial.at else {}
    return found if trial.seed is None else found | {"seed": trial.seed}


def tell(options: argparse.Namespace) -> Reply:
    """Record one trial's outputs, or those in a table."""
    optimizer = Optimizer.open(options.run)
    problem = optimizer.study.problem
    is_table = not (options.outputs or options.failed or options.trial.isdecimal())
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
    line = f"Recorded {count} result{'s' * (count != 1)}: {describe_best(result)}. {result.message}"
    text = "\n".join([*map(_in_words, receipt.changes), line])
    facts = {"told": count, "changed": [*map(asdict, receipt.changes)]}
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
        raise InputError("give a trial's number, and then NAME=VALUE for each output, or --failed.")
    return Answer(values or None, x=x, labels=labels)
