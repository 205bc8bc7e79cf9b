"""The model-based search's tuning constants. Lengths are shares of each variable's range."""

from dataclasses import dataclass

from mfray.methods.mads.tuning import Count


@dataclass(frozen=True)
class SearchTuning:
    """Chosen on the tuning problems of docs/benchmarks.md."""

    # The radius
    first_radius: float = 0.15
    largest_radius: float = 0.6  # in a finite box
    least_radius: float = 1e-8
    good_ratio: float = 0.25  # of the gain to the predicted one
    growth: float = 2.0  # after a good step, as a multiple of its length
    short_shrinkage: float = 0.8  # the most that a good step shrinks it by
    shrinkage: float = 0.5  # after `1 + n / shrink_variables` misses
    shrink_variables: float = 6.0
    least_pace: float = 0.2  # what a step counts as that has cost next to nothing
    floor: float = 0.03  # the radius stays above this, until it is lowered
    floor_misses: float = 0.4  # per variable and in a row, which lower the floor
    exploring_miss: float = 0.3  # what an exploring step counts as among those
    stall: float = 1e-3  # below this radius, with more misses than gains, the models have stalled

    # Roughness and the metric
    rough_miss: float = 2.5  # roughnesses within which a miss says nothing of the step's length
    rough_pace: float = 0.25  # what such a miss counts as
    drowned: float = 0.5  # the roughness, over the predicted gain, from which the region widens
    edge: float = 0.7  # of the radius: the length from which the region has held a step back
    widening: float = 1.5
    metric_rate: float = 0.2  # the share of the way to the wanted metric that one plan goes
    metric_gain: float = 4.0  # predicted gains that curvature may cost over the region

    # Steps
    uncertainty_after_miss: float = 1.0  # in predicted gains: with more, the next step explores
    uncertainty_after_gain: float = 10.0  # the same after a good step
    backoff: float = 0.3  # from each limit, in standard errors
    hard_backoff: float = 1.0  # from an unrelaxable one
    gain_spent: float = 0.5  # the most of a step's gain that backing off may cost
    securing: float = 0.03  # of an infeasible centre's lead: a step that changes less secures it
    caution: float = 3.0  # the factor on such a step's margins
    penalty: float = 1.5  # the merit's weights, as a multiple of the multipliers
    least_penalty: float = 0.3  # added to those, with all slopes scaled to 1
    elastic: float = 300.0  # the price of a violation in a subproblem, on that scale
    least_risk: float = 0.01  # of spoiling a step, from which an output bears on it
    lengths: tuple[float, ...] = (1.0, 2.5, 0.4, 6.0)  # of steps side by side, over the best one's
    twin: float = 1e-4  # of a step's length: a point this near to one under way adds nothing
    design_left: float = 0.25  # the share of the design that may still run when steps begin

    # Ending
    tolerance: float = 1e-10  # a gain is negligible below this share of the objective
    digits: float = 1e-3  # below this share, it is in the last digits
    least_size: float = 1e-7  # of the run's gain: what an objective near zero counts as
    certainty: float = 10.0  # negligible gains: with less uncertainty and no gain, it has converged
    revival: float = 100.0  # negligible gains, which end a convergence
    fruitless_plans: int = 8  # in a row without a new point, after which the search rests
    patience: float = 2.0  # see Generator

    # Discrete variables
    choice_distance: float = 0.3  # between two choices
    fine_grid: float = 0.1  # of the radius: a grid with shorter steps counts as continuous
    discrete_reach: float = 3.0  # grid steps that continuous variables may follow a discrete move
    discrete_price: float = 0.02  # of a step's gain, for each discrete variable that it moves
    move_price: float = 0.25  # for the same, of what the continuous variables gain alone
    neighbours: int = 120  # discrete moves that are ranked in one round
    neighbour_rounds: int = 3
    most_tried: int = 6  # solutions with other discrete values, until one is new

    # Samples and training
    log_ratio: float = 30.0  # of positive bounds, from which a variable is taken in logarithms
    points_per_variable: float = 8.0  # that a model trains on, for each source
    least_points: int = 24  # added to those
    most_points: int = 600
    recent_points: int = 3000  # older ones are not searched
    own_models: int = 40  # of one simulator's constraints, or n. The others share a kernel.
    compared_points: int = 20  # the nearest, at which a formula competes with its result's model
    calls: int = 12  # of the likelihood, in one training of one output
    thorough_share: float = 1 / 3  # of a model's points are new when its training starts afresh
    idle_urgency: float = 0.25  # of training an output that does not bear on the steps
    training_seconds: float = 0.1  # for each point
    training_per_square: float = 1e-4  # further seconds, times n squared
    cheap_credit: float = 0.25  # of that time, for a point that is not verified
    quick_seconds: float = 0.05  # the time of a quick simulator
    unhurried: Count = lambda n: 10 * (n + 1)  # points, after which the models may hurry
    haste: float = 0.1  # the share of its time that training gets in a hurry
    hurried_pause: float = 0.3  # points of other generators per variable, between plans in a hurry
    steps_per_sampler: int = 8
    most_actors: int = 8  # of each kind, that work at once

    # Fidelities and chains. A price is a share of the cost of verifying a point.
    cheap: float = 0.35  # the highest price of a stage that screens
    nearly_free: float = 0.05  # the highest price of a stage that sees every point first
    least_settled: float = 0.1  # of a step's variance: what a fidelity must settle, or its price
    cheap_spending: float = 1.0  # the most spent on screening between two verifications
    screenings: Count = lambda n: n // 2 + 4  # the most between two verifications
    failures_borne: int = 3  # for each answer of a cheap stage, before it is given up
    misleading: float = 0.35  # of a cheap source's range: with more error, it is left out
    narrowing: float = 0.6  # of the box around a screened step, in which the next one stays
    repair_narrowing: float = 0.3  # the same, if it has violated an unrelaxable constraint
    least_scope: float = 0.03  # of the radius: the smallest such box, after which it is a miss
    spoilt: float = 0.3  # of a step's gain: a cheap violation that is worth more spoils it
    most_culprits: int = 6  # that are sought in one spoilt step
    restriction: float = 0.25  # the factor on a culprit's extent
    recovery: float = 1.4  # the factor on each extent after a verified step
    blame_shrinkage: float = 0.98  # of the radius, after a spoilt step
    jump: float = 10.0  # predicted gains: a cheap violation that is worth more may be a lie
    jumps_apart: int = 4  # such a step is verified whenever their count has grown by this factor
    sparing: float = 0.55  # of the dearest simulator's cost: a cheaper one may rule its points out
    cheap_move: float = 0.6  # the highest price of a move that holds a simulator's inputs
    move_power: float = 0.5  # such a move must gain its price to this power, of a free step's gain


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
