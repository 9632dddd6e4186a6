"""Fully corrective conditional gradient.

The trajectories form a convex set. Each round linearises the cost, adds the trajectory that the
costate finds best for that, and re-optimises the convex combination of those kept.
"""

import logging
from dataclasses import dataclass, field

import numpy as np

from poslump.model.frozen import Array
from poslump.solvers.bracket import Bracket
from poslump.solvers.certificate import certify
from poslump.solvers.evaluation import evaluate
from poslump.solvers.grid import first_grid, most_steps, refined
from poslump.solvers.hull import Hull, Point
from poslump.solvers.ranges import sign_bound
from poslump.solvers.relaxation import realise
from poslump.solvers.starts import first_start, several_starts
from poslump.solvers.task import Controls, Result, Task

_log = logging.getLogger("poslump")
_FIRST_STEPS = 64
_MOST_ROUNDS = 500  # On one grid.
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
    share, values = 0.5, [np.inf]
    for _ in range(_MOST_LEVELS):
        point, used = _search(hull, bracket, share if task.intervals is None else 0.1)
        rounds += used
        outcome = evaluate(task, realise(task, hull.controls()))
        bracket.offer(outcome)
        values.append(outcome.value)
        if bracket.is_tight and bracket.low >= bracket.best.value - bracket.best.error:
            break
        certificate = certify(task, hull.tangent(point), lambda _: bracket.allowed(), task.rtol)
        if certificate and is_convex:
            bracket.prove(certificate.low)
        settled = not is_convex and abs(values[-1] - values[-2]) <= bracket.allowed()
        if (
            bracket.is_tight
            or settled
            or task.intervals
            or (used == _MOST_ROUNDS and len(values) > 3)
        ):
            break
        losses = certificate.losses(task, outcome) if certificate else np.diff(hull.t)
        share = max(0.7 * share, 0.2)
        finer = refined(hull.t, losses, 0.5 * bracket.allowed(), most_steps(task))
        if len(finer) == len(hull.t):
            break
        hull = Hull(task, finer, hull.members, hull.weights)
        hull.correct(0.0)
    memory.first_steps = memory.first_steps if is_resumed else len(hull.t)
    # A grid is only ever refined, so one that has outgrown its problem is dropped.
    memory.members = hull.members if len(hull.t) <= 2 * memory.first_steps else []
    memory.weights = hull.weights
    settled = not is_convex and abs(values[-1] - values[-2]) <= bracket.allowed()
    return bracket.result(settled=settled, iterations=rounds)


def _first_hull(task: Task, bracket: Bracket, memory: Memory) -> tuple[Hull, int]:
    t = first_grid(task, _FIRST_STEPS)
    if task.shape.is_convex:
        if not (memory.members and memory.members[0].t[-1] == t[-1]):
            return Hull(task, t, [first_start(task, t)], np.ones(1)), 0
        hull = Hull(task, memory.members[0].t, memory.members, memory.weights)
        hull.correct(0.0)
        return hull, 0
    best, rounds = None, 0
    for start in several_starts(task, t):
        hull = Hull(task, t, [start], np.ones(1))
        rounds += _search(hull, bracket, 10.0)[1]
        best = hull if best is None or hull.point.cost < best.point.cost else best
    assert best is not None
    return best, rounds


def _search(hull: Hull, bracket: Bracket, share: float) -> tuple[Point, int]:
    """Run until the gap on this grid is ``share`` of the allowed one.

    Returns the point whose tangent gave the best bound, and the number of rounds.
    """
    task, best, predicted, idle = hull.task, hull.point, -np.inf, 0
    for done in range(1, _MOST_ROUNDS + 1):
        task.watch.last = hull.members[int(hull.weights.argmax())]
        task.watch.check()
        point, least = hull.point, hull.extend()
        if least > predicted or not task.shape.is_convex:
            best, predicted = point, least
        wanted = share * bracket.allowed(point.cost)
        hull.correct(1e-4 * wanted)
        gap = hull.point.cost - max(predicted, bracket.low)
        idle = idle + 1 if hull.point.cost >= point.cost else 0
        _log.info("round %d on %d steps, gap %.2g", done, len(hull.t) - 1, gap)
        if gap <= wanted or idle >= 2:
            break
    return best, done
