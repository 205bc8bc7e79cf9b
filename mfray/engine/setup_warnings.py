"""Signs, in the readings themselves, that a study is set up wrongly."""

import math
from collections import defaultdict

from mfray.engine.history import History
from mfray.records import Reading, Stage

_LEAD_PATIENCE = 6  # points for each variable, that may pass without a gain in the other outputs
_LEAD_LENGTH = 4  # times the limit, for each variable: the most points that may follow them
_NOT_COMPUTED = "NaN, infinite, a stand-in such as 1e20, or beyond missing_above"
_NEGLIGIBLE = 1e-4  # of their gain so far


class SetupCheck:
    """A watch for simulators whose last fidelity has never given a usable answer."""

    def __init__(self, history: History, limit: int) -> None:
        self.excused: set[int] = set()  # points that a warm start chose, which may be stale
        self._history, self._limit = history, limit
        self._failures: defaultdict[str, list[Reading]] = defaultdict(list)
        self._first_merit = self._merit = (math.inf, math.inf)  # of the history's lead
        self._gained_at = 0  # as a count of failures
        last_stages = history.problem.last_stages
        # Earlier failures do not count again: the user may have mended the simulator since.
        truths = (p.readings[s] for p in history.points for s in last_stages if s in p.readings)
        self._working = {reading.stage.simulator for reading in truths if not self._fault(reading)}

    def _fault(self, reading: Reading) -> str:
        if reading.status != "ok":
            return reading.error
        computed = {name: value for name, value in reading.outputs.items() if value is not None}
        problem = self._history.problem
        if not problem.required[reading.stage.simulator] and not reading.outputs:
            return ""
        if not computed:
            return reading.error or f"every output was {_NOT_COMPUTED}"
        absent = [o for o in problem.required[reading.stage.simulator] if o not in reading.outputs]
        if problem.violated(computed, problem.unrelaxable):
            return ""
        required = problem.required[reading.stage.simulator]
        if reading.error and not computed.keys() >= {*required}:
            return reading.error
        if absent:
            return f"its answer has no {', '.join(absent)}, only {', '.join(reading.outputs)}"
        for name in (each for each in problem.objectives if reading.outputs.get(each, 0) is None):
            return f"{name} was {_NOT_COMPUTED}"
        return ""

    def see(self, reading: Reading) -> None:
        """Take account of a reading that the history has."""
        name = reading.stage.simulator
        last = Stage(name, self._history.problem.simulators[name].last)
        point = self._history.point(reading.evaluation.point)
        if name in self._working or point.readings.get(last) is not reading:
            return
        if self._fault(reading):
            self._failures[name].append(reading)
            self._watch_lead(len(self._failures[name]))
        else:
            self._working.add(name)
            self._failures.pop(name, None)

    def _watch_lead(self, count: int) -> None:
        if self._history.lead is None:
            return
        merit = self._history.known_merit(self._history.lead)
        at = int(self._merit[0] == 0)  # the violation counts while there is one
        first, last = self._first_merit[at], self._merit[at]
        if merit[at] < last and not last - merit[at] < _NEGLIGIBLE * (first - merit[at]) < math.inf:
            self._first_merit = self._first_merit if first < math.inf else merit
            self._merit, self._gained_at = merit, count

    def _is_led(self, count: int) -> bool:
        """Whether the outputs that are there still lead somewhere, where the others may be too."""
        size = len(self._history.problem.variables) + 1
        can_improve = self._merit < (math.inf, math.inf) and self._merit != (0, math.inf)
        is_gaining = count - self._gained_at < self._limit + _LEAD_PATIENCE * size
        return can_improve and is_gaining and count < _LEAD_LENGTH * self._limit * size

    def warning(self) -> str | None:
        """What would have stopped the run, if the other outputs did not still lead somewhere."""
        for name, failures in self._failures.items():
            if len(failures) >= self._limit and self._is_led(len(failures)):
                return (
                    f"Simulator {name} has given no complete answer yet: "
                    f"{self._fault(failures[-1])}. The search follows the other outputs for a "
                    "while. If that is a typo, stop the run."
                )
        return None

    def stop_reason(self, *, at_end: bool = False) -> str | None:
        """Why the run must stop, if it must. At its end, any number of failures is enough."""
        for name, failures in self._failures.items():
            counted = sum(each.evaluation.point not in self.excused for each in failures)
            if at_end or (counted >= self._limit and not self._is_led(counted)):
                return self._complaint(name, failures)
        return None

    def _complaint(self, name: str, failures: list[Reading]) -> str:
        history, count = self._history, len(failures)
        answers = [each for each in failures if each.status == "ok"]
        absent = [o for o in history.problem.required[name] if o not in history.computed]
        what, first = f"failed at each of its first {count} points", (answers or failures)[0]
        cause = "If it does crash on most of the box"
        if answers:
            failed = f", and failed at {count - len(answers)}" * (len(answers) < count)
            what = f"answered at {len(answers)} of its first {count} points{failed}, but "
            if 0 < len(absent) < len(history.problem.required[name]):
                what += f"{' and '.join(absent)} alone never had a value"
            else:
                what += "never with all that is needed"
            cause = "Check the outputs' names. If they do exist only in a small part of the box"
        log = f"\nThe end of its output:\n{first.log}" if first.log else ""
        return (
            f"Simulator {name} {what}. "
            f"Evaluation {first.evaluation.number}: {self._fault(first)}.{log}\n"
            f"{cause}, raise max_initial_failures, "
            f"as in --set max_initial_failures={max(100, 10 * self._limit)}."
        )


def contradicted_a_priori(history: History, reading: Reading) -> list[tuple[str, str]]:
    """Each a-priori constraint on which this reading differs from level 0, with a warning."""
    problem, name = history.problem, reading.stage.simulator
    first = problem.simulators[name].first
    cheapest = history.point(reading.evaluation.point).readings.get(Stage(name, first))
    if cheapest is None or reading.level == first or reading.stage in problem.restart_stages:
        return []
    fidelities = problem.simulators[name].fidelities
    warnings = []
    for output, limit in problem.constraints.items():
        low, high = cheapest.outputs.get(output), reading.outputs.get(output)
        if not limit.a_priori or low is None or high is None:
            continue
        if not math.isclose(low, high, rel_tol=1e-6):
            warning = (
                f"{output} is declared a_priori, but it is {low:.7g} at fidelity "
                f"{fidelities[first]} and {high:.7g} at {fidelities[reading.level]}. The higher "
                "fidelity stands. Points that the cheapest one rejects may be feasible: consider "
                "removing a_priori."
            )
            warnings.append((output, warning))
    return warnings
