"""A lower bound for a constrained problem, from the multipliers of its program.

Adding each constraint's excess to the cost, times any non-negative function of time, cannot raise
the cost of a feasible control. So the unconstrained bound on that sum holds for the problem.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from poslump.model.frozen import Array
from poslump.model.shape import Form, is_separable
from poslump.model.tracing.curvature import UNKNOWN
from poslump.model.tracing.expression import INPUT, Expression
from poslump.model.tracing.symbols import Symbol
from poslump.solvers.certificate import Tangent, certify
from poslump.solvers.evaluation import along, evaluate
from poslump.solvers.integration.curves import step_at
from poslump.solvers.shooting.attempt import Attempt
from poslump.solvers.shooting.kinks import undercut
from poslump.solvers.shooting.program import Iterate
from poslump.solvers.task import Task
from poslump.solvers.timeline import with_points


@dataclass(frozen=True)
class Assessment:
    """A bound, which is minus infinity unless proven, and each step's share of the gap."""

    low: float
    losses: Array


def assess(task: Task, found: Attempt, allowed: float) -> Assessment:
    iterate, outcome, shape = found.iterate, found.outcome, task.shape
    t, formulas = iterate.controls.t, task.formulas
    # The relaxed trajectory is the stationary one; rounding only adds a ripple to it.
    relaxed = outcome if outcome.controls is iterate.controls else evaluate(task, iterate.controls)
    base = _without_kinks(task, Tangent.along(task, relaxed), iterate)
    worth = np.einsum("scn,sc->c", iterate.path_multipliers, iterate.scales.path)
    path = np.flatnonzero(worth > 0.01 * allowed)
    terminal = np.flatnonzero(
        np.abs(iterate.terminal_multipliers) * iterate.scales.terminal > 0.01 * allowed
    )

    is_proof, final = shape.is_bounded_by_tangents and not task.is_free, base.final.symbol()
    for i in terminal:
        constraint, multiplier = formulas.terminal[i], iterate.terminal_multipliers[i]
        multiplier = multiplier if constraint.is_equality else max(multiplier, 0.0)
        is_proof &= shape.terminal[i].convex if multiplier >= 0 else shape.terminal[i].concave
        final = final + multiplier * constraint.excess.symbol()
    is_proof &= all(shape.path[i].convex for i in path)
    base = replace(base, final=Expression.of(final))
    if any(formulas.path[i].excess.depends_on(INPUT) for i in path):
        separable = shape.running.is_separable and all(
            is_separable(formulas.path[i].excess) for i in path
        )
        base = replace(base, form=Form(UNKNOWN, UNKNOWN, UNKNOWN, separable, False, False))
        is_proof &= shape.running.whole.convex

    best, least_gap = Assessment(-np.inf, np.diff(t)), np.inf
    times = t[:-1, None] + np.diff(t)[:, None] * iterate.scheme.nodes
    # Keep the multipliers next to a jump on their own side of it.
    at_jump = np.isclose(t[:, None], task.timeline.jumps, rtol=1e-9, atol=0).any(axis=1)
    times[at_jump[:-1], 0] += 1e-4 * np.diff(t)[at_jump[:-1]]
    times[at_jump[1:], -1] -= 1e-4 * np.diff(t)[at_jump[1:]]
    for candidate, knots in enumerate(_meshes(t, times) if len(path) else [t]):
        densities = (
            _step_density(t, masses.sum(axis=1), is_staircase=candidate == 1)
            if formulas.path[i].excess.depends_on(INPUT)
            else _density(knots, times.ravel(), masses.ravel())
            for i, masses in zip(
                path, iterate.path_multipliers.transpose(1, 0, 2)[path], strict=True
            )
        )
        penalty: Any = sum(
            d * formulas.path[i].excess.symbol() for i, d in zip(path, densities, strict=True)
        )
        running = Expression.of(base.running.symbol() + penalty)
        certificate = certify(task, replace(base, running=running, knots=knots), task.rtol, allowed)
        if certificate and outcome.value - certificate.low < least_gap:
            least_gap = outcome.value - certificate.low
            slack = along(
                Expression.of(penalty),
                "a path constraint",
                outcome.z,
                outcome.controls,
                np.union1d(outcome.knots, knots),
                1e-3,
            )
            losses = certificate.losses(task, outcome) + np.abs(slack.integrals_over(t))
            best = Assessment(certificate.low if is_proof else -np.inf, losses)
        if least_gap < 0.5 * allowed:
            break
    return best


def _without_kinks(task: Task, tangent: Tangent, iterate: Iterate) -> Tangent:
    shape, scheme, scales, t = task.shape, iterate.scheme, iterate.scales, tangent.t
    if task.is_smooth:
        return tangent
    if not shape.is_convex or shape.is_declared or not shape.is_of_outputs:
        return tangent  # Then it is not known that each term is convex by itself.
    times = scheme.times(t).ravel()
    weights = np.outer(np.diff(t), scheme.weights).ravel()

    def spread(values: Array) -> Any:
        return _density(t, times, weights * values)

    # A rounded kink is so sharp that the program's tiny drift from the true outputs matters.
    own = task.system._outputs @ iterate.y.T
    drift = [np.interp(times, t, np.append(0, row)) for row in own - tangent.z(t[1:])]
    points = times, tangent.z(times) + drift, tangent.u(times)
    end = t[-1:], own[:, -1:], tangent.u_end[:, None]
    return replace(
        tangent,
        running=undercut(tangent.running, scales.along, iterate.smoothing, points, spread),
        final=undercut(tangent.final, scales.at_end, iterate.smoothing, end, lambda v: float(v[0])),
    )


def _meshes(t: Array, nodes: Array) -> list[Array]:
    """A multiplier is a density on an arc, but a point mass where a constraint is only touched."""
    fine = with_points(t, nodes.ravel(), 1e-14)
    near = 0.01 * np.diff(fine)
    return [t, with_points(fine, np.append(fine[:-1] + near, fine[1:] - near), 1e-14), fine]


def _density(knots: Array, times: Array, masses: Array) -> Any:
    """Spread point masses into a piecewise linear function of time."""
    steps, lengths = step_at(knots, times), np.diff(knots)
    later = ((times - knots[steps]) / lengths[steps]).clip(0, 1)
    totals = np.bincount(steps, masses * (1 - later), len(knots)) + np.bincount(
        steps + 1, masses * later, len(knots)
    )
    clock: Any = Symbol("t")
    return np.interp(clock, knots, totals / np.convolve(lengths, [0.5, 0.5]))


def _step_density(t: Array, masses: Array, *, is_staircase: bool) -> Any:
    """A limit on u binds a whole step, wherever in it the program happens to feel that."""
    lengths = np.diff(t)
    if not is_staircase:
        return _density(t, t[:-1] + lengths / 2, masses)
    clock: Any = Symbol("t")
    knots = np.column_stack([t[:-1], t[1:] - np.maximum(1e-12 * lengths, 2 * np.spacing(t[1:]))])
    return np.interp(clock, knots.ravel(), np.repeat(masses / lengths, 2))
