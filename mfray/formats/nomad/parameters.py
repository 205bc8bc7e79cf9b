"""A NOMAD parameter file as the tables of a study file."""

import math
import os
from collections import Counter
from pathlib import Path
from typing import Any

from mfray.errors import InputError, shown
from mfray.formats.nomad import keywords
from mfray.formats.nomad.blackbox import command_keys
from mfray.formats.nomad.cache import INEQUALITIES
from mfray.formats.nomad.syntax import Line, Lines
from mfray.formats.nomad.variables import NomadVariables
from mfray.problem.problem import MOST_OBJECTIVES
from mfray.problem.schema import MAX_ENTRIES

_EVALUATIONS_PER_VARIABLE = 1000  # where NOMAD would run without a limit
_FREE_SURROGATE = 100  # evaluations for the cost of a true one, where NOMAD would count none
_MISSING_ABOVE = 1e20  # blackboxes written for NOMAD give this or more for "not computed"
_UNTIL_CONVERGED = {"name": "mads", "restart": False}
# What an output of each type is called. All but the objective are numbered from 1.
_STEMS = (
    {"OBJ": "obj", "CNT_EVAL": "counted"}
    | dict.fromkeys([*INEQUALITIES, "EQPB"], "c")
    | dict.fromkeys(["NOTHING", "EXTRA_O", "-", "BBO_UNDEFINED", "STAT_AVG", "STAT_SUM"], "extra")
)


class NomadParameters:
    """A translated file: `table` is the study, and `remarks` say where it departs from the file.

    `folder` holds the parameter file, and `here` the study. The blackbox runs in `workdir`.
    """

    def __init__(self, text: str, folder: Path, here: Path, workdir: Path) -> None:
        self._lines = lines = Lines(text)
        self.remarks = keywords.check_supported(lines)
        types = _output_types(lines.one("BB_OUTPUT_TYPE"))
        cache = folder / line.words[0] if (line := lines.one("CACHE_FILE")) else None
        variables = NomadVariables(lines, folder, cache, list(types.values()))
        if variables.starts_from_cache:
            self.remarks.append("The start is the best point of the cache file.")
        if variables.has_more_starts:
            self.remarks.append("Of the points in X0, only the first is used.")
        if "CNT_EVAL" in types.values():
            self.remarks.append("Every evaluation counts, whatever CNT_EVAL says.")
        objectives = [name for name, kind in types.items() if kind == "OBJ"]
        self._has_front = len(objectives) > 1
        programs = self._programs()
        self._has_surrogate = len(programs) > 1
        simulator = command_keys(programs, folder, here, workdir) | {"outputs": list(types)}
        simulator["missing_above"] = _MISSING_ABOVE
        if not lines.flag("BB_REDIRECTION", default=True):
            simulator["results_file"] = "input.txt.output"
        if self._has_surrogate:
            simulator["costs"] = [1 / self._surrogate_ratio(), 1.0]
        self.table: dict[str, Any] = self._seed() | {
            "max_workers": self._workers(),
            "variables": variables.table(),
            "objective": {"minimize": objectives if self._has_front else "obj"},
            "constraints": self._constraints(types),
            "simulators": {"blackbox": simulator},
            "budget": self._budget(),
        }
        if cache and programs[-1].keyword == "BB_EXE":
            self.table["nomad_cache"] = os.path.relpath(cache, here)
        ends = lines.unread.keys() & {"MIN_MESH_SIZE", "MIN_FRAME_SIZE", "MIN_POLL_SIZE"}
        if ends and not self._has_front:
            self.table["method"] = dict(_UNTIL_CONVERGED)
        if samples := (line := lines.one("LH_EVAL")) and line.count(least=0):
            self.table["method"] = {"name": "sweep", "samples": samples}

    def with_default_budget(self, table: dict[str, Any]) -> dict[str, Any]:
        """The table after `--set`, with a budget if it still has none. NOMAD needs none."""
        budget = table["budget"]
        if not isinstance(budget, dict) or budget.keys() - {"target"}:
            return table
        if isinstance(method := table.get("method"), dict) and method.get("name") == "sweep":
            return {key: value for key, value in table.items() if key != "budget"}
        limit = _EVALUATIONS_PER_VARIABLE * len(self.table["variables"])
        self.remarks.append(f"Without MAX_BB_EVAL, the budget is {limit} evaluations.")
        method = table.get("method", {} if self._has_front else dict(_UNTIL_CONVERGED))
        return table | {"method": method, "budget": {self._counted_as: limit} | budget}

    @property
    def _counted_as(self) -> str:
        """`budget.evaluations` would count the surrogate's in full."""
        return "cost" if self._has_surrogate else "evaluations"

    def _programs(self) -> list[Line]:
        blackbox = self._lines.one("BB_EXE")
        surrogate = self._lines.one("SURROGATE_EXE", "SGTE_EXE")
        if self._lines.flag("EVAL_SURROGATE_OPTIMIZATION", "OPT_ONLY_SGTE"):
            if surrogate is None:
                raise InputError("SURROGATE_EXE is missing. EVAL_SURROGATE_OPTIMIZATION needs it.")
            return [surrogate]
        self._lines.all("MAX_SURROGATE_EVAL_OPTIMIZATION")
        if blackbox is None:
            raise InputError("BB_EXE is missing. Name the blackbox's program.")
        return [surrogate, blackbox] if surrogate else [blackbox]

    def _surrogate_ratio(self) -> int:
        ratio = self._lines.count("EVAL_SURROGATE_COST", "SGTE_COST")
        if ratio is None:
            self.remarks.append(
                f"Without EVAL_SURROGATE_COST, {_FREE_SURROGATE} evaluations of the surrogate "
                "count as one."
            )
        return ratio or _FREE_SURROGATE

    def _constraints(self, types: dict[str, str]) -> dict[str, dict[str, Any]]:
        """`a_priori` trusts the cheapest fidelity, so it cannot stand for EB beside a surrogate."""
        if self._has_surrogate and "EB" in types.values():
            self.remarks.append("With a surrogate, EB constraints are treated as PB.")
        unrelaxable = {} if self._has_surrogate else {"a_priori": True}
        limits = {"EQPB": {"equals": 0.0}, "EB": {"max": 0.0} | unrelaxable}
        kinds = {name: kind for name, kind in types.items() if _STEMS[kind] == "c"}
        return {name: dict(limits.get(kind, {"max": 0.0})) for name, kind in kinds.items()}

    def _seed(self) -> dict[str, int]:
        if (line := self._lines.one("SEED")) is None:
            return {"seed": 0}
        seed = None if line.words[0].upper() == "DIFF" else line.count(least=0)
        return {} if seed is None else {"seed": seed}

    def _workers(self) -> int:
        """Blackboxes share one folder, so side by side they might spoil each other's files."""
        threads = self._lines.count("NB_THREADS_PARALLEL_EVAL", "NB_THREADS_OPENMP")
        if threads is None:
            self.remarks.append(
                "By default, evaluations run one at a time, in the file's folder. If the blackbox "
                "can run beside itself there, give --workers."
            )
        return threads or 1

    def _budget(self) -> dict[str, float]:
        lines = self._lines
        limits = ("MAX_BB_EVAL", "MAX_EVAL", "MAX_SIM_BB_EVAL", "MAX_SURROGATE_EVAL_OPTIMIZATION")
        counts = [lines.count(keyword) for keyword in (*limits, "MULTI_OVERALL_BB_EVAL")]
        blocks, size = lines.count("MAX_BLOCK_EVAL"), lines.count("BB_MAX_BLOCK_SIZE")
        counts.append((blocks or 0) * (size or 1))
        budget: dict[str, float] = {}
        if any(counts):
            budget[self._counted_as] = min(filter(None, counts))
        if seconds := lines.count("MAX_TIME"):
            budget["time"] = seconds
        target = line.real() if (line := lines.one("F_TARGET")) else None
        if target is not None and math.isfinite(target):
            budget["target"] = target
        if lines.flag("STOP_IF_FEASIBLE"):
            budget["target"] = _MISSING_ABOVE  # any objective
        return budget


def _output_types(line: Line | None) -> dict[str, str]:
    """Each output's type, by the name that it gets."""
    if line is None:
        return {"obj": "OBJ"}
    # -R marks an output for DiscoMads, and means nothing without it.
    kinds = [w.upper().removesuffix("-R") for w in line.words if w not in ("(", ")", "[", "]")]
    if len(kinds) > MAX_ENTRIES:
        raise line.error(f"found {len(kinds)} outputs, and the limit is {MAX_ENTRIES}.")
    types, seen = {}, Counter[str]()
    for kind in kinds:
        if kind not in _STEMS:
            text = f"found {shown(kind)}, expected OBJ, PB, CSTR, EB, EQPB, CNT_EVAL or EXTRA_O."
            raise line.error(text)
        stem = _STEMS[kind]
        seen[stem] += 1
        types[stem if kind == "OBJ" and kinds.count(kind) == 1 else f"{stem}{seen[stem]}"] = kind
    if not 0 < seen["obj"] <= MOST_OBJECTIVES:
        raise line.error(f"found OBJ {seen['obj']} times, expected 1 to {MOST_OBJECTIVES}.")
    return types
