"""What one call hands to the next in the same process, so that it need not replay the journal."""

import secrets
from dataclasses import dataclass

from mfray.engine.history import History
from mfray.problem.space import Locations
from mfray.storage.journal import Journal


@dataclass(frozen=True)
class Carried:
    """A history, and its points' coordinates if an ask has worked them out."""

    stamp: str
    history: History
    locations: Locations | None

    def is_current(self, journal: Journal) -> bool:
        """Whether no other call has written since."""
        return bool(journal.get("stamp") == self.stamp)


def stamped(journal: Journal, history: History, locations: Locations | None) -> Carried | None:
    """Mark the journal as changed. Returns what may be carried, which a replay would equal."""
    journal.put("stamp", stamp := secrets.token_hex(8))
    # Dormant cases, shared readings and a warm start's verdicts depend on the order of events.
    simulators = history.problem.simulators.values()
    if any(each.cases or each.inputs is not None for each in simulators):
        return None
    if history.best is None or any(point.prior_outputs for point in history.points):
        return None
    return Carried(stamp, history, locations)
