"""The constants with which a sweep fills a region."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SweepTuning:
    """A population is a set of uniform points of a region, from which a design's are picked."""

    population: int = 2048
    picks: int = 512  # the most that one population gives
    least_share: float = 1 / 200  # of the box: a region with less is small, and plain draws miss it
    trials: int = 4096  # plain draws at a time
    survivors: float = 0.3  # the share of a population that one level keeps
    moves: int = 30  # of each particle after each level
    acceptance: float = 0.3  # the share of moves that their length is adapted to
    leaps: float = 0.05  # the share of moves that keep their full length
    thin: float = 1e-3  # a slab's width, relative to its extent, at which it counts as a surface
    least_progress: float = 1e-4  # the share by which a level must lower some excess
    patience: int = 8  # levels in a row without that, after which the region counts as empty
    least_redraw: int = 256  # points of a further design, where some were duplicates or invalid
    grid_populations: int = 8  # the most from which a grid's cells are filled


SWEEP = SweepTuning()
