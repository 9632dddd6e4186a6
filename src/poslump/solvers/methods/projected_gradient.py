"""Inputs that multiply the state, without constraints: `descent` on ever finer grids.

Time and memory per iteration are linear in the size of the plant.
"""

import numpy as np

from poslump.model.frozen import Array
from poslump.solvers.bounds.lagrangian import lagrangian_bound
from poslump.solvers.bounds.multipliers import Multipliers
from poslump.solvers.bounds.ranges import range_bound, sign_bound
from poslump.solvers.bounds.tangent import Tangent
from poslump.solvers.bracket import Bracket
from poslump.solvers.evaluation import evaluate
from poslump.solvers.grid import first_grid, most_steps, refined, with_jumps
from poslump.solvers.methods.descent import Descent, descend
from poslump.solvers.relaxation import realise
from poslump.solvers.starts import first_start, several_starts
from poslump.solvers.task import Controls, Task, WarmStarts

_FIRST_STEPS, _MOST_GRIDS, _PARTS = 20, 10, 4
# Shares of the allowed width.
_SHARE, _FIRST_GRID_SHARE, _SCREENING_SHARE = 0.4, 3.0, 10.0
_GRID_SHARE = 0.4
_STALLED = 3  # Times the gain that a descent aimed at.
_SCREENING_ITERATIONS = 25
_OUTGROWN = 400  # Steps. Grids are only ever refined, so a finer one is not kept.
_NO_MULTIPLIERS = Multipliers(np.zeros(1), {}, {})


def applies(task: Task) -> bool:
    return bool(task.plant.N) and not (task.is_constrained or task.has_free_horizon)


def solve(task: Task, bracket: Bracket, warm: WarmStarts) -> None:
    bracket.prove(sign_bound(task))
    kept, t, iterations = warm.answers.pop(__name__, None), first_grid(task, _FIRST_STEPS), 0
    share = _SHARE
    if kept and kept.t[-1] == t[-1]:
        controls = kept.on(with_jumps(task, kept.t))
    else:
        controls, _, _, iterations = best_start(task, t, bracket)
        share = _SHARE if task.intervals else _FIRST_GRID_SHARE
    if not task.is_convex:
        bracket.prove(range_bound(task, task.horizon))
    last_value = np.inf
    for _grid in range(_MOST_GRIDS):
        descent = descend(task, controls, lambda cost: share * bracket.allowed(cost))  # noqa: B023
        controls, iterations = descent.controls, iterations + descent.iterations
        found = evaluate(task, realise(task, controls))
        bracket.offer(found)
        if bracket.is_tight:
            break
        allowed = bracket.allowed()
        # The relaxed trajectory is the stationary one; rounding to a finite set only adds a ripple.
        tangent = Tangent.along(task, evaluate(task, controls) if task.switched else found)
        bound = lagrangian_bound(task, tangent, _NO_MULTIPLIERS, allowed)
        bracket.prove(bound.low)
        bracket.is_stalled = descent.gain > _STALLED * share * allowed
        bracket.is_settled = (
            not (task.is_convex or bracket.is_stalled) and abs(last_value - found.value) <= allowed
        )
        if bracket.is_tight or bracket.is_settled or bracket.is_stalled or task.intervals:
            break
        last_value, share = found.value, min(share * 0.7, _SHARE)
        finer = refined(
            controls.t, bound.losses(found), _GRID_SHARE * allowed, most_steps(task), _PARTS
        )
        controls = controls.on(finer)
    bracket.is_stalled &= not bracket.is_tight
    bracket.stats = {"iterations": iterations}
    if len(controls.t) <= _OUTGROWN:
        warm.answers[__name__] = controls


def best_start(task: Task, t: Array, bracket: Bracket) -> Descent:
    """Return the best of several rough descents, with the iterations of all."""
    if task.is_convex:
        start = first_start(task, t)
        return Descent(Controls(t, 0 * start.theta, start.u), np.inf, np.inf, 0)
    found = [
        descend(
            task,
            start,
            lambda cost: _SCREENING_SHARE * bracket.allowed(cost),
            0.0,
            _SCREENING_ITERATIONS,
        )
        for start in several_starts(task, t)
    ]
    best = min(found, key=lambda descent: descent.cost)
    return best._replace(iterations=sum(descent.iterations for descent in found))
