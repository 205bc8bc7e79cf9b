"""What travels between the solver and the processes that run simulators."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from mfray.records import Gradients, Outputs, Status, Value
from mfray.simulators.measured import Measured

TRY_LATER = "it asked to be tried later"  # begins the error of an outcome that is lost for that
PREEMPTED = "its job was preempted"  # likewise
RESTART_FOLDER = ".mfray-restart"  # in an evaluation's folder, where restart files come and go


class Reply(NamedTuple):
    """What a simulator gives for one fidelity."""

    outputs: Outputs
    gradients: Gradients
    error: str = ""  # which rules of `read` have missed
    sources: dict[str, str] = {}  # noqa: RUF012 (and where the others found their values)


@dataclass(frozen=True)
class Rule:
    """An entry of `read`, for one output or for the entries of a vector."""

    name: str
    outputs: tuple[str, ...]
    take: str
    file: str | None = None
    pattern: str | None = None
    column: str | int | None = None
    key: str | None = None
    after: str | None = None
    missing: float | None = None
    against: str | int | None = None
    measured: Measured | None = None


class Shape(NamedTuple):
    """The fields of a spec that differ between cases with different measurements."""

    outputs: tuple[str, ...]
    vectors: dict[str, tuple[str, ...]]
    rules: tuple[Rule, ...]
    fitted: dict[str, Measured]


class FailurePattern(NamedTuple):
    """An entry of `failed_if` or `failed_unless`."""

    key: str  # such as failed_if[0], under which an outcome's `sources` has its match
    pattern: str
    file: str | None = None


class TryLater(Exception):
    """The simulator has ended with this one of its `retry_exit_codes`."""


class Entry(NamedTuple):
    """A file, folder or pattern of `templates` or `files`, from the study's folder."""

    source: str
    target: str | None = None  # its place in the evaluation's folder, if not the same


@dataclass(frozen=True)
class DakotaOptions:
    """What a parameters file says beside the point. The texts may have placeholders."""

    derivatives: tuple[int, ...]  # positions of the continuous variables
    state_variables: tuple[tuple[str, str], ...] = ()
    analysis_components: tuple[str, ...] = ()


@dataclass(frozen=True)
class FmuOptions:
    """How an FMU is simulated. The paths and the parameters may have placeholders."""

    file: str
    signals: str | None
    files: tuple[str, ...]  # all that those two stand for, in any case and at any fidelity
    interface: str | None
    start_time: float | None
    stop_time: float | None
    step_sizes: tuple[float | None, ...]  # by level
    tolerances: tuple[float | None, ...]
    parameters: dict[str, str]


@dataclass(frozen=True)
class SimulatorSpec:
    """How to call one simulator."""

    outputs: tuple[str, ...]
    fidelities: tuple[Value | None, ...]
    timeouts: tuple[float | None, ...]
    here: str
    command: tuple[str, ...] | None = None
    function: str | bytes | None = None  # a reference, or a pickled callable
    progressive: bool = False
    gradient_length: int = 0  # the number of variables, if it gives gradients
    ok_exit_codes: tuple[int, ...] = (0,)
    missing_above: float | None = None
    import_path: tuple[str, ...] = ()
    environment: dict[str, str] | None = None  # the user's, where Ray's own would differ
    templates: tuple[Entry, ...] = ()
    files: tuple[Entry, ...] = ()
    results_file: str | None = None
    dakota: DakotaOptions | None = None
    fmu: FmuOptions | None = None
    name: str = ""  # as declared: one spec serves all its cases, through `for_job`
    has_folder: bool = False
    vectors: dict[str, tuple[str, ...]] = field(default_factory=dict)  # the entries of each
    rules: tuple[Rule, ...] = ()
    env: dict[str, str] = field(default_factory=dict)
    grace: float = 0.0
    failed_if: tuple[FailurePattern, ...] = ()
    failed_unless: tuple[FailurePattern, ...] = ()
    retry_exit_codes: tuple[int, ...] = ()
    declared: tuple[str, ...] = ()  # the outputs, with one name for each vector
    fitted: dict[str, Measured] = field(default_factory=dict)
    starts_ranks: bool = False  # one process for each CPU, and not one thread
    setups: tuple[str, ...] = ()  # the files that its batch jobs source
    progress: Rule | None = None  # with it, a progressive command's files give its reports
    restart_files: tuple[str, ...] = ()
    restart_values: tuple[Value, ...] = ()  # of {restarted}: from scratch, and restarted
    restart_level: int | None = None

    def for_job(self, job: "Job") -> "SimulatorSpec":
        """The spec of the job's own case. A restart answers once."""
        spec = self if job.shape is None else replace(self, **job.shape._asdict())
        is_restart = job.level == self.restart_level
        return replace(spec, progressive=False, progress=None) if is_restart else spec

    @property
    def listed_fidelities(self) -> tuple[Value | None, ...]:
        """Without the one that the level of restarts repeats."""
        return tuple(each for at, each in enumerate(self.fidelities) if at != self.restart_level)

    def without(self, found: Collection[str]) -> "SimulatorSpec":
        """The spec of the answer that is left when rules have found these outputs."""
        ruled = {rule.name for rule in self.rules}
        return replace(
            self,
            outputs=tuple(name for name in self.outputs if name not in found),
            declared=tuple(name for name in self.declared if name not in ruled),
            fitted={name: each for name, each in self.fitted.items() if name not in ruled},
        )

    @property
    def at(self) -> dict[str, list[float]]:
        """The places of each fitted output."""
        return {name: each.places for name, each in self.fitted.items()}

    def values_for(self, job: "Job", *, active_only: bool = False) -> dict[str, Any]:
        """A job's inputs and given values, with each whole vector as a list."""
        values: dict[str, Any] = job.x | job.given
        values = {k: v for k, v in values.items() if not (active_only and k in job.inactive)}
        for name, entries in (job.shape or self).vectors.items():
            if values.keys() >= {*entries}:
                values[name] = [values.pop(e) if active_only else values[e] for e in entries]
        return values

    def fidelity_for(self, job: "Job") -> Value | None:
        """The fidelity that a job is told: a progressive one may go up to the last."""
        return self.fidelities[-1 if self.progressive else job.level]


@dataclass(frozen=True)
class Job:
    """One evaluation. A progressive one starts at level 0 and reports at every level."""

    number: int
    simulator: str
    level: int
    x: dict[str, Value]
    seed: int
    threads: int = 1  # its CPUs on each node
    gpus: str | None = ""  # CUDA_VISIBLE_DEVICES; None leaves it as it is
    folder: str | None = None  # for a command to run in, and its owner to remove; None is scratch
    given: dict[str, Value | None] = field(default_factory=dict)  # by its case and its needs
    inactive: frozenset[str] = frozenset()
    brings: tuple[Path, ...] = ()  # folders on the solver's node, whose files it starts with
    leaves: Path | None = None  # where its own folder must be, there, before its answer counts
    left_part: str = "."  # of its folder, which is all that goes there
    donor: int | None = None  # the evaluation whose restart files are among those it is brought
    shape: Shape | None = None  # of its case, in a study with measurements
    nodes: int = 1
    hosts: tuple[str, ...] = ()  # of each rank, if they are not all on this machine
    mark: str = ""  # by which its ranks are known on other nodes
    name: str = ""  # in the scheduler, if it is a batch job

    @property
    def ranks(self) -> int:
        return self.nodes * self.threads


@dataclass(frozen=True)
class Outcome:
    """How a job ended, or with `final` false, one report of a progressive job."""

    number: int
    level: int
    status: Status
    seconds: float = 0.0  # since the previous report
    outputs: Outputs = field(default_factory=dict)
    error: str = ""
    log: str = ""
    node: str = ""
    final: bool = True
    gradients: Gradients = field(default_factory=dict)
    sources: dict[str, str] = field(default_factory=dict)
    waited: float | None = None  # in a batch queue. Only a job's first outcome has it
