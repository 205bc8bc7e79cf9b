"""The constants of the search under noise. Lengths are shares of each variable's range."""

from dataclasses import dataclass


@dataclass(frozen=True)
class NoiseTuning:
    """What docs/benchmarks.md tuned, on the tuning problems of benchmarks/search/noise.py."""

    confirming: tuple[float, float] = (0.06, 0.22)  # of the budget: without and with noisy limits
    confirming_front: float = 0.3
    confirming_of_rest: float = 0.4  # the most of what a resume adds to the budget
    least_confirming: int = 5  # runs of each design
    spare_runs: int = 2  # beside those, for retries, once an evaluation has crashed
    most_confirming: int = 2000
    measured_margin: float = 1.25  # on a cost or time that is not declared
    least_seeds: int = 2  # in a round
    least_rounds: int = 10  # that the search's budget must hold
    last_rounds: int = 3  # that what is left must hold, when the seeds double
    slight: float = 0.02  # of the first ring's differences: noise that the exact search may ignore
    first_radius: float = 0.2
    largest_radius: float = 0.5  # in a finite box
    least_radius: float = 1e-6
    growth: float = 1.7  # after a clear gain at its edge
    widening: float = 1.15  # of the radius, if the gain and the ring's differences are unclear
    shrinkage: float = 0.65  # of the radius, after a short step in a ring whose designs differ
    short_step: float = 0.7  # of the radius
    clear: float = 3.0  # standard errors, by which a ring's designs must differ
    restart_share: float = 0.3  # of the budget: the most that all restarts spend
    restart_seeds: int = 8  # that the best descent uses, before a restart begins far from it
    significant: float = 2.0  # standard errors of a gain, below which the seeds double
    reach: float = 1.5  # radii that a step may go
    power: float = 1.3  # standard errors of the confirmation, that a design keeps beyond its need
    caution: float = 1.0  # and of the model
    fence: float = 1.0  # spreads of the usual means, beyond which one is drawn in
    crashes_expected: float = 0.2  # in a confirmation: the search keeps to so small a risk
    crash_evidence: float = 1.0  # the log Bayes factor from which crashes depend on the design
    most_rows: int = 240  # means that a model trains on
    calls: int = 15  # of the likelihood, for one output
    candidates: int = 120
    cheap_share: float = 0.3  # of the budget, within which cheap fidelities may stand in
    remembered: int = 4  # rounds, that give the noise at the centre
    finalists: int = 4
    trials: int = 2  # of a step, before the centre moves
    per_trial: int = 5  # designs in a ring, for each of those


NOISE = NoiseTuning()
