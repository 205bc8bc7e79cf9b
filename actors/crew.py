"""The simulator actors of an evaluation on several nodes, as the first of them sees the others."""

import asyncio
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import ray

from mfray.simulators.jobs import Job, Outcome
from mfray.storage.folder import RunFolder


class Member(NamedTuple):
    """One of its nodes."""

    host: str
    sees_run: bool

    @classmethod
    def here(cls, run: Path | None) -> Self:
        """This node. In a Ray cluster, only its address is sure to be known to the others."""
        host = os.environ.get("SLURMD_NODENAME") or ray.util.get_node_ip_address()
        return cls(host, run is not None and RunFolder(run).journal_path.exists())


class Crew:
    """The command runs on the first node, and its launcher starts ranks on the others."""

    def __init__(self, peers: Sequence[Any], job: Job, run: Path | None) -> None:
        self._peers, self._job, self._run = peers, job, run
        self._members: list[Member] = []

    async def gather(self) -> Job:
        """Have every other node watch over its ranks, and return the job with its hosts."""
        guards = (peer.guard.remote(self._job.mark, self._run) for peer in self._peers)
        self._members = [Member.here(self._run), *await asyncio.gather(*guards)]
        hosts = tuple(each.host for each in self._members for _ in range(self._job.threads))
        return replace(self._job, hosts=hosts)

    @property
    def shared_folder(self) -> Path | None:
        """A folder for the evaluation that all nodes see. After a kill, a resume removes it."""
        if self._run is None or not all(each.sees_run for each in self._members):
            return None
        return RunFolder(self._run).evaluations_path / f"{self._job.number}-running.draft"

    async def dismiss(self, outcome: Outcome, grace: float) -> Outcome:
        """End the ranks on the other nodes, and return the outcome with what those show."""
        endings = (peer.end_ranks.remote(self._job.mark, grace) for peer in self._peers)
        answers = await asyncio.gather(*endings, return_exceptions=True)
        if outcome.status not in ("failed", "timeout"):
            return outcome
        if any(isinstance(answer, Exception) for answer in answers):
            return replace(outcome, status="lost", error="one of its nodes died")
        if blind := [each.host for each in self._members if not each.sees_run]:
            return replace(
                outcome,
                error=f"{outcome.error}. Node {blind[0]} cannot see the run folder, so only the "
                "first node had the evaluation's files. Give --out a folder that they share",
            )
        return outcome
