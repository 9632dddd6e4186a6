"""Direct multiple shooting with CasADi, which takes any task that is small enough.

quadratic       A convex task that is a quadratic program, for PIQP. It shares the grids, the
                margins and the bound with `convex`. All other modules are for IPOPT.
search          Ever finer grids, until the bracket is tight or the value settles.
initialisation  The answer on the first grid: where to start, and what to try if that fails.
feasibility     One grid, solved again until the true trajectory keeps the constraints.
multipliers     The bound from the program's multipliers.
program         One run of `ipopt`: from controls to its vectors, and back.
blocks          The functions of one interval and of the end, which `assembly` joins.
schemes         How an interval is integrated.
templates       Traced costs as CasADi expressions; `kinks` rounds them first.
scales          The units in which every variable is about 1.
"""

from poslump.errors import SolveError
from poslump.model.tracing.curvature import degrees
from poslump.solvers.bracket import Bracket
from poslump.solvers.epigraph import Epigraph
from poslump.solvers.grid import check_intervals
from poslump.solvers.methods import convex
from poslump.solvers.methods.convex.search import Search
from poslump.solvers.task import Task, WarmStarts

# Eliminating an interval couples all of its states and inputs, so the work grows with their cube.
_QUICK_SIZE = 40
_MOST_FIXED_CELLS = 300_000
_MOST_CELLS, _FEWEST_STEPS, _MOST_STEPS = 30_000, 100, 2000  # The limit on refinement.


def is_quick(task: Task) -> bool:
    return task.plant.n_states + task.plant.n_inputs < _QUICK_SIZE


def most_steps(task: Task) -> int:
    return min(max(_MOST_CELLS // task.plant.n_states, _FEWEST_STEPS), _MOST_STEPS)


def is_quadratic(task: Task) -> bool:
    """Whether it is a convex quadratic program once its kinks are lifted.

    On a grid that the user has fixed, one step of the midpoint rule may be too coarse.
    """
    if not convex.is_convex_program(task) or (task.intervals and is_quick(task)):
        return False
    if task.holding or task.formulas.totals:  # They would tie the stages together.
        return False
    for i, expression in enumerate(task.formulas.expressions):
        epigraph = Epigraph.of(expression, task.plant.n_inputs)
        branches = (branch for kink in epigraph.kinks for branch in kink.branches)
        if degrees(epigraph.whole)[-1] > 1 + (i < 2) or any(degrees(b)[-1] > 1 for b in branches):
            return False
    return not (task.U.is_ball and task.plant.n_inputs > 1)


def solve_quadratic(task: Task, bracket: Bracket, _: WarmStarts) -> None:
    _check_size(task)
    from poslump.solvers.methods.shooting import quadratic  # CasADi is slow to load.

    Search(task, bracket, most_steps(task)).run(quadratic.QuadraticProgram)
    bracket.stats |= {"scheme": "midpoint", "programs_built": 1}


def solve(task: Task, bracket: Bracket, warm: WarmStarts) -> None:
    """Start from the bracket's controls, if another method has left some."""
    _check_size(task)
    from poslump.solvers.methods.shooting import search

    try:
        search.solve(task, bracket, warm, bracket.best.controls if bracket.has_answer else None)
    except SolveError:
        if not bracket.has_answer:
            convex.raise_if_infeasible(task)
        raise


def _check_size(task: Task) -> None:
    if task.plant.n_states > task.most_shooting_states:
        raise SolveError(
            f"{task.plant.n_states:,} states are too many for shooting, which is given up to "
            f"{task.most_shooting_states}; only a free horizon needs that method, and constraints "
            f"or a hold if the problem is not convex, has N, or sees more than "
            f"{convex.MOST_OUTPUTS} outputs"
        )
    check_intervals(task, _MOST_FIXED_CELLS)
