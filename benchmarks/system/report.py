"""The size of the report of a large run, and the time that it takes to write.

python -m benchmarks report [--evaluations 100000] [--keep FOLDER]
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness.figures import Table, table_of
from benchmarks.problems.made_up_run import make_run


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--evaluations", type=int, default=100_000)
    parser.add_argument("--keep", type=Path, help="a folder to keep the run in")


def run(options: argparse.Namespace) -> Iterator[Table]:
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch, "run")
        make_run(folder, options.evaluations)
        began = time.perf_counter()
        subprocess.run([sys.executable, "-m", "mfray", "report", folder], check=True)
        seconds, used = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN)
        figures = {
            "evaluations": options.evaluations,
            "MB written": (folder / "report.html").stat().st_size / 1e6,
            "seconds": seconds,
            "CPU seconds": used.ru_utime + used.ru_stime,
            "peak MB": used.ru_maxrss / 1e3,
        }
        yield table_of("the report", figures)
