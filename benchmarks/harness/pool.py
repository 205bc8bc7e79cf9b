"""Runs side by side, in processes."""

from concurrent.futures import ProcessPoolExecutor, as_completed


def gather(calls: dict, jobs: int):
    """Each key with its call's result, as they finish."""
    with ProcessPoolExecutor(jobs) as pool:
        keys = {pool.submit(call): key for key, call in calls.items()}
        for future in as_completed(keys):
            yield keys[future], future.result()
