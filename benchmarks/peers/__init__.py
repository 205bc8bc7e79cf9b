"""Other optimisers, on the same problems, starts, bounds and budgets as mfray."""
