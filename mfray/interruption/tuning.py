"""The tuning constants of the policies and of a warm start's validation."""

from collections.abc import Callable
from dataclasses import dataclass

Count = Callable[[int], int]  # from the number of variables


@dataclass(frozen=True)
class AdaptiveTuning:
    """The constants of the adaptive policy, its router and its predictor."""

    promising_risk: float = 0.1  # the share of the risk at which a promising point is stopped
    certain_errors: float = 2  # standard errors beyond which a violation counts as certain
    failure_prior: float = 0.3  # pseudo-counts of sound and of failed points, after a cheap failure
    screening_share: float = 0.3  # of the cost of the verification that it prepares
    screening_rounds: int = 50  # that a limit on evaluations must leave room for
    audit_candidates: int = 100  # the latest interrupted points, from which audits choose
    routine_audit_share: float = 0.5  # of the audits' share; the rest is for convergence
    audits_at_convergence: int = 2  # at most
    least_pairs: int = 4  # a cheap level runs until it has this many, and then only if it pays
    nearly_free: float = 0.1  # of the cost of verifying a point
    spacing: float = 0.45  # of the next dearer level in use; closer levels are passed over
    learning_share: float = 0.02  # of the cost so far: the most for a call that only gathers a pair
    memory: float = 0.98  # per verified point, so that a level that was dropped gets another chance
    pairs_kept: int = 500  # per cheap stage
    window: Count = lambda n: min(2 * n + 12, 60)  # the nearest pairs, which train a correction
    known_share: float = 0.5  # of those, that an output must exceed to be corrected
    values_to_be_exact: int = 3  # different ones: a plateau or a saturated value proves nothing
    going_on: float = 0.25  # of a followed run's time, that must come after a report of its answer
    widening: float = 2  # the factor on an output's errors after a wrong interruption


@dataclass(frozen=True)
class PilotTuning:
    """The constants of the Latin hypercube study."""

    min_samples: int = 5  # that pass the a-priori constraints; with fewer, no fidelity is trusted
    max_samples: int = 200  # unless the study asks for more
    blind_samples: int = 20  # in the first design, where their share of the budget is unknown
    budget_share: float = 0.15  # what it may spend
    share_for_minimum: float = 0.5  # what it may spend to reach `min_samples`
    max_designs: int = 8  # each twice the size of the one before
    prior_share: float = 0.5  # of the default size: so many samples in a warm start spare the study


@dataclass(frozen=True)
class PriorTuning:
    """The constants of a warm start's validation."""

    # Agreement forgives a spreadsheet's rounding, another seed and a slightly finer mesh.
    of_the_spread: float = 0.05  # two values agree within this much of the output's spread,
    of_the_size: float = 1e-3  # plus this much of their size
    quantiles: tuple[float, float] = (0.05, 0.95)  # over the rows: the ends of that spread
    least_checks: int = 3  # before the rows are given up, whatever the budget
    most_checks: int = 12  # likewise, in a large budget
    budget_share: float = 0.25  # what the checks may spend
    most_at_once: int = 4  # checks in parallel
    incomplete_misses: int = 2  # incomplete rows that may be tried in vain
    same_error: float = 0.1  # of the largest: errors that differ by less are one offset


ADAPTIVE = AdaptiveTuning()
PILOT = PilotTuning()
PRIOR = PriorTuning()
