"""Shooting on a coarse plant, as a solver for the exact one."""

import logging
from dataclasses import replace
from functools import cached_property

import numpy as np

from poslump.model.coarsening import Coarsening
from poslump.model.frozen import Array
from poslump.solvers.bounds.certificate import Certificate
from poslump.solvers.bounds.lagrangian import Assessment, lagrangian_bound
from poslump.solvers.evaluation import Path, Trajectory, simulate
from poslump.solvers.integration.flow import ROUGH
from poslump.solvers.methods.coarse.defects import Promise, in_coarse_task, slope_shifts
from poslump.solvers.methods.coarse.partition import Diagnosis
from poslump.solvers.methods.coarse.refiner import Refiner
from poslump.solvers.methods.shooting.solver import Shooting
from poslump.solvers.program.slopes import SlopeErrors
from poslump.solvers.search import SOLVER_SHARE, Attempt, Gap, Review
from poslump.solvers.task import Controls, Round, Task, WarmStarts

_log = logging.getLogger("poslump")

_PROXIMAL = 3.0  # See `Shooting.damping`. The shifts too are exact only at the last answer.
_LAST_REFINEMENTS = 2  # Of the grid, once the blocks lose more than is allowed for good.
_MOST_CELLS, _FEWEST_STEPS = 160_000_000, 128  # Steps times states; two such arrays are alive.


class CoarseShooting(Shooting):
    """The program is that of the coarse task, with its outputs shifted to the true ones.

    The gap has three parts. The coarse task's own gap is the grid's. What the exact costate would
    gain beyond that is the blocks'. The *lag* is the error of the shifts, which were measured under
    the controls before these.
    """

    is_drafting = False  # Whether its sweeps of the exact plant go unchecked.

    def __init__(
        self, task: Task, blocks: Coarsening, refiner: Refiner, guess: Controls, is_near: bool
    ) -> None:
        super().__init__(task.coarsened(blocks), guess, WarmStarts(), is_near)
        self.task, self.blocks, self._refiner = task, blocks, refiner
        self.is_proving = task.is_convex
        self._rounds = task.monitor.rounds if task.allowances is None else []  # Of its true cost.
        self._true_z: Path | None = None  # Under the guess.
        self._prices: Certificate | None = None  # The last of the exact plant.
        self._of_blocks = np.inf  # What they lost when that was last measured.
        self._refinements_left = np.inf  # Of the grid.

    @property
    def damping(self) -> float:
        return max(super().damping, _PROXIMAL)

    def optimise(self, gap: Gap) -> None:
        _log.info("%d blocks for %s states", self.blocks.n_blocks, f"{len(self.task.y0):,}")
        if self.task.plant.N and self._prices:
            self.discounts = slope_shifts(self.posed, self.guess, self._prices)
        super().optimise(gap)
        vars(self).pop("_promise", None)

    @cached_property
    def _promise(self) -> Promise:
        return Promise.of(self._answer, self.controls)

    def outputs_of_guess(self) -> Path:
        if self._true_z is None:
            self._true_z = simulate(self.task, self._lifted(self.guess), ROUGH).z
        return self._true_z

    def _lifted(self, controls: Controls) -> Controls:
        lifted = self.task.monitor.last_iterate = replace(controls, blocks=self.blocks)
        return lifted

    def trajectory(self, controls: Controls) -> Trajectory:
        return super().trajectory(self._lifted(controls))

    def evaluate(self, controls: Controls) -> Attempt:
        attempt = super().evaluate(controls)
        self._true_z = self.relaxed.z
        high = attempt.trajectory.value if attempt.is_feasible else np.inf
        self._rounds.append(Round(self.blocks.n_blocks, -np.inf, high))
        return attempt

    def prove(self, found: Trajectory, allowed: float, looseness: float) -> Assessment:
        terms = self.tangent(), self.program.multipliers(self.multipliers)
        bound = lagrangian_bound(self.task, *terms, allowed, looseness, self.is_drafting)
        self._prices = bound.certificate.without_states() if bound.certificate else self._prices
        self._rounds[-1] = self._rounds[-1]._replace(low=bound.low)
        return bound._replace(losses=lambda _: self._own.losses)

    def repair_costs(self, attempt: Attempt) -> Array:
        return self._promise.repair_costs

    def lag_costs(self) -> Array:
        return np.zeros(len(self.t) - 1)  # The losses are those of the promise.

    def errors_of_grid(self, errors: SlopeErrors | None, allowed: float) -> SlopeErrors | None:
        return self.slope_errors(self._own.certificate, allowed)

    def own_errors(self, attempt: Attempt) -> Array:
        return np.zeros(len(self.t) - 1)  # Those of the blocks are far larger.

    def review(self, attempt: Attempt, assessment: Assessment, allowed: float) -> Review:
        """Split the blocks if they lose too much, besides all that shooting does."""
        true, certificate = self.relaxed, assessment.certificate
        if certificate is None:  # The cost has no slope here, so nothing shows what is lost.
            return Review(np.diff(self.t), can_gain=not attempt.is_feasible)
        discounts = self.discounts * bool(self.task.plant.N)
        self._own = in_coarse_task(self._promise, certificate.tangent, discounts)
        review = super().review(attempt, assessment, allowed)
        self.relaxed = attempt.trajectory  # The next state should not have to stand beside it.

        diagnosis = Diagnosis(self.blocks, self.t, true, certificate.costates(self.task, true))
        of_model = max(self._own.low - certificate.value - diagnosis.of_groups, 0)
        lag, expected = self._promise.outlook(true, certificate)
        if self.task.plant.N:  # Then the slopes are shifted too, and further solves remove that.
            lag, of_model = lag + of_model, 0.0
        is_contracting = self.is_contracting(lag)
        has_split = self._split(diagnosis, of_model + lag * (not is_contracting), allowed)
        if self.has_given_up:
            self._refinements_left = 0
            return review._replace(can_gain=False)

        self._of_blocks = of_blocks = diagnosis.of_groups + of_model
        if self.is_stalled:  # Steps are wasted on a grid that loses far less than the blocks.
            is_coarse = 2 * review.losses.sum() > of_blocks
            self._refinements_left = min(self._refinements_left, _LAST_REFINEMENTS * is_coarse)
        has_lag = lag > SOLVER_SHARE * allowed or not attempt.is_feasible
        is_improving = has_split or (has_lag and is_contracting)
        repair_cost = max(review.repair_cost, (expected - true.value) * (not attempt.is_feasible))
        others, can_gain = review.others + of_blocks + lag, review.can_gain or is_improving
        return Review(review.losses, others, repair_cost, can_gain, is_improving)

    def _split(self, diagnosis: Diagnosis, of_model: float, allowed: float) -> bool:
        finer = self._refiner.finer(diagnosis, of_model, allowed)
        self.is_stalled = self._refiner.is_spent
        if finer:
            theta = finer.fractions_from(self.blocks, self.guess.theta)
            self._adopt(finer, replace(self.guess, theta=theta))
        return bool(finer)

    @property
    def has_given_up(self) -> bool:
        """Whether a method on the exact plant is to take over."""
        return self.is_stalled and not self._refiner.is_last

    def _adopt(self, blocks: Coarsening, guess: Controls) -> None:
        self.blocks, self.posed, self.guess = blocks, self.task.coarsened(blocks), guess
        self._warm, self._intervals, self.least_lag = WarmStarts(), None, np.inf

    def refine(self, t: Array, gap: float) -> None:
        super().refine(t, gap)
        self._refinements_left -= 1

    def _like(self, task: Task, guess: Controls, is_near: bool) -> "CoarseShooting":
        return CoarseShooting(task, self.blocks, replace(self._refiner), guess, is_near)

    def restart(self, other: "CoarseShooting") -> None:  # type: ignore[override]
        super().restart(other)
        self._adopt(other.blocks, other.guess)
        self._true_z = other._true_z

    @property
    def most_steps(self) -> int:
        most = max(_MOST_CELLS // self.task.plant.n_states, _FEWEST_STEPS)
        return min(super().most_steps, most) if self._refinements_left > 0 else 0
