"""The bound on an answer of IPOPT, from the multipliers and the rounded kinks of its program."""

import numpy as np

from poslump.model.frozen import Array
from poslump.solvers.bounds.held import Moves
from poslump.solvers.bounds.lagrangian import Assessment, lagrangian_bound
from poslump.solvers.bounds.multipliers import Multipliers
from poslump.solvers.bounds.tangent import Tangent
from poslump.solvers.evaluation import evaluate
from poslump.solvers.methods.shooting.feasibility import GridSolution
from poslump.solvers.methods.shooting.kinks import branch_shares
from poslump.solvers.methods.shooting.program import Iterate
from poslump.solvers.task import Task

_NEGLIGIBLE = 0.01  # Of the allowed width: a constraint that is worth less is left out.


def assess(task: Task, found: GridSolution, allowed: float) -> Assessment:
    iterate, trajectory = found
    # The relaxed trajectory is the stationary one; rounding to a finite set only adds a ripple.
    relaxed = evaluate(task, iterate.controls) if task.switched else trajectory
    tangent = Tangent.along(task, relaxed)
    active, kinks = _active(task, iterate, _NEGLIGIBLE * allowed), _of_kinks(task, tangent, iterate)
    moves = None
    if task.holding:
        is_first = np.diff(task.hold_of_step(iterate.controls.t), prepend=-1) > 0
        moves = Moves.of(task, iterate.move_multipliers[is_first])
    multipliers = Multipliers(iterate.scheme.nodes, active, kinks, moves)
    return lagrangian_bound(task, tangent, multipliers, allowed)


def _active(task: Task, iterate: Iterate, least_worth: float) -> dict[int, Array]:
    """Return the multipliers that, times their constraint's scale, have this worth."""
    path, terminal, scales = iterate.path_multipliers, iterate.terminal_multipliers, iterate.scales
    is_equality = [
        constraint.is_equality for constraint in task.formulas.limits[len(task.formulas.path) :]
    ]
    terminal = np.where(is_equality, terminal, terminal.clip(0))
    worths = np.append(np.einsum("scn,sc->c", path, scales.path), np.abs(terminal) * scales.at_last)
    masses = [*path.swapaxes(0, 1), *terminal[:, None, None]]
    return {2 + i: masses[i] for i in np.flatnonzero(worths > least_worth).tolist()}


def _of_kinks(task: Task, tangent: Tangent, iterate: Iterate) -> dict[int, Array]:
    """The slope of a rounded kink in the cost tells the weights of its branches."""
    shape, scheme, scales, t = task.shape, iterate.scheme, iterate.scales, tangent.t
    if task.is_smooth or not (shape.is_convex and shape.is_of_outputs) or shape.is_declared:
        return {}
    times, weights = scheme.times(t).ravel(), np.outer(np.diff(t), scheme.weights)
    # A rounded kink is so sharp that the program's tiny drift from the true outputs matters.
    own = task.plant.outputs @ iterate.y.T
    drift = [np.interp(times, t, np.append(0, row)) for row in own - tangent.z(t[1:])]
    along = times, tangent.z(times) + drift, tangent.u(times)
    end = t[-1:], own[:, -1:], tangent.u_end[:, None]
    running = branch_shares(task.formulas.running, scales.along, iterate.smoothing, along)
    final = branch_shares(task.formulas.final, scales.at_end, iterate.smoothing, end)
    return {0: running.reshape(-1, 2, *weights.shape) * weights, 1: final[..., None]}
