"""Flags that several benchmarks have."""

import argparse
from collections.abc import Callable, Iterable
from pathlib import Path


def add_problem_flags(parser: argparse.ArgumentParser, only: str) -> None:
    """`only` says what `--only` takes."""
    add = parser.add_argument
    add("--tuning", action="store_true", help="the two thirds to tune on, not the untouched third")
    add("--only", nargs="+", default=[], help=only)
    add_seed_flags(parser)


def add_seed_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--jobs", type=int, default=2, help="runs at once")


def add_run_flags(parser: argparse.ArgumentParser, peers: Iterable[str], only: str) -> None:
    add_problem_flags(parser, only)
    add_solver_flags(parser, peers)


def add_solver_flags(parser: argparse.ArgumentParser, peers: Iterable[str]) -> None:
    add, peers = parser.add_argument, list(peers)
    add("--workers", type=int, nargs="*", default=[1], help="counts to run mfray with")
    add("--peers", nargs="*", default=peers, choices=peers)
    add("--keep", type=Path, help="a file of mfray's traces, to go on from while its code stays")


def is_chosen(options: argparse.Namespace, held_out: bool, *labels: str) -> bool:
    """Whether `--tuning` and `--only` take a problem that has these labels."""
    is_named = not options.only or not set(options.only).isdisjoint(labels)
    return is_named and held_out != options.tuning


def add_parts(parser: argparse.ArgumentParser, *parts: Callable) -> None:
    """For a benchmark in parts. `options.parts` holds those that are named, or else all."""
    by_name = {part.__name__: part for part in parts}

    def part(name: str) -> Callable:
        if name not in by_name:
            raise argparse.ArgumentTypeError(f"{name} is none of {', '.join(by_name)}")
        return by_name[name]

    parser.add_argument("parts", nargs="*", type=part, default=parts, help=", ".join(by_name))
