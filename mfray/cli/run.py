"""mfray run"""

import argparse
from functools import partial

from mfray.cli import flags
from mfray.cli.launching import launch_with_flags, reply_with, study_from
from mfray.cli.reply import Reply
from mfray.run import launching


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of mfray run."""
    flags.add_study(parser)
    flags.add_new_run(parser)
    flags.add_launch(parser)


def run(options: argparse.Namespace) -> Reply:
    """Optimise a study in a new run folder."""
    start = partial(launching.start, study_from(options), options.out)
    return reply_with(*launch_with_flags(options, options.study, start))
