"""The answer on the first grid: where to start, and what to try if that fails."""

import numpy as np

from poslump.errors import SolveError
from poslump.model.frozen import Array
from poslump.solvers.bracket import Bracket
from poslump.solvers.evaluation import evaluate, rough_value
from poslump.solvers.grid import first_grid
from poslump.solvers.methods.conditional_gradient.rounds import descend_from_starts
from poslump.solvers.methods.projected_gradient import best_start
from poslump.solvers.methods.shooting import most_steps
from poslump.solvers.methods.shooting.feasibility import (
    GridFailure,
    GridSolution,
    feasible_start,
    solve_on_grid,
    solve_once,
)
from poslump.solvers.methods.shooting.program import Programs
from poslump.solvers.relaxation import realise
from poslump.solvers.starts import first_start, several_starts
from poslump.solvers.task import Controls, Task

_FIRST_STEPS, _SCREENING_STEPS = 40, 24
_MOST_DOUBLINGS = 2  # Of a first grid on which there is no answer.
_MOST_SUBSTEPS = 16
_FAILED_STARTS = 3  # Then the problem is probably infeasible, which is slow to find out each time.


def first_solution(
    task: Task, programs: Programs, bracket: Bracket, hint: Controls | None
) -> GridSolution:
    t = first_grid(task, _FIRST_STEPS)
    if hint:
        start, is_near = hint.on(t), True
    elif task.is_convex:
        start, is_near = first_start(task, t), False
    else:
        start, is_near = _best_of_several(task, programs, bracket, t)
    doublings = 0 if task.intervals else _MOST_DOUBLINGS
    while True:
        try:
            found = _from_start_or_feasible_point(task, programs, start, is_near)
            return _with_enough_substeps(task, programs, bracket, found)
        except GridFailure as failure:
            if not doublings or 2 * len(start.t) > most_steps(task):
                raise SolveError(str(failure)) from None
        start = start.on(np.union1d(start.t, (start.t[1:] + start.t[:-1]) / 2))
        doublings -= 1


def _from_start_or_feasible_point(
    task: Task, programs: Programs, start: Controls, is_near: bool
) -> GridSolution:
    try:
        return solve_on_grid(task, programs, start, is_near=is_near)
    except GridFailure:
        if not task.is_constrained:
            raise
    return solve_on_grid(task, programs, feasible_start(task, programs, start))


def _with_enough_substeps(
    task: Task, programs: Programs, bracket: Bracket, found: GridSolution
) -> GridSolution:
    """A grid that the user fixed cannot be refined, so integrate its steps in more parts."""
    while task.intervals and not task.switched and task.formulas.running.is_smooth:
        iterate, trajectory = found
        scheme = iterate.scheme._replace(substeps=2 * iterate.scheme.substeps)
        allowed = max(task.rtol * trajectory.magnitude, bracket.allowed(trajectory.value))
        is_affordable = scheme.substeps <= min(_MOST_SUBSTEPS, most_steps(task) / task.intervals)
        if abs(iterate.objective - trajectory.value) <= allowed or not is_affordable:
            break
        bracket.offer(trajectory)
        try:
            found = solve_on_grid(task, programs, iterate.controls, scheme, is_near=True)
        except GridFailure:
            break
    return found


def _best_of_several(
    task: Task, programs: Programs, bracket: Bracket, t: Array
) -> tuple[Controls, bool]:
    """Descend from several starts; return the best, and whether any descent succeeded."""
    found = []
    if task.is_plain:  # Costate sweeps descend much faster than IPOPT does on a concave cost.
        if task.plant.N:
            found.append(best_start(task, t, bracket).controls)
        else:
            found.append(descend_from_starts(task, t, bracket)[0].controls())
        bracket.offer(evaluate(task, realise(task, found[0])))
        if task.is_smooth:
            return found[0], True
    is_coarse = len(t) <= 2 * _SCREENING_STEPS or task.anchor or task.holding
    starts = several_starts(task, t if is_coarse else np.linspace(0, t[-1], _SCREENING_STEPS + 1))
    for tried, start in enumerate(starts):
        if tried == _FAILED_STARTS and not found:
            break
        iterate = solve_once(task, programs, start)
        if iterate.succeeded:
            found.append(iterate.controls)
    best = min(found or starts[:1], key=lambda controls: rough_value(task, controls))
    return best.on(task.stretched(t, best.t[-1])), bool(found)
