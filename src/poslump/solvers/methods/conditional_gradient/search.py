"""The conditional gradient on ever finer grids."""

from typing import NamedTuple

import numpy as np

from poslump.model.frozen import Array
from poslump.solvers.bounds.ranges import range_bound, sign_bound
from poslump.solvers.bounds.tangent import certify
from poslump.solvers.bracket import Bracket
from poslump.solvers.evaluation import evaluate
from poslump.solvers.grid import first_grid, most_steps, refined, with_jumps
from poslump.solvers.methods.conditional_gradient.mixture import Mixture
from poslump.solvers.methods.conditional_gradient.receding import by_receding_horizon
from poslump.solvers.methods.conditional_gradient.rounds import (
    MOST_ROUNDS,
    ROUGH_SHARE,
    SLOW_PROGRESS,
    descend,
    descend_from_starts,
)
from poslump.solvers.methods.fixed_grid import descend_on_grid
from poslump.solvers.relaxation import realise
from poslump.solvers.starts import first_start
from poslump.solvers.task import Controls, Task, WarmStarts

_FIRST_STEPS, _MOST_GRIDS, _PARTS = 64, 12, 6
# Shares of the allowed gap.
_SHARE = 0.3  # For the search, and again for the grid.
_FIRST_GRID_SHARE = 8.0  # That grid only has to show where a finer one is needed.
_FIXED_GRID_SHARE = 0.1
_TIGHTENING = 0.85  # Of the search's share, from one grid to the next.
_STALLED = 3  # Times the gap that a search aimed at.
_MOST_SETBACKS = 2  # Grids that fail to narrow the bracket.
_OUTGROWN = 2  # Grids are only ever refined, so one this many times a fresh one's size is dropped.


class KeptMixture(NamedTuple):
    """The last answer, from which the next solve starts."""

    atoms: list[Controls]
    weights: Array
    fresh_steps: int  # Of the last answer that was found from nothing.

    def later(self, time: float) -> "KeptMixture":
        return self._replace(atoms=[atom.later(time) for atom in self.atoms])


def solve(task: Task, bracket: Bracket, warm: WarmStarts) -> None:
    """Minimise a convex cost, or descend on another from several starts."""
    bracket.prove(sign_bound(task))
    kept = warm.answers.pop(__name__, None)
    search = _Search(task, bracket, kept)
    search.refine()
    mixture = search.mixture
    is_stalled = not (bracket.is_settled or bracket.is_tight)
    if is_stalled and task.intervals:
        is_stalled = not descend_on_grid(task, mixture.controls(), bracket)
    elif is_stalled and bracket.width > ROUGH_SHARE * bracket.allowed():
        controls = by_receding_horizon(task)
        if controls:
            bracket.offer(evaluate(task, realise(task, controls)))
    bracket.is_stalled = is_stalled and not bracket.is_tight
    bracket.stats = {"iterations": search.rounds}
    fresh_steps = kept.fresh_steps if kept else len(mixture.t)
    if len(mixture.t) <= _OUTGROWN * fresh_steps:
        warm.answers[__name__] = KeptMixture(mixture.atoms, mixture.weights, fresh_steps)


class _Search:
    """The mixture on the present grid, and what has been spent on it."""

    def __init__(self, task: Task, bracket: Bracket, kept: KeptMixture | None) -> None:
        self._task, self._bracket = task, bracket
        self._share = _FIXED_GRID_SHARE if task.intervals else _SHARE if kept else _FIRST_GRID_SHARE
        self._setbacks = self.rounds = 0
        t = first_grid(task, _FIRST_STEPS)
        if not task.is_convex:
            self.mixture, self.rounds = descend_from_starts(task, t, bracket)
            bracket.prove(range_bound(task, task.horizon))
        elif kept and kept.atoms[0].t[-1] == t[-1]:
            self.mixture = Mixture(
                task, with_jumps(task, kept.atoms[0].t), kept.atoms, kept.weights
            )
            self.mixture.reweigh(0.0)
        else:
            self.mixture = Mixture(task, t, [first_start(task, t)])

    def refine(self) -> None:
        """Descend, evaluate, certify and cut the steps that lose most, in turn."""
        task, bracket = self._task, self._bracket
        last_value = last_width = np.inf
        for grid in range(_MOST_GRIDS):
            if task.is_convex and grid == 1:
                self._follow_switches()
            descent = descend(self.mixture, bracket, self._share)
            self.rounds += descent.rounds
            found = evaluate(task, realise(task, self.mixture.controls()))
            bracket.offer(found)
            if bracket.is_tight:
                return
            allowed, looseness = bracket.allowed(), max(self._share, 1)
            tangent = self.mixture.tangent(descent.point)
            certificate = certify(task, tangent, looseness * task.rtol, looseness * allowed)
            if task.is_convex:
                bracket.prove(certificate.low if certificate else -np.inf)
                self._setbacks += bracket.width > SLOW_PROGRESS * last_width
            else:
                bracket.is_settled = abs(last_value - found.value) <= allowed
            is_spent = self.rounds >= MOST_ROUNDS or self._setbacks > _MOST_SETBACKS
            if bracket.is_tight or bracket.is_settled or task.intervals or is_spent:
                return
            last_value, last_width = found.value, bracket.width

            is_stalled = task.is_convex and not descent.gap <= _STALLED * self._share * allowed
            was_rough = self._share == _FIRST_GRID_SHARE
            self._share = min(_TIGHTENING * self._share, _SHARE)
            grid_loss = bracket.width - descent.gap if task.is_convex else np.inf
            if was_rough and grid_loss < 2 * _SHARE * allowed and not is_stalled:
                continue  # The first grid is fine enough, and only its search has to go on.
            steps = np.diff(self.mixture.t)
            losses = certificate.losses(task, found, best_theta=1) if certificate else steps
            if not self._cut_steps(losses, grid_loss, is_stalled or self._setbacks > 0):
                return

    def _cut_steps(self, losses: Array, grid_loss: float, is_cautious: bool) -> bool:
        """Refine the grid by the estimated ``losses``, which truly sum to ``grid_loss``.

        A tangent far from the best one says little about where the grid is too coarse, so a
        cautious cut at most doubles it. Returns whether there is a new grid.
        """
        t, limit = self.mixture.t, most_steps(self._task)
        calibration = min(1.0, losses.sum() / grid_loss) if 0 < grid_loss < np.inf else 1.0
        wanted = _SHARE * self._bracket.allowed() * calibration
        finer = refined(t, losses, wanted, min(limit, 2 * len(t)) if is_cautious else limit, _PARTS)
        if len(finer) > len(t):
            self.mixture = self.mixture.on(finer)
        return len(finer) > len(t)

    def _follow_switches(self) -> None:
        """Descend part of the way on the second grid, and refine it where the channels now switch.

        That grid was cut for a rough first answer, and the switching times move as the answer
        improves. Estimating their losses takes two sweeps, and saves a whole further grid.
        """
        mixture = self.mixture
        descent = descend(mixture, self._bracket, ROUGH_SHARE * _SHARE)
        self.rounds += descent.rounds
        losses, wanted = mixture.switching_losses(descent.point), _SHARE * self._bracket.allowed()
        if losses.sum() > wanted:
            limit = min(most_steps(self._task), 3 * len(mixture.t) // 2)
            self.mixture = mixture.on(refined(mixture.t, losses, wanted, limit))
