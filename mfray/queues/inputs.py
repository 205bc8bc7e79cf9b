"""Telling whether a job, which reads the study's files when it starts, has found them edited."""

import json
import os
from dataclasses import replace
from functools import cached_property

from mfray.simulators.fingerprints import SimulatorFiles, digest_of
from mfray.simulators.jobs import SimulatorSpec


class Inputs:
    """A simulator's decks and code in the study's folder, which all machines see alike."""

    def __init__(self, spec: SimulatorSpec) -> None:
        self._spec = spec

    @cached_property
    def _files(self) -> SimulatorFiles:
        function = self._spec.function if isinstance(self._spec.function, str) else None
        # A queue's setup may put another program on PATH.
        return SimulatorFiles(replace(self._spec, environment={"PATH": ""}), function)

    def digest(self) -> str:
        """Of all of them, as they are now."""
        files, here = self._files, os.path.join(os.path.realpath(self._spec.here), "")
        files.search()
        digests = {
            name: digest
            for name, digest in files.digests().items()
            if (files.is_declared(name) or files.is_code(name))
            and os.path.realpath(os.path.join(here, name)).startswith(here)
        }
        return digest_of(json.dumps(digests, sort_keys=True).encode())
