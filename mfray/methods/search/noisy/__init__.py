"""Noisy simulators: rounds of designs on common seeds, and an answer from fresh ones."""
