"""mfray explain"""

import argparse
from typing import TextIO

from mfray.cli import flags
from mfray.cli.reply import Reply
from mfray.report.explanation import Explained
from mfray.report.snapshot import Snapshot
from mfray.results.printing import Printer
from mfray.storage.folder import RunFolder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of mfray explain."""
    flags.add_run_folder(parser)


def explain(options: argparse.Namespace) -> Reply:
    """Say which variables matter, and what each active limit costs."""
    found = Explained.of(Snapshot.of(RunFolder.existing(options.run)))

    def show(file: TextIO) -> None:
        found.print_to(printer := Printer(file))
        if found.slices:
            printer.line("\nmfray report draws slices through the best design.")

    return Reply(found.as_json, show)
