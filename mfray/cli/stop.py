"""mfray stop"""

import argparse
import time

from mfray.cli.reply import Reply
from mfray.errors import InputError
from mfray.storage.folder import RunFolder

_SECONDS = 60.0


def stop(options: argparse.Namespace) -> Reply:
    """Ask a live run to stop, from any machine that sees its folder, and wait until it has."""
    folder = RunFolder.existing(options.run)
    if not folder.is_live:
        raise InputError("it is not running.", source=folder.name)
    try:
        folder.stop_path.write_text("finish" if options.finish else "now")
    except OSError as error:
        raise InputError(f"cannot write here: {error.strerror}.", source=folder.name) from None
    deadline = time.monotonic() + _SECONDS * (not options.finish)
    while (is_live := folder.is_live) and time.monotonic() < deadline:
        time.sleep(0.1)
    when = "will stop when its running evaluations have ended" if options.finish else "is stopping"
    message = f"The run {when if is_live else 'has stopped'}. mfray resume goes on with it."
    facts = {"status": "stopping" if is_live else "stopped", "message": message}
    return Reply(lambda: facts, lambda file: print(message, file=file))
