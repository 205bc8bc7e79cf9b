"""The model-based search's tuning constants. Lengths are shares of each variable's range."""

from dataclasses import dataclass

from mfray.methods.mads.tuning import Count


@dataclass(frozen=True)
class SearchTuning:
    """What docs/benchmarks.md tuned, on the scoreboard's tuning problems."""

    first_radius: float = 0.15
    largest_radius: float = 0.6  # in a finite box
    least_radius: float = 1e-8
    growth: float = 2.0  # of the radius, after a good step to its edge
    shrinkage: float = 0.5  # after `1 + n / shrink_variables` poor steps
    shrink_variables: float = 4.0
    good_ratio: float = 0.25  # of the gain to the predicted one
    tolerance: float = 1e-10  # a gain is negligible below this share of the objective
    doubt: float = 1.0  # it explores if the slope's error exceeds this many predicted gains
    log_ratio: float = 30.0  # of positive bounds, from which a variable is taken in logarithms
    choice_distance: float = 0.3  # between two choices
    points_per_variable: float = 8.0  # that a model trains on, for each source
    least_points: int = 24  # beside those
    most_points: int = 600
    recent_points: int = 3000  # older ones are not searched
    backoff: float = 0.3  # the least, in standard errors
    most_backoff: float = 3.0
    backoff_growth: float = 1.3  # after an infeasible step
    backoff_shrinkage: float = 0.6  # after a feasible one
    gain_spent: float = 0.5  # the most of a step's gain that backing off may cost
    cash_in: float = 0.03  # of an infeasible centre's lead: a step that changes less makes sure,
    caution: float = 3.0  # with so many times the usual margins
    misleading: float = 0.35  # of a cheap source's range: with more error, it is left out
    overspending: float = 1.3  # times that, from which it is solved again
    penalty: float = 1.5  # the merit's weights, as a multiple of the multipliers
    least_penalty: float = 0.3  # beside that, in slopes of the objective per constraint's slope
    cheap: float = 0.35  # of the cost of verifying a point: the dearest stage that screens
    cheap_power: float = 0.5  # a stage must tell its share of that cost, to this power
    cheap_spending: float = 1.0  # the most spent on screening between two verifications
    calls: int = 12  # of the likelihood, for one output
    short_shrinkage: float = 0.8  # after a good step well inside it
    great_doubt: float = 10.0  # the same, after a good step
    discrete_reach: float = 3.0  # grid steps that continuous variables may follow a discrete move
    fine_grid: float = 0.1  # of the radius: a grid with shorter steps counts as continuous
    shortest_retreat: float = 0.2  # of the radius: a step that cheaply fails is halved down to this
    cheap_credit: float = 0.25  # of the training time, for a point that is not verified
    ball: float = 0.5  # a step moves at most n to this power of its n variables by a whole radius
    discrete_price: float = 0.02  # of a step's gain, for each discrete variable that it moves
    move_price: float = 0.25  # beside that, as a share of what the continuous ones gain alone
    unfinished: float = 1.5  # if twice the radius gains so many times more, they are far from done
    most_culprits: int = 6  # that are sought in one step that a nearly free stage rejects
    restriction: float = 0.25  # of a culprit's room to move,
    recovery: float = 1.4  # which grows again with each verified step
    longest_rest: int = 8  # restrictions at once, of a discrete move that keeps missing
    blame_shrinkage: float = 0.98  # of the radius, after such a step
    spoilt: float = 0.3  # of its gain: a cheap violation that is worth more spoils it
    cliff: float = 0.7  # the severity of a failure, or of a violation that has no size
    floor: float = 0.03  # the radius stays above this, until it is lowered
    floor_misses: float = 0.4  # per variable, in a row, which lower it
    exploring_miss: float = 0.3  # what such a step counts as
    floor_depth: float = 4.0  # it follows a growing radius, so many times lower
    failures_borne: int = 3  # for each answer of a cheap stage, before it is given up
    severity: float = 3.0  # a step that loses this many times its gain counts as so many misses
    jump: float = 10.0  # predicted gains: a cheap violation worth more may be a lie,
    jumps_apart: int = 4  # and is verified whenever their count has grown by this factor
    hurried_pause: float = 0.3  # points of other generators per variable, between plans in haste
    twin: float = 1e-4  # of a step's length: a point this near to one under way adds nothing
    design_left: float = 0.25  # the share of the design that may still run when steps begin
    screenings: Count = lambda n: n // 2 + 4  # the most between two verifications
    revival: float = 100.0  # negligible gains, which end a convergence
    certainty: float = 10.0  # it has converged if it sees no gain, and its doubt is below so many
    training_seconds: float = 0.1  # for each point,
    training_per_square: float = 1e-4  # and this times the square of the number of variables
    idle_urgency: float = 0.25  # of training an output that does not bear on the steps
    thorough_share: float = 1 / 3  # of a model's points are new when its training starts afresh
    quick_seconds: float = 0.05  # a simulator is quick below this,
    unhurried: Count = lambda n: 10 * (n + 1)  # and after so many points
    haste: float = 0.1  # training then gets this share of its time
    steps_per_sampler: int = 8
    most_actors: int = 8  # of each kind, that work at once
    least_pace: float = 0.2  # of the changes after a step that has cost next to nothing
    least_risk: float = 0.01  # of spoiling a step, from which an output bears on it
    most_tried: int = 6  # solutions with other discrete values, until one is new
    elastic: float = 300.0  # the price of a violation in a subproblem, with all slopes scaled to 1
    neighbours: int = 120  # discrete moves that are ranked, in each of
    neighbour_rounds: int = 3  # so many rounds
    neighbours_solved: int = 1  # the best by merit, and as many by the Lagrangian
    stall: float = 1e-3  # below this radius, with more misses than gains, the models have stalled
    fruitless_plans: int = 8  # in a row without a new point; then the search rests
    least_unit: float = 0.25  # of the radius: the scale of a model whose points are all nearer
    patience: float = 2.0  # see Generator
    nearly_free: float = 0.05  # of that cost: such a stage sees every point before it is verified
    narrowing: float = 0.6  # of the box around a screened step, in which the next one stays
    repair_narrowing: float = 0.3  # the same, if it has violated an unrelaxable constraint
    hard_backoff: float = 1.0  # the least for an unrelaxable constraint
    least_scope: float = 0.03  # of the radius: a step that is not mended by then is a miss
    sparing: float = 0.55  # of the dearest simulator's cost: a cheaper one may rule its points out
    cheap_move: float = 0.6  # of a point's cost: the dearest move that holds a simulator's inputs
    move_power: float = 0.5  # it must gain that share of a free step's gain, to this power
    metric_rate: float = 0.2  # the share of the way to the wanted metric that one plan goes
    metric_gain: float = 4.0  # predicted gains that curvature may cost over the region
    rough: float = 2.5  # roughnesses within which a miss says nothing of the step's length
    rough_pace: float = 0.25  # what such a miss counts as
    drowned: float = 0.5  # the roughness, over the predicted gain, from which the region widens
    widening: float = 1.5
    least_unused: float = 0.5  # the most that a short miss shrinks the radius by, beside that
    of_drop: float = 1e-7  # of the run's gain: the least that the tolerance is a share of
    own_models: int = 68  # of one simulator's constraints, or n; the others share a kernel
    compared_points: int = 20  # the nearest, at which a formula competes with its result's model
    strictness: float = 1.5  # the factor on all weights, after a miss from an infeasible centre


@dataclass(frozen=True)
class KinkTuning:
    """The constants of the bundle method."""

    patience: float = 4.0  # see Generator
    budget_share: float = 0.05  # the most that one tangent may take
    attempts: int = 3  # in one descent
    difference: float = 1e-6  # the step of its finite differences
    aside: float = 30  # so many such steps from a trial point, they are taken
    noise: float = 0.01  # of the change over two steps: a larger second difference is noise
    jitter: float = 1e-5  # of the run's gain: one that is larger still is worth a warning
    limit_weight: float = 5.0  # the larger, the faster a centre nears an active limit
    first_reach: float = 0.01  # a step's length down a slope of 1
    planes: Count = lambda n: 4 * n + 8  # that are kept
    steps: Count = lambda n: 9 * (n + 1)  # in one attempt
    misses: Count = lambda n: 2 * n + 4  # in a row, which end it
    success: float = 0.05  # of the predicted gain
    # The factor on the reach above each ratio. Below the last, a tangent is not worth its cost.
    growth: tuple[tuple[float, float], ...] = ((0.7, 3.0), (0.3, 1.5), (-2.0, 1.0), (-20.0, 0.5))
    shrinkage: float = 0.25


SEARCH = SearchTuning()
KINKS = KinkTuning()
