"""The checked sweeps that the bracket needs, for the best controls and bound of the drafts."""

from typing import Any

import numpy as np

from poslump.model.frozen import Array
from poslump.solvers.bounds.certificate import checked
from poslump.solvers.bounds.lagrangian import Assessment
from poslump.solvers.evaluation import Trajectory, evaluate
from poslump.solvers.methods.coarse.drafting import Drafting
from poslump.solvers.search import Attempt, Gap, GridSolver, Review, search
from poslump.solvers.task import Controls, Task
from poslump.solvers.violations import violations


class Confirming(GridSolver):
    """Each solve is a whole search on drafts, for a narrower bracket than the one before."""

    most_steps = 0  # The inner search has refined the grid.

    def __init__(self, inner: Drafting) -> None:
        super().__init__(inner.task, inner.t)
        self._inner = inner

    def solve(self, gap: Gap) -> Controls:
        inner = self._inner
        drafts = inner.narrower_bracket()
        self.is_stalled = not search(inner, drafts)
        inner.relaxed, self.t = drafts.best, inner.t  # The checked state will need the memory.
        return drafts.best.controls

    def evaluate(self, controls: Controls) -> Attempt:
        found = evaluate(self.task, controls, draft=self._inner.relaxed)
        return Attempt(found, violations(self.task, found))

    def prove(self, found: Trajectory, allowed: float, looseness: float) -> Assessment:
        draft = None if self._inner.has_given_up else self._inner.best_proof
        proof = draft and checked(self.task, draft, self.task.rtol, allowed)
        return Assessment.none(self.t)._replace(low=proof.low if proof else -np.inf)

    def review(self, attempt: Attempt, assessment: Assessment, allowed: float) -> Review:
        can_gain = not (self.is_stalled or self.task.schedule.intervals)
        return Review(np.zeros(len(self.t) - 1), can_gain=can_gain)

    def refine(self, t: Array, gap: float) -> None:
        self._inner.refine(t, gap)

    def resumed(self, task: Task, delay: float) -> "Confirming | None":
        inner = self._inner.resumed(task, delay)
        return Confirming(inner) if isinstance(inner, Drafting) else None

    @property
    def stats(self) -> dict[str, Any]:
        return self._inner.stats
