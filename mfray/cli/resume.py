"""mfray resume"""

import argparse
from functools import partial

from mfray.cli import flags
from mfray.cli.launching import changed, launch_with_flags, reply_with
from mfray.cli.reply import Reply
from mfray.run import launching


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of mfray resume."""
    flags.add_run_folder(parser)
    parser.add_argument("--retry-failed", action="store_true", help="run failed evaluations again")
    parser.add_argument("--out", metavar="RUN", help="go on in a copy, here")
    flags.add_warm_start(parser)
    flags.add_launch(parser)


def resume(options: argparse.Namespace) -> Reply:
    """Go on with a run, under the command's settings."""
    arguments = options.run, partial(changed, options), options.out
    work = partial(launching.resume, *arguments, retry_failed=options.retry_failed)
    return reply_with(*launch_with_flags(options, options.run, work))
