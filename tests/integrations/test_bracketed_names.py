"""The names that another tool chooses never declare a vector."""

from mfray.integrations.adapter import problem_of


def test_metrics_with_brackets_are_single_outputs():
    limits = {"y.g[0]": {"max": 0}, "y.g[1]": {"max": 0}}
    problem = problem_of({"x": {"bounds": [0, 1]}}, {"y.top[5]": True}, limits)
    assert problem.outputs == ("y.top[5]", "y.g[0]", "y.g[1]")
