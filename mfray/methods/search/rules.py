"""The rules of the model-based search that one run can do without."""

from dataclasses import dataclass, fields


@dataclass(frozen=True)
class Rules:
    """Each is on unless a study names it under `without`. docs/search.md says what they do."""

    formulas: bool = True
    metric: bool = True
    roughness: bool = True
    logarithms: bool = True
    exploring: bool = True
    backoff: bool = True
    securing: bool = True
    ball: bool = True
    floor: bool = True
    following: bool = True
    move_price: bool = True
    fine_grids: bool = True
    misleading: bool = True
    suspicion: bool = True
    blame: bool = True
    cheap_moves: bool = True
    bundle: bool = True
    mads_searches: bool = True
    approach: bool = True
    lengths: bool = True
    basins: bool = True
    cheap_descents: bool = True


NAMES = tuple(field.name for field in fields(Rules))
