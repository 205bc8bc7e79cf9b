"""The gest-api generator, against the real packages."""

import copy
import math

import numpy as np
import pytest

kinds = pytest.importorskip("gest_api.vocs")
from mfray.integrations.gest import MfrayGenerator  # noqa: E402

BEST = 2 * 0.2**0.5


def test_with_its_own_points_constants_and_discrete_variables():
    vocs = kinds.VOCS(
        variables={"x": [0.0, 1.0], "y": [0.0, 1.0], "n": {1, 2, 4}},
        objectives={"f": "MAXIMIZE"},
        constraints={"g": ["GREATER_THAN", 0.2]},
        constants={"c": 3.0},
    )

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


def generator_of(variables=None, **keys):
    variables = variables or {name: [0, 10] for name in "ab"}
    vocs = kinds.VOCS(variables=variables, **{"objectives": {"f": "MINIMIZE"}} | keys)
    return MfrayGenerator(vocs, seed=1)


def bowl(point):
    return {"f": (point["a"] - 3.137) ** 2 + 2 * (point["b"] - 1.234) ** 2}


def rows_of(generator, count, simulate=bowl, batch=1):
    rows = []
    for _ in range(count // batch):
        rows += (new := [each | simulate(each) for each in generator.suggest(batch)])
        generator.ingest(new)
    return rows


def distinct(rows):
    return len({(each["a"], each["b"]) for each in rows})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "least_distinct"),
    [
        (lambda value: round(value, 6), 24),
        (lambda value: round(value, 1), 24),
        (np.float32, 24),
        (round, 22),
        (lambda value: min(max(value, 2), 6), 18),
        (lambda value: round(2 * value) / 2, 12),
    ],
    ids=["6 decimals", "1 decimal", "single", "whole", "clipped", "halves"],
)
def test_it_learns_from_the_point_that_ran(change, least_distinct):
    def simulate(point):
        ran = {name: change(point[name]) for name in "ab"}
        return ran | bowl(ran)

    rows = rows_of(generator_of(), 24, simulate)
    assert distinct(rows) >= least_distinct
    assert min(each["f"] for each in rows) < simulate({"a": 3.137, "b": 1.234})["f"] + 1e-3


def test_a_tool_that_always_runs_the_same_point_is_offered_others():
    generator, wanted = generator_of(), []
    for _ in range(12):
        wanted += generator.suggest()
        generator.ingest([wanted[-1] | {"a": 5, "b": 5, "f": 1}])
    assert distinct(wanted) >= 6


@pytest.mark.parametrize("dtype", ["int", int, np.int32, "u1"])
def test_an_integer_dtype(dtype):
    whole = kinds.ContinuousVariable(domain=[0.5, 9.5], dtype=dtype)
    rows = rows_of(generator_of({"a": whole, "b": whole}), 16, batch=4)
    assert distinct(rows) == 16
    assert all(type(each[name]) is int and 1 <= each[name] <= 9 for each in rows for name in "ab")


@pytest.mark.parametrize(
    "dtype", [(float, (2, 1)), (2, 1), ("float32", (2, 1)), "(2, 1)f8"], ids=str
)
def test_arrays_as_variables_and_constraints(dtype):
    generator = generator_of(
        {"x": kinds.ContinuousVariable(domain=[0.1, 0.7], dtype=dtype)},
        constraints={"g": kinds.GreaterThanConstraint(value=0, dtype=(float, (2,)))},
    )
    rows = rows_of(generator, 14, lambda p: {"f": p["x"].sum(), "g": p["x"][:, 0] - [0, 0.3]})
    best = min((each for each in rows if min(each["g"]) >= 0), key=lambda each: each["f"])
    assert best["x"] == pytest.approx(np.array([[0.1], [0.3]]), abs=1e-3)


def test_discrete_values_of_any_kind_until_none_is_left():
    values = {None, (1, 2), "steel"}
    generator = generator_of({"a": values, "b": {True, False}, "c": {7}})
    rows = rows_of(generator, 4, lambda point: {"f": len(str(point["a"]))})
    with pytest.raises(ValueError, match="3 points are wanted, and 2 are left"):
        generator.suggest(3)
    rows += generator.suggest(2)
    assert {(r["a"], r["b"], r["c"]) for r in rows} == {(a, b, 7) for a in values for b in (0, 1)}


def test_saved_rows_start_a_new_generator():
    frame_of = pytest.importorskip("pandas").DataFrame
    own = [point | bowl(point) for point in ({"a": 9.0, "b": 9.0}, {"a": 1.0, "b": 5.0})]
    saved = frame_of([*own, *rows_of(generator_of(), 12)])  # ids become floats, with NaN
    generator = copy.deepcopy(generator_of())  # as Xopt does
    generator.add_data(saved)
    rows = rows_of(generator, 5)
    assert [each["_id"] for each in rows] == [12, 13, 14, 15, 16]
    assert distinct([*rows, *saved.to_dict("records")]) == 19
    assert min(each["f"] for each in rows) < min(saved["f"].min(), 0.01)
    generator.add_data(saved)
    assert distinct([*rows, *generator.generate(2)]) == 7


def test_failures_are_kept_away_from():
    rows = rows_of(generator_of(), 30, lambda p: bowl(p) if p["a"] < 5 else {"f": math.nan})
    assert np.nanmin([each["f"] for each in rows]) < 1e-3


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ({"a": 1, "f": 1}, r"results\[1\].b: missing"),
        ({"a": 1, "b": "wide", "f": 1}, "expected a number"),
        ({"a": 1, "b": 1, "f": [1, 2]}, "found 2 values"),
        ({"a": 1, "b": 1, "f": 1, "_id": 5}, "_id 5"),
    ],
)
def test_a_refused_ingest_records_nothing(row, cause):
    generator, untouched = generator_of(), generator_of()
    (point,), _ = generator.suggest(), untouched.suggest()
    with pytest.raises(ValueError, match=cause):
        generator.ingest([point | bowl(point), row])
    assert generator.suggest(3) == untouched.suggest(3)


def test_one_result_outside_a_list_is_refused():
    with pytest.raises(ValueError, match="expected a list with a dict for each result"):
        generator_of().ingest({"a": 1, "b": 2, "f": 3})


def test_a_misspelt_output_is_named():
    generator = generator_of(constraints={"stress": ["LESS_THAN", 1]})
    with pytest.warns(UserWarning, match="a result has no stress"):
        rows_of(generator, 1, lambda point: bowl(point) | {"Stress": 0})


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"objectives": {"f": "EXPLORE"}}, "MINIMIZE or MAXIMIZE"),
        ({"objectives": {}}, "at least one"),
        ({"variables": {"a": [0, 1], "b": "CONTEXTUAL"}}, "variables.b: .* contextual"),
        (
            {"variables": {"a": kinds.ContinuousVariable(domain=[0.2, 0.8], dtype=int)}},
            "no integer",
        ),
    ],
)
def test_what_the_search_cannot_serve_is_refused(keys, cause):
    with pytest.raises(ValueError, match=cause):
        generator_of(**keys)


def simulate_for_libensemble(point):
    return {"f": (point["n"] - 4) ** 2 + np.sum((point["x"] - [0.2, 0.6]) ** 2)}


@pytest.mark.processes
def test_libensemble_runs_it_with_integers_and_arrays():
    specs = pytest.importorskip("libensemble.specs")
    from libensemble import Ensemble
    from libensemble.alloc_funcs.start_only_persistent import only_persistent_gens

    generator = generator_of(
        {
            "n": kinds.ContinuousVariable(domain=[0, 9], dtype="int"),
            "x": kinds.ContinuousVariable(domain=[0, 1], dtype=(float, (2,))),
        }
    )
    quiet = {"disable_log_files": True, "disable_resource_manager": True}
    ensemble = Ensemble(
        sim_specs=specs.SimSpecs(simulator=simulate_for_libensemble, vocs=generator.vocs),
        gen_specs=specs.GenSpecs(generator=generator, vocs=generator.vocs, batch_size=2),
        alloc_specs=specs.AllocSpecs(alloc_f=only_persistent_gens),
        libE_specs=specs.LibeSpecs(comms="local", nworkers=2, gen_on_manager=True, **quiet),
        exit_criteria=specs.ExitCriteria(sim_max=30),
    )
    history = ensemble.run()[0]
    rows = history[history["sim_ended"]]
    assert len({(each["n"], *each["x"]) for each in rows}) == len(rows) >= 30
    assert rows["f"].min() < 1e-3
