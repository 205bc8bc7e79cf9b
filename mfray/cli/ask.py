"""mfray ask"""

import argparse
import sys
from pathlib import Path
from typing import Any

from mfray.cli import flags
from mfray.cli.launching import changed, settings_from
from mfray.cli.reply import Reply
from mfray.errors import InputError
from mfray.external import sheets
from mfray.external.optimizer import Optimizer
from mfray.external.trials import Trial
from mfray.formats.study_file import read_study
from mfray.formats.tables.export import write_csv
from mfray.storage.folder import RunFolder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of mfray ask."""
    parser.add_argument(
        "study", metavar="STUDY_OR_RUN", help="a study file at first, and then its run folder"
    )
    parser.add_argument("-n", type=int, default=1, metavar="N", help="how many trials (default: 1)")
    parser.add_argument(
        "--pending", action="store_true", help="give those that are out, and no new ones"
    )
    flags.add_new_run(parser)
    flags.add_settings(parser)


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
    facts: dict[str, Any] = {"trials": [*map(_as_json, trials)]}
    if optimizer.why_fewer:
        facts["message"] = f"{len(trials)} of {options.n} trials given. {optimizer.why_fewer}"
        print(f"mfray: {facts['message']}", file=sys.stderr)
    table = sheets.as_rows(optimizer.study.problem, trials)
    return Reply(lambda: facts, lambda file: write_csv(file, *table))


def _as_json(trial: Trial) -> dict[str, Any]:
    found: dict[str, Any] = {
        "id": trial.id,
        "x": trial.x,
        "simulator": trial.simulator,
        "fidelity": trial.fidelity,
    }
    found |= {"at": trial.at} if trial.at else {}
    return found if trial.seed is None else found | {"seed": trial.seed}
