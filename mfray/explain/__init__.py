"""What a run's evaluations say about the problem."""
