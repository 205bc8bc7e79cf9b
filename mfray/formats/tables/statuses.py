"""The words of a table's status column, as `text.folded` spells them."""

ANSWERED = (
    *("ok", "done", "success", "successful", "succeeded"),
    *("complete", "completed", "finished", "valid"),
)
TIMED_OUT = ("timeout", "timed out")
FAILED = ("failed", "fail", "failure", "error", "crashed", "invalid", *TIMED_OUT)
UNFINISHED = ("cancelled", "canceled", "aborted", "lost")
AWAITED = ("pending", "waiting", "queued", "running")
