"""Solving on one grid until the true trajectory, and not just the program's, is feasible.

Four policies lie one within the other. From the outside in:

1. Constraints that the true trajectory breaks between nodes are tightened.
2. Before that, kinks are sharpened by degrees, as Newton steps overshoot a sharp one.
3. The program is scaled anew if its answer is far from the sizes that were assumed.
4. A run that fails is repeated with less ambitious margins, or from a colder start.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from poslump.errors import SolveError
from poslump.solvers.evaluation import Trajectory, evaluate, rough_value
from poslump.solvers.integration.curves import step_at
from poslump.solvers.methods.shooting.program import Duals, Iterate, Margins, Programs
from poslump.solvers.methods.shooting.scales import Guess, Scales
from poslump.solvers.methods.shooting.schemes import Scheme, scheme_for
from poslump.solvers.relaxation import realise
from poslump.solvers.task import Controls, Task
from poslump.solvers.timeline import EDGE
from poslump.solvers.violations import FEASIBLE, Violation, all_hold, integral_of, violations

_MOST_TIGHTENINGS, _MOST_RESCALINGS = 16, 3
# A constraint moves inwards by this multiple of its violation, which grows with each round.
_PUSH, _PUSH_GROWTH = 1.1, 1.3
# The widths of a rounded kink, relative to its arguments. The last is rtol, or at most this.
_BLUNT_SMOOTHINGS, _FINAL_SMOOTHING = (0.2, 0.03, 0.005), 1e-3
_COVERED = 100  # The scales of an earlier answer serve for an initial state up to this much larger.
_INFEASIBLE_SLACK = 1e-6  # Of a constraint's scale.
_INFEASIBLE = "Infeasible_Problem_Detected"
_ADVICE = {
    "Maximum_Iterations_Exceeded": "it did not converge in its iterations",
    "Invalid_Number_Detected": "the cost or a derivative became NaN or infinite",
    "Diverging_Iterates": "its iterates diverged, so the cost may be unbounded",
    _INFEASIBLE: "it found no point that meets the dynamics and constraints",
}


class GridSolution(NamedTuple):
    """A solved program, whose controls truly keep the constraints."""

    iterate: Iterate
    trajectory: Trajectory


class GridFailure(SolveError):
    """No answer on this grid from this start; another may still give one."""


def solve_on_grid(
    task: Task,
    programs: Programs,
    start: Controls,
    scheme: Scheme | None = None,
    *,
    is_near: bool = False,
    earlier: Iterate | None = None,
) -> GridSolution:
    """Solve on the grid of ``start``, which may be known to be near the optimum.

    ``earlier`` is an answer on the same grid to take the margins and multipliers from.
    """
    runs = _Runs(task, programs, scheme or scheme_for(task, start.t), start, is_near, earlier)
    if not earlier and not all(expression.is_smooth for expression in task.formulas.expressions):
        for smoothing in _BLUNT_SMOOTHINGS[1:] if is_near else _BLUNT_SMOOTHINGS:
            runs.solve_well_scaled(smoothing)
    for tightenings in range(_MOST_TIGHTENINGS):
        iterate = runs.solve_well_scaled(min(task.rtol, _FINAL_SMOOTHING))
        trajectory = evaluate(task, realise(task, iterate.controls))
        found = violations(task, trajectory)
        if all_hold(found):
            return GridSolution(iterate, trajectory)
        runs.margins = _tightened(
            task, iterate, trajectory, found, _PUSH * _PUSH_GROWTH**tightenings
        )
    raise GridFailure(
        "no controls were found that keep the constraints between grid points: "
        f"{max(found, key=lambda violation: violation.worst)}; try more intervals"
    )


class _Runs:
    """Successive runs of IPOPT on one grid, each from where the last one ended."""

    def __init__(
        self,
        task: Task,
        programs: Programs,
        scheme: Scheme,
        start: Controls,
        is_near: bool,
        earlier: Iterate | None,
    ) -> None:
        self._task, self._programs, self._scheme = task, programs, scheme
        self._controls, self._is_near, self._last = start, is_near, earlier
        self._rescalings = 0
        self.margins = Margins.none(task, len(start.theta))
        if earlier:
            self.margins = replace(earlier.margins, attainable=None)
        if earlier and (task.y0 < _COVERED * earlier.scales.states[0]).all():
            self._scales = earlier.scales  # They are checked after the run in any case.
        else:
            self._scales = Scales.around(task, start)

    def solve_well_scaled(self, smoothing: float) -> Iterate:
        """Run until the answer has about the sizes that its program assumed."""
        while True:
            last = self._run_with_recovery(smoothing)
            if not last.succeeded and rough_value(self._task, last.controls) == np.inf:
                raise _failure(last)
            self._controls, self._is_near = last.controls, last.succeeded
            self._scales = Scales.around(self._task, last.controls)
            is_scaled = last.scales.serve_variables(self._scales) and last.scales.serve_cost(
                self._scales
            )
            self._rescalings += not is_scaled
            if is_scaled or self._rescalings > _MOST_RESCALINGS:
                if not last.succeeded:
                    raise _failure(last)
                return last

    def _run_with_recovery(self, smoothing: float) -> Iterate:
        while True:
            duals = self._warm_start()
            self._last = last = self._run(smoothing, is_near=self._is_near, duals=duals)
            margins = self.margins
            if last.status == _INFEASIBLE and margins.path.any() and margins.attainable is None:
                # From a state on a limit there may be just one way to keep it; ask no more.
                closest = self._run(smoothing, least_violation=True)
                attainable = -closest.path_excess if closest.succeeded else np.array(np.inf)
                self.margins = replace(margins, attainable=attainable)
            elif not last.succeeded and self._is_near:
                # First without the old multipliers, and then from well inside the bounds.
                self._is_near = duals is not None
                self._scales = Scales.around(self._task, self._controls)
            else:
                return last

    def _warm_start(self) -> Duals | None:
        """Return the last run's multipliers if they fit, and go back to their scales."""
        last, is_final = self._last, self._rescalings > _MOST_RESCALINGS
        if not (
            last and last.succeeded and (is_final or last.scales.serve_variables(self._scales))
        ):
            return None
        unit = last.scales.cost if last.scales.serve_cost(self._scales) else self._scales.cost
        self._scales = replace(last.scales, cost=unit)
        return Duals(*(last.scales.cost / unit * part for part in last.duals))

    def _run(self, smoothing: float, **options: Any) -> Iterate:
        guess = Guess.simulated(self._task, self._controls, self._scheme.unknown_nodes)
        program = self._task, self._scheme, guess, self._scales, self.margins
        return self._programs.solve(*program, smoothing=smoothing, **options)


def solve_once(
    task: Task, programs: Programs, start: Controls, *, least_violation: bool = False
) -> Iterate:
    """Run IPOPT once, with blunt kinks and no margins."""
    scheme = scheme_for(task, start.t)
    guess = Guess.simulated(task, start, scheme.unknown_nodes)
    program = task, scheme, guess, Scales.around(task, start), Margins.none(task, len(start.theta))
    return programs.solve(*program, smoothing=_BLUNT_SMOOTHINGS[1], least_violation=least_violation)


def feasible_start(task: Task, programs: Programs, start: Controls) -> Controls:
    """Return the controls that come closest to feasible, or raise if that is not close enough."""
    iterate = solve_once(task, programs, start, least_violation=True)
    if not iterate.succeeded:
        raise _failure(iterate)
    # Judge by the program's slacks, since bulges between its nodes can be removed later.
    if iterate.slacks.max(initial=0) > _INFEASIBLE_SLACK:
        worst = violations(task, evaluate(task, iterate.controls))[int(iterate.slacks.argmax())]
        raise GridFailure(
            f"the problem looks infeasible: with the controls that come closest, {worst}. "
            "Relax that constraint, lengthen the horizon or allow larger inputs"
        )
    return iterate.controls


def _failure(iterate: Iterate) -> GridFailure:
    reason = _ADVICE.get(iterate.status, "it could not make progress")
    return GridFailure(
        f"IPOPT stopped with {iterate.status}: {reason}. Try another number of intervals or a "
        "shorter horizon, and smooth any jump in the cost or constraints"
    )


def _tightened(
    task: Task, iterate: Iterate, trajectory: Trajectory, found: list[Violation], push: float
) -> Margins:
    """Move each broken constraint inwards by ``push`` times as much as it was broken."""
    path, terminal = iterate.margins.path.copy(), iterate.margins.terminal.copy()
    steps = step_at(iterate.controls.t, trajectory.controls.t[:-1])
    z = task.flow.outputs(trajectory.y[-1])
    for i, violation in enumerate(found[: path.shape[1]]):
        is_broken = violation.relative > FEASIBLE / 10  # Nearly so, too, or it would be next.
        excess = np.full(len(path), -np.inf)
        np.maximum.at(excess, steps[is_broken], violation.excess[is_broken])
        kept_by = -iterate.path_excess[:, i, 1:].max(axis=1)  # At the program's own nodes.
        path[:, i] = np.where(
            excess > 0, np.maximum(path[:, i], kept_by) + push * excess, path[:, i]
        )
        # An equality at the end may lie on this limit, so the two must give way together.
        end = trajectory.controls.t[-1] * (1 - EDGE), z, trajectory.controls.u[-2]
        overestimate = iterate.path_excess[-1, i, -1] - violation.constraint.excess(*end)
        if excess[-1] < 0 < overestimate and any(c.is_equality for c in task.formulas.terminal):
            path[-1, i] = -overestimate
    misses = [float(c.excess(trajectory.controls.t[-1], z, [])) for c in task.formulas.terminal]
    misses += [integral_of(total, trajectory) for total in task.formulas.totals]
    for i, (constraint, miss) in enumerate(
        zip(task.formulas.limits[path.shape[1] :], misses, strict=True)
    ):
        terminal[i] += miss if constraint.is_equality else push * max(miss, 0)
    return replace(iterate.margins, path=path, terminal=terminal)
