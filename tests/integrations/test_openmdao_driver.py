"""The OpenMDAO driver, against the real package."""

import numpy as np
import pytest
from helpers import exported

om = pytest.importorskip("openmdao.api")
from mfray.integrations.openmdao import MfrayDriver  # noqa: E402


@pytest.fixture(autouse=True)
def outputs_in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("OPENMDAO_WORKDIR", str(tmp_path))


def model_of(*formulas, **metadata):
    problem = om.Problem(reports=False)
    problem.model.add_subsystem("formulas", om.ExecComp(formulas, **metadata), promotes=["*"])
    return problem


def optimised(problem, start=None, **options):
    problem.driver = MfrayDriver(**{"disp": False, "maxiter": 30} | options)
    problem.setup()
    for name, value in (start or {}).items():
        problem.set_val(name, value)
    return problem.run_driver()


def sellar():
    """Sellar, Batill and Renaud's two coupled disciplines."""
    problem = om.Problem(reports=False)
    model, z = problem.model, np.array([5.0, 2.0])
    cycle = model.add_subsystem("cycle", om.Group(), promotes=["*"])
    first = om.ExecComp("y1 = z[0]**2 + z[1] + x - 0.2 * y2", z=z)
    cycle.add_subsystem("first", first, promotes=["*"])
    cycle.add_subsystem("second", om.ExecComp("y2 = abs(y1)**0.5 + sum(z)", z=z), promotes=["*"])
    cycle.nonlinear_solver = om.NonlinearBlockGS(iprint=-1, maxiter=100)
    cost = om.ExecComp("f = x**2 + z[1] + y1 + exp(-y2)", z=z)
    model.add_subsystem("cost", cost, promotes=["*"])
    model.add_design_var("z", lower=np.array([-10.0, 0.0]), upper=10.0)
    model.add_design_var("x", lower=0.0, upper=10.0)
    model.add_objective("f")
    model.add_constraint("y1", lower=3.16)
    model.add_constraint("y2", upper=24.0)
    return problem


@pytest.mark.slow
def test_sellars_problem_is_solved_recorded_and_left_at_its_optimum(tmp_path):
    problem = sellar()
    problem.driver = MfrayDriver(disp=False)
    problem.driver.add_recorder(om.SqliteRecorder(tmp_path / "cases.sql"))
    problem.setup()
    result = problem.run_driver()
    problem.cleanup()

    assert (result.success, result.exit_status, result.deriv_evals) == (True, "SUCCESS", 0)
    assert problem.driver.mfray_result.status == "converged"
    assert problem["f"] == pytest.approx(3.18339, abs=1e-4)
    assert problem["z"] == pytest.approx([1.97764, 0], abs=1e-3)
    assert problem["y1"] >= 3.16
    cases = om.CaseReader(tmp_path / "cases.sql").get_cases("driver")
    assert len(cases) == result.model_evals == result.iter_count
    assert len(cases) == problem.driver.mfray_result.evaluations + 1
    assert len(problem.driver.mfray_result.history) == len(cases) - 1
    assert cases[0]["z"].tolist() == [5, 2] and cases[-1]["f"] == problem["f"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "scaling",
    [{}, {"ref": 1e3}, {"ref": 2.0, "ref0": 7.0}, {"scaler": -50.0, "adder": 3.0}],
    ids=str,
)
def test_scaling_leaves_bounds_and_limits_where_they_are(scaling):
    problem = model_of("f = x + y", "g = x * y")
    problem.model.add_design_var("x", lower=0.1, upper=0.4, **scaling)
    problem.model.add_design_var("y", lower=0.0, upper=5.0, **scaling)
    problem.model.add_objective("f", ref=20.0, ref0=3.0)
    problem.model.add_constraint("g", lower=0.4, **scaling)
    assert optimised(problem, {"x": 0.3, "y": 3}, maxiter=20).success
    assert [*problem["x"], *problem["y"]] == pytest.approx([0.4, 1], abs=1e-3)


@pytest.mark.parametrize("scaling", [{"scaler": -1.0}, {"ref": -3.0}, {"ref": 1.0, "ref0": 2.0}])
def test_a_negative_scale_maximises(scaling):
    problem = model_of("f = x * (3 - x)")
    problem.model.add_design_var("x", lower=0, upper=4)
    problem.model.add_objective("f", **scaling)
    optimised(problem, maxiter=10)
    assert problem["x"] == pytest.approx(1.5, abs=1e-3)
    assert problem.driver.mfray_result.objective == pytest.approx(2.25)


@pytest.mark.parametrize("keys", [{"ref": 1e-9}, {"ref": -1e-9, "lower": -1e-9, "upper": 1e30}])
def test_the_scale_gives_an_unbounded_variable_its_size(keys):
    problem = model_of("f = abs(x * 1e9 - 3)**1.5")
    problem.model.add_design_var("x", **keys)
    problem.model.add_objective("f")
    optimised(problem, {"x": 0}, maxiter=20)
    assert problem["x"] == pytest.approx(3e-9, rel=0.02)


def test_bounds_and_limits_are_in_their_own_units():
    metres = {"units": "m"}
    problem = model_of("f = -x - y", "g = 2 * y", x=metres, y=metres, g=metres, f=metres)
    problem.model.add_design_var("x", lower=10, upper=50, units="cm", ref=10)
    problem.model.add_design_var("y", lower=0, upper=2)
    problem.model.add_objective("f", units="km")
    problem.model.add_constraint("g", upper=1500, units="mm", ref=100)
    optimised(problem, {"x": 0.2, "y": 0.1}, maxiter=20)
    assert [*problem["x"], *problem["y"]] == pytest.approx([0.5, 0.75], abs=1e-4)


def test_indices_aliases_equalities_and_two_sided_limits():
    vector = np.full(5, 0.5)
    problem = model_of("f = sum((x - 2)**2)", "g = 2 * x", x=vector, g=vector)
    model = problem.model
    model.add_design_var("x", indices=[0, 2, 3, 4], lower=[-3, -3, -3, 1], upper=[3, 3, 3, 1])
    model.add_objective("f")
    model.add_constraint("g", indices=[0], equals=1.4, ref=10)
    limits = {"lower": np.array([-1, 4.6]), "upper": np.array([3, np.inf])}
    model.add_constraint("g", indices=[2, -2], alias="sides", **limits)
    assert optimised(problem, {"x": [0.5, 0.5, 0.5, 0.5, 1]}).success
    assert problem["x"] == pytest.approx([0.7, 0.5, 1.5, 2.3, 1], abs=1e-3)
    assert abs(problem["g"][0] - 1.4) <= 1.001e-5


def test_a_matrix_and_a_design_variable_that_is_also_a_response():
    problem = model_of("g = seed - sum((m - 0.25)**2)", m=np.zeros((2, 1)))
    problem.model.add_design_var("m", lower=-1, upper=np.array([[1], [0.1]]))
    problem.model.add_design_var("seed", lower=-1, upper=2)
    problem.model.add_objective("seed")
    problem.model.add_constraint("g", lower=0)
    optimised(problem)
    assert problem["m"].ravel() == pytest.approx([0.25, 0.1], abs=0.01)


def test_a_matrix_is_indexed_by_entry_and_never_by_a_row_taken_for_one():
    def indexed(limited, **free):
        matrix = np.zeros((2, 3))
        problem = model_of("f = sum((m - 2)**2)", "g = 2 * m", m=matrix, g=matrix)
        problem.model.add_design_var("m", lower=-9, upper=9, **free)
        problem.model.add_objective("f")
        problem.model.add_constraint("g", upper=1, indices=limited)
        optimised(problem, maxiter=15)
        return problem["m"].ravel()

    flat = {"indices": [1, 5], "flat_indices": True}
    assert indexed(om.slicer[:, 2], **flat) == pytest.approx([0, 2, 0, 0, 0, 0.5], abs=0.01)
    for limited, free in [
        ([1], flat),
        (None, {"indices": [1]}),
        (None, {"indices": om.slicer[:, 1]}),
    ]:
        with pytest.raises(ValueError, match="flat_indices=True"):
            indexed(limited, **free)


class Gears(om.ExplicitComponent):
    def setup(self):
        self.add_discrete_input("stages", 1)
        self.add_discrete_input("teeth", np.array([3, 3]))
        self.add_input("x", 0.0)
        self.add_output("f")

    def compute(self, inputs, outputs, discrete_inputs, discrete_outputs):
        stages, teeth = discrete_inputs["stages"], discrete_inputs["teeth"]
        assert type(stages) is int and teeth.dtype.kind == "i"
        outputs["f"] = (stages - 3.2) ** 2 + sum((teeth - [5, 8]) ** 2) + (inputs["x"] - 0.5) ** 2


def test_discrete_variables():
    problem = om.Problem(reports=False)
    problem.model.add_subsystem("gears", Gears(), promotes=["*"])
    for name in ("stages", "teeth", "x"):
        problem.model.add_design_var(name, lower=0, upper=9.5)
    problem.model.add_objective("f")
    optimised(problem, maxiter=40)
    assert (problem["stages"], problem["teeth"].tolist()) == (3, [5, 8])


class Fragile(om.ExplicitComponent):
    """Like a solver, it starts from its last output, and leaves NaN there when it diverges."""

    def initialize(self):
        self.options.declare("error", om.AnalysisError)

    def setup(self):
        self.add_input("x", 1.0)
        self.add_output("f")

    def compute(self, inputs, outputs):
        outputs["f"] = 0 * outputs["f"] + (inputs["x"] - 3) ** 2
        if inputs["x"] > 2:
            outputs["f"] = np.nan
            if self.options["error"]:
                raise self.options["error"]("diverged")


def fragile(lower=0, **options):
    problem = om.Problem(reports=False)
    problem.model.add_subsystem("solver", Fragile(**options), promotes=["*"])
    problem.model.add_design_var("x", lower=lower, upper=5)
    problem.model.add_objective("f")
    return problem


def test_an_analysis_error_fails_that_design_alone(tmp_path):
    problem = fragile()
    problem.driver = MfrayDriver(disp=False, maxiter=25)
    problem.driver.add_recorder(om.SqliteRecorder(tmp_path / "cases.sql"))
    problem.setup()
    assert problem.run_driver().success
    problem.cleanup()
    assert 1.98 < problem["x"] <= 2
    cases = om.CaseReader(tmp_path / "cases.sql").get_cases("driver")
    failed = [each for each in cases if not each.success]
    assert len(failed) == problem.driver.mfray_result.failed > 0
    assert all(each["x"] > 2 and "diverged" in each.msg for each in failed)


def test_nan_without_an_error_does_not_spoil_later_designs():
    problem = fragile(error=None)
    assert optimised(problem, maxiter=25).success
    assert 1.98 < problem["x"] <= 2


def test_any_other_exception_ends_the_run():
    with pytest.raises(ZeroDivisionError, match="diverged"):
        optimised(fragile(error=ZeroDivisionError))


def test_where_every_design_fails_the_model_is_left_at_its_start():
    problem = fragile(lower=3)
    result = optimised(problem, {"x": 4}, maxiter=5)
    assert (result.success, result.exit_status, problem["x"]) == (False, "FAIL", 4)


def test_an_infeasible_problem_fails_at_its_least_violation(capsys):
    problem = model_of("f = x", "g = 2 * x")
    problem.model.add_design_var("x", lower=0, upper=2)
    problem.model.add_objective("f")
    problem.model.add_constraint("g", lower=5)
    assert not optimised(problem, maxiter=8, disp=True).success
    assert problem["x"] == 2
    assert "feasible" in capsys.readouterr().out


def test_several_objectives_give_a_front():
    problem = model_of("f = x**2 + y", "h = (x - 1)**2 + y")
    for name in "xy":
        problem.model.add_design_var(name, lower=0, upper=2)
    for name in "fh":
        problem.model.add_objective(name)
    assert optimised(problem, maxiter=20).success
    front = problem.driver.mfray_result.front
    assert sum(each["x"]["y"] < 0.01 and each["x"]["x"] <= 1.01 for each in front) >= 5
    assert {name: problem[name].item() for name in "xy"} in [each["x"] for each in front]


def test_a_run_folder_has_unscaled_values_and_starts_the_next_run():
    def run(**options):
        problem = model_of("f = (x[0] - 3)**2 + (x[1] - 1)**2", x=np.array([9.0, 9.0]))
        problem.model.add_design_var("x", lower=0, upper=10, ref=10)
        problem.model.add_objective("f", ref=100)
        optimised(problem, **options)
        return problem["f"]

    best = run(maxiter=15, out="first")
    rows = exported("first")
    assert (len(rows), float(rows[0]["x.x[0]"]), float(rows[0]["y.f"])) == (15, 9, 100)
    assert run(maxiter=2, warm_start="first") <= best < 0.01


def test_a_model_without_an_objective_or_with_crossed_bounds_is_refused():
    problem = model_of("f = x")
    problem.model.add_design_var("x", lower=2, upper=1)
    with pytest.raises(RuntimeError, match="objective"):
        optimised(problem)
    problem.model.add_objective("f")
    with pytest.raises(ValueError, match="x: no value lies from 2 up to 1"):
        optimised(problem, invalid_desvar_behavior="ignore")
