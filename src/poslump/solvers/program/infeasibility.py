"""The least violation of the limits: a grid on which they can be kept, or the proof that none can.

If a sum of the excesses with non-negative weights is positive for all controls, then none is
feasible (Farkas). That sum is the Lagrangian of the least violation, so its bound is the proof.
"""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from poslump.errors import SolveError
from poslump.model.formulas import Formulas, Role
from poslump.model.frozen import Array
from poslump.model.tracing.expression import Expression
from poslump.solvers.bounds.lagrangian import Assessment
from poslump.solvers.bounds.narrowing import input_ranges, narrows
from poslump.solvers.bracket import Bracket
from poslump.solvers.evaluation import Trajectory
from poslump.solvers.program.repair import Repair
from poslump.solvers.program.solver import ProgramSolver
from poslump.solvers.program.variables import node_times
from poslump.solvers.schedule import first_steps
from poslump.solvers.search import Attempt, Gap, GridSolver, Review, search
from poslump.solvers.task import Controls, Infeasible, Task, Unsolved
from poslump.solvers.violations import FEASIBLE, Violation

_RTOL = 0.01  # Of the least violation.
_KEPT, _WIDENING = FEASIBLE / 2, 1.5  # A smaller violation passes, and the limits give way by more.
_INVOLVED = 0.02  # Of the largest weight of a limit.


class RestoringSolver(ProgramSolver):
    """Where its program has no answer, it looks for a grid and a start that keep the limits."""

    @abstractmethod
    def for_task(self, task: Task) -> "RestoringSolver":
        """Return a solver of the same kind for other formulas, which starts where this one is."""

    @abstractmethod
    def restart(self, other: Any) -> None:
        """Go on from the controls of a solver for other formulas, on the same grid."""

    def solve(self, gap: Gap) -> Controls:
        try:
            return super().solve(gap)
        except Unsolved:
            if self.task.allowances is not None or not self.task.formulas.limits:
                raise
        _check_input_ranges(self.task, self.t)
        closest = self.for_task(_without_cost(self.task, self.t))
        violation = _least_violation(closest)
        is_inequality = [not limit.is_equality for limit in self.task.formulas.limits]
        self.corrections = Repair(len(is_inequality))
        self.corrections.widening = (
            _WIDENING * violation * _allowances(self.task, self.t) * is_inequality
        )
        self.begin_grid(closest.t)
        self.restart(closest)
        return super().solve(gap)


def _least_violation(inner: ProgramSolver) -> float:
    """Return it, with the solver at its controls, if it is within the tolerance. Or else raise."""
    solver = _LeastViolation(inner)
    search(solver, Bracket(inner.task))
    if solver.proof:
        raise Infeasible(solver.proof)
    if solver.violation > _KEPT:
        worst = max(solver.violations, key=lambda violation: violation.worst)
        remedy = "allow more intervals" if inner.task.schedule.intervals else "allow larger inputs"
        raise SolveError(
            f"the problem looks infeasible: with the controls that come closest, {worst}. "
            f"Relax that constraint, change the horizon or {remedy}"
        )
    return max(solver.violation, 0.0)


class _LeastViolation(GridSolver):
    """A solver for the task without a cost. Its value is the program's σ, or 0 if that passes."""

    def __init__(self, inner: ProgramSolver) -> None:
        super().__init__(inner.task, inner.t)
        self.inner, self.parts, self.proof, self._low = inner, inner.parts, "", _KEPT
        self._allowances = np.asarray(inner.task.allowances)

    def solve(self, gap: Gap) -> Controls:
        controls = self.inner.solve(
            gap._replace(allowed=lambda value: gap.allowed(value) + _KEPT / 5)
        )
        self.t, self.violation = self.inner.t, self.inner.program(self.inner.x).cost
        return controls

    def evaluate(self, controls: Controls) -> Attempt:
        found, self.violations = self.inner.evaluate(controls)
        return Attempt(replace(found, value=self.violation * (self.violation > _KEPT)), [])

    def prove(self, found: Trajectory, allowed: float, looseness: float) -> Assessment:
        bound, program = self.inner.prove(found, allowed, looseness), self.inner.program
        masses = [self.inner.multipliers[own.rows].clip(0).sum(axis=1) for own in program.limits]
        if bound.low > self._low:
            self._low, totals = bound.low, np.array([own.sum() for own in masses])
            totals *= [not narrows(self.task, limit) for limit in self.task.formulas.limits]
            self.proof = _message(self.violations, totals, self._allowances, bound.low)
        # Each step of a path limit bears its share of σ, which is no loss.
        borne = [
            m * a
            for m, a, own in zip(masses, self._allowances, program.limits, strict=True)
            if own.term.role is Role.PATH
        ]
        return bound._replace(
            losses=lambda found: bound.losses(found) + self.violation * sum(borne)
        )

    def review(self, attempt: Attempt, assessment: Assessment, allowed: float) -> Review:
        if not self.task.schedule.intervals:
            return self.inner.review(attempt, assessment, allowed)
        pairs = zip(self.violations, self.violation * self._allowances, strict=True)
        beyond = [replace(found, signed=found.signed - allowed) for found, allowed in pairs]
        return Review(self.inner.own_errors(attempt._replace(violations=beyond)) * (not self.proof))

    def refine(self, t: Array, gap: float) -> None:
        self.inner.refine(t, gap)
        self.t = t

    @property
    def most_steps(self) -> int:
        return self.inner.most_steps


def _check_input_ranges(task: Task, t: Array) -> None:
    """The bound takes the limits on a single input as given, so see that they leave it a value."""
    times, holds = node_times(t), first_steps(task.schedule.input_pieces(t))
    firsts = holds * times.shape[1] if task.schedule.holding else np.arange(times.size)
    low, high = input_ranges(task, times.ravel(), firsts)
    if (low > high * (1 + FEASIBLE)).any():
        place, own = np.unravel_index(np.argmax((low - high) / task.U.unit), low.shape)
        names = (
            c.label
            for c in task.formulas.limits
            if narrows(task, c) and own in c.expression.used("u")
        )
        when = "on the hold from" if task.schedule.holding else "at"
        raise Infeasible(
            f"the problem is infeasible: U and {', '.join(names)} need one input to be at least "
            f"{low[place, own]:.4g} and at most {high[place, own]:.4g} {when} "
            f"t = {times.flat[firsts[place]]:.4g}"
        )


def _without_cost(task: Task, t: Array) -> Task:
    """Each equality becomes two inequalities, so that all limits can give way alike."""
    terminal = [
        limit._replace(excess=Expression.of(sign * limit.excess.symbol()), is_equality=False)
        for limit in task.formulas.terminal
        for sign in ((1, -1) if limit.is_equality else (1,))
    ]
    totals = [
        total._replace(integrand=Expression.of(sign * total.integrand.symbol()), is_equality=False)
        for total in task.formulas.totals
        for sign in ((1, -1) if total.is_equality else (1,))
    ]
    task = task.restated(
        Formulas(path=task.formulas.path, terminal=tuple(terminal), totals=tuple(totals))
    )
    return replace(task, rtol=_RTOL, allowances=_allowances(task, t))


def _allowances(task: Task, t: Array) -> Array:
    """Return the size of each limit: its constant, or else that of its terms without an input."""
    times, plant, sizes = node_times(t)[:, 1], task.plant, []
    z, u = np.zeros((plant.n_outputs, 1)), np.zeros((plant.n_inputs, 1))
    z_sizes = task.flow.first_sizes(task.y0, t[-1] * task.middle_input)
    for limit in task.formulas.limits:
        value, by_z, by_u = limit.expression.gradient(t[-1:] if limit.is_final else times, z, u)
        terms = np.nan_to_num(z_sizes @ np.abs(by_z) + task.middle_input @ np.abs(by_u), posinf=0)
        constants = np.abs(value[np.isfinite(value) & (value != 0)])
        size = np.quantile(constants, 0.1) if len(constants) else terms.max() or 1.0
        sizes.append(size * (t[-1] if limit.role is Role.TOTAL else 1.0))
    return np.array(sizes)


def _message(closest: list[Violation], masses: Array, allowances: Array, low: float) -> str:
    """Moving a limit by d lowers the weighted sum by d times its mass, so d must be that large."""
    weights = masses * allowances
    involved = [i for i in np.argsort(-weights) if weights[i] > _INVOLVED * weights.max()]
    worst = closest[involved[0]] if involved else max(closest, key=lambda found: found.worst)

    def distance(i: int) -> str:
        unit = 10.0 ** (np.floor(np.log10(low / masses[i])) - 3)
        return f"{np.floor(low / masses[i] / unit) * unit:.4g}"  # Rounded down, to stay true.

    moves = [f"That limit must move by at least {distance(i)}" for i in involved[:1]]
    moves += [f"{closest[i].constraint.label} by at least {distance(i)}" for i in involved[1:]]
    return (
        "the problem is infeasible, as the multipliers of its constraints prove: with the controls "
        f"that come closest, {worst}. {', or '.join(moves) or 'Relax that limit'}; or else change "
        "the horizon or allow larger inputs"
    )
