"""The constants of the search beyond the first basin. Lengths are shares of each range."""

import math
from dataclasses import dataclass

from mfray.methods.mads.tuning import Count


@dataclass(frozen=True)
class BasinTuning:
    """Chosen on the tuning problems of docs/benchmarks.md."""

    # Turns. A pace is what exploring may spend for each unit of cost that the lead spends.
    stuck_pace: float = 0.5  # while the lead's models gain nothing
    pace: float = 6.0  # while its digits can wait, if each descent finds a basin of its own
    large: Count = lambda n: 50 * (n + 1)  # points left, from which digits wait in the first basin
    ample: Count = lambda n: 20 * (n + 1)  # the same, from which it explores beside a descent
    reserve: Count = lambda n: 7 * (n + 1)  # the last points, which are the lead's
    lead_workers: Count = lambda n: max(8, 4 * (n + 1))  # that the lead can use
    scout_workers: Count = lambda n: n + 1  # that any other descent gets

    # Descents
    hope: float = 3.0  # times its models' promise: the most that a descent may still gain
    stamina: float = 10.0  # the same, times its latest gain
    latest: float = 0.6  # the share of the points that it remembers, which made that gain
    least_steps: int = 3  # before it may rest or end
    settled: float = 1e-2  # of its deficit: with smaller gains, it is at its optimum
    same_place: float = 0.05  # nearer to a better descent, it has joined that
    least_radius: float = 0.04  # with which it begins
    resting: int = 5  # the most that are kept
    waking: float = 0.2  # the share of the descents' points that those get

    # Cheap fidelities
    cheap_level: float = 0.2  # the highest price of one at which whole descents run
    cheap_pace: float = 0.3  # of a nearly free one, until it has shown a second basin
    first_descents: int = 5  # that it makes ahead of the lead
    cheap_descents: int = 30  # that any makes, before the truth is explored
    descents_per_basin: int = 10  # beside those
    most_descents: int = 100

    # The survey
    survey_share: float = 0.5  # its points, for each of the descents'
    first_points: Count = lambda n: 2 * (n + 1)  # that just fill the box
    reaches: tuple[float, ...] = (math.inf, 1.0, 0.25, 0.08)  # of its tiers, from the best point
    first_yield: float = 0.5  # what a tier counts as having found, times its reach's fourth root
    spacing: float = 0.06  # of the reach, for each variable: of nearer points, only the best trains
    most_points: Count = lambda n: min(80 + 16 * n, 300)  # that a model trains on
    most_limits: int = 8  # constraints that have models: those most often violated
    candidates: int = 400
    least_chance: float = 0.4  # of not crashing, and of each yes, at a point that is worth a call
    violation: float = 3.0  # the weight of a typical violation, against a typical objective
    greed: float = 3.0  # how much a start's rank counts against its distance from better points


BASINS = BasinTuning()
