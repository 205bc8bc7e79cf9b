"""At a chosen design: which simulators to call, and at which uncertain inputs."""

from collections.abc import Callable, Mapping

import numpy as np
from scipy.spatial import distance

from mfray.methods.chance.design_search import Assessment
from mfray.methods.chance.models import Call, Models
from mfray.methods.chance.tuning import CHANCE
from mfray.numerics import Array, Indices
from mfray.numerics.acquisition import improvement


class Selection:
    """The choice of calls at a target, among the needed simulators, which `costs` lists."""

    def __init__(
        self, models: Models, target: Assessment, best: float, costs: Mapping[str, float]
    ) -> None:
        self._models, self._target, self._costs = models, target, costs
        self._best, self._posterior = best, target.posterior
        self._objective = models.groups[0][0].simulator
        count = len(target.posterior.samples)
        self._compare(np.unique(np.linspace(0, count - 1, CHANCE.candidates).astype(int)))

    def _compare(self, candidates: Indices) -> None:
        """From now on, these positions in the posterior's samples compete."""
        models, target, posterior = self._models, self._target, self._posterior
        self._candidates, self._samples = candidates, posterior.samples[candidates]
        shifts = models.objective.average_shifts(models.joint.x(target.design), self._samples)
        failures = [at for at, column in enumerate(models.columns) if column.name is None]
        self._shifts = shifts * posterior.chances[self._samples][:, failures].prod(axis=1)
        gain = self._best - target.objective
        self._left = improvement.variance_left(gain, target.spread, self._shifts)

    def optimised(self, choose: Callable[[], list[Call]]) -> list[Call]:
        """The calls after passes that compare ever nearer neighbours of the samples chosen last."""
        joint, seen = self._models.joint, set(self._candidates.tolist())
        places, calls = joint.u(self._models.samples[self._posterior.samples]), choose()
        for _ in range(CHANCE.refinements - 1):
            gaps = distance.cdist(joint.u(np.array([call.sample for call in calls])), places)
            chosen = gaps.argmin(axis=1).tolist()
            gaps[:, sorted(seen)] = np.inf
            nearest = np.argsort(gaps, axis=1)[:, : CHANCE.candidates // 4]
            if not (new := set(nearest.ravel().tolist()) - seen):
                break
            seen |= new
            self._compare(np.array(sorted({*chosen, *new})))
            calls = choose()
        return calls

    def at_best_price(self, call: Call, prices: Mapping[str, float]) -> Call:
        """The call at the cheap fidelity, if that removes enough uncertainty for its cost."""
        if call.simulator not in prices:
            return call
        models = self._models
        x = models.joint.x(np.array([call.design] * 2), np.array([0.0, 1.0]))
        shares = [
            process.share_explained(x, models.joint.u(call.sample), at)
            for group, process in zip(models.groups, models.processes, strict=True)
            for at, column in enumerate(group)
            if column.simulator == call.simulator and column.name
        ]
        return call._replace(is_cheap=bool(np.mean(shares) > prices[call.simulator] ** 0.5))

    def _columns(self, *simulators: str) -> list[int]:
        columns = enumerate(self._models.columns)
        return [at for at, column in columns if column.simulator in simulators]

    def _call(self, simulator: str, candidate: np.intp | int) -> Call:
        return Call(simulator, self._target.design, self._models.samples[self._samples[candidate]])

    def _for_both(self, removed: Array) -> int:
        """The candidate by equation 17, as a product. At zero, the objective's mean decides."""
        variance = np.maximum(self._posterior.variance - removed, 0)
        return int(np.lexsort((-self._shifts, variance, self._left * variance))[0])

    def common(self) -> list[Call]:
        """The calls of REF and MMCU: every simulator, at one sample."""
        columns = self._columns(*self._costs)
        removed = self._posterior.variance_reduction(columns, self._candidates)
        return [self._call(simulator, self._for_both(removed)) for simulator in self._costs]

    def selective(self) -> list[Call]:
        """The calls of SMCS and MMCS: equations 24 and 28, with the reduction per unit of cost."""
        # The variance left falls as the shift grows, and the shift does not underflow.
        for_objective = self._call(self._objective, self._shifts.argmax())
        columns = {name: self._columns(name) for name in self._costs if self._columns(name)}
        if not columns:
            return [for_objective]
        posterior, among = self._posterior, self._candidates
        scores = {name: posterior.variance_reduction(each, among) for name, each in columns.items()}
        chosen = max(scores, key=lambda name: scores[name].max() / self._costs[name])
        if scores[chosen].max() == 0:  # all is certain: test the model where it is least sure
            nearness = {name: posterior.nearness(each)[among] for name, each in columns.items()}
            chosen = max(nearness, key=lambda name: nearness[name].max() * self._costs[name])
            if chosen != self._objective:
                return [for_objective, self._call(chosen, nearness[chosen].argmax())]
        if chosen == self._objective:
            return [self._call(chosen, self._for_both(scores[chosen]))]
        return [for_objective, self._call(chosen, scores[chosen].argmax())]
