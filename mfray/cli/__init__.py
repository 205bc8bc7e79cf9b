"""The `mfray` command."""

import argparse
import contextlib
import importlib
import io
import json
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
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
    "report": "write report.html, one file that needs no network, or serve a live page",
}
_MODULES = dict.fromkeys(["run", "resume", "status"], "launching") | dict.fromkeys(
    ["ask", "tell"], "trials"
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="mfray", description="Optimise expensive simulators for less compute.")
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, purpose in _COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        _add_arguments(name, command.add_argument)
    return parser


def _add_arguments(name: str, add: Callable[..., object]) -> None:
    if name == "init":
        add("parameters", metavar="PARAMS", nargs="?", help="a NOMAD parameter file")
        add("--out", metavar="FILE", help="the study file to write")
    elif name in ("run", "pilot", "check"):
        add("study", metavar="STUDY", help="a study file, or a NOMAD parameter file")
    elif name == "ask":
        add("study", metavar="STUDY_OR_RUN", help="a study file at first, and then its run folder")
        add("-n", type=int, default=1, metavar="N", help="how many trials (default: 1)")
        add("--pending", action="store_true", help="give those that are out, and no new ones")
        add("--out", metavar="RUN", help="the run folder (default: runs/NAME-NNN)")
        add("--warm-start", metavar="FILE_OR_RUN", help="earlier results: a run, or a table")
        _add_settings(add)
    else:
        add("run", metavar="RUN", help="a run folder")
    if name in ("init", "run", "pilot", "check"):
        where = "run a NOMAD parameter file's blackbox in the current folder, as NOMAD does"
        add("--callers-folder", action="store_true", help=where)
    if name == "show":
        add("number", metavar="N", type=int, help="an evaluation, as export numbers them")
    if name == "export":
        add("--front", action="store_true", help="one row for each design of the front")
    if name == "report":
        add("--out", metavar="FILE", help="where to write it (default: RUN/report.html)")
        add("--serve", action="store_true", help="serve a page on 127.0.0.1 that follows the run")
        add("--port", type=int, metavar="N", help="its port (default: any free one)")
    if name == "resume":
        add("--retry-failed", action="store_true", help="run failed evaluations again")
    if name == "stop":
        add("--finish", action="store_true", help="let running evaluations end first")
        add("--detach", action="store_true", help="leave its batch jobs for a resume to take up")
    if name == "tell":
        add("trial", metavar="ID_OR_TABLE", help="a trial's id, or the table of ask, filled in")
        add("outputs", metavar="NAME=VALUE", nargs="*", help="each output of that trial")
        add("--failed", action="store_true", help="the trial gave no result")
    if name in ("run", "resume", "pilot"):
        out = "go on in a copy, here" if name == "resume" else "the run folder"
        add("--out", metavar="RUN", help=out + " (default: runs/NAME-NNN)" * (name != "resume"))
        add("--warm-start", metavar="FILE_OR_RUN", help="earlier results: a run, or a table")
    if name in ("run", "resume", "pilot", "check"):
        _add_run_flags(add)
    add("--json", action="store_true", help="print one JSON object")


def _add_settings(add: Callable[..., object]) -> None:
    setting = "change a key of the study, as in budget.cost=300; repeatable"
    add("--seed", type=int, metavar="N", help="the run's seed")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help=setting)


def _add_run_flags(add: Callable[..., object]) -> None:
    workers = "evaluations at once (default: what the CPUs hold)"
    add("--workers", type=int, metavar="N", help=workers)
    _add_settings(add)
    add("--address", help="a Ray cluster to run on")
    add("--backend", choices=["ray", "serial"], default="ray", help="serial needs no Ray")
    add("--quiet", action="store_true", help="show no progress")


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
    parser = _parser()
    options = parser.parse_args(words)
    if options.version:
        from importlib.metadata import version

        return Reply(dict, lambda file: print("mfray", version("mfray"), file=file))
    if options.command is None:
        return Reply(dict, parser.print_help, exit_code=2)
    # A command is the function of its name. Only its own module is loaded.
    module = _MODULES.get(options.command, options.command)
    command = getattr(importlib.import_module(f"mfray.cli.{module}"), options.command)
    # Whatever libraries print is not the answer.
    with contextlib.redirect_stdout(sys.stderr), _plain_notes():
        reply: Reply = command(options)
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
