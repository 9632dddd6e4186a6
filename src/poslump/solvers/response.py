"""The controls on a grid that answer a costate best."""

import numpy as np

from poslump.model.frozen import Array
from poslump.model.tracing.expression import Expression
from poslump.solvers.inputs import best_inputs
from poslump.solvers.integration.curves import GAUSS
from poslump.solvers.task import Task


def step_inputs(
    task: Task, running: Expression, t: Array, z: Array, slopes: Array, start: Array
) -> Array:
    """Return the best constant u on each step, as one row per step.

    ``running`` is fixed at the Gauss nodes of the grid, ``z`` is given there, and ``slopes`` holds
    the integral of Bᵀ p over each step.
    """
    if not len(slopes):
        return start
    nodes = np.empty(z.shape[1])

    def mean_cost(u: Array) -> tuple[Array, Array]:
        value, _, by_u = running.gradient(nodes, z, np.repeat(u, 3, axis=1))
        return value.reshape(-1, 3) @ GAUSS.weights, by_u.reshape(len(u), -1, 3) @ GAUSS.weights

    return best_inputs(task.U, task.shape.running, mean_cost, slopes / np.diff(t), start.T, 1e-8)[
        0
    ].T
