r"""Compare settings of one study at equal cost, through the mfray command.

    python -m benchmarks policies STUDY --seeds 3 --jobs 2 \
        --variant "off: interruption.policy=off" \
        --variant "papers: interruption.policy=hierarchical"

Each run has one worker, so that with declared costs it repeats exactly.
"""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from benchmarks.harness.figures import Table


def result_of(study: str, out: Path, seed: int, settings: list[str]) -> dict[str, Any]:
    """A run that is in `out` already is resumed, so a long comparison can be continued."""
    begin = ["resume", str(out)] if out.exists() else ["run", study, "--out", str(out)]
    flags = ["--seed", str(seed), "--workers", "1", "--quiet", "--json"]
    if not (out / "result.json").exists():
        command = [sys.executable, "-m", "mfray", *begin, *flags]
        subprocess.run([*command, *(f"--set={s}" for s in settings)], stdout=subprocess.DEVNULL)
    result: dict[str, Any] = json.loads((out / "result.json").read_text())
    return result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study")
    parser.add_argument("--variant", action="append", required=True, metavar="NAME: KEY=VALUE ...")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--jobs", type=int, default=1, help="runs at once")
    parser.add_argument("--out", type=Path, help="keep the runs here")


def run(options: argparse.Namespace) -> Iterator[Table]:
    out = options.out or Path(tempfile.mkdtemp(prefix="mfray-benchmark-"))
    variants = {name: keys.split() for name, keys in (v.split(":", 1) for v in options.variant)}
    seeds = range(1, options.seeds + 1)
    with ThreadPoolExecutor(options.jobs) as pool:
        futures = {
            (name, seed): pool.submit(
                result_of, options.study, out / f"{name}-{seed}", seed, settings
            )
            for seed in seeds
            for name, settings in variants.items()
        }
    columns = "objective by seed", "median", "cost", "of that, study", "points", "seconds"
    table = Table("variant", *columns)
    for name in variants:
        results = [futures[name, seed].result() for seed in seeds]
        objectives = [r["objective"] if r["success"] else float("inf") for r in results]
        medians = [
            statistics.median(r[key] for r in results)
            for key in ("cost", "pilot_cost", "points", "seconds")
        ]
        table.add(name, objectives, statistics.median(objectives), *medians)
    yield table
