"""The report and the explanation, where a declared name stands for several plain outputs."""

import base64
import re

import pytest
from helpers import cli_json, optimize
from test_report import LEVELS, Page, labels_in

import mfray

CASES = {"cold": {"load": 1.0}, "hot": {"load": 2.0}}


def beam(x, fidelity=2):
    """The second entry of the stress governs, in the hot case."""
    stress = x.get("load", 2.0) / x["t"] + 0.01 * (2 - fidelity)
    return {"mass": x["t"] * x.get("load", 2.0), "stress": [stress / 2, stress], "sag": stress}


@pytest.mark.slow
@pytest.mark.processes
@pytest.mark.parametrize(
    ("cases", "limited", "panels"),
    [
        ({}, "stress", ["mass", "stress[1]", "stress[0]"]),
        (CASES, "sag", ["mass@cold", "mass@hot", "sag@hot", "sag@cold"]),
        (CASES, "stress", ["mass@cold", "mass@hot", "stress[1]@hot", "stress[0]@cold"]),
        (CASES, "stress@hot", ["mass@cold", "mass@hot", "stress[1]@hot", "stress[0]@hot"]),
    ],
)
def test_two_fidelities_with_a_limit_on_a_vector_or_on_cases(cases, limited, panels):
    outputs = ["mass", "stress[2]", "sag"]
    problem = mfray.Problem(
        variables={"t": mfray.Real(1, 8, start=5, step=0.5)},
        minimize="mass",
        constraints={limited: {"max": 1}},
        simulators={"beam": mfray.Simulator(beam, outputs=outputs, cases=cases, **LEVELS)},
    )
    result = optimize(problem, {"cost": 15})
    page = Page(result)
    assert f"One constraint is active, within 1% of its limit: {limited}." in page.text
    first = re.search(r'alt="Cheap against true values" src=".*?base64,(.*?)"', page.source)[1]
    titles = [each for each in labels_in(base64.b64decode(first)) if each in problem.outputs]
    assert titles[: len(panels)] == panels  # the objective, then the active limit
    assert cli_json("explain", result.run)[0] == 0
