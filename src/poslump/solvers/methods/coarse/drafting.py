"""The search of a convex task, with as few sweeps of the exact plant as will do.

Each is made once, so what it gives is a *draft*, which `Confirming` checks in the end. And a round
asks the exact plant only what the largest part of the gap needs:

the grid    Nothing. The coarse task shows where its own grid loses.
the blocks  The state and the costate, as in `CoarseShooting`.
the lag     The state. The bound is good enough, so the solve is damped at the cost of its prices:
            many controls are about as good, and to wander among them would bring a new lag.
"""

from dataclasses import replace
from enum import Enum, auto

import numpy as np

from poslump.model.frozen import Array
from poslump.solvers.bounds.certificate import Certificate
from poslump.solvers.bounds.lagrangian import Assessment, with_multipliers
from poslump.solvers.bracket import Bracket
from poslump.solvers.evaluation import FIRST_ACCURACY, Trajectory, simulate
from poslump.solvers.methods.coarse.defects import in_coarse_task
from poslump.solvers.methods.coarse.solver import CoarseShooting
from poslump.solvers.methods.shooting.solver import Shooting
from poslump.solvers.search import Attempt, Gap, Review
from poslump.solvers.task import Controls, Task

_DRAFT_SHARE = 0.92  # Of the width, to leave some for the errors of the drafts.
_CLOSING_DAMPING, _STIFFENING = 1000.0, 10  # See `Shooting.damping`. It grows with each solve.
_CLOSING_SHARE = 0.95  # Of the width, for the gap without the lag. The rest is for margins.
_CAUTION = 0.7  # Of that share, after each time that closing has failed.
_GRID_SHARE = 0.5  # Of the width. A grid that loses less is worth the exact plant's sweeps.


class _Part(Enum):
    """Of the gap: the one that a round works on."""

    GRID = auto()
    BLOCKS = auto()
    LAG = auto()


def can_draft(task: Task) -> bool:
    return task.is_convex and task.allowances is None


class Drafting(CoarseShooting):
    is_drafting, parts = True, 2  # Solves on the coarse plant are cheap, and steps are dear.
    _width_share = 1.0  # Of the bracket's width, that the drafts may have.
    best_proof: Certificate | None = None
    _part = _Part.BLOCKS
    _is_grid_new = False
    _closing_damping = 0.0  # Positive if the next solve is to remove only the lag.
    _closing_share = _CLOSING_SHARE

    def narrower_bracket(self) -> Bracket:
        """Return an empty one for the next search, which is to close it further than the last."""
        self._width_share *= _DRAFT_SHARE
        self.best_proof, self._closing_damping = None, 0.0
        return Bracket(self.posed)

    @property
    def _can_skip_sweeps(self) -> bool:
        """With N the slopes lag too, which only the costate shows. A fixed grid proves no gap."""
        return not (self.task.plant.N or self.task.schedule.intervals)

    @property
    def damping(self) -> float:
        return max(super().damping, self._closing_damping)

    def optimise(self, gap: Gap) -> None:
        super().optimise(gap)
        self._part = _Part.LAG if self._closing_damping else _Part.BLOCKS
        if self._is_grid_new and self._can_skip_sweeps:
            multipliers = self.program.multipliers(self.multipliers)
            tangent = with_multipliers(self.task, self.tangent(), multipliers)
            self._own = in_coarse_task(self._promise, tangent, 0 * self.discounts)
            width = self._width_share * gap.allowed(self._promise.attempt.trajectory.value)
            loss = np.sum(self._own.losses + self._promise.repair_costs)
            if self._own.certificate and loss > max(self._of_blocks, _GRID_SHARE * width):
                self._part = _Part.GRID
        self._is_grid_new = False

    def trajectory(self, controls: Controls) -> Trajectory:
        return simulate(self.task, self._lifted(controls), FIRST_ACCURACY)

    def evaluate(self, controls: Controls) -> Attempt:
        if self._part is _Part.GRID:
            self.relaxed, limits = self._promise.attempt
            self._true_z = self.relaxed.z
            return Attempt(replace(self.relaxed, error=np.inf), limits)  # So it is no answer.
        found, limits = super().evaluate(controls)
        # The drafts' bracket need not keep the state of a large plant.
        y = np.array([self.blocks.L @ x for x in found.y])
        return Attempt(replace(found, task=self.posed, y=y), limits)

    def prove(self, found: Trajectory, allowed: float, looseness: float) -> Assessment:
        if self._part is _Part.GRID:
            return Assessment(-np.inf, lambda _: self._own.losses, self._own.certificate)
        if self._part is _Part.LAG or self._begins_closing(allowed):
            return Assessment.none(self.t)
        bound = super().prove(found, allowed, looseness)
        if bound.proof and bound.low > self._best_low:
            self.best_proof = bound.proof.without_states()
        self._begins_closing(allowed)
        return bound

    @property
    def _best_low(self) -> float:
        return self.best_proof.low if self.best_proof else -np.inf

    def _begins_closing(self, allowed: float) -> bool:
        if self._can_skip_sweeps and self._prices:
            gap = self._promise.outlook(self.relaxed, self._prices).value - self._best_low
            is_near = gap <= self._closing_share * self._width_share * allowed
            self._closing_damping = _CLOSING_DAMPING * is_near
        return bool(self._closing_damping)

    def review(self, attempt: Attempt, assessment: Assessment, allowed: float) -> Review:
        if self._part is _Part.GRID:
            review = Shooting.review(self, attempt, assessment, allowed)
            return review._replace(others=allowed, can_gain=True)  # The blocks are yet to lose.
        if not self._closing_damping:
            return super().review(attempt, assessment, allowed)
        assert self._prices
        lag, value = self._promise.outlook(self.relaxed, self._prices)
        gap = value - self._best_low
        if self._part is not _Part.LAG:
            self.least_lag = lag
        elif self.is_contracting(lag) and gap <= self._width_share * allowed:
            self._closing_damping *= _STIFFENING
        else:
            self._closing_damping, self._closing_share = 0.0, _CAUTION * self._closing_share
        self.corrections.learn(self.relaxed.z, attempt.violations)
        self.corrections.make_room(self._answer, allowed, gap)
        self.relaxed = attempt.trajectory  # The next state should not have to stand beside it.
        return Review(np.zeros(len(self.t) - 1), can_gain=True, is_improving=True)

    def refine(self, t: Array, gap: float) -> None:
        super().refine(t, gap)
        self._is_grid_new, self._closing_damping = True, 0.0

    def _like(self, task: Task, guess: Controls, is_near: bool) -> CoarseShooting:
        kind = Drafting if can_draft(task) else CoarseShooting
        return kind(task, self.blocks, replace(self._refiner), guess, is_near)

    def wanted_width(self, bracket: Bracket) -> float:
        return self._width_share * bracket.tight_width
