"""mfray report"""

import argparse
import contextlib

from mfray.cli import flags
from mfray.cli.reply import Reply
from mfray.errors import InputError
from mfray.report.live import server_for
from mfray.report.snapshot import Snapshot
from mfray.report.writing import path_for, write_report
from mfray.storage.folder import RunFolder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of mfray report."""
    flags.add_run_folder(parser)
    parser.add_argument(
        "--out", metavar="FILE", help="where to write it (default: RUN/report.html)"
    )
    parser.add_argument(
        "--serve", action="store_true", help="serve a page on 127.0.0.1 that follows the run"
    )
    parser.add_argument("--port", type=int, metavar="N", help="its port (default: any free one)")


def report(options: argparse.Namespace) -> Reply:
    """Write a run's HTML report, or serve a page that follows it."""
    folder = RunFolder.existing(options.run)
    if options.serve:
        return _serve(folder, options)
    if options.port is not None:
        raise InputError("--port goes with --serve.")
    path, run = path_for(options.out or folder.name), Snapshot.of(folder)
    write_report(run, path, "Choose another place with --out")
    facts = {"report": str(path), "run": folder.name, "status": run.result.status}
    return Reply(lambda: facts, lambda file: print(f"Wrote {path}", file=file))


def _serve(folder: RunFolder, options: argparse.Namespace) -> Reply:
    if options.out:
        raise InputError("--serve writes no file, so it takes no --out.")
    with server_for(folder, options.port or 0) as server, contextlib.suppress(KeyboardInterrupt):
        address = f"http://127.0.0.1:{server.server_port}/"
        print(f"mfray: the run is shown at {address} until Ctrl-C.", flush=True)
        server.serve_forever()
    return Reply(lambda: {"address": address, "run": folder.name}, lambda _: None)
