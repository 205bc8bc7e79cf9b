"""PyNomad's defaults, and with its variable neighbourhood search."""

import functools

import numpy as np

from benchmarks.harness.traces import Ledger
from benchmarks.peers.process import Peer


def _nomad(settings: list[str], ledger: Ledger, seed: int) -> None:
    import PyNomad

    test = ledger.test

    def evaluate(point) -> int:
        values = ledger(*(point.get_coord(index) for index in range(point.size())))
        if np.isnan(values).any():
            return 0
        point.setBBO(" ".join(map(repr, values)).encode())
        return 1

    inequalities = len(test.outputs) - 1 - test.equalities
    lines = ["BB_OUTPUT_TYPE OBJ" + " PB" * inequalities + " EQPB" * test.equalities]
    lines += ["DISPLAY_DEGREE 0", f"MAX_BB_EVAL {ledger.budget}", f"SEED {seed}", *settings]
    if test.integers:
        kinds = ("I" if index in test.integers else "R" for index in range(len(test.start)))
        lines.append(f"BB_INPUT_TYPE ( {' '.join(kinds)} )")
    PyNomad.optimize(evaluate, list(test.start), test.lower, test.upper, lines)


_VNS = ["VNS_MADS_SEARCH yes"]
_NO_MODELS = [
    "QUAD_MODEL_SEARCH no",
    "EVAL_QUEUE_SORT DIR_LAST_SUCCESS",
    "DIRECTION_TYPE ORTHO N+1 NEG",
]
NOMAD = Peer("NOMAD", functools.partial(_nomad, []))
NOMAD_VNS = Peer("NOMAD-VNS", functools.partial(_nomad, _VNS))
# Its quadratic models take seconds for each call when there are dozens of variables.
LARGE_NOMAD_VNS = Peer("NOMAD-VNS", functools.partial(_nomad, _VNS + _NO_MODELS))
