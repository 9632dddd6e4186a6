"""The first answer of the shooting method: where to start, and what to do if that fails."""

import numpy as np

from poslump.errors import SolveError
from poslump.model.frozen import Array
from poslump.solvers.bracket import Bracket
from poslump.solvers.conditional_gradient import descend_from_starts
from poslump.solvers.evaluation import evaluate, rough_value
from poslump.solvers.grid import first_grid
from poslump.solvers.relaxation import realise
from poslump.solvers.shooting.attempt import (
    Attempt,
    GridFailure,
    attempt,
    least_violation,
    scheme_for,
    solve_once,
)
from poslump.solvers.shooting.program import Programs
from poslump.solvers.shooting.size import most_steps
from poslump.solvers.starts import first_start, several_starts
from poslump.solvers.task import Controls, Task

_FIRST_STEPS = 40
_SCREENING_STEPS = 24
_MOST_SUBSTEPS = 16


def first_answer(
    task: Task, programs: Programs, bracket: Bracket, hint: Controls | None
) -> Attempt:
    t = first_grid(task, _FIRST_STEPS)
    if hint:
        start, is_near = hint.on(t), True
    elif task.is_convex:
        start, is_near = first_start(task, t), False
    else:
        start, is_near = _best_of_several(task, programs, bracket, t)
    doublings = 0 if task.intervals else 2
    while True:
        try:
            return _integrated_well(
                task, programs, bracket, _feasible(task, programs, start, is_near)
            )
        except GridFailure as failure:
            if not doublings or 2 * len(start.t) > most_steps(task):
                raise SolveError(str(failure)) from None
        start, doublings = (
            start.on(np.union1d(start.t, (start.t[1:] + start.t[:-1]) / 2)),
            doublings - 1,
        )


def _feasible(task: Task, programs: Programs, start: Controls, is_near: bool) -> Attempt:
    scheme = scheme_for(task, start.t)
    try:
        return attempt(task, programs, scheme, start, is_near=is_near)
    except GridFailure:
        if not task.is_constrained:
            raise
    start, breach = least_violation(task, programs, scheme, start)
    if breach:
        raise GridFailure(
            f"the problem looks infeasible: with the controls that come closest, {breach}. "
            "Relax that constraint, lengthen the horizon or allow larger inputs"
        )
    return attempt(task, programs, scheme, start)


def _integrated_well(task: Task, programs: Programs, bracket: Bracket, found: Attempt) -> Attempt:
    """A grid that the user fixed cannot be refined, so integrate its steps in more parts."""
    while task.intervals and not task.switched and task.formulas.running.is_smooth:
        iterate, outcome = found.iterate, found.outcome
        scheme = iterate.scheme._replace(substeps=2 * iterate.scheme.substeps)
        allowed = max(task.rtol * outcome.magnitude, bracket.allowed(outcome.value))
        is_affordable = scheme.substeps <= min(_MOST_SUBSTEPS, most_steps(task) / task.intervals)
        if abs(iterate.objective - outcome.value) <= allowed or not is_affordable:
            break
        bracket.offer(outcome)
        try:
            found = attempt(task, programs, scheme, iterate.controls, is_near=True)
        except GridFailure:
            break
    return found


def _best_of_several(
    task: Task, programs: Programs, bracket: Bracket, t: Array
) -> tuple[Controls, bool]:
    """Descend from several starts; return the best, and whether any descent succeeded."""
    found = []
    if task.is_plain:  # Costate sweeps descend much faster than IPOPT does on a concave cost.
        found.append(descend_from_starts(task, t, bracket)[0].controls())
        bracket.offer(evaluate(task, realise(task, found[0])))
        if task.is_smooth:
            return found[0], True
    coarse = (
        t
        if len(t) <= 2 * _SCREENING_STEPS or task.anchor
        else np.linspace(0, t[-1], _SCREENING_STEPS + 1)
    )
    starts, failures = several_starts(task, coarse), 0
    for start in starts:
        iterate = solve_once(task, programs, scheme_for(task, start.t), start)
        if iterate.succeeded:
            found.append(iterate.controls)
        elif (failures := failures + 1) == 3 and not found:
            break  # The problem is probably infeasible, which is slow to find out each time.
    best = min(found or starts[:1], key=lambda controls: rough_value(task, controls))
    return best.on(task.stretched(t, best.t[-1])), bool(found)
