"""The tuning constants of the chance method. Those of its processes are in `numerics.tuning`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ChanceTuning:
    """Lengths are shares of each variable's range."""

    # The run
    first_per_input: int = 4  # points of the first design
    least_first: int = 6  # however few the inputs, if a third of the budget holds them
    lost_plans: int = 3  # in a row; then the run fails
    most_calls: int = 32  # per plan
    plans_on_target: int = 4  # in a row and per input, before a target counts as reached
    margin: float = 1.3  # on a cost or time that is measured
    most_reserved: float = 0.6  # for verify, of a budget that was not known to hold it
    last_fit: float = 1.1  # the factor on the time used that allows for a last fit
    least_to_overrule: int = 30  # samples of verify that may replace the model's mean
    overruling_level: float = 1e-4  # of the t test that does so
    # A cheap fidelity
    cheap: float = 0.25  # the most that it may cost, as a share of the last
    cheap_distance: float = 0.3  # from the truth, among the variables
    true_share: float = 0.25  # of the first design, which runs at the last fidelity too
    # Training data and models
    least_values: int = 3  # per output
    least_penalty: float = 1e6  # a value this large is taken for a failure
    penalty_gap: float = 1e4  # if it is so many times the next smaller one
    tail: float = 2.0  # in spreads; beyond it an input's heavy tail is drawn in
    most_rows: int = 1200  # per process; then older ones far from the recommendation are left out
    refit: float = 1.08  # the growth of the data at which hyperparameters are fitted again
    restart: float = 1.5  # and at which random starts are added
    most_rows_to_restart: int = 400  # beyond which they are not
    failure_length: float = 0.4  # of a yes/no output's process, times the root of the inputs
    failure_nugget: float = 0.03  # of that process
    # Samples of the uncertain inputs. Pairs are for a plan and for the final recommendation.
    failures_seen: int = 25  # samples expected in the tail
    final_factor: int = 16  # times as many, for the final recommendation
    least_samples: int = 256  # whatever the reliability
    most_samples: tuple[int, int] = (4096, 16384)  # likewise
    mean_samples: int = 4096  # the most for the objective's mean
    trajectories: tuple[int, int] = (100, 1000)  # per design that is assessed
    plain_samples: int = 24  # that may be evaluated even if their outcome is not in doubt
    candidates: int = 32  # samples that are compared for the next evaluation, in each of
    refinements: int = 3  # so many passes, ever nearer to the best so far
    aim_errors: float = 1.5  # sampling errors that the aim lies above the required reliability
    # The search among designs
    scattered: int = 96  # random designs that it begins with
    recent: int = 16  # and evaluated ones
    leaders: int = 8  # and the best of the last plan
    rounds: tuple[int, int] = (2, 4)  # of random steps
    offspring: int = 16  # per round, and two more per variable
    parents: int = 3  # the best designs, which steps begin from
    partners: int = 30  # the best designs, which steps may lead toward
    decades: tuple[float, float] = (-3, -0.5)  # the range of log10 of a step's length
    mutation: float = 0.7  # the share of steps that need no partner
    redraw: float = 0.15  # the chance that a choice is drawn again
    few_variables: int = 3  # up to here, random steps find the best design on a limit
    cautions: tuple[float, ...] = (0, 0.7, 1.4, 2.2, 4, 8)  # spreads from the limit, tried in turn
    confidence: float = 0.9  # that the recommended design is reliable enough
    longlist: int = 40  # designs with the best approximate EFI
    shortlist: int = 3  # of those, which get trajectories
    apart: float = 0.01  # the least distance between them
    pool: int = 24  # designs kept for a plan's later rounds, with every fourth of the rest
    feasibility_share: float = 0.5  # of the rounds, while the incumbent is infeasible
    # Prior data
    prior_rows: tuple[int, int] = (8, 300)  # the least and the most that are judged together
    outlier: float = 3.0  # the least leave-one-out residual of a wrong row, in standard errors
    outlier_medians: float = 8.0  # and in median residuals
    most_outliers: int = 10  # per output, of the rows that are judged together
    near: float = 0.1  # a recommendation needs values of the run's own within this distance
    values_near: int = 2  # so many per output


CHANCE = ChanceTuning()
