import numpy as np
import pytest
from decay import TIMES, TRUE, curve, decay, measured, problem
from scipy import integrate, optimize, stats

import mfray
from mfray import Measurements
from mfray.numerics import robust
from mfray.problem.formulas import Dual, Formulas

VALUES = measured(0.1)
RESIDUALS = curve(TRUE) - VALUES


def misfit(fitted, **outputs):
    owner = fitted.simulator_of.get("misfit")
    return fitted.derived_values(owner, fitted.layout.flat(outputs))["misfit"]


@pytest.mark.parametrize("loss", ["squares", "soft_l1", "huber", "cauchy", "arctan"])
def test_with_sigma_the_misfit_is_twice_scipys_cost(loss):
    fitted = problem(Measurements(VALUES, sigma=0.05, loss=loss))
    name = "linear" if loss == "squares" else loss
    cost = optimize.least_squares(lambda _: RESIDUALS / 0.05, [0], loss=name).cost
    assert misfit(fitted, v=curve(TRUE)) == pytest.approx(2 * cost)


def test_weights_come_as_a_list_or_a_share_and_scales_turn_the_units():
    sigmas, simulated = np.linspace(0.1, 1, 30), curve(TRUE)
    listed = problem(Measurements(1e3 * VALUES, sigma=1e3 * sigmas, scale=1e-3, loss="absolute"))
    assert misfit(listed, v=simulated) == pytest.approx(np.abs(RESIDUALS / sigmas).sum())
    relative = problem(Measurements(VALUES, relative=0.05))
    expected = ((RESIDUALS / 0.05 / VALUES) ** 2).sum()
    assert misfit(relative, v=simulated) == pytest.approx(expected)
    assert misfit(problem(Measurements(VALUES)), v=simulated) == pytest.approx(
        RESIDUALS @ RESIDUALS
    )


def test_with_unknown_sigmas_the_misfit_follows_the_likelihood_at_their_best_values():
    fitted = problem({"v": Measurements(VALUES), "w": Measurements(1e3 * VALUES[:9])}, outputs="vw")
    found, expected = [], []
    for v, w in [(1, 1), (3, 1), (1, 5)]:
        first, second = v * RESIDUALS, 1e3 * w * RESIDUALS[:9]
        found.append(misfit(fitted, v=VALUES + first, w=1e3 * VALUES[:9] + second))
        likelihoods = (stats.norm.logpdf(r, *stats.norm.fit(r, floc=0)) for r in (first, second))
        expected.append(-2 * sum(each.sum() for each in likelihoods))
    assert np.diff(found) == pytest.approx(np.diff(expected), rel=1e-4)


def test_outputs_with_too_few_measurements_share_a_sigma_in_proportion_to_their_size():
    sizes = {"p": 1.0, "q": 100.0, "r": 1e4, "s": -5.0}
    fitted = problem({name: Measurements(size) for name, size in sizes.items()}, outputs="pqrs")
    assert fitted.outputs == (*"pqrs", "misfit")
    assert misfit(fitted, **{n: 1.1 * size for n, size in sizes.items()}) == pytest.approx(0.04)


def test_the_soft_norm_is_the_least_over_its_scale_which_is_a_normal_deviation():
    normal = integrate.quad(lambda z: stats.norm.pdf(z) / np.hypot(1, z), -9, 9)[0]
    least = optimize.minimize_scalar(
        lambda s: np.hypot(s, RESIDUALS).sum() - normal * 30 * s, bounds=(0, 1), method="bounded"
    )
    assert robust.soft_norm(RESIDUALS)[0] == pytest.approx(least.fun, rel=1e-7)
    assert robust.soft_scale(np.random.default_rng(0).normal(0, 3, 10**5)) == pytest.approx(3, 0.01)


@pytest.mark.parametrize("loss", ["squares", "soft_l1", "absolute"])
def test_the_formula_for_the_models_has_the_misfits_value_and_slopes(loss):
    fit = {"v": Measurements(VALUES, loss=loss), "w": Measurements(3.0, sigma=0.1, loss="cauchy")}
    fitted, y = problem(fit, outputs="vw"), np.append(curve(TRUE), 3.2)
    formulas = Formulas(fitted.layout.derived, ["misfit"])
    order = [fitted.outputs.index(name) for name in formulas.leaves]
    value, slopes = formulas.at(Dual(y[order], np.eye(31)[order]))

    def plain(at):
        return misfit(fitted, v=at[:30], w=at[30])

    assert value[0] == pytest.approx(plain(y))
    assert slopes[0] == pytest.approx(optimize.approx_fprime(y, plain, 1e-8), rel=1e-3, abs=1e-3)


def test_a_gap_is_no_measurement_also_where_the_output_declares_an_entry_for_it():
    values = np.ma.masked_array(VALUES, np.arange(30) == 4)
    others = np.delete(RESIDUALS, 4)
    sized, declared = (problem(Measurements(values), outputs=[name]) for name in ("v", "v[30]"))
    assert misfit(sized, v=np.delete(curve(TRUE), 4)) == pytest.approx(others @ others)
    assert misfit(declared, v=curve(TRUE)) == pytest.approx(others @ others)


def test_cases_have_as_many_entries_as_measurements_and_so_has_what_is_derived_from_them():
    cases = {name: {"heat": at} for at, name in enumerate(["cold", "hot", "idle"])}
    fit = {
        "v@cold": Measurements([1, 2], at=[0, 1]),
        "v@hot": Measurements([3, 4, 5], at=[0, 1, 2]),
    }
    derived = {"peak": "max(v)", "twice": "2 * v"}
    fitted = problem(
        fit, simulator={"cases": cases}, derived=derived, constraints={"v": {"max": 9}}
    )
    assert fitted.simulators["model@idle"].outputs == ()
    assert len(fitted.constraints) == 5
    cold = fitted.derived_values("model@cold", {"v[0]@cold": 7, "v[1]@cold": 6})
    assert cold == {"peak@cold": 7, "twice[0]@cold": 14, "twice[1]@cold": 12}
    assert misfit(fitted, **{"v@cold": [2, 2], "v@hot": [3, 4, 7]}) == 5


def test_a_derived_vector_can_be_fitted():
    fitted = problem(
        {"mv": Measurements(1e3 * VALUES)}, outputs=["v[30]"], derived={"mv": "1e3 * v"}
    )
    assert misfit(fitted, v=curve(TRUE)) == pytest.approx(1e6 * RESIDUALS @ RESIDUALS)


@pytest.mark.parametrize(
    ("fit", "more", "message"),
    [
        ({"v": {"values": [1, 2]}}, {}, "fit: found 2 measurements for 3 parameters"),
        ({"vv": {"values": VALUES}}, {}, 'fit.vv: no simulator has this output. Did you mean "v"'),
        ({"v": {"values": VALUES, "at": TIMES[1:]}}, {}, "fit.v.at: found 29 entries, but .* 30"),
        ({"v": {"values": [1, 2, 3], "sigma": [1, 0, 1]}}, {}, "fit.v.sigma: row 2 has 0"),
        ({"v": {"values": [1, 2, 3], "sigma": 0}}, {}, "fit.v.sigma: found 0"),
        (
            {"v": {"values": [1, 2, 0], "relative": 0.1}},
            {},
            "fit.v.relative: row 3 has the value 0",
        ),
        ({"v": {"values": [1, 2, 3], "at": [0, None, 2]}}, {}, "fit.v.at: row 2 has a measurement"),
        ({"v": {"values": VALUES, "loss": "cauchy"}}, {}, "fit.v.sigma: missing"),
        ({"v": {"values": VALUES}}, {"outputs": ["v[12]"]}, "fit.v: found 30 .*, but v has 12"),
        ({"v": {"values": VALUES}}, {"outputs": "vw", "minimize": "w"}, "would play no part"),
        ({"v": {"values": VALUES}}, {"outputs": ["v", "misfit"]}, "Choose another name"),
        (
            {"v": {"values": VALUES}},
            {"simulator": {"cases": {"hot": {"heat": 1}}}},
            r'Give each its own measurements, as in \[fit."v@hot"\]',
        ),
        (
            {"v": {"values": VALUES, "sigma": 1}, "w": {"values": 2.0}},
            {"outputs": "vw"},
            "fit.w.sigma: missing, and .* too few",
        ),
    ],
)
def test_a_fit_that_cannot_work_is_refused_with_its_key_and_row(fit, more, message):
    with pytest.raises(ValueError, match=message):
        problem(fit, **more)


def test_a_study_with_a_fit_comes_back_from_its_tables(tmp_path):
    fitted = problem(Measurements([1, None, 3, 4], at=[0, 1, 2, 3], sigma=0.5), decay)
    study = mfray.Study(problem=fitted, budget={"evaluations": 9})
    again = mfray.Study.from_table(study.as_table(), tmp_path).problem
    assert again.fit["v"].series == fitted.fit["v"].series
    assert again.objectives == ("misfit",)
