"""Real simulators."""
