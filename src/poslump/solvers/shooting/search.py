"""The shooting method: starts, then ever finer grids."""

from dataclasses import dataclass, field, replace

import numpy as np

from poslump.errors import SolveError
from poslump.model.frozen import Array
from poslump.solvers.bracket import Bracket
from poslump.solvers.evaluation import evaluate, rough_value
from poslump.solvers.grid import first_grid, refined
from poslump.solvers.ranges import sign_bound
from poslump.solvers.relaxation import realise
from poslump.solvers.shooting.attempt import (
    Attempt,
    GridFailure,
    attempt,
    least_violation,
    scheme_for,
)
from poslump.solvers.shooting.duality import assess
from poslump.solvers.shooting.program import Margins, Programs
from poslump.solvers.shooting.scales import Guess, Scales
from poslump.solvers.shooting.size import most_steps
from poslump.solvers.starts import first_start, several_starts
from poslump.solvers.task import Controls, Result, Task

_FIRST_STEPS = 40
_SCREENING_STEPS = 24
_MOST_LEVELS = 8
_MOST_SUBSTEPS = 16


@dataclass
class Memory:
    """The programs that were built, and the last answer, from which the next solve starts."""

    programs: Programs = field(default_factory=Programs)
    last: Attempt | None = None
    first_steps: int = 0  # Of the last answer that was found from nothing.

    def advance(self, time: float) -> None:
        if self.last:
            iterate = replace(self.last.iterate, controls=self.last.iterate.controls.later(time))
            self.last = replace(self.last, iterate=iterate)


def solve(task: Task, memory: Memory, hint: Controls | None = None) -> Result:
    """``hint`` is a start that another method found."""
    programs, bracket = memory.programs, Bracket(task)
    built, iterations = programs.built, programs.iterations
    bracket.prove(sign_bound(task))
    found = _resumed(task, memory)
    is_resumed = found is not None
    found = found or _first_answer(task, programs, bracket, hint)
    previous, width, settled = np.inf, np.inf, False
    for level in range(_MOST_LEVELS + 1):
        bracket.offer(found.outcome)
        allowed = bracket.allowed()
        assessment = assess(task, found, allowed)
        bracket.prove(assessment.low)
        losses, is_proof = assessment.losses, assessment.low > -np.inf
        settled = abs(previous - found.outcome.value) <= allowed
        # The last solve has already shown that this grid's own estimate can be trusted.
        settled |= is_resumed and not is_proof and not task.intervals and losses.sum() <= allowed
        is_closing = is_proof and bracket.width < 0.7 * width
        if (
            bracket.is_tight
            or task.intervals
            or (settled and not is_closing)
            or level == _MOST_LEVELS
        ):
            break
        controls, previous, width = found.iterate.controls, found.outcome.value, bracket.width
        wanted = 0.4 * allowed if is_proof else min(0.4 * allowed, losses.sum() / 4)
        t = refined(controls.t, losses, wanted, most_steps(task), 3)
        if len(t) < 1.02 * len(controls.t) and len(t) > 0.9 * most_steps(task):
            break
        try:
            found = attempt(task, programs, scheme_for(task, t), controls.on(t))
        except GridFailure:
            break  # The answer on the coarser grid stands, with its own bracket.
    scheme, steps = found.iterate.scheme, len(found.iterate.controls.theta)
    memory.first_steps = memory.first_steps if is_resumed else steps
    # A grid is only ever refined, so one that has outgrown its problem is dropped.
    memory.last = found if steps <= 3 * memory.first_steps else None
    return bracket.result(
        settled=settled,
        slack=0.1 * bracket.allowed() * task.is_constrained,
        iterations=programs.iterations - iterations,
        programs_built=programs.built - built,
        scheme="radau" if scheme.is_implicit else "rk4",
    )


def _resumed(task: Task, memory: Memory) -> Attempt | None:
    last = memory.last
    if last is None:
        return None
    controls = last.iterate.controls
    horizon = np.clip(controls.t[-1], *task.horizons)
    start = Controls(controls.t / controls.t[-1] * horizon, controls.theta, controls.u)
    if rough_value(task, start) == np.inf:
        return None
    try:
        return attempt(task, memory.programs, last.iterate.scheme, start, last)
    except GridFailure:
        return None


def _first_answer(
    task: Task, programs: Programs, bracket: Bracket, hint: Controls | None
) -> Attempt:
    t = first_grid(task, _FIRST_STEPS)
    start = hint.on(t) if hint else _best_start(task, programs, bracket, t)
    for is_last in (False, False, True):
        is_last = is_last or bool(task.intervals) or 2 * len(start.t) > most_steps(task)
        try:
            return _on_grid(task, programs, bracket, start)
        except GridFailure as failure:
            if is_last:
                raise SolveError(str(failure)) from None
        start = start.on(np.union1d(start.t, (start.t[1:] + start.t[:-1]) / 2))
    raise AssertionError("the last grid returns or raises")


def _on_grid(task: Task, programs: Programs, bracket: Bracket, start: Controls) -> Attempt:
    scheme = scheme_for(task, start.t)
    try:
        found = attempt(task, programs, scheme, start)
    except GridFailure:
        if not task.is_constrained:
            raise
        start, breach = least_violation(task, programs, scheme, start)
        if breach:
            raise GridFailure(
                f"the problem looks infeasible: with the controls that come closest, {breach}. "
                "Relax that constraint, lengthen the horizon or allow larger inputs"
            ) from None
        found = attempt(task, programs, scheme, start)
    # A grid that the user fixed cannot be refined, so its steps are integrated in more parts.
    while task.intervals and not task.switched and scheme.substeps < _MOST_SUBSTEPS:
        error = abs(found.iterate.objective - found.outcome.value)
        if error <= max(task.rtol * found.outcome.magnitude, bracket.allowed(found.outcome.value)):
            break
        bracket.offer(found.outcome)
        scheme = scheme._replace(substeps=2 * scheme.substeps)
        if not task.formulas.running.is_smooth or scheme.substeps * task.intervals > most_steps(
            task
        ):
            break
        try:
            found = attempt(task, programs, scheme, found.iterate.controls)
        except GridFailure:
            break
    return found


def _best_start(task: Task, programs: Programs, bracket: Bracket, t: Array) -> Controls:
    """Return one start for a convex problem, and otherwise the best of several solved coarsely."""
    shape = task.shape
    constraints = [
        *shape.path,
        *(
            c if not e.is_equality or c.affine else None
            for c, e in zip(shape.terminal, task.formulas.terminal, strict=True)
        ),
    ]
    if shape.is_convex and not task.is_free and all(c and c.convex for c in constraints):
        return first_start(task, t)
    coarse = t if len(t) <= 2 * _SCREENING_STEPS else np.linspace(0, t[-1], _SCREENING_STEPS + 1)
    starts = several_starts(task, coarse)
    if not task.is_constrained and not task.is_free:  # The answer must be no worse than a start.
        plain = min((start.on(t) for start in starts), key=lambda start: rough_value(task, start))
        bracket.offer(evaluate(task, realise(task, plain)))
    best, least = starts[0], np.inf
    for start in starts:
        scheme = scheme_for(task, start.t)
        guess, margins = (
            Guess.simulated(task, start, scheme.unknown_nodes),
            Margins.none(task, len(coarse) - 1),
        )
        iterate = programs.solve(task, scheme, guess, Scales.around(task, start), margins)
        if iterate.succeeded and (value := rough_value(task, iterate.controls)) < least:
            best, least = iterate.controls, value
    return best.on(t / t[-1] * best.t[-1])
