"""Quick runs in unrelated families of tuning problems, each reduced to a figure that is better low.

That is its cost to solve, or under noise the gap that it leaves.
"""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

import mfray
from benchmarks.harness.contest import UNSOLVED
from benchmarks.harness.runs import run_mfray, run_workers
from benchmarks.harness.store import Store
from benchmarks.harness.traces import Ledger
from benchmarks.problems import (
    basins,
    bbob,
    cliffs,
    collection,
    copies,
    fidelities,
    more_wild,
    published,
    rough,
)
from benchmarks.problems.base import TestProblem, target_of
from benchmarks.problems.basins.coarse import COSTS, coarse_of
from benchmarks.problems.calibrations import calibration
from benchmarks.problems.structured import chain_of
from mfray.backends.simulated import SimulatedBackend
from mfray.solver.loop import solve_in_memory

Method = str | dict
_PUBLISHED = {name: test for name, test in published.PROBLEMS.items() if not test.held_out}
_FIDELITIES = ("honest", "a-tenth", "biased", "useless", "deceptive", "locally-wrong")


def _ledger(test: TestProblem, target: float, rounds: int = 20) -> Ledger:
    return Ledger(test, rounds * (len(test.start) + 1), target)


def _cost(ledger: Ledger, seed: int, method: Method, *cheap: object) -> float:
    cost = run_mfray(ledger, seed, method, *cheap).cost_to(ledger.target)
    return min(cost, UNSOLVED * ledger.budget)


def _smooth(name: str, seed: int, method: Method) -> float:
    return _cost(_ledger(test := _PUBLISHED[name], target_of(test, 1e-4)), seed, method)


def _large(segments: str, seed: int, method: Method) -> float:
    test = published.cantilever(int(segments))
    return _cost(_ledger(test, target_of(test), 8), seed, method)


def _workers(name: str, seed: int, method: Method) -> float:
    """The time that 8 workers take."""
    ledger = _ledger(test := _PUBLISHED[name], target_of(test), 40)
    time = run_workers(ledger, seed, 8, method).time_to(ledger.target)
    return min(time, UNSOLVED * ledger.budget / 8)


def _valley(function: str, seed: int, method: Method) -> float:
    test = bbob.problem(int(function), 4, bbob.TUNING[seed % len(bbob.TUNING)])
    return _cost(_ledger(test, test.optimum + 0.01, 30), seed, method)


def _squares(name: str, seed: int, method: Method) -> float:
    return _cost(_ledger(test := more_wild.PROBLEMS[name], target_of(test, 1e-5)), seed, method)


def _scoreboard(name: str, seed: int, method: Method, rounds: int = 20) -> float:
    facts = Store("optima")[name]
    test = collection.posed(collection.ENTRIES[name], facts["x"])
    return _cost(_ledger(test, facts["target"], rounds), seed, method)


class _SmoothLedger(Ledger):
    """It goes by the smooth objective, where the rough constraints hold."""

    smooth: TestProblem

    def record(self, x: list[float], values: list[float]) -> bool:
        return super().record(x, [self.smooth.function(*x)[0], *values[1:]])


def _rough(name: str, seed: int, method: Method) -> float:
    smooth, test = rough.problems(name, seed)
    ledger = _SmoothLedger(test, 12 * (len(test.start) + 1), target_of(smooth, 0.02))
    ledger.smooth = smooth
    return _cost(ledger, seed, method)


def _fidelity(label: str, seed: int, method: Method) -> float:
    kind, name = label.split()
    test = replace(_PUBLISHED[name], noisy=False)
    cheap = fidelities.simulator_of(test, published.locate(name)[0], kind, seed)
    costs = {k: cost for k, cost in fidelities.COSTS.items() if kind != "a-tenth" or cost >= 0.1}
    return _cost(_ledger(test, target_of(test), 8), seed, method, cheap, costs)


def _posed(
    problem: mfray.Problem, target: float, budget: float, seed: int, method: Method
) -> float:
    limits = {"cost": budget, "target": target}
    study = mfray.Study(problem=problem, method=method, budget=limits, seed=seed)
    result, _ = solve_in_memory(study, SimulatedBackend(problem))
    return result.cost if result.status == "target" else UNSOLVED * budget


def _cliff(name: str, seed: int, method: Method) -> float:
    return _posed(*cliffs.problem(name), 60, seed, method)


def _calibration(name: str, seed: int, method: Method) -> float:
    return _cost(_ledger(test := calibration(name, seed), test.optimum + 1), seed, method)


def _fit_on_workers(name: str, seed: int, method: Method) -> float:
    """The time that n + 1 workers take."""
    ledger = _ledger(test := calibration(name, seed), test.optimum + 1, 40)
    time = run_workers(ledger, seed, len(test.start) + 1, method).time_to(ledger.target)
    return min(time, UNSOLVED * 40)


def _basins(name: str, seed: int, method: Method, *, has_coarse: bool = False) -> float:
    ledger, coarse = (
        _ledger(basins.problem(name), basins.level_of(name), 100),
        coarse_of(name, "honest", seed),
    )
    cheap = (lambda x, _: coarse(*x.values()), COSTS) if has_coarse else ()
    return _cost(ledger, seed, method, *cheap)


def _gap_left(function: str, seed: int, method: Method, least: float = 0.01) -> float:
    """What is left of the gap after 50(n + 1) calls."""
    test = bbob.problem(int(function), 4, bbob.TUNING[seed % len(bbob.TUNING)])
    ledger = _ledger(test, test.optimum + least, 50)
    return max(run_mfray(ledger, seed, method).final - test.optimum, least)


def _gap_at_kinks(name: str, seed: int, method: Method, *, is_penalty: bool) -> float:
    """The same, where the simulator gives only its worst constraint, or adds that as a penalty."""
    test = _PUBLISHED[name]
    gap = target_of(test, 1.0) - test.optimum

    def function(*x: float) -> list[float]:
        objective, *limits = test.function(*x)
        worst = max(limits / test.sizes[1:])
        return [objective + 10 * gap * max(worst, 0)] if is_penalty else [objective, worst]

    ledger = _ledger(replace(test, function=function), test.optimum + 1e-6 * gap, 60)
    return max((run_mfray(ledger, seed, method).final - test.optimum) / gap, 1e-6)


def _ripples(name: str, seed: int, method: Method) -> float:
    test = copies.rippled(name)
    return _cost(_ledger(test, test.optimum + copies.amplitude(name), 15), seed, method)


def _chain(name: str, seed: int, method: Method) -> float:
    test = replace(published.PROBLEMS[name], noisy=False)
    return _posed(chain_of(test), target_of(test), 10 * (len(test.start) + 1), seed, method)


def _grid(name: str, seed: int, method: Method) -> float:
    """Every variable has 2,000 steps, as under a format with few decimals."""
    test = replace(_PUBLISHED[name], noisy=False)
    variables = {
        key: mfray.Real(*each.bounds, step=np.ptp(each.bounds) / 2000)
        for key, each in test.variables.items()
    }
    problem = test.problem().replace(variables=variables)
    return _posed(problem, target_of(test, 0.01), 15 * (len(test.start) + 1), seed, method)


def _choice(name: str, seed: int, method: Method) -> float:
    """Every third variable is a choice among its best value and three others, in no order."""
    test, rng = replace(_PUBLISHED[name], noisy=False), np.random.default_rng(seed)
    variables, best, meanings = test.variables, published.locate(name)[0], {}
    for at, key in [*enumerate(variables)][::3]:
        others = best[at] + rng.uniform(0.1, 0.5, 3) * (
            rng.choice(variables[key].bounds, 3) - best[at]
        )
        meanings[key] = dict(zip("abcd", rng.permutation([best[at], *others]), strict=True))
        variables[key] = mfray.Choice([*"abcd"])

    def simulate(x: dict) -> list[float]:
        return test.function(*(meanings[k][v] if k in meanings else v for k, v in x.items()))

    problem = test.problem(simulate).replace(variables=variables)
    return _posed(problem, target_of(test), 20 * (len(test.start) + 1), seed, method)


def _gap_under_noise(test: TestProblem, seed: int, method: Method, least: float) -> float:
    """What is left of the true gap after 25(n + 1) runs, each output off by 1e-4 of its size."""
    rng, sizes = np.random.default_rng(seed), 1e-4 * np.abs(test.function(*test.start))

    def noisy(x: dict, fidelity: object = None) -> list[float]:
        return [*(test.function(*x.values()) + sizes * rng.normal(size=len(sizes)))]

    simulator = test.problem(noisy).simulators["model"].function
    tables = test.problem().as_table()
    tables["simulators"]["model"] |= {"function": simulator, "noisy": True}
    problem, budget = mfray.Problem(**tables), {"evaluations": 25 * (len(test.start) + 1)}
    study = mfray.Study(problem=problem, method=method, budget=budget, seed=seed)
    result, _ = solve_in_memory(study, SimulatedBackend(problem))
    return (
        max(test.function(*result.x.values())[0] - test.optimum, least) if result.success else 1e30
    )


def _noisy_design(name: str, seed: int, method: Method) -> float:
    test = _PUBLISHED[name]
    return _gap_under_noise(test, seed, method, target_of(test, 1e-4) - test.optimum)


def _noisy_fit(name: str, seed: int, method: Method) -> float:
    return _gap_under_noise(calibration(name, seed), seed, method, 1.0)


def _of_kinds(*kinds: str) -> list[str]:
    entries = collection.ENTRIES.items()
    return [name for name, entry in entries if entry.kind in kinds and not entry.held_out]


_SMALL = [name for name, test in _PUBLISHED.items() if len(test.start) <= 6]
_SQUARES = "helical_valley_bad_start bard_bad_start meyer watson_6_good_start osborne_one cube_6"
_MIDDLING = ["hs29", "hs43", "hs76", "hs83", "hs100", "hs113"]
_CORNERED = ["hs34", "hs43", "hs83", "hs100", "spring"]  # several limits hold their optima
_BASINS = [name for name in basins.MODELS if name not in basins.HELD_OUT]
_CALIBRATIONS = (
    "kinetics pharmacokinetics bioreactor epidemic plasticity runoff well_test transistor"
)
# By family: how a problem is run, and their names.
FAMILIES: dict[str, tuple[Callable[[str, int, Method], float], list[str]]] = {
    "smooth": (_smooth, [*_PUBLISHED]),
    "large": (_large, ["12", "20"]),
    "workers": (_workers, _SMALL[::2]),
    "valleys": (_valley, ["6", "8", "10", "14"]),
    "squares": (_squares, _SQUARES.split()),
    "rough": (_rough, [*rough.NAMES]),
    "kinks": (functools.partial(_scoreboard, rounds=50), _of_kinds("kinks")),
    "crashes": (_scoreboard, _of_kinds("crashes", "region", "yes-or-no")),
    "integers": (_scoreboard, _of_kinds("integer")),
    "fidelities": (
        _fidelity,
        [f"{kind} {name}" for kind, name in zip(2 * _FIDELITIES, _SMALL, strict=False)],
    ),
    "cliffs": (_cliff, [*cliffs.FUNCTIONS]),
    "calibrations": (_calibration, _CALIBRATIONS.split()),
    "ripples": (_ripples, [n for n in _of_kinds("plain", "honest") if n in copies.EXACT][:8]),
    "chains": (_chain, ["hs29", "hs64", "hs93", "hs100", "hs104"]),
    "noisy designs": (_noisy_design, _MIDDLING),
    "noisy fits": (_noisy_fit, _CALIBRATIONS.split()[:4]),
    "fits on workers": (_fit_on_workers, _CALIBRATIONS.split()),
    "basins": (_basins, _BASINS),
    "coarse basins": (functools.partial(_basins, has_coarse=True), _BASINS[::2]),
    "last digits": (functools.partial(_gap_left, least=1e-8), ["2", "6", "8", "12", "13", "14"]),
    "worst limits": (functools.partial(_gap_at_kinks, is_penalty=False), _CORNERED),
    "penalties": (functools.partial(_gap_at_kinks, is_penalty=True), _CORNERED),
    "rugged": (_gap_left, ["3", "7", "15", "16", "17", "20", "21", "24"]),
    "grids": (_grid, _MIDDLING),
    "choices": (_choice, _MIDDLING),
}
