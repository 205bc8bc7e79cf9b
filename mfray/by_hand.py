"""Repeating a recorded evaluation in a shell, without a run.

`mfray show` prints the line to type. Where a shell cannot do a part of it, the line has
`python -m mfray.by_hand RUN N`, which writes a command's files here, or calls a function.
"""

import sys

from mfray.errors import InputError, SimulatorFailure
from mfray.run.repetition import Repetition
from mfray.storage.folder import RunFolder


def main(words: list[str]) -> int:
    """Repeat the evaluation that the words name, and return the exit code."""
    try:
        if len(words) != 2 or not words[1].isdecimal():
            raise InputError("expected a run folder and an evaluation, as mfray show gives them.")
        run = RunFolder.existing(words[0])
        with run.reading() as journal:
            repetition = Repetition(run, journal, int(words[1]))
        if repetition.spec.command:
            repetition.write_files()
        else:
            repetition.call_function()
    except (InputError, SimulatorFailure) as error:
        print(f"mfray: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 3
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
