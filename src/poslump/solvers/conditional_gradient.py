"""Fully corrective conditional gradient.

The trajectories form a convex set. Each round linearises the cost, adds the trajectory that the
costate finds best for that, and re-optimises the convex combination of those kept.
"""

import logging
from dataclasses import dataclass, field

import numpy as np

from poslump.errors import SolveError
from poslump.model.frozen import Array
from poslump.model.simulation import overflow
from poslump.solvers.bracket import Bracket
from poslump.solvers.certificate import certify
from poslump.solvers.evaluation import evaluate
from poslump.solvers.grid import first_grid, most_steps, refined
from poslump.solvers.hull import Hull, Point
from poslump.solvers.ranges import range_bound, sign_bound
from poslump.solvers.relaxation import realise
from poslump.solvers.starts import first_start, several_starts
from poslump.solvers.task import Controls, Result, Task

_log = logging.getLogger("poslump")
_FIRST_STEPS = 64
_SHARE = 0.45  # Of the allowed gap, for the search and again for the grid.
_DAMPING = 0.5
_PATIENCE = 50
_DESCENT_ROUNDS = 40  # On one grid, for a cost that is not convex and so has no true gap.
_MOST_ROUNDS = 1500
_MOST_LEVELS = 12


@dataclass
class Memory:
    """The trajectories of the last solve, from which the next one starts."""

    members: list[Controls] = field(default_factory=list)
    weights: Array = field(default_factory=lambda: np.ones(1))
    first_steps: int = 0  # Of the last answer that was found from nothing.


def solve(task: Task, memory: Memory) -> Result:
    """Minimise a convex cost, or descend on another from several starts."""
    bracket, is_convex = Bracket(task), task.shape.is_convex
    bracket.prove(sign_bound(task))
    is_resumed = bool(memory.members)
    hull, rounds = _first_hull(task, bracket, memory)
    # The first grid only has to show where a finer one is needed, so its search may end early.
    share = 0.1 if task.intervals else _SHARE if is_resumed else 8.0
    previous, settled = np.inf, False
    for _ in range(_MOST_LEVELS):
        point, gap, used = _search(hull, bracket, share)
        rounds += used
        outcome = evaluate(task, realise(task, hull.controls()))
        bracket.offer(outcome)
        allowed = bracket.allowed()
        if bracket.is_tight:
            break
        certificate = certify(task, hull.tangent(point), lambda _: bracket.allowed(), task.rtol)
        if certificate and is_convex:
            bracket.prove(certificate.low)
        settled = not is_convex and abs(previous - outcome.value) <= allowed
        if bracket.is_tight or settled or task.intervals or rounds >= _MOST_ROUNDS:
            break
        losses = certificate.grid_losses(task, outcome) if certificate else np.diff(hull.t)
        is_grid_fine = is_convex and share > 1 and bracket.width - gap < _SHARE * allowed
        previous, share = outcome.value, min(0.85 * share, _SHARE)
        if not is_grid_fine:
            # The losses only model what the grid adds, so calibrate them by the bracket.
            excess = bracket.width - gap if is_convex else 0.0
            wanted = (
                _SHARE * allowed * min(1.0, losses.sum() / excess if 0 < excess < np.inf else 1.0)
            )
            finer = refined(hull.t, losses, wanted, most_steps(task), 6)
            if len(finer) == len(hull.t):
                break
            hull = hull.on(finer)
    memory.first_steps = memory.first_steps if is_resumed else len(hull.t)
    # A grid is only ever refined, so one that has outgrown its problem is dropped.
    memory.members = hull.members if len(hull.t) <= 2 * memory.first_steps else []
    memory.weights = hull.weights
    return bracket.result(settled=settled, iterations=rounds)


def _first_hull(task: Task, bracket: Bracket, memory: Memory) -> tuple[Hull, int]:
    t = first_grid(task, _FIRST_STEPS)
    if task.shape.is_convex:
        if not (memory.members and memory.members[0].t[-1] == t[-1]):
            return Hull(task, t, [first_start(task, t)], np.ones(1)), 0
        hull = Hull(task, memory.members[0].t, memory.members, memory.weights)
        hull.correct(0.0)
        return hull, 0
    hull, rounds = descend_from_starts(task, t, bracket)
    bracket.prove(range_bound(task, task.horizon))
    return hull, rounds


def descend_from_starts(task: Task, t: Array, bracket: Bracket) -> tuple[Hull, int]:
    """Return the best of several rough descents, and the rounds that they took."""
    best, rounds = None, 0
    for start in several_starts(task, t):
        try:
            hull = Hull(task, t, [start], np.ones(1))
            rounds += _search(hull, bracket, 10.0)[2]
        except SolveError:  # Another start may stay clear of an overflow.
            task.watch.check()
            continue
        best = hull if best is None or hull.point.cost < best.point.cost else best
    if best is None:
        raise overflow(task.horizon)
    return best, rounds


def _search(hull: Hull, bracket: Bracket, share: float) -> tuple[Point, float, int]:
    """Run until the gap on this grid is ``share`` of the allowed one, or stops falling.

    Returns the point whose tangent gave the best bound, the gap, and the number of rounds.
    """
    task, best, predicted = hull.task, hull.point, -np.inf
    gaps: list[float] = []
    is_idle = False
    while True:
        task.watch.last = hull.members[int(hull.weights.argmax())]
        task.watch.check()
        # Leaning towards the best tangent so far damps the zigzag of successive ones.
        is_damped = task.shape.is_convex and bool(gaps) and not is_idle
        before = hull.point
        point = hull.towards(best, _DAMPING) if is_damped else before
        least = hull.extend(point)
        if least > predicted or not task.shape.is_convex:
            best, predicted = point, least
        wanted = share * bracket.allowed(before.cost)
        hull.correct(1e-4 * wanted)
        gaps.append(max(hull.point.cost - max(predicted, bracket.low), 0.0))
        _log.info("round %d on %d steps, gap %.2g", len(gaps), len(hull.t) - 1, gaps[-1])
        is_idle = hull.point.cost >= before.cost
        is_slow = len(gaps) > _PATIENCE and gaps[-1] > 0.8 * gaps[-_PATIENCE]
        is_slow |= not task.shape.is_convex and len(gaps) >= _DESCENT_ROUNDS
        if gaps[-1] <= wanted or (is_idle and not is_damped) or is_slow:
            return best, gaps[-1], len(gaps)
