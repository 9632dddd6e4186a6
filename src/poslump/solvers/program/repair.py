"""The one repair of limits: what a program learns from the true trajectory of its last answer.

1. Its outputs and its totals are shifted to the true ones (defect correction).
2. Where the trajectory rose above the rows of a step, that step's limit moves in by as much.
3. All of a limit moves in by the error that the next answer may have, within a small budget.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import maximum_filter1d

from poslump.model.formulas import Role
from poslump.model.frozen import Array
from poslump.model.tracing.expression import Expression
from poslump.solvers.evaluation import Path
from poslump.solvers.integration.curves import NODES, RADAU, step_at
from poslump.solvers.program.statement import GridProgram, Stated
from poslump.solvers.program.variables import node_times
from poslump.solvers.violations import FEASIBLE, Violation

_PUSH, _MOST_PUSH = 1.05, 4  # Times a bulge; the second for one that is left, if that is cheap.
_SAFETY = 2  # Times the last error.
# For the room, and again for pushing further: a share of the allowed width, or if that is more, of
# what the gap leaves of it.
_BUDGET, _BUDGET_OF_SPARE = 0.1, 0.4
_NEIGHBOURS = 3
_NEAREST_START = 0.01  # Of the first step.
_NEGLIGIBLE = FEASIBLE / 20


@dataclass(frozen=True)
class Solved:
    """A solved program. With a free horizon, its grid has become ``t``."""

    program: GridProgram
    t: Array
    x: Array
    multipliers: Array
    units: Array  # Of the variables.

    @cached_property
    def row_units(self) -> Array:
        return self.program.row_units(self.program(self.x), self.units)


class Repair:
    """The corrections to the programs of one search."""

    def __init__(self, n_limits: int) -> None:
        self.room = np.zeros(n_limits)  # For each limit, as a share of the terms in its rows.
        self.widening = np.zeros(n_limits)  # Where a limit can be kept only to its tolerance.
        self.forget_grid()

    def forget_grid(self) -> None:
        self.failures, self._push = 0, _PUSH
        self._truth: tuple[Path, Sequence[Violation]] | None = None
        self._offsets: Array | float = 0.0
        self._shifts: dict[int, float] = {}  # By the number of the limit.
        self._bulges: dict[int, Array] = {}

    def learn(self, z: Path, violations: Sequence[Violation]) -> None:
        """Take note of the true outputs, before any rounding to a finite set, and the limits."""
        self._truth = z, violations
        self.failures += any(violation.worst > FEASIBLE for violation in violations)

    @property
    def knows_truth(self) -> bool:
        return self._truth is not None

    def room_costs(self, answer: Solved) -> Array:
        """Return what the answer has spent on the room, by step."""
        program, costs = answer.program, np.zeros(len(answer.t) - 1)
        worths = np.abs(answer.multipliers) * answer.row_units
        for own, room in zip(program.limits, self.room, strict=True):
            costs += room * worths[own.rows].sum(axis=1) * (own.term.role is Role.PATH)
        return costs

    def make_room(self, answer: Solved, allowed: float, gap: float) -> None:
        """Size the margins by the error of the answer, which is ``gap`` above the bound."""
        program, t, multipliers = answer.program, answer.t, answer.multipliers
        assert self._truth
        true, violations = self._truth
        sizes = (abs(program.map) @ answer.units)[program.z].reshape(-1, program.z.shape[-1]).T
        errors = np.abs(true(node_times(t).ravel()) - program.outputs(answer.x))
        defect = np.max(errors[sizes > 0] / sizes[sizes > 0], initial=0)
        row_units = answer.row_units
        worth = sum(np.sum(np.abs(multipliers * row_units)[own.rows]) for own in program.limits)
        repair = repair_costs(answer, violations).sum()
        share = max(_BUDGET, _BUDGET_OF_SPARE * (1 - (max(gap, 0) + repair) / allowed))
        budget = share * min(program.task.rtol, allowed / worth if worth else np.inf)
        cost = _NEIGHBOURS * repair
        self._push = float(np.clip(share * allowed / cost if cost else np.inf, _PUSH, _MOST_PUSH))
        for i, (own, violation) in enumerate(zip(program.limits, violations, strict=False)):
            terms = row_units[own.rows].max(axis=1)[_steps(own, t, violation)]
            worst = np.max(violation.excess[terms > 0] / terms[terms > 0], initial=0)
            error = max(defect * bool(own.term.expression.used("z")), worst)
            error = max(error, self.room[i]) if violation.worst > FEASIBLE else error
            is_needed = error > _NEGLIGIBLE or violation.worst > FEASIBLE
            self.room[i] = min(_SAFETY * error, budget) * is_needed * (not own.term.is_equality)

    def apply(self, program: GridProgram, x: Array, units: Array) -> None:
        """Correct a program on the same grid. x is the last answer, with the program's own z."""
        program.shifts[:] = program.margins[:] = 0
        program.defects[:] = self._offsets
        if self._truth:
            (true, violations), self._truth, x = self._truth, None, x.copy()
            program.correct(x, true)
            program.clear_kinks(x)
            self._offsets = program.defects.copy()
            self._measure(program, program(x).excess, violations)
        row_units = program.row_units(program(x), units) if self.room.any() else program.margins
        for i, own in enumerate(program.limits):
            program.shifts[own.rows] = self._shifts.get(i, 0.0) - self.widening[i]
            program.margins[own.rows] = self.room[i] * row_units[own.rows] + self._bulges.get(i, 0)
        program.margins[program.is_idle] = program.shifts[program.is_idle] = 0

    def _measure(self, program: GridProgram, rows: Array, violations: Sequence[Violation]) -> None:
        """Compare the true excesses with what the rows make of the true outputs."""
        for i, (own, violation) in enumerate(zip(program.limits, violations, strict=False)):
            steps = _steps(own, program.t, violation)
            highest = np.where(program.is_idle, -np.inf, rows)[own.rows].max(axis=1)[steps]
            missed = np.where(highest > -np.inf, violation.signed - highest, 0)
            if own.term.role is Role.PATH:
                # At first every bulge counts. A later one may be a neighbour's, and that of a point
                # of a finite set may only be that the point is not in use.
                if i in self._bulges or (program.task.switched and own.term.expression.used("u")):
                    missed = np.minimum(missed, violation.signed)
                is_pushed = i in self._bulges and self._push > _PUSH
                if is_pushed and not program.task.switched:  # The shifts may well miss again.
                    missed = violation.signed * (highest > -np.inf)
                missed = missed * _leverage(program.t, violation)
                is_real, moves = missed > _NEGLIGIBLE * violation.sizes, np.zeros(len(own.rows))
                np.maximum.at(moves, steps[is_real], missed[is_real])
                if is_pushed:  # What is left tends to move about.
                    moves = self._push * maximum_filter1d(moves, _NEIGHBOURS)
                self._bulges[i] = self._bulges.get(i, 0.0) + _PUSH * moves[:, None]
            else:
                self._shifts[i] = float(missed[0])


def _leverage(t: Array, violation: Violation) -> Array:
    """Return how much further than a bulge the rows must move to clear it.

    The initial state may lie on the limit, and cannot move. A parabola that rises from there is
    cleared only when its slope is gone, which takes this much more at the first node.
    """
    shares = np.maximum(violation.times / t[1], _NEAREST_START)
    return np.where(violation.signed > 0, np.maximum(2 * NODES[1] / shares, 1), 1)


def repair_costs(answer: Solved, violations: Sequence[Violation]) -> Array:
    """Return about what it will cost to move each step's limits in by as much as they fail."""
    t, multipliers, costs = answer.t, answer.multipliers, np.zeros(len(answer.t) - 1)
    for own, violation in zip(answer.program.limits, violations, strict=False):
        if own.term.role is Role.PATH:
            worst = np.zeros(len(costs))
            np.maximum.at(worst, _steps(own, t, violation), violation.excess)
            # A margin on one step moves the ends of its neighbours too.
            masses = multipliers[own.rows].clip(0)
            beside = np.append(0, masses[:-1, -1]) + np.append(masses[1:, 0], 0)
            costs += _PUSH * worst * (masses.sum(axis=1) + beside)
    return costs


def lag_costs(answer: Solved, true: Path) -> Array:
    """Return about what each step loses because the true outputs are not the program's.

    That is no fault of the grid, since the next solve on it has its outputs shifted to these.
    """
    program, times = answer.program, node_times(answer.t)
    t, z = times.ravel(), program.outputs(answer.x)
    u = program.arguments(answer.x)[program.u].reshape(t.size, -1).T
    points = np.stack([z, true(t), 2 * z - true(t)], axis=1)

    def changes(term: Expression) -> Array:
        with np.errstate(all="ignore"):
            values = term(t, points, u[:, None]).reshape(3, *times.shape)
        return np.nan_to_num(values[1:] - values[0], posinf=0, neginf=0)

    # To first order the dynamics pay back a change in the cost, so only its bend counts.
    bends = changes(program.task.formulas.running).mean(axis=0)
    costs = np.diff(answer.t) * np.abs(bends[:, 1:] @ RADAU.weights)
    for own in program.limits:
        if own.term.role is Role.PATH:
            costs += np.abs(
                np.sum(answer.multipliers[own.rows] * changes(own.term.expression)[0], 1)
            )
    return costs


def _steps(limit: Stated, t: Array, violation: Violation) -> Array:
    """Return which of the limit's steps each of the violation's times lies in."""
    return step_at(t, violation.times) * (limit.term.role is Role.PATH)
