"""Killing parts of a run at random, and checking its journal against the simulator's ledger."""

import itertools
import math
import time
from collections import Counter

from cluster_kit import ending, kill, reservations
from helpers import is_alive, lines_in, rows_of, until, write

TARGETS = ("simulator", "actor", "trainer", "node", "solver", "driver")

# Until the file "enough" exists it is slow, so that the kills find the run at work. A restart
# finds its donor's design in the file "state", and leans toward it.
MODEL = """\
donor=$(cat state 2> /dev/null)
echo "$$ $2 $3 $4 $5 $6 $donor" >> "$1/ledger"
test -e "$1/enough" || sleep {seconds}
awk -v x="$2" -v y="$3" -v u="$4" -v f="$5" -v donor="${{donor:-$2}}" 'BEGIN {{
    bias = (2 - f) * 0.05 * sin(3 * x) + 0.01 * (donor - x)
    printf "%.17g %.17g\\n", (1 - x) ^ 2 + 20 * (y - x * x) ^ 2 + u + bias, x * x + y * y + u - 1
}}' && echo "$2 $3" > state
"""
STUDY = """\
{top}
[variables]
x = {{ bounds = [-2.0, 2.0], start = -0.6 }}
y = {{ bounds = [-2.0, 2.0], start = 0.5 }}
{u}
[objective]
minimize = {objective}
[constraints]
g = {{ max = 0.0 }}
[simulators.model]
command = ["sh", "model.sh", "{ledger}", "{{x}}", "{{y}}", "{{u}}", "{{fidelity}}", "{{seed}}"]
outputs = ["f", "g"]
fidelities = [1, 2]
costs = [0.1, 1]
{simulator}
[method]
name = "{method}"
{options}
[budget]
evaluations = {evaluations}
"""
UNCERTAIN = '[uncertain]\nu = { distribution = "norm", loc = 0.0, scale = 0.05 }'

STRUCTURE = """\
needs = ["mesh"]
cases = { light = { u = -0.1 }, heavy = { u = 0.0 } }
[simulators.mesh]
command = ["sh", "-c", "sleep 0.2; echo $0 > mesh", "{x}"]
inputs = ["x"]
outputs = []
costs = [0.5]"""
FIT = """\
[fit]
f = { values = [0.5], sigma = 0.05 }
g = { values = [-0.4], sigma = 0.05 }"""
# What each kind of run changes of the study. The others are methods.
KINDS = {
    "chance": {"top": "reliability = 0.9", "u": UNCERTAIN},
    "front": {"method": "auto", "objective": '["f", "g"]'},
    "noise": {"method": "auto", "simulator": "noisy = true"},
    "structure": {"method": "auto", "u": "", "simulator": STRUCTURE},
    "sweep": {"options": "samples = 1000"},
    "calibration": {"method": "auto", "objective": '"misfit"', "simulator": FIT},
    "restarts": {"method": "auto", "simulator": 'restart_files = ["state"]\nrestart_cost = 0.2'},
}


class Ordeal:
    """One run on a cluster whose worker nodes are listed in `nodes`."""

    _names = (f"spare{number}" for number in itertools.count())

    def __init__(self, cluster, nodes, folder, kind, evaluations, seconds=0.5):
        self._cluster, self._nodes, self._folder = cluster, nodes, folder
        self._run = str(folder / "run")
        keys = dict.fromkeys(["top", "simulator", "options"], "") | {"objective": '"f"'}
        keys |= {"u": "u = { fixed = 0.0 }", "method": kind} | KINDS.get(kind, {})
        study = STUDY.format(ledger=folder, evaluations=evaluations, **keys)
        write(folder / "study" / "model.sh", MODEL.format(seconds=seconds))
        path = write(folder / "study" / "study.toml", study)
        self._driver = cluster.mfray("run", path, "--out", self._run, "--seed", 1, "--quiet")
        self._recorded = []
        self.kills = Counter()

    def _ledger(self):
        return [line.split() for line in lines_in(self._folder / "ledger")]

    def strike(self, target, chance):
        """Kill a process of this kind once the run is at work. False if the run has ended."""
        calls = len(self._ledger())
        try:
            until(lambda: len(self._ledger()) > calls or self._driver.poll() is not None, 180)
        except AssertionError:
            with self._cluster.joined():
                raise AssertionError(f"the run stalls: {reservations()}") from None
        time.sleep(chance.uniform(0, 0.7))
        if self._driver.poll() is not None:
            return False
        self._recorded += [row for row in rows_of(self._run) if row["status"] != "lost"]
        cluster = self._cluster
        if target == "node":
            cluster.kill_node(self._nodes.pop(chance.randrange(len(self._nodes))))
            self._nodes.append(next(self._names))
            cluster.add_node(self._nodes[-1], 1)
        elif target == "driver":
            self._driver.kill()
            self._driver.communicate()
            until(lambda: not cluster.leftovers(), 10)
            self._driver = cluster.mfray("resume", self._run, "--quiet")
        else:
            called = {"simulator": "model.sh", "actor": "ray::SimulatorActor"}
            victims = cluster.processes(called=called.get(target, f"ray::{target.title()}Actor"))
            if not victims:
                return True
            kill([chance.choice(victims)])
        self.kills[target] += 1
        return True

    def finish(self):
        """Let the run end, and check it."""
        (self._folder / "enough").touch()
        code, result = ending(self._driver)
        assert code in (0, 1) and result["status"] in ("budget", "converged"), result
        until(lambda: not self._cluster.leftovers(), 10)
        ledger, rows = self._ledger(), rows_of(self._run)
        assert not any(is_alive(call[0]) for call in ledger[-50:])
        assert [row for row in self._recorded if row not in rows] == []
        assert result["failed"] <= self.kills["simulator"], "a loss was taken for a failure"

        by_number = {row["evaluation"]: row for row in rows}

        def work_of(row):
            """With its donor's design, if it is a restart."""
            donor = by_number.get(row.get("restarted_from"))
            began = (donor["x.x"], donor["x.y"]) if donor else ()
            u = row.get("x.u", -0.1 * (row.get("case") == "light"))
            return row["x.x"], row["x.y"], u, row["fidelity"], row["seed"], *began

        rows = [row for row in rows if row["simulator"] == "model"]
        calls = Counter(tuple(map(float, call[1:])) for call in ledger)
        assert calls <= Counter(map(work_of, rows)), "the simulator ran off the record"
        answered = set()
        for row in sorted(rows, key=lambda row: row["evaluation"]):
            assert work_of(row) not in answered, f"evaluation {row['evaluation']} is a repeat"
            if row["status"] == "ok":
                assert calls[work_of(row)], f"evaluation {row['evaluation']} never ran"
                answered.add(work_of(row))
        _check_answer(result, rows)
        return result, Counter(row["status"] for row in rows)


def _check_answer(result, rows):
    """One that is verified has run from scratch, and a fit's misfit is that of its outputs."""
    if result["verified"] and "restarted_from" in rows[0]:
        assert any(row["restarted_from"] for row in rows), "nothing has been restarted"
        own = [r for r in rows if (r["x.x"], r["x.y"]) == (result["x"]["x"], result["x"]["y"])]
        from_scratch = [r["y.f"] for r in own if r["fidelity"] == 2 and not r["restarted_from"]]
        assert result["objective"] in from_scratch, "the answer has only been restarted"
    if "misfit" in result["objectives"]:
        f, g = result["outputs"]["f"], result["outputs"]["g"]
        misfit = ((f - 0.5) ** 2 + (g + 0.4) ** 2) / 0.05**2
        assert math.isclose(
            result["calibration"]["chi_square"], misfit, rel_tol=1e-9, abs_tol=1e-12
        )
