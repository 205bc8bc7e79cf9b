"""Latin hypercube designs, fanned out over sampler actors."""

import functools
import math
import zlib

from mfray.interruption.controller import Controller
from mfray.numerics import Array
from mfray.numerics.sampling import latin_hypercube

# Starting an actor takes about a second, so a small design is not split.
_SAMPLES_PER_SAMPLER = 500
_MAX_SAMPLERS = 8


def draw(
    controller: Controller, lower: Array, upper: Array, samples: int, stream: str
) -> list[list[float]]:
    """The coordinates of the samples that no expression excludes.

    The design depends on the run's seed and on `stream`, never on the number of samplers.
    Submitted points go on meanwhile.
    """
    evaluator, problem, space = controller.evaluator, controller.problem, controller.space
    seed = [evaluator.seed, zlib.crc32(stream.encode())]
    count = min(math.ceil(samples / _SAMPLES_PER_SAMPLER), evaluator.workers, _MAX_SAMPLERS)

    def share(index: int) -> list[list[float]]:
        design = latin_hypercube(lower, upper, space.discrete & ~space.log_grids, samples, seed)
        design = space.snap(space.spread(design, lower, upper))
        rows = design[samples * index // count : samples * (index + 1) // count].tolist()
        return [row for row in rows if not problem.excludes(space.decode(row))]

    tasks = [functools.partial(share, index) for index in range(count)]
    return [row for rows in controller.compute_all("sampler", tasks) for row in rows]
