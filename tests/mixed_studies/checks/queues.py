"""What the batch queue has seen agrees with the records."""

from mixed_studies.checks.faults import require
from mixed_studies.checks.rows import level_of


def is_queued(study, row):
    resources = study.simulators[row["simulator"]].get("resources", {})
    return "queue" in (
        resources[level_of(study, row)] if isinstance(resources, list) else resources
    )


def jobs_are_the_queued_rows(study, launch):
    """One that was cancelled or lost may never have been submitted."""
    recorded = {row["evaluation"] for row in launch.rows}
    queued = [row for row in launch.rows if is_queued(study, row)]
    ran = {row["evaluation"] for row in queued if row["status"] not in ("cancelled", "lost")}
    most = len({row["evaluation"] for row in queued}) + launch.last_evaluation - len(recorded)
    details = launch.jobs, len(ran), most
    require(launch.jobs.submitted >= len(ran), "an evaluation has gone round its queue", details)
    require(launch.jobs.submitted <= most, "a job is off the record", details)


def limit_is_kept(study, launch):
    most = study.queue["max_jobs"] if study.queue else 0
    require(launch.jobs.most <= most, "too many jobs at once", launch.jobs)


def none_is_left(study, launch):
    if not (study.detaches and launch.result["status"] == "stopped"):
        require(not launch.jobs.under_way, "a job is left in the queue", launch.jobs)
        require(not (launch.folder / "jobs").exists(), "a job's folder is left")
        recorded = {row["evaluation"] for row in launch.rows}
        require(len(recorded) == launch.last_evaluation, "an evaluation has no row")
