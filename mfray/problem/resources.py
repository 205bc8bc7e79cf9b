"""What one evaluation holds of a machine."""

from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from mfray.errors import InputError
from mfray.problem import schema
from mfray.problem.schema import Model, Positive


def _no_reserved_name(amounts: dict[str, float]) -> dict[str, float]:
    for name in amounts.keys() & {"CPU", "GPU", "memory", "bundle"}:
        raise InputError("Ray reserves this name. Use cpus, gpus or memory.", [name])
    return amounts


def _amount(amount: float) -> float:
    if 0 < amount < 0.001 or (amount > 1 and not amount.is_integer()):
        raise schema.refuse(amount, "a whole number, or a fraction from 0.001 to 1")
    return amount


_Amount = Annotated[schema.NonNegative, AfterValidator(_amount)]
_Amounts = Annotated[schema.TableOf[_Amount], AfterValidator(_no_reserved_name)]


class Resources(Model):
    """What one evaluation holds on each of its `nodes`. With a `queue`, it is a batch job."""

    cpus: Annotated[Positive, AfterValidator(_amount)] = 1.0
    gpus: _Amount = 0.0
    memory: schema.Bytes | None = None
    custom: _Amounts = Field(default_factory=dict)
    nodes: Annotated[schema.Count, Field(le=schema.MAX_ENTRIES)] = 1
    queue: schema.Text | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.queue and self.custom:
            text = (
                "these are Ray's resources. Ask the scheduler for its own in the queue's options."
            )
            raise InputError(text, ["custom"])
        return self

    @property
    def total_cpus(self) -> float:
        return self.nodes * self.cpus

    @property
    def amounts(self) -> dict[str, float]:
        """The amounts above zero, under Ray's names."""
        amounts = {"CPU": self.cpus, "GPU": self.gpus, "memory": self.memory, **self.custom}
        return {name: amount for name, amount in amounts.items() if amount}
