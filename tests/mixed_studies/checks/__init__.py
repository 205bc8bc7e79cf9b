"""What must hold after a run or a resume. Each check raises a `Fault`."""

from mixed_studies.checks import answers, calibration, queues, records, restarts, sampled
from mixed_studies.checks.faults import require

CHECKS = [
    *(records.ending, records.no_drafts, records.totals, records.budget_is_kept),
    *(records.rows_are_within_bounds, records.rows_are_calls, restarts.donors_are_true),
    *(records.nothing_is_paid_twice, records.repeats_are_few),
    *(queues.jobs_are_the_queued_rows, queues.limit_is_kept, queues.none_is_left),
    *(answers.designs_are_allowed, answers.success_has_an_answer, answers.answer_is_true),
    *(answers.nothing_beats_the_answer, answers.front_is_undominated, answers.optima_are_true),
    *(sampled.means_are_true, sampled.reliability_is_true, restarts.answer_has_run_from_scratch),
    *(calibration.parameters_are_the_answer, calibration.residuals_are_true),
    *(calibration.errors_are_true, records.status_is_the_result),
]


def check(study, launch):
    for each in CHECKS:
        each(study, launch)


def check_resume(study, first, changed, second):
    """What a resume must keep."""
    kept = ("evaluation", "simulator", "fidelity", "seed")
    known = {row["evaluation"] for row in first.rows}
    before, after = (
        [[row[key] for key in kept] for row in each.rows if row["evaluation"] in known]
        for each in (first, second)
    )
    # A progressive job that was left may have added reports.
    is_kept = all(row in after for row in before) if study.detaches else after == before
    require(is_kept, "a resume changed the records")
    is_same = changed.table | {"budget": None} == study.table | {"budget": None}
    is_same = is_same and changed.measured == study.measured
    if is_same and not changed.edits and first.result["success"] and not study.is_sampled:
        require(second.result["success"], "a resume lost the answer", second.result["message"])
