"""A restart is on record with its true donor, and is never the answer."""

from mixed_studies.checks.answers import designs_in
from mixed_studies.checks.faults import require
from mixed_studies.checks.rows import calls_of, from_scratch, has_outputs, is_complete


def donors_are_true(study, launch):
    """By the state that the simulator has found in its folder."""
    by_number = {row["evaluation"]: row for row in launch.rows}
    for row, calls in calls_of(study, launch):
        states = [call.donor for call in calls if has_outputs(study, row, call.outputs)]
        if not (study.models[row["simulator"]]["restarts"] and states):
            continue
        if not row["restarted_from"]:
            require(None in states, "a restart is on record as a run from scratch", row)
            continue
        donor = by_number[row["restarted_from"]]
        is_alike = all(donor.get(key) == row.get(key) for key in ("simulator", "case", "fidelity"))
        is_source = is_alike and any(each and has_outputs(study, donor, each) for each in states)
        require(is_source, "a restart has begun with another donor's files", (row, donor))


def answer_has_run_from_scratch(study, launch):
    """Where restarts are exact, its values could not show that."""
    if launch.result["verified"] and not study.is_sampled:
        keys = from_scratch(study, launch.rows)
        for design in designs_in(launch.result):
            is_true = is_complete(study, design["x"], keys)
            require(is_true, "a verified design has not run from scratch", design["x"])
