"""A convex task on ever finer grids."""

import logging
from collections.abc import Callable

import numpy as np

from poslump.errors import SolveError
from poslump.model.frozen import Array
from poslump.solvers.bounds.lagrangian import lagrangian_bound
from poslump.solvers.bounds.ranges import sign_bound
from poslump.solvers.bracket import Bracket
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
from poslump.solvers.task import Task

_log = logging.getLogger("poslump")
FIRST_STEPS = 32
_MOST_GRIDS, _PARTS = 12, 6
_GROWTH_PER_STEP = 0.8  # The midpoint rule fails at 1 for a stiff state, and at 2 for another.
# Shares of the allowed width. A solver loses less than half of its gap.
_SOLVER_SHARE, _FIRST_GRID_SHARE, _GRID_SHARE = 1.0, 12.0, 0.45
_ROUGH = 6  # Times the gap: where a grid's program is corrected by true sweeps.
_TIGHTENING = 0.5  # Of the solver's share, after each grid that should have been the last.
_WORTH_CUTTING = 1.3  # Times the grid's share. Below, the rest of the gap is the solver's.
_NEIGHBOURS = 0.2  # Of a step's loss on the first grid. Switches move as the answer improves.
_OF_GRID = 0.75  # How far to believe that a step loses only what its best constant θ would.
_SLOW_PROGRESS, _MOST_SETBACKS = 0.8, 2  # A bracket that keeps this share of its width is one.

Start = Callable[[Program], GridSolver]


class Search:
    """The solver on the present grid, and the gap that it is asked for."""

    solver: GridSolver

    def __init__(self, task: Task, bracket: Bracket, most_steps: int) -> None:
        self._task, self._bracket, self._most_steps = task, bracket, most_steps
        self._is_trial = False  # The first grid only has to show where a finer one is needed.
        self._share = _SOLVER_SHARE

    def begin(self, start: Start) -> None:
        """Solve roughly on a first grid, or prove that there is no answer."""
        task, t = self._task, first_grid(self._task, FIRST_STEPS)
        if not task.intervals:
            self._is_trial, self._share = True, _FIRST_GRID_SHARE
            t = cut(t, 1 + (np.diff(t) * growth_rate(task) / _GROWTH_PER_STEP).astype(int))
            if len(t) > self._most_steps:
                raise SolveError(
                    "the system grows too fast, or its limits jump too often, for this method"
                )
        try:
            self.resume(start(Program(task, t)))
        except SolveError:
            if not task.is_constrained:
                raise
            self.resume(start(Program(task, feasible_grid(task, t, start, self._most_steps))))

    def resume(self, solver: GridSolver) -> None:
        solver.converge(lambda value: _ROUGH * self._wanted_gap(value), is_rough=True)
        self.solver = solver

    def refine(self) -> None:
        """Solve, evaluate, certify and cut the steps that lose most, in turn."""
        task, bracket = self._task, self._bracket
        bracket.prove(sign_bound(task))
        setbacks, last_width = 0, np.inf
        try:
            for _ in range(_MOST_GRIDS):
                solver, program = self.solver, self.solver.program
                program.correct_costate(solver.stationary_x, solver.multipliers)
                program.correct(solver.x, rough_trajectory(solver, np.inf).z)
                solver.converge(self._wanted_gap)
                losses, width = self._assess()
                setbacks += width > _SLOW_PROGRESS * last_width
                if bracket.is_tight or task.intervals or setbacks > _MOST_SETBACKS:
                    break
                last_width = np.inf if self._is_trial else width
                self._cut_steps(losses, width)
        except SolveError:
            if not bracket.has_answer:
                raise
        bracket.is_stalled = not bracket.is_tight
        bracket.stats = {"iterations": self.solver.iterations}

    def _wanted_gap(self, value: float) -> float:
        return self._share * self._bracket.allowed(value)

    @property
    def _allowed(self) -> float:
        return self._bracket.allowed(self.solver.program(self.solver.stationary_x).cost)

    def _assess(self) -> tuple[Array, float]:
        """Offer the solver's answer and prove its bound; return each step's loss, and the gap."""
        solver, program, bracket, allowed = (
            self.solver,
            self.solver.program,
            self._bracket,
            self._allowed,
        )
        found = rough_trajectory(solver, allowed)
        if not self._is_trial:
            found = feasible_trajectory(solver, found, self._wanted_gap, allowed)
            bracket.offer(found)
        if not bracket.is_tight:
            tangent, multipliers = (
                program.tangent(solver.stationary_x),
                program.multipliers(solver.multipliers),
            )
            looseness = _FIRST_GRID_SHARE if self._is_trial else 1
            bound = lagrangian_bound(self._task, tangent, multipliers, allowed, looseness)
            bracket.prove(bound.low)
        if bracket.is_tight or self._task.intervals:
            return np.diff(program.t), bracket.width
        losses = np.abs(bound.losses(found, _OF_GRID))
        _log.debug(
            "ASSESS steps %d value %.7g low %.7g gap/allowed %.3g losses/allowed %.3g",
            len(losses),
            found.value,
            bound.low,
            (found.value - bound.low) / allowed,
            losses.sum() / allowed,
        )
        return losses, found.value - bound.low

    def _cut_steps(self, losses: Array, width: float) -> None:
        t, allowed = self.solver.program.t, self._allowed
        of_stairs = stairs(self.solver, allowed)[1]
        losses = losses - of_stairs
        wanted = max(_GRID_SHARE * allowed - of_stairs.sum() / 2, _GRID_SHARE * allowed / 3)
        is_coarse = losses.sum() > _WORTH_CUTTING * wanted
        if self._is_trial:
            padded = np.pad(losses, 1)
            losses = np.maximum(losses, _NEIGHBOURS * np.maximum(padded[:-2], padded[2:]))
        self._share = _SOLVER_SHARE if self._is_trial else _TIGHTENING * self._share
        self._is_trial = False
        if is_coarse and len(finer := refined(t, losses, wanted, self._most_steps, _PARTS)) > len(
            t
        ):
            self.resume(
                self.solver.on(
                    Program(self._task, finer), width if width < np.inf else losses.sum()
                )
            )
