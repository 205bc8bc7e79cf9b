"""Variables whose bounds are the same place."""

import numpy as np
import pytest
from helpers import problem_of, simulate, write

import mfray
from mfray import Integer, Measurements, Real
from mfray.errors import InputError
from mfray.problem.space import Space

STARTS, BEST = (60, 300, 70, 280, 40, 310), np.array([350, 10, 340, 25, 355, 5])


def misaligned(x):
    return float((1 - np.cos(np.radians([*x.values()] - BEST[: len(x)]))).sum())


def angles(count=6, kind=Real, **keys):
    variables = {
        f"a{at}": kind(0, 360, start=STARTS[at], periodic=True, **keys) for at in range(count)
    }
    return problem_of(misaligned, variables=variables, noisy=False)


@pytest.mark.clock
@pytest.mark.parametrize("seed", [1, 2])
def test_the_search_passes_the_bounds_and_records_values_between_them(seed):
    result, history = simulate(angles(), {"evaluations": 140, "target": 1e-8}, seed=seed)
    assert [*result.x.values()] == pytest.approx(BEST, abs=0.01)
    assert all(0 <= value <= 360 for point in history.points for value in point.x.values())


@pytest.mark.clock
@pytest.mark.parametrize(
    ("keys", "method"), [({"step": 5}, "auto"), ({"kind": Integer}, "auto"), ({}, "mads")]
)
def test_so_do_grids_and_mads_within_one_descent(keys, method):
    options = {"name": method, "restart": False}
    result, _ = simulate(angles(2, **keys), {"evaluations": 120, "target": 1e-7}, method=options)
    assert [*result.x.values()] == pytest.approx(BEST[:2], abs=0.03)


def test_steps_take_the_short_way_and_a_grid_counts_its_seam_once():
    space = Space(angles(2, step=10), wraps=True)
    first, second = (space.encode({"a0": a, "a1": b}) for a, b in [(350, 360), (20, 170)])
    assert space.steps(first, second).tolist() == [3, 17]
    assert space.decode(first + np.array([3, -1])) == {"a0": 20, "a1": 350}
    assert space.size == 36**2


@pytest.mark.clock
def test_a_fitted_phase_at_the_seam_has_its_error_and_is_on_no_bound():
    times = np.linspace(0, 360, 40, endpoint=False)
    data = Measurements(np.sin(np.radians(times + 359.9)), at=times, sigma=0.1)
    model = mfray.Simulator(
        lambda x: {"v": [*np.sin(np.radians(times + x["phase"]))]}, outputs=["v"], noisy=False
    )
    problem = mfray.Problem(
        variables={"phase": Real(0, 360, start=50, periodic=True)},
        fit={"v": data},
        simulators={"m": model},
    )
    found = simulate(problem, {"evaluations": 25})[0].calibration
    phase = found["parameters"]["phase"]
    assert phase["error"] == pytest.approx(np.degrees(0.1 / 20**0.5), rel=0.02)
    assert (phase["value"], found["on_bounds"]) == (pytest.approx(359.9, abs=0.01), [])
    assert phase["high"] > 360


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"bounds": (0, np.inf), "start": 1}, "two finite bounds"),
        ({"bounds": (1, 9), "scale": "log"}, "linear scale"),
        ({"values": [1, 2]}, "two finite bounds"),
        ({"bounds": (0, 360), "step": 7}, "divides the period"),
        ({"fixed": 3}, "takes no periodic"),
    ],
)
def test_what_has_no_period_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        Real(periodic=True, **keys)


@pytest.mark.filterwarnings("ignore::mfray.errors.InputNote")
def test_a_nomad_file_names_them_by_index():
    lines = "DIMENSION 4\nBB_EXE bb.exe\nBB_OUTPUT_TYPE OBJ\nX0 ( 1 1 1 1 )\nMAX_BB_EVAL 9\n"
    lines += "LOWER_BOUND * 0\nPERIODIC_VARIABLE 0-1\nPERIODIC_VARIABLE 3\n"
    study = mfray.load_study(write("param.txt", f"{lines}UPPER_BOUND * 6"))
    assert [each.periodic for each in study.problem.variables.values()] == [True, True, False, True]
    with pytest.raises(InputError, match="variable 0 needs both"):
        mfray.load_study(write("param.txt", lines))
