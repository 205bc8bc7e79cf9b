"""What the commands that run simulators share: the study, the launch and the reply."""

import argparse
import signal
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from mfray.cli.progress import Progress
from mfray.cli.reply import Reply
from mfray.errors import STOPPED, InputError
from mfray.formats.study_file import failure_hint, read_study, with_settings
from mfray.results.printing import Printer
from mfray.results.result import Result
from mfray.results.summary import print_summary
from mfray.run.launching import LaunchOptions
from mfray.solver.signals import StopSignals
from mfray.study import steering
from mfray.study.study import Study


def settings_from(options: argparse.Namespace) -> list[str]:
    """The KEY=VALUE settings that --set and --seed give."""
    return [*options.set, *([] if options.seed is None else [f"seed={options.seed}"])]


def study_from(options: argparse.Namespace) -> Study:
    """The study that the command names, with its settings applied."""
    return read_study(Path(options.study), settings_from(options), options.callers_folder)


def hint_from(options: argparse.Namespace) -> str:
    """What to add to the error of a simulator that never works, if anything."""
    hint = "study" in options and failure_hint(Path(options.study), options.callers_folder)
    return f" {hint}" if hint else ""


def launch_with_flags(
    options: argparse.Namespace, source: str, work: Callable[[LaunchOptions], Result]
) -> tuple[Result, int]:
    """Do the work under the command's flags, with progress. Returns the exit code too."""
    flags = {key: getattr(options, key) for key in ("workers", "address", "backend", "warm_start")}
    with StopSignals() as signals, Progress(quiet=options.quiet) as progress:
        launch_options = LaunchOptions(signals=signals, watcher=progress.show, **flags)
        try:
            result = work(launch_options)
        except InputError as error:
            is_about_study = not error.source and error.key != ("address",)
            raise (error.in_source(source) if is_about_study else error) from None
        if result.status == "error":
            result = replace(result, message=result.message + hint_from(options))
        progress.finish(result)
    if result.status == "stopped" and (signals.received or result.message.startswith(STOPPED)):
        return result, 128 + (signals.received or signal.SIGINT)
    return result, 3 if result.status == "error" else int(not result.success)


def without_fit_remarks(result: Result) -> Result:
    """For a command that makes no search, and so has no fit to remark on."""
    remarks = result.calibration["remarks"] if result.calibration else ()
    return replace(result, notes=[note for note in result.notes if note not in remarks])


def reply_with(result: Result, exit_code: int) -> Reply:
    """The reply that prints a result."""
    return Reply(result.as_json, lambda file: print_summary(result, Printer(file)), exit_code)


def changed(options: argparse.Namespace, stored: Study) -> Study:
    """A run's study under the command's settings."""
    table = with_settings(stored.as_table(), settings_from(options))
    steering.drop_stranded_starts(table, stored.as_table())
    return Study.from_table(table, stored.here)
