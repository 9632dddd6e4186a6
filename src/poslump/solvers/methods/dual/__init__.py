"""Convex tasks with constraints and kinks, on plants that are too large for shooting.

Costs and constraints see only a few outputs. So the task splits into a small program in the outputs
and inputs, and the dynamics, which answer prices on those outputs with one sweep each way.

program    The cost and the constraints, with the outputs as free variables.
solver     Newton's method for the program and the prices, from a point that `starting` finds.
barrier    Its direction, with the linear algebra of `newton`.
response   The sweeps that answer prices, and their derivatives.
"""

import numpy as np

from poslump.errors import SolveError
from poslump.solvers.bracket import Bracket
from poslump.solvers.grid import cut, first_grid
from poslump.solvers.integration.blas import one_blas_thread
from poslump.solvers.methods.dual.response import growth_rate
from poslump.solvers.methods.dual.solver import MOST_PRICES, Dual
from poslump.solvers.search import search_warm
from poslump.solvers.task import Task, WarmStarts

_FIRST_STEPS = 32
_GROWTH_PER_STEP = 0.8  # The midpoint rule fails at 1 for a stiff state, and at 2 for another.
# Without constraints or kinks, the conditional gradient is faster below this many entries of the
# matrix, and with more outputs than this.
_FEWEST_ENTRIES, _FEW_OUTPUTS = 4000, 3


def applies(task: Task) -> bool:
    steps = task.schedule.intervals or 2 * _FIRST_STEPS
    is_small = steps * task.plant.n_outputs <= MOST_PRICES
    return task.is_convex_program and is_small and not task.schedule.dosing


def is_fastest(task: Task) -> bool:
    if not (applies(task) and task.is_plain and task.is_smooth):
        return applies(task)
    is_large = task.flow.n_entries >= _FEWEST_ENTRIES and task.plant.n_outputs <= _FEW_OUTPUTS
    is_stiff = task.flow.decay * task.horizon > 2 * _FIRST_STEPS
    return is_large and not (is_stiff or task.schedule.intervals)


def solve(task: Task, bracket: Bracket, warm: WarmStarts) -> bool:
    def fresh() -> Dual:
        """A central path gains nothing from another method's answer, which stays in the bracket."""
        t = first_grid(task, _FIRST_STEPS)
        if not task.schedule.intervals:
            t = cut(t, 1 + (np.diff(t) * growth_rate(task) / _GROWTH_PER_STEP).astype(int))
        if (len(t) - 1) * task.plant.n_outputs > MOST_PRICES:
            raise SolveError(
                f"the growth of the system, or the jumps of the problem, need {len(t) - 1:,} "
                f"steps, and the dual takes up to {MOST_PRICES // task.plant.n_outputs:,}"
            )
        return Dual(task, t)

    with one_blas_thread():  # It would fight the sweeps for the cores, and its sums would vary.
        return search_warm(__name__, fresh, task, bracket, warm)
