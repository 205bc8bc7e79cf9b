"""A mock scheduler on PATH, and a study that uses it."""

import contextlib
import json
import os
import shlex
import signal
import sys
from collections import Counter
from pathlib import Path

import mock_scheduler
from helpers import lines_in, until, write

# It answers once there is no file "gate", and writes each call into a ledger.
MODEL = """\
#!/bin/sh
echo "$2 $3" >> "$1/began"
while [ "$3" != coarse ] && [ -e "$1/gate" ]; do sleep 0.05; done
awk "BEGIN { print ($2 - 0.3) ^ 2 }"
echo "$2 $3" >> "$1/ledger"
"""
STUDY = """
seed = 1
objective.minimize = "f"
variables.x = { bounds = [0, 1] }
method = { name = "sweep", samples = 3 }
[simulators.model]
command = ["model.sh", "{here}", "{x}"]
outputs = ["f"]
noisy = false
resources = { queue = "big" }
[queues.big]
scheduler = "slurm"
poll = 0.2
"""


def write_study(text=STUDY):
    write("model.sh", MODEL).chmod(0o755)
    return write("study.toml", text)


def paid():
    """How often each call has run to its end."""
    return Counter(lines_in("ledger"))


class MockSite:
    def __init__(self, kind, monkeypatch, path):
        self.kind, self.path = kind, Path(path).absolute()
        write(
            self.path / "state.json", json.dumps({"jobs": [], "faults": {}, "calls": [], "most": 0})
        )
        for program in mock_scheduler.VERBS:
            words = [sys.executable, "-SI", mock_scheduler.__file__, str(self.path), kind, program]
            write(self.path / program, f'#!/bin/sh\nexec {shlex.join(words)} "$@"\n').chmod(0o755)
        monkeypatch.setenv("PATH", f"{self.path}{os.pathsep}{os.environ['PATH']}")

    def _site(self):
        return mock_scheduler.Site(self.path, self.kind)

    def __getitem__(self, key):
        with self._site() as state:
            return state[key]

    @property
    def states(self):
        return [job["state"] for job in self["jobs"]]

    @property
    def submitted(self):
        return len(self["jobs"])

    @property
    def most(self):
        return self["most"]

    @property
    def under_way(self):
        return sum(state in mock_scheduler.UNDER_WAY for state in self.states)

    def set(self, **faults):
        with self._site() as state:
            state["faults"] |= faults

    def run(self, number):
        """Run a job that is held, to its end."""
        self._site().run(number)

    def start(self, number):
        words = [sys.executable, "-SI", mock_scheduler.__file__, str(self.path), self.kind, "run"]
        os.posix_spawn(sys.executable, [*words, str(number)], os.environ, setsid=True)
        until(lambda: self.states[number] != "waiting")

    def end(self, number, fate):
        with self._site() as state:
            mock_scheduler.end(state["jobs"][number], fate)
        until(lambda: self.states[number] == fate)

    def signal(self, number, which, state):
        with self._site() as known:
            known["jobs"][number]["state"] = state
            mock_scheduler.signal_all(known["jobs"][number]["pid"], which)

    def close(self):
        for job in self["jobs"]:
            if job.get("pid"):
                mock_scheduler.signal_all(job["pid"], signal.SIGKILL)


@contextlib.contextmanager
def mock_site(monkeypatch, kind="slurm", path=".site"):
    with contextlib.closing(MockSite(kind, monkeypatch, path)) as site:
        yield site
