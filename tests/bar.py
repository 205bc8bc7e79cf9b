"""A bar of thickness t under a load, as a study folder: minimise t, with stress = load / t."""

from pathlib import Path

from helpers import cli_json, lines_in, write

STUDY = """
seed = 1
[variables]
t = {{ bounds = [1.0, 8.0], start = 5.0 }}
[objective]
minimize = "mass"
[constraints]
stress = {{ max = {limit} }}
[budget]
evaluations = {evaluations}
[simulators.bar]
outputs = ["mass", "stress"]
"""
# Each call is logged outside the study's folder.
SCRIPT = """
echo "$1" >> "$CALLS"
{before}
awk -v t="$1" -v force="{load}" 'BEGIN {{ printf "%.17g %.17g\\n", t, force / t }}'
"""


def study(keys, limit=250, evaluations=25):
    calls = f'env = {{ CALLS = "{Path("calls").absolute()}" }}\n'
    text = STUDY.format(limit=limit, evaluations=evaluations) + calls + keys
    return write("bar/study.toml", text)


def script(load=500, before="", name="bar.sh"):
    return write(f"bar/{name}", SCRIPT.format(load=load, before=before))


def run(*words):
    return cli_json("run", "bar/study.toml", "--out", "run", "--backend", "serial", *words)


def resume(evaluations=None, *words):
    budget = ["--set", f"budget.evaluations={evaluations}"] if evaluations else []
    return cli_json("resume", "run", "--backend", "serial", *budget, *words)


def calls():
    return [float(line) for line in lines_in("calls")]
