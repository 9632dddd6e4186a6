"""What the methods that solve a `GridProgram` share: its controls, its proof and its repair."""

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from poslump.model.frozen import Array
from poslump.solvers.bounds.certificate import Certificate
from poslump.solvers.bounds.lagrangian import Assessment, lagrangian_bound
from poslump.solvers.bounds.tangent import Tangent
from poslump.solvers.evaluation import Trajectory
from poslump.solvers.program.repair import Repair, Solved, lag_costs, repair_costs
from poslump.solvers.program.slopes import SlopeErrors, slope_errors
from poslump.solvers.program.stairs import Stairs
from poslump.solvers.program.statement import GridProgram
from poslump.solvers.schedule import first_steps
from poslump.solvers.search import SOLVER_SHARE, Attempt, Gap, GridSolver, Review
from poslump.solvers.task import Controls, Task

# Shares of the allowed width.
_WORTH_A_DISCOUNT, _WORTH_A_SOLVE = 0.2, 0.3
_CONTRACTION = 0.5  # A lag that shrinks this fast is left to further solves.


class ProgramSolver(GridSolver):
    """``optimise`` sets the program and its answer."""

    program: GridProgram
    x: Array
    multipliers: Array  # Of the program's rows.
    units: Array  # Of its variables.
    theta: Array  # (step, channel)
    discounts: Array  # (step, input); see `slopes`.
    _margins: Array  # The part of them that is no correction.
    relaxed: Trajectory  # Of the last answer, before any rounding to a finite set.
    _stairs: Stairs | None
    least_lag: float  # On this grid.

    def __init__(self, task: Task, t: Array) -> None:
        super().__init__(task, t)
        self.corrections = Repair(len(task.formulas.limits))
        self.begin_grid(t)

    @abstractmethod
    def optimise(self, gap: Gap) -> None:
        """Solve the program on the present grid, or raise `Unsolved`."""

    @property
    def stationary_x(self) -> Array:
        """The vector that belongs to the multipliers."""
        return self.x

    def solve(self, gap: Gap) -> Controls:
        self.optimise(gap)
        if self._stairs is None:
            self._stairs = Stairs.of(self._answer, gap.allowed(self.program(self.x).cost))
        return self._stairs.under(self.task, self.controls)

    @property
    def _answer(self) -> Solved:
        return Solved(self.program, self.t, self.x, self.multipliers, self.units)

    @property
    def controls(self) -> Controls:
        """The answer, on the steps that the user allows."""
        kept = np.append(first_steps(self.task.schedule.matrix_pieces(self.t)), -1)
        return Controls(self.t[kept], self.theta[kept[:-1]], self.program.inputs.read(self.x)[kept])

    def evaluate(self, controls: Controls) -> Attempt:
        attempt = super().evaluate(controls)
        # The relaxed trajectory is the program's; rounding to a finite set only adds a ripple.
        self.relaxed = self.trajectory(controls) if self.task.switched else attempt.trajectory
        return attempt

    def tangent(self) -> Tangent:
        if self.task.plant.N:  # The state is linearised too, so the curve must be a trajectory.
            return replace(Tangent.along(self.task, self.relaxed), t=self.t)
        return self.program.tangent(self.stationary_x, self.t)

    def prove(self, found: Trajectory, allowed: float, looseness: float) -> Assessment:
        # A value of 0 allows no margin on the slopes. But it is the same along the ray of the
        # multipliers, and further out no error can make a slope negative.
        rays = (1, 2) if found.value == 0 and self.multipliers.any() else (1,)
        multipliers = (self.program.multipliers(factor * self.multipliers) for factor in rays)
        bounds = (
            lagrangian_bound(self.task, self.tangent(), m, allowed, looseness) for m in multipliers
        )
        return max(bounds, key=lambda bound: bound.low)

    def review(self, attempt: Attempt, assessment: Assessment, allowed: float) -> Review:
        """Prepare the repairs, and count what each step will lose once they are done."""
        task, program, lengths = self.task, self.program, np.diff(self.t)
        answer = self._answer
        assert self._stairs
        others = self._stairs.losses + self.corrections.room_costs(answer)
        others += lengths * np.sum(self._margins * program.inputs.read(self.x)[:-1], axis=1)
        self.corrections.learn(self.relaxed.z, attempt.violations)
        self.corrections.make_room(answer, allowed, attempt.trajectory.value - assessment.low)
        if task.schedule.intervals:
            # The intervals may be exact only at the last answer, which was another.
            missed = abs(self.relaxed.value - program(self.x).cost) * (not task.ends.is_free)
            return Review(self.own_errors(attempt), can_gain=missed > _WORTH_A_SOLVE * allowed)
        repair, lags = self.repair_costs(attempt), self.lag_costs()
        losses = assessment.losses(attempt.trajectory) + repair - lags - others
        losses *= losses.clip(0).sum() >= lags.sum()  # Or else they cannot be told from the lag.
        errors = self.slope_errors(assessment.certificate, allowed)
        if of_grid := self.errors_of_grid(errors, allowed):
            losses += of_grid.costs - of_grid.losses
        if errors:
            self.discounts, self._margins = self.discounts + errors.corrections, errors.margins
        others = others.sum() + lags.sum() + self.left_undone
        is_undone = max(self.left_undone, lags.sum()) > SOLVER_SHARE * allowed
        can_gain = bool(errors) or not attempt.is_feasible or is_undone
        return Review(losses.clip(0), others, repair.sum(), can_gain)

    def slope_errors(self, certificate: Certificate | None, allowed: float) -> SlopeErrors | None:
        """Return them if they are worth a discount."""
        if not (certificate and self.task.is_convex_program and self.task.plant.n_inputs):
            return None
        is_repeated = self.discounts is not self._margins
        errors = slope_errors(self.task, certificate, allowed, is_repeated)
        return errors if errors.losses.sum() > _WORTH_A_DISCOUNT * allowed else None

    def errors_of_grid(self, errors: SlopeErrors | None, allowed: float) -> SlopeErrors | None:
        """Return those that the steps' losses hold."""
        return errors

    def repair_costs(self, attempt: Attempt) -> Array:
        return repair_costs(self._answer, attempt.violations)

    def lag_costs(self) -> Array:
        """A lag that does not shrink is the grid's, on which the program's slopes are far off."""
        costs = lag_costs(self._answer, self.relaxed.z)
        return costs * self.is_contracting(costs.sum())

    def is_contracting(self, lag: float) -> bool:
        """Take note of a lag, and return whether it is far below the earlier ones on this grid."""
        before, self.least_lag = self.least_lag, min(lag, self.least_lag)
        return lag < _CONTRACTION * before

    def own_errors(self, attempt: Attempt) -> Array:
        """Return what each step loses by the discretisation, if cutting a fixed grid would help."""
        return np.zeros(len(self.t) - 1)

    def correct_program(self, x: Array) -> None:
        """Give the program all that was learnt on this grid. See `Repair.apply` for x."""
        self.corrections.apply(self.program, x, self.units)
        means = self.program.variables.widened(self.program.inputs.matrix())
        self.program.discounts = (np.diff(self.t)[:, None] * self.discounts).ravel() @ means

    def refine(self, t: Array, gap: float) -> None:
        self.begin_grid(t)

    def begin_grid(self, t: Array) -> None:
        """Forget the corrections that belong to the last grid."""
        self.corrections.forget_grid()
        self.t, self.discounts = t, np.zeros((len(t) - 1, self.task.plant.n_inputs))
        self._margins, self._stairs, self.least_lag = self.discounts, None, np.inf
