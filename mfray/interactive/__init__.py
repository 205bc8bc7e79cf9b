"""Results as Python callers and notebooks get them."""
