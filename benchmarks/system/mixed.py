"""Runs the mixed studies of tests/mixed_studies, and prints each failing seed, grouped by cause.

python -m benchmarks mixed FIRST LAST [--having KEY...] [--processes N] [--keep FOLDER] [--ray]
"""

import argparse
import os
import shutil
import signal
import sys
import tempfile
import traceback
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from benchmarks.harness.figures import Table, table_of

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))

from mixed_studies.checks.faults import Fault
from mixed_studies.features import draw
from mixed_studies.running import try_study


class OutOfTime(BaseException):
    """No `except Exception` in the run stops it."""


def give_up(*_):
    raise OutOfTime


def outcome_of(seed, options):
    """The seed, the kind and the details of its fault if it has one, and its CPU seconds."""
    folder = Path(tempfile.mkdtemp(prefix=f"mixed-{seed}-", dir=options.keep)).absolute()
    kind, details, before = "", "", sum(os.times()[:4])
    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(options.seconds)
    try:
        try_study(seed, folder, options.ray)
    except Fault as fault:
        kind, details = fault.kind, fault.details
    except OutOfTime:
        kind, details = f"no end within {options.seconds} s", traceback.format_exc()
    except Exception as error:
        kind, details = f"{type(error).__name__} in the generator", traceback.format_exc()
    finally:
        signal.alarm(0)
    if kind and options.keep:
        (folder / "fault.txt").write_text(f"{kind}\n{details}\n")
    else:
        shutil.rmtree(folder)
    return seed, kind, details, sum(os.times()[:4]) - before


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("last", type=int, help="the last seed, which runs too")
    text = "only the studies that have one of these keys, such as fit, fmu or restart_files"
    parser.add_argument("--having", nargs="+", default=[], metavar="KEY", help=text)
    parser.add_argument("--processes", type=int, default=1, help="studies at once")
    parser.add_argument("--seconds", type=int, default=180, help="the time limit of one study")
    parser.add_argument("--keep", metavar="FOLDER", help="keep the failing studies' folders here")
    parser.add_argument("--ray", action="store_true", help="use the installed command, on Ray")


def run(options: argparse.Namespace) -> Iterator[Table]:
    if options.keep:
        os.makedirs(options.keep, exist_ok=True)

    seeds, failing, spent = range(options.first, options.last + 1), defaultdict(list), 0.0
    if options.having:
        seeds = [seed for seed in seeds if not draw(seed).keys.isdisjoint(options.having)]
    with ProcessPoolExecutor(options.processes) as pool:
        for seed, kind, details, seconds in pool.map(partial(outcome_of, options=options), seeds):
            spent += seconds
            if kind:
                failing[kind].append(seed)
                last_line = details.strip().rpartition("\n")[2]
                print(f"seed {seed}: {kind}: {last_line:.300}", flush=True)
    count = sum(map(len, failing.values()))
    figures = {"studies": len(seeds), "failed": count, "CPU seconds for each": spent / len(seeds)}
    yield table_of("mixed studies", figures)
    if failing:
        table = Table("cause", "studies", "seeds")
        for kind, found in sorted(failing.items(), key=lambda pair: -len(pair[1])):
            table.add(kind, len(found), found)
        yield table
        sys.exit(1)
