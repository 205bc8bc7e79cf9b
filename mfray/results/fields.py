"""What a result says."""

from dataclasses import asdict, dataclass, field
from typing import Any


@dataclass(frozen=True, kw_only=True)
class ResultFields:
    """The fields of the JSON in docs/command-line.md."""

    success: bool
    status: str
    message: str
    x: dict[str, Any] | None
    objective: float | None
    outputs: dict[str, Any] | None = field(repr=False)
    evaluations: int
    cost: float
    seconds: float = field(repr=False)
    points: int = field(repr=False)
    interrupted: int = field(repr=False)
    cancelled: int = field(repr=False)
    failed: int = field(repr=False)
    simulators: dict[str, list[dict[str, Any]]] = field(repr=False)
    run: str
    verified: bool = field(repr=False)
    constraints: dict[str, dict[str, Any]] = field(repr=False)
    interruptions: list[dict[str, Any]] = field(repr=False)
    failures: list[dict[str, Any]] = field(repr=False)
    pilot_cost: float = field(repr=False)
    audit_cost: float = field(repr=False)
    estimated_saving: float = field(repr=False)
    choice: str | None = field(repr=False)
    policy: dict[str, Any] = field(repr=False)
    multipliers: dict[str, float] | None = field(repr=False)
    reliability: dict[str, Any] | None = field(repr=False)
    front: list[dict[str, Any]] | None = field(default=None, repr=False)
    front_points: list[int | None] | None = field(default=None, repr=False)
    objectives: dict[str, str] = field(default_factory=dict, repr=False)
    intervals: dict[str, dict[str, float]] | None = field(default=None, repr=False)
    confidence: float | None = field(default=None, repr=False)
    calibration: dict[str, Any] | None = field(default=None, repr=False)
    optima: list[dict[str, Any]] | None = field(default=None, repr=False)
    exploration: dict[str, Any] | None = field(default=None, repr=False)
    changes: list[dict[str, Any]] = field(default_factory=list, repr=False)
    outlook: str | None = field(default=None, repr=False)
    jobs: list[dict[str, Any]] = field(default_factory=list, repr=False)
    budget_used: float = field(repr=False)
    seed: int | None = field(repr=False)
    notes: list[str] = field(repr=False)

    def as_json(self) -> dict[str, Any]:
        """The fields as plain data."""
        return asdict(self)
