"""The default method, on the simulated clock."""
