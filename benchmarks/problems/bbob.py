"""COCO's 24 noiseless functions, in [-5, 5]^n from the centre. Every third instance is held out."""

import cocoex
import numpy as np

from benchmarks.problems.base import TestProblem

GROUPS = {
    "separable": range(1, 6),
    "moderate": range(6, 10),
    "ill-conditioned": range(10, 15),
    "multimodal": range(15, 20),
    "weakly-structured": range(20, 25),
}
HELD_OUT = [instance for instance in range(1, 16) if instance % 3 == 0]
TUNING = [instance for instance in range(1, 16) if instance % 3]
PRECISIONS = np.logspace(2, -8, 51)  # COCO's targets, above the optimum


def problem(function: int, variables: int, instance: int) -> TestProblem:
    given = cocoex.BareProblem("bbob", function, variables, instance)
    return TestProblem(
        f"f{function}",
        lambda *x: [float(given(np.array(x, dtype=float)))],
        lower=[-5.0] * variables,
        upper=[5.0] * variables,
        start=[0.0] * variables,
        optimum=given.best_value(),
        held_out=instance in HELD_OUT,
        noisy=False,
    )
