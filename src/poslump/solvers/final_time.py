"""A good final time for constant controls, where the horizon is free.

The limits of a free horizon are often generous by orders of magnitude, so a start in their middle
could be far from anything that matters.
"""

from dataclasses import replace

import numpy as np

from poslump.errors import PoslumpError
from poslump.model.frozen import Array
from poslump.solvers.evaluation import along, floored
from poslump.solvers.integration.flow import Accuracy
from poslump.solvers.task import Controls, Task


def final_times(task: Task, count: int) -> Array:
    """Return times in the range of the horizon, spread evenly and by ratio."""
    shortest, longest = task.horizons
    by_ratio = np.geomspace(max(shortest, 1e-9 * longest), longest, count)
    return np.union1d(np.linspace(shortest, longest, count), by_ratio).clip(shortest, longest)


def best_final_time(task: Task, theta: float, u: Array) -> float:
    """Return the cheapest time that meets the terminal constraints, or else the closest one."""
    shortest, longest = task.ends
    while longest > shortest:
        try:
            part = replace(task, horizons=(shortest, longest))
            return _best(
                task, task.constant(np.array([0, longest]), theta, u), final_times(part, 200)
            )
        except PoslumpError:  # The state overflows or leaves the cost's domain; stop sooner.
            task.watch.check()
            longest /= 8
    return shortest


def _best(task: Task, controls: Controls, ends: Array) -> float:
    formulas, t, u = task.formulas, controls.t, controls.u[:1].T
    curve = task.flow.forward(task.y0, t, controls.theta, u.T, Accuracy(1e-6)).curve
    path = floored(task, curve)
    knots = task.timeline.mesh(t, curve.knots)
    running = along(formulas.running, "the running cost", path, controls, knots, 1e-4)
    z = path(ends)
    costs = running.curve.antiderivative()(ends)[0] + formulas.final(ends, z, u)
    misses = np.zeros(len(ends))
    for constraint in formulas.terminal:
        excess = constraint.excess(ends, z, u)
        miss = np.abs(excess) if constraint.is_equality else np.maximum(excess, 0)
        misses += miss / (np.median(np.abs(excess)) or 1.0)
    return float(ends[np.lexsort((np.fmin(costs, np.inf), np.fmin(misses, np.inf)))[0]])
