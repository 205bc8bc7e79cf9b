"""The Ray Tune searcher, against the real package."""

import json
import math
import pickle
from pathlib import Path

import pytest

tune = pytest.importorskip("ray.tune")
from mfray.integrations.tune import MfraySearch  # noqa: E402

BEST = 2 * 0.2**0.5


def test_a_tune_searcher_is_saved_and_restored():
    space = {
        "net": {"rate": tune.loguniform(1e-6, 1)},
        "n": tune.qrandint(2, 10, 2),
        "k": tune.choice([[1], [2]]),
    }
    losses, searcher = [], MfraySearch(space, "loss", "min", seed=1)
    for number in range(14):
        if number == 8:  # before the optimum is found, after which the search looks elsewhere
            (searcher := MfraySearch(space, "loss", "min", seed=1)).restore("saved")
        c = searcher.suggest(str(number))
        losses.append((math.log10(c["net"]["rate"]) + 4) ** 2 + abs(c["n"] - 4) + c["k"][0])
        searcher.on_trial_complete(str(number), {"loss": losses[-1]})
        searcher.save("saved")
    assert min(losses[8:]) < 1.05 < min(losses[:8])


@pytest.mark.slow
@pytest.mark.ray
def test_tune_runs_it_with_a_constraint(shared_ray, tmp_path):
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


SQUARE = {"x": tune.uniform(0, 1), "y": tune.uniform(0, 1)}


def bowl(config):
    return {"f": (config["x"] - 0.3) ** 2 + (config["y"] - 0.6) ** 2}


def searcher_of(space=SQUARE, metric="f", mode="min", **keys):
    return MfraySearch(space, metric, mode, **{"seed": 1} | keys)


def configs_of(searcher, ids, train=bowl):
    configs = []
    for id in map(str, ids):
        configs.append(searcher.suggest(id))
        searcher.on_trial_complete(id, train(configs[-1]))
    return configs


def best_of(space, train, count):
    configs = configs_of(searcher_of(space), range(count), lambda config: {"f": train(config)})
    return min(configs, key=train)


@pytest.mark.parametrize("way", ["file", "pickle"])
def test_a_restored_searcher_suggests_what_the_first_would_have(way):
    first = searcher_of(seed=None)
    configs_of(first, range(8))
    running = first.suggest("running")
    first.save("saved")
    second = pickle.loads(pickle.dumps(first))
    if way == "file":
        (second := MfraySearch()).restore("saved")
        second.set_search_properties("f", "min", SQUARE)
    for each in (first, second):
        each.on_trial_complete("running", bowl(running))
    assert configs_of(second, range(8, 14)) == configs_of(first, range(8, 14))


def test_a_state_with_only_results_and_running_trials_goes_on():
    results = [[{"x.x": 0.31, "x.y": 0.6}, {"y.f": 1e-4}], [{"x.x": 1, "x.y": 1}, None]]
    Path("saved").write_text(json.dumps({"results": results, "asked": {"a": {"x.x": 0, "x.y": 0}}}))
    (searcher := searcher_of()).restore("saved")
    searcher.on_trial_complete("a", {"f": 0.45})
    assert bowl(configs_of(searcher, [0])[0])["f"] < 0.1


def test_domains_in_lists_tuples_and_under_keys_with_slashes():
    space = {
        "sizes": [tune.randint(1, 9), 64, {"rate": tune.uniform(0, 1)}],
        "pair": (tune.randint(1, 2), tune.choice(["only"]), tune.qrandint(3, 7, 5)),
        "a/b": tune.uniform(0, 1),
        "a": {"b": tune.uniform(0, 1)},
        "twice": tune.sample_from(lambda config: 2 * config["sizes"][0]),
    }

    def train(c):
        reals = c["sizes"][2]["rate"] - 0.5, c["a/b"] - 0.2, c["a"]["b"] - 0.9
        return (c["sizes"][0] - 3) ** 2 / 50 + sum(each**2 for each in reals)

    def near(value):
        return pytest.approx(value, abs=0.02)

    assert best_of(space, train, 32) == {
        "sizes": [3, 64, {"rate": near(0.5)}],
        "pair": (1, "only", 5),
        "a/b": near(0.2),
        "a": {"b": near(0.9)},
        "twice": 6,
    }


def test_domains_within_choices():
    adam = {"name": "adam", "beta": tune.choice([0, tune.uniform(0, 1)])}
    space = {"method": tune.choice([{"name": "sgd", "momentum": tune.uniform(0, 1)}, adam])}

    def train(config):
        method = config["method"]
        return method["momentum"] + 0.2 if method["name"] == "sgd" else (method["beta"] - 0.4) ** 2

    wanted = {"name": "adam", "beta": pytest.approx(0.4, abs=0.02)}
    assert best_of(space, train, 25) == {"method": wanted}


def test_only_the_domains_of_a_param_space_are_suggested_and_then_it_is_finished():
    searcher = MfraySearch({"own": 1})
    searcher.set_search_properties(None, "max", {"n": tune.randint(1, 3), "data": {"rows": 5}})
    configs = configs_of(searcher, range(2), lambda config: {"_metric": config["n"]})
    assert sorted(configs, key=str) == [{"own": 1, "n": 1}, {"own": 1, "n": 2}]
    assert searcher.suggest("more") == searcher.FINISHED


def test_a_domain_of_the_searcher_takes_the_place_of_a_constant_of_the_experiment():
    searcher = MfraySearch({"net": {"rate": tune.uniform(2, 3), "depth": 1}}, "f", "min")
    searcher.set_search_properties(None, None, {"net": {"rate": 0.1, "depth": 5}})
    assert searcher.suggest("0") == {"net": {"rate": pytest.approx(2.5, abs=0.5)}}


def test_an_observed_metric_is_not_optimised():
    def train(config):
        return {"val": bowl(config), "time": config["x"]}

    observing = searcher_of(metric=["time", "val/f"], mode=["obs", "min"])
    assert configs_of(observing, range(10), train) == configs_of(searcher_of(), range(10))


@pytest.mark.parametrize("id", ["first", "one of Tune's own"], ids=["resumed", "restarted"])
def test_the_result_of_a_failed_trial_that_runs_again_counts(id):
    hidden = [("__ref_ph", "a"), ("__ref_ph", "b")]  # how Tune passes on objects
    space = SQUARE | {"net": {"kind": tune.choice(hidden), "sizes": [tune.randint(1, 9)]}}
    searcher = searcher_of(space)
    config = searcher.suggest("first")
    searcher.on_trial_complete("first", error=True)
    configs_of(searcher, range(3))
    seen = config | {"net": config["net"] | {"kind": object()}}
    searcher.on_trial_complete(id, {"f": -5, "config": seen})
    following = searcher.suggest("next")
    assert following != config and following["net"]["kind"] == config["net"]["kind"]
    assert math.dist(*([each["x"], each["y"]] for each in (config, following))) < 0.25


def test_a_trial_that_is_stopped_while_paused_counts_with_its_last_report():
    searcher, configs = searcher_of(), []
    for id in map(str, range(8)):
        configs.append(searcher.suggest(id))
        searcher.on_trial_result(id, bowl(configs[-1]))
        searcher.on_trial_complete(id)
    assert configs == configs_of(searcher_of(), range(8))


def test_first_points_and_earlier_results():
    whole = {"x": 0.9, "y": 0.9}
    searcher = searcher_of(points_to_evaluate=[whole, whole, *[{"x": 0.5}] * 8])
    configs = configs_of(searcher, range(10))
    assert configs[:2] == [whole, whole] and {each["x"] for each in configs[2:]} == {0.5}
    assert min(abs(each["y"] - 0.6) for each in configs[2:]) < 0.01
    later = searcher_of()
    later.add_evaluated_point({"x": 0.3, "y": 0.61}, 1e-4)
    assert bowl(later.suggest("0"))["f"] < 0.1


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"space": {"a": [{"b": tune.grid_search([1, 2])}]}}, r"a\[0\].b: .* no grid_search"),
        ({"space": {"a": tune.randn()}}, "a: .* needs bounds"),
        ({"space": {"a": tune.randint(1, 1)}}, "a: no value"),
        ({"space": {"a": 1}}, "needs a space"),
        ({"metric": None}, "needs a metric"),
        ({"metric": ["f"], "mode": ["obs"]}, 'not only "obs"'),
        ({"points_to_evaluate": [{"z": 1}]}, "does not fit"),
    ],
)
def test_what_the_search_cannot_serve_is_refused(keys, cause):
    with pytest.raises(ValueError, match=cause):
        searcher_of(**keys).suggest("0")


@pytest.mark.slow
@pytest.mark.ray
@pytest.mark.parametrize("how", ["resume_errored", "restart_errored"])
def test_tune_restores_an_experiment_with_an_errored_trial(shared_ray, tmp_path, how):
    def flaky(config):
        try:
            (tmp_path / "has failed").touch(exist_ok=False)
        except FileExistsError:
            return {"f": config["sign"]["of"] * config["a/b"][0]}
        raise OSError("no licence")

    space = {"a/b": [tune.uniform(0, 1)], "sign": tune.choice([{"of": 1}, {"of": 2}])}
    settings = {"metric": "f", "mode": "min", "num_samples": 1}
    first = tune.Tuner(
        flaky,
        param_space=space,
        tune_config=tune.TuneConfig(search_alg=MfraySearch(seed=1), **settings),
        run_config=tune.RunConfig("one", str(tmp_path), verbose=0),
    ).fit()
    assert first.num_errors == 1
    grid = tune.Tuner.restore(first.experiment_path, flaky, param_space=space, **{how: True}).fit()
    assert (grid.num_errors, len(grid)) == (0, 1)
    (searcher := MfraySearch()).restore_from_dir(first.experiment_path)
    (failed, nothing), (again, outputs) = searcher.get_state()["results"]
    assert (again, nothing) == (failed, None) and outputs["y.f"] >= 0
