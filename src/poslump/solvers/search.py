"""The one search: solve on a grid, evaluate, prove, refine.

Every method is a `GridSolver`, and only proposes. The value comes from a simulation of its
controls, and the bound from the costate of a tangent. Neither rests on the solver's own numbers.
"""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from poslump.errors import PoslumpError, SolveError
from poslump.model.frozen import Array
from poslump.solvers.bounds.lagrangian import Assessment
from poslump.solvers.bounds.ranges import range_bound, sign_bound
from poslump.solvers.bracket import Bracket
from poslump.solvers.evaluation import Trajectory, evaluate
from poslump.solvers.grid import most_steps, refined
from poslump.solvers.relaxation import realise
from poslump.solvers.task import Controls, Kept, Task, WarmStarts
from poslump.solvers.violations import Violation, all_hold, violations

_log = logging.getLogger("poslump")

# Shares of the width that the bracket may have in the end.
SOLVER_SHARE = 0.35  # For what an iterative solver leaves undone on the last grid.
_GRID_SHARE = 0.4  # For what the next grid is to lose.
_WORTH_REFINING = 0.85  # While the gap should end below this, the same grid is solved again.
_FIXED_GRID_SHARE = 0.1  # For the solver, and again for its discretisation, under `intervals`.
_TIGHTENING = 0.85  # Of the solver's share, after each round that should have been the last.
STALLED = 3  # Times the gap that it was asked for: a solver that leaves more has stalled.

_MOST_ROUNDS = 40
_SOLVES_PER_GRID, _MOST_SOLVES = 4, 12  # The second is for repairs, and for the finest grid.
_SLOW_PROGRESS = 0.8  # A finer grid that keeps this share of the loss is a setback.
_MOST_SETBACKS = 3.5  # Each counts by how often the steps were doubled, and at least once.
_OUTGROWN = 2  # Grids are only ever refined, so one this many times a fresh one's size is dropped.


class Gap(NamedTuple):
    """How far from the optimum of its grid a solver may stop."""

    share: float
    allowed: Callable[[float], float]  # The final width of the bracket, around a value.
    low: float = -np.inf  # The bound so far.

    def __call__(self, value: float) -> float:
        return self.share * self.allowed(value)

    @property
    def is_rough(self) -> bool:
        """Whether the answer only has to show where a finer grid is needed."""
        return self.share > SOLVER_SHARE


class Attempt(NamedTuple):
    """What the controls of one solve truly do."""

    trajectory: Trajectory
    violations: list[Violation]

    @property
    def is_feasible(self) -> bool:
        return all_hold(self.violations)


class Review(NamedTuple):
    """Where the gap of an attempt lies, and what can be done about it."""

    losses: Array  # By step: what only a finer grid removes.
    others: float = 0.0  # What the solver leaves undone, or spends on margins.
    repair_cost: float = 0.0  # About what keeping the limits will add to the value.
    can_gain: bool = False  # Whether the same grid is worth another solve.
    is_improving: bool = False  # Whether the solver's own model of the task is getting better.


class GridSolver(ABC):
    """A way to find good controls on the grid ``t``."""

    first_share = SOLVER_SHARE  # More, if its first grid only has to show where to refine.
    parts = 4  # A refinement goes no further than if each step were cut in so many.
    left_undone = 0.0  # How far the last solve is from the optimum of its grid.
    is_stalled = False  # Whether it gave up on coming closer.
    is_best_on_grid = True  # Whether it minimises over the controls that are constant on steps.
    iterations = 0

    def __init__(self, task: Task, t: Array) -> None:
        self.task, self.t = task, t
        self.is_proving = task.is_convex  # Whether its bounds are known to close in on the value.

    @abstractmethod
    def solve(self, gap: Gap) -> Controls:
        """Return controls that keep U and the schedule."""

    def trajectory(self, controls: Controls) -> Trajectory:
        return evaluate(self.task, controls)

    def evaluate(self, controls: Controls) -> Attempt:
        found = self.trajectory(realise(self.task, controls))
        return Attempt(found, violations(self.task, found))

    def likely_optimum(self, found: Trajectory) -> float:
        """Return the value around which the bracket will close."""
        return found.value

    @abstractmethod
    def prove(self, found: Trajectory, allowed: float, looseness: float) -> Assessment:
        """Return a bound, integrated to within a small share of ``looseness`` times ``allowed``."""

    def review(self, attempt: Attempt, assessment: Assessment, allowed: float) -> Review:
        """Learn from the attempt. On a fixed grid, the losses are the solver's own errors."""
        if self.task.schedule.intervals:
            return Review(np.zeros(len(self.t) - 1))
        can_gain = self.left_undone > SOLVER_SHARE * allowed and not self.is_stalled
        return Review(np.abs(assessment.losses(attempt.trajectory)), self.left_undone, 0, can_gain)

    @abstractmethod
    def refine(self, t: Array, gap: float) -> None:
        """Move to a finer grid, on which the last answer is about ``gap`` from the optimum."""

    def resumed(self, task: Task, delay: float) -> "GridSolver | None":
        """Return a solver for a similar task that begins ``delay`` later, from the last answer."""
        return None

    def wanted_width(self, bracket: Bracket) -> float:
        return bracket.tight_width

    @property
    def most_steps(self) -> int:
        return most_steps(self.task)

    @property
    def stats(self) -> dict[str, Any]:
        return {"iterations": self.iterations}


def search(solver: GridSolver, bracket: Bracket) -> bool:
    """Narrow the bracket, and return whether there is nothing left for another solver to try."""
    try:
        return _Search(solver, bracket).run()
    except SolveError:
        if not bracket.has_answer:
            raise
        return False  # The answer of an earlier round stands, with its own bracket.
    finally:
        bracket.stats = solver.stats


def search_warm(
    name: str, fresh: Callable[[], GridSolver], task: Task, bracket: Bracket, warm: WarmStarts
) -> bool:
    """Search from the answer that was kept under this name, or else from nothing, and keep one."""
    kept, solver, is_finished = warm.answers.pop(name, None), None, False
    with suppress(PoslumpError):  # The old controls may overflow, or leave the cost's domain.
        if kept and (solver := kept.solver.resumed(task, kept.delay)):
            is_finished = search(solver, bracket)
    if not (kept and solver and is_finished):
        kept, solver = None, fresh()
        is_finished = search(solver, bracket)
    fresh_steps = kept.fresh_steps if kept else len(solver.t)
    if is_finished and len(solver.t) <= _OUTGROWN * fresh_steps:
        warm.answers[name] = Kept(solver, fresh_steps)
    return is_finished


class _Search:
    """The state of one search."""

    def __init__(self, solver: GridSolver, bracket: Bracket) -> None:
        self._solver, self._bracket, self._task = solver, bracket, solver.task
        self._is_fixed = bool(solver.task.schedule.intervals)
        self._share = _FIXED_GRID_SHARE if self._is_fixed else solver.first_share
        self._value_before = np.inf  # On the last grid before the present one.
        self._least_gap = self._width_before = np.inf
        self._setbacks, self._solves, self._steps_before = 0.0, 0, len(solver.t)
        self._has_range_bound = solver.is_proving  # Then it serves only if the search fails.

    def run(self) -> bool:
        solver, bracket = self._solver, self._bracket
        bracket.prove(sign_bound(self._task))
        for _ in range(_MOST_ROUNDS):
            self._task.monitor.check()
            attempt = solver.evaluate(solver.solve(Gap(self._share, bracket.allowed, bracket.low)))
            found = attempt.trajectory
            _log.info("%d steps, value %.6g in size", len(solver.t) - 1, abs(found.value))
            self._offer(attempt)
            if self._is_done:
                return True
            allowed = bracket.allowed(solver.likely_optimum(found))
            assessment = solver.prove(found, allowed, max(self._share, 1.0))
            bracket.prove(assessment.low)
            if self._is_done:
                return True
            review = solver.review(attempt, assessment, allowed)
            del assessment  # It may hold the costate on every step.
            if not self._prepare_next_round(attempt, review, allowed):
                break
        if not bracket.has_answer:
            raise _broken(attempt)
        is_best = self._is_fixed and solver.is_best_on_grid and not solver.is_stalled
        return bracket.is_tight or bracket.is_settled or is_best

    def _offer(self, attempt: Attempt) -> None:
        self._solves += 1
        if attempt.is_feasible:
            self._bracket.offer(attempt.trajectory)
            if not self._has_range_bound:
                self._bracket.prove(range_bound(self._task, attempt.trajectory.controls.t[-1]))
                self._has_range_bound = True

    @property
    def _is_done(self) -> bool:
        bracket = self._bracket
        return bracket.has_answer and bracket.width <= self._solver.wanted_width(bracket)

    def _prepare_next_round(self, attempt: Attempt, review: Review, allowed: float) -> bool:
        """Refine the grid if that is needed; return whether there is a reason to solve again."""
        solver, value = self._solver, attempt.trajectory.value
        width = min(solver.wanted_width(self._bracket) if attempt.is_feasible else np.inf, allowed)
        can_gain = review.can_gain or self._share > SOLVER_SHARE
        if review.is_improving:  # Then this solve says little about the grid.
            self._solves = 0
            if not solver.is_proving:
                return True
        if self._is_fixed:
            wanted, can_gain = _FIXED_GRID_SHARE * width, not attempt.is_feasible
            can_gain |= review.can_gain and self._solves < _SOLVES_PER_GRID
            needs_steps = review.losses.sum() > wanted
        elif solver.is_proving:
            # The losses are estimates, and an earlier bound may be better than this one.
            gap = max(value - self._bracket.low, 0) + review.repair_cost
            review = review._replace(
                losses=review.losses * min(gap / (review.losses.sum() or 1), 1)
            )
            expected = min(review.losses.sum() + min(review.others, SOLVER_SHARE * width), gap)
            # A finer grid would forget the repairs, so they get longer.
            patience = _SOLVES_PER_GRID if attempt.is_feasible else _MOST_SOLVES
            can_close = can_gain and self._solves < patience
            needs_steps = expected > _WORTH_REFINING * width or not can_close
            wanted = _GRID_SHARE * width
        else:
            # Without a proof, only a real change of the grid shows that the value has settled.
            wanted = min(_GRID_SHARE * width, review.losses.sum() / 4)
            is_same = abs(value - self._value_before) <= allowed
            self._bracket.is_settled = is_same and not solver.is_stalled
            needs_steps = not (is_same or solver.is_stalled) or self._is_closing(value, allowed)
            can_gain = not attempt.is_feasible or self._share > SOLVER_SHARE

        # The next solve need not be much closer than its grid will be. But the losses of a rough
        # solve may be its own, and then no grid would remove them.
        next_loss = review.losses.sum() / solver.parts**2 / (allowed or np.inf)
        rough = min(next_loss / 2, self._share / solver.parts)
        self._share = min(self._share, max(rough, SOLVER_SHARE))
        self._share *= _TIGHTENING if self._share <= SOLVER_SHARE else 1.0
        if needs_steps:
            finer = refined(solver.t, review.losses, wanted, solver.most_steps, solver.parts)
            loss = max(review.losses.sum(), width)
            if len(finer) > len(solver.t) and not (self._has_stalled(loss) and attempt.is_feasible):
                self._steps_before = len(solver.t)
                solver.refine(finer, review.losses.sum() + review.others)
                self._value_before, self._solves = value, 0
                return True
        return can_gain and self._solves < _MOST_SOLVES

    def _has_stalled(self, loss: float) -> bool:
        """On leaving a grid, count it if neither its loss nor the bracket has shrunk."""
        solver, width = self._solver, self._bracket.width
        if solver.is_proving and not self._is_fixed and self._share <= SOLVER_SHARE:
            loss = max(loss, solver.left_undone)
            doublings = max(np.log2(len(solver.t) / self._steps_before), 1)
            is_narrower = width < _SLOW_PROGRESS * self._width_before
            is_progress = is_narrower or loss <= _SLOW_PROGRESS * self._least_gap
            self._setbacks += doublings * (not is_progress)
            self._least_gap, self._width_before = min(loss, self._least_gap), width
        return self._setbacks > _MOST_SETBACKS

    def _is_closing(self, value: float, allowed: float) -> bool:
        """Whether a bound draws near, although the task is not known to be convex."""
        gap, before = value - self._bracket.low, self._least_gap
        self._least_gap = min(gap, before)
        return gap < _SLOW_PROGRESS * before and gap < self._solver.parts**2 * allowed


def _broken(attempt: Attempt) -> SolveError:
    if attempt.is_feasible:
        return SolveError("the cost is not finite under any of the controls that were tried")
    worst = max(attempt.violations, key=lambda violation: violation.worst)
    return SolveError(
        f"no controls were found that keep the constraints between grid points: {worst}; "
        "leave that limit some room, or allow more intervals"
    )
