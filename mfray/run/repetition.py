"""The shell line, files and call that repeat one recorded evaluation."""

import os
import re
import shlex
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from mfray.backends.specs import spec_for
from mfray.backends.workspace import bring
from mfray.engine.donors import with_donor
from mfray.engine.history import replay
from mfray.engine.job_building import job_for
from mfray.engine.left_folders import LeftFolders
from mfray.errors import InputError, SimulatorFailure
from mfray.problem.placeholders import spelled
from mfray.simulators import host, restart_files
from mfray.simulators.environment import ending_in_our_python, own_variables, thread_counts
from mfray.simulators.invocation import Invocation, failing_to
from mfray.storage.folder import RunFolder
from mfray.storage.journal import Journal
from mfray.study import stored_study

# Stand-ins for what only the shell will know. No argument can hold a NUL.
_FOLDER, _SEARCH_PATH = Path("\0PWD\0"), "\0PATH\0"


class Repetition:
    """One recorded evaluation, to do again. If its files are gone, `SimulatorFailure` is raised."""

    def __init__(self, run: RunFolder, journal: Journal, number: int) -> None:
        evaluations = {each.number: each for each in journal.evaluations()}
        if number not in evaluations:
            has = f"evaluations 1 to {max(evaluations)}" if evaluations else "none yet"
            raise InputError(f"there is no evaluation {number}. It has {has}.", source=run.name)
        self._run, self.evaluation = run, evaluations[number]
        self.study = stored_study.load(run, journal)
        problem, stage = self.study.problem, self.evaluation.stage
        simulator = problem.simulators[stage.simulator]
        function = simulator.function if isinstance(simulator.function, str) else None
        self.spec = replace(spec_for(stage.simulator, problem, self.study.here), function=function)
        self.history = history = replay(journal, problem)
        point, folders = history.point(self.evaluation.point), LeftFolders(run.chains_path, history)
        # What it built on may since have been outdated or replaced.
        needs = {history.work(point, need) for need in problem.chain_of[stage]}
        built_on = {
            each.stage: each
            for each in (journal.readings() if needs else ())
            if each.status == "ok"
            and each.evaluation.number < number
            and (self.evaluation.is_repeat or each.evaluation.purpose != "noise")
            and history.work(history.point(each.evaluation.point), each.stage) in needs
        }
        self.job = job_for(problem, self.evaluation, replace(point, readings=built_on), folders)
        if simulator.restart_files:
            self.job = with_donor(self.job, self.evaluation, run.restarts_path)

    def arguments(self) -> list[str]:
        """A command's arguments, with paths from its own folder."""
        return Invocation(self.spec).arguments(self.job, Path())

    def shell_line(self) -> str:
        """The line that repeats it in a POSIX shell, from any folder."""
        spec, job = self.spec, self.job
        helper = [sys.executable, "-P", "-m", "mfray.by_hand", str(self._run.path), str(job.number)]
        environment = thread_counts(spec, job) | {"PATH": ending_in_our_python(_SEARCH_PATH)}
        environment |= own_variables(spec, job)
        if gone := [folder for folder in job.brings if not folder.is_dir()]:
            raise SimulatorFailure(f"the files that it needs are no longer in {gone[0]}")
        if not spec.command:
            module, _, name = str(spec.function).rpartition(":")
            if module == "__main__" or name.startswith("<"):
                message = "its function was given in Python, and a run folder stores no code"
                raise SimulatorFailure(message)
            return self._after_setup(_in_shell(environment, helper))
        invocation = Invocation(spec)
        commands = ['cd "$(mktemp -d)"']
        if spec.dakota or invocation.deck.sources or job.brings or invocation.has_hostfile:
            commands.append(shlex.join(helper))
        elif invocation.input_file:
            text = invocation.input_text(job, _FOLDER).rstrip("\n")
            commands.append(f"printf '%s\\n' {shlex.quote(text)} > {invocation.input_file}")
        environment |= invocation.environment(environment["PATH"], _FOLDER)
        commands.append(
            self._after_setup(_in_shell(environment, invocation.arguments(job, _FOLDER)))
        )
        if invocation.results_file:  # whatever its exit code, which may be one of ok_exit_codes
            commands[-1] = f"{{ {commands[-1]}; cat {shlex.quote(invocation.results_file)}; }}"
        return " && ".join(commands)

    def _after_setup(self, command: str) -> str:
        """A batch job has sourced its queue's setup, in bash and in the study's folder."""
        problem = self.study.problem
        queue = problem.resources_of(self.evaluation.stage).queue
        if not (queue and (setup := problem.queues[queue].setup)):
            return command
        here, file = (
            shlex.quote(str(path)) for path in (self.spec.here, Path(self.spec.here, setup))
        )
        script = f'cd {here} && . {file} && cd "$0" && {command}'
        return f'bash -c {shlex.quote(script)} "$PWD"'

    def write_files(self) -> None:
        """Write a command's files into the current folder, which must be empty."""
        if any(Path().iterdir()):
            raise InputError("this folder is not empty. Go to an empty one: nothing is replaced.")
        self._bring()
        Invocation(self.spec).prepare(self.job, Path.cwd())

    def _bring(self) -> None:
        with failing_to("copy the files that it needs"):
            bring(self.job.brings, Path.cwd())

    def call_function(self) -> None:
        """Call it and print the answers: in this process, so that a debugger leads into it."""
        host.enter_study_folder(self.spec)
        answers_to = host.answering(self.spec)
        if self.spec.has_folder:
            os.chdir(tempfile.mkdtemp(prefix="mfray-"))
            self._bring()
            restart_files.unpack(Path.cwd())
        for reply in answers_to(self.job):
            for name, value in reply.outputs.items():
                print(name, "=", "nan" if value is None else spelled(value))
            for name, gradient in reply.gradients.items():
                print(f"gradient of {name} =", *gradient)


def _in_shell(environment: dict[str, str], arguments: list[str]) -> str:
    """Through `env`, so that no keyword, alias or builtin of the shell replaces the program."""
    words = ["env", *(f"{name}={value}" for name, value in environment.items())]
    if "=" in arguments[0]:  # env would take it for a variable
        words += ["sh", "-c", 'exec "$0" "$@"']
    return " ".join(map(_quoted, [*words, *arguments]))


def _quoted(word: str) -> str:
    parts = re.split(r"\0(\w+)\0", word)
    quoted = (f'"${p}"' if index % 2 else shlex.quote(p) for index, p in enumerate(parts) if p)
    return "".join(quoted) or "''"
