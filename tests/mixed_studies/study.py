"""A drawn study: its file's tables, and what only the generator knows of it."""

from dataclasses import dataclass, field
from typing import NamedTuple

NEGLIGIBLE_NOISE = 1e-9


class Formula(NamedTuple):
    """A derived output or an expression: a key of `truth.FORMULAS`, and what it is applied to."""

    kind: str
    arguments: tuple


@dataclass
class MixedStudy:
    seed: int
    table: dict = field(default_factory=dict)  # the study file
    models: dict = field(default_factory=dict)  # by simulator, each after those that it needs
    derived: dict = field(default_factory=dict)  # formulas by name
    expressions: dict = field(default_factory=dict)  # formulas by constraint
    cases: dict = field(default_factory=dict)  # the same for every simulator that has cases
    measured: dict = field(default_factory=dict)  # by key of `fit`: the values by position
    formats: dict = field(default_factory=dict)  # by variable, a number format that rounds
    decks: dict = field(default_factory=dict)  # templates and measurements, by file name
    anchor: dict = field(default_factory=dict)  # a design that the limits are set around
    workers: int = 0  # on the simulated clock; with 0, simulators run in processes
    warm_start: str = ""
    stop_after: int = 0  # the evaluation at which Ctrl-C is pressed
    detaches: bool = False  # whether that stop leaves the batch jobs
    preempted: float = 0.0  # the share of the jobs on the simulated clock
    was_stopped: bool = False  # in the launch before
    resumed_after: int = 0  # the last evaluation of that launch
    edits: int = 0  # of simulators' files
    has_edited_code: bool = False  # and not only a comment
    edited_after: int = 0  # the last evaluation before that
    current_from: int = 1  # the first evaluation since an edit changed results
    paid_from: int = 1  # the first evaluation that no edit can seem to have outdated
    retries_failed: bool = False

    @property
    def variables(self):
        return self.table["variables"]

    @property
    def simulators(self):
        return self.table["simulators"]

    @property
    def constraints(self):
        return self.table["constraints"]

    @property
    def uncertain(self):
        return self.table.get("uncertain", {})

    @property
    def method(self):
        return self.table["method"]["name"]

    @property
    def signs(self):
        """Per objective, 1 if it is minimised and -1 if it is maximised."""
        objective = self.table["objective"] or {"minimize": ["misfit"] * bool(self.measured)}
        return dict.fromkeys(objective.get("minimize", []), 1) | dict.fromkeys(
            objective.get("maximize", []), -1
        )

    @property
    def declares_noise(self):
        return any(each.get("noisy") for each in self.simulators.values())

    @property
    def is_noisy(self):
        """Whether the outputs are meant for their means, whether or not the study says so."""
        return self.declares_noise or any(
            model["deviation"] > NEGLIGIBLE_NOISE and "noisy" not in self.simulators[name]
            for name, model in self.models.items()
        )

    @property
    def is_sampled(self):
        return self.is_noisy or bool(self.uncertain)

    @property
    def is_calibration(self):
        return list(self.signs) == ["misfit"]

    @property
    def keys(self):
        """All that its file uses at the top, in a variable or in a simulator."""
        return set(self.table).union(*self.variables.values(), *self.simulators.values())

    @property
    def queue(self):
        return self.table.get("queues", {}).get("big")

    def cases_of(self, simulator):
        """Its cases' values by name. Without cases, it has one that is called None."""
        return self.cases if self.models[simulator]["has_cases"] else {None: {}}
