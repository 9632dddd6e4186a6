"""A convex task on ever finer grids."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from poslump.errors import PoslumpError, SolveError
from poslump.model.frozen import Array
from poslump.solvers.bounds.lagrangian import Assessment, lagrangian_bound
from poslump.solvers.bounds.ranges import sign_bound
from poslump.solvers.bracket import Bracket
from poslump.solvers.evaluation import Trajectory, evaluate
from poslump.solvers.grid import cut, first_grid, refined
from poslump.solvers.methods.convex.feasibility import (
    GridSolver,
    feasible_trajectory,
    rough_trajectory,
    stairs,
)
from poslump.solvers.methods.convex.infeasibility import feasible_grid
from poslump.solvers.methods.convex.program import Program
from poslump.solvers.methods.convex.response import growth_rate
from poslump.solvers.task import Controls, Task
from poslump.solvers.violations import all_hold, violations

FIRST_STEPS = 32
_MOST_GRIDS, _PARTS = 12, 5
_GROWTH_PER_STEP = 0.8  # The midpoint rule fails at 1 for a stiff state, and at 2 for another.
# Shares of the allowed width. A solver loses less than half of its gap.
_SOLVER_SHARE, _FIRST_GRID_SHARE, _GRID_SHARE = 1.0, 20.0, 0.4
_SMALL_ENTRIES, _SMALL_SHARE = 200, 0.1  # There, two more Newton steps cost next to nothing.
_ROUGH_SHARE = 4.0  # Where a grid's program is corrected by true sweeps.
_TIGHTENING = 0.5  # Of the solver's share, after each grid that should have been the last.
_WORTH_CUTTING = 1.3  # Times the grid's share. Below, the rest of the gap is the solver's.
_NEIGHBOURS = 0.2  # Of a step's loss on a trial grid. Switches move as the answer improves.
_OF_GRID = 0.75  # How far to believe that a step loses only what its best constant θ would.
_SLOW_PROGRESS, _MOST_SETBACKS = 0.8, 2  # A bracket that keeps this share of its width is one.
_OFF = 1e-5  # Of an input's extent.

Start = Callable[[Program], GridSolver]


class Search:
    """The solver on the present grid, and the gap that it is asked for."""

    solver: GridSolver

    def __init__(self, task: Task, bracket: Bracket, most_steps: int) -> None:
        self._task, self._bracket, self._most_steps = task, bracket, most_steps
        bracket.prove(sign_bound(task))
        is_small = task.flow.n_entries < _SMALL_ENTRIES
        self._share = _SMALL_SHARE if is_small else _SOLVER_SHARE

    def run(self, start: Start) -> None:
        """Solve from nothing, or prove that there is no answer."""
        task, t = self._task, first_grid(self._task, FIRST_STEPS)
        if not task.intervals:
            t = cut(t, 1 + (np.diff(t) * growth_rate(task) / _GROWTH_PER_STEP).astype(int))
            if len(t) > self._most_steps:
                raise SolveError(
                    f"the growth of the system, or the jumps of the problem, need {len(t):,} "
                    f"steps, and this method takes up to {self._most_steps:,}"
                )
        try:
            self._run_from(start(Program(task, t)))
        except SolveError:
            # The grid may be too coarse for any controls on it to be feasible.
            finer = feasible_grid(task, t, start, self._most_steps) if task.formulas.limits else t
            if len(finer) == len(t):
                raise
            self._run_from(start(Program(task, finer)))

    def _run_from(self, solver: GridSolver) -> None:
        """Solve roughly on trial grids, which only have to show where a finer one is needed."""
        self.solver, share = solver, _FIRST_GRID_SHARE
        for _ in range(0 if self._task.intervals else _MOST_GRIDS):
            self._converge_roughly(share)
            # What the solver has left undone is not the grid's fault.
            program, x = self.solver.program, self.solver.stationary_x
            aimed = replace(rough_trajectory(self.solver, self._allowed), z=program.tangent(x).z)
            losses = self._bound(share).losses(aimed, 1.0)
            losses = (losses - program.slack_by_step(x, self.solver.multipliers)).clip(0)
            padded = np.pad(losses, 1)
            neighbours = _NEIGHBOURS * np.maximum(padded[:-2], padded[2:])
            expected = losses.sum() / _PARTS**2 / self._allowed
            if not self._cut_steps(np.maximum(losses, neighbours), losses.sum()) or expected < 1:
                break
            share = min(max(expected / 2, _ROUGH_SHARE / 2), share)
        self.refine(self.solver)

    def refine(self, solver: GridSolver) -> None:
        """Solve, evaluate, certify and cut the steps that lose most, in turn."""
        self.solver, task, bracket = solver, self._task, self._bracket
        setbacks, last_width, is_new = 0, np.inf, True
        try:
            for _ in range(_MOST_GRIDS):
                if is_new:
                    self._converge_roughly(_ROUGH_SHARE * max(self._share, 0.1))
                self._converge_corrected()
                # Margins move the multipliers away from those that prove the most.
                bounds = [self._bound()] if task.formulas.path else []
                iterations, found = self.solver.iterations, self._offer()
                if bracket.is_tight:
                    break
                if not bounds or self.solver.iterations > iterations:
                    bounds.append(self._bound())
                bound = max(bounds, key=lambda bound: bound.low)
                width = found.value - bound.low
                setbacks, last_width = setbacks + (width > _SLOW_PROGRESS * last_width), width
                if bracket.is_tight or task.intervals or setbacks > _MOST_SETBACKS:
                    break
                self._share *= _TIGHTENING
                losses = np.abs(bound.losses(found, _OF_GRID))
                is_new = self._cut_steps(losses, width if width < np.inf else losses.sum())
        except SolveError:
            if not bracket.has_answer:
                raise
        bracket.is_stalled = not bracket.is_tight
        bracket.stats = {"iterations": self.solver.iterations}

    def _converge_roughly(self, share: float) -> None:
        self.solver.converge(lambda value: share * self._bracket.allowed(value), is_rough=True)

    def _wanted_gap(self, value: float) -> float:
        return self._share * self._bracket.allowed(value)

    @property
    def _allowed(self) -> float:
        return self._bracket.allowed(self.solver.program(self.solver.stationary_x).cost)

    def _converge_corrected(self) -> None:
        """Correct the program by true sweeps, and solve it."""
        solver, program = self.solver, self.solver.program
        program.correct_costate(solver.stationary_x, solver.multipliers)
        program.correct(solver.x, rough_trajectory(solver, np.inf).z)
        solver.converge(self._wanted_gap)

    def _offer(self) -> Trajectory:
        bracket = self._bracket
        found = feasible_trajectory(self.solver, self._wanted_gap, self._allowed)
        bracket.offer(found)
        if not bracket.is_tight and bracket.low <= 0 < found.value:
            self._offer_switched_off(found.controls)
        return found

    def _bound(self, looseness: float = 1.0) -> Assessment:
        solver, program = self.solver, self.solver.program
        answer = program.tangent(solver.stationary_x), program.multipliers(solver.multipliers)
        bound = lagrangian_bound(self._task, *answer, self._allowed, looseness)
        self._bracket.prove(bound.low)
        return bound

    def _offer_switched_off(self, controls: Controls) -> None:
        """A barrier keeps the inputs just above 0, and so the value above a true 0."""
        is_off = (controls.u > 0) & (controls.u < _OFF * self._task.U.extent)
        if is_off.any() and not self._task.has_limited_moves:
            with suppress(PoslumpError):
                found = evaluate(self._task, replace(controls, u=controls.u * ~is_off))
                if all_hold(violations(self._task, found)):
                    self._bracket.offer(found)

    def _cut_steps(self, losses: Array, gap: float) -> bool:
        """Move the solver to a finer grid, and return whether that is worth it."""
        t, allowed = self.solver.program.t, self._allowed
        of_stairs = stairs(self.solver, allowed)[1]
        losses = losses - of_stairs
        wanted = max(_GRID_SHARE * allowed - of_stairs.sum() / 2, _GRID_SHARE * allowed / 3)
        finer = refined(t, losses, wanted, self._most_steps, _PARTS)
        if is_worth := losses.sum() > _WORTH_CUTTING * wanted and len(finer) > len(t):
            self.solver = self.solver.on(Program(self._task, finer), gap)
        return bool(is_worth)
