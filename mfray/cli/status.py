"""mfray status"""

import argparse

from mfray.cli import flags
from mfray.cli.launching import reply_with
from mfray.cli.reply import Reply
from mfray.results.saved import read_result
from mfray.storage.folder import RunFolder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of mfray status."""
    flags.add_run_folder(parser)


def status(options: argparse.Namespace) -> Reply:
    """Give the result of a live or ended run."""
    return reply_with(read_result(RunFolder.existing(options.run)), exit_code=0)
