"""How a study describes a simulator."""

import itertools
import math
import os
import shlex
from collections.abc import Callable, Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, model_validator

from mfray.errors import InputError, shown
from mfray.problem import schema
from mfray.problem.output_names import as_one_output
from mfray.problem.placeholders import fill, placeholders_in, spelled
from mfray.problem.read_rules import Patterns, Read
from mfray.problem.resources import Resources
from mfray.problem.schema import Distinct, ListOf, Model, Nested, NonEmpty, Positive, Seconds
from mfray.records import Value

PER_FIDELITY = ("costs", "timeout", "resources", "step_size", "tolerance")
_OF_FMUS = (
    "interface",
    "start_time",
    "stop_time",
    "step_size",
    "tolerance",
    "parameters",
    "signals",
)
_NOT_OF_FMUS = ("templates", "files", "restart_files", "results_file", "progressive", "gradients")


def _one_or_each(one: Any, each: Any) -> PlainValidator:
    """Picks by the value's form, since a union would report an error for either type."""
    return PlainValidator(lambda v: schema.checked(each if schema.is_list(v) else one, v))


def _function(value: Any) -> Any:
    if not (callable(value) or schema.is_reference(value)):
        raise schema.refuse(value, '"file.py:function" or "module:function"')
    return value


def _argument(value: Any) -> str:
    return os.fspath(value) if isinstance(value, os.PathLike) else str(schema.scalar(value))


def _parameter(value: Any) -> str:
    return spelled(schema.scalar(value))


def _command(value: Any) -> tuple[str, ...]:
    if isinstance(value, str):
        try:
            value = shlex.split(value)
        except ValueError as error:
            raise InputError(f"cannot split {shown(value)}: {error}. Give a list.") from None
    arguments: tuple[str, ...] = schema.checked(NonEmpty[_Argument], value)
    for operator in {"|", ">", ">>", "<", "&&", "||", "2>&1"}.intersection(arguments):
        remedy = "Put the steps in a script and name that."
        raise InputError(f"found {shown(operator)}, but a command runs without a shell. {remedy}")
    return arguments


def _files(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {
            schema.path_text(name): schema.checked(schema.InnerPath, to, str(name))
            for name, to in value.items()
        }
    return schema.checked(ListOf[schema.PathText], value)


_Argument = Annotated[str, PlainValidator(_argument)]
_Files = Annotated[tuple[str, ...] | dict[str, str], PlainValidator(_files)]
_Timeouts = Annotated[float | tuple[float, ...], _one_or_each(Seconds, NonEmpty[Seconds])]
_Positives = Annotated[float | tuple[float, ...], _one_or_each(Positive, NonEmpty[Positive])]
_Table = Nested[Resources]
_Resources = Annotated[Resources | tuple[Resources, ...], _one_or_each(_Table, NonEmpty[_Table])]
_Threshold = Annotated[Positive, BeforeValidator(lambda v: 9.9e307 if v == math.inf else v)]


def _environment(values: dict[str, str]) -> dict[str, str]:
    for name in values:
        if not name or "=" in name or "\0" in name:
            raise InputError("this is no name of an environment variable.", [name])
    return values


def _cases(cases: dict[str, Any]) -> dict[str, Any]:
    for name, values in cases.items():
        if not name.strip() or "@" in name:
            raise InputError("a case needs a name, without @ in it.", [name])
        first, known = next(iter(cases.items()))
        for key in sorted(values.keys() ^ known.keys()):
            having, lacking = (name, first) if key in values else (first, name)
            text = f"missing, though {having} has it. Give every case the same keys."
            raise InputError(text, [lacking, key])
    return cases


class Simulator(Model):
    """A Python function, a command or an FMU that computes `outputs`, at one or more `fidelities`.

    A *level* is a position in `fidelities`: 0 is the cheapest and `last` is the truth. In a
    `Problem`, one that can be restarted has a further level for that: see `with_restart_level`.
    """

    function: Annotated[str | Callable[..., Any], PlainValidator(_function)] | None = None
    command: Annotated[tuple[str, ...], PlainValidator(_command)] | None = None
    fmu: schema.PathText | None = None
    outputs: schema.Unique[schema.Text] = ()
    fidelities: Distinct[Annotated[Value | None, PlainValidator(schema.scalar)]] = (None,)
    costs: NonEmpty[Positive] | None = None
    timeout: _Timeouts | None = None
    resources: _Resources = Field(default_factory=Resources)
    retries: schema.Natural = 0
    max_parallel: schema.Count | None = None
    progressive: schema.Flag = False
    gradients: schema.Flag = False
    noisy: schema.Flag | None = None  # with None, a run finds out
    external: schema.Flag = False
    ok_exit_codes: NonEmpty[schema.Natural] = (0,)
    retry_exit_codes: ListOf[Annotated[schema.Count, Field(le=255)]] = ()
    failed_if: Patterns = ()
    failed_unless: Patterns = ()
    missing_above: _Threshold | None = None
    templates: _Files = ()
    files: _Files = ()
    restart_files: schema.Unique[schema.InnerPath] = ()
    restart_values: ListOf[schema.Scalar] = (0, 1)  # of {restarted}: from scratch, and restarted
    restart_cost: Positive | None = None  # beside costs. Else it goes by a restart's time
    progress: Nested[Read] | None = None
    results_file: schema.InnerPath | None = None
    protocol: Literal["plain", "dakota"] = "plain"
    state_variables: schema.TableOf[schema.Scalar] = Field(default_factory=dict)
    analysis_components: ListOf[_Argument] = ()
    read: schema.TableOf[Nested[Read]] = Field(default_factory=dict)
    inputs: schema.Unique[schema.Text] | None = None
    needs: schema.Unique[schema.Text] = ()
    cases: Annotated[schema.TableOf[schema.TableOf[schema.Scalar]], AfterValidator(_cases)] = Field(
        default_factory=dict
    )
    env: Annotated[schema.TableOf[_Argument], AfterValidator(_environment)] = Field(
        default_factory=dict
    )
    grace: Annotated[float, BeforeValidator(lambda v: v and schema.checked(Seconds, v))] = 0.0
    interface: Literal["co-simulation", "model-exchange"] | None = None
    start_time: schema.Number | None = None
    stop_time: schema.Number | None = None
    step_size: _Positives | None = None
    tolerance: _Positives | None = None
    parameters: schema.TableOf[Annotated[str, PlainValidator(_parameter)]] = Field(
        default_factory=dict
    )
    signals: schema.PathText | None = None
    restart_level: ClassVar[int | None] = None  # no key: `with_restart_level` sets it in a copy

    def __init__(self, source: Any = None, /, **keys: Any) -> None:
        if source is not None:
            keys["command" if schema.is_list(source) else "function"] = source
        if keys.get("fidelities", ()) is None:
            del keys["fidelities"]
        super().__init__(**keys)

    @model_validator(mode="after")
    def _check(self) -> Self:
        sources = [key for key in ("command", "function", "fmu") if getattr(self, key) is not None]
        if self.external and sources:
            raise InputError("someone else runs it, so give no command or function.", ["external"])
        if self.fmu and len(sources) > 1:
            raise InputError(f"give either {sources[0]} or fmu, found both.")
        if not self.external and len(sources) != 1:
            found = "both." if sources else "neither. An FMU goes under fmu."
            raise InputError(f"give either command or function, found {found}")
        for key in PER_FIDELITY:
            values = getattr(self, key)
            if isinstance(values, tuple) and len(values) != len(self.fidelities):
                wanted = f"one per fidelity, which makes {len(self.fidelities)}"
                if self.needs and self.fidelities == (None,):
                    wanted += ". To give several, list its fidelities too"
                raise InputError(f"found {len(values)} entries, expected {wanted}.", [key])
        if any(dearer < cheaper for cheaper, dearer in itertools.pairwise(self.costs or ())):
            wanted = "costs that do not fall, since fidelities are listed cheapest first"
            raise schema.refuse(self.costs, wanted, "costs")
        if self.progressive and isinstance(self.resources, tuple):
            text = "a progressive simulator is one process for all fidelities. Give one table."
            raise InputError(text, ["resources"])
        for resources in map(self.resources_at, range(self.last + 1)):
            if self.external and resources.queue:
                raise InputError("someone else runs it, so it takes no queue.", ["resources"])
            if resources.nodes > 1 and not (self.command or self.external or resources.queue):
                text = "only a command can use several nodes. Start its ranks with mpirun or srun."
                raise InputError(text, ["resources"])
        self._check_files()
        self._check_failures()
        self._check_fmu()
        self._check_restarts()
        self._check_progress()
        return self

    def _check_restarts(self) -> None:
        for key in ("restart_values", "restart_cost"):
            if key in self.model_fields_set and not self.restart_files:
                raise InputError("it needs restart_files. Add them, or remove it.", [key])
        if self.restart_cost and not self.costs:
            raise InputError("it needs costs. Without those, it is measured.", ["restart_cost"])
        if len(self.restart_values) != 2:
            wanted = 'two values, for a run from scratch and a restart, as in ["NO", "YES"]'
            raise schema.refuse(self.restart_values, wanted, "restart_values")
        if self.restart_files and self.external:
            raise InputError("someone else runs it, so mfray has no files.", ["restart_files"])
        if self.restart_files and self.progressive and self.progress is None:
            text = "with progressive, it needs progress and read. Add them, or remove one key."
            raise InputError(text, ["restart_files"])

    def _check_progress(self) -> None:
        if self.progress is None:
            return
        if not (self.progressive and self.command and self.read):
            text = "it is for a command with progressive = true and read. Add those, or remove it."
            raise InputError(text, ["progress"])
        for key in ("against", "take", "after", "missing"):
            if getattr(self.progress, key) is not None:
                raise InputError("progress does not take it. Remove it.", ["progress", key])
        marks = [each for each in self.fidelities[:-1] if type(each) in (int, float)]
        if not marks or len(marks) < self.last or marks != sorted(marks):  # type: ignore[type-var]
            wanted = 'rising values of progress and a name for the end, as in [50, 150, "end"]'
            raise schema.refuse([*filter(None, self.fidelities)], wanted, "fidelities")

    def _check_fmu(self) -> None:
        if self.fmu is None:
            for key in (key for key in _OF_FMUS if getattr(self, key) not in (None, {})):
                raise InputError("only an FMU takes it. Remove it.", [key])
            return
        for key in _NOT_OF_FMUS:
            if getattr(self, key):
                raise InputError("an FMU does not take it. Remove it.", [key])
        if self.protocol != "plain":
            raise InputError("only a command takes it. Remove it.", ["protocol"])
        for name, rule in self.read.items():
            for key in ("file", "pattern", "key", "after", "missing"):
                if getattr(rule, key) is not None:
                    text = "an FMU is read by column, with take or against. Remove it."
                    raise InputError(text, ["read", name, key])
            for key in ("column", "against"):
                if isinstance(value := getattr(rule, key), int):
                    raise schema.refuse(value, "the name of a variable of the FMU").under(
                        "read", name, key
                    )
        texts = [self.fmu, self.signals or "", *self.parameters.values(), *self.env.values()]
        has_lists = isinstance(self.step_size, tuple) or isinstance(self.tolerance, tuple)
        if self.last and not (has_lists or self.needs or "fidelity" in placeholders_in(texts)):
            raise InputError(
                "they would all be the same. Give a step_size or a tolerance for each, or put "
                "{fidelity} in fmu or under parameters.",
                ["fidelities"],
            )

    def _check_failures(self) -> None:
        for key in ("failed_if", "failed_unless", "retry_exit_codes"):
            if self.external and getattr(self, key):
                raise InputError("someone else runs it, and tells whether it failed.", [key])
        for key in ("failed_if", "failed_unless"):
            if self.fmu and any(each.file for each in getattr(self, key)):
                raise InputError("only a command takes a file. An FMU's log is searched.", [key])
            if self.function is not None and any(each.file for each in getattr(self, key)):
                text = "only a command takes a file. A function's calls share the study's folder."
                raise InputError(text, [key])
        for code in {*self.retry_exit_codes} & {*self.ok_exit_codes}:
            text = f"{code} is also in ok_exit_codes. Remove it from one of them."
            raise InputError(text, ["retry_exit_codes"])

    def _check_files(self) -> None:
        is_dakota = self.protocol == "dakota"
        uses: dict[str, Any] = {
            "templates": self.templates,
            "files": self.files,
            "protocol": is_dakota,
        }
        uses |= {"results_file": self.results_file, "read": self.read}
        for key, is_used in uses.items():
            if is_used and self.function is not None:
                text = "only a command takes it. A function runs in the study's folder."
                raise InputError(text, [key])
        for key in ("state_variables", "analysis_components"):
            if getattr(self, key) and not is_dakota:
                raise InputError('it needs protocol = "dakota". Add that, or remove it.', [key])
        for key in ("results_file", "read"):
            if uses[key] and self.progressive and self.progress is None:
                text = (
                    "a progressive command reports on standard output. Remove one of them, or "
                    "give progress to have its files followed."
                )
                raise InputError(text, [key])
        for key in ("read", "needs", "inputs"):
            if self.gradients and getattr(self, key) not in ({}, (), None):
                raise InputError("it does not go with gradients. Remove one of them.", [key])
        if is_dakota and self.progressive:
            text = "a Dakota driver answers once, so it cannot be progressive. Remove one of them."
            raise InputError(text, ["progressive"])

    @property
    def declarations(self) -> tuple[str, ...]:
        """The entries of `outputs`, or what stands for them. In an FMU, x[1] is one number."""
        if self.fmu is None:
            return self.outputs or tuple(self.read)
        return tuple(dict.fromkeys(map(as_one_output, (*self.outputs, *self.read))))

    def filled(self, path: str | None) -> list[str]:
        """An FMU's path at each level, with the values of its case."""
        values = {key: value for case in self.cases.values() for key, value in case.items()}
        return [fill(path, values | {"fidelity": each}) for each in self.fidelities] if path else []

    @property
    def fmu_files(self) -> list[str]:
        """The FMUs and tables of signals that its case uses."""
        return self.filled(self.fmu) + self.filled(self.signals)

    @property
    def last(self) -> int:
        """The level of the last fidelity."""
        return len(self.fidelities) - 1

    def with_restart_level(self) -> Self:
        """A copy with one more level, for restarts at the last fidelity.

        It is the last but one, or else the first, since progressive levels are all one call.
        """
        level, last = 0 if self.progressive else self.last, self.fidelities[-1]
        label = "restarted" if last is None else f"{spelled(last)} restarted"
        added: dict[str, Any] = {"fidelities": label} | {
            key: values[-1]
            for key in PER_FIDELITY
            if isinstance(values := getattr(self, key), tuple)
        }
        added |= {"costs": self.restart_cost} if self.restart_cost else {}
        changes = {
            key: (*getattr(self, key)[:level], value, *getattr(self, key)[level:])
            for key, value in added.items()
        }
        return self.model_copy(update=changes | {"restart_level": level})

    @property
    def listed_fidelities(self) -> tuple[Value | None, ...]:
        """Those that the study lists, or that it has taken over."""
        return tuple(self.fidelities[level] for level in self.listed_levels)

    def listed_fidelity(self, level: int) -> Value | None:
        """The one of those at which this level runs."""
        return self.fidelities[-1 if level == self.restart_level else level]

    @property
    def first(self) -> int:
        """The level of the cheapest fidelity, from scratch."""
        return int(self.restart_level == 0)

    @property
    def first_repeatable(self) -> int:
        """The cheapest level at which the same call must give the same values.

        A report from a file that does not show the progress depends on when it is looked at.
        """
        progress = self.progress
        if progress and (progress.key or any(r.file != progress.file for r in self.read.values())):
            return self.last
        return self.first

    @property
    def listed_levels(self) -> list[int]:
        """Those that run from scratch."""
        return [level for level in range(self.last + 1) if level != self.restart_level]

    def levels_of_call(self, level: int) -> range:
        """The levels at which a call reports that is to reach this one."""
        if not self.progressive or level == self.restart_level:
            return range(level, level + 1)
        return range(self.first, self.last + 1)

    @property
    def case(self) -> str | None:
        """In a `Problem`, each case is a simulator of its own. This is its case."""
        return next(iter(self.cases), None)

    def bare(self, name: str) -> str:
        """Its own name or an output's, without its case."""
        return name.removesuffix(f"@{self.case}") if self.cases else name

    def timeout_at(self, level: int) -> float | None:
        """The seconds that an evaluation at this level may take, if limited."""
        return self.timeout[level] if isinstance(self.timeout, tuple) else self.timeout

    def resources_at(self, level: int) -> Resources:
        """What an evaluation at this level holds."""
        return self.resources[level] if isinstance(self.resources, tuple) else self.resources
