"""The `mfray` command.

Each command NAME in `_COMMANDS` has a module `mfray.cli.NAME` with two functions:
`add_arguments(parser)`, which adds its flags, and `NAME(options)`, which returns a `Reply`.
"""

import argparse
import contextlib
import importlib
import io
import json
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

from mfray.cli.reply import Reply
from mfray.errors import InputError, InputNote, RunError, advice

_COMMANDS = {
    "run": "optimise a study",
    "resume": "go on with a run that ended or was killed",
    "stop": "end a live run, as Ctrl-C does, or cancel the batch jobs of a dead one",
    "ask": "give the next trials of a run whose evaluations you make yourself",
    "tell": "record the results of such trials",
    "init": "write a starter study, or the study that equals a NOMAD parameter file",
    "check": "call each simulator once at each fidelity, and show what it answers",
    "pilot": "find out which fidelity can be trusted for which constraint",
    "status": "show where a live or ended run stands",
    "show": "show everything about one evaluation",
    "export": "write every evaluation as CSV",
    "explain": "show which variables matter, and what each active limit costs",
    "predict": "estimate each output at a design, with its error, from what a run has evaluated",
    "report": "write report.html, one file that needs no network, or serve a live page",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    """Lists every command, and loads only the chosen one, so that `mfray --help` is quick."""
    parser = _Parser(prog="mfray", description="Optimise expensive simulators for less compute.")
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, purpose in _COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        if name == chosen:
            module = importlib.import_module(f"mfray.cli.{name}")
            module.add_arguments(command)
            command.add_argument("--json", action="store_true", help="print one JSON object")
            command.set_defaults(perform=getattr(module, name))
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, by default this process's, and return its exit code."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    stdout = sys.stdout
    if isinstance(stdout, io.TextIOWrapper):
        stdout.reconfigure(errors="backslashreplace")
    try:
        reply = _reply_to(words)
    except InputError as error:
        reply = _failure("error", str(error), 2)
    except RunError as error:
        reply = _failure("error", str(error), 3)
    except KeyboardInterrupt:
        reply = _failure("stopped", "Stopped by Ctrl-C.", 128 + signal.SIGINT)
    except Exception as error:
        sys.excepthook(type(error), error, error.__traceback__)
        reply = _failure("error", f"mfray itself failed: {error!r}", 3)
    try:
        if "--json" in words:
            print(json.dumps(reply.as_json(), allow_nan=False), file=stdout)
        else:
            reply.show(stdout)
        stdout.flush()
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stdout.fileno())  # Python flushes again at exit
        if not isinstance(error, BrokenPipeError):  # which is what `| head` asks for
            return _failure("error", f"cannot write the output: {error.strerror}.", 3).exit_code
    return reply.exit_code


def _reply_to(words: list[str]) -> Reply:
    if words and not words[0].startswith("-") and words[0] not in _COMMANDS:
        raise InputError(f"there is no command {words[0]}. {advice(words[0], _COMMANDS)}")
    parser = _parser(next((word for word in words if word in _COMMANDS), None))
    options = parser.parse_args(words)
    if options.version:
        from importlib.metadata import version

        return Reply(dict, lambda file: print("mfray", version("mfray"), file=file))
    if options.command is None:
        return Reply(dict, parser.print_help, exit_code=2)
    # Whatever libraries print is not the answer.
    with contextlib.redirect_stdout(sys.stderr), _plain_notes():
        reply: Reply = options.perform(options)
    return reply


@contextlib.contextmanager
def _plain_notes() -> Iterator[None]:
    """Our own warnings are for the user: always shown, and without a place in the source."""
    show_others = warnings.showwarning

    def show(message: Warning | str, *place: Any, **more: Any) -> None:
        if isinstance(message, InputNote):
            print(f"mfray: note: {message}", file=sys.stderr)
        else:
            show_others(message, *place, **more)

    with warnings.catch_warnings(action="always", category=InputNote):
        warnings.showwarning = show
        yield


def _failure(status: str, message: str, exit_code: int) -> Reply:
    print(f"mfray: {message}", file=sys.stderr)
    return Reply(lambda: {"status": status, "message": message}, lambda _: None, exit_code)
