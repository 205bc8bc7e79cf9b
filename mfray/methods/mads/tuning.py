"""The tuning constants of MADS and its searches. Lengths are in mesh units unless they say."""

from collections.abc import Callable
from dataclasses import dataclass

Count = Callable[[int], int]  # from the number of variables


@dataclass(frozen=True)
class MadsTuning:
    """The constants of the descent, the poll, the restarts and what all searches share."""

    units_per_range: int = 10  # so the first frame is a tenth of each range
    polls_ahead: int = 3  # on finer meshes, as if those before had failed
    fruitless_extras: int = 3  # extra polls without a new point, before a worker stays idle
    extra_halvings: tuple[int, int] = (-1, 6)  # the half-open range from which their mesh is drawn
    speculative_step: float = 2  # times a poll's successful step: the next point to try
    minor_step: float = 1 / 8  # of the frame: a search success this short leaves the poll standing
    most_halvings: int = 3  # of the mesh, after one failed poll
    obsolete_frames: float = 16  # a running poll point this far from the incumbent is cancelled
    scaling_points: Count = lambda n: 4 * (n + 1)  # the first ones, which scale the constraints
    stranding_failures: int = 3  # in a row, while no point is verified
    axis_poll_share: float = 0.25  # along the axes, which is what progresses beside a bound
    same_neighbourhood: float = 1 / 16  # within this, failed neighbours are not polled again
    restart_candidates: int = 40  # random points, from which a restart chooses
    most_enumerated: int = 200_000  # the largest grid that is searched for an untried point
    nearby_every: int = 2  # one restart in so many is beside the best point
    nearby_share: float = 0.3  # of the range: how far it moves a variable
    moved_share: float = 0.5  # of the variables: how many it moves
    coarse_end: float = 2.0**-7  # the frame at which a descent that is behind the best gives up
    same_basin: float = 0.2  # it also gives up this near to the end of an earlier one
    ends_kept: int = 100  # of earlier descents
    reopened_halvings: int = 2  # of the first mesh, for a descent that an audit reopens
    idle_descents: int = 50  # in a row without an evaluation: expressions exclude all in reach
    lead_share: float = 3  # points that follow incomplete answers, for each other one
    lead_end: float = 2.0**-10  # the frame at which they are given up
    recent_points: int = 2000  # no older ones train models, so a step's cost stays bounded
    prior_gap: float = 0.05  # of the frame: rows of a warm start that are nearer count as one
    caution: float = 0.5  # standard errors by which an estimated constraint moves toward its limit
    search_share: float = 1 / 3  # of the workers; the rest poll
    first_radius: float = 2  # of a model's search, in frames
    most_screenings: Count = lambda n: 4 * n + 12  # in one attempt
    least_screenings: Count = lambda n: (n + 7) // 2  # fewer are too few to learn from
    crowding: float = 10  # a candidate keeps its step divided by this from running ones
    meaningful_gain: float = 0.2  # of the recent ones
    recent_gains: float = 3  # how many make up that moving average
    straggler_rounds: int = 3  # evaluations that each other worker has finished meanwhile
    stale: float = 2  # a candidate is dropped once the incumbent has moved so many times its step
    forgiven: float = 0.3  # of a miss, for each turn that a search sits out


@dataclass(frozen=True)
class QuadraticTuning:
    """The constants of the quadratic search and its trust radius."""

    radii: tuple[float, ...] = (1.0, 0.4, 2.5, 0.15, 6.0, 0.05, 0.65, 1.6)  # one factor per worker
    boundary_points: Count = lambda n: min(12 * (n + 1), 150)  # a yes/no limit's training points
    shortest: float = 1e-4  # of the frame; shorter steps would keep the poll from ever running
    failures_per_poll: Count = lambda n: 2 + n // 4  # then it rests
    revived_radius: float = 0.25  # of the frame, once other workers have brought n + 1 points
    screening_failures: int = 3  # in a row, which end a descent on cheap outputs
    boldness: float = 2.5  # cheap outputs guide a step all along, so it may go this much further
    negligible: float = 0.01  # of the gain that screening has made so far
    reserve: int = 2  # screenings that are not spent on the models' geometry
    nearby: float = 2  # of the trust region's half diagonal: the points that count for geometry
    least_coverage: float = 0.02  # an eigenvalue of their directions, below which one is explored
    geometry_step: float = 0.3  # of the radius
    least_rounded: float = 0.1  # of the radius: a longer part of that step takes a whole grid step
    growth: float = 2.0  # of the radius, against a successful step
    shrinkage: float = 0.5  # of the radius, after a failure or at most after a short success
    largest_radius: float = 2.0**40  # keeps an unbounded descent finite
    most_repairs: int = 4  # of one near miss
    repair_progress: float = 0.5  # each must leave less than this share of the violation
    head_start_steps: int = 3  # beside one per variable


@dataclass(frozen=True)
class EnsembleTuning:
    """The constants of the ensemble and kriging search."""

    handicap: int = 1  # misses that it starts with
    growth: float = 1.3  # of the radius, after a success
    shrinkage: float = 0.9  # after a failure
    largest_radius: float = 10.0  # the whole range
    revived_radius: float = 0.5  # of the step that gives it another try
    bystanders: float = 0.3  # shrinkages for each round of other searches' evaluations
    most_shrinkages: float = 6  # after one failure
    empty_fit_failures: Count = lambda n: 1 + n // 2  # what a fit without a proposal counts as
    screened_start: float = 0.25  # of the n points that it waits for, where it can screen
    training_points: Count = lambda n: min(5 * (n + 1), 150)  # of each kind
    oversampling: int = 3  # times that many neighbours are thinned down to them
    screened_at_once: int = 4  # proposals of one fit
    most_fits: int = 5  # in one attempt that screens
    thinning: float = 0.2  # of the radius: of points nearer to each other, only the best trains
    gap: float = 0.4  # of the radius: a proposal keeps this far from known and running points
    generations: int = 4  # of the evolution strategy, each with half the step
    parents: int = 4  # of a generation
    offspring: Count = lambda n: 6 * (n + 4)  # in a generation
    offspring_per_proposal: int = 2  # beside those
    shaping_points: Count = lambda n: 2 * n + 2  # the best ones, whose cloud sets the coordinates
    outlier: float = 2  # times their median distance: further ones are pulled in
    roundness: float = 0.02  # the least variance of the cloud, against the mean


@dataclass(frozen=True)
class AxisTuning:
    """The constants of the axis search."""

    handicap: int = 2  # misses that it starts with
    patience: Count = lambda n: max(2, n // 2)  # failures in a row; then it rests
    first_step: float = 2.0  # in frames
    growth: float = 1.5  # of a move, after a success
    shrinkage: float = 0.4  # after a failure
    chance_decay: float = 0.6  # the factor on its chance, after a failure
    shortest: float = 1 / 8  # of the frame: longer moves are halved if they screen as worse
    curiosity: float = 0.02  # of the violation: what an untried move is worth
    infeasible_chance: float = 0.1  # of a move that only the models call infeasible


@dataclass(frozen=True)
class FaceTuning:
    """The constants of the search over faces. Lengths are shares of each range."""

    least_steps: int = 10  # a discrete variable with fewer finds its rest by single steps
    threshold: float = 0.02  # nearer to its rest, a variable may or may not count as in use
    first_share: float = 0.1  # at which a variable comes into use
    home_share: float = 0.8  # of the restarts on a face rest nearest zero, and others at the top
    recent_points: int = 2000  # of a resumed run, which are looked at


MADS = MadsTuning()
FACES = FaceTuning()
QUADRATIC = QuadraticTuning()
ENSEMBLE = EnsembleTuning()
AXIS = AxisTuning()
