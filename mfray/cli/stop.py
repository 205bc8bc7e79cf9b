"""mfray stop"""

import argparse
import time

from mfray.cli import flags
from mfray.cli.reply import Reply
from mfray.errors import InputError, RunError
from mfray.storage.folder import RunFolder

_SECONDS = 60.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of mfray stop."""
    flags.add_run_folder(parser)
    parser.add_argument("--finish", action="store_true", help="let running evaluations end first")
    parser.add_argument(
        "--detach", action="store_true", help="leave its batch jobs for a resume to take up"
    )


def stop(options: argparse.Namespace) -> Reply:
    """Ask a live run to stop, from any machine that sees its folder, and wait until it has.

    A run that is not live has its batch jobs cancelled.
    """
    if options.finish and options.detach:
        raise InputError("give either --finish or --detach, found both.")
    folder, cancels = RunFolder.existing(options.run), not (options.finish or options.detach)
    if folder.is_live:
        message, is_live = _ask_to_stop(folder, options)
    elif cancels and _has_jobs(folder):
        message, is_live = "The run is not going on.", False
    else:
        raise InputError("it is not running.", source=folder.name)
    if cancels and not is_live and _has_jobs(folder):
        message += f" Jobs cancelled: {_cancel_jobs(folder)}."
    elif options.detach and _has_jobs(folder):
        message += " Its jobs go on."
    message += " Continue it with mfray resume."
    facts = {"status": "stopping" if is_live else "stopped", "message": message}
    return Reply(lambda: facts, lambda file: print(message, file=file))


def _ask_to_stop(folder: RunFolder, options: argparse.Namespace) -> tuple[str, bool]:
    """Returns what has come of it, and whether the run is still live."""
    try:
        folder.ask_to_stop("finish" if options.finish else "detach" if options.detach else "now")
    except OSError as error:
        raise InputError(f"cannot write here: {error.strerror}.", source=folder.name) from None
    deadline = time.monotonic() + _SECONDS * (not options.finish)
    while (is_live := folder.is_live) and time.monotonic() < deadline:
        time.sleep(0.1)
    when = "will stop when its running evaluations have ended" if options.finish else "is stopping"
    return f"The run {when if is_live else 'has stopped'}.", is_live


def _has_jobs(folder: RunFolder) -> bool:
    return any(folder.jobs_path.glob("*/record.json"))


def _cancel_jobs(folder: RunFolder) -> int:
    from mfray.queues.book import cancel_all  # a plain stop need not load a study's models

    try:
        with folder.held_alone():
            count, troubles = cancel_all(folder.jobs_path)
    except OSError as error:
        raise InputError(f"cannot write here: {error.strerror}.", source=folder.name) from None
    if troubles:
        raise RunError(f"Jobs may still be in the queue. Try again later. {' '.join(troubles)}")
    return count
