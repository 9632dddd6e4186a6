"""Solving on one grid until the true trajectory, and not just the program's, is feasible."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from poslump.errors import SolveError
from poslump.model.frozen import Array
from poslump.model.tracing.expression import INPUT
from poslump.solvers.evaluation import Trajectory, evaluate, simulate
from poslump.solvers.grid import cut, most_steps
from poslump.solvers.integration.curves import step_at
from poslump.solvers.integration.flow import ROUGH
from poslump.solvers.methods.convex.program import Program
from poslump.solvers.relaxation import realise
from poslump.solvers.task import Controls
from poslump.solvers.violations import FEASIBLE, Violation, all_hold, integral_of, violations

_MOST_ROUNDS = 12
# A constraint moves inwards by this multiple of its violation, which grows with each round.
_PUSH, _PUSH_GROWTH, _SPREADING = 1.05, 1.3, 0.25
_NEAREST_END = 1 / 16  # Of a step.
_DEFECT_SHARE, _STAIRS_SHARE = 0.15, 0.55  # Of the allowed width.


class GridSolver(Protocol):
    """A solver for a `Program` with the dynamics added."""

    program: Program
    iterations: int

    @property
    def x(self) -> Array:
        """The vector, with the outputs that the solver's scheme gives for its controls."""

    @property
    def stationary_x(self) -> Array:
        """The vector that belongs to the multipliers."""

    @property
    def multipliers(self) -> Array:
        """Those of the program's rows."""

    @property
    def theta(self) -> Array:
        """The fractions, as (step, channel)."""

    def converge(self, wanted_gap: Callable[[float], float], is_rough: bool = False) -> None:
        """Solve the program as it is now, to the gap that is wanted for its value.

        If that ``is_rough``, the controls need give only about the outputs that they are meant to.
        """

    def on(self, program: Program, gap: float) -> "GridSolver":
        """Return a solver on a finer grid, for which this one's answer has the given gap."""


def rough_trajectory(solver: GridSolver, allowed: float) -> Trajectory:
    """Simulate the solver's controls, before any rounding to a finite set."""
    program, task, x = solver.program, solver.program.task, solver.x
    t = cut(program.t, stairs(solver, allowed)[0])
    u = program.inputs(x, t)
    theta = solver.theta if len(t) == len(program.t) else solver.theta[step_at(program.t, t[:-1])]
    task.monitor.last_iterate = controls = Controls(t, theta, u)
    return simulate(task, controls, ROUGH)[0]


def stairs(solver: GridSolver, allowed: float) -> tuple[Array, Array]:
    """Return into how many stairs each step's ramp is to be cut, and what those then lose."""
    program, x, steps = solver.program, solver.x, len(solver.program.z)
    if not program.has_ramps:
        return np.ones(steps, int), np.zeros(steps)
    level = x.copy()
    level[program.u] = x[program.u].mean(axis=-1, keepdims=True)
    for point in (x, level):
        program.clear_kinks(point)
    rise, losses = program(level).excess - program(x).excess, np.zeros(steps)
    for rows in program.constraints[: len(program.task.formulas.path)]:
        losses += rise[rows].max(axis=1).clip(0) * solver.multipliers[rows].sum(axis=1).clip(0)
    # A ramp of n stairs loses 1/n as much, so the fewest stairs result from n ~ sqrt(loss).
    roots = np.sqrt(losses)
    spare = max(most_steps(program.task) - steps, 0)
    counts = 1 + (
        roots * min(roots.sum() / (_STAIRS_SHARE * allowed), spare / (roots.sum() or 1))
    ).astype(int)
    return counts, losses / counts


def feasible_trajectory(
    solver: GridSolver, wanted_gap: Callable[[float], float], allowed: float
) -> Trajectory:
    """Correct the program by the true trajectory and solve again, until that keeps the limits."""
    program, task = solver.program, solver.program.task
    for rounds in range(_MOST_ROUNDS):
        rough = rough_trajectory(solver, allowed)
        controls, found = realise(task, rough.controls), rough
        broken = [] if task.switched else violations(task, rough)
        if all_hold(broken) and (
            rounds or abs(_worth_of_defect(solver, rough)) <= _DEFECT_SHARE * allowed
        ):
            found = evaluate(task, controls)
            if all_hold(broken := violations(task, found)):
                return found
        _undo_widening(program, solver.x, broken)
        program.correct(solver.x, (rough if task.switched else found).z)
        _correct_totals(program, solver.x, found)
        _tighten(program, solver.x, broken, rounds)
        solver.converge(wanted_gap)
    worst = max(broken, key=lambda violation: violation.worst)
    raise SolveError(
        f"no controls were found that keep the constraints between grid points: {worst}; "
        "try more intervals"
    )


def _worth_of_defect(solver: GridSolver, true: Trajectory) -> float:
    """Return what the program's error in z adds to the gap, beyond what the prices account for."""
    program, x = solver.program, solver.stationary_x
    error = true.z(program.t[1:]).T - x[program.z] - program.defects
    worth = np.sum(program.prices(x, solver.multipliers) * error)
    return true.value - program(x).cost - float(worth)


def _undo_widening(program: Program, x: Array, found: list[Violation]) -> None:
    """A solver may pass a row by a little. Take that back where it is too much."""
    program.clear_kinks(x)
    excess = program(x).excess
    for violation, rows in zip(found, program.constraints, strict=False):
        if violation.worst > FEASIBLE and not violation.constraint.is_equality:
            program.margins[rows] += excess[rows].clip(0)


def _correct_totals(program: Program, x: Array, true: Trajectory) -> None:
    """Make up for the error of the program's quadrature."""
    program.clear_kinks(x)
    excess = program(x).excess - program.margins
    totals = program.task.formulas.totals
    for total, rows in zip(
        totals, program.constraints[len(program.constraints) - len(totals) :], strict=True
    ):
        program.margins[rows] = integral_of(total, true) - excess[rows]


def _tighten(program: Program, x: Array, found: list[Violation], rounds: int) -> None:
    """Move each path constraint inwards where it is broken between the nodes.

    Along an arc of the state, a bulge that is pressed down comes up elsewhere. So with the rounds,
    ever more of the worst one is taken off all inner steps.
    """
    push, spread = _PUSH * _PUSH_GROWTH**rounds, min(rounds * _SPREADING, 1)
    t, paths = program.t, len(program.task.formulas.path)
    program.clear_kinks(x)
    at_nodes = program(x).excess - program.margins
    for violation, rows in zip(found[:paths], program.constraints, strict=False):
        steps = step_at(t, violation.times)
        highest = np.maximum(at_nodes[rows].max(axis=1), 0)[steps]
        missed = push * (violation.excess - highest).clip(0)
        if not violation.constraint.excess.depends_on(INPUT):
            program.margins[rows[1:-1]] += spread * missed.max()
            # Only the middle gives way, as the ends may be pinned to the limit. To clear a
            # bulge that is near such an end, it must go down by more than the bulge's height.
            share = (violation.times - t[steps]) / np.diff(t)[steps]
            missed /= np.maximum(np.minimum(share, 1 - share), _NEAREST_END)
            rows = rows[:, 1:2]
        moves = np.zeros(len(rows))
        np.maximum.at(moves, steps, missed)
        program.margins[rows] += moves[:, None]
