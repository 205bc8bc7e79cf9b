"""The transfer actor, which reads and writes files on the solver's node for the other nodes."""

import asyncio
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import ray

from mfray.backends import transfer
from mfray.backends.transfer import File
from mfray.backends.workspace import draft_of, put_in_place


class TransferActor:
    """File access on the solver's node."""

    read = staticmethod(transfer.read)
    write = staticmethod(transfer.write)
    left_in = staticmethod(transfer.left_in)

    def finish(self, destination: Path, is_whole: bool) -> None:
        """Put a folder that has arrived whole in its place, or else remove what came."""
        if is_whole:
            put_in_place(destination)
        else:
            shutil.rmtree(draft_of(destination), ignore_errors=True)


async def fetch(transfer_actor: Any, source: Path, files: Iterable[File], root: Path) -> None:
    """Copy files from a folder on the solver's node to `root`."""
    for batch in transfer.batches(files):
        contents = await transfer_actor.read.remote(source, batch)
        await asyncio.to_thread(transfer.write, root, batch, contents)


async def send_folder(
    transfer_actor: Any, folder: Path, destination: Path, needed_part: str | None = None
) -> bool:
    """Copy a folder to the solver's node, where it appears whole or not at all. Says which.

    Of a folder that others need, only that part goes, with its links followed.
    """
    if needed_part:
        files = await asyncio.to_thread(transfer.left_in, folder, needed_part)
    else:
        files = await asyncio.to_thread(list, transfer.listing(folder))
    try:
        for batch in transfer.batches(files):
            contents = await asyncio.to_thread(transfer.read, folder, batch)
            await transfer_actor.write.remote(draft_of(destination), batch, contents)
    except (OSError, ray.exceptions.RayError):
        files = []
    await transfer_actor.finish.remote(destination, bool(files))
    return bool(files)
