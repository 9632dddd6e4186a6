"""Shooting on ever finer grids."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from poslump.errors import PoslumpError, SolveError
from poslump.model.frozen import Array
from poslump.solvers.bounds.ranges import range_bound, sign_bound
from poslump.solvers.bracket import Bracket
from poslump.solvers.grid import refined, with_jumps
from poslump.solvers.methods.shooting import most_steps
from poslump.solvers.methods.shooting.feasibility import GridFailure, GridSolution, solve_on_grid
from poslump.solvers.methods.shooting.initialisation import first_solution
from poslump.solvers.methods.shooting.multipliers import assess
from poslump.solvers.methods.shooting.program import Iterate, Programs
from poslump.solvers.task import Controls, Task, WarmStarts
from poslump.solvers.timeline import SAME_TIME

_MOST_REFINEMENTS, _PARTS = 8, 3
_MOST_STRETCHES = 12
_GRID_SHARE = 0.4  # Of the allowed width, for the losses of the next grid.
# A proven bracket is worth another grid if it has shrunk to this share, or is this near to tight.
_CLOSING, _NEARLY_TIGHT = 0.7, 3
_FULL, _WORTHWHILE = 0.9, 1.02  # A grid this full of its limit must grow by at least this factor.
_OUTGROWN = 3  # Grids are only ever refined, so one this many times a fresh one's size is dropped.


class KeptIterate(NamedTuple):
    """The last answer, from which the next solve starts."""

    iterate: Iterate
    fresh_steps: int  # Of the last answer that was found from nothing.

    def later(self, time: float) -> "KeptIterate":
        return self._replace(
            iterate=replace(self.iterate, controls=self.iterate.controls.later(time))
        )


def solve(task: Task, bracket: Bracket, warm: WarmStarts, hint: Controls | None) -> None:
    programs = warm.programs = warm.programs or Programs()
    kept = warm.answers.pop(__name__, None)
    built, iterations = programs.built, programs.iterations
    shortest, longest = task.horizons
    jumps = task.timeline.jumps
    jumps = jumps[(shortest * (1 + SAME_TIME) < jumps) & (jumps < longest * (1 - SAME_TIME))]
    if not task.intervals and 0 < len(jumps) <= _MOST_STRETCHES:
        last = _between_jumps(task, bracket, programs, jumps)
    else:
        resumed = kept and _resumed(task, programs, kept.iterate)
        first = resumed or first_solution(task, programs, bracket, hint)
        last = _refine(task, bracket, programs, first, is_resumed=bool(resumed))
        steps = len(last.controls.theta)
        fresh_steps = kept.fresh_steps if resumed else steps
        if steps <= _OUTGROWN * fresh_steps:
            warm.answers[__name__] = KeptIterate(last, fresh_steps)
    bracket.stats = {
        "iterations": programs.iterations - iterations,
        "programs_built": programs.built - built,
        "scheme": "radau" if last.scheme.is_implicit else "rk4",
    }


def _refine(
    task: Task, bracket: Bracket, programs: Programs, found: GridSolution, is_resumed: bool = False
) -> Iterate:
    """Bound the answer and cut the steps that lose most, while that pays; return the last one."""
    bracket.prove(sign_bound(task))
    if not task.is_convex:
        bracket.prove(range_bound(task, found.trajectory.controls.t[-1]))
    last_value = last_width = np.inf
    for refinements in itertools.count():
        bracket.offer(found.trajectory)
        if bracket.is_tight:
            break
        value, allowed = found.trajectory.value, bracket.allowed()
        low, losses_of = assess(task, found, allowed)
        bracket.prove(low)
        if bracket.is_tight or task.intervals:
            break
        is_proven, losses = low > -np.inf, losses_of(found.trajectory)
        # After a warm start, the last solve has shown that this grid's estimate can be trusted.
        is_trusted = is_resumed and not is_proven and losses.sum() <= allowed
        bracket.is_settled = is_trusted or abs(last_value - value) <= allowed
        is_near = bracket.width < _NEARLY_TIGHT * allowed and refinements < _MOST_REFINEMENTS / 2
        is_closing = is_proven and (bracket.width < _CLOSING * last_width or is_near)
        if (bracket.is_settled and not is_closing) or refinements == _MOST_REFINEMENTS:
            break
        last_value, last_width = value, bracket.width
        # Without a proof, only a real change of the grid can show that the value has settled.
        wanted = min(_GRID_SHARE * allowed, np.inf if is_proven else losses.sum() / 4)
        finer = _on_finer_grid(task, programs, found.iterate.controls, losses, wanted)
        if finer is None:
            break
        found = finer
    return found.iterate


def _on_finer_grid(
    task: Task, programs: Programs, controls: Controls, losses: Array, wanted: float
) -> GridSolution | None:
    t = refined(controls.t, losses, wanted, most_steps(task), _PARTS)
    if _FULL * most_steps(task) < len(t) < _WORTHWHILE * len(controls.t):
        return None
    try:
        return solve_on_grid(task, programs, controls.on(t), is_near=True)
    except GridFailure:
        return None  # The answer on the coarser grid stands, with its own bracket.


def _between_jumps(task: Task, bracket: Bracket, programs: Programs, jumps: Array) -> Iterate:
    """The cost has no slope in a free final time at a jump, so try each stretch between two."""
    solved, failure = [], None
    for horizons in itertools.pairwise([task.horizons[0], *jumps, task.horizon]):
        stretch = replace(task, horizons=horizons)
        own = Bracket(stretch)
        try:
            first = first_solution(stretch, programs, own, None)
            solved.append((own, _refine(stretch, own, programs, first)))
        except SolveError as error:
            failure = error
    if not solved:
        raise SolveError(str(failure))
    best, last = min(solved, key=lambda pair: pair[0].best.value)
    bracket.offer(best.best)
    bracket.prove(range_bound(task, best.best.controls.t[-1]))
    bracket.is_settled = best.is_settled or best.is_tight
    return last


def _resumed(task: Task, programs: Programs, last: Iterate) -> GridSolution | None:
    """Solve on the last answer's grid and from there, unless it does not fit this task."""
    t = last.controls.t
    if task.anchor or (task.holding and t[-1] != task.horizon) or len(with_jumps(task, t)) > len(t):
        return None  # The jumps need not lie where they did.
    start = replace(last.controls, t=task.stretched(t, t[-1]))
    # A limit that jumps just at the end is a terminal constraint, so those may come and go.
    earlier = (
        last
        if len(last.margins.terminal) == len(task.formulas.terminal + task.formulas.totals)
        else None
    )
    try:
        return solve_on_grid(task, programs, start, last.scheme, is_near=True, earlier=earlier)
    except PoslumpError:  # The old controls may overflow, or leave the cost's domain.
        return None
