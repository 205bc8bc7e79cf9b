"""Runs a named benchmark, and stores its figures as JSON.

python -m benchmarks                   lists the benchmarks
python -m benchmarks NAME --help       explains one
python -m benchmarks compare OLD NEW   sets two files of figures side by side

A benchmark is a module with `add_arguments(parser)` and `run(options)`, which yields its tables.
"""

import argparse
import ast
import importlib
import sys
import time
from pathlib import Path

from benchmarks.harness import figures

HERE = Path(__file__).parent
GROUPS = ("search", "papers", "applications", "system")
BENCHMARKS = {
    path.stem: path for group in GROUPS for path in sorted(HERE.glob(f"{group}/[!_]*.py"))
}


def _summary(path: Path) -> str:
    """Read and not imported, since a benchmark may need a package that is not installed."""
    return ast.get_docstring(ast.parse(path.read_text())).splitlines()[0]


def print_benchmarks() -> None:
    print(__doc__)
    for group in GROUPS:
        print(_summary(HERE / group / "__init__.py"))
        for name, path in BENCHMARKS.items():
            if path.parent.name == group:
                print(f"  {name:13}{_summary(path)}")


def run_benchmark(name: str, arguments: list[str]) -> None:
    module = importlib.import_module(f"benchmarks.{BENCHMARKS[name].parent.name}.{name}")
    parser = argparse.ArgumentParser(
        f"python -m benchmarks {name}",
        description=module.__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    module.add_arguments(parser)
    default = Path("runs/benchmarks", f"{name}-{time.strftime('%Y%m%d-%H%M%S')}.json")
    parser.add_argument("--figures", type=Path, default=default, help="the JSON file to write")
    options = parser.parse_args(arguments)
    path, tables = options.figures.absolute(), []  # a benchmark may change folder
    for table in module.run(options) or ():
        tables.append(table)
        figures.save(path, [name, *arguments], tables)
    if tables:
        print(f"\nThe figures are in {path}.")


def main(name: str | None = None, *arguments: str) -> None:
    if name in BENCHMARKS:
        run_benchmark(name, list(arguments))
    elif name == "compare" and len(arguments) == 2:
        figures.compare(*map(Path, arguments))
    elif name in (None, "-h", "--help"):
        print_benchmarks()
    else:
        sys.exit(f"{__doc__}\nThe benchmarks are: {', '.join(BENCHMARKS)}.")


if __name__ == "__main__":
    main(*sys.argv[1:])
