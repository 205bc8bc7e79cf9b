"""The default method as a run: descents in which the models lead and MADS follows."""

from mfray.engine.metadata import State
from mfray.interruption.controller import Controller
from mfray.methods.mads.descent import Descent
from mfray.methods.mads.options import Mads
from mfray.methods.mads.poll import Poll
from mfray.methods.mads.restarts import MadsRun
from mfray.methods.memory import Memory
from mfray.methods.scheduler import Scheduler
from mfray.methods.search.data.dataset import Dataset
from mfray.methods.search.kinks import KinkSearch
from mfray.methods.search.plans import Step, Trial
from mfray.methods.search.search import ModelSearch
from mfray.numerics.mesh import Mesh
from mfray.numerics.models.local_process import Hyperparameters
from mfray.records import Point

_STATE_VERSION = 2


class AutoRun(MadsRun):
    """A run of `auto`. It restarts and resumes as MADS does."""

    _convergence = "Converged: no step from here gains any more."

    def __init__(self, options: Mads, controller: Controller, state: State) -> None:
        super().__init__(options, controller, state)
        metadata = controller.evaluator.metadata
        self._own_state, self._dataset = metadata.state("auto"), Dataset(controller)
        self._resumed = self._own_state.load_version(_STATE_VERSION) if self._stored else {}
        self._memory = Memory(controller, [Hyperparameters, Step, Trial, Poll, Mesh])
        metadata.conclude("choice", "the model-based search, with MADS behind it.")

    def _descend(self, descent: Descent) -> None:
        controller, dataset = self._controller, self._dataset
        dataset.begin_descent(self._ends)
        self._search = ModelSearch(controller, dataset, descent, self._state.append)
        region = self._search.region
        # All else is rebuilt from the records.
        region.resize(self._resumed.pop("radius", region.radius))
        kinks = KinkSearch(controller, dataset.features, self._search)
        scheduler = Scheduler(controller, [self._search, kinks, descent])
        with self._memory.between_asks(self, dataset, scheduler, self._search, descent):
            while not self._step(scheduler, descent):
                pass

    def _step(self, scheduler: Scheduler, descent: Descent) -> bool:
        """Says whether the descent is over."""
        scheduler.step()
        if self._cases.review():
            return True
        if not (descent.has_changed() or self._search.has_converged):
            return False
        self._own_state.save({"version": _STATE_VERSION, "radius": self._search.region.radius})
        # The answer itself must withstand coarse polls too: it may be a saddle.
        is_behind = self._is_behind(descent.barrier.incumbent)
        is_done = self._search.has_converged and is_behind and self._options.restart
        return self._is_over(descent) or is_done

    def _is_local_optimum(self, point: Point) -> bool:
        return self._search.has_converged
