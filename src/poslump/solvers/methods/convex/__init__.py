"""Convex tasks at any size, with constraints and kinks.

Costs and constraints see only a few outputs. So the task splits into a small program in the outputs
and inputs, and the dynamics, which answer prices on those outputs with one sweep each way.

search         Ever finer grids, until the bracket is tight.
feasibility    One grid, solved again until the true trajectory keeps the constraints.
infeasibility  The proof that none does.
statement      The cost and the constraints on one grid, made of `terms`.
program        Their values and derivatives, corrected by true sweeps.
dual           Newton's method for the program and the prices, from a point that `starting` finds.
barrier        Its direction, with the linear algebra of `newton`.
response       The sweeps that answer prices, and their derivatives.
worst_response The same for the worst cases of a robust task.

Shooting puts another solver in the place of `dual`, and shares the rest.
"""

from contextlib import suppress
from functools import cache
from typing import NamedTuple

from threadpoolctl import ThreadpoolController

from poslump.errors import SolveError
from poslump.solvers.bracket import Bracket
from poslump.solvers.grid import first_grid, most_steps, with_jumps
from poslump.solvers.methods.convex.dual import Dual
from poslump.solvers.methods.convex.infeasibility import feasible_grid
from poslump.solvers.methods.convex.program import Program
from poslump.solvers.methods.convex.search import FIRST_STEPS, Search
from poslump.solvers.task import Task, WarmStarts

MOST_PRICES = 3000  # Steps times outputs. The work of a Newton step grows with their cube.
MOST_OUTPUTS = MOST_PRICES // (2 * FIRST_STEPS)
# Without constraints or kinks, the conditional gradient is faster below this many entries of the
# matrix, and with more outputs than this.
_FEWEST_ENTRIES, _FEW_OUTPUTS = 4000, 3
_RESUMED_GAP = 100  # Times the last gap, for a task that has changed in unknown ways.
_OUTGROWN = 2  # Grids are only ever refined, so one this many times a fresh one's size is dropped.


class KeptDual(NamedTuple):
    """The last answer, from which the next solve starts."""

    dual: Dual
    gap: float
    fresh_steps: int  # Of the last answer that was found from nothing.
    delay: float = 0.0

    def later(self, time: float) -> "KeptDual":
        return self._replace(delay=self.delay + time)


def is_convex_program(task: Task) -> bool:
    """Whether the task is convex in z and u as free variables, with kinks that can be lifted."""
    shape = task.shape
    is_convex = task.is_convex and not task.plant.N and shape.is_of_outputs
    return is_convex and (task.is_smooth or not shape.is_declared)


def applies(task: Task) -> bool:
    steps = task.intervals or 2 * FIRST_STEPS
    return is_convex_program(task) and steps * task.plant.n_outputs <= MOST_PRICES


def is_fastest(task: Task) -> bool:
    if not (applies(task) and task.is_plain and task.is_smooth) or task.worst_cases:
        return applies(task)
    is_large = task.flow.n_entries >= _FEWEST_ENTRIES and task.plant.n_outputs <= _FEW_OUTPUTS
    is_stiff = task.flow.decay * task.horizon > 2 * FIRST_STEPS
    return is_large and not (is_stiff or task.intervals)


def solve(task: Task, bracket: Bracket, warm: WarmStarts) -> None:
    search, kept = Search(task, bracket, _most_steps(task)), warm.answers.pop(__name__, None)
    # BLAS would fight the sweeps for the cores, and its sums depend on its threads.
    with _blas().limit(limits=1, user_api="blas"):
        if not (kept and _resume(search, task, kept)):
            search.run(Dual)
            kept = None
    dual = search.solver
    assert isinstance(dual, Dual)
    fresh_steps = kept.fresh_steps if kept else len(dual.program.z)
    if bracket.is_tight and len(dual.program.z) <= _OUTGROWN * fresh_steps:
        warm.answers[__name__] = KeptDual(dual, bracket.allowed(), fresh_steps)


def raise_if_infeasible(task: Task) -> None:
    """For another method that has failed."""
    if applies(task) and task.formulas.limits:
        with _blas().limit(limits=1, user_api="blas"):
            feasible_grid(task, first_grid(task, FIRST_STEPS), Dual, _most_steps(task))


def _resume(search: Search, task: Task, kept: KeptDual) -> bool:
    old = kept.dual.program
    if old.t[-1] == task.horizon:
        program = Program(task, with_jumps(task, old.t))
        with suppress(SolveError):  # The old controls may overflow, or leave the cost's domain.
            if program.is_like(old):
                search.refine(kept.dual.on(program, _RESUMED_GAP * kept.gap, kept.delay))
                return True
    return False


def _most_steps(task: Task) -> int:
    return min(most_steps(task), MOST_PRICES // task.plant.n_outputs)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()
