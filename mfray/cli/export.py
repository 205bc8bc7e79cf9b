"""mfray export"""

import argparse

from mfray.cli import flags
from mfray.cli.reply import Reply
from mfray.formats.tables.export import write_csv
from mfray.results.rows import read_front, read_table
from mfray.storage.folder import RunFolder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of mfray export."""
    flags.add_run_folder(parser)
    parser.add_argument("--front", action="store_true", help="one row for each design of the front")


def export(options: argparse.Namespace) -> Reply:
    """Give a run's readings, or its front, as CSV or JSON."""
    header, rows = (read_front if options.front else read_table)(RunFolder.existing(options.run))
    entries = (dict(zip(header, row, strict=True)) for row in rows)
    key = "front" if options.front else "evaluations"
    return Reply(lambda: {key: [*entries]}, lambda file: write_csv(file, header, rows))
