"""Takes a drawn study through the commands, and has what they say checked."""

import ast
import contextlib
import dataclasses
import io
import json
import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest
from helpers import until
from queue_kit import mock_site

from mfray.cli import main
from mfray.storage.folder import RunFolder
from mixed_studies import checks, clock, features, files, shortcuts, steering, truth
from mixed_studies.checks.faults import Fault
from mixed_studies.checks.rows import Call, label_first_runs_from_scratch


class Jobs(NamedTuple):
    """What the batch queue itself has seen, over all launches of a run."""

    submitted: int
    most: int  # at once
    under_way: int


@dataclasses.dataclass
class Launch:
    """What the commands said after a run or a resume, and the calls that the simulators logged."""

    folder: Path
    exit_code: int
    result: dict
    status: dict
    rows: list
    front_rows: list
    calls: list
    jobs: Jobs
    last_evaluation: int  # which has no row if its job goes on


def in_this_process(words):
    output, errors = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(errors):
        code = main(words)
    return code, output.getvalue(), errors.getvalue()


def installed(words):
    program = Path(sys.executable).with_name("mfray")
    done = subprocess.run([program, *words], capture_output=True, text=True)
    return done.returncode, done.stdout, done.stderr


class Commands:
    """The command line for one study: in this process, or with `on_ray` the installed one."""

    def __init__(self, folder, on_ray):
        self._folder, self._on_ray = folder, on_ray
        self.run_folder, self._site = folder / "run", clock.ClockSite()

    def _is_simulated(self, study):
        return study.workers and not self._on_ray

    @contextlib.contextmanager
    def with_queue(self, study, name):
        """An empty batch queue, for the launches of one run."""
        self._site = clock.ClockSite()
        if not study.queue:
            yield
            return
        kind, path = study.queue["scheduler"], self._folder / name
        with pytest.MonkeyPatch.context() as patch, mock_site(patch, kind, path) as site:
            if not self._is_simulated(study):  # else its programs need only be on PATH
                self._site = site
            yield

    def _jobs(self, study):
        site = self._site
        if not self._is_simulated(study):
            with contextlib.suppress(AssertionError):  # a job takes a moment to end
                until(lambda: not site.under_way, 10)
        return Jobs(site.submitted, site.most, site.under_way)

    def call(self, *words, allowed=(0,)):
        words = [str(word) for word in words]
        code, output, errors = (installed if self._on_ray else in_this_process)(words)
        with open(self._folder / "commands.txt", "a") as file:
            print("mfray", *words, f"\n{errors}exit code {code}\n", file=file)
        if places := re.findall(r'File ".*/(mfray/.*)", line \d+, in (\S+)', errors):
            raise Fault(f"a traceback in {' '.join(places[-1])}", errors)
        if warning := re.search(r"\w+\.py:\d+: \w*Warning", errors):
            raise Fault(f"a warning from {warning[0]}", errors)
        if code not in allowed:
            raise Fault(f"{words[0]} exits with {code}", errors or output)
        return code, output

    def json(self, *words):
        return json.loads(self.call(*words, "--json")[1])

    def solve(self, study, *words):
        flags = ["--workers", study.workers or 2] if self._on_ray else ["--backend", "serial"]
        is_simulated = self._is_simulated(study)
        with clock.on_the_clock(study, self._site) if is_simulated else contextlib.nullcontext():
            code, output = self.call(*words, *flags, "--quiet", "--json", allowed=(0, 1, 3, 130))
        return code, json.loads(output)

    def launch(self, study, *words):
        code, result = self.solve(study, *words)
        if "success" not in result:
            raise Fault(f"{words[0]} gives no result", result["message"])
        run = self.run_folder
        rows = self.json("export", run)["evaluations"]
        with RunFolder(str(run)).reading() as journal:
            purposes = {each.number: each.purpose for each in journal.evaluations()}
            lacking = {
                r.evaluation.number for r in journal.readings() if None in r.outputs.values()
            }
        for row in rows:
            row["purpose"] = purposes[row["evaluation"]]
            row["has_gaps"] = row["evaluation"] in lacking
        label_first_runs_from_scratch(study, rows)
        front = self.json("export", run, "--front")["front"] if len(study.signs) > 1 else []
        lines = (self._folder / "calls.txt").read_text().splitlines()
        calls = [Call(*call) for line in lines if (call := ast.literal_eval(line))]
        status = self.json("status", run)
        return Launch(
            run, code, result, status, rows, front, calls, self._jobs(study), len(purposes)
        )

    def present(self, study, launch, *flags):
        """The commands whose words are for people, and that must at least not fail."""
        run = self.run_folder
        self.call("status", run)
        self.call("export", run)
        if launch.rows:
            self.call("show", run, launch.rows[study.seed % len(launch.rows)]["evaluation"], *flags)
        with shortcuts.presenting(in_full=study.seed % shortcuts.IN_FULL_EVERY == 0):
            self.call("explain", run, *flags)
            self.call("report", run)
        if "</html>" not in (run / "report.html").read_text():
            raise Fault("the report is cut short", run)


def warm_start_flags(study, folder, commands):
    if not study.warm_start:
        return []
    if study.warm_start == "run":
        source = folder / "earlier"
        words = "run", folder / "study.toml", "--out", source, "--seed=0"
        with commands.with_queue(study, "earlier site"):
            _, result = commands.solve(dataclasses.replace(study, detaches=False), *words)
        (folder / "calls.txt").write_text("")
        return ["--warm-start", source] if result.get("success") else []
    # A table must have a row that no expression excludes.
    outputs = truth.usual_outputs(study, study.anchor)
    if "room" not in truth.violated(study, study.anchor, outputs):
        files.write_table(study, folder / "earlier.csv")
        return ["--warm-start", folder / "earlier.csv"]
    return []


def first_launch(study, folder, commands, flags=()):
    return commands.launch(study, "run", folder / "study.toml", "--out", folder / "run", *flags)


def resume(study, first, folder, commands):
    """The steered study, and its launch."""
    evaluations = first.last_evaluation
    changed, flags = steering.steered(study, evaluations)
    if changed.edits and not first.result["verified"]:
        changed.paid_from = evaluations + 1  # with nothing to compare, any edit counts as a change
    files.write_simulators(changed, folder)
    return changed, commands.launch(changed, "resume", commands.run_folder, *flags)


def try_study(seed, folder, on_ray=False):
    """Run and resume the study of this seed in an empty folder. Raises the first `Fault`."""
    study, commands = features.draw(seed), Commands(folder, on_ray)
    files.write_study(study, folder)
    flags = warm_start_flags(study, folder, commands)
    with commands.with_queue(study, "site"):
        first = first_launch(study, folder, commands, flags)
        checks.check(study, first)
        commands.present(study, first, "--json")
        changed, second = resume(study, first, folder, commands)
    checks.check(changed, second)
    checks.check_resume(study, first, changed, second)
    commands.present(changed, second)
    return first, second
