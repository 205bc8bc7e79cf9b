"""The tuning constants of each algorithm that has a part in `numerics`."""

from dataclasses import dataclass

Prior = tuple[float, float, float]  # the variances of the Hessian, the cubic remainder and noise


@dataclass(frozen=True)
class TrustRegionTuning:
    """The trust-region method. Lengths are shares of each variable's range."""

    # The radius
    poor_ratio: float = 0.25  # up to this it halves (table 2)
    good_ratios: tuple[float, float] = (0.75, 1.25)  # between these it may double (table 2)
    least_radius: float = 1e-9  # below this the iterations stop
    least_fitted_radius: float = 1e-6  # likewise, for a global fit without gradients
    most_radii: int = 3  # tried side by side
    radius_ratio: float = 0.4  # of each of those to the step before it
    reopened: float = 10  # after a stop, it goes on from at least the first radius over this
    # Steps
    expected_growth: float = 4  # of a step's length over the last one's
    most_repairs: int = 2  # steps back into the limits, from one point
    overshoot: float = 0.1  # of a violation: how far inside its limit a repair aims
    inside: float = 1e-8  # of a scale: steps aim this far within a limit, against rounding
    accuracy: float = 1e-11  # of a subproblem
    costly_accuracy: float = 1e-4  # of one whose every value is an evaluation
    alpha: float = 0.9  # the share of its possible rise that the homotopy's tau takes
    # Merits
    first_offset: float = 21  # the plain penalty is exp((iteration + offset) / 10)
    largest_exponent: float = 25.0  # of that
    first_penalty: float = 5.0  # of the augmented Lagrangian
    first_enough: float = 0.1  # a violation below this moves its multipliers, else its penalty
    slant: float = 1e-5  # of the filter's envelope
    drift_decades: float = 2  # of an active constraint's gradient; then scales are set again
    # Surrogates and their designs
    poor_steps: int = 2  # in a row; then the next fidelity takes over
    fair_ratios: tuple[float, float] = (0.25, 4)  # of a fidelity's steps that are not poor
    gammas: tuple[float, float] = (-1.0, 2.0)  # the range of the combined correction's weight
    mapping_damping: float = 0.01  # of a space mapping's shift, against slopes of length 1
    powers: tuple[float, float] = (1e-3, 5.0)  # the range of the size of TANA's exponents
    least_shift: float = 0.1  # of TANA's variables that are not positive
    candidates: int = 30  # per point of a design
    design_rounds: int = 3  # attempts to complete one
    apart: float = 0.05  # of the radius: points nearer to each other count as one
    least_prior_radius: float = 0.02  # in smaller regions, prior data's rounding would show
    # Finite differences
    widest_step: float = 0.01  # that noise may lead to
    rounding_steps: float = 100.0  # of a number format, that a difference spans if it can
    widening: tuple[float, float] = (10, 1000)  # the range of the factor on a noisy step
    hessian_steps: float = 100  # the Hessian's step over the gradient's
    widest_hessian_step: float = 0.02  # a bound on that step
    oblique_tries: int = 300  # random directions per round, or lines
    oblique_rounds: int = 3  # of looking for a way out of a corner
    least_oblique: float = 0.02  # what a direction must add to the span of the others
    probes: int = 5  # points on the line that measures noise
    failed_lines: int = 12  # before it gives up
    # The convergence test
    hard: float = 1e-5  # the projected gradient over the objective's own, at hard convergence
    soft: float = 1e-2  # and at soft convergence
    soft_steps: int = 2  # in a row that gain next to nothing
    least_repair: float = 1e-4  # a smaller relative change of the violation is no gain
    on_a_limit: float = 1e-8  # the distance at which a limit is active, for hard convergence
    near_a_limit: float = 1e-4  # and for everything else
    noise_allowed: float = 3e-3  # the share of a gradient that noise may make up
    noise_floor: float = 1e-2  # of the first gradient: stands in for one that vanishes
    bowl_step: float = 1e-3  # at which the slope nearby is probed
    elsewhere: float = 1e-3  # a better point this far from the centre is tested too
    farthest: float = 1e6  # from the first box; beyond it the objective counts as unbounded


@dataclass(frozen=True)
class MeshTuning:
    """The mesh of MADS."""

    fineness: float = 2.0**-24  # of the usual mesh, so that projecting crosses no active limit
    anisotropy: float = 0.1  # a variable's frame grows if the step used this share of it
    most_lag: int = 6  # a frame may fall this many halvings behind the largest
    most_growth: int = 40  # doublings; only unbounded variables get that far


@dataclass(frozen=True)
class QuadraticTuning:
    """Local quadratic models, their probit boundaries and their subproblem."""

    flat: float = 1e2  # the prior variance of the value
    priors: tuple[Prior, ...] = (  # relative to the gradient; each output takes the likeliest
        (1e-6, 1e-12, 1e-14),
        (1e-3, 1e-11, 1e-14),
        (1e-3, 1e-5, 1e-14),
        (1.0, 1e-8, 1e-14),
        (0.3, 3e-3, 1e-14),
        (1e-2, 1e-2, 1e-6),
        (1.0, 3.0, 1e-4),
        (0.1, 0.1, 3e-2),
    )
    most_points: int = 120  # per fit, or three per variable
    largest_distance: float = 1e3  # of a point that is used, in radii of the nearest ones
    typical: float = 0.7  # the quantile of the slopes that counts as typical
    outlier: float = 1e3  # times that slope: larger changes are capped
    censored_prior: Prior = (0.02, 0.02, 0.1)  # for a constraint that is flat where it holds
    censored_sweeps: int = 20  # of its expectation-maximisation
    # For a yes/no constraint. The last allows for failures at random.
    probit_priors: tuple[Prior, ...] = ((1e-3, 1e-7, 1e-6), (0.05, 1e-4, 1e-4), (0.02, 0.02, 0.3))
    probit_distance: float = 30  # its `largest_distance`
    sweeps: int = 12  # of its expectation propagation
    damping: float = 0.7  # the share of each update that is taken
    margins: tuple[float, ...] = (1.0, 0.3, 0.1)  # standard errors inside a limit, tried in turn
    gain_kept: float = 0.4  # the share of the gain that a margin must leave
    widest_margin: float = 0.45  # of the gap between two limits


@dataclass(frozen=True)
class DiscrepancyTuning:
    """The prediction of true values from a cheaper fidelity's."""

    least_pairs: int = 3  # to calibrate it
    length: float = 3  # the kernels' length scale over the largest distance
    unexplained: float = 0.2  # the most of the true variation that a useful low value leaves


@dataclass(frozen=True)
class EnsembleTuning:
    """Ensembles of surrogates. `surrogates.DEFAULTS` lists the models."""

    alpha: float = 10.0  # the uncertainty's scale, times the output's variance of 1
    p_c: float = 0.5  # the least probability of feasibility in SP2
    best: tuple[int, int] = (3, 4)  # N_best, for the smooth and the nonsmooth uncertainty
    smooth_slopes: tuple[float, float] = (3.0, 0.1)  # of the sigmoids in P and PI
    nonsmooth_slopes: tuple[float, float] = (1.0, 0.5)  # likewise
    simplex_size: float = 0.001  # of the simplex gradients, in standard deviations
    spanning_size: float = 0.005  # of the positive spanning set, likewise
    least_ridge: float = 1e-9  # keeps duplicate points and too few of them solvable
    trend: float = 30.0  # the prior variance of a radial model's linear part
    folds: int = 5  # of the cross-validation of a user's regressor
    fence: float = 10.0  # times the upper quartile of the deviations: farther values are clipped


@dataclass(frozen=True)
class GaussianProcessTuning:
    """The processes over design variables and uncertain inputs, and their trajectories."""

    lengths: tuple[float, float] = (0.02, 300.0)  # the range of the length scales
    scales: tuple[float, float] = (1e-2, 1e2)  # of an output's amplitude over the first's
    nuggets: tuple[float, float] = (1e-10, 1.0)  # of the nugget
    least_angle: float = 0.02  # keeps correlations between outputs off 1 and -1
    length_spread: float = 2.0  # of a weak log-normal prior, which a handful of points needs
    warm_calls: int = 15  # of the likelihood, from the last parameters
    cold_calls: int = 50  # and from any other start
    sure: float = 1e-4  # p(1 - p) below this needs no trajectory
    joint_size: int = 96  # samples that trajectories are drawn at


TRUST = TrustRegionTuning()
MESH = MeshTuning()
QUADRATIC = QuadraticTuning()
DISCREPANCY = DiscrepancyTuning()
ENSEMBLE = EnsembleTuning()
GP = GaussianProcessTuning()
