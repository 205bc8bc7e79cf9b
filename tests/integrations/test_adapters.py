"""The adapters, against the real packages."""

import math
import pickle

import pytest

pytestmark = pytest.mark.slow
BEST = 2 * 0.2**0.5


def studied(objective, trials, jobs=1, sampler=None, **keys):
    optuna = pytest.importorskip("optuna")
    from mfray.integrations.optuna import MfraySampler

    study = optuna.create_study(sampler=MfraySampler(seed=1, **sampler or {}), **keys)
    study.optimize(objective, trials, n_jobs=jobs, catch=(ArithmeticError,))
    return study


def limited(trial):
    x, y = (trial.suggest_float(name, 0, 1) for name in "xy")
    trial.set_constraint("g", 0.2 - x * y)
    return x + y


@pytest.mark.parametrize("jobs", [1, 3])
def test_optuna_with_a_constraint(jobs):
    study = studied(limited, 30, jobs)
    assert study.best_value == pytest.approx(BEST, abs=0.01)
    assert len({tuple(each.params.values()) for each in study.trials}) == 30


def test_optuna_with_a_constraints_function():
    study = studied(
        lambda trial: sum(trial.suggest_float(name, 0, 1) for name in "xy"),
        25,
        sampler={"constraints_func": lambda each: [0.2 - math.prod(each.params.values())]},
    )
    assert study.best_value == pytest.approx(BEST, abs=0.01)


def test_optuna_with_log_scales_steps_and_conditional_parameters():
    def score(trial):
        rate = trial.suggest_float("rate", 1e-6, 1, log=True)
        loss = (math.log10(rate) + 4) ** 2 + abs(trial.suggest_int("width", 8, 64, step=8) - 24) / 8
        if trial.suggest_categorical("kind", [None, "sgd"]):
            return -loss - (trial.suggest_float("momentum", 0, 1) - 0.7) ** 2
        return -loss - 0.5 - trial.suggest_float("fixed", 1, 1)

    best = studied(score, 60, direction="maximize").best_params
    assert best == {
        "rate": pytest.approx(1e-4, rel=0.2),
        "width": 24,
        "kind": "sgd",
        "momentum": pytest.approx(0.7, abs=0.1),
    }


def test_optuna_with_failed_pruned_and_enqueued_trials_and_a_pickled_sampler():
    optuna = pytest.importorskip("optuna")

    def fragile(trial):
        x, y = (trial.suggest_float(name, 0, 1) for name in "xy")
        if x < 0.2:
            raise optuna.TrialPruned
        return (x - 0.3) ** 2 + (y - 0.7) ** 2 + 0 / (y < 0.8)

    study = studied(fragile, 3)
    study.sampler = pickle.loads(pickle.dumps(study.sampler))
    study.enqueue_trial({"x": 0.1, "y": 0.5})
    study.enqueue_trial({"x": 0.5, "y": 0.9})
    study.optimize(fragile, 25, catch=(ArithmeticError,))
    assert {each.state.name for each in study.trials} == {"COMPLETE", "PRUNED", "FAIL"}
    assert study.best_value < 1e-4


def test_optuna_with_several_directions():
    def both(trial):
        x, y = (trial.suggest_float(name, 0, 1) for name in "xy")
        return x, x**0.5 - y

    front = studied(both, 20, directions=["minimize", "maximize"]).best_trials
    assert sum(each.params["y"] < 0.01 for each in front) >= 10


def test_gest_with_its_own_points_constants_and_discrete_variables():
    vocs = pytest.importorskip("gest_api.vocs").VOCS(
        variables={"x": [0.0, 1.0], "y": [0.0, 1.0], "n": {1, 2, 4}},
        objectives={"f": "MAXIMIZE"},
        constraints={"g": ["GREATER_THAN", 0.2]},
        constants={"c": 3.0},
    )
    from mfray.integrations.gest import MfrayGenerator

    def told(p):
        return p | {"f": p["c"] - p["x"] - p["y"] - abs(p["n"] - 2), "g": p["x"] * p["y"]}

    generator, seen = MfrayGenerator(vocs, seed=1), []
    generator.ingest([told({"x": 0.9, "y": 0.9, "n": 4, "c": 3.0})])
    for _ in range(15):
        seen += (results := [*map(told, generator.suggest(3))])
        generator.ingest(results[::-1])
    generator.finalize()
    assert max(each["f"] for each in seen if each["g"] >= 0.2) == pytest.approx(3 - BEST, abs=0.01)
    with pytest.raises(ValueError, match="_id 99"):
        generator.ingest([seen[0] | {"_id": 99}])


def test_a_tune_searcher_is_saved_and_restored():
    tune = pytest.importorskip("ray.tune")
    from mfray.integrations.tune import MfraySearch

    space = {
        "net": {"rate": tune.loguniform(1e-6, 1)},
        "n": tune.qrandint(2, 10, 2),
        "k": tune.choice([[1], [2]]),
    }
    losses = []
    for number in range(30):
        searcher = MfraySearch(space, "loss", "min", seed=1) if number % 20 == 0 else searcher  # noqa: F821
        if number == 20:
            searcher.restore("saved")
        c = searcher.suggest(str(number))
        losses.append((math.log10(c["net"]["rate"]) + 4) ** 2 + abs(c["n"] - 4) + c["k"][0])
        searcher.on_trial_complete(str(number), {"loss": losses[-1]})
        searcher.save("saved")
    assert min(losses[20:]) < 1.05


@pytest.mark.ray
def test_tune_runs_it_with_a_constraint(shared_ray, tmp_path):
    tune = pytest.importorskip("ray.tune")
    from mfray.integrations.tune import MfraySearch

    searcher = MfraySearch(constraints={"g": {"min": 0.2}}, seed=1)
    settings = {"metric": "f", "mode": "min", "num_samples": 16, "reuse_actors": True}
    grid = tune.Tuner(
        lambda c: {"f": c["x"] + c["y"], "g": c["x"] * c["y"] * c["one"]},
        param_space={"x": tune.uniform(0, 1), "y": tune.uniform(0, 1), "one": 1},
        tune_config=tune.TuneConfig(search_alg=searcher, max_concurrent_trials=1, **settings),
        run_config=tune.RunConfig(storage_path=str(tmp_path), verbose=0),
    ).fit()
    best = min(each.metrics["f"] for each in grid if each.metrics["g"] >= 0.2)
    assert best == pytest.approx(BEST, abs=0.01)
