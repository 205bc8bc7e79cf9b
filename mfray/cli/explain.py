"""mfray explain"""

import argparse
from dataclasses import asdict
from typing import TextIO

from mfray.cli import flags
from mfray.cli.reply import Reply
from mfray.explain import explanation
from mfray.report.blocks import Table, Text
from mfray.report.explanation import blocks_of
from mfray.report.snapshot import Snapshot
from mfray.results.printing import Printer
from mfray.storage.folder import RunFolder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of mfray explain."""
    flags.add_run_folder(parser)


def explain(options: argparse.Namespace) -> Reply:
    """Say which variables matter, and what each active limit costs."""
    run = Snapshot.of(RunFolder.existing(options.run))
    found = explanation.explain(run.history, run.best, result=run.result)

    def show(file: TextIO) -> None:
        printer = Printer(file)
        for block in blocks_of(found, run):
            if isinstance(block, Table):
                printer.table(block.header, block.rows)
            elif isinstance(block, Text):
                printer.line("\n" + block.text)
        for remark in found.remarks:
            printer.line("\n" + remark)
        if found.slices:
            printer.line("\nmfray report draws slices through the best design.")

    return Reply(lambda: asdict(found), show)
