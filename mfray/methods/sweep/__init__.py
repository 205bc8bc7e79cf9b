"""A design that is evaluated as it is."""
