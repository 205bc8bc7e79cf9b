"""A drawn study's folder: the study file, its simulators, and a warm start's table."""

import csv
import pprint
import shutil
from random import Random

import tomli_w

from mixed_studies import fmus, solver, truth

SIMULATOR = """\
import solver

MODEL = {model}


def simulate(x, fidelity=None, seed=0, at=None):
    return solver.function(MODEL, x, fidelity, seed, at)


if __name__ == "__main__":
    solver.command(MODEL)
"""


def write_study(study, folder):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "study.toml").write_text(tomli_w.dumps(study.table))
    shutil.copy(solver.__file__, folder)
    for model in study.models.values():
        model["calls"] = str(folder / "calls.txt")
    (folder / "calls.txt").write_text("")
    write_simulators(study, folder)


def write_simulators(study, folder):
    """Files that would stay the same are not touched."""
    contents = {name: text.encode() for name, text in study.decks.items()}
    for name, model in study.models.items():
        own = {key: value for key, value in model.items() if key != "outer_load"}
        program = SIMULATOR.format(model=pprint.pformat(own, sort_dicts=False))
        if "fmu" in study.simulators[name]:
            contents[f"{name}.fmu"] = fmus.packed(model, program)
        else:
            contents[f"{name}.py"] = program.encode()
    for name, content in contents.items():
        if not (folder / name).exists() or (folder / name).read_bytes() != content:
            (folder / name).write_bytes(content)
            shutil.rmtree(folder / "__pycache__", ignore_errors=True)


def write_table(study, path):
    """Earlier results around the anchor. A flattering table claims better objectives."""
    random, rows = Random(f"{study.seed} table"), []
    for x in [study.anchor] + [truth.random_design(study, random) for _ in range(7)]:
        x = x | truth.random_sample(study, random)
        outputs = truth.outputs_at(study, x)[0]
        for name, sign in study.signs.items() if study.warm_start == "flattering table" else ():
            if outputs[name] is not None:
                outputs[name] -= sign * abs(outputs[name]) * random.random()
        rows.append(solver.flat(x | {n: v for n, v in outputs.items() if v is not None}))
    inputs = {name: None for model in study.models.values() for name in model["inputs"]}
    inputs = [name for name in inputs if name.partition("[")[0] in study.variables]
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(inputs + [n for r in rows for n in r])))
        writer.writeheader()
        writer.writerows(rows)
