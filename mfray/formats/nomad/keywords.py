"""NOMAD's keywords that do not become part of a study: those ignored, and those refused."""

import re

from mfray.errors import nearest
from mfray.formats.nomad.syntax import NO, Lines

_DISPLAY = re.compile(
    r"DISPLAY_\w+|\w+_DISPLAY|(EVAL_)?STATS_FILE|HISTORY_FILE|SOLUTION_FILE\w*|TMP_DIR"
    r"|ADD_SEED_TO_FILE_NAMES|POINT_DISPLAY_LIMIT|(OPEN|CLOSED)_BRACE|(INF|UNDEF)_STR"
    r"|(BB_EVAL|POINT|SOL)_FORMAT|OBJ_WIDTH|NOMAD_VERSION"
)
_STORAGE = re.compile(
    r"SGTE_CACHE_FILE|CACHE_(SIZE_MAX|SAVE_PERIOD)|MAX_CACHE_MEMORY|USE_CACHE_FILE_FOR_RERUN"
    r"|HOT_RESTART_\w+"
)
# They steer NOMAD's algorithms, and leave the problem as it is.
_TUNING = re.compile(
    r"(NM|QP|CS|QUAD_MODEL|MODEL|SGTELIB|VNS|VNSMART|RANDOM_ALGO|SPECULATIVE|OPPORTUNISTIC|MESH"
    r"|(PSD|SSD|COOP|DISCO)_MADS|DMULTIMADS|TREND_MATRIX|EXTENDED_POLL)_\w+"
    r"|(INITIAL|MIN)_(MESH|FRAME|POLL)_SIZE|INITIAL_MESH_INDEX|DIRECTION_TYPE(_SECONDARY_POLL)?"
    r"|EVAL_(OPPORTUNISTIC|USE_CACHE|QUEUE_SORT|QUEUE_CLEAR)|ANISOTROP(IC_MESH|Y_FACTOR)"
    r"|(LH|CACHE|SIMPLE_LINE)_SEARCH|MEGA_SEARCH_POLL|SEARCH_METHOD_MESH_PROJECTION|RHO|H_MAX_0"
    r"|H_NORM|TRIAL_POINT_MAX_ADD_UP|ORTHO_MESH_REFINE_FREQ|FRAME_CENTER_USE_CACHE|EPSILON"
    r"|MAX_ITERATIONS|MAX_ITERATION_PER_MEGAITERATION|MAX_CONSECUTIVE_FAILED_ITERATIONS"
    r"|RNG_ALT_SEEDING|USER_(SEARCH|CALLS_ENABLED)|VARIABLE_GROUP|SURROGATE_MAX_BLOCK_SIZE"
    r"|ASYNCHRONOUS|DISABLE|SCALING|SNAP_TO_BOUNDS|(RANDOM|SGTE)_EVAL_SORT|HAS_SGTE|TREND_MATRIX"
    r"|SEC_POLL_DIR_TYPE|INT_POLL_DIR_TYPES|INTENSIFICATION_TYPE|MAX_EVAL_INTENSIFICATION"
    r"|POLL_UPDATE_BASIS|MAX_SGTE_EVAL|L_CURVE_TARGET|SET_FILE(_NAME)?|SYSTEM_FILE_NAME"
    r"|(ADS|CATADS|CATMADS|MADSPIP|SIMPLE_MADS|CAT|ROBUST_MADS)_\w+|DYNAMIC_SEARCH"
    r"|SUBPROBLEM_MAX_BB_EVAL|MULTI_(USE_DELTA_CRIT|F_BOUNDS|NB_MADS_RUNS|FORMULATION)"
)
_ONLY_THE_POINT = "The input file holds the variables alone. A study file has {seed}."
_CHANGES = "not supported, and ignoring it would change the problem."
# By keyword: the values that switch it off, and what to do instead.
_REFUSED: dict[str, tuple[tuple[str, ...], str]] = {
    "BB_INPUT_INCLUDE_SEED": (NO, _ONLY_THE_POINT),
    "BB_INPUT_INCLUDE_TAG": (NO, _ONLY_THE_POINT),
    "DISCO_MADS_OPTIMIZATION": (NO, "mfray does not keep away from discontinuities."),
    "H_MIN": (("0", "0.0"), "Give each constraint a tolerance in a study file."),
    "NEIGHBORS_EXE": ((), "Use choices = [...] in a study file."),
    "PROBLEM_DIR": ((), "Put the parameter file in that folder."),
    "ROBUST_MADS": (NO, "Use [uncertain] in a study file."),
    "STOP_IF_PHASE_ONE_SOLUTION": (NO, "STOP_IF_FEASIBLE stops when all constraints hold."),
    "USE_IBEX": (NO, "Write those constraints as expressions in a study file."),
}
# The keywords that the study is made of, with NOMAD 3's spellings.
_TRANSLATED = """
    DIMENSION X0 LOWER_BOUND UPPER_BOUND BB_INPUT_TYPE GRANULARITY FIXED_VARIABLE BB_OUTPUT_TYPE
    BB_EXE SURROGATE_EXE SGTE_EXE EVAL_SURROGATE_COST SGTE_COST EVAL_SURROGATE_OPTIMIZATION
    OPT_ONLY_SGTE MAX_SURROGATE_EVAL_OPTIMIZATION MAX_BB_EVAL MAX_EVAL MAX_SIM_BB_EVAL MAX_TIME
    MAX_BLOCK_EVAL BB_MAX_BLOCK_SIZE F_TARGET STOP_IF_FEASIBLE SEED NB_THREADS_PARALLEL_EVAL
    NB_THREADS_OPENMP BB_REDIRECTION CACHE_FILE MULTI_OVERALL_BB_EVAL LH_EVAL PERIODIC_VARIABLE
""".split()  # noqa: SIM905
_KINDS = {
    "display settings": _DISPLAY,
    "cache settings": _STORAGE,
    "settings of NOMAD's own search": _TUNING,
}


def check_supported(lines: Lines) -> list[str]:
    """Refuse what cannot be honoured, and say what is ignored, in a sentence or none."""
    is_strict = lines.flag("REJECT_UNKNOWN_PARAMETERS", default=True)
    ignored: dict[str, list[str]] = {}
    for keyword, given in lines.unread.items():
        if keyword in _REFUSED:
            off, instead = _REFUSED[keyword]
            for line in given:
                if " ".join(line.words).lower() not in off:
                    raise line.error(f"{_CHANGES} {instead}")
        elif keyword not in _TRANSLATED:
            kind = next((kind for kind, form in _KINDS.items() if form.fullmatch(keyword)), None)
            if kind is None and is_strict:
                match = nearest(keyword, [*_TRANSLATED, *_REFUSED, "DISPLAY_DEGREE"])
                hint = f"Did you mean {match}?" if match else "Begin a comment with #."
                raise given[0].error(f"unknown keyword. {hint}")
            ignored.setdefault(kind or "unknown keywords", []).append(keyword)
    listed = (f"{kind} ({', '.join(keywords[:30])})" for kind, keywords in ignored.items())
    return [f"Ignored: {'; '.join(listed)}."] if ignored else []
