"""A problem, a method and a budget."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, model_validator

from mfray.errors import InputError, advice, under_key
from mfray.interruption.options import POLICIES, Adaptive, PolicyOptions
from mfray.methods.options import METHODS, MethodOptions
from mfray.methods.search.options import Auto
from mfray.methods.sweep.options import Sweep
from mfray.problem import schema
from mfray.problem.budget import UNLIMITED, Budget
from mfray.problem.measurements import Measurements
from mfray.problem.problem import Problem
from mfray.problem.schema import Count, Model

_PROBLEM_KEYS = (
    *("variables", "uncertain", "reliability", "confidence", "objective"),
    *("derived", "fit", "constraints", "simulators", "queues"),
)
_OBJECTIVE_KEYS = ("minimize", "maximize", "over_cases", "reference")
# The key of each table that chooses among several kinds, the kinds, and the default.
SELECTORS: dict[str, tuple[str, Mapping[str, type[Model]], str]] = {
    "method": ("name", METHODS, "auto"),
    "interruption": ("policy", POLICIES, "adaptive"),
}


def _selected(table: str) -> PlainValidator:
    selector, kinds, default = SELECTORS[table]

    def check(value: Any) -> Model:
        if isinstance(value, Model) and type(value) in kinds.values():
            return value
        options = {selector: value} if isinstance(value, str) else schema.table(value)
        name = schema.checked(Literal[*kinds], options.pop(selector, default), selector)
        known = [selector, *kinds[name].model_fields]
        for key in options.keys() - known:
            owners = [other for other, kind in kinds.items() if key in kind.model_fields]
            hint = f'It belongs to {selector} = "{owners[0]}".' if owners else advice(key, known)
            raise InputError(f'unknown key for {selector} = "{name}". {hint}', [key])
        return kinds[name](**options)

    return PlainValidator(check)


def _measurements(fit: Any, here: Path) -> dict[str, Any]:
    """The entries of `fit`, whose files are named from the study's folder."""
    entries = schema.table(fit)
    for key, entry in entries.items():
        if isinstance(entry, Mapping):
            with under_key(key):
                entries[key] = Measurements.from_table(schema.table(entry), here)
    return entries


class Study(Model):
    """Everything that a study file says. `here` is the folder that its file names refer to."""

    problem: Problem = Field(description="a Problem")
    name: schema.Text = "study"
    seed: schema.Natural | None = None
    max_workers: Count | None = None
    max_initial_failures: Count = 10
    keep_folders: Literal["best", "all", "none"] = "best"
    nomad_cache: schema.Text | None = None
    method: Annotated[MethodOptions, _selected("method")] = Field(default_factory=Auto)
    interruption: Annotated[PolicyOptions, _selected("interruption")] = Field(
        default_factory=Adaptive
    )
    budget: Budget = Field(default_factory=lambda: UNLIMITED)
    here: Annotated[Path, PlainValidator(lambda path: Path(path).absolute())] = Field(
        default_factory=Path.cwd
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        is_sweep = isinstance(self.method, Sweep)
        if not (self.problem.objectives or is_sweep):
            raise InputError("give either minimize or maximize, found neither.", ["objective"])
        is_external = any(each.external for each in self.problem.simulators.values())
        if self.budget == UNLIMITED and not (is_sweep or is_external):
            raise InputError("missing. Give a limit on evaluations, cost or time.", ["budget"])
        if self.problem.has_front and self.budget.target is not None:
            text = "several objectives have no one target. Use objective.reference, or constraints."
            raise InputError(text, ["budget", "target"])
        return self

    @property
    def useful_workers(self) -> int:
        """The most workers that are worth asking an autoscaler for."""
        problem, budget = self.problem, self.budget
        limits = [self.method.useful_workers(problem), self.max_workers, budget.evaluations]
        parallel = [each.max_parallel for each in problem.layout.declared["simulators"].values()]
        if all(parallel):
            limits.append(sum(filter(None, parallel)))
        if budget.cost is not None and problem.has_declared_costs:
            dearest = max(max(each.costs or ()) for each in problem.simulators.values())
            limits.append(math.ceil(budget.cost / dearest))
        return min(filter(None, limits))

    @classmethod
    def from_table(cls, table: Mapping[str, Any], here: Path) -> Self:
        """The study that a study file's tables describe."""
        own = [key for key in cls.model_fields if key not in ("problem", "here")]
        for key in table.keys() & _OBJECTIVE_KEYS:
            raise InputError("unknown key. Put it under [objective].", [key])
        schema.refuse_unknown(table, [*own, *_PROBLEM_KEYS])
        keys = dict(table)
        parts = {key: keys.pop(key) for key in _PROBLEM_KEYS if key in keys}
        with under_key("objective"):
            objective = schema.table(parts.pop("objective", {}))
            schema.refuse_unknown(objective, _OBJECTIVE_KEYS)
        if "fit" in parts:
            with under_key("fit"):
                parts["fit"] = _measurements(parts["fit"], here)
        try:
            problem = Problem(**parts, **objective)
        except InputError as error:
            in_objective = error.key and error.key[0] in _OBJECTIVE_KEYS
            raise (error.under("objective") if in_objective else error) from None
        return cls(problem=problem, here=here, **keys)

    def as_table(self) -> dict[str, Any]:
        """The tables that `from_table` reads. They name the method and policy even if defaults."""
        table = super().as_table()
        table.pop("here", None)
        if self.budget == UNLIMITED:
            table.pop("budget", None)
        table |= table.pop("problem")
        for key, measurements in self.problem.fit.items():
            table["fit"][key] = measurements.as_table_in(self.here)
        table["objective"] = {key: table.pop(key) for key in _OBJECTIVE_KEYS if key in table}
        for key, (selector, kinds, _) in SELECTORS.items():
            options = getattr(self, key)
            name = next(name for name, kind in kinds.items() if isinstance(options, kind))
            table[key] = {selector: name, **options.as_table()}
        return table

    def with_measurements_reread(self) -> Self:
        """The study with its files of measurements read anew, where they still exist.

        It is this very study if none of their numbers has changed.
        """
        fit = {}
        for key, measurements in self.problem.fit.items():
            with under_key("fit", key):
                fit[key] = measurements.reread()
        if all(fit[key] is self.problem.fit[key] for key in fit):
            return self
        return self.replace(problem=self.problem.replace(fit=fit))

    def replace(self, **changes: Any) -> Self:
        """A checked copy with those changes that are not None."""
        given = {key: value for key, value in changes.items() if value is not None}
        return type(self)(**dict(self) | given)
