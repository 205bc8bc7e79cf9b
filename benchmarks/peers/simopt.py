"""Peers for SimOpt's noisy problems. Each returns its design, or None."""

from benchmarks.harness.traces import Ledger
from benchmarks.peers.nomad import NOMAD
from benchmarks.problems.simopt import BUDGET, Model

BATCH = 10  # replications to a mean, for the peers that know of no noise


def with_astro_df(model: Model, seed: int):
    from simopt.experiment.run_solver import _run_mrep
    from simopt.solvers.astrodf import ASTRODF

    if model.problem.n_stochastic_constraints:
        return None
    bounded = {"upper_bounds": tuple(model.upper)}
    problem = type("Bounded", (type(model.problem),), bounded)(fixed_factors={"budget": BUDGET})
    solver = ASTRODF(fixed_factors={"use_gradients": False})
    return _run_mrep(solver, problem, seed)[0]["solution"].iloc[-1]


def with_nomad(model: Model, seed: int):
    test = model.test(lambda *x: model.mean(x, 1000 * seed, BATCH))
    return NOMAD(Ledger(test, BUDGET // BATCH, None), seed).x or None


def with_tpe(model: Model, seed: int):
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study, best = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed)), []
    study.enqueue_trial({f"x{at}": value for at, value in enumerate(model.start.tolist())})
    for _ in range(BUDGET // BATCH):
        trial, ends = study.ask(), enumerate(zip(model.lower, model.upper, strict=True))
        x = [trial.suggest_float(f"x{at}", *each) for at, each in ends]
        objective, *limits = model.mean(x, 1000 * seed, BATCH).tolist()
        for at, value in enumerate(limits):
            trial.set_constraint(f"g{at}", value)
        study.tell(trial, objective)
        best.append((max([0, *limits]), objective, x))
    return min(best)[2]


PEERS = {"ASTRO-DF": with_astro_df, "NOMAD": with_nomad, "TPE": with_tpe}
