"""egobox's Bayesian optimiser."""

import numpy as np

from benchmarks.harness.traces import Ledger
from benchmarks.peers.process import Peer


def _egor(ledger: Ledger, seed: int) -> None:
    """Its cookbook's recipes for active constraints, for many variables and for crashes."""
    import egobox as egx

    test, sizes, count = ledger.test, ledger.test.sizes, len(ledger.test.start)
    whole, lower = np.isin(range(count), test.integers), np.array(test.lower)
    spans = np.subtract(test.upper, lower)
    units = np.where(whole, 1, spans)
    variables = [
        egx.XSpec(egx.XType.INT if is_whole else egx.XType.FLOAT, [0, span])
        for is_whole, span in zip(whole, spans / units, strict=True)
    ]
    kinds = [egx.CstrSpec.leq] * (len(sizes) - 1 - test.equalities)
    kinds += [egx.CstrSpec.eq] * test.equalities
    limits = [kind(0, test.tolerance / size) for kind, size in zip(kinds, sizes[1:], strict=True)]
    design = egx.lhs(variables, max(count, 4), seed)  # with the start, as many as its default
    egor = egx.Egor(
        variables,
        x_doe=np.vstack([(test.start - lower) / units, design]),
        cstr_specs=limits or None,
        gp_config=egx.GpConfig(
            corr_spec=egx.CorrelationSpec.MATERN52, kpls_dim=5 if count > 15 else None
        ),
        infill_optimizer=egx.InfillOptimizer.SLSQP,
        cstr_infill=bool(limits),
        trego=egx.TregoConfig(beta=0.8),
        # With a trust region and no constraints, egobox 1.0 panics under VIABILITY.
        failsafe_strategy=getattr(egx.FailsafeStrategy, "VIABILITY" if limits else "IMPUTATION"),
    )
    egor.minimize(
        lambda points: np.array([ledger(*(lower + units * x)) for x in points]) / sizes,
        max_iters=ledger.budget,
        seed=seed,
    )


EGOBOX = Peer("egobox", _egor, one_seed=True)  # it is slow
