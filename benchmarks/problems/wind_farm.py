"""The wind farm of examples/wind_farm, as a test problem that minimises minus its energy in GWh."""

import runpy
import tomllib
from pathlib import Path

from benchmarks.problems.base import TestProblem

EXAMPLE = Path(__file__).parents[2] / "examples/wind_farm"
DRAWN, BEST_KNOWN = 366.94157, 418.92441  # GWh, from IEA Wind Task 37

_simulate = runpy.run_path(str(EXAMPLE / "farm.py"))["simulate"]
_STUDY = tomllib.loads((EXAMPLE / "study.toml").read_text())
_RADIUS, _TURN = _STUDY["variables"]["radius"], _STUDY["variables"]["turn"]
_COUNT = _RADIUS["size"]


def _outputs(*x: float) -> list[float]:
    answer = _simulate({"radius": x[:_COUNT], "turn": x[_COUNT:]})
    least = _STUDY["constraints"]["spacing"]["min"]
    return [-answer["energy"] / 1000, 1 - answer["spacing"] / least]


WIND_FARM = TestProblem(
    "wind_farm",
    _outputs,
    lower=[_RADIUS["bounds"][0]] * _COUNT + [_TURN["bounds"][0]] * _COUNT,
    upper=[_RADIUS["bounds"][1]] * _COUNT + [_TURN["bounds"][1]] * _COUNT,
    start=[*map(float, _RADIUS["start"]), *[_TURN["start"]] * _COUNT],
    optimum=-BEST_KNOWN,
    held_out=False,
    tolerance=1e-6,
)


def gain_of(objective: float) -> float:
    """In per cent of what the best known layout gains over the drawn one."""
    return 100 * (-objective - DRAWN) / (BEST_KNOWN - DRAWN)
