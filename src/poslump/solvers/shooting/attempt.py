"""Solving on one grid until the true trajectory, and not just the program's, is feasible."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from poslump.errors import SolveError
from poslump.model.frozen import Array
from poslump.solvers.evaluation import Breach, Outcome, breaches, evaluate, rough_value
from poslump.solvers.integration.curves import step_at
from poslump.solvers.relaxation import realise
from poslump.solvers.shooting.program import Iterate, Margins, Programs
from poslump.solvers.shooting.scales import Guess, Scales
from poslump.solvers.shooting.schemes import Scheme
from poslump.solvers.task import Controls, Task

FEASIBLE = 2e-7  # Of a constraint's size; verification allows five times as much.
_MOST_PASSES = 16
_MOST_RESCALINGS = 3
_SMOOTHINGS = (0.2, 0.03, 0.005)
_MOST_EXPLICIT_WORK = 6000  # States times entries; beyond it, sparse implicit stages are cheaper.
_ADVICE = {
    "Maximum_Iterations_Exceeded": "it did not converge in its iterations",
    "Invalid_Number_Detected": "the cost or a derivative became NaN or infinite",
    "Diverging_Iterates": "its iterates diverged, so the cost may be unbounded",
    "Infeasible_Problem_Detected": "it found no point that meets the dynamics and constraints",
}


@dataclass(frozen=True)
class Attempt:
    """A solved program whose controls truly keep the constraints."""

    iterate: Iterate
    outcome: Outcome
    margins: Margins


class GridFailure(SolveError):
    """No answer on this grid from this start; another may still give one."""


def scheme_for(task: Task, t: Array) -> Scheme:
    """Choose an explicit step where one is stable, accurate and cheap, and else implicit ones."""
    flow, step = task.flow, np.diff(t).max()
    growth = flow.growth(t[-1])
    is_stable = step * (2 * flow.decay + growth) <= 1.2
    work = task.system.n_states * len(flow.interval.indices)
    if is_stable and work <= _MOST_EXPLICIT_WORK and not task.is_free:
        return Scheme(False, 1)
    return Scheme(True, int(np.clip(np.ceil(step * growth / 4), 1, 4)))


def attempt(
    task: Task,
    programs: Programs,
    scheme: Scheme,
    start: Controls,
    *,
    is_near: bool = False,
    earlier: Attempt | None = None,
) -> Attempt:
    """Solve from ``start``, which may be known to be near the optimum.

    ``earlier`` is an attempt on the same grid to take the margins and multipliers from.
    """
    controls, rescalings, worst = start, 0, None
    margins = (
        replace(earlier.margins, room=np.inf) if earlier else Margins.none(task, len(start.theta))
    )
    last = earlier.iterate if earlier else None
    # Old scales are checked after the solve in any case.
    is_covered = last is not None and (task.y0 < 100 * last.scales.states[0]).all()
    scales = last.scales if last and is_covered else Scales.around(task, controls)
    # Newton steps overshoot a sharp kink, so it is sharpened by degrees.
    has_kinks = not all(expression.is_smooth for expression in task.formulas.expressions)
    finest = min(task.rtol, 1e-3)
    blunt = [share for share in _SMOOTHINGS[int(is_near) :] if has_kinks and not earlier]
    for done in range(-len(blunt), _MOST_PASSES):
        duals = None
        if last and last.succeeded and (last.scales.fit(scales) or rescalings > _MOST_RESCALINGS):
            unit = last.scales.cost if last.scales.resolve(scales) else scales.cost
            scales, ratio = replace(last.scales, cost=unit), last.scales.cost / unit
            duals = ratio * last.duals[0], ratio * last.duals[1]
        guess = Guess.simulated(task, controls, scheme.unknown_nodes)
        options: dict[str, Any] = {"is_near": is_near, "duals": duals}
        smoothing = blunt[done] if done < 0 else finest
        last = programs.solve(task, scheme, guess, scales, margins, smoothing=smoothing, **options)
        is_squeezed = last.status == "Infeasible_Problem_Detected" and margins.path.any()
        if is_squeezed and np.isscalar(margins.room):
            # From a state on a limit there may be just one way to keep it; ask no more than that.
            closest = programs.solve(
                task, scheme, guess, scales, margins, smoothing=smoothing, least_violation=True
            )
            margins = replace(
                margins, room=-closest.path_excess if closest.succeeded else np.full(1, np.inf)
            )
            continue
        if not last.succeeded and is_near:
            # Once more: without the old multipliers, and then from well inside the bounds.
            is_near, scales = duals is not None, Scales.around(task, controls)
            continue
        if not last.succeeded and rough_value(task, last.controls) == np.inf:
            raise _failure(last)
        controls, scales, is_near = (
            last.controls,
            Scales.around(task, last.controls),
            last.succeeded,
        )
        is_scaled = last.scales.fit(scales) and last.scales.resolve(scales)
        if not is_scaled and (rescalings := rescalings + 1) <= _MOST_RESCALINGS:
            continue
        if not last.succeeded:
            raise _failure(last)
        if done < 0:
            continue
        outcome = evaluate(task, realise(task, controls))
        found = breaches(task, outcome)
        if all(breach.relative.max() <= FEASIBLE for breach in found):
            return Attempt(last, outcome, margins)
        worst = max(found, key=lambda breach: breach.relative.max())
        margins = _tightened(task, margins, last, outcome, found, 1.1 * 1.3**done)
    raise GridFailure(
        f"no controls were found that keep the constraints between grid points: {worst}; "
        "try more intervals"
    )


def solve_once(
    task: Task, programs: Programs, scheme: Scheme, start: Controls, **options: Any
) -> Iterate:
    guess, margins = (
        Guess.simulated(task, start, scheme.unknown_nodes),
        Margins.none(task, len(start.theta)),
    )
    return programs.solve(
        task,
        scheme,
        guess,
        Scales.around(task, start),
        margins,
        smoothing=_SMOOTHINGS[1],
        **options,
    )


def _failure(iterate: Iterate) -> GridFailure:
    reason = _ADVICE.get(iterate.status, "it could not make progress")
    return GridFailure(
        f"IPOPT stopped with {iterate.status}: {reason}. Try another number of intervals or a "
        "shorter horizon, and smooth any jump in the cost or constraints"
    )


def _tightened(
    task: Task,
    margins: Margins,
    iterate: Iterate,
    outcome: Outcome,
    found: list[Breach],
    push: float,
) -> Margins:
    """Move each broken constraint inwards by a little more than it was broken."""
    path, terminal = margins.path.copy(), margins.terminal.copy()
    steps = step_at(iterate.controls.t, outcome.controls.t[:-1])
    for i, breach in enumerate(found[: path.shape[1]]):
        excess = np.full(len(path), -np.inf)
        np.maximum.at(
            excess, steps, np.where(breach.relative > FEASIBLE / 10, breach.excess, -np.inf)
        )
        seen = iterate.path_excess[:, i, 1:].max(axis=1)
        path[:, i] = np.where(excess > 0, np.maximum(path[:, i], -seen) + push * excess, path[:, i])
    z = task.flow.outputs(outcome.y[-1])
    for i, constraint in enumerate(task.formulas.terminal):
        miss = float(constraint.excess(outcome.controls.t[-1], z, []))
        terminal[i] += miss if constraint.is_equality else push * max(miss, 0)
    return replace(margins, path=path, terminal=terminal)


def least_violation(
    task: Task, programs: Programs, scheme: Scheme, start: Controls
) -> tuple[Controls, Breach | None]:
    """Return what comes closest to feasible, and its worst breach unless it is."""
    iterate = solve_once(task, programs, scheme, start, least_violation=True)
    if not iterate.succeeded:
        raise _failure(iterate)
    found = breaches(task, evaluate(task, iterate.controls))
    # Judge by the program's slacks, since bulges between its nodes can be removed later.
    worst = int(iterate.slacks.argmax())
    return iterate.controls, found[worst] if iterate.slacks[worst] > 1e-6 else None
