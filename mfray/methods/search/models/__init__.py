"""Models of what the simulators return, and of the quantities that are made of that."""
