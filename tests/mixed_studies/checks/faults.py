"""How a check fails."""

import math

ROUNDING = 1e-9  # also covers the scatter that is too small to matter


class Fault(AssertionError):
    """`kind` is the same for all faults of one check, so that they can be grouped."""

    def __init__(self, kind, details):
        super().__init__(f"{kind}: {details}")
        self.kind, self.details = kind, str(details)


def require(condition, kind, details=""):
    if not condition:
        raise Fault(kind, details)


def is_close(first, second):
    if first is None or second is None:
        return first is second
    return math.isclose(first, second, rel_tol=ROUNDING, abs_tol=1e-300)
