"""How well measurements fix the parameters at a fit, whichever method has found it."""
