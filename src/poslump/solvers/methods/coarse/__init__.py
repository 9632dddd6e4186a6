"""Adaptive lumping: shooting on a coarse plant, with the exact one to judge each answer.

The blocks are split where the exact costate shows that they lose, as the grid is refined where it
does. The value and the bound are those of the exact plant, so neither rests on the blocks.

solver      One grid and one partition, and what each of the two loses.
drafting    The same for a convex task, with fewer and unchecked sweeps.
confirming  The checked sweeps after those.
defects     The corrections that make the coarse task agree with the exact one.
partition   The first blocks, and finer ones.
refiner     How many more, and when to give up.
splitting   Cutting a part in two.
"""

import numpy as np

from poslump.errors import SolveError
from poslump.solvers.bracket import Bracket
from poslump.solvers.methods import shooting
from poslump.solvers.methods.coarse.confirming import Confirming
from poslump.solvers.methods.coarse.drafting import Drafting, can_draft
from poslump.solvers.methods.coarse.partition import first_blocks
from poslump.solvers.methods.coarse.refiner import Refiner
from poslump.solvers.methods.coarse.solver import CoarseShooting
from poslump.solvers.methods.shooting.choices import is_quick
from poslump.solvers.methods.shooting.starts import first_guess
from poslump.solvers.search import GridSolver
from poslump.solvers.task import Infeasible, Task, WarmStarts

_FIRST_BLOCKS = 7  # And one for each output.
# The work of a program grows with the cube of the blocks, and that of a method on the exact plant
# with its entries. So many blocks for each cube root of those are about as much work.
_BLOCKS_PER_ROOT, _CHEAP_BLOCKS = 1.25, 20
_BLOCKS_PER_OUTPUT = 8  # About the fewest that serve.
_FEWEST_ENTRIES = 1000  # Below that, the conditional gradient is as fast on a smooth cost.


def is_asked_for(task: Task) -> bool:
    """Whether the user allows fewer states than the plant has."""
    return task.plant.n_states > (task.most_blocks or np.inf)


def applies(task: Task) -> bool:
    return is_asked_for(task) or (task.may_coarsen and not is_quick(task))


def is_fastest(task: Task) -> bool:
    """Whether to try it before the methods that sweep the exact plant many times."""
    if not (applies(task) and task.is_convex_program) or task.schedule.intervals:
        return False
    is_easy = task.is_plain and task.is_smooth and task.flow.n_entries < _FEWEST_ENTRIES
    return _BLOCKS_PER_OUTPUT * task.plant.n_outputs <= _paying_blocks(task) and not is_easy


def _paying_blocks(task: Task) -> int:
    """Return the most blocks that are less work than a method on the exact plant."""
    return max(int(_BLOCKS_PER_ROOT * np.cbrt(task.flow.n_entries)), _CHEAP_BLOCKS)


def solve(task: Task, bracket: Bracket, warm: WarmStarts, is_last: bool = True) -> bool:
    """Unless it ``is_last`` of the methods, give up where more blocks would not pay."""
    first = _FIRST_BLOCKS + task.plant.n_outputs
    size = task.most_shooting_states if is_last else _paying_blocks(task)
    size = max(min(size, task.most_blocks or size), 2 * first)
    most = task.most_blocks or size

    def fresh(task: Task, _: Bracket) -> GridSolver:
        blocks = first_blocks(task, min(first, most))
        posed = task.coarsened(blocks)
        start = first_guess(posed, Bracket(posed), WarmStarts())
        given = task, blocks, Refiner(most, size, is_last), *start
        return Confirming(Drafting(*given)) if can_draft(task) else CoarseShooting(*given)

    try:
        return shooting.search_horizons(__name__, fresh, task, bracket, warm)
    except SolveError as error:
        if isinstance(error, Infeasible) or not (is_asked_for(task) and task.formulas.limits):
            raise
        raise SolveError(
            f"with max_states = {task.most_blocks}, no controls were found that keep the limits; "
            "more blocks may find some, so raise max_states or leave it out"
        ) from error
