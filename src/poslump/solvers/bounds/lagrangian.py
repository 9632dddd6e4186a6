"""A lower bound for a problem with constraints or kinks, from estimates of its multipliers.

Adding each constraint's excess to the cost, times any non-negative function of time, cannot raise
the cost of a feasible control. So the tangent bound on that sum holds for the problem.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from poslump.errors import SolveError
from poslump.model.frozen import Array
from poslump.model.shape import Form, is_separable
from poslump.model.tracing.curvature import UNKNOWN
from poslump.model.tracing.expression import INPUT, ZERO, Expression
from poslump.solvers.bounds.linearised import weighs_no_state_down
from poslump.solvers.bounds.multipliers import Multipliers, branch_weights, density, step_density
from poslump.solvers.bounds.tangent import Tangent, certify
from poslump.solvers.epigraph import Epigraph
from poslump.solvers.evaluation import Path
from poslump.solvers.task import Task


class Assessment(NamedTuple):
    """A bound, which is minus infinity unless proven, and each step's share of a gap to it."""

    low: float
    losses: Callable[..., Array]  # As `Certificate.losses`, without the task.


class _Part(NamedTuple):
    """The cost or a constraint's excess, with its multiplier and the weights of its kinks."""

    epigraph: Epigraph
    multiplier: Path
    weights: Path


@dataclass(frozen=True)
class _Lagrangian:
    """The sum of the parts, with their kinked terms replaced by planes along the curves z and u."""

    parts: list[_Part]
    z: Path
    u: Path

    def gradient(self, t: Array, z: Array, u: Array) -> tuple[Array, Array, Array]:
        return self.at_times(t).gradient(t, z, u)

    def at_times(self, t: Array) -> "_AtTimes":
        terms, planes = [], []
        for epigraph, multiplier, weights in self.parts:
            factor = multiplier(t)[0]
            terms.append((factor, epigraph.plain.at_times(t)))
            if epigraph.kinks:
                z, u = self.z(t), self.u(t)
                value, by_z, by_u = epigraph.support(t, z, u, weights(t).clip(0, 1))
                planes.append((z, u, factor * value, factor * by_z, factor * by_u))
        return _AtTimes(terms, planes)


class _AtTimes(NamedTuple):
    terms: list[tuple[Array, Expression]]
    planes: list[tuple[Array, Array, Array, Array, Array]]  # Where each touches; value and slopes.

    def gradient(self, t: Array, z: Array, u: Array) -> tuple[Array, Array, Array]:
        found = [[factor * part for part in term.gradient(t, z, u)] for factor, term in self.terms]
        for at_z, at_u, value, by_z, by_u in self.planes:
            rise = np.sum(by_z * (z - at_z), axis=0) + np.sum(by_u * (u - at_u), axis=0)
            found.append([value + rise, by_z, by_u])
        value, by_z, by_u = (reduce(np.add, parts) for parts in zip(*found, strict=True))
        return value, by_z, by_u


def lagrangian_bound(
    task: Task, tangent: Tangent, multipliers: Multipliers, allowed: float, looseness: float = 1
) -> Assessment:
    """Return the bound, integrated to within a small share of ``looseness`` times ``allowed``."""
    tangent, tolerances = (
        with_multipliers(task, tangent, multipliers),
        (looseness * task.rtol, looseness * allowed),
    )
    certificate = proof = certify(task, tangent, *tolerances)
    if certificate is None:
        return Assessment(-np.inf, lambda *_: np.diff(tangent.t))
    is_convex = _is_convex(task, multipliers)
    slopes = certificate.final, certificate.gradient
    if (
        is_convex
        and tangent.around
        and not (task.is_convex and weighs_no_state_down(task, *slopes))
    ):
        try:
            proof = certify(task, replace(tangent, around=None), *tolerances)
        except SolveError:  # With an input of its own for each state, the plant may overflow.
            proof = None
    return Assessment(
        proof.low if proof and is_convex else -np.inf, partial(certificate.losses, task)
    )


def with_multipliers(task: Task, tangent: Tangent, multipliers: Multipliers) -> Tangent:
    t, nodes, jumps = tangent.t, multipliers.nodes, task.timeline.jumps
    along, at_end, knots, totals = [], [], [tangent.knots], ZERO.symbol()
    for i, expression in enumerate(task.formulas.expressions):
        masses, kinks = multipliers.of_constraints.get(i), multipliers.of_kinks.get(i)
        if i >= 2 and masses is None:
            continue
        epigraph = Epigraph(expression, ZERO, ())
        if kinks is not None:
            epigraph = Epigraph.of(expression, task.plant.n_inputs)
        multiplier, weights = _constant(1.0 if masses is None else masses.sum()), _constant(0.0)
        if task.formulas.is_final(i):
            if kinks is not None:
                total = kinks.sum(axis=(1, 2, 3))
                weights = _constant(kinks[:, 0, 0, 0] / np.where(total > 0, total, 1))
            at_end.append(_Part(epigraph, multiplier, weights))
            continue
        if masses is not None and i < 2 + len(task.formulas.path):
            is_on_u = expression.depends_on(INPUT)
            multiplier = curve = (
                step_density(t, masses) if is_on_u else density(t, jumps, nodes, masses)
            )
            knots.append(curve.knots)
        elif masses is not None:
            totals = totals + float(masses.sum()) * expression.symbol()
        if kinks is not None:
            weights = branch_weights(t, jumps, nodes, kinks)
        along.append(_Part(epigraph, multiplier, weights))

    form = tangent.form
    if not form.is_separable or any(part.epigraph.whole.depends_on(INPUT) for part in along[1:]):
        separable = all(is_separable(part.epigraph.plain) for part in along)
        form = Form(UNKNOWN, UNKNOWN, UNKNOWN, separable, False, False)
    running = _Lagrangian(along, tangent.z, tangent.u)
    final = _Lagrangian(at_end, _constant(tangent.z_end), _constant(tangent.u_end))
    tangent = replace(tangent, moves=multipliers.of_moves, totals=Expression.of(totals))
    return replace(tangent, running=running, final=final, form=form, knots=np.concatenate(knots))


def _constant(values: Any) -> Path:
    return lambda t: np.reshape(values, (-1, 1)) + np.zeros(len(t))


def _is_convex(task: Task, multipliers: Multipliers) -> bool:
    """Whether the Lagrangian lies above its tangents, so that their minimum is a proof."""
    shape, expressions = task.shape, task.formulas.expressions
    curvatures = dict(enumerate(shape.of_limits, 2))
    terms = [
        curvatures[i].convex if masses.sum() >= 0 else curvatures[i].concave
        for i, masses in multipliers.of_constraints.items()
    ]
    if any(expressions[i].depends_on(INPUT) for i in multipliers.of_constraints):
        terms.append(shape.running.whole.convex)  # The best u no longer lies at a vertex.
    if task.holding and expressions[1].depends_on(INPUT):
        terms.append(shape.final.whole.convex)
    return all(terms) and shape.is_bounded_by_tangents and not task.has_free_horizon
