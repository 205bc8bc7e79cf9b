"""A small iterative solver as a command, which restarts as OpenFOAM does, and its study."""

import json

from helpers import write

import mfray

# Its state relaxes toward the design's solution. It resumes from the latest numbered folder, and
# appends to its history. A file beside the study, named as a habit, gives it that habit.
SOLVER = """
import os, sys, time
here, restarted, case, *x = sys.argv[1:]
x, y = map(float, x)
has = lambda habit: os.path.exists(f"{here}/{habit}")
goal = [1 + (x - 0.7) ** 2 + 2 * (y - 0.6) ** 2 + SHIFT, x + y - 1 + float(case)]
count = max((int(name) for name in os.listdir() if name.isdigit()), default=0)
assert (count > 0) == (restarted == "1")
state = [*map(float, open(f"{count}/state").read().split())] if count else [9.0, -9.0]
if count and has("crashes"):
    sys.exit("diverged")
if count and has("idles"):
    sys.exit(0)
with open("history.csv", "a") as history:
    history.write("iteration,f,g\\n" * (not history.tell()))
    while True:
        count += 1
        state = [to + 0.5 * (each - to) for each, to in zip(state, goal)]
        history.write(f"{count},{state[0]!r},{state[1]!r}\\n")
        if count == 20 and has("hangs") and x > 0.9:
            history.flush()
            time.sleep(600)
        if max(abs(each - to) for each, to in zip(state, goal)) < TOLERANCE:
            break
os.mkdir(str(count))
open(f"{count}/state", "w").write(" ".join(map(repr, state)))
"""
OPTIMUM = 1.06  # at x = 0.5 and y = 0.5, where g = 0


def write_solver(tolerance=1e-4, shift=0):
    write("solver.py", f"TOLERANCE, SHIFT = {tolerance}, {shift}\n{SOLVER}")


def solver(**keys):
    """The keys of its simulator. None removes one."""
    restarts = keys.get("restart_files", True)
    usual = {
        "command": [
            *("{python}", "-SI", "solver.py", "{here}", "{restarted}" if restarts else "0"),
            *("{load}" if "cases" in keys else "0", "{x}", "{y}"),
        ],
        "read": {name: {"file": "history.csv", "column": name} for name in "fg"},
        "restart_files": ["[1-9]*", "history.csv"],
        "costs": [1],
        "restart_cost": 0.1 if restarts else None,
        "noisy": False,
    }
    return {key: value for key, value in (usual | keys).items() if value is not None}


def followed(**keys):
    """The same with reports after 5 and 16 iterations."""
    progress = {"file": "history.csv", "column": "iteration"}
    own = {"progressive": True, "progress": progress, "fidelities": [5, 16, "end"]}
    return solver(**own | {"costs": [0.1, 0.3, 1], "restart_files": None} | keys)


def problem_with(simulator=None, *, others=None, **keys):
    return mfray.Problem(
        variables={name: mfray.Real(0, 1, start=0.2) for name in "xy"},
        simulators={"flow": simulator or solver(), **(others or {})},
        **{"minimize": "f", "constraints": {"g": {"max": 0}}} | keys,
    )


def write_study(simulator, **keys):
    """As a file, in TOML's inline tables."""

    def inline(value):
        if isinstance(value, dict):
            return "{ " + ", ".join(f"{key} = {inline(each)}" for key, each in value.items()) + " }"
        return json.dumps(value)

    study = {
        "seed": 1,
        "variables": {name: {"bounds": [0, 1], "start": 0.2} for name in "xy"},
        "objective": {"minimize": "f"},
        "constraints": {"g": {"max": 0}},
        "simulators": {"flow": simulator},
        "budget": {"cost": 30, "target": OPTIMUM + 0.005},
    }
    return write("study.toml", "".join(f"{k} = {inline(v)}\n" for k, v in (study | keys).items()))


def restarted(rows):
    return [row for row in rows if row["restarted_from"]]


def assert_verified(result, rows):
    """Its answer has run from scratch in each case, and has those values."""
    own = [
        row
        for row in rows
        if (row["x.x"], row["x.y"]) == (result.x["x"], result.x["y"]) and row["y.f"] is not None
    ]
    assert result.success
    assert result.objective in [row["y.f"] for row in own if not row.get("restarted_from")]
