"""The arguments that several commands share."""

from argparse import ArgumentParser


def add_run_folder(parser: ArgumentParser) -> None:
    """Add RUN."""
    parser.add_argument("run", metavar="RUN", help="a run folder")


def add_study(parser: ArgumentParser) -> None:
    """Add STUDY, and the flag that says how a NOMAD parameter file is read."""
    parser.add_argument("study", metavar="STUDY", help="a study file, or a NOMAD parameter file")
    add_callers_folder(parser)


def add_callers_folder(parser: ArgumentParser) -> None:
    """Add --callers-folder."""
    where = "run a NOMAD parameter file's blackbox in the current folder, as NOMAD does"
    parser.add_argument("--callers-folder", action="store_true", help=where)


def add_new_run(parser: ArgumentParser) -> None:
    """Add --out and --warm-start, for a command that begins a run."""
    parser.add_argument("--out", metavar="RUN", help="the run folder (default: runs/NAME-NNN)")
    add_warm_start(parser)


def add_warm_start(parser: ArgumentParser) -> None:
    """Add --warm-start."""
    earlier = "earlier results: a run, or a table"
    parser.add_argument("--warm-start", metavar="FILE_OR_RUN", help=earlier)


def add_settings(parser: ArgumentParser) -> None:
    """Add --seed and --set, which change the study."""
    setting = "change a key of the study, as in budget.cost=300; repeatable"
    parser.add_argument("--seed", type=int, metavar="N", help="the run's seed")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help=setting)


def add_launch(parser: ArgumentParser) -> None:
    """Add the flags of a command that runs simulators."""
    workers = "evaluations at once (default: what the CPUs hold)"
    parser.add_argument("--workers", type=int, metavar="N", help=workers)
    add_settings(parser)
    parser.add_argument("--address", help="a Ray cluster to run on")
    parser.add_argument(
        "--backend", choices=["ray", "serial"], default="ray", help="serial needs no Ray"
    )
    parser.add_argument("--quiet", action="store_true", help="show no progress")
