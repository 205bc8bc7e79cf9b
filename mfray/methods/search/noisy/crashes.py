"""Where a noisy simulator's runs fail. A failed point has failed on a retry of its seed too."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from mfray.engine.history import History
from mfray.methods.search.data.features import Features
from mfray.methods.search.noisy.replications import by_design
from mfray.methods.search.noisy.tuning import NOISE
from mfray.numerics import Array
from mfray.numerics.crash_risk import CrashRisk, fit_crash_risk
from mfray.records import Point


@dataclass(frozen=True)
class Crashes:
    """A model of the failures around an `origin`. Places are features."""

    risk: CrashRisk
    origin: Array
    unit: float
    is_by_chance: bool  # some design has both failed and answered, so the edge is not sharp

    def chance(self) -> float:
        """That a run at the origin fails."""
        return float(self.risk.chances(np.zeros((1, len(self.origin))))[0])

    def excess(self, places: Array, tolerated: float) -> Array:
        """A smooth measure at places (p, d), positive where more than this share fails."""
        scaled = (places - self.origin) / self.unit
        log_odds = self.risk.log_odds(scaled)
        if self.is_by_chance:  # at a sharp edge, the errors only say that its steepness is unknown
            log_odds += NOISE.caution * self.risk.errors(scaled)
        return np.asarray(np.arcsinh(log_odds - np.log(tolerated / (1 - tolerated))))


def has_failed(point: Point) -> bool:
    """Whether it has ended without all its values, and so is missing from its design's means."""
    is_replaced = point.interruption is not None and point.interruption.cause == "obsolete"
    return point.settled and not (point.verified or is_replaced)


def crashes_around(
    history: History, features: Features, centre: Array, *, partial_only: bool = False
) -> Crashes | None:
    """The model from the designs nearest to these coordinates. None if none of their runs failed.

    With `partial_only`, designs that have never answered are left out.
    """
    rows = [[p for p in points if p.settled] for points in by_design(history).values()]
    rows = [row for row in rows if any(point.verified or not partial_only for point in row)]
    if not any(has_failed(point) for row in rows for point in row):
        return None
    origin = features.encode(centre)
    places = features.steps(
        origin, features.encode(np.array([features.space.encode(row[0].x) for row in rows]))
    )
    distances = np.linalg.norm(places, axis=1)
    nearest = np.argsort(distances, kind="stable")[: NOISE.most_rows]
    rows = [rows[at] for at in nearest]
    runs, failures = np.array([(len(row), sum(map(has_failed, row))) for row in rows], float).T
    if not failures.any():
        return None
    unit = float(np.sqrt(np.mean(distances[nearest] ** 2))) or 1.0
    evidence = NOISE.crash_evidence * _failures_per_cause(rows)
    risk = fit_crash_risk(places[nearest] / unit, runs, failures, evidence)
    return Crashes(risk, origin, unit, bool(((failures > 0) & (failures < runs)).any()))


def _failures_per_cause(rows: list[list[Point]]) -> float:
    """A seed that fails at every design is one piece of bad luck, and not one for each."""
    runs = Counter(point.x["seed"] for row in rows for point in row)
    failures = Counter(point.x["seed"] for row in rows for point in row if has_failed(point))
    causes = sum(1 if count == runs[seed] else count for seed, count in failures.items())
    return failures.total() / causes
