"""A horizon of 0, where only the final input is left to choose."""

import numpy as np

from poslump.errors import SolveError
from poslump.solvers.evaluation import final_cost, terminal_breaches
from poslump.solvers.inputs import best_inputs
from poslump.solvers.task import Controls, Result, Task

_STARTS = 64
_FEASIBLE = 5e-7


def check_start(task: Task) -> None:
    """Refuse an initial state that already breaks a constraint on the state."""
    outputs = task.system._outputs
    z, sizes = outputs @ task.y0[:, None], abs(outputs) @ task.y0[:, None]
    for constraint in task.formulas.path:
        if not constraint.excess.used("u"):
            excess, size = constraint.measure(np.zeros(1), z, np.zeros((0, 1)), sizes)
            if excess[0] > _FEASIBLE * size[0]:
                raise SolveError(
                    f"the problem is infeasible: {constraint.label} fails at t = 0 by "
                    f"{excess[0]:.4g}, before any control acts; change it or x0"
                )


def solve(task: Task) -> Result:
    for breach in terminal_breaches(task, 0.0, task.y0):
        if breach.relative[0] > _FEASIBLE:
            raise SolveError(
                f"the problem is infeasible: {breach}, and a horizon of 0 leaves no time"
            )
    form, final, random = task.shape.final, task.formulas.final, np.random.default_rng(0)
    z = task.flow.outputs(task.y0)
    corners = task.U._lowest(random.normal(size=(_STARTS, task.system.n_inputs)) / task.U._unit).T
    starts = task.middle_input[:, None] + random.random(_STARTS) * (
        corners - task.middle_input[:, None]
    )
    if task.switched:
        starts = np.asarray(task.U._vertices()).T
    t = np.zeros(starts.shape[1])
    point = t, z[:, None] + t
    found, lows = starts, np.full(1, -np.inf)
    if not task.switched:
        found, lows = best_inputs(
            task.U, form, lambda u: final.gradient(*point, u)[::2], 0 * starts, starts
        )
    u = found[:, np.fmin(final(*point, found), np.inf).argmin()]
    value = final_cost(task, 0.0, z, u)
    is_exact = task.switched or not final.used("u")
    is_proven = (
        form.whole.convex or form.at_vertices or (form.is_separable and form.of_inputs.convex)
    )
    low = value if is_exact else min(float(lows.max()), value) if is_proven else -np.inf
    controls = Controls(np.zeros(1), np.zeros((0, len(task.y0))), u[None])
    return Result(controls, task.y0[None], value, low, value, True, {})
