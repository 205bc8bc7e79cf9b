"""The Optuna sampler, against the real package."""

import math
import multiprocessing
import pickle

import pytest

optuna = pytest.importorskip("optuna")
from optuna.testing import pytest_samplers as contract  # noqa: E402

from mfray.integrations.optuna import MfraySampler  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:.*is experimental")
BEST = 2 * 0.2**0.5
BEYOND = 3, 1, 12  # a centre outside the bounds


def studied(objective, trials, jobs=1, sampler=None, **keys):
    study = optuna.create_study(sampler=MfraySampler(seed=1, **sampler or {}), **keys)
    study.optimize(objective, trials, n_jobs=jobs, catch=(ArithmeticError,))
    return study


def limited(trial):
    x, y = (trial.suggest_float(name, 0, 1) for name in "xy")
    trial.set_constraint("g", 0.2 - x * y)
    return x + y


@pytest.mark.slow
@pytest.mark.parametrize("jobs", [1, 3])
def test_with_a_constraint(jobs):
    study = studied(limited, 30, jobs)
    assert study.best_value == pytest.approx(BEST, abs=0.01)
    assert len({tuple(each.params.values()) for each in study.trials}) == 30


def test_with_a_constraints_function():
    study = studied(
        lambda trial: sum(trial.suggest_float(name, 0, 1) for name in "xy"),
        25,
        sampler={"constraints_func": lambda each: [0.2 - math.prod(each.params.values())]},
    )
    assert study.best_value == pytest.approx(BEST, abs=0.01)


@pytest.mark.slow
def test_with_log_scales_steps_and_conditional_parameters():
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


def test_with_failed_pruned_and_enqueued_trials_and_a_pickled_sampler():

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


def test_with_several_directions():
    def both(trial):
        x, y = (trial.suggest_float(name, 0, 1) for name in "xy")
        return x, x**0.5 - y

    front = studied(both, 20, directions=["minimize", "maximize"]).best_trials
    assert sum(each.params["y"] < 0.01 for each in front) >= 10


class TestOptunasOwnContract(
    contract.BasicSamplerTestCase,
    contract.RelativeSamplerTestCase,
    contract.MultiObjectiveSamplerTestCase,
):
    @pytest.fixture
    def sampler(self):
        return lambda: MfraySampler(seed=1)


def bowl(trial, centre=(3, 1, 7), upper=10):
    values = [trial.suggest_float(name, 0, upper) for name in "abc"]
    return sum((value - at) ** 2 for value, at in zip(values, centre, strict=True))


def distinct(trials):
    return len({tuple(sorted(each.params.items())) for each in trials})


def least(trials):
    return min(each.value for each in trials if each.value is not None)


@pytest.mark.slow
@pytest.mark.parametrize("earlier", [0, 10])
def test_free_parameters_are_searched_beside_enqueued_ones(earlier):
    study = studied(bowl, earlier)
    for _ in range(16):
        study.enqueue_trial({"a": 8.0})
    study.optimize(bowl, 16)
    held = study.trials[earlier:]
    assert {each.params["a"] for each in held} == {8.0} and distinct(held) == 16
    assert least(held) == pytest.approx(25, abs=1e-3)
    study.optimize(bowl, 16)
    assert study.best_value < 1e-3


def test_free_parameters_are_searched_though_each_trial_enqueues_another_value():
    study = studied(bowl, 0)
    for at in range(22):
        study.enqueue_trial({"a": 3 + at / 1000})
    study.optimize(bowl, 22)
    assert study.best_value < 0.01


def test_free_parameters_are_searched_under_a_partial_fixed_sampler():
    study = studied(lambda trial: bowl(trial) + trial.params["a"] * trial.params["b"] / -2, 8)
    study.sampler = optuna.samplers.PartialFixedSampler({"a": 8.0}, study.sampler)
    study.optimize(lambda trial: bowl(trial) + trial.params["a"] * trial.params["b"] / -2, 18)
    best = min(study.trials[8:], key=lambda each: each.value)
    assert best.params == pytest.approx({"a": 8, "b": 3, "c": 7}, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [[1] * 4, [None] * 4, [1, 2, 3, 4]], ids=str)
def test_four_samplers_on_one_storage_share_the_search(seeds):
    storage = optuna.storages.InMemoryStorage()
    keys = {"storage": storage, "study_name": "one", "load_if_exists": True}
    studies = [optuna.create_study(sampler=MfraySampler(seed=seed), **keys) for seed in seeds]
    for _ in range(12):
        trials = [each.ask() for each in studies]
        for study, trial, value in zip(studies, trials, [*map(bowl, trials)], strict=True):
            study.tell(trial, value)
    assert distinct(studies[0].trials) == 48 and studies[0].best_value < 0.01


def test_two_samplers_that_choose_at_the_same_moment_differ():
    first = studied(bowl, 6)
    second, third = (
        optuna.load_study(study_name=None, storage=first._storage, sampler=MfraySampler(seed=1))
        for _ in range(2)
    )
    write, trials = first._storage.set_trial_system_attr, [second.ask(), third.ask()]

    def after_the_other_has_chosen(*arguments):
        first._storage.set_trial_system_attr = write
        bowl(trials[1])
        write(*arguments)

    first._storage.set_trial_system_attr = after_the_other_has_chosen
    bowl(trials[0])
    assert distinct(first.trials) == 8


def in_a_file():
    return optuna.storages.JournalStorage(optuna.storages.journal.JournalFileBackend("trials"))


def work(together):
    study = optuna.load_study(study_name="one", storage=in_a_file(), sampler=MfraySampler(seed=1))
    for _ in range(12):
        together.wait(120)
        study.optimize(bowl, 1)


@pytest.mark.processes
def test_processes_that_ask_at_once_get_different_points():
    study = optuna.create_study(study_name="one", storage=in_a_file())
    context = multiprocessing.get_context("fork")
    together = context.Barrier(4)
    workers = [context.Process(target=work, args=[together]) for _ in range(4)]
    for each in workers:
        each.start()
    for each in workers:
        each.join()
    assert [each.exitcode for each in workers] == [0] * 4
    assert distinct(study.trials) == 48 and study.best_value < 0.1


def test_each_study_of_one_sampler_has_its_own_search():
    sampler, storage = MfraySampler(seed=1), optuna.storages.InMemoryStorage()
    for centre, where in [((3, 1, 7), storage), ((8, 9, 1), None), ((1, 5, 2), storage)]:
        study = optuna.create_study(study_name="same", storage=where, sampler=sampler)
        study.optimize(lambda trial, centre=centre: bowl(trial, centre), 22)
        assert study.best_value < 0.01
        optuna.delete_study(study_name="same", storage=study._storage)


@pytest.mark.slow
def test_a_study_goes_on_though_it_is_loaded_anew_for_each_trial_and_one_never_ends():
    optuna.create_study(study_name="one", storage="sqlite:///study.db")
    storage = optuna.storages.RDBStorage("sqlite:///study.db")
    for number in range(26):
        study = optuna.load_study(study_name="one", storage=storage, sampler=MfraySampler(seed=1))
        value = bowl(trial := study.ask())
        if number != 3:
            study.tell(trial, value)
    assert distinct(study.trials) == 26 and study.best_value < 0.01


def test_one_seed_gives_one_study():
    first, second = ([each.params for each in studied(bowl, 10).trials] for _ in range(2))
    assert first == second


@pytest.mark.slow
def test_ranges_that_depend_on_other_parameters():
    def nested(trial):
        x, n = trial.suggest_float("x", 0, 10), trial.suggest_int("n", 1, 8)
        y, m = trial.suggest_float("y", 0, x), trial.suggest_int("m", 0, n)
        return (x - 6) ** 2 + (y - 2) ** 2 + (n - 5) ** 2 + (m - 3) ** 2

    study = studied(nested, 40)
    assert study.best_params == pytest.approx({"x": 6, "y": 2, "n": 5, "m": 3}, abs=0.02)


@pytest.mark.slow
def test_parameters_that_a_count_or_a_real_number_brings():
    def layers(trial):
        sizes = [trial.suggest_float(f"u{at}", 0, 1) for at in range(trial.suggest_int("n", 1, 3))]
        return 0.3 * abs(len(sizes) - 2) + sum((each - 0.3) ** 2 for each in sizes)

    def beyond(trial):
        x = trial.suggest_float("x", 0, 1)
        return (x - 0.7) ** 2 + ((trial.suggest_float("y", 0, 1) - 0.2) ** 2 if x > 0.5 else 0.1)

    assert studied(layers, 30).best_params == pytest.approx({"n": 2, "u0": 0.3, "u1": 0.3}, 0.02)
    assert studied(beyond, 30).best_params == pytest.approx({"x": 0.7, "y": 0.2}, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("edited", "optimum"),
    [
        (lambda trial: bowl(trial, BEYOND, upper=5), 49),
        (lambda trial: bowl(trial, BEYOND, upper=20), 0),
        (lambda trial: bowl(trial, BEYOND) + (trial.suggest_float("d", 0, 1) - 0.5) ** 2 + 9, 13),
        (lambda trial: sum((trial.suggest_float(n, 0, 10) - 6) ** 2 for n in "ab") + 30, 30),
    ],
    ids=["narrower", "wider", "one more", "one fewer"],
)
def test_the_objective_is_edited_between_two_calls(edited, optimum):
    study = studied(lambda trial: bowl(trial, BEYOND), 14)
    study.optimize(edited, 28)
    assert least(study.trials[14:]) == pytest.approx(optimum, abs=0.01)


def test_a_constraint_that_a_trial_does_not_set_holds():
    def guarded(trial):
        if (x := trial.suggest_float("x", 0, 1)) < 0.4:
            trial.set_constraint("too small", 0.4 - x)
        return x

    assert studied(guarded, 20).best_value == pytest.approx(0.4, abs=0.01)


@pytest.mark.parametrize("pruner", ["MedianPruner", "HyperbandPruner"])
def test_with_a_pruner(pruner):
    def learning(trial):
        loss = bowl(trial)
        for epoch in range(9):
            trial.report(loss + 10 / (epoch + 1), epoch)
            if trial.should_prune():
                raise optuna.TrialPruned
        return loss

    study = studied(learning, 35, pruner=getattr(optuna.pruners, pruner)(), study_name="one")
    assert "PRUNED" in {each.state.name for each in study.trials}
    assert distinct(study.trials) == 35 and study.best_value < 0.05


def test_a_failed_trial_that_is_run_again_counts_with_its_value():
    study = studied(bowl, 2)
    for objective in (lambda trial: bowl(trial) / 0, bowl):
        study.enqueue_trial({"a": 3.1, "b": 1.1, "c": 7.1})
        study.optimize(objective, 1, catch=(ArithmeticError,))
        study.optimize(bowl, 1)
    assert sum(abs(study.trials[-1].params[n] - study.best_params[n]) < 2 for n in "abc") == 3


def test_a_small_grid_is_tried_in_full_before_any_point_repeats():
    def small(trial):
        return trial.suggest_int("n", 1, 3) + len(trial.suggest_categorical("k", ["a", "bb"]))

    study = studied(small, 8)
    assert distinct(study.trials[:6]) == 6 and study.trials[-1].value is not None
