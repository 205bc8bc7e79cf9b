"""Fifteen constrained problems with several basins, each from a start in a poorer one.

They come in five kinds, and the third of each kind is held out from tuning. Their two best basins
are kept in benchmarks/stored/basins-optima.json. Delete a line there to make it again.
"""

import functools
from dataclasses import asdict, replace

from benchmarks.harness.store import Store
from benchmarks.problems.base import TestProblem
from benchmarks.problems.basins import designs, formulas
from benchmarks.problems.basins.census import Basin, basins_of

KINDS = {
    "islands": (formulas.gomez, designs.shaft_line, formulas.branin_islands),
    "crashes": (designs.reactor, designs.well_field, designs.pipeline),
    "yes-or-no": (designs.arm, formulas.hartmann, designs.milling),
    "shapes": (formulas.funnel, formulas.narrow_well, formulas.double_wells),
    "corners-and-choices": (designs.plants, designs.coating, formulas.hesse),
}
MODELS = {model.name: model for three in KINDS.values() for model in three}
KIND_OF = {model.name: kind for kind, three in KINDS.items() for model in three}
HELD_OUT = {three[-1].name for three in KINDS.values()}
STARTS = 500  # of the multistart that finds the basins


def _census(name: str) -> dict:
    basins = basins_of(MODELS[name].smooth, STARTS)
    return {"basins": len(basins), "best": [asdict(basin) for basin in basins[:2]]}


@functools.cache
def best_basins(name: str) -> tuple[Basin, Basin]:
    best, second = Store("basins-optima").get_or_make(name, lambda: _census(name))["best"]
    return Basin(**best), Basin(**second)


def level_of(name: str) -> float:
    """A feasible point at or below this is in the best basin: it is halfway to the second best."""
    best, second = best_basins(name)
    return (best.value + second.value) / 2


@functools.cache
def problem(name: str) -> TestProblem:
    optimum = best_basins(name)[0].value
    return replace(MODELS[name].posed(), optimum=optimum, held_out=name in HELD_OUT)
