"""Predictions of a run's outputs at designs that it has not evaluated."""
